"""What a life table's central rates and its open age group mean for q, whatever the layout."""

import numpy as np
import pandas as pd

from mortality_ppl.data.container.survival import MEETING_AGE, RATE_AT_MEETING, infant_years

LAST_AGE = 120


def from_central_rates(rates: pd.DataFrame, m: pd.Series) -> pd.Series:
    """q over each row's width, or over one year of an open group. The force is constant, but for infants."""
    sexes = rates["sex"].to_numpy(object) if "sex" in rates else np.array("both")
    of_infants = (m / (1 + (1 - infant_years(m.to_numpy(), sexes)) * m)).clip(upper=1)
    q = 1 - np.exp(-m * rates["width"].replace(np.inf, 1))
    return q.mask((rates["age"] == 0) & (rates["width"] == 1), of_infants)


def within_open_group(age: int, q_before: float, expectancy: float) -> np.ndarray:
    """q from ``age`` to `LAST_AGE`, where it is 1.

    logit q goes on in a line from the age before, with the slope that gives the complete ``expectancy``, or
    is level if that needs no rise. Where the expectancy is NaN, logit m runs to the rate that all
    populations share at 105.
    """
    from scipy.optimize import brentq
    from scipy.special import expit, logit

    steps = np.arange(1, LAST_AGE - age + 1)
    start = logit(q_before)

    def surplus(logits: np.ndarray) -> float:
        return 0.5 + np.cumprod(expit(-logits)).sum() - np.clip(expectancy, 0.501, len(steps))

    if np.isnan(expectancy):
        last = logit(min(-np.log1p(-q_before), RATE_AT_MEETING))
        m = expit(last + (logit(RATE_AT_MEETING) - last) * steps / (MEETING_AGE - age + 1))
        return np.append(np.maximum(-np.expm1(-m), q_before), 1.0)
    if np.isfinite(start) and surplus(start + 0 * steps) > 0:
        logits = start + steps * brentq(lambda slope: surplus(start + slope * steps), 0, 1000)
    else:
        logits = np.full(len(steps), brentq(lambda level: surplus(level + 0 * steps), -40, 40))
    return np.append(expit(logits), 1.0)
