"""How improvement and its risks run over the ages. These round defaults are the same in every table."""

from __future__ import annotations

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.grid import Patterns, age_widths, matern, principal_components, typical_ages

_DEPARTURE_SD = 0.01  # of the lasting yearly improvement at an age up to 70, from the usual profile


def usual_improvement(data: MortalityData) -> np.ndarray:
    """By age, against that of adults: half as fast again in children, and falling to none from 75 to 105."""
    return np.interp(typical_ages(data), [10, 30, 75, 105], [1.5, 1.0, 1.0, 0.0])


def usual_spread(data: MortalityData) -> np.ndarray:
    """By age, the size of all that is uncertain in a trend. It falls less than the improvement does."""
    return np.interp(typical_ages(data), [70, 100], [1.0, 1 / 3])


def winter_tilt(data: MortalityData) -> np.ndarray:
    """By age, how a bad year departs from one that strikes all ages alike."""
    return np.interp(typical_ages(data), [60, 100], [-1.0, 1.0])


def moving_patterns(data: MortalityData, length: float) -> Patterns:
    """A common level, smooth shapes by age, and the same for the gap between the sexes."""
    shapes = _shapes(data, length)
    span = int(age_widths(data).sum())
    level = usual_spread(data)[None]
    return Patterns.by_sex(data, [level, shapes[: 2 + span // 12], level, shapes[: 1 + span // 25]])


def lasting_patterns(data: MortalityData, length: float) -> Patterns:
    """The departures of the lasting improvement from the usual profile. The sexes share them."""
    shapes = _DEPARTURE_SD * _shapes(data, length)[: 3 + int(age_widths(data).sum()) // 10]
    return Patterns(shapes[:, None], np.ones(len(shapes), int), "age_pattern")


def _shapes(data: MortalityData, length: float) -> np.ndarray:
    """(shape, age): the principal components of a smooth curve over the ages.

    Their mean over the table's ages is left in, so that an age's prior is the same whichever others it has.
    """
    variances, axes = principal_components(matern(typical_ages(data), length))
    return (axes * np.sqrt(np.maximum(variances, 0))).T * usual_spread(data)
