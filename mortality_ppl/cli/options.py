"""Options that commands share, alone and in groups, and their way to library arguments."""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli.terminal import sign_of_life
from mortality_ppl.common.files import protecting_inputs
from mortality_ppl.notes import keeps_notes

# --------------------
# Options that several commands share, and their way from text to library arguments.


class TrendName(StrEnum):
    ARCTAN = "arctan"
    STOCHASTIC = "stochastic"


class SamplerName(StrEnum):
    NUTS = "nuts"
    METROPOLIS = "metropolis"
    LAPLACE = "laplace"


class BackendName(StrEnum):
    COMPILED = "compiled"
    PYMC = "pymc"


class Law(StrEnum):
    CONVERGING = "converging"
    KANNISTO = "kannisto"
    CONSTANT = "constant"


class Events(StrEnum):
    AUTO = "auto"
    POISSON = "poisson"
    BERNOULLI = "bernoulli"


Basis = Annotated[Path, Argument(help="A saved fit, or a life table.")]
SavedFit = Annotated[Path, Argument(help="A saved fit.")]
Book = Annotated[Path, Argument(help="CSV or Excel: sex, age, benefit; id, product, term, count, premium.")]
Deaths = Annotated[Path, Argument(help="Deaths in any known format, or a folder of folders or of GRIM.")]
Exposure = Annotated[Path | None, Argument(help="Exposure, unless DEATHS holds it too.")]
More = Annotated[
    list[Path] | None,
    Argument(help="For WHO's parts: all of them, and the population last.", show_default=False),
]
By = Annotated[
    str | None,
    Option(
        metavar="COLUMN", help="A population for each label, or country.", rich_help_panel="Selecting data"
    ),
]
Population = Annotated[
    str | None, Option(metavar="NAME", help="In a fit of several populations: one of them, or total.")
]
Results = Annotated[Path | None, Option(help="A .xlsx, .csv or .json file for the results.")]
Force = Annotated[bool, Option("--force", help="Replace an input, another kind of file, or a converged fit.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
Seed = Annotated[int | None, Option(min=0, help="By default a fresh one, saved with the results.")]
Sampler = Annotated[SamplerName, Option(help="laplace approximates, and is several times as fast.")]
BACKEND_HELP = "pymc runs PyMC's own nuts or metropolis, and is slower."
Backend = Annotated[BackendName, Option(help=BACKEND_HELP)]
Year = Annotated[int | None, Option(help="By default the first year after the data.")]
Draws = Annotated[int | None, Option(min=1, help="Use about this many draws, not all.")]
Unit = Annotated[float | None, Option(help="The step of the loss grid, in money.")]
Level = Annotated[float, Option(help="The share of outcomes that a band should hold.")]
Growth = Annotated[float, Option(min=0, help="The paper's d, by which the factors' variances grow.")]
PANDEMIC_HELP = (
    "The next one: on, off, or its frequency and its relative and absolute size, such as 0.04,0.1,0.0005. "
    "Default: on if the trend is stochastic."
)
RiskFactors = Annotated[
    str | None, Option(help="Causes with commas between, or none. Default: all but 'other'.")
]
YEAR_HELP = "Default: the last of observed deaths, or a fit's first after its data."
DISCOUNT_HELP = "A flat rate such as 0.01, a curve's file, or EIOPA's workbook."


def files(deaths: Path, exposure: Path | None, more: list[Path] | None) -> list[Path]:
    return [path for path in (deaths, exposure, *(more or ())) if path]


def are_populations(files: list[Path], by: str | None) -> bool:
    """Whether these are several populations: by a column, or with a folder for each."""
    from mortality_ppl.data.readers.populations import population_folders

    return by is not None or bool(population_folders(files[0] if len(files) == 1 else files))


def pandemic(text: str | None) -> "mp.Pandemic | bool | None":
    if text in (None, "on", "off"):
        return None if text is None else text == "on"
    try:
        frequency, relative, absolute = map(float, str(text).split(","))
    except ValueError:
        raise BadParameter(f"{text!r} is not on, off or three numbers", param_hint="--pandemic") from None
    return mp.Pandemic(frequency=frequency, relative=relative, absolute=absolute)


def is_saved_fit(path: Path) -> bool:
    """Whatever is called .nc or cannot be read counts as one, so that `load` says what is wrong with it."""
    try:
        with path.open("rb") as file:
            return path.suffix == ".nc" or file.read(4) == b"\x89HDF"
    except OSError:
        return True


def rate_or_file(text: str) -> float | str:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return text


def numbers(text: str, option: str) -> list[float]:
    found = [rate_or_file(part) for part in text.split(",")]
    if any(isinstance(part, str) for part in found):
        raise BadParameter(f"{text!r} is not numbers with commas between", param_hint=option)
    return list(map(float, found))


def span(text: str | None, option: str) -> tuple[int, int | None] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"(\d+)(?:-(\d+)|(\+))?", text.strip())):
        raise BadParameter(f"{text!r} is not of the form FIRST-LAST, FIRST+ or one number", param_hint=option)
    first, last, open_ended = found.groups()
    return int(first), None if open_ended else int(last or first)


