"""The options that choose deaths and exposure, and their way to a `DataSpec`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter

from mortality_ppl.cli.options import integers, pairs, selecting, span, under

if TYPE_CHECKING:
    from mortality_ppl.study.data import DataSpec

_reading = under("Reading files")


@dataclass(frozen=True)
class Reading:
    """What settles a file that could be read in two ways."""

    columns: Annotated[
        list[str] | None, _reading("Such as age=AGE_NOW. Repeatable.", "--column", metavar="OURS=YOURS")
    ] = None
    recode: Annotated[
        list[str] | None, _reading("Such as sex:1=male. Repeatable.", metavar="COLUMN:OLD=NEW")
    ] = None
    decimal: Annotated[str | None, _reading("The decimal mark, . or , where the file leaves doubt.")] = None
    encoding: Annotated[str | None, _reading("A code page, such as cp1250.")] = None
    sheet: Annotated[
        list[str] | None,
        _reading("The sheet of a workbook, or for each sex or year as in male=Table4.", metavar="SHEET"),
    ] = None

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
        sheets = self.sheet or [""]
        given = {
            "columns": pairs(self.columns, "--column"),
            "recode": labels,
            "decimal": self.decimal,
            "encoding": self.encoding,
            "sheet": pairs(sheets, "--sheet") if sheets[1:] or "=" in sheets[0] else sheets[0],
        }
        return {name: value for name, value in given.items() if value}


@dataclass(frozen=True)
class DataChoice:
    """Which deaths and exposure to read."""

    years: Annotated[str | None, selecting("Inclusive, such as 1987-2011 or 1987+.")] = None
    ages: Annotated[str | None, selecting("Inclusive, such as 50-84 or 50+.")] = None
    country: Annotated[str | None, selecting("In WHO's or Eurostat's files. With --by: DE,FR.")] = None
    where: Annotated[
        list[str] | None, selecting("Keep these rows: decile=1. Repeatable.", metavar="COLUMN=LABEL")
    ] = None
    total: Annotated[list[str] | None, selecting("Add up over it. Repeatable.", metavar="COLUMN")] = None
    covid: Annotated[bool, selecting("COVID-19 as a cause, or in other.", "--covid/--no-covid")] = True
    population_on: Annotated[
        str | None, _reading("When it was counted: 1-january, mid-year or 31-december.", metavar="DAY")
    ] = None
    age_reached: Annotated[
        str | None,
        _reading(
            "What goes by the age reached in the year: deaths, exposure, both or neither.", metavar="WHICH"
        ),
    ] = None
    units: Annotated[
        list[str] | None, _reading("Such as exposure=1000. Repeatable.", metavar="COLUMN=UNIT")
    ] = None

    def __post_init__(self) -> None:
        self._fields()  # bad usage is refused before any file is read

    def spec(self, files: Sequence[Path], reading: Reading, by: str | None = None) -> "DataSpec":
        from mortality_ppl.study.data import DataSpec

        deaths, exposure = _deaths_and_exposure(files)
        spec = DataSpec(deaths=deaths, exposure=exposure, by=by, **self._fields(), **reading.arguments())
        if self.country and spec.several:
            # WHO has names such as "United Kingdom, Scotland".
            return replace(spec, country=re.split(r",(?! )", self.country))
        return spec

    def _fields(self) -> dict[str, Any]:
        """Those of `DataSpec`, which has the options' own names."""
        return vars(self) | {
            "years": span(self.years, "--years"),
            "ages": span(self.ages, "--ages"),
            "where": self._kept_labels(),
            "units": pairs(self.units, "--units"),
        }

    def _kept_labels(self) -> dict[str, list[str]]:
        kept: dict[str, list[str]] = {}
        for text in self.where or ():
            column, _, label = text.partition("=")
            if not (column and label):
                raise BadParameter(f"{text!r} is not of the form COLUMN=LABEL", param_hint="--where")
            kept.setdefault(column, []).append(label)
        return kept


@dataclass(frozen=True)
class Selection(DataChoice):
    """The part of the data to fit, and how it is grouped."""

    sexes: Annotated[str | None, selecting("Keep only female or male.", "--sex")] = None
    group_ages: Annotated[str | None, selecting("A width such as 5, or lowest ages: 50,65,80.")] = None
    all_causes: Annotated[bool, selecting("Add the causes up.", "--all-causes")] = False
    comparability: Annotated[Path | None, selecting("CSV: cause, factor. Needs --before.")] = None
    before: Annotated[int | None, selecting("Apply the factors to the years before this.")] = None

    def _fields(self) -> dict[str, Any]:
        if (self.comparability is None) != (self.before is None):
            raise BadParameter("--comparability and --before go together")
        ages = integers(self.group_ages, "--group-ages")
        return super()._fields() | {"group_ages": ages[0] if len(ages) == 1 else ages or None}


def _deaths_and_exposure(files: Sequence[Path]) -> tuple[Path | list[Path], Path | None]:
    """Of several files the last is the exposure, unless all are GRIM's workbooks or folders."""
    if len(files) == 1:
        return files[0], None
    workbooks = len(files) > 2 and all(path.suffix in (".xlsx", ".xlsm") for path in files)
    if workbooks or files[-1].is_dir():
        return list(files), None
    return files[0] if len(files) == 2 else list(files[:-1]), files[-1]
