"""The distribution of deaths given their rates.

Counts may be fractional, so factorials are written with log-gamma. Arrays end in
(sex, age, cause). A masked cell has ``seen`` = 0 and 0 deaths, and adds nothing.
"""

from __future__ import annotations

import numpy as np

from mortality_ppl.model.arrays import Array, log_gamma, math_for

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


def poisson_cells(deaths: Array, log_expected: Array, seen: Array) -> Array:
    """The Poisson log-probability of each cell."""
    return deaths * log_expected - seen * math_for(log_expected).exp(log_expected) - log_gamma(deaths + 1.0)


def poisson_gamma(
    deaths: Array, log_expected: Array, seen: Array, variance: Array, loading: np.ndarray
) -> Array:
    """The log-likelihood of each year with the gamma factors integrated out.

    ``loading`` is the 0/1 matrix (cause, factor), and ``variance`` is (factor,).
    """
    expected = (seen * math_for(log_expected).exp(log_expected)).sum(axis=(-3, -2))
    cells = (deaths * log_expected).sum(axis=(-3, -2, -1)) - log_gamma(deaths + 1.0).sum(axis=(-3, -2, -1))
    total = cells - expected.sum(axis=-1)
    if loading.shape[1] == 0:
        return total
    factor_deaths = deaths.sum(axis=(-3, -2)) @ loading
    return total + gamma_mixing(factor_deaths, expected @ loading, variance).sum(axis=-1)


def binomial(deaths: Array, log_rate: Array, seen: Array, lives: Array) -> Array:
    """The log-likelihood of each (sex, age) group when every life dies at most once.

    With several causes the distribution is multinomial; a masked cause counts with the survivors.
    """
    math = math_for(log_rate)
    survivors = lives - deaths.sum(axis=-1)
    ways = log_gamma(lives + 1.0) - log_gamma(survivors + 1.0) - log_gamma(deaths + 1.0).sum(axis=-1)
    dying = (seen * math.exp(log_rate)).sum(axis=-1)
    return ways + (deaths * log_rate).sum(axis=-1) + survivors * math.log1p(-dying)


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
