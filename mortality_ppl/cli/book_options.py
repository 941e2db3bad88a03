"""The options for a book, its basis, its interest rates and a year end."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter

import mortality_ppl as mp
from mortality_ppl import notes
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.data_options import Reading
from mortality_ppl.cli.model_options import LongTerm
from mortality_ppl.cli.output import as_flag, closed_by
from mortality_ppl.notes import Note

if TYPE_CHECKING:
    import pandas as pd

    from mortality_ppl.data.policies import Policies

_TABLE_OPTIONS = {"columns": "column"} | {x: x for x in ("recode", "decimal", "encoding", "sheet", "where")}
_PANDEMIC_HELP = (
    "The next one: on, off, or its frequency and its relative and absolute size, such as 0.04,0.1,0.0005. "
    "Default: on if the trend is stochastic."
)

_book = o.under("Reading the book")
_closure = o.under("Above the fitted ages")
_valuing = o.under("Valuing the book")
_table = o.under("From a life table")
_curve = o.under("Reading interest rates")
_margins = o.under("Margins")
_previous = o.under("The previous valuation; by default each input is today's")


class _Law(StrEnum):
    CONVERGING = "converging"
    KANNISTO = "kannisto"
    CONSTANT = "constant"


class _Events(StrEnum):
    AUTO = "auto"
    POISSON = "poisson"
    BERNOULLI = "bernoulli"


class _Regime(StrEnum):
    EU = "eu"
    EU_2027 = "eu-2027"
    UK = "uk"


@dataclass(frozen=True)
class BookReading(Reading):
    """`Reading` for policies."""

    assume: Annotated[
        list[str] | None, _book("Where it is not given. Repeatable.", metavar="COLUMN=VALUE")
    ] = None
    ignore: Annotated[list[str] | None, _book("Pass it over. Repeatable.", metavar="COLUMN")] = None
    ignore_unknown: Annotated[bool, _book("Pass over every unknown column.", "--ignore-unknown")] = False
    scale: Annotated[
        list[str] | None, _book("Multiplies its amounts. Repeatable.", metavar="COLUMN=1000")
    ] = None
    date_origin: Annotated[
        str | None, _book("The day from which dates as numbers count.", metavar="DATE")
    ] = None
    dayfirst: Annotated[bool | None, _book("The order in 01/02/2020.", "--dayfirst/--monthfirst")] = None
    century: Annotated[
        list[str] | None,
        _book("Where its two-digit years start. Repeatable.", metavar="COLUMN=YEAR"),
    ] = None

    def read_policies(self, path: Path) -> "Policies":
        assume = o.pairs(self.assume, "--assume")
        century: dict[str, Any] = o.pairs(self.century, "--century")
        scale: dict[str, Any] = o.pairs(self.scale, "--scale")
        return mp.read_policies(
            path,
            assume=assume,
            ignore=self.ignore or (),
            ignore_unknown=self.ignore_unknown,
            scale=scale,
            date_origin=self.date_origin,
            dayfirst=self.dayfirst,
            century=century,
            **self.arguments(),
        )


@dataclass(frozen=True)
class ClosureOptions:
    """Mortality above the fitted ages."""

    closure: Annotated[_Law, _closure("converging, kannisto or constant.", metavar="LAW")] = _Law.CONVERGING
    close_with: Annotated[Path | None, _closure("A fit or a life table to higher ages, in its place.")] = None

    def of(self, subject: Any, population: str | None) -> Any:
        """The closure for a fit, or for observed data, which can take no other than the default."""
        if populations.is_observed(subject) and self != ClosureOptions():
            raise BadParameter("--closure and --close-with need a fit: deaths are closed by their open group")
        return self.for_fit(population)

    def for_fit(self, population: str | None = None) -> Any:
        if self.close_with is None:
            return self.closure.value
        if not o.is_saved_fit(self.close_with):
            from mortality_ppl.common.verdict import verdict_in

            table = mp.read_life_table(self.close_with)
            closed_by(verdict_in(table.attrs))
            return table
        fit = mp.load(self.close_with)
        closed_by(fit.convergence)
        return populations.only_one(fit, population, self.close_with) if isinstance(fit, Mapping) else fit


@dataclass(frozen=True)
class ValuationOptions(ClosureOptions):
    """What one year's losses and the capital share."""

    year: Annotated[int | None, _valuing("Value at its start.")] = None
    valuation_date: Annotated[
        str | None, _valuing("Such as 2026-12-31. Default: the curve's, or the latest year end.")
    ] = None
    assumptions: Annotated[Path | None, _valuing("A TOML file: discount, lapses, expenses and more.")] = None
    lapse: Annotated[str | None, _valuing("A yearly rate, or one for each policy year: 0.1,0.05.")] = None
    events: Annotated[_Events, _valuing("poisson or bernoulli deaths; auto chooses.")] = _Events.AUTO
    pandemic: Annotated[str | None, _valuing(_PANDEMIC_HELP)] = None
    extrapolate: Annotated[bool, _valuing("Accept policies outside the fitted ages.", "--extrapolate")] = (
        False
    )

    def _assumed(self, discount: Any = None) -> "mp.Assumptions":
        """The file's assumptions, with those that other options give in their place."""
        given = {
            "discount": discount,
            "lapse": None if self.lapse is None else o.numbers(self.lapse, "--lapse"),
            "pandemic": _pandemic(self.pandemic),
        }
        base = mp.Assumptions() if self.assumptions is None else mp.Assumptions.read(self.assumptions)
        return replace(base, **{name: value for name, value in given.items() if value is not None})

    def arguments(self, population: str | None = None, discount: Any = None) -> dict[str, Any]:
        return {
            "assumptions": self._assumed(discount),
            "year": self.year,
            "valuation_date": self.valuation_date,
            "events": self.events.value,
            "closure": self.for_fit(population),
            "extrapolate": self.extrapolate,
        }


