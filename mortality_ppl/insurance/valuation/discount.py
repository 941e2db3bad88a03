"""Interest rates: the forms in which a user gives them, and their discount factors."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.readers.curve import HIGH_RATE, HIGHEST_RATE, LOWEST_RATE, RATE_RANGE, read_curve
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, keeps_notes, state

type Discount = float | pd.Series | Mapping[float, float] | Sequence[float] | np.ndarray | Source | Curve

_STALE_DAYS = 31
_LONGEST_MATURITY = 1000
_OF_A_CURVE = ("rate_unit", "currency", "date", "adjustment")


@dataclass(frozen=True, eq=False)
class Curve:
    """Annually compounded spot ``rates`` at rising ``maturities`` in years. A ``flat`` one has no end.

    ``basic`` is the same without the volatility adjustment, if it has one.
    """

    maturities: np.ndarray
    rates: np.ndarray
    flat: bool
    notes: tuple[str, ...] = ()
    currency: str | None = None
    date: datetime.date | None = None
    basic: Curve | None = None

    def check(self, currency: str | None, date: datetime.date | None) -> None:
        """Refuse a curve of another ``currency`` or ``date``, as far as they are known."""
        if currency and self.currency and currency != self.currency:
            problem = f"The book is in {currency}, and the curve for {self.currency}. Choose its curve with"
            raise DataError(Note(problem, Option("country"), "."))
        if date and self.date and abs((date - self.date).days) > _STALE_DAYS:
            raise DataError(
                Note(
                    f"The curve is that of {self.date}, and the valuation is at {date}. Give that day's "
                    "curve, or to use this one all the same, read it with",
                    Option("curve_date", str(date)),
                    ".",
                )
            )

    def factors(self, years: int, steps: int = 1) -> np.ndarray:
        """D(0, t), ``steps`` times a year up to ``years``.

        Forward rates are level between maturities, and after the last.
        """
        times = np.arange(years * steps + 1) / steps
        maturities = np.append(0.0, self.maturities)
        log_factors = -maturities * np.append(0.0, np.log1p(self.rates))
        last = maturities[-1]
        last_slope = (log_factors[-1] - log_factors[-2]) / (last - maturities[-2])
        if not self.flat and years > last:
            forward = np.expm1(-last_slope)
            text = f"The curve ends at {last:g} years, and then keeps its last forward rate, {forward:.2%}."
            state(text)
        beyond = np.maximum(times - last, 0)
        return np.exp(np.interp(times, maturities, log_factors) + last_slope * beyond)


@keeps_notes
def as_curve(discount: Discount, currency: str | None = None) -> Curve:
    """The checked curve. The book's ``currency`` chooses among those of EIOPA's workbook."""
    if isinstance(discount, Curve):
        return discount
    stated: dict[str, Any] = {}
    if (rate := in_percent(discount)) is not None:
        discount, stated = rate, {"rate_unit": "fraction"}
    elif isinstance(discount, str | os.PathLike | pd.DataFrame):
        discount = read_curve(discount, currency=currency)
    flat = isinstance(discount, Real)
    if isinstance(discount, pd.Series | Mapping):
        by_maturity, stated = _rates_and_facts(discount)
        rates = pd.Series(
            discount if isinstance(discount, pd.Series) else by_maturity, dtype=float
        ).sort_index()
    else:
        rates = pd.Series([discount] if flat else discount, dtype=float)
        rates.index = rates.index + 1
    _check_rates(rates)
    if (highest := rates.max()) > HIGH_RATE and stated.get("rate_unit") != "fraction":
        problem = f"discount: rates are fractions, so {highest:g} is {100 * highest:g}% interest."
        if flat:
            advice = f"For {highest:g}% write {highest / 100:g}. If it is meant, write"
            raise ValueError(Note(problem, advice, Option("discount", f"{100 * highest:g}%"), "."))
        advice = "If that is meant, give the curve to read_curve with"
        raise ValueError(Note(problem, advice, Option("rate_unit", "fraction"), "."))
    date = datetime.date.fromisoformat(stated["date"]) if "date" in stated else None
    maturities = rates.index.to_numpy(float)
    curve = Curve(maturities, rates.to_numpy(), flat, currency=stated.get("currency"), date=date)
    if not stated.get("adjustment"):
        return curve
    adjustment = np.interp(maturities, *np.transpose(sorted(stated["adjustment"].items())))
    return replace(curve, basic=replace(curve, rates=curve.rates - adjustment))


def _check_rates(rates: pd.Series) -> None:
    if rates.empty or not rates.between(LOWEST_RATE, HIGHEST_RATE).all():
        raise ValueError(f"discount: {RATE_RANGE}")
    maturities = rates.index
    numeric = maturities.dtype.kind in "iuf"
    if (
        not numeric
        or maturities.has_duplicates
        or not 0 < maturities[0] <= maturities[-1] <= _LONGEST_MATURITY
    ):
        raise ValueError("discount: index the curve by distinct maturities in years, above 0")


def in_percent(discount: Any) -> float | None:
    """The flat rate of a text such as "12%"."""
    found = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)) ?%", discount) if isinstance(discount, str) else None
    return float(found[1]) / 100 if found else None


def _rates_and_facts(curve: Mapping[Any, Any] | pd.Series) -> tuple[dict[Any, Any], dict[str, Any]]:
    """Its rates, and what `read_curve` knew beside them. A file of assumptions holds both in one table."""
    given = dict(curve.items()) | {
        name: x for name, x in getattr(curve, "attrs", {}).items() if name in _OF_A_CURVE
    }
    facts = {name: given.pop(name) for name in _OF_A_CURVE if name in given}
    if "adjustment" in facts:
        facts["adjustment"] = _by_maturity(facts["adjustment"])
    if "date" in facts:
        facts["date"] = str(facts["date"])
    return given, facts


def _by_maturity(rates: Any) -> dict[Any, Any]:
    return {float(str(maturity)): float(rate) for maturity, rate in dict(rates).items()}


def plain_discount(discount: Any) -> Any:
    """A rate, a file's name, a list of rates, or rates by maturity; or a table's columns."""
    if isinstance(discount, Curve):
        by_maturity = dict(zip(discount.maturities, discount.rates, strict=True))
        discount = discount.rates[0] if discount.flat else by_maturity
    if in_percent(discount) is not None:
        return discount
    if isinstance(discount, str | os.PathLike):
        return os.path.abspath(discount)
    if isinstance(discount, Real):
        return float(discount)
    if isinstance(discount, pd.DataFrame):
        return discount.to_dict("list")
    if isinstance(discount, Mapping | pd.Series):
        rates, facts = _rates_and_facts(discount)
        return _by_maturity(rates) | facts
    return [float(rate) for rate in discount]
