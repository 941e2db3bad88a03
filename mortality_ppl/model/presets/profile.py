"""How improvement and its risks run over the ages. These round defaults are the same in every table.

Shapes over the ages are the leading principal components of a smooth curve. Their mean over the table's ages
is left in, so that an age's prior is the same whichever others the table has.
"""

from __future__ import annotations

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.grid import Patterns, age_widths, matern, principal_components, typical_ages

_NARROW = 0.3  # of the broad shapes' length
_INFANTS_APART = 10  # years of age


def usual_improvement(data: MortalityData) -> Patterns:
    """Against that of adults: over twice as fast at birth, and falling to none from 75 to 105."""
    return _common(np.interp(typical_ages(data), [0, 50, 75, 105], [2.2, 1.0, 1.0, 0.0])[None], None)


def usual_spread(data: MortalityData) -> np.ndarray:
    """By age, the size of all that is uncertain in a trend. It falls less than the improvement does."""
    return np.interp(typical_ages(data), [45, 60, 70, 100], [1.5, 1.0, 1.0, 0.5])


def broad_shapes(data: MortalityData, length: float) -> Patterns:
    return _common(usual_spread(data) * _shapes(data, _smooth(data, length), 12), "broad_shape")


def narrow_shapes(data: MortalityData, length: float) -> Patterns:
    """A large country's rates ripple, as a census corrects them or an epidemic strikes some ages."""
    return _common(usual_spread(data) * _shapes(data, _smooth(data, _NARROW * length), 5), "narrow_shape")


def sex_gap_shapes(data: MortalityData, length: float) -> Patterns:
    """Of a level, broad shapes and narrow ones, which women have with one sign and men with the other."""
    covariance = 0.6 + _smooth(data, length) + 0.7 * _smooth(data, _NARROW * length)
    shapes = usual_spread(data) * _shapes(data, covariance, 8)
    return Patterns(shapes[:, None] * [[1], [-1]], np.full(len(shapes), 3), "sex_gap_shape")


def year_shapes(data: MortalityData) -> Patterns:
    """How a good or bad year departs from one that strikes all ages alike. The old feel it most."""
    ages = typical_ages(data)
    # Their mean over the ages with many deaths is 0, or they could stand in for a factor.
    weights = age_widths(data) * np.interp(ages, [30, 60, 90, 105], [0.1, 1.0, 1.0, 0.1])
    centred = (np.eye(len(ages)) - weights / weights.sum()) * np.interp(ages, [50, 90], [1.0, 2.0])
    return _common(_shapes(data, centred @ _smooth(data, 30) @ centred.T, 60), "year_shape")


def cohort_sizes(data: MortalityData) -> np.ndarray:
    """By age. Children's deaths have other causes than those that stay with a generation."""
    return usual_spread(data) * np.interp(typical_ages(data), [10, 30], [0.0, 1.0])


def _smooth(data: MortalityData, length: float) -> np.ndarray:
    ages = typical_ages(data)
    return matern(np.where(ages < 1, -_INFANTS_APART, ages), length)


def _shapes(data: MortalityData, covariance: np.ndarray, spacing: int) -> np.ndarray:
    """(shape, age): two, and one more for every ``spacing`` years of age."""
    variances, axes = principal_components(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))).T[: 2 + int(age_widths(data).sum()) // spacing]


def _common(shapes: np.ndarray, dim: str | None) -> Patterns:
    """Shapes (shape, age) that the sexes share."""
    return Patterns(shapes[:, None], np.full(len(shapes), int(dim is not None)), dim)
