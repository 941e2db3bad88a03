"""How improvement and its risks run over the ages. These round defaults are the same in every table."""

from __future__ import annotations

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.grid import Patterns, age_widths, matern, principal_components, typical_ages

_DEPARTURE_SD = 0.01  # of the lasting yearly improvement at an age up to 70, from the usual profile


def usual_improvement(data: MortalityData) -> np.ndarray:
    """By age, against that of adults: half as fast again at birth, and falling to none from 75 to 105.

    It has no sharp bend among the young, whose own shapes would otherwise decide the drift of all ages.
    """
    return np.interp(typical_ages(data), [0, 50, 75, 105], [1.5, 1.0, 1.0, 0.0])


def usual_spread(data: MortalityData) -> np.ndarray:
    """By age, the size of all that is uncertain in a trend. It falls less than the improvement does."""
    return np.interp(typical_ages(data), [70, 100], [1.0, 1 / 3])


def winter_tilt(data: MortalityData) -> np.ndarray:
    """By age, how a bad year departs from one that strikes all ages alike."""
    return np.interp(typical_ages(data), [60, 100], [-1.0, 1.0])


def moving_patterns(data: MortalityData, length: float) -> Patterns:
    """A common level, broad shapes by age, and the same for the gap between the sexes."""
    shapes = _shapes(data, length)
    by_age, by_sex_and_age = _broad_counts(data)
    level = usual_spread(data)[None]
    return Patterns.by_sex(data, [level, shapes[:by_age], level, shapes[:by_sex_and_age]])


def ripple_patterns(data: MortalityData, length: float) -> Patterns:
    """The next, narrower shapes, each of size 1.

    A large country's rates ripple, as uneven cohorts pass through its age groups or a census corrects them.
    If the broad shapes had to follow that, their variance would grow, and the long run's bands with it.
    """
    _, axes = principal_components(matern(typical_ages(data), length))
    shapes = np.sqrt(len(axes)) * axes.T
    by_age, by_sex_and_age = _broad_counts(data)
    none = shapes[:0]
    patterns = Patterns.by_sex(data, [none, shapes[by_age:][:3], none, shapes[by_sex_and_age:][:1]])
    return Patterns(patterns.values, np.ones(len(patterns), int), "ripple_pattern")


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


def _broad_counts(data: MortalityData) -> tuple[int, int]:
    """How many shapes by age are broad: of those that the sexes share, and of those of their gap."""
    span = int(age_widths(data).sum())
    return 1 + span // 20, 2 + span // 50
