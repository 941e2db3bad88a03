"""Compiled forms of a few NumPy functions, on which a valuation would otherwise spend most of its time."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import uint64
from numba.extending import intrinsic

from ecrp import compiled

_TAYLOR = tuple(1 / math.factorial(k) for k in range(12))
_LOG_2 = math.log(2)


@compiled
def polynomial(c: tuple[float, ...], x: float) -> float:
    """Σ cₖ xᵏ for twelve coefficients, in three parts that need not wait for each other (Estrin's scheme)."""
    square = x * x
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square
    return low + (middle + high * (square * square)) * (square * square)


@compiled
def exp_in_place(values: np.ndarray) -> None:
    """For a contiguous array, to about 14 digits. Unlike the C library's it runs on vectors."""
    flat = values.reshape(-1)
    for i in range(len(flat)):
        x = min(max(flat[i], -700.0), 700.0)
        twos = np.rint(x * (1 / _LOG_2))
        rest = x - twos * _LOG_2
        total = polynomial(_TAYLOR, rest)
        # The low bits of this sum are the exponent of the power of two.
        exponent = np.float64(twos + (2.0**52 + 1023)).view(np.int64)
        flat[i] = total * np.int64(exponent << 52).view(np.float64)


@intrinsic
def _high_half(context: Any, a: Any, b: Any) -> Any:
    """Of the 128 bits of a product."""

    def build(context: Any, builder: Any, signature: Any, factors: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(each, wide) for each in factors))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return uint64(uint64, uint64), build


@compiled
def philox_uniforms(keys: np.ndarray, stream: int, count: int) -> np.ndarray:
    """(key, count), from the top 52 bits of what ``np.random.Philox(key=[key, stream])`` gives."""
    found = np.empty((len(keys), count))
    first, second = uint64(0xD2E7470EE14C6C93), uint64(0xCA5A826395121157)
    for i in range(len(keys)):
        for start in range(0, count, 4):
            a, b, c, d = uint64(start // 4 + 1), uint64(0), uint64(0), uint64(0)
            low, high = keys[i], uint64(stream)
            for _ in range(10):
                a, b, c, d = (
                    _high_half(second, c) ^ b ^ low,
                    second * c,
                    _high_half(first, a) ^ d ^ high,
                    first * a,
                )
                low += uint64(0x9E3779B97F4A7C15)
                high += uint64(0xBB67AE8584CAA73B)
            for j, bits in enumerate((a, b, c, d)):
                if start + j < count:
                    found[i, start + j] = (np.int64(bits >> uint64(12)) + 0.5) * 2.0**-52
    return found
