"""Options that come in groups. A command takes a group as one argument, and `spread` gives it its flags."""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.terminal import sign_of_life
from mortality_ppl.common.files import protecting_inputs
from mortality_ppl.notes import keeps_notes

if TYPE_CHECKING:
    from mortality_ppl.data import MortalityData


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer an option for each field of a dataclass argument, and hand the command the dataclass.

    A command that has --out also gets --force, and without it replaces no file that it reads.
    """
    own = inspect.signature(command).parameters
    parameters = [flag for parameter in own.values() for flag in _flags(parameter)]
    if "out" in own:
        force = inspect.Parameter("force", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=o.Force)
        parameters.append(force)

    @wraps(command)
    def with_flags(**values: Any) -> None:
        arguments = {name: _value(name, parameter.annotation, values) for name, parameter in own.items()}
        with sign_of_life(values.get("quiet", False)), protecting_inputs(values.get("force", False)):
            command(**arguments)

    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def _flags(parameter: inspect.Parameter) -> Iterator[inspect.Parameter]:
    """The parameter itself, or those of its group. A group may hold other groups."""
    if not is_dataclass(parameter.annotation):
        yield parameter
        return
    for field in fields(parameter.annotation):
        yield from _flags(parameter.replace(name=field.name, default=field.default, annotation=field.type))


def _value(name: str, kind: Any, values: dict[str, Any]) -> Any:
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return values[name]
    return kind(**{field.name: _value(field.name, field.type, values) for field in fields(kind)})


def reading_option(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="Reading files")


def _selecting(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="Selecting data")


@dataclass(frozen=True)
class Reading:
    """What settles a file that could be read in two ways."""

    columns: Annotated[
        list[str] | None, reading_option("Such as age=AGE_NOW. Repeatable.", "--column", metavar="OURS=YOURS")
    ] = None
    recode: Annotated[
        list[str] | None, reading_option("Such as sex:1=male. Repeatable.", metavar="COLUMN:OLD=NEW")
    ] = None
    decimal: Annotated[
        str | None, reading_option("The decimal mark, . or , where the file leaves doubt.")
    ] = None
    encoding: Annotated[str | None, reading_option("A code page, such as cp1250.")] = None
    sheet: Annotated[str | None, reading_option("The sheet of a workbook.")] = None

    def __post_init__(self) -> None:
        self.arguments()  # bad usage is refused before any file is read

    def arguments(self) -> dict[str, Any]:
        """The readers' keyword arguments, without those that were not given."""
        labels: dict[str, dict[str, str]] = {}
        for old, new in o.pairs(self.recode, "--recode").items():
            column, colon, label = old.partition(":")
            if not colon:
                raise BadParameter(f"{old}={new} is not of the form COLUMN:OLD=NEW", param_hint="--recode")
            labels.setdefault(column, {})[label] = new
        given = {
            "columns": o.pairs(self.columns, "--column"),
            "recode": labels,
            "decimal": self.decimal,
            "encoding": self.encoding,
            "sheet": self.sheet,
        }
        return {name: value for name, value in given.items() if value}


def _deaths_and_exposure(files: Sequence[Path]) -> tuple[Path | list[Path], Path | None]:
    """Of several files the last is the exposure, unless all are GRIM's workbooks or folders."""
    if len(files) == 1:
        return files[0], None
    workbooks = len(files) > 2 and all(path.suffix in (".xlsx", ".xlsm") for path in files)
    if workbooks or files[-1].is_dir():
        return list(files), None
    return files[0] if len(files) == 2 else list(files[:-1]), files[-1]


