"""How long the grid must be, from a Chernoff bound on the tail."""

import math

import numba
import numpy as np

from ecrp._checks import Floats, Integers
from ecrp._lattice import Compound

TAIL_MASS = 1e-12
MAX_POINTS = 50_000_000


@numba.njit(nogil=True, cache=True)
def _cumulant(t: float, sizes: Integers, rates: Floats, variances: Floats) -> tuple[float, float]:
    """K(t) = log E[exp(tS)] and K′(t), both infinite past the first pole."""
    growth = np.expm1(t * sizes)
    value = slope = 0.0
    for k in range(len(variances)):
        total = derivative = 0.0
        for i in range(len(sizes)):
            total += rates[k, i] * growth[i]
            derivative += rates[k, i] * sizes[i] * (growth[i] + 1)
        load = variances[k] * total
        if not load < 1:
            return np.inf, np.inf
        value += -total * (math.log1p(-load) / load) if load > 0 else total
        slope += derivative / (1 - load)
    return value, slope


@numba.njit(nogil=True, cache=True)
def _chernoff(sizes: Integers, rates: Floats, variances: Floats, exponent: float) -> float:
    """The least x with exp(K(t) − tx) ≤ exp(−exponent) for some t; there tK′(t) − K(t) = exponent."""
    low, high = 1e-20 / sizes[-1], 600.0 / sizes[-1]
    for _ in range(26):
        t = math.sqrt(low * high)
        value, slope = _cumulant(t, sizes, rates, variances)
        if math.isfinite(slope) and t * slope - value < exponent:
            low = t
        else:
            high = t
    return (_cumulant(low, sizes, rates, variances)[0] + exponent) / low


def points_needed(compound: Compound) -> float:
    """A number of points n with P(S ≥ n units) ≤ `TAIL_MASS`."""
    if len(compound.sizes) == 0:
        return 1.0
    return _chernoff(compound.sizes, compound.rates, compound.variances, -math.log(TAIL_MASS)) + 1


def choose_grid(compound: Compound, max_loss: float | None) -> tuple[int, float]:
    """The number of points, and a bound on the probability beyond them."""
    needed = points_needed(compound)
    points = needed if max_loss is None else float(np.ceil(max_loss / compound.unit * (1 - 1e-14))) + 1
    if not points <= MAX_POINTS:
        raise ValueError(
            f"a unit of {compound.unit:g} needs a grid of {points:.3g} points, and the limit is "
            f"{MAX_POINTS:,}: use a unit above {compound.unit * points / MAX_POINTS:.3g}, "
            "or end the grid sooner with max_loss"
        )
    if len(compound.sizes) == 0:
        return int(points), 0.0
    return int(points), TAIL_MASS if points >= needed else 1.0
