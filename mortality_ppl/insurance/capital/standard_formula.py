"""The biometric shocks of Solvency II's standard formula."""

import numpy as np
import pandas as pd

from mortality_ppl.insurance.valuation.lives import survival
from mortality_ppl.insurance.valuation.values import Values

# Delegated Regulation (EU) 2015/35, Article 136: mortality, longevity and catastrophe.
_CORRELATIONS = np.array([[1, -0.25, 0.25], [-0.25, 1, 0], [0.25, 0, 1]])


def standard_formula(values: Values, q: np.ndarray) -> pd.Series:
    """The rise in the best estimate under each shock to q (cell, time), over the policies where it rises."""
    first_year = np.arange(q.shape[1]) == 0
    shocked = {"mortality": 1.15 * q, "longevity": 0.8 * q, "catastrophe": q + 0.0015 * first_year}
    # A death that is certain, as at the end of the table, stays so.
    rates = np.where(q < 1, np.minimum([q, *shocked.values()], 1), 1)
    by_policy = values.by_policy(values.curves_of(survival(rates)))
    rises = by_policy[1:] - by_policy[0]
    charges = np.maximum(rises, 0) @ values.count
    combined = np.sqrt(charges @ _CORRELATIONS @ charges)
    return pd.Series([*charges, combined], [*shocked, "combined"])
