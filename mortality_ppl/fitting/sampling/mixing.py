"""Rank-normalised R-hat and the bulk and tail effective sample sizes (Vehtari et al., 2021).

These are ArviZ's figures, as a test checks. It takes one parameter at a time, which for thousands of them
costs as much as sampling does.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft
from scipy.special import ndtri

_BATCH = 32


def mixing(draws: np.ndarray, cores: int = 1) -> np.ndarray:
    """(parameter, [R-hat, bulk ESS, tail ESS]) from (chain, draw, parameter); NaN where a draw is."""
    _, length, count = draws.shape
    if length < 4 or not count:
        return np.full((count, 3), np.nan)
    batches = (draws[..., first : first + _BATCH] for first in range(0, count, _BATCH))
    with ThreadPoolExecutor(cores) as pool:
        return np.vstack(list(pool.map(_of_a_batch, batches)))


def _of_a_batch(draws: np.ndarray) -> np.ndarray:
    chains, length, count = draws.shape
    whole = np.ascontiguousarray(np.moveaxis(draws, -1, 0))
    halves = np.concatenate([whole[..., : length // 2], whole[..., -(length // 2) :]], axis=1)
    ordered = np.sort(whole.reshape(count, -1))
    limits = np.quantile(ordered, [0.05, 0.95], axis=1)[..., None, None]
    with np.errstate(all="ignore"):
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        r_hat = np.maximum(_r_hat(scores), _r_hat(folded)) if chains > 1 else np.full(count, np.nan)
        tail = np.minimum(*(_ess((halves <= limit).astype(float)) for limit in limits))
        found = np.column_stack([r_hat, _ess(scores), tail])
    return np.where(np.isfinite(ordered).all(axis=1)[:, None], found, np.nan)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    flat = x.reshape(len(x), -1)
    size = flat.shape[1]
    order = np.argsort(flat)
    scores = np.empty(flat.shape)
    # Every rank that ties can give is a multiple of one half.
    table = ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    ordered = np.take_along_axis(flat, order, axis=1)
    for row, positions, values in zip(scores, order, ordered, strict=True):
        starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        lengths = np.diff(starts, append=size)
        row[positions] = np.repeat(table[2 * starts + lengths + 1], lengths)
    return scores.reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    between = x.mean(axis=2).var(axis=1, ddof=1)
    within = x.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / x.shape[2])


def _ess(x: np.ndarray) -> np.ndarray:
    """By Geyer's rule: add pairs of autocorrelations while they are positive, each at most the one before."""
    _, chains, length = x.shape
    means = x.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(x - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = scipy.fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    count = max((length - 1) // 2, 1)
    even = correlation[:, : 2 * count : 2]
    pairs = correlation[:, : 2 * count].reshape(len(x), -1, 2).sum(axis=2)
    ended = pairs <= 0
    ended[:, -1] = True
    last = ended.argmax(axis=1)
    rows = np.arange(len(x))
    total = np.where(np.arange(count) < last[:, None], np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1)
    extra = np.where(pairs[rows, last] >= 0, even[rows, last], np.maximum(even[rows, last], 0))
    time = np.maximum(2 * total + extra - 1, 1 / np.log10(chains * length))
    return np.where(np.ptp(x, axis=(1, 2)) > 0, chains * length / time, chains * length)
