"""What life tables of every source assume at the two ends of life."""

import numpy as np

# From the Human Mortality Database; the manual's page on life tables has the method and the errors.
MEETING_AGE = 105
RATE_AT_MEETING = 0.62


def infant_years(m: np.ndarray, sexes: np.ndarray) -> np.ndarray:
    """a at age 0 from m there, as (..., sex): the rule of Andreev and Kingkade (2015), which HMD uses."""
    male = np.select([m < 0.0230, m < 0.08307], [0.14929 - 1.99545 * m, 0.02832 + 3.26021 * m], 0.29915)
    female = np.select([m < 0.01724, m < 0.06891], [0.14903 - 2.05527 * m, 0.04667 + 3.88089 * m], 0.31411)
    return np.select([sexes == "male", sexes == "female"], [male, female], (male + female) / 2)
