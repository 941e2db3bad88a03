"""The recursion's inner loop in vector instructions, for a block of grid points at once.

LLVM vectorises a sum along the loss sizes, which needs them to be dense and loads two numbers for each
product. Vectorising along the grid takes any sizes and keeps every sum in registers, but it has to be
spelt out. LLVM fits the vectors to whatever registers the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

BLOCK = 16


@intrinsic
def convolve_block(_: Any, sizes: Any, terms: Any, h: Any, now: Any, sums: Any) -> Any:
    """sums[r, b] = Σᵢ terms[i, r] h[now + b − sizes[i]], for r < 2 and b < BLOCK. Arrays are contiguous."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size, term, history, out = (
            context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1, 2, 4)
        )
        vector, index = ir.VectorType(ir.DoubleType(), BLOCK), ir.IntType(64)
        zero, lanes = ir.Constant(vector, None), ir.Constant(ir.VectorType(ir.IntType(32), BLOCK), None)
        kind = ir.FunctionType(vector, [vector] * 3)
        multiply_add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{BLOCK}f64")

        def block(array: Any, position: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [position]), vector.as_pointer())

        totals = [cgutils.alloca_once_value(builder, zero) for _ in range(2)]
        with cgutils.for_range(builder, size.nitems) as loop:
            lag = builder.load(builder.gep(size.data, [loop.index]))
            past = builder.load(block(history, builder.sub(values[3], lag)), align=8, typ=vector)
            for row, total in enumerate(totals):
                place = builder.add(builder.shl(loop.index, index(1)), index(row))
                scalar = builder.insert_element(zero, builder.load(builder.gep(term.data, [place])), index(0))
                spread = builder.shuffle_vector(scalar, zero, lanes)
                builder.store(builder.call(multiply_add, [spread, past, builder.load(total)]), total)
        for row, total in enumerate(totals):
            builder.store(builder.load(total), block(out, index(row * BLOCK)), align=8)
        return context.get_dummy_value()

    return types.void(sizes, terms, h, types.int64, sums), generate
