"""How the best estimate moves when one assumption does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.cut import Cut
from mortality_ppl.fitting.projection.together import Together, members_of
from mortality_ppl.insurance.capital.basis import Basis, mean_value
from mortality_ppl.insurance.valuation.lives import survival
from mortality_ppl.insurance.valuation.payments import STEPS, Stress
from mortality_ppl.insurance.valuation.values import Values
from mortality_ppl.notes import Note, Option, apart, note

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
    """Each change is that of a valuation on the mean survival curves."""
    values = basis.valuation.values
    q = basis.q
    with apart():  # the valuation has given its own warnings
        changed = {}
        for name, shift in (("Interest up 1 point", 0.01), ("Interest down 1 point", -0.01)):
            curve = replace(basis.curve, rates=basis.curve.rates + shift)
            factors = curve.factors(values.years, STEPS)
            changed[name] = _value(Values.of(values.lives, values.payable, values.count, factors), q)
        changed["Mortality up 10%"] = _value(values, _scaled(q, 1.1))
        changed["Mortality down 10%"] = _value(values, _scaled(q, 0.9))
        faster = 0.995 ** np.arange(1, values.years + 1)
        changed["Improvement up 0.5 points a year"] = _value(values, _scaled(q, faster))
        usual = _value(values, q)
        changes = {"As valued": 0.0} | {name: value - usual for name, value in changed.items()}
        long_term = _long_term_changes(basis)
        changes |= long_term
        for name, stress in _STRESSES.items():
            changes[name] = _value(values.stressed(stress), q) - usual
    if not long_term:
        note(_NO_LONG_TERM)
    change = pd.Series(changes).rename_axis("sensitivity")
    return pd.DataFrame({"best_estimate": basis.best_estimate + change, "change": change})


def _value(values: Values, q: np.ndarray) -> float:
    return float(values.totals(survival(q[None]))[0])


def _scaled(q: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    """A death that is certain stays so."""
    return np.where(q < 1, np.minimum(factor * q, 1), 1)


def _long_term_changes(basis: Basis) -> dict[str, float]:
    """A few draws will do, as every rate takes the same ones."""
    fit = basis.fit.thin(_DRAWS)
    sources = [each.original if isinstance(each, Cut) else each for each in members_of(fit)]
    if not all(hasattr(each, "with_long_term_rate") and each.wanders for each in sources):
        return {}
    rates: dict[str, Callable[[Any], Any]] = {
        "Long-term rate up 0.5 points": lambda rate: rate + 0.005,
        "Long-term rate down 0.5 points": lambda rate: rate - 0.005,
    }
    if any(each.model.trend.long_term_rate is None for each in sources):
        rates = {"Long-term rate of 1%": lambda _: 0.01, "Long-term rate of 2%": lambda _: 0.02}
    usual = mean_value(basis.valuation, fit)
    return {name: mean_value(basis.valuation, _steered(fit, rate)) - usual for name, rate in rates.items()}


def _steered(fit: Any, new_rate: Callable[[Any], Any]) -> Projection:
    if isinstance(fit, Together):
        return replace(fit, members={name: _steered(each, new_rate) for name, each in fit.members.items()})
    if isinstance(fit, Cut):
        return replace(fit, original=_steered(fit.original, new_rate))
    return fit.with_long_term_rate(new_rate(fit.model.trend.long_term_rate))
