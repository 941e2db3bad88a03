"""Death rates of age groups to rates at single ages. Age is the last axis throughout."""

import numpy as np
from scipy.interpolate import CubicSpline

from mortality_ppl.common.blas import one_blas_thread
from mortality_ppl.errors import DataError

# No smooth curve holds the first year of life. Where a group hides it, it stands this far above the curve.
INFANT_MULTIPLE = 15.0

_TOLERANCE = 1e-8
_MAX_STEPS = 200


def stationary_population(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Survivors l at the start of each age, from 1, and the person-years L = l (1 − exp(−m)) / m in it."""
    dying = -np.expm1(-rates)
    alive = np.ones_like(rates)
    np.cumprod(1 - dying[..., :-1], axis=-1, out=alive[..., 1:])
    return alive, alive * dying / rates


@one_blas_thread()
def graduate(rates: np.ndarray, widths: np.ndarray, lowest: int) -> np.ndarray:
    """Central rates at single ages, from those of adjoining closed groups that start at age ``lowest``.

    log m is a natural cubic spline with a knot in the middle of each group, such that Σ L m / Σ L over
    each group is that group's rate, with L the person-years of the resulting life table.
    """
    if (widths == 1).all():
        return rates
    if lowest == 0 and widths[0] == 1:
        return np.concatenate([rates[..., :1], graduate(rates[..., 1:], widths[1:], 1)], axis=-1)
    group = np.repeat(np.arange(len(widths)), widths)
    member = np.eye(len(widths))[group]
    basis = _spline_basis(widths)
    # In this basis a coefficient is its group's mean log rate, so each miss is nearly its own correction.
    basis = np.linalg.solve(basis @ member / widths, basis)
    target = rates.reshape(-1, len(widths))
    infant = np.where(lowest + np.arange(len(group)) == 0, INFANT_MULTIPLE, 1.0)
    coefficients = np.log(target / (infant @ member / widths))
    for _ in range(_MAX_STEPS):
        single = np.exp(coefficients @ basis) * infant
        lived = stationary_population(single)[1]
        miss = target * (lived @ member) / ((lived * single) @ member)
        if np.abs(miss - 1).max() < _TOLERANCE:
            single = np.where(widths[group] == 1, target[:, group], single)
            return single.reshape(*rates.shape[:-1], -1)
        coefficients += np.log(miss)
    raise DataError(
        "No smooth curve reproduces the rates of these age groups. Fit narrower groups, or smooth the fit."
    )


def _spline_basis(widths: np.ndarray) -> np.ndarray:
    """(group, age): the natural splines that are 1 in the middle of one group, and straight at the ends."""
    ages = np.arange(widths.sum()) + 0.5
    if len(widths) == 1:
        return np.ones((1, len(ages)))
    knots = np.cumsum(widths) - widths / 2
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(ages, knots[0], knots[-1])
    return (spline(inside) + spline(inside, 1) * (ages - inside)[:, None]).T
