"""Where the grid must begin and end, from Chernoff bounds on the tails."""

import math
from typing import Any

import numpy as np

from ecrp._checks import Floats
from ecrp._compiling import compiled
from ecrp._grid.lattice import Compound

TAIL_MASS = 1e-14
MAX_POINTS = 50_000_000


@compiled
def _cumulant(t: float, sizes: Floats, rates: Floats, variances: Floats) -> tuple[float, float]:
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
        value += -total * (math.log1p(-load) / load) if load != 0 else total
        slope += derivative / (1 - load)
    return value, slope


@compiled
def _chernoff(sizes: Floats, rates: Floats, variances: Floats, exponent: float) -> float:
    """The least x with exp(K(t) − tx) ≤ exp(−exponent) for some t; there tK′(t) − K(t) = exponent."""
    high = 600.0 / sizes.max() if sizes.max() > 0 else 40.0
    low = 1e-18 / np.abs(sizes).max()
    for _ in range(15):
        t = math.sqrt(low * high)
        value, slope = _cumulant(t, sizes, rates, variances)
        if math.isfinite(slope) and t * slope - value < exponent:
            low = t
        else:
            high = t
    return (_cumulant(low, sizes, rates, variances)[0] + exponent) / low


def occurring(compound: Compound) -> Compound:
    """Without the sizes that no event has."""
    occurs = compound.rates.any(axis=0)
    if occurs.all():
        return compound
    rates = np.ascontiguousarray(compound.rates[:, occurs])
    return compound._replace(sizes=compound.sizes[occurs], rates=rates)


@compiled
def _bounds(sizes: Floats, rates: Floats, variances: Floats) -> Floats:
    found = np.zeros(len(rates))
    for draw in range(len(rates)):
        occurs = np.flatnonzero(rates[draw].sum(axis=0))
        if len(occurs):
            bound = np.ceil(
                _chernoff(sizes[occurs], rates[draw][:, occurs], variances[draw], -math.log(TAIL_MASS))
            )
            found[draw] = bound if sizes[occurs].max() > 0 else min(bound, 0.0)
    return found


def tail_bound(compound: Compound, direction: int = 1) -> Any:
    """A whole number of units beyond which, upwards or (−1) downwards, lies at most `TAIL_MASS`.

    The compound of many draws gives an array.
    """
    rates = np.array(compound.rates, ndmin=3, order="C")
    found = direction * _bounds(
        float(direction) * compound.sizes, rates, np.array(compound.variances, ndmin=2, order="C")
    )
    return found if compound.rates.ndim == 3 else float(found[0])


def check_points(points: float, unit: float) -> int:
    if not points <= MAX_POINTS:
        raise ValueError(
            f"a unit of {unit:g} needs a grid of {points:.3g} points, and the limit is {MAX_POINTS:,}: "
            f"use a unit above {1.1 * unit * points / MAX_POINTS:.2g}"
        )
    return int(points)
