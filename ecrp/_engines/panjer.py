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
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ecrp._checks import Floats, Integers
from ecrp._compiling import compiled
from ecrp._grid.lattice import Compound
from ecrp._grid.probabilities import PmfEngine, Probabilities
from ecrp._grid.tail_bounds import TAIL_MASS, check_points, occurring, tail_bound

# --------------------
# The recursion's inner loops in vector instructions, for a block of grid points at once.
#
# LLVM vectorises a sum along the loss sizes, which needs them to be dense and loads two numbers for each
# product. Vectorising along the grid takes any sizes and keeps every sum in registers, but it has to be
# spelt out. LLVM fits the vectors to whatever registers the processor has. All arrays are contiguous.

BLOCK = 16

_VECTOR = ir.VectorType(ir.DoubleType(), BLOCK)
_INDEX = ir.IntType(64)
_ZERO = ir.Constant(_VECTOR, None)
_LANES = 4
_NARROW = ir.VectorType(ir.DoubleType(), _LANES)


class _Emitter:
    """Writes operations on blocks. A position is (array, offset), counted in numbers."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]

    def row(self, array: Any, k: Any) -> Any:
        """The offset of array[k]."""
        offset = k
        for length in cgutils.unpack_tuple(self.builder, array.shape)[1:]:
            offset = self.builder.mul(offset, length)
        return offset

    def rows(self, array: Any) -> Any:
        return cgutils.for_range(self.builder, self.builder.extract_value(array.shape, 0))

    def load(self, array: Any, offset: Any, kind: Any = _VECTOR) -> Any:
        return self.builder.load(self._pointer(array, offset, kind), align=8, typ=kind)

    def store(self, block: Any, array: Any, offset: Any) -> None:
        self.builder.store(block, self._pointer(array, offset, block.type), align=8)

    def add_product(self, total: Any, array: Any, offset: Any, block: Any) -> Any:
        """total + array[offset] × block."""
        builder = self.builder
        count = block.type.count
        number = builder.load(builder.gep(array.data, [offset]))
        scalar = builder.insert_element(ir.Constant(block.type, None), number, _INDEX(0))
        kind = ir.FunctionType(block.type, [block.type] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{count}f64")
        return builder.call(fused, [self._shuffle(scalar, [0] * count), block, total])

    def add_response(self, total: Any, response: Any, k: Any, column: int, block: Any) -> Any:
        """total[b] + Σₗ response[k, l, column] block[b − l]."""
        for lag in range(BLOCK):
            delayed = self._shuffle(block, [b - lag if b >= lag else BLOCK for b in range(BLOCK)])
            offset = self.builder.add(self.row(response, k), _INDEX(2 * lag + column))
            total = self.add_product(total, response, offset, delayed)
        return total

    def _shuffle(self, block: Any, lanes: list[int]) -> Any:
        order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
        return self.builder.shuffle_vector(block, ir.Constant(block.type, None), order)

    def _pointer(self, array: Any, offset: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), kind.as_pointer())


@intrinsic
def _convolve_sparse(_: Any, sizes: Any, terms: Any, h: Any, now: Any, inflow: Any, total: Any) -> Any:
    """inflow[k, b] = Σᵢ terms[k, i, 0] h[k, now + b − sizes[i]]; total is that with column 1, over all k."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(context, builder, signature, values)
        sizes, terms, h, now, inflow, total = emit.arguments
        of_factor = cgutils.alloca_once(builder, _VECTOR)
        of_all = cgutils.alloca_once(builder, _VECTOR)
        builder.store(_ZERO, of_all)
        with emit.rows(terms) as factor:
            k = factor.index
            builder.store(_ZERO, of_factor)
            here = builder.add(emit.row(h, k), now)
            first = emit.row(terms, k)
            with emit.rows(sizes) as size:
                lag = builder.load(builder.gep(sizes.data, [size.index]))
                past = emit.load(h, builder.sub(here, lag))
                pair = builder.add(first, builder.shl(size.index, _INDEX(1)))
                for column, own in enumerate((of_factor, of_all)):
                    place = builder.add(pair, _INDEX(column))
                    builder.store(emit.add_product(builder.load(own), terms, place, past), own)
            emit.store(builder.load(of_factor), inflow, emit.row(inflow, k))
        emit.store(builder.load(of_all), total, _INDEX(0))
        return context.get_dummy_value()

    return types.void(sizes, terms, h, types.int64, inflow, total), generate