def years(text: str | None, option: str) -> list[int] | None:
    """Years and spans of them, with commas between."""
    if text is None:
        return None
    found: list[int] = []
    for part in text.split(","):
        first, last = span(part, option) or (0, None)
        if last is None or not first <= last <= first + 2000:
            raise BadParameter(f"{part!r} is not a year, or a first and a later last one", param_hint=option)
        found.extend(range(first, last + 1))
    return list(dict.fromkeys(found))


def cuts(texts: list[str] | None, option: str) -> dict[str, float]:
    """By cause, the part that goes. A cause alone goes wholly."""
    found = {}
    for cause, text in pairs([x if "=" in x else f"{x}=1" for x in texts or ()], option).items():
        part = rate_or_file(text)
        if isinstance(part, str) or not 0 <= part <= 1:
            raise BadParameter(f"{text!r} is not the part that goes, such as 25% or 0.25", param_hint=option)
        found[cause] = part
    return found


def integers(text: str | None, option: str) -> list[int]:
    try:
        return [] if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise BadParameter(f"{text!r} is not whole numbers with commas between", param_hint=option) from None


def causes(text: str | None) -> list[str] | None:
    if text is None:
        return None
    return [] if text == "none" else [cause.strip() for cause in text.split(",")]


def pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    found = {}
    for text in texts or ():
        name, equals, value = text.rpartition("=")
        if not (name and equals and value) or name in found:
            raise BadParameter(
                f"{text!r} is not of the form NAME=VALUE, or repeats a name", param_hint=option
            )
        found[name] = value
    return found


# --------------------
# Options that come in groups. A command takes a group as one argument, and `spread` gives it its flags.

if TYPE_CHECKING:
    from mortality_ppl.data.mortality import MortalityData


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer an option for each field of a dataclass argument, and hand the command the dataclass.

    A command that has --out also gets --force, and without it replaces no file that it reads.
    """
    own = inspect.signature(command).parameters
    parameters = [flag for parameter in own.values() for flag in _flags(parameter)]
    if "out" in own:
        force = inspect.Parameter("force", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Force)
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
        for old, new in pairs(self.recode, "--recode").items():
            column, colon, label = old.partition(":")
            if not colon:
                raise BadParameter(f"{old}={new} is not of the form COLUMN:OLD=NEW", param_hint="--recode")
            labels.setdefault(column, {})[label] = new
        given = {
            "columns": pairs(self.columns, "--column"),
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
        units = pairs(self.units, "--units")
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
        return {"years": span(self.years, "--years"), "ages": span(self.ages, "--ages")}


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
        found = integers(self.group_ages, "--group-ages")
        return found[0] if len(found) == 1 else found or None


@keeps_notes
def _rescaled(data: "MortalityData", factors: Path, before: int) -> "MortalityData":
    """The factors are a plain dict, so the notes from reading them go on the data."""
    return data.rescale(mp.read_comparability(factors), before=before)
