"""Panjer's recursion for all factors at once.

With μₖ = Σⱼ λₖ[j] and dₖ = 1 + σₖ²μₖ, the probabilities g of the total loss follow from

    g[0]  = hₖ[0] = Πₖ dₖ^(−1/σₖ²)
    g[s]  = (1/s) Σₖ Σⱼ j λₖ[j] hₖ[s−j] / dₖ
    hₖ[s] = g[s] + σₖ² Σⱼ λₖ[j] hₖ[s−j] / dₖ

No term is negative, so nothing cancels and the error is relative, even far in the tails.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ecrp._checks import Floats, Integers
from ecrp._compiling.cache import compiled
from ecrp._engines.vector import (
    BLOCK,
    add_responses,
    convolve_dense,
    convolve_sparse,
    mix_rows,
    scatter_block,
)
from ecrp._grid.lattice import Compound
from ecrp._grid.piece import OnGrid, Piece
from ecrp._grid.reach import TAIL_MASS, check_points, occurring, reach

# Low enough that one block's growth above it cannot overflow.
CEILING = 2.0**300


@compiled
def _responses(sizes: Integers, terms: Floats) -> Floats:
    """What a unit added to hₖ[s] adds, in all, to hₖ[s + b] and to (s + b) g[s + b]: (factor, b, 2)."""
    response = np.zeros((len(terms), BLOCK, 2))
    for k in range(len(terms)):
        response[k, 0, 0] = 1.0
        for b in range(1, BLOCK):
            for i in range(np.searchsorted(sizes, b, side="right")):
                for r in range(2):
                    response[k, b, r] += terms[k, i, r] * response[k, b - sizes[i], 0]
    return response


@compiled
def _recurse(
    points: int, sizes: Integers, terms: Floats, taps: Floats, shares: Floats, keep: bool
) -> tuple[Floats, Floats, int]:
    """Run from g[0] = 1; return g, h (whole only with `keep`) and the power of 2 that they were divided by.

    `terms[k, i]` is (σₖ² λₖ[j] / dₖ, j λₖ[j] / dₖ) for j = `sizes[i]`. Each block of points first takes all
    that earlier blocks add to it, while its own h is still 0. What its points add to each other is linear
    in those sums and in g, so one short recursion for g is all that runs point by point.
    `taps` and `shares` are from `_shared_law`.
    """
    factors = len(terms)
    width = max(sizes[-1], taps.shape[1])
    rows = max(factors, len(taps))
    padded = (points // BLOCK + 1) * BLOCK
    g = np.zeros(padded)
    # Only the last `width` values of h are read, so it is a sliding window that stays in cache.
    ahead = padded if keep else min(padded, max(width, 128) + BLOCK)
    h = np.zeros((rows, width + ahead))
    response = _responses(sizes, terms)
    feedback = response[:, :, 1].sum(axis=0)
    inflow = np.zeros((factors + 1, BLOCK))
    total = inflow[factors]
    now = width
    exponent = 0
    first_alive = 0
    for start in range(0, points, BLOCK):
        if now + BLOCK > h.shape[1]:
            for k in range(rows):
                row = h[k]
                for i in range(width):
                    # An unsigned index spares the test for a negative one.
                    row[np.uint64(i)] = row[np.uint64(now - width + i)]
                row[width:] = 0.0
            now = width
        if len(taps):
            convolve_dense(taps, h, now, inflow)
        else:
            convolve_sparse(sizes, terms, h, now, inflow, total)
        add_responses(response, inflow, total)
        largest = 0.0
        for b in range(BLOCK):
            value = total[b]
            for earlier in range(b):
                value += feedback[np.uint64(b - earlier)] * total[earlier]
            point = start + b
            total[b] = value * (1 / point) if point else 1.0
            g[point] = total[b]
            largest = max(largest, total[b])
        scatter_block(response, inflow, total, h, now)
        if len(taps):
            mix_rows(shares, h, now)
        now += BLOCK
        if CEILING < largest < np.inf:
            bits = int(math.log2(largest))
            exponent += bits
            g[first_alive : start + BLOCK] *= 0.5**bits
            oldest = min(width + first_alive, now - width) if keep else now - width
            h[:, oldest:now] *= 0.5**bits
            # Skipping what has underflowed keeps the total cost of rescaling linear in the grid.
            while g[first_alive] == 0:
                first_alive += 1
    return g[:points], h[:factors, width : width + points], exponent


@dataclass(frozen=True)
class Panjer(OnGrid):
    """The engine for losses of one sign. `last` ends the grid early, in units."""

    unit: float
    last: int | None

    def evaluate(self, compounds: list[Compound], draw: int) -> Piece:
        if len(compounds) == 1:
            return self._run(compounds[0], keep=False)
        return reduce(Piece.add, (self._run(c, keep=False).scaled(c.probability) for c in compounds))

    def raised(self, compound: Compound, draw: int) -> Piece:
        """g, and below it for each factor the distribution with that factor's shape raised by one."""
        return self._run(compound, keep=True)

    def _run(self, compound: Compound, keep: bool) -> Piece:
        compound = occurring(compound)
        if len(compound.sizes) and compound.sizes[0] < 0:
            if compound.sizes[-1] > 0:
                raise ValueError("Panjer's recursion needs losses of one sign: use method='fourier'")
            rates = np.ascontiguousarray(compound.rates[:, ::-1])
            mirror = self._run(compound._replace(sizes=-compound.sizes[::-1], rates=rates), keep)
            first = 1 - mirror.values.shape[-1]
            return Piece(first, mirror.values[..., ::-1], under=mirror.above, above=0.0, noise=0.0)
        needed = reach(compound)
        points = check_points((needed if self.last is None else self.last) + 1, self.unit)
        check_points(points * len(compound.rates) / 4 if keep else 0, self.unit)
        values, error = _probabilities(compound, points, keep)
        bound = TAIL_MASS if points > needed else 1.0
        if needed == 0:
            bound = 0.0
        total = float((values[0] if keep else values).sum())
        slack = 1e-9 + 100 * error
        if not -slack <= 1 - total <= bound + slack:
            raise FloatingPointError(f"the probabilities sum to {total!r}: try a larger unit")
        # 1 − total is only known to within the error, so take the safe side of it.
        above = min(bound, max(1 - total, 0.0) + error)
        if total > 0.5:
            values *= (1 - above) / total
        return Piece(0, values, under=0.0, above=above, noise=0.0)


