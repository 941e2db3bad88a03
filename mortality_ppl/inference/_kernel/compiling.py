"""How the kernel is compiled, and the functions that it needs in forms that run on vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

import ecrp

# Sums may be reordered into vectors; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result on disk until anything that it depends on changes."""
    return ecrp.compiled(function, **_OPTIONS)


def inner(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code may call. Making no way in from Python saves seconds."""
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


# --------------------
# The functions that the kernel needs, in forms that the processor can run on vectors.

_LOG_2 = math.log(2.0)
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_TAYLOR = 1 / np.cumprod([1.0, *range(1, 14)])
_TO_NEAREST_POWER = int((2 - math.sqrt(2)) * 2**52)  # carries a mantissa of √2 or more into the exponent
_SERIES_FROM = 15.0
_TAN_EIGHTH = math.tan(math.pi / 8)


@inner
def _small_exponential(r: float) -> float:
    """exp(r) for |r| ≤ ½ log 2, by its series. The even and the odd terms are summed side by side."""
    square = r * r
    even = odd = 0.0
    for order in range(12, -1, -2):
        even = even * square + _TAYLOR[order]
        odd = odd * square + _TAYLOR[order + 1]
    return even + r * odd


@inner
def logarithms(x: np.ndarray) -> np.ndarray:
    """log(x) for a vector of positive numbers, as n log 2 + 2 artanh((m − 1) / (m + 1)) with m near 1."""
    bits = x.view(np.int64)
    result = np.empty(len(x))
    mantissas = result.view(np.int64)
    powers = np.empty(len(x))
    for i in range(len(x)):
        n = np.int32((bits[i] + _TO_NEAREST_POWER) >> 52) - 1023
        mantissas[i] = bits[i] - (np.int64(n) << 52)
        powers[i] = np.int32(n)
    for i in range(len(x)):
        r = (result[i] - 1) / (result[i] + 1)
        series = 0.0
        for order in range(10):
            series = 1.0 / (19 - 2 * order) + series * (r * r)
        result[i] = powers[i] * _LOG_2 + 2 * r * series if 0 < x[i] < np.inf else np.nan
    return result


@inner
def exponentials(x: np.ndarray) -> np.ndarray:
    """exp(x) for a vector, as 2ⁿ exp(r) with |r| ≤ ½ log 2. The C library's takes one number at a time."""
    result = np.empty(len(x))
    powers = np.empty(len(x), np.int64)
    for i in range(len(x)):
        bounded = -700.0 if x[i] < -700.0 else x[i]
        bounded = 700.0 if bounded > 700.0 else bounded
        n = np.floor(bounded / _LOG_2 + 0.5)
        r = bounded - n * _LOG_2
        result[i] = _small_exponential(r)
        powers[i] = (np.int64(np.int32(n)) + 1023) << 52  # the bits of the float 2ⁿ
    scale = powers.view(np.float64)
    for i in range(len(x)):
        result[i] *= scale[i]
    return result


@inner
def arctangents(x: np.ndarray) -> np.ndarray:
    """arctan(x) for a vector, by its series around the nearest of 0, 1 and infinity."""
    result = np.empty(len(x))
    for i in range(len(x)):
        size = abs(x[i])
        near = size < _TAN_EIGHTH
        far = size > 1 / _TAN_EIGHTH
        # Choices of values, not branches, keep the loop in vectors.
        centre = 0.0 if near else math.pi / 2 if far else math.pi / 4
        numerator = size if near else -1.0 if far else size - 1
        denominator = 1.0 if near else size if far else size + 1
        r = numerator / denominator
        series = 0.0
        for order in range(20):
            series = 1.0 / (39 - 2 * order) - series * r * r
        angle = centre + r * series
        result[i] = angle if x[i] >= 0 else -angle
    return result


@inner
def log_complements(x: np.ndarray) -> np.ndarray:
    """log(1 − x) for a vector that is mostly small, where it is −2 artanh(x / (2 − x))."""
    result = np.empty(len(x))
    for i in range(len(x)):
        r = x[i] / (2 - x[i])
        series = 0.0
        for order in range(10):
            series = 1.0 / (19 - 2 * order) + series * r * r
        result[i] = -2 * r * series
    for i in range(len(x)):
        if x[i] > 0.25:
            result[i] = math.log1p(-x[i])
    return result


@inner
def stirling_error(x: float) -> tuple[float, float]:
    """log Γ(x) − ((x − ½) log x − x + ½ log 2π), and its derivative."""
    steps = math.ceil(_SERIES_FROM - x) if 0 < x < _SERIES_FROM else 0
    r = 1.0 / (x + steps)
    s = r * r
    value = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    slope = -s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    if steps:
        digamma = slope + math.log(x + steps) - r / 2
        for step in range(steps):
            digamma -= 1.0 / (x + step)
        value = math.lgamma(x) - (x - 0.5) * math.log(x) + x - _HALF_LOG_2PI
        slope = digamma - math.log(x) + 0.5 / x
    return value, slope
