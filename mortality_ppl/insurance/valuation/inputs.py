"""The door for assumptions and interest rates: their files become objects here, once."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.readers.curve import HIGH_RATE, HIGHEST_RATE, LOWEST_RATE, RATE_RANGE, read_curve
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.insurance.valuation.assumptions import (
    Assumptions,
    Lapse,
    Pandemic,
    in_percent,
    rates_and_facts,
)
from mortality_ppl.insurance.valuation.discount import Curve
from mortality_ppl.notes import Note, Option, keeps_notes

type Discount = float | pd.Series | Mapping[float, float] | Sequence[float] | np.ndarray | Source | Curve
type AssumptionsSource = Assumptions | str | os.PathLike[str] | None

_LONGEST_MATURITY = 1000


class _Default(float):
    """A default that can be told from the same number when a caller gives it."""


NO_LAPSE = _Default(0.0)


def as_assumptions(
    given: AssumptionsSource,
    discount: Discount | None = None,
    lapse: Lapse = NO_LAPSE,
    pandemic: Pandemic | bool | None = None,
    currency: str | None = None,
) -> Assumptions:
    """With any discount as a `Curve`. The other arguments, where they are given, replace its own.

    The book's ``currency`` chooses among EIOPA's curves.
    """
    if isinstance(given, str | os.PathLike):
        given = Assumptions.read(given)
    elif given is None:
        given = Assumptions()
    elif not isinstance(given, Assumptions):
        raise TypeError(f"assumptions must be an Assumptions or its TOML file, not {given!r}")
    if discount is None:
        discount = given.discount
    return replace(
        given,
        discount=None if discount is None else as_curve(discount, currency),
        lapse=given.lapse if lapse is NO_LAPSE else lapse,
        pandemic=given.pandemic if pandemic is None else pandemic,
    )


def with_discount(assumptions: Assumptions) -> Assumptions:
    if assumptions.discount is None:
        problem = "discount: a valuation needs interest rates. Give"
        raise ValueError(Note(problem, Option("discount", 0.02), ", or a discount among the assumptions."))
    return assumptions


@keeps_notes
def as_curve(discount: Discount, currency: str | None = None) -> Curve:
    if isinstance(discount, Curve):
        return discount
    stated: dict[str, Any] = {}
    if (rate := in_percent(discount)) is not None:
        discount, stated = rate, {"rate_unit": "fraction"}
    elif isinstance(discount, str | os.PathLike | pd.DataFrame):
        discount = read_curve(discount, currency=currency)
    flat = isinstance(discount, Real)
    if isinstance(discount, pd.Series | Mapping):
        by_maturity, stated = rates_and_facts(discount)
        rates = pd.Series(
            discount if isinstance(discount, pd.Series) else by_maturity, dtype=float
        ).sort_index()
    else:
        rates = pd.Series([discount] if flat else discount, dtype=float)
        rates.index = rates.index + 1
    _check(rates)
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


def _check(rates: pd.Series) -> None:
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