def _probabilities(compound: Compound, points: int, keep: bool) -> tuple[Floats, float]:
    """The first `points` probabilities, and an estimate of their relative floating-point error."""
    # All that is idiosyncratic runs as one factor, whose h is g.
    common = (compound.variances > 0) & compound.rates.any(axis=1)
    rates = compound.rates[common]
    variances = compound.variances[common]
    own = compound.rates[~common].sum(axis=0)
    if own.any():
        rates = np.vstack([rates, own])
        variances = np.append(variances, 0.0)
    events = rates.sum(axis=1)
    load = variances * events
    # log(d)/σ² = μ log(1 + x)/x with x = σ²μ, which passes smoothly into the Poisson case.
    log_start = -float(events @ np.divide(np.log1p(load), load, out=np.ones_like(load), where=load > 0))
    sizes = compound.sizes[: np.searchsorted(compound.sizes, points)]
    rates = rates[:, : len(sizes)] / (1 + load)[:, None]
    if len(sizes) == 0:
        sizes = np.ones(1, np.int64)
        rates = np.zeros((len(rates), 1))
    terms = np.ascontiguousarray(np.stack([variances[:, None] * rates, sizes * rates], axis=-1))
    taps, shares = _shared_law(sizes, rates, terms)
    g, h, exponent = _recurse(points, np.ascontiguousarray(sizes), terms, taps, shares, keep)
    if keep:
        g = np.tile(g, (1 + len(common), 1))
        g[1:][common] = (h / (1 + load)[:, None])[: common.sum()]
    g *= math.exp(log_start + exponent * math.log(2))
    return g, 1e-15 * (10 + float(events.sum()))


def _shared_law(sizes: Integers, rates: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """Dense taps and the factors' shares, where all factors have one law of losses; else empty arrays.

    Then λₖ[j]/dₖ = aₖ f[j], and g needs a single sum, over Σₖ aₖ hₖ, in place of one for each factor. That
    halves the work for a book whose lives have the same weights, or the same random loss.
    """
    width = math.ceil(sizes[-1] / BLOCK) * BLOCK
    shares = rates.sum(axis=1)
    law = rates.sum(axis=0)
    if len(rates) * len(sizes) * 2 > (len(rates) + 1) * width * 1.2 and law.any():
        law = law / law.sum()
        if np.allclose(np.outer(shares, law), rates, rtol=1e-14, atol=0):
            taps = np.zeros((len(rates) + 1, width))
            taps[:, sizes - 1] = np.vstack([terms[..., 0], sizes * law])
            return taps, shares
    return np.zeros((0, 0)), np.zeros(0)
