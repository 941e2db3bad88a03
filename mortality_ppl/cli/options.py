"""Options that several commands share, and their way from text to library arguments."""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

import mortality_ppl as mp

if TYPE_CHECKING:
    import pandas as pd

    from mortality_ppl.data import MortalityData
    from mortality_ppl.model.trend import Trend


class TrendName(StrEnum):
    ARCTAN = "arctan"
    STOCHASTIC = "stochastic"


class SamplerName(StrEnum):
    NUTS = "nuts"
    METROPOLIS = "metropolis"
    LAPLACE = "laplace"


def _reading(text: str, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel="Reading files")


def _selecting(text: str, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel="Selecting data")


SavedFit = Annotated[Path, Argument(help="A saved fit.")]
Book = Annotated[Path, Argument(help="CSV or Excel: sex, age, benefit; id, product, term, count, premium.")]
Deaths = Annotated[Path, Argument(help="Deaths in any known format, or a folder of GRIM workbooks.")]
Exposure = Annotated[Path | None, Argument(help="Exposure, unless DEATHS holds it too.")]
Results = Annotated[Path | None, Option(help="A .json or .csv file for the results.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
Seed = Annotated[int | None, Option(min=0, help="By default a fresh one, saved with the results.")]
Sampler = Annotated[SamplerName, Option(help="laplace approximates, and is several times as fast.")]
Year = Annotated[int | None, Option(help="By default the first year after the data.")]
Draws = Annotated[int | None, Option(min=1, help="Use about this many draws, not all.")]
Unit = Annotated[float | None, Option(help="The step of the loss grid, in money.")]
Level = Annotated[float, Option(help="The share of outcomes that a band should hold.")]
Growth = Annotated[float, Option(min=0, help="The paper's d, by which the factors' variances grow.")]
Shocks = Annotated[str | None, Option(help="Years to leave out of a stochastic trend: 2020,2021.")]
RiskFactors = Annotated[
    str | None, Option(help="Causes with commas between, or none. Default: all but 'other'.")
]
Extrapolate = Annotated[bool, Option("--extrapolate", help="Accept policies outside the fitted ages.")]
Adjustment = Annotated[bool, Option("--volatility-adjustment", help="Take EIOPA's curve with it.")]
DISCOUNT_HELP = "A flat rate such as 0.01, a curve's file, or EIOPA's workbook."

Columns = Annotated[list[str] | None, _reading("OURS=YOURS, such as age=AGE_NOW. Repeatable.", "--column")]
Recode = Annotated[list[str] | None, _reading("COLUMN:OLD=NEW, such as sex:1=male. Repeatable.")]
Decimal = Annotated[str | None, _reading("The decimal mark, . or , where the file leaves doubt.")]
Encoding = Annotated[str | None, _reading("A code page, such as cp1250.")]
Sheet = Annotated[str | None, _reading("The sheet of a workbook.")]
Country = Annotated[str | None, _reading("The country, in WHO's or EIOPA's files.")]

Years = Annotated[str | None, _selecting("Inclusive, such as 1987-2011 or 1987+.")]
Ages = Annotated[str | None, _selecting("Inclusive, such as 50-84 or 50+.")]
Sex = Annotated[str | None, _selecting("Keep only female or male.")]
GroupAges = Annotated[str | None, _selecting("A width such as 5, or lowest ages: 50,65,80.")]
AllCauses = Annotated[bool, _selecting("Add the causes up.", "--all-causes")]
Comparability = Annotated[Path | None, _selecting("CSV: cause, factor. Needs --before.")]
Before = Annotated[int | None, _selecting("Apply the factors to the years before this.")]


def reading(
    columns: list[str] | None,
    recode: list[str] | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> dict[str, Any]:
    """The readers' keyword arguments, without those that were not given."""
    labels: dict[str, dict[str, str]] = {}
    for old, new in pairs(recode, "--recode").items():
        column, colon, label = old.partition(":")
        if not colon:
            raise BadParameter(f"{old}={new} is not of the form COLUMN:OLD=NEW", param_hint="--recode")
        labels.setdefault(column, {})[label] = new
    given = {"columns": pairs(columns, "--column"), "recode": labels, "decimal": decimal}
    return {name: value for name, value in {**given, "encoding": encoding, "sheet": sheet}.items() if value}


def prepare(
    data: "MortalityData",
    selection: dict[str, Any],
    groups: int | list[int] | None,
    all_causes: bool,
    comparability: Path | None,
    before: int | None,
) -> "MortalityData":
    data = data.select(**selection)
    if comparability is not None and before is not None:
        data = data.rescale(mp.read_comparability(comparability), before=before)
    data = data.merge_causes() if all_causes else data
    return data if groups is None else data.group_ages(groups)


def selection(years: str | None, ages: str | None, sex: str | None) -> dict[str, Any]:
    return {"years": span(years, "--years"), "ages": span(ages, "--ages"), "sexes": sex}


def together(comparability: Path | None, before: int | None) -> None:
    if (comparability is None) != (before is None):
        raise BadParameter("--comparability and --before go together")


def trend(name: TrendName, shocks: str | None) -> "Trend":
    if name == TrendName.STOCHASTIC:
        return mp.StochasticTrend(shocks=integers(shocks, "--shocks"))
    if shocks:
        raise BadParameter("--shocks needs the stochastic trend")
    return mp.ArctanTrend()


def discount(text: str, country: str | None, adjusted: bool, decimal: str | None) -> "float | pd.Series":
    try:
        rate = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return mp.read_curve(text, country=country, volatility_adjustment=adjusted, decimal=decimal)
    if country or adjusted:
        raise BadParameter("--country and --volatility-adjustment need EIOPA's workbook, not a flat rate")
    return rate


def span(text: str | None, option: str) -> tuple[int, int | None] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"(\d+)(?:-(\d+)|(\+))?", text.strip())):
        raise BadParameter(f"{text!r} is not of the form FIRST-LAST, FIRST+ or one number", param_hint=option)
    first, last, open_ended = found.groups()
    return int(first), None if open_ended else int(last or first)


def integers(text: str | None, option: str) -> list[int]:
    try:
        return [] if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise BadParameter(f"{text!r} is not whole numbers with commas between", param_hint=option) from None


def groups(text: str | None) -> int | list[int] | None:
    found = integers(text, "--group-ages")
    return found[0] if len(found) == 1 else found or None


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
