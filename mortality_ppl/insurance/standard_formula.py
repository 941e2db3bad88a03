"""The biometric shocks of Solvency II's standard formula."""

import numpy as np
import pandas as pd

from mortality_ppl.insurance.contracts import Contracts
from mortality_ppl.insurance.lives import survival

# Delegated Regulation (EU) 2015/35, Article 136: mortality, longevity and catastrophe.
_CORRELATIONS = np.array([[1, -0.25, 0.25], [-0.25, 1, 0], [0.25, 0, 1]])


def standard_formula(contracts: Contracts, q: np.ndarray, discount: np.ndarray) -> pd.Series:
    """The rise in the best estimate under each shock to q (cell, time), over the policies where it rises."""
    first_year = np.arange(q.shape[1]) == 0
    shocked = {"mortality": 1.15 * q, "longevity": 0.8 * q, "catastrophe": q + 0.0015 * first_year}
    base, charges = contracts.values(survival(q), discount), {}
    for name, rates in shocked.items():
        alive = survival(np.where(q < 1, np.minimum(rates, 1), 1))
        charges[name] = float(contracts.count @ np.maximum(contracts.values(alive, discount) - base, 0))
    parts = np.array(list(charges.values()))
    return pd.Series({**charges, "combined": float(np.sqrt(parts @ _CORRELATIONS @ parts))})
