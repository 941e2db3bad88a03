"""Log-likelihoods of a model's data at given rates, with the factors integrated out.

``expected`` is E m w, ending in (sex, age, cause), and ``variance`` is σ², ending in (cause,).
"""

from __future__ import annotations

import numpy as np

from mortality_ppl.model import likelihood
from mortality_ppl.model.design import Design

_TINY = 1e-30  # stands for a variance of 0, whose gamma shape is infinite


def year_scores(
    design: Design, expected: np.ndarray, variance: np.ndarray, year: int | slice = slice(None)
) -> np.ndarray:
    """log p(a year's deaths); ``year`` is a position."""
    deaths = design.counts.deaths[year]
    seen = design.counts.seen[year]
    lives = design.counts.exposure[year]
    noise = design.cell_noise[year]
    if design.binomial:
        log_rate = _log(expected) - _log(lives)[..., None]
        return likelihood.binomial(deaths, log_rate, seen, lives, noise[..., 0]).sum(axis=(-2, -1))
    variance = np.maximum(variance @ design.loading, _TINY)
    return likelihood.poisson_gamma(deaths, _log(expected), seen, variance, design.loading, noise)


def cell_scores(design: Design, expected: np.ndarray, variance: np.ndarray, year: int) -> np.ndarray:
    """log p(a cell's deaths | the rest of its year), for the observed cells along the last axis.

    It is negative binomial for a cause with a factor: the other cells of that cause make the factor
    Gamma(σ⁻² + N − n, σ⁻² + ρ − μ). Under the Binomial likelihood, those who died of other causes
    are no longer at risk.
    """
    deaths = design.counts.deaths[year]
    seen = design.counts.seen[year]
    lives = design.counts.exposure[year]
    noise = design.cell_noise[year]
    expected = expected * seen
    used = seen > 0
    if design.binomial:
        at_risk = (lives - deaths.sum(axis=-1))[..., None] + deaths
        expected_at_risk = (lives - expected.sum(axis=-1))[..., None] + expected
        log_rate = (_log(expected) - _log(expected_at_risk))[..., used, None]
        return likelihood.binomial(
            deaths[used, None], log_rate, np.ones(1), at_risk[used], (noise * seen)[used]
        )
    scores = likelihood.poisson_cells(deaths, _log(expected), seen, noise)
    common = design.loading.any(axis=1)
    deaths = (design.cell_weights[year] * deaths)[..., common]
    expected = (design.cell_weights[year] * expected)[..., common]
    variance = np.maximum(variance[..., None, None, common], _TINY)
    total = deaths.sum(axis=(-3, -2), keepdims=True)
    mean = expected.sum(axis=(-3, -2), keepdims=True)
    scores[..., common] += likelihood.gamma_mixing(total, mean, variance)
    scores[..., common] -= likelihood.gamma_mixing(total - deaths, mean - expected, variance)
    return scores[..., used]


def _log(values: np.ndarray) -> np.ndarray:
    """The logarithm, and 0 in masked cells."""
    return np.log(np.where(values > 0, values, 1.0))
