"""The options of a year end, which `scr` and `report` share: the risk margin, and the previous valuation."""

from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.book_groups import BookReading, CurveChoice, TableChoice, Valuing
from mortality_ppl.cli.long_term import LongTerm


class Regime(StrEnum):
    EU = "eu"
    EU_2027 = "eu-2027"
    UK = "uk"


def _margins(text: str, **settings: Any) -> Any:
    return Option(help=text, rich_help_panel="Margins", **settings)


def _previous(text: str) -> Any:
    return Option(help=text, rich_help_panel="The previous valuation; by default each input is today's")


@dataclass(frozen=True)
class Margins:
    regime: Annotated[
        Regime | None, _margins("Of the risk margin. Default: the UK's for its curve, or the EU's.")
    ] = None
    risk_free: Annotated[str | None, _margins("The risk margin's rate or curve, if it differs.")] = None
    confidence: Annotated[float, _margins("Of IFRS 17's risk adjustment.", min=0.5, max=0.995)] = 0.75

    def arguments(self, curve: CurveChoice, reading: BookReading, currency: str | None) -> dict[str, Any]:
        rates = self.risk_free
        is_file = isinstance(o.rate_or_file(rates or "0"), str)
        basic = replace(curve, volatility_adjustment=False) if is_file else CurveChoice()
        return {
            "regime": self.regime and self.regime.value,
            "risk_free": rates and basic.read(rates, reading.decimal, currency),
        }


@dataclass(frozen=True)
class Previous:
    previous_date: Annotated[str | None, _previous("Such as 2025-12-31. Adds the analysis of change.")] = None
    previous_fit: Annotated[Path | None, _previous("Its fit as saved, or its life table.")] = None
    previous_policies: Annotated[Path | None, _previous("Its book.")] = None
    previous_assumptions: Annotated[Path | None, _previous("Its TOML file.")] = None
    previous_discount: Annotated[str | None, _previous("Its rate or curve.")] = None

    def __post_init__(self) -> None:
        if self.previous_date is None and any(vars(self).values()):
            raise BadParameter("the previous valuation needs its --previous-date")

    def open_fit(self, table: TableChoice, population: str | None) -> Any:
        """None if it is today's."""
        if self.previous_fit is None:
            return None
        reader = TableChoice() if o.is_saved_fit(self.previous_fit) else table
        return reader.open(self.previous_fit, LongTerm(), population)

    def capital(
        self, fit: Any, book: Any, today: dict[str, Any], curve: CurveChoice, reading: BookReading
    ) -> "mp.Capital | None":
        """``today`` has the keywords of `solvency_capital` for today's valuation."""
        if self.previous_date is None:
            return None
        discount = None
        if self.previous_discount is not None:
            is_file = isinstance(o.rate_or_file(self.previous_discount), str)
            choice = replace(curve, curve_date=None) if is_file else CurveChoice()
            discount = choice.read(self.previous_discount, reading.decimal, book.currency)
        assumed = today["assumptions"]
        if self.previous_assumptions is not None:
            assumed = mp.Assumptions.read(self.previous_assumptions)
        if discount is None and assumed.discount is None:
            discount = today["assumptions"].discount
        if self.previous_policies is not None:
            book = reading.read_policies(self.previous_policies)
        elif not {"birth_date", "start_date"} & set(book.table):
            raise BadParameter(
                "a book without dates holds for one date only", param_hint="--previous-policies"
            )
        then = {"year": None, "valuation_date": self.previous_date, "assumptions": assumed}
        return mp.solvency_capital(fit, book, **today | then, discount=discount)


def input_paths(
    valuing: Valuing, long_term: LongTerm, margins: Margins, previous: Previous, **main: Path | str | None
) -> dict[str, Path]:
    """Every file that is read, by its role."""
    given = main | {
        "assumptions": valuing.assumptions,
        "closure": valuing.close_with,
        "long_term_rate": long_term.file,
        "risk_free": margins.risk_free,
    }
    given |= {name: value for name, value in vars(previous).items() if name != "previous_date"}
    for assumed, rates in (("assumptions", "discount"), ("previous_assumptions", "previous_discount")):
        path = given[assumed]
        if path is not None and given.get(rates) is None and Path(path).is_file():
            given[rates] = mp.Assumptions.read(path).discount
    return {
        role.replace("_", " "): Path(path) for role, path in given.items() if isinstance(path, str | Path)
    }