def _pandemic(text: str | None) -> "mp.Pandemic | bool | None":
    if text in (None, "on", "off"):
        return None if text is None else text == "on"
    try:
        frequency, relative, absolute = map(float, str(text).split(","))
    except ValueError:
        raise BadParameter(f"{text!r} is not on, off or three numbers", param_hint="--pandemic") from None
    return mp.Pandemic(frequency=frequency, relative=relative, absolute=absolute)


@dataclass(frozen=True)
class TableMeaning:
    """What a life table's numbers are, where it does not say."""

    per: Annotated[float | None, _table("The unit of a life table's rates, such as 1000.")] = None
    year_basis: Annotated[str | None, _table("Its years: calendar or birth.", metavar="BASIS")] = None
    convert_ages: Annotated[
        str | None, _table("Make its ages exact, from last, next or reached.", metavar="BASIS")
    ] = None

    def arguments(self) -> dict[str, Any]:
        return {"per": self.per, "year_basis": self.year_basis, "convert_ages": self.convert_ages}


@dataclass(frozen=True)
class TableChoice(TableMeaning):
    """For a life table in the place of a fit."""

    improvement: Annotated[str | None, _table("A yearly rate, or a scale's file.")] = None
    base_year: Annotated[int | None, _table("The year of that table's rates.")] = None
    improvement_sign: Annotated[
        str | None, _table("Of a fall in q, in the scale: positive or negative.", metavar="SIGN")
    ] = None
    table_option: Annotated[
        list[str] | None,
        _table("Such as sheet=2, for the life table. Repeatable.", metavar="FLAG=VALUE"),
    ] = None

    def arguments(self) -> dict[str, Any]:
        given: dict[str, list[str]] = {flag: [] for flag in _TABLE_OPTIONS.values()}
        for text in self.table_option or ():
            flag, _, value = text.partition("=")
            if flag not in given or not value:
                raise BadParameter(
                    f"give one of {', '.join(given)}, as in sheet=2", param_hint="--table-option"
                )
            given[flag].append(value)
        single = {flag: given[flag][-1] for flag in ("decimal", "encoding") if given[flag]}
        return {
            **super().arguments(),
            **Reading(given["column"], given["recode"], sheet=given["sheet"], **single).arguments(),
            "where": o.pairs(given["where"], "--table-option where"),
            "improvement": self.improvement and o.rate_or_file(self.improvement),
            "improvement_sign": self.improvement_sign,
            "base_year": self.base_year,
        }

    def open(self, path: Path, long_term: LongTerm, population: str | None, draws: int | None = None) -> Any:
        """A fit, that of several populations if none is named, or a life table."""
        from mortality_ppl.projection.given import as_projection

        if o.is_saved_fit(path):
            if self != TableChoice():
                raise BadParameter(f"{self.flags} need a life table, not a fit")
            fit = long_term.load(path, population)
            return fit if draws is None else fit.thin(draws)
        if population is not None:
            raise BadParameter("--population needs a saved fit, not a life table")
        if long_term.given:
            raise BadParameter("--long-term-rate needs a saved fit. A life table takes --improvement")
        try:
            return as_projection(mp.read_life_table(path, **self.arguments()))
        except mp.DataError as error:
            opening = f"{path} is not a saved fit, so it was read as a life table."
            raise mp.DataError(Note(opening, _for_the_table(error.args[0]))) from error

    @property
    def flags(self) -> str:
        given = [field.name for field in fields(self) if getattr(self, field.name) is not None]
        names = dict.fromkeys(["improvement", *given, "base_year"])
        return " and ".join(map(o.flag, names))