@intrinsic
def _scatter_block(_: Any, response: Any, inflow: Any, g: Any, h: Any, now: Any) -> Any:
    """h[k, now : now + BLOCK] = response[k, :, 0] ∗ (inflow[k] + g), with ∗ for convolution."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(context, builder, signature, values)
        response, inflow, g, h, now = emit.arguments
        with emit.rows(response) as factor:
            k = factor.index
            source = builder.fadd(emit.load(inflow, emit.row(inflow, k)), emit.load(g, _INDEX(0)))
            emit.store(emit.add_response(_ZERO, response, k, 0, source), h, builder.add(emit.row(h, k), now))
        return context.get_dummy_value()

    return types.void(response, inflow, g, h, types.int64), generate


@intrinsic
def _convolve_dense(_: Any, taps: Any, h: Any, now: Any, sums: Any) -> Any:
    """sums[k, b] = Σⱼ taps[k, j] h[k, now + b − 1 − j]. The number of taps is a multiple of BLOCK.

    With one product for each value of h the loads would be the limit, so taps `_LANES` apart share them.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(context, builder, signature, values)
        taps, h, now, sums = emit.arguments
        parts = range(0, BLOCK, _LANES)
        # Two sets of sums, so that no product waits for the one before it.
        totals = {(half, part): cgutils.alloca_once(builder, _NARROW) for half in (0, 1) for part in parts}
        with emit.rows(taps) as row:
            for total in totals.values():
                builder.store(ir.Constant(_NARROW, None), total)
            here = builder.add(emit.row(h, row.index), now)
            first = emit.row(taps, row.index)
            count = builder.extract_value(taps.shape, 1)
            with cgutils.for_range_slice(builder, _INDEX(0), count, _INDEX(BLOCK)) as (start, _):
                end = builder.sub(here, start)
                tap = builder.add(first, start)
                for j in (residue + step for residue in range(_LANES) for step in parts):
                    for part in parts:
                        past = emit.load(h, builder.add(end, _INDEX(part - 1 - j)), _NARROW)
                        total = totals[j // _LANES % 2, part]
                        place = builder.add(tap, _INDEX(j))
                        builder.store(emit.add_product(builder.load(total), taps, place, past), total)
            for part in parts:
                both = builder.fadd(builder.load(totals[0, part]), builder.load(totals[1, part]))
                emit.store(both, sums, builder.add(emit.row(sums, row.index), _INDEX(part)))
        return context.get_dummy_value()

    return types.void(taps, h, types.int64, sums), generate


@intrinsic
def _add_responses(_: Any, response: Any, inflow: Any, total: Any) -> Any:
    """total += Σₖ response[k, :, 1] ∗ inflow[k]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(context, builder, signature, values)
        response, inflow, total = emit.arguments
        with emit.rows(response) as factor:
            source = emit.load(inflow, emit.row(inflow, factor.index))
            own = emit.add_response(_ZERO, response, factor.index, 1, source)
            emit.store(builder.fadd(own, emit.load(total, _INDEX(0))), total, _INDEX(0))
        return context.get_dummy_value()

    return types.void(response, inflow, total), generate


@intrinsic
def _mix_rows(_: Any, shares: Any, h: Any, now: Any) -> Any:
    """h[len(shares), now + b] = Σₖ shares[k] h[k, now + b]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(context, builder, signature, values)
        shares, h, now = emit.arguments
        total = cgutils.alloca_once(builder, _VECTOR)
        builder.store(_ZERO, total)
        with emit.rows(shares) as factor:
            own = emit.load(h, builder.add(emit.row(h, factor.index), now))
            builder.store(emit.add_product(builder.load(total), shares, factor.index, own), total)
        emit.store(builder.load(total), h, builder.add(emit.row(h, shares.nitems), now))
        return context.get_dummy_value()

    return types.void(shares, h, types.int64), generate


# --------------------
# The recursion, and the engine.

# Low enough that one block's growth above it cannot overflow.
_CEILING = 2.0**300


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
            _convolve_dense(taps, h, now, inflow)
        else:
            _convolve_sparse(sizes, terms, h, now, inflow, total)
        _add_responses(response, inflow, total)
        largest = 0.0
        for b in range(BLOCK):
            value = total[b]
            for earlier in range(b):
                value += feedback[np.uint64(b - earlier)] * total[earlier]
            point = start + b
            total[b] = value * (1 / point) if point else 1.0
            g[point] = total[b]
            largest = max(largest, total[b])
        _scatter_block(response, inflow, total, h, now)
        if len(taps):
            _mix_rows(shares, h, now)
        now += BLOCK
        if _CEILING < largest < np.inf:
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
class Panjer(PmfEngine):
    """The engine for losses of one sign. `last` ends the grid early, in units."""

    unit: float
    last: int | None

    def evaluate(self, compounds: list[Compound], draw: int) -> Probabilities:
        if len(compounds) == 1:
            return self._run(compounds[0], keep=False)
        return reduce(Probabilities.add, (self._run(c, keep=False).scaled(c.probability) for c in compounds))

    def raised(self, compound: Compound, draw: int) -> Probabilities:
        """g, and below it for each factor the distribution with that factor's shape raised by one."""
        return self._run(compound, keep=True)

    def _run(self, compound: Compound, keep: bool) -> Probabilities:
        compound = occurring(compound)
        if len(compound.sizes) and compound.sizes[0] < 0:
            if compound.sizes[-1] > 0:
                raise ValueError("Panjer's recursion needs losses of one sign: use method='fourier'")
            rates = np.ascontiguousarray(compound.rates[:, ::-1])
            mirror = self._run(compound._replace(sizes=-compound.sizes[::-1], rates=rates), keep)
            first = 1 - mirror.values.shape[-1]
            return Probabilities(first, mirror.values[..., ::-1], under=mirror.above, above=0.0, noise=0.0)
        needed = tail_bound(compound)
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
        return Probabilities(0, values, under=0.0, above=above, noise=0.0)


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