@dataclass(frozen=True)
class DataChoice:
    """Which deaths and exposure to read."""

    years: Annotated[str | None, _selecting("Inclusive, such as 1987-2011 or 1987+.")] = None
    ages: Annotated[str | None, _selecting("Inclusive, such as 50-84 or 50+.")] = None
    country: Annotated[str | None, _selecting("In WHO's or Eurostat's files. With --by: DE,FR.")] = None
    where: Annotated[
        list[str] | None, _selecting("Keep these rows: decile=1. Repeatable.", metavar="COLUMN=LABEL")
    ] = None
    total: Annotated[list[str] | None, _selecting("Add up over it. Repeatable.", metavar="COLUMN")] = None
    covid: Annotated[bool, _selecting("COVID-19 as a cause, or in other.", "--covid/--no-covid")] = True
    population_on: Annotated[
        str | None, reading_option("When it was counted: 1-january, mid-year or 31-december.", metavar="DAY")
    ] = None
    age_reached: Annotated[
        str | None,
        reading_option(
            "What goes by the age reached in the year: deaths, exposure, both or neither.", metavar="WHICH"
        ),
    ] = None
    units: Annotated[
        list[str] | None, reading_option("Such as exposure=1000. Repeatable.", metavar="COLUMN=UNIT")
    ] = None

    def __post_init__(self) -> None:
        # Bad usage is refused before any file is read.
        self.spans()
        self._kept_labels()

    def read(self, files: Sequence[Path], reading: Reading) -> "MortalityData":
        return mp.read_data(*_deaths_and_exposure(files), country=self.country, **self._options(reading))

    def read_populations(
        self, files: Sequence[Path], reading: Reading, by: str | None
    ) -> "dict[str, MortalityData]":
        # WHO has names such as "United Kingdom, Scotland".
        countries = re.split(r",(?! )", self.country) if self.country else None
        return mp.read_populations(
            *_deaths_and_exposure(files), by=by, country=countries, **self._options(reading)
        )

    def _options(self, reading: Reading) -> dict[str, Any]:
        grouping = {"where": self._kept_labels(), "total": self.total}
        declared = {"population_on": self.population_on, "age_reached": self.age_reached}
        units = o.pairs(self.units, "--units")
        return {
            "covid": self.covid,
            "units": units,
            **declared,
            **grouping,
            **self.spans(),
            **reading.arguments(),
        }

    def _kept_labels(self) -> dict[str, list[str]]:
        kept: dict[str, list[str]] = {}
        for text in self.where or ():
            column, _, label = text.partition("=")
            if not (column and label):
                raise BadParameter(f"{text!r} is not of the form COLUMN=LABEL", param_hint="--where")
            kept.setdefault(column, []).append(label)
        return kept

    def spans(self) -> dict[str, Any]:
        return {"years": o.span(self.years, "--years"), "ages": o.span(self.ages, "--ages")}


@dataclass(frozen=True)
class Selection(DataChoice):
    """The part of the data to fit, and how it is grouped."""

    sex: Annotated[str | None, _selecting("Keep only female or male.")] = None
    group_ages: Annotated[str | None, _selecting("A width such as 5, or lowest ages: 50,65,80.")] = None
    all_causes: Annotated[bool, _selecting("Add the causes up.", "--all-causes")] = False
    comparability: Annotated[Path | None, _selecting("CSV: cause, factor. Needs --before.")] = None
    before: Annotated[int | None, _selecting("Apply the factors to the years before this.")] = None

    def __post_init__(self) -> None:
        # Bad usage is refused before any file is read.
        if (self.comparability is None) != (self.before is None):
            raise BadParameter("--comparability and --before go together")
        super().__post_init__()
        self._age_groups()

    def read(self, files: Sequence[Path], reading: Reading) -> "MortalityData":
        return self.apply(super().read(files, reading))

    def read_populations(
        self, files: Sequence[Path], reading: Reading, by: str | None
    ) -> "dict[str, MortalityData]":
        return {name: self.apply(data) for name, data in super().read_populations(files, reading, by).items()}

    def apply(self, data: "MortalityData") -> "MortalityData":
        data = data.select(sexes=self.sex)
        if self.comparability is not None and self.before is not None:
            data = _rescaled(data, self.comparability, self.before)
        if self.all_causes:
            data = data.merge_causes()
        if (age_groups := self._age_groups()) is not None:
            data = data.group_ages(age_groups)
        return data

    def _age_groups(self) -> int | list[int] | None:
        found = o.integers(self.group_ages, "--group-ages")
        return found[0] if len(found) == 1 else found or None


@keeps_notes
def _rescaled(data: "MortalityData", factors: Path, before: int) -> "MortalityData":
    """The factors are a plain dict, so the notes from reading them go on the data."""
    return data.rescale(mp.read_comparability(factors), before=before)
