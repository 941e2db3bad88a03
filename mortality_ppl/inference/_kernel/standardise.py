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

from mortality_ppl.inference._kernel.compiling import compiled, inner
from mortality_ppl.inference.root import Root

_WEIGHTS, _CURVATURES, _SLOPES = range(3)  # the rows of a pair's response
_WIDTH, _SHIFT, _SPREAD = range(3)  # the rows of `scale`'s last result
_LARGEST_WHOLE = 2**15 - 1
_CACHED = 1_000_000  # numbers of a root that the processor's cache holds in single precision
_HARMLESS = 0.5  # the mean square that rounding may add to the gradient by z, over all its elements


class Standardiser(NamedTuple):
    """``order`` gives the positions in x of θ and then of the rest, and ``centre`` is in that order.

    ``root`` is a `Root` as `packed` gives it, with ``shared`` values and then blocks of ``own`` values. It
    and ``response`` are in single precision, and so are the sums over them, which are most of a gradient's
    cost. Their rounding is far below a posterior standard deviation. A large root is read from ``whole``
    instead, as 16-bit multiples of each row's ``units``, so that it fits in the cache. A variance is
    exp(``powers`` θ). ``pairs`` (pair, 2) are positions in θ, and ``response`` is (pair, [weights,
    curvatures, slopes], 2, rest).
    """

    order: np.ndarray
    centre: np.ndarray
    root: np.ndarray
    whole: np.ndarray
    units: np.ndarray
    shared: int
    own: int
    theta_root: np.ndarray
    powers: np.ndarray
    pairs: np.ndarray
    response: np.ndarray


def packed(
    root: Root, stiffness: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, int]:
    """A `Standardiser`'s fields from ``root`` to ``own``. ``stiffness`` is the Hessian's diagonal.

    Each part's rows come in bands of four, as wide as their last row.
    """
    parts = [root.shared, *map(np.hstack, zip(root.coupling, root.own, strict=True))]
    units = np.concatenate([np.abs(rows).max(axis=1, initial=0) for rows in parts]) / _LARGEST_WHOLE
    lengths = np.concatenate([rows.shape[1] - np.arange(len(rows))[::-1] for rows in parts])
    is_whole = (
        stiffness is not None
        and lengths.sum() > _CACHED
        and (stiffness * lengths * units**2).sum() / 12 < _HARMLESS
    )
    runs = [np.zeros(0, np.int16 if is_whole else np.float32)]
    for rows, own in zip(parts, np.split(units, np.cumsum([len(rows) for rows in parts])), strict=False):
        lead = rows.shape[1] - len(rows)
        rounded = np.rint(rows / own[:, None]) if is_whole else rows
        padded = np.pad(rounded.astype(runs[0].dtype), (0, -len(rows) % 4))
        runs += [padded[end - 4 : end, : lead + end].ravel() for end in range(4, len(padded) + 1, 4)]
    sizes = len(root.shared), root.own.shape[1]
    if is_whole:
        return np.zeros(0, np.float32), np.concatenate(runs), units, *sizes
    return np.concatenate(runs), np.zeros(0, np.int16), np.ones(len(units)), *sizes


