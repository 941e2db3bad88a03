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

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), BLOCK), ir.IntType(64)
_ZERO = ir.Constant(_VECTOR, None)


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

    def load(self, array: Any, offset: Any) -> Any:
        return self.builder.load(self._pointer(array, offset), align=8, typ=_VECTOR)

    def store(self, block: Any, array: Any, offset: Any) -> None:
        self.builder.store(block, self._pointer(array, offset), align=8)

    def add_product(self, total: Any, array: Any, offset: Any, block: Any) -> Any:
        """total + array[offset] × block."""
        builder = self.builder
        scalar = builder.insert_element(_ZERO, builder.load(builder.gep(array.data, [offset])), _INDEX(0))
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{BLOCK}f64")
        return builder.call(fused, [self._shuffle(scalar, [0] * BLOCK), block, total])

    def add_response(self, total: Any, response: Any, k: Any, column: int, block: Any) -> Any:
        """total[b] + Σₗ response[k, l, column] block[b − l]."""
        for lag in range(BLOCK):
            delayed = self._shuffle(block, [b - lag if b >= lag else BLOCK for b in range(BLOCK)])
            offset = self.builder.add(self.row(response, k), _INDEX(2 * lag + column))
            total = self.add_product(total, response, offset, delayed)
        return total

    def _shuffle(self, block: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(
            block, _ZERO, ir.Constant(ir.VectorType(ir.IntType(32), BLOCK), lanes)
        )

    def _pointer(self, array: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), _VECTOR.as_pointer())


@intrinsic
def gather_block(
    _: Any, sizes: Any, terms: Any, response: Any, h: Any, now: Any, inflow: Any, total: Any
) -> Any:
    """With sums[k, r, b] = Σᵢ terms[k, i, r] h[k, now + b − sizes[i]] and ∗ for convolution along b:

    inflow[k] = sums[k, 0], and total = Σₖ sums[k, 1] + response[k, :, 1] ∗ inflow[k].
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(context, builder, signature, values)
        sizes, terms, response, h, now, inflow, total = emit.arguments
        sums = [cgutils.alloca_once(builder, _VECTOR) for _ in range(2)]
        builder.store(_ZERO, sums[1])
        with emit.rows(terms) as factor:
            k = factor.index
            builder.store(_ZERO, sums[0])
            here, first = builder.add(emit.row(h, k), now), emit.row(terms, k)
            with emit.rows(sizes) as size:
                past = emit.load(h, builder.sub(here, builder.load(builder.gep(sizes.data, [size.index]))))
                pair = builder.add(first, builder.shl(size.index, _INDEX(1)))
                for r, own in enumerate(sums):
                    place = builder.add(pair, _INDEX(r))
                    builder.store(emit.add_product(builder.load(own), terms, place, past), own)
            plain = builder.load(sums[0])
            emit.store(plain, inflow, emit.row(inflow, k))
            builder.store(emit.add_response(builder.load(sums[1]), response, k, 1, plain), sums[1])
        emit.store(builder.load(sums[1]), total, _INDEX(0))
        return context.get_dummy_value()

    return types.void(sizes, terms, response, h, types.int64, inflow, total), generate


@intrinsic
def scatter_block(_: Any, response: Any, inflow: Any, g: Any, h: Any, now: Any) -> Any:
    """h[k, now : now + BLOCK] = response[k, :, 0] ∗ (inflow[k] + g)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(context, builder, signature, values)
        response, inflow, g, h, now = emit.arguments
        with emit.rows(h) as factor:
            k = factor.index
            source = builder.fadd(emit.load(inflow, emit.row(inflow, k)), emit.load(g, _INDEX(0)))
            emit.store(emit.add_response(_ZERO, response, k, 0, source), h, builder.add(emit.row(h, k), now))
        return context.get_dummy_value()

    return types.void(response, inflow, g, h, types.int64), generate
