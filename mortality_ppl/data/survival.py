"""Survival, and what life tables of every source assume at the two ends of life. Age is the last axis."""

import numpy as np

MAX_AGE = 120
"""The age at which q is 1, unless a table or the user says otherwise."""

# From the Human Mortality Database; the manual's page on life tables has the method and the errors.
MEETING_AGE = 105
RATE_AT_MEETING = 0.62


def survival(q: np.ndarray) -> np.ndarray:
    """The probabilities of being alive at times 0, 1, ..., n, from the n death probabilities ``q``."""
    alive = np.ones((*q.shape[:-1], q.shape[-1] + 1))
    np.subtract(1, q, out=alive[..., 1:])
    return np.cumprod(alive, axis=-1, out=alive)


def stationary_population(m: np.ndarray, widths: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Survivors l at the start of each age group, from 1, and the person-years L = l q / m within it.

    The force of mortality ``m`` is above 0, and constant within each group. An open group's width is inf.
    """
    q = -np.expm1(-m * widths)
    alive = survival(q[..., :-1])
    return alive, alive * q / m


def infant_years(m: np.ndarray, sexes: np.ndarray) -> np.ndarray:
    """a at age 0 from m there, as (..., sex): the rule of Andreev and Kingkade (2015), which HMD uses."""
    male = np.select([m < 0.0230, m < 0.08307], [0.14929 - 1.99545 * m, 0.02832 + 3.26021 * m], 0.29915)
    female = np.select([m < 0.01724, m < 0.06891], [0.14903 - 2.05527 * m, 0.04667 + 3.88089 * m], 0.31411)
    return np.select([sexes == "male", sexes == "female"], [male, female], (male + female) / 2)
