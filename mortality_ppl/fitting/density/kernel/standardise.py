"""The change of variables from z, which is near standard normal, to the parameters x.

For a plain frame x = centre + root z. Where the model has unknown variances θ, the rest is close to
Gaussian given θ, but with a spread and a mean that depend on it. Then the first z give θ, and

    rest = centre + root y,    yⱼ = bⱼ / qⱼ + zⱼ / √qⱼ,

where bⱼ is the slope and qⱼ the curvature along the root's column j. Both are linear in the precisions,
and a precision is one over a sum of two variances at most. With d the variances' relative changes,

    qⱼ = 1 + Σ over pairs (curvaturesⱼ · d) / (1 + weightsⱼ · d),

and likewise bⱼ, from 0. The change is exact whatever these numbers are; only its benefit rests on them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mortality_ppl.fitting.density.kernel.compiling import compiled, inner

_WEIGHTS, _CURVATURES, _SLOPES = range(3)  # the rows of a pair's response
_WIDTH, _SHIFT, _SPREAD = range(3)  # the rows of `scale`'s last result


class Standardiser(NamedTuple):
    """``order`` gives the positions in x of θ and then of the rest, and ``centre`` is in that order.

    ``root`` is a lower triangle as `packed` gives it. It and ``response`` are in single precision, because
    reading them is most of a gradient's cost. A variance is exp(``powers`` θ). ``pairs`` (pair, 2) are
    positions in θ, and ``response`` is (pair, [weights, curvatures, slopes], 2, rest).
    """

    order: np.ndarray
    centre: np.ndarray
    root: np.ndarray
    theta_root: np.ndarray
    powers: np.ndarray
    pairs: np.ndarray
    response: np.ndarray


def packed(root: np.ndarray) -> np.ndarray:
    """A lower triangle as one run of numbers: blocks of four rows, each as wide as its last row."""
    padded = np.pad(root.astype(np.float32), (0, -len(root) % 4))
    blocks = [padded[end - 4 : end, :end].ravel() for end in range(4, len(padded) + 1, 4)]
    return np.concatenate([np.zeros(0, np.float32), *blocks])


def unpacked(frame: Standardiser) -> np.ndarray:
    size = len(frame.order) - len(frame.powers)
    root = np.zeros((size + 3, size + 3))
    for block in range(-(-size // 4)):
        root[4 * block : 4 * block + 4, : 4 * block + 4] = _block.py_func(frame.root, block)
    return np.ascontiguousarray(root[:size, :size])


@inner
def _block(root: np.ndarray, block: int) -> np.ndarray:
    return root[8 * block * (block + 1) : 8 * (block + 1) * (block + 2)].reshape((4, 4 * block + 4))


def plain_standardiser(centre: np.ndarray, root: np.ndarray) -> Standardiser:
    """x = centre + root z, for a lower triangular root."""
    by_theta = (
        np.zeros((0, 0)),
        np.zeros(0),
        np.zeros((0, 2), np.int64),
        np.zeros((0, 3, 2, len(root)), np.float32),
    )
    return Standardiser(np.arange(len(root)), centre.copy(), packed(root), *by_theta)


@compiled
def scale(frame: Standardiser, z: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """(Δθ, y) and the log Jacobian; and for `backward`, d and the rows (1/√q, b/q, z/√q)."""
    count = len(frame.powers)
    size = frame.response.shape[3]
    moved = z.copy()
    change = np.empty(count)
    by_rest = np.zeros((3, size))
    for h in range(count):
        moved[h] = 0.0
        for i in range(count):
            moved[h] += frame.theta_root[h, i] * z[i]
        change[h] = math.expm1(frame.powers[h] * moved[h])
    curvature = by_rest[_WIDTH]
    slope = by_rest[_SHIFT]
    for pair in range(len(frame.pairs)):
        first = change[frame.pairs[pair, 0]]
        second = change[frame.pairs[pair, 1]]
        response = frame.response[pair]
        for j in range(size):
            precision = 1 / (1 + response[_WEIGHTS, 0, j] * first + response[_WEIGHTS, 1, j] * second)
            curvature[j] += (
                response[_CURVATURES, 0, j] * first + response[_CURVATURES, 1, j] * second
            ) * precision
            slope[j] += (response[_SLOPES, 0, j] * first + response[_SLOPES, 1, j] * second) * precision
    y = moved[count:]
    log_jacobian = 0.0
    for j in range(size if count else 0):
        width = 1 / math.sqrt(1 + curvature[j])
        by_rest[_WIDTH, j] = width
        by_rest[_SHIFT, j] = slope[j] * width * width
        by_rest[_SPREAD, j] = y[j] * width
        y[j] = by_rest[_SHIFT, j] + by_rest[_SPREAD, j]
    for block in range(0, size if count else 0, 8):  # one logarithm serves eight widths
        product = 1.0
        for j in range(block, min(block + 8, size)):
            product *= by_rest[_WIDTH, j]
        log_jacobian += math.log(product)
    return moved, log_jacobian, change, by_rest


@compiled
def place(frame: Standardiser, moved: np.ndarray) -> np.ndarray:
    """x from (Δθ, y)."""
    count = len(frame.powers)
    x = np.empty(len(moved))
    size = len(moved) - count
    y = np.zeros(size + 3)
    rest = np.empty(size + 3)
    for j in range(size):
        y[j] = moved[count + j]
    for block in range((size + 3) // 4):
        rows = _block(frame.root, block)
        first = 0.0
        second = 0.0
        third = 0.0
        fourth = 0.0
        for j in range(rows.shape[1]):
            first = first + rows[0, j] * y[j]
            second = second + rows[1, j] * y[j]
            third = third + rows[2, j] * y[j]
            fourth = fourth + rows[3, j] * y[j]
        rest[4 * block] = first
        rest[4 * block + 1] = second
        rest[4 * block + 2] = third
        rest[4 * block + 3] = fourth
    for i in range(len(x)):
        x[frame.order[i]] = frame.centre[i] + (moved[i] if i < count else rest[i - count])
    return x


@compiled
def backward(
    frame: Standardiser, change: np.ndarray, by_rest: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The gradient by z, with the Jacobian's, from that by x."""
    count = len(frame.powers)
    size = frame.response.shape[3]
    result = np.zeros(count + size + 3)
    rest = np.zeros(size + 3)
    by_y = result[count:]
    for i in range(size):
        rest[i] = gradient[frame.order[count + i]]
    # From the last rows, which are the likeliest to be in the cache still.
    for block in range((size + 3) // 4 - 1, -1, -1):
        rows = _block(frame.root, block)
        at = 4 * block
        first = rest[at]
        second = rest[at + 1]
        third = rest[at + 2]
        fourth = rest[at + 3]
        for j in range(rows.shape[1]):
            by_y[j] += first * rows[0, j] + second * rows[1, j] + third * rows[2, j] + fourth * rows[3, j]
    by_curvature = by_rest[_SHIFT]
    by_slope = by_rest[_SPREAD]
    by_change = np.zeros(count)
    for j in range(size if count else 0):
        width = by_rest[_WIDTH, j]
        shift = by_rest[_SHIFT, j]
        spread = by_rest[_SPREAD, j]
        by_curvature[j] = -(by_y[j] * (shift + spread / 2) + 0.5) * width * width
        by_slope[j] = by_y[j] * width * width
        by_y[j] *= width
    for pair in range(len(frame.pairs)):
        one = change[frame.pairs[pair, 0]]
        other = change[frame.pairs[pair, 1]]
        response = frame.response[pair]
        by_one = by_other = 0.0
        for j in range(size):
            precision = 1 / (1 + response[_WEIGHTS, 0, j] * one + response[_WEIGHTS, 1, j] * other)
            direct_one = by_curvature[j] * response[_CURVATURES, 0, j] + by_slope[j] * response[_SLOPES, 0, j]
            direct_other = (
                by_curvature[j] * response[_CURVATURES, 1, j] + by_slope[j] * response[_SLOPES, 1, j]
            )
            effect = (direct_one * one + direct_other * other) * precision
            by_one += (direct_one - effect * response[_WEIGHTS, 0, j]) * precision
            by_other += (direct_other - effect * response[_WEIGHTS, 1, j]) * precision
        by_change[frame.pairs[pair, 0]] += by_one
        by_change[frame.pairs[pair, 1]] += by_other
    for h in range(count):
        by_theta = gradient[frame.order[h]] + by_change[h] * frame.powers[h] * (1 + change[h])
        for i in range(count):
            result[i] += frame.theta_root[h, i] * by_theta
    return result[: count + size]
