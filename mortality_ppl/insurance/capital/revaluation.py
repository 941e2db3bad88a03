"""A book valued again: its sensitivities, and the analysis of change."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.policies import years_between
from mortality_ppl.data.survival import survival
from mortality_ppl.insurance.capital.standard_formula import stressed_q
from mortality_ppl.insurance.valuation.assumptions import SPLITS, Assumptions, absent_groups
from mortality_ppl.insurance.valuation.book import Basis, Valuation, ValuationOptions
from mortality_ppl.insurance.valuation.discount import Curve
from mortality_ppl.insurance.valuation.payments import STEPS, TWO_DAYS, Stress
from mortality_ppl.insurance.valuation.values import PresentValues
from mortality_ppl.notes import Note, Option, apart, note
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.cut import Cut
from mortality_ppl.projection.populations import GroupFit, members_of


def _mean_value(valuation: Valuation, fit: Projection) -> float:
    """The best estimate over all the draws of this fit."""
    return float(valuation.values.totals(valuation.survival(fit)).mean())


# --------------------
# How the best estimate moves when one assumption does.

_DRAWS = 200
_STRESSES = {
    "Lapses up 10%": Stress(lapse=1.1),
    "Lapses down 10%": Stress(lapse=0.9),
    "Expenses up 10%": Stress(expense=1.1),
    "Expense inflation up 1 point": Stress(inflation=0.01),
}
_NO_LONG_TERM = Note(
    "No sensitivity to the long-term rate is given, as that needs a fit with",
    Option("StochasticTrend"),
    ".",
    caution=False,
)


def sensitivities(basis: Basis) -> pd.DataFrame:
    """The best estimate and its change, in money, by sensitivity. Most use the mean survival curves."""
    values = basis.valuation.values
    q = basis.q
    with apart():  # the valuation has given its own warnings
        changed = {}
        for name, shift in (("Interest up 1 point", 0.01), ("Interest down 1 point", -0.01)):
            curve = replace(basis.curve, rates=basis.curve.rates + shift)
            changed[name] = _value(values.discounted_at(curve), q)
        changed["Mortality up 10%"] = _value(values, stressed_q(q, 1.1))
        changed["Mortality down 10%"] = _value(values, stressed_q(q, 0.9))
        faster = 0.995 ** np.arange(1, values.years + 1)
        changed["Improvement up 0.5 points a year"] = _value(values, stressed_q(q, faster))
        usual = _value(values, q)
        changes = {"As valued": 0.0} | {name: value - usual for name, value in changed.items()}
        long_term = _long_term_changes(basis)
        changes |= long_term
        for name, stress in _STRESSES.items():
            changes[name] = _value(values.changed(stress=stress), q) - usual
    if not long_term:
        note(_NO_LONG_TERM)
    change = pd.Series(changes).rename_axis("sensitivity")
    return pd.DataFrame({"best_estimate": basis.best_estimate + change, "change": change})


def _value(values: PresentValues, q: np.ndarray) -> float:
    return float(values.totals(survival(q[None]))[0])


def _long_term_changes(basis: Basis) -> dict[str, float]:
    """The change in the best estimate under other long-term rates, all on the same few draws."""
    fit = basis.fit.thin(_DRAWS)
    sources: list[Any] = [each.original if isinstance(each, Cut) else each for each in members_of(fit)]
    if not all(hasattr(each, "with_long_term_rate") and each.stochastic for each in sources):
        return {}
    rates: dict[str, Callable[[Any], Any]] = {
        "Long-term rate up 0.5 points": lambda rate: rate + 0.005,
        "Long-term rate down 0.5 points": lambda rate: rate - 0.005,
    }
    if any(each.model.trend.long_term_rate is None for each in sources):
        rates = {"Long-term rate of 1%": lambda _: 0.01, "Long-term rate of 2%": lambda _: 0.02}
    usual = _mean_value(basis.valuation, fit)
    return {
        name: _mean_value(basis.valuation, _with_long_term_rate(fit, rate)) - usual
        for name, rate in rates.items()
    }


def _with_long_term_rate(fit: Any, new_rate: Callable[[Any], Any]) -> Projection:
    if isinstance(fit, GroupFit):
        return replace(
            fit, members={name: _with_long_term_rate(each, new_rate) for name, each in fit.items()}
        )
    if isinstance(fit, Cut):
        return replace(fit, original=_with_long_term_rate(fit.original, new_rate))
    return fit.with_long_term_rate(new_rate(fit.model.trend.long_term_rate))


# --------------------
# The analysis of change: why the best estimate differs from that of an earlier valuation.

_AMOUNTS = ("expense", "initial_expense", "claim_expense")


def analysis_of_change(old: Basis, new: Basis, known: tuple[str, ...]) -> pd.DataFrame:
    """The steps from the ``old`` best estimate to the ``new`` one, in money.

    The last three causes are each measured alone on the new book, so the residual is their interplay. The
    ``known`` warnings are those that the two valuations gave.
    """
    opening = old.best_estimate
    closing = new.best_estimate
    elapsed = _years_between(old.valuation.as_of.date, new.valuation.as_of.date)
    latest = new.valuation.options

    def value(fit: Projection, options: ValuationOptions) -> float:
        book = new.valuation.book
        if not isinstance(fit, GroupFit):  # last year's one set of rates served all
            book = replace(book, table=book.table.drop(columns="population", errors="ignore"))
        valuation = Valuation.of(fit, book, options)
        if not new.valuation.values.inputs.net:
            valuation = valuation.before_reinsurance() or valuation
        return _mean_value(valuation, fit)

    with apart() as warnings:
        expected = _rolled_forward(old, elapsed)
        forward = replace(_forward(old.curve, elapsed), date=None)
        assumed = replace(_inflated(old.valuation.options.assumptions, elapsed), discount=forward)
        gone = absent_groups(new.valuation.book, assumed)
        assumed = replace(assumed, by_group={k: own for k, own in assumed.by_group.items() if k not in gone})
        # The new valuation's date may have been its curve's.
        if new.valuation.as_of.given and latest.year is None:
            latest = replace(latest, valuation_date=new.valuation.as_of.date)
        rolled = replace(latest, assumptions=assumed, closure=old.valuation.options.closure, extrapolate=True)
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
    return months if abs(years - months) < TWO_DAYS else years


def _rolled_forward(old: Basis, elapsed: float) -> float:
    """What the old valuation expected of today's: it has earned interest, and paid for the events since."""
    values = old.valuation.values
    if not elapsed:
        return old.best_estimate
    if elapsed >= values.years:
        return 0.0
    past = values.changed(horizon=elapsed)
    paid = past.totals(survival(old.q[None, :, : past.years]))[0]
    return float((old.best_estimate - paid) / _factors_at(old.curve, np.array(elapsed)))


def _factors_at(curve: Curve, times: np.ndarray) -> np.ndarray:
    factors = curve.factors(int(np.ceil(times.max())), STEPS)
    return np.exp(np.interp(times * STEPS, np.arange(len(factors)), np.log(factors)))


def _forward(curve: Curve, elapsed: float) -> Curve:
    """The curve that this one implies for a later date."""
    if curve.flat or not elapsed:
        return curve
    ends = curve.maturities[curve.maturities > elapsed + TWO_DAYS]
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
