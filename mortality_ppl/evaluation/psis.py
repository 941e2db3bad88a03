"""Leave-one-out scores by Pareto-smoothed importance sampling (Vehtari and others, 2024).

The results are ArviZ's. It takes one cell at a time, which is too slow for tables of thousands.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, logsumexp, softmax

_CELLS_AT_ONCE = 32  # so that the arrays stay in the processor's cache
_PRIOR_SHAPE = 0.5
_PRIOR_DRAWS = 10  # the weight of that shape


class LeftOut(NamedTuple):
    """By cell: log p(it | the others), the shape of its ratios' tail, and its effective parameters."""

    elpd: np.ndarray
    pareto_k: np.ndarray
    parameters: np.ndarray


def highest_good_k(draws: int) -> float:
    return min(1 - 1 / np.log10(draws), 0.7)


def leave_one_out(scores: np.ndarray, efficiency: float) -> LeftOut:
    """From log-likelihoods (draw, cell), and the effective share of the draws."""
    draws, cells = scores.shape
    length = int(3 * np.sqrt(draws / efficiency)) if draws * efficiency > 225 else draws // 5
    parts = [_smoothed(scores[:, i : i + _CELLS_AT_ONCE].T, length) for i in range(0, cells, _CELLS_AT_ONCE)]
    return LeftOut(*np.concatenate(parts, axis=1))


@np.errstate(all="ignore")
def _smoothed(scores: np.ndarray, length: int) -> LeftOut:
    """The ``length`` largest ratios 1/p give way to the quantiles of the Pareto law that fits them."""
    scores = np.sort(np.ascontiguousarray(scores))
    lowest, highest = scores[:, 0], scores[:, -1]
    log_ratios = lowest[:, None] - scores
    ratios = np.exp(log_ratios)
    cutoff, log_tail = ratios[:, length, None], log_ratios[:, length - 1 :: -1]
    shape, scale = _pareto(np.exp(log_tail) - cutoff)
    exponential = -np.log1p(-(np.arange(length) + 0.5) / length)
    quantiles = cutoff + scale[:, None] * exponential * exprel(shape[:, None] * exponential)
    log_weights = np.where(np.isfinite(shape)[:, None], np.minimum(np.log(quantiles), 0), log_tail)
    # Outside the tail a weight times its p is the same for every draw.
    weighted = np.logaddexp(np.log(scores.shape[1] - length), logsumexp(log_weights - log_tail, axis=1))
    elpd = lowest + weighted - np.log(ratios[:, length:].sum(axis=1) + np.exp(log_weights).sum(axis=1))
    within = highest + np.log(np.exp(scores - highest[:, None]).mean(axis=1))
    return LeftOut(elpd, shape, within - elpd)


def _pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and the scale for each sorted row, after Zhang and Stephens (2009). NaN if it has ties."""
    count = excess.shape[1]
    points = 30 + int(np.sqrt(count))
    quartile = excess[:, int(count / 4 - 0.5), None]
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[..., None] * excess[:, None]).mean(axis=-1)
    theta = (grid * softmax(count * (np.log(-grid / shapes) - shapes - 1), axis=1)).sum(axis=1)
    shape = np.log1p(-theta[:, None] * excess).mean(axis=1)
    shrunk = (count * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (count + _PRIOR_DRAWS)
    return np.where(quartile[:, 0] > excess[:, 0], shrunk, np.nan), -shape / theta
