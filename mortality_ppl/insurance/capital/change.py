"""The analysis of change: why the best estimate differs from that of an earlier valuation."""

from __future__ import annotations

import datetime
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.container.dates import years_between
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.together import Together
from mortality_ppl.insurance.capital.basis import Basis, mean_value
from mortality_ppl.insurance.valuation.assumptions import SPLITS, Assumptions
from mortality_ppl.insurance.valuation.book import Choices, Valuation
from mortality_ppl.insurance.valuation.discount import Curve
from mortality_ppl.insurance.valuation.lives import survival
from mortality_ppl.insurance.valuation.payments import SLACK, STEPS
from mortality_ppl.insurance.valuation.segments import absent_groups
from mortality_ppl.insurance.valuation.values import Values
from mortality_ppl.notes import Note, apart, note

_AMOUNTS = ("expense", "initial_expense", "claim_expense")


def analysis_of_change(old: Basis, new: Basis, known: tuple[str, ...]) -> pd.DataFrame:
    """The last three causes are each measured alone on the new book, so the residual is their interplay.

    The ``known`` warnings are those that the two valuations gave.
    """
    opening = old.best_estimate
    closing = new.best_estimate
    elapsed = _years_between(old.valuation.moment.date, new.valuation.moment.date)
    latest = new.valuation.choices

    def value(fit: Projection, choices: Choices) -> float:
        book = new.valuation.book
        if not isinstance(fit, Together):  # last year's one set of rates served all
            book = replace(book, table=book.table.drop(columns="population", errors="ignore"))
        valuation = Valuation.of(fit, book, choices)
        if not new.valuation.values.payable.net:
            valuation = valuation.before_reinsurance() or valuation
        return mean_value(valuation, fit)

    with apart() as warnings:
        expected = _expected(old, elapsed)
        forward = replace(_forward(old.curve, elapsed), date=None)
        assumed = replace(_inflated(old.valuation.choices.assumptions, elapsed), discount=forward)
        gone = absent_groups(new.valuation.book, assumed)
        assumed = replace(assumed, by_group={k: own for k, own in assumed.by_group.items() if k not in gone})
        # The new valuation's date may have been its curve's.
        if new.valuation.moment.given and latest.year is None:
            latest = replace(latest, valuation_date=new.valuation.moment.date)
        rolled = replace(latest, assumptions=assumed, closure=old.valuation.closure, extrapolate=True)
        new_assumptions = replace(rolled, assumptions=replace(latest.assumptions, discount=forward))
        new_interest = replace(rolled, assumptions=replace(assumed, discount=new.curve))
        on_old_basis = value(old.fit, rolled)
        steps = {
            "Time": expected - opening,
            "The book": on_old_basis - expected,
            "New mortality data": value(new.fit, replace(rolled, closure=latest.closure)) - on_old_basis,
            "Other assumptions": value(old.fit, new_assumptions) - on_old_basis,
            "Interest": value(old.fit, new_interest) - on_old_basis,
        }
    for text, category in warnings.items():
        if text not in known:
            note(Note("In the analysis of change:", text), category)
    steps["Residual"] = closing - opening - sum(steps.values())
    rows = {"Opening best estimate": opening, **steps, "Closing best estimate": closing}
    return pd.Series(rows, name="amount").rename_axis("step").to_frame()


def _years_between(earlier: datetime.date | None, later: datetime.date | None) -> float:
    if earlier is None and later is None:
        return 0.0
    if earlier is None or later is None:
        raise ValueError("only one of the two valuations has a date: give both a year or a valuation date")
    if earlier > later:
        raise ValueError(f"the previous valuation, at {earlier}, is later than this one, at {later}")
    years = float(years_between(pd.Timestamp(earlier), pd.Timestamp(later)).item())
    months = round(12 * years) / 12
    return months if abs(years - months) < SLACK else years


def _expected(old: Basis, elapsed: float) -> float:
    """What the old valuation expected of today's: it has earned interest, and paid for the events since."""
    values = old.valuation.values
    if not elapsed:
        return old.best_estimate
    if elapsed >= values.years:
        return 0.0
    past = Values.of(values.lives, values.payable._replace(horizon=elapsed), values.count, values.factors)
    paid = past.totals(survival(old.q[None, :, : past.years]))[0]
    return float((old.best_estimate - paid) / _factors_at(old.curve, np.array(elapsed)))


def _factors_at(curve: Curve, times: np.ndarray) -> np.ndarray:
    factors = curve.factors(int(np.ceil(times.max())), STEPS)
    return np.exp(np.interp(times * STEPS, np.arange(len(factors)), np.log(factors)))


def _forward(curve: Curve, elapsed: float) -> Curve:
    """The curve that this one implies for a later date."""
    if curve.flat or not elapsed:
        return curve
    ends = curve.maturities[curve.maturities > elapsed + SLACK]
    if not len(ends):
        ends = np.array([elapsed + 1])
    factors = _factors_at(curve, ends) / _factors_at(curve, np.array(elapsed))
    maturities = ends - elapsed
    return replace(curve, maturities=maturities, rates=factors ** (-1 / maturities) - 1)


def _inflated(assumed: Assumptions, elapsed: float) -> Assumptions:
    """Expenses are in the money of the valuation date, so the old ones were expected to have grown."""

    def grown(given: Any) -> dict[str, Any]:
        growth = (1 + given.get("expense_inflation", assumed.expense_inflation)) ** elapsed
        return {name: growth * given[name] for name in _AMOUNTS if name in given}

    changes = grown(vars(assumed))
    for split in SPLITS:
        changes[split] = {label: {**own, **grown(own)} for label, own in getattr(assumed, split).items()}
    return replace(assumed, **changes)