def unpacked(frame: Standardiser) -> Root:
    blocks = (len(frame.order) - len(frame.powers) - frame.shared) // max(frame.own, 1)

    run = frame.whole if len(frame.whole) else frame.root

    def part(start: int, lead: int, size: int, units: np.ndarray) -> np.ndarray:
        rows = np.zeros((size + 3, lead + size + 3), frame.root.dtype)
        for band in range((size + 3) // 4):
            first, width = map(int, _band.py_func(lead, band))
            rows[4 * band : 4 * band + 4, :width] = run[start + first :][: 4 * width].reshape(4, width)
        rows[:size] *= units[:size, None].astype(rows.dtype)
        return rows[:size, : lead + size]

    coupling = np.empty((blocks, frame.own, frame.shared), frame.root.dtype)
    own = np.empty((blocks, frame.own, frame.own), frame.root.dtype)
    for block in range(blocks):
        rows = part(
            _block_start.py_func(frame, block),
            frame.shared,
            frame.own,
            frame.units[frame.shared + block * frame.own :],
        )
        coupling[block], own[block] = np.hsplit(rows, [frame.shared])
    return Root(np.ascontiguousarray(part(0, 0, frame.shared, frame.units)), coupling, own)


@inner
def _band(lead: int, band: int) -> tuple[np.uint64, np.uint64]:
    """The start and the width of four rows of a part whose triangle follows ``lead`` columns.

    They are unsigned, which spares each read a check for a negative index.
    """
    return np.uint64(4 * band * (lead + 2 * band + 2)), np.uint64(lead + 4 * band + 4)


@inner
def _block_start(frame: Standardiser, block: int) -> int:
    shared_bands = (frame.shared + 3) // 4
    own_bands = (frame.own + 3) // 4
    return 8 * shared_bands * (shared_bands + 1) + block * 4 * own_bands * (frame.shared + 2 * own_bands + 2)


def plain_standardiser(centre: np.ndarray, root: np.ndarray) -> Standardiser:
    """x = centre + root z, for a lower triangular root."""
    by_theta = (
        np.zeros((0, 0)),
        np.zeros(0),
        np.zeros((0, 2), np.int64),
        np.zeros((0, 3, 2, len(root)), np.float32),
    )
    return Standardiser(np.arange(len(root)), centre.copy(), *packed(Root.dense(root)), *by_theta)


@compiled
def scale(frame: Standardiser, z: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """(Δθ, y) and the log Jacobian; and for `backward`, d and the rows (1/√q, b/q, z/√q)."""
    count = len(frame.powers)
    size = frame.response.shape[3]
    moved = z.copy()
    change = np.empty(count)
    by_rest = np.zeros((3, size))
    real = frame.root.dtype.type
    curvature = np.zeros(size, real)
    slope = np.zeros(size, real)
    for h in range(count):
        moved[h] = 0.0
        for i in range(count):
            moved[h] += frame.theta_root[h, i] * z[i]
        change[h] = math.expm1(frame.powers[h] * moved[h])
    for pair in range(len(frame.pairs)):
        first = real(change[frame.pairs[pair, 0]])
        second = real(change[frame.pairs[pair, 1]])
        response = frame.response[pair]
        if frame.pairs[pair, 0] == frame.pairs[pair, 1]:  # a variance alone has the same weight on every axis
            first /= real(1) + response[_WEIGHTS, 0, 0] * first
            for j in range(size):
                curvature[j] += response[_CURVATURES, 0, j] * first
                slope[j] += response[_SLOPES, 0, j] * first
            continue
        for j in range(size):
            precision = real(1) / (
                real(1) + response[_WEIGHTS, 0, j] * first + response[_WEIGHTS, 1, j] * second
            )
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
    y = np.zeros(size + 3, frame.root.dtype)
    rest = np.empty(size + 3)
    for j in range(size):
        y[j] = moved[count + j]
    _multiply(frame, 0, 0, frame.shared, y, rest)
    beside = y[: frame.shared + frame.own + 3].copy()  # the shared values, and then one block's
    for block in range((size - frame.shared) // max(frame.own, 1)):
        first = frame.shared + block * frame.own
        for j in range(frame.own):
            beside[frame.shared + j] = y[first + j]
        _multiply(frame, _block_start(frame, block), frame.shared, frame.own, beside, rest[first:])
    for i in range(len(x)):
        x[frame.order[i]] = frame.centre[i] + (
            moved[i] if i < count else rest[i - count] * frame.units[i - count]
        )
    return x


@compiled
def backward(
    frame: Standardiser, change: np.ndarray, by_rest: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The gradient by z, with the Jacobian's, from that by x."""
    count = len(frame.powers)
    size = frame.response.shape[3]
    real = frame.root.dtype.type
    result = np.zeros(count + size)
    rest = np.zeros(size + 3, real)
    by_y = np.zeros(size + 3, real)
    for i in range(size):
        rest[i] = gradient[frame.order[count + i]] * frame.units[i]
    beside = np.zeros(frame.shared + frame.own + 3, real)
    for block in range((size - frame.shared) // max(frame.own, 1) - 1, -1, -1):
        first = frame.shared + block * frame.own
        _pull(frame, _block_start(frame, block), frame.shared, frame.own, rest[first:], beside)
        for j in range(frame.own):
            by_y[first + j] = beside[frame.shared + j]
            beside[frame.shared + j] = 0.0
    for j in range(frame.shared):
        by_y[j] = beside[j]
    _pull(frame, 0, 0, frame.shared, rest, by_y)
    for j in range(size):
        result[count + j] = by_y[j]
    by_curvature = np.empty(size, real)
    by_slope = np.empty(size, real)
    by_change = np.zeros(count)
    for j in range(size if count else 0):
        width = by_rest[_WIDTH, j]
        shift = by_rest[_SHIFT, j]
        spread = by_rest[_SPREAD, j]
        by_curvature[j] = -(by_y[j] * (shift + spread / 2) + 0.5) * width * width
        by_slope[j] = by_y[j] * width * width
        result[count + j] *= width
    for pair in range(len(frame.pairs)):
        one = real(change[frame.pairs[pair, 0]])
        other = real(change[frame.pairs[pair, 1]])
        response = frame.response[pair]
        by_one = by_other = real(0)
        if frame.pairs[pair, 0] == frame.pairs[pair, 1]:
            for j in range(size):
                by_one += (
                    by_curvature[j] * response[_CURVATURES, 0, j] + by_slope[j] * response[_SLOPES, 0, j]
                )
            by_change[frame.pairs[pair, 0]] += by_one / (1 + response[_WEIGHTS, 0, 0] * one) ** 2
            continue
        for j in range(size):
            precision = real(1) / (
                real(1) + response[_WEIGHTS, 0, j] * one + response[_WEIGHTS, 1, j] * other
            )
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
    return result


@inner
def _multiply(frame: Standardiser, start: int, lead: int, size: int, y: np.ndarray, out: np.ndarray) -> None:
    """The rows of the part at ``start`` times y. It writes up to three zeros beyond them."""
    if len(frame.whole):
        _rows_times(frame.whole[start:], lead, size, y, out)
    else:
        _rows_times(frame.root[start:], lead, size, y, out)


@inner
def _pull(
    frame: Standardiser, start: int, lead: int, size: int, gradient: np.ndarray, by_y: np.ndarray
) -> None:
    """Add the gradient times the rows of the part at ``start``."""
    if len(frame.whole):
        _times_rows(frame.whole[start:], lead, size, gradient, by_y)
    else:
        _times_rows(frame.root[start:], lead, size, gradient, by_y)


@inner
def _rows_times(root: np.ndarray, lead: int, size: int, y: np.ndarray, out: np.ndarray) -> None:
    real = y.dtype.type
    for band in range((size + 3) // 4):
        at, width = _band(lead, band)
        lower = at + width + width
        first = second = third = fourth = real(0)
        for j in range(width):
            first += real(root[at + j]) * y[j]
            second += real(root[at + width + j]) * y[j]
            third += real(root[lower + j]) * y[j]
            fourth += real(root[lower + width + j]) * y[j]
        out[4 * band] = first
        out[4 * band + 1] = second
        out[4 * band + 2] = third
        out[4 * band + 3] = fourth


@inner
def _times_rows(root: np.ndarray, lead: int, size: int, gradient: np.ndarray, by_y: np.ndarray) -> None:
    """The last rows are the likeliest to be in the cache still."""
    real = by_y.dtype.type
    for band in range((size + 3) // 4 - 1, -1, -1):
        at, width = _band(lead, band)
        lower = at + width + width
        first = gradient[4 * band]
        second = gradient[4 * band + 1]
        third = gradient[4 * band + 2]
        fourth = gradient[4 * band + 3]
        for j in range(width):
            by_y[j] += (
                first * real(root[at + j])
                + second * real(root[at + width + j])
                + third * real(root[lower + j])
                + fourth * real(root[lower + width + j])
            )
