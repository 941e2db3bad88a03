"""The life module of Solvency II's standard formula, today and in every later year.

The shocks are those of Delegated Regulation (EU) 2015/35, Articles 136 to 143. The charge of year t is that
of a valuation at time t: of the policies that are expected to be left, on today's basis and forward rates.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from mortality_ppl.insurance.capital.behaviour_shocks import behaviour_rises
from mortality_ppl.insurance.capital.mortality_shocks import mortality_rises
from mortality_ppl.insurance.valuation.payments import STEPS
from mortality_ppl.insurance.valuation.values import Values
from mortality_ppl.notes import Note

RISKS = ("mortality", "longevity", "catastrophe", "lapse", "expense")
CORRELATIONS = np.array(
    [
        [1.00, -0.25, 0.25, 0.00, 0.25],
        [-0.25, 1.00, 0.00, 0.25, 0.25],
        [0.25, 0.00, 1.00, 0.25, 0.25],
        [0.00, 0.25, 0.25, 1.00, 0.50],
        [0.25, 0.25, 0.25, 0.50, 1.00],
    ]
)
SCOPE = Note(
    "The standard formula is the life module, without disability and revision. The model's own figure covers "
    "mortality and longevity only.",
    caution=False,
)
_LAPSES = ["lapse up", "lapse down", "mass lapse"]


def charges_by_year(values: Values, q: np.ndarray, expense: pd.Series | None = None) -> pd.DataFrame:
    """Each charge in the money of its year t, and D(t + 1) as "discount". ``q`` is (cell, time).

    The ``expense`` charge may be known already, since reinsurance does not change it.
    """
    factors = values.factors[::STEPS][: values.years + 1]
    mixing = values.stacked_mixing()
    rises = mortality_rises(values, mixing, q) | behaviour_rises(values, mixing, q, expense is None)
    table = pd.DataFrame(rises).div(factors[:-1], axis="index").rename_axis("year")
    if expense is not None:
        table["expense"] = expense
    table["lapse"] = table[_LAPSES].max(axis="columns")
    table["combined"] = combined(table[list(RISKS)].to_numpy())
    table["discount"] = factors[1:]
    return table[[*RISKS, "combined", *_LAPSES, "discount"]]


def combined(charges: np.ndarray) -> np.ndarray:
    """√(cᵀ C c), with the `RISKS` on the last axis."""
    return np.sqrt((charges @ CORRELATIONS * charges).sum(axis=-1))
