"""Panjer's recursion for all factors at once.

With μₖ = Σⱼ λₖ[j] and dₖ = 1 + σₖ²μₖ, the probabilities g of the total loss follow from

    g[0]  = hₖ[0] = Πₖ dₖ^(−1/σₖ²)
    g[s]  = (1/s) Σₖ Σⱼ j λₖ[j] hₖ[s−j] / dₖ
    hₖ[s] = g[s] + σₖ² Σⱼ λₖ[j] hₖ[s−j] / dₖ

No term is negative, so nothing cancels and the error is relative, even far in the tails.
"""

import math

import numba
import numpy as np

from ecrp._checks import Floats, Integers
from ecrp._lattice import Compound

RESCALE_BITS = 500
# A term read from contiguous memory costs about this share of one looked up by index.
DENSE_COST = 0.2


@numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _recurse(
    points: int, dense: Floats, far_sizes: Integers, far: Floats, variances: Floats
) -> tuple[Floats, int]:
    """Run from g[0] = 1; return g and the number of times it was divided by 2^RESCALE_BITS.

    `dense[k]` holds λₖ[j]/dₖ for j = width … 1, reversed so that the sum runs forwards through h and
    vectorises; `far[k]` holds it for the scattered `far_sizes` above.
    """
    factors, width = dense.shape
    reach = far_sizes[-1] if len(far_sizes) else width
    dense_sizes = np.arange(width, 0, -1).astype(np.float64)
    far_amounts = far_sizes.astype(np.float64)
    ceiling = 2.0**RESCALE_BITS
    g = np.zeros(points)
    # Only the last `reach` values of h are read, so it is a sliding window that stays in cache.
    h = np.zeros((factors, reach + min(points, max(reach, 256)) + 1))
    feedback = np.zeros(factors)
    g[0] = 1.0
    h[:, reach] = 1.0
    now = reach
    rescales = first_alive = 0
    for s in range(1, points):
        now += 1
        if now == h.shape[1]:
            for k in range(factors):
                for i in range(reach):
                    h[k, i] = h[k, now - reach + i]
            now = reach
        total = 0.0
        # Unsigned indices spare the test for negative ones, which would stop vectorisation.
        start = np.uint64(now - width)
        for k in range(factors):
            plain = sized = 0.0
            for i in range(width):
                term = dense[k, i] * h[k, start + np.uint64(i)]
                plain += term
                sized += term * dense_sizes[i]
            for i in range(len(far_sizes)):
                term = far[k, i] * h[k, np.uint64(now - far_sizes[i])]
                plain += term
                sized += term * far_amounts[i]
            feedback[k] = variances[k] * plain
            total += sized
        value = total / s
        g[s] = value
        for k in range(factors):
            h[k, now] = value + feedback[k]
        if value > ceiling:
            rescales += 1
            for k in range(factors):
                for i in range(now - reach, now + 1):
                    h[k, i] /= ceiling
            for i in range(first_alive, s + 1):
                g[i] /= ceiling
            # Skipping what has underflowed keeps the total cost of rescaling linear in the grid.
            while g[first_alive] == 0:
                first_alive += 1
    return g, rescales


def panjer(compound: Compound, points: int) -> tuple[Floats, float]:
    """P(S = 0), …, P(S = points − 1 units), and an estimate of their relative floating-point error."""
    events = compound.rates.sum(axis=1)
    load = compound.variances * events
    # log(d)/σ² = μ log(1 + x)/x with x = σ²μ, which passes smoothly into the Poisson case.
    log_start = -float(events @ np.divide(np.log1p(load), load, out=np.ones_like(load), where=load > 0))

    reachable = np.searchsorted(compound.sizes, points)
    sizes = compound.sizes[:reachable]
    rates = compound.rates[:, :reachable] / (1 + load)[:, None]
    widths = np.concatenate([[0], sizes])
    near = int(np.argmin(DENSE_COST * widths - np.arange(len(widths))))
    # Whole vector registers leave no scalar remainder in the inner loop.
    width = int(widths[near]) if widths[near] < 8 else -(-int(widths[near]) // 8) * 8
    near = int(np.searchsorted(sizes, width, side="right"))
    dense = np.zeros((len(events), width))
    dense[:, width - sizes[:near]] = rates[:, :near]

    far = np.ascontiguousarray(rates[:, near:])
    g, rescales = _recurse(points, dense, sizes[near:], far, compound.variances)
    g *= math.exp(log_start + rescales * RESCALE_BITS * math.log(2))
    return g, 1e-15 * (10 + float(events.sum()))