def _for_the_table(problem: str) -> str:
    """Beside a book, --sheet and its like are the book's. So a life table's remedy names --table-option."""
    parts: list[str | notes.Option] = []
    for part in problem.parts if isinstance(problem, notes.Note) else [problem]:
        if isinstance(part, notes.Option) and part.name in _TABLE_OPTIONS:
            values = shlex.split(as_flag(part))[1::2] or ["..."]
            parts += [notes.Option("table_option", f"{_TABLE_OPTIONS[part.name]}={x}") for x in values]
        else:
            parts.append(part)
    return notes.Note(*parts)


@dataclass(frozen=True)
class CurveChoice:
    """How a file of interest rates is read."""

    country: Annotated[str | None, _curve("The country, in EIOPA's workbook.")] = None
    volatility_adjustment: Annotated[
        bool, _curve("Take EIOPA's curve with it.", "--volatility-adjustment")
    ] = False
    rate_unit: Annotated[str | None, _curve("Of a curve's numbers: percent or fraction.", metavar="UNIT")] = (
        None
    )
    curve_date: Annotated[str | None, _curve("The day that the curve is for.", metavar="DATE")] = None

    def read(
        self, discount: str, decimal: str | None, currency: str | None = None
    ) -> "float | str | pd.Series":
        """The flat rate or the curve that --discount gives."""
        if isinstance(rate := o.rate_or_file(discount), str):
            return mp.read_curve(
                discount,
                country=self.country,
                volatility_adjustment=self.volatility_adjustment,
                currency=currency,
                rate_unit=self.rate_unit,
                curve_date=self.curve_date,
                decimal=decimal,
            )
        if self.country or self.volatility_adjustment:
            raise BadParameter("--country and --volatility-adjustment need EIOPA's workbook, not a flat rate")
        if self.rate_unit or self.curve_date:
            raise BadParameter("--rate-unit and --curve-date need a curve's file, not a flat rate")
        return discount if discount.endswith("%") else rate


@dataclass(frozen=True)
class Margins:
    regime: Annotated[
        _Regime | None, _margins("Of the risk margin. Default: the UK's for its curve, or the EU's.")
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

    def best_estimate(
        self, fit: Any, book: Any, today: dict[str, Any], curve: CurveChoice, reading: BookReading
    ) -> "mp.Liabilities | None":
        """``today`` has the keywords of `solvency_capital` for today's valuation."""
        from mortality_ppl.projection.given import as_book_basis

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
        if today["draws"] is not None:
            fit = as_book_basis(fit).thin(today["draws"])
        same = {name: today[name] for name in ("closure", "extrapolate")}
        return mp.best_estimate(
            fit, book, valuation_date=self.previous_date, assumptions=assumed, discount=discount, **same
        )


def input_paths(
    valuation: ValuationOptions,
    long_term: LongTerm,
    margins: Margins,
    previous: Previous,
    **main: Path | str | None,
) -> dict[str, Path]:
    """Every file that is read, by its role."""
    given = main | {
        "assumptions": valuation.assumptions,
        "closure": valuation.close_with,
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
