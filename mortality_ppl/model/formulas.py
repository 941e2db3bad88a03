"""The link, the trend clock and the weights: each written once, for the graph and for forecasts."""

from __future__ import annotations

import numpy as np

from mortality_ppl.model.arrays import Array, math_for

NEWTON_STEPS = 4
_LOG_2 = float(np.log(2.0))


def log_laplace_cdf(x: Array) -> Array:
    """log F(x), where F(x) = exp(x)/2 below 0 and 1 − exp(−x)/2 above."""
    math = math_for(x)
    above = math.where(x > 0, x, 0.0)
    return x - above + math.log(2.0 - math.exp(-above)) - _LOG_2


def laplace_quantile(rate: Array) -> Array:
    """The inverse of the link, for rates in (0, 1)."""
    return np.where(rate < 0.5, np.log(2 * rate), -np.log(2 * (1 - rate)))


def arctan_clock(year: Array, zeta: Array, eta: Array, t0: float) -> Array:
    """The paper's normalised trend: 0 in year ``t0`` and −1 a year before.

    T(t) = (A(t) − A(t0)) / (A(t0) − A(t0 − 1)), with A(t) = arctan(η (t − ζ)). An infinite year
    gives the long-term limit.
    """
    math = math_for(year, zeta, eta)
    origin = math.arctan(eta * (t0 - zeta))
    return (math.arctan(eta * (year - zeta)) - origin) / (origin - math.arctan(eta * (t0 - 1 - zeta)))


def log_softmax(scores: Array) -> Array:
    """The log weights, from the scores of the causes on the last axis."""
    return scores - log_sum_exp(scores)


def with_common_move(scores: Array, loadings: np.ndarray, total: Array) -> Array:
    """The causes' ``scores`` plus their ``loadings`` times g, where g makes them add up to the ``total``.

    All are logs of rates, and the total has a last axis of 1. A softmax alone would give the total's changes
    out evenly, and so pass every bad winter on to cancer. Newton's method finds g.
    """
    math = math_for(scores, total)
    for _ in range(NEWTON_STEPS):
        rates = math.exp(scores)
        whole = rates.sum(axis=-1, keepdims=True)
        scores = scores + loadings * ((total - math.log(whole)) * whole / (rates @ loadings[:, None]))
    return scores


def log_sum_exp(scores: Array) -> Array:
    """Over the last axis, which is kept."""
    math = math_for(scores)
    return math.log(math.exp(scores).sum(axis=-1, keepdims=True))
