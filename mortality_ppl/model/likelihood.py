"""The distribution of deaths given their rates.

Counts may be fractional, so factorials are written with log-gamma. Arrays end in
(sex, age, cause). A masked cell has ``seen`` = 0 and 0 deaths, and adds nothing.

A cell may have noise beyond Poisson's, with the variance s² in its log rate. Its deaths N are then a double
Poisson (Efron, 1986) with the weight w = 1 / (1 + s² N): they count as w N deaths in w times the exposure.
That is Poisson where deaths are few, and log-normal where they are many. Unlike a negative binomial, it lets
the gamma factors be integrated out exactly.
"""

from __future__ import annotations

import numpy as np

from mortality_ppl.model.formulas import Array, log_gamma, math_for

# Above this shape the difference of two log-gammas loses more digits than Stirling's series does.
_STIRLING_FROM = 1e3


def gamma_mixing(deaths: Array, expected: Array, variance: Array) -> Array:
    """log E[Λ^N exp(−(Λ − 1) ρ)] for a gamma factor Λ with mean 1: what it adds to a Poisson term.

    With a = 1/σ² this is log Γ(a + N) − log Γ(a) − N log a − (a + N) log(1 + ρ/a) + ρ. It tends
    to 0 with σ², and keeps its accuracy there.
    """
    math = math_for(deaths, expected, variance)
    shape = 1.0 / variance
    total = shape + deaths
    direct = log_gamma(total) - log_gamma(shape) - deaths * math.log(shape)
    series = (total - 0.5) * math.log1p(deaths * variance) - deaths + (1.0 / total - variance) / 12.0
    return (
        math.where(shape > _STIRLING_FROM, series, direct)
        - total * math.log1p(expected * variance)
        + expected
    )


def cell_weights(deaths: Array, noise: Array) -> Array:
    """w, where ``noise`` is s."""
    return 1.0 / (1.0 + noise**2 * deaths)


def poisson_cells(deaths: Array, log_expected: Array, seen: Array, noise: Array = 0.0) -> Array:
    """The log-probability of each cell."""
    weight = cell_weights(deaths, noise)
    fitted = deaths * log_expected - seen * math_for(log_expected).exp(log_expected)
    return _double(fitted, _x_log_x(deaths) - deaths, weight) - log_gamma(deaths + 1.0)


def poisson_gamma(
    deaths: Array, log_expected: Array, seen: Array, variance: Array, loading: np.ndarray, noise: Array = 0.0
) -> Array:
    """The log-likelihood of each year with the gamma factors integrated out.

    ``loading`` is the 0/1 matrix (cause, factor), and ``variance`` is (factor,).
    """
    total = poisson_cells(deaths, log_expected, seen, noise).sum(axis=(-3, -2, -1))
    if loading.shape[1] == 0:
        return total
    weight = cell_weights(deaths, noise)
    expected = (weight * seen * math_for(log_expected).exp(log_expected)).sum(axis=(-3, -2)) @ loading
    return total + gamma_mixing((weight * deaths).sum(axis=(-3, -2)) @ loading, expected, variance).sum(
        axis=-1
    )


def binomial(deaths: Array, log_rate: Array, seen: Array, lives: Array, noise: Array = 0.0) -> Array:
    """The log-likelihood of each (sex, age) group when every life dies at most once.

    With several causes the distribution is multinomial; a masked cause counts with the survivors. A group
    has one weight, that of all its deaths.
    """
    math = math_for(log_rate)
    total = deaths.sum(axis=-1)
    survivors = lives - total
    ways = log_gamma(lives + 1.0) - log_gamma(survivors + 1.0) - log_gamma(deaths + 1.0).sum(axis=-1)
    dying = (seen * math.exp(log_rate)).sum(axis=-1)
    fitted = (deaths * log_rate).sum(axis=-1) + survivors * math.log1p(-dying)
    saturated = _x_log_x(deaths).sum(axis=-1) + _x_log_x(survivors) - _x_log_x(lives)
    return ways + _double(fitted, saturated, cell_weights(total, noise), seen.sum(axis=-1))


def _double(fitted: Array, saturated: Array, weight: Array, counts: Array = 1.0) -> Array:
    """Efron's double form of the log-likelihood of so many ``counts``, whose highest is ``saturated``."""
    return weight * fitted + (1.0 - weight) * saturated + 0.5 * counts * math_for(weight).log(weight)


def _x_log_x(x: Array) -> Array:
    math = math_for(x)
    return x * math.log(math.where(x > 0, x, 1.0))


def realised_factors(
    rng: np.random.Generator | None, deaths: np.ndarray, expected: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Draws from the factors' posterior Gamma(σ⁻² + N, σ⁻² + ρ), or without ``rng`` its mean."""
    prior = 1 / np.maximum(variance, 1e-30)
    shape, rate = np.broadcast_arrays(prior + deaths, prior + expected)
    return (shape if rng is None else rng.gamma(shape)) / rate


def by_cause(factors: Array, loading: np.ndarray) -> Array:
    """Spread factors (..., factor) over (..., 1, 1, cause), with 1 for idiosyncratic causes."""
    return (factors @ loading.T + (1.0 - loading.sum(axis=1)))[..., None, None, :]
