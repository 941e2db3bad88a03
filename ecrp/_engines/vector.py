"""The recursion's inner loops in vector instructions, for a block of grid points at once.

LLVM vectorises a sum along the loss sizes, which needs them to be dense and loads two numbers for each
product. Vectorising along the grid takes any sizes and keeps every sum in registers, but it has to be
spelt out. LLVM fits the vectors to whatever registers the processor has. All arrays are contiguous.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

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
def convolve_sparse(_: Any, sizes: Any, terms: Any, h: Any, now: Any, inflow: Any, total: Any) -> Any:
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
def scatter_block(_: Any, response: Any, inflow: Any, g: Any, h: Any, now: Any) -> Any:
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
def convolve_dense(_: Any, taps: Any, h: Any, now: Any, sums: Any) -> Any:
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
def add_responses(_: Any, response: Any, inflow: Any, total: Any) -> Any:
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
def mix_rows(_: Any, shares: Any, h: Any, now: Any) -> Any:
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
