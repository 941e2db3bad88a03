"""A control variate for means over the draws, which takes out most of their Monte Carlo error.

The future's innovations have the expected value 0, but their mean over a few thousand draws does not. Its
effect on the log rates is known, and a valuation takes it off every draw. That leaves the expected value as
it is. The fit's own rates do not change.
"""

from __future__ import annotations

import numpy as np

from mortality_ppl.data.mortality import age_groups
from mortality_ppl.data.survival import MEETING_AGE
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.partners import partners_of

_FEWEST_DRAWS = 1000  # fewer are for a trial, and are valued as they stand


def control_variate(fit: Projection, years: np.ndarray, ages: np.ndarray) -> np.ndarray | None:
    """The innovations' mean effect on the log rates in each batch: (batch, year, sex, age).

    It is None where the draws are few, or the fit cannot tell its innovations.
    """
    if fit.draws < _FEWEST_DRAWS or not fit.stochastic or np.isfinite(fit.random_years):
        return None
    found = _of_own_innovations(fit, years, ages)
    partners = partners_of(fit)
    if partners is None or (theirs := control_variate(partners.fit, years, ages)) is None:
        return found
    sexes = partners.fit.data.deaths.indexes["sex"].get_indexer(fit.data.deaths["sex"].values)
    return theirs[:, :, sexes] + (0.0 if found is None else found)


def _of_own_innovations(fit: Projection, years: np.ndarray, ages: np.ndarray) -> np.ndarray | None:
    if (by_group := fit.innovations(years)) is None:
        return None
    starts = age_groups(fit.data)[0]
    group = np.maximum(np.searchsorted(starts, ages, side="right") - 1, 0)
    # Above the fitted ages the closure passes on less of an innovation, and at last a half.
    beyond = np.clip((ages - starts[-1]) / max(MEETING_AGE - starts[-1], 10), 0, 1)
    return by_group[..., group] * (1 - beyond / 2)
