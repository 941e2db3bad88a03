"""Deaths drawn from the distributions that `scores` evaluates, so that leave-one-out weights fit them.

``expected`` is a year's E m w as (chain, draw, sex, age, cause), and ``variance`` is σ² as (chain, draw,
cause). ``year`` is a position.
"""

from __future__ import annotations

import numpy as np

from mortality_ppl.common.chance import draw_binomial, draw_factors, with_noise
from mortality_ppl.model.design import Design


def cell_replicates(
    design: Design, expected: np.ndarray, variance: np.ndarray, year: int, rng: np.random.Generator
) -> np.ndarray:
    """Each observed cell's deaths, given the rest of its year: (chain, draw, cell).

    With N and ρ the other cells' observed and expected deaths of that cause, the factor is
    Gamma(σ⁻² + N, σ⁻² + ρ). Under the Binomial likelihood, those who died of other causes are not at risk.
    """
    deaths = design.counts.deaths[year]
    used = design.counts.seen[year] > 0
    expected = expected * used
    noisy = with_noise(rng, expected, design.cell_noise[year])
    if design.binomial:
        lives = design.counts.exposure[year]
        at_risk = (lives - deaths.sum(axis=-1))[..., None] + deaths
        expected_at_risk = (lives - expected.sum(axis=-1))[..., None] + expected
        probability = noisy[..., used] / expected_at_risk[..., used]
        return draw_binomial(rng, probability[..., None], np.maximum(at_risk[used], 0))[..., 0]
    variance = variance[:, :, None, None]
    deaths = design.cell_weights[year] * deaths
    expected = design.cell_weights[year] * expected
    shape = 1 + variance * (deaths.sum(axis=(0, 1)) - deaths)  # times σ², as is the rate
    rate = 1 + variance * (expected.sum(axis=(2, 3), keepdims=True) - expected)
    factors = shape / rate * draw_factors(rng, variance / shape)
    return rng.poisson((noisy * factors)[..., used])


def year_replicates(
    design: Design, expected: np.ndarray, variance: np.ndarray, year: int, rng: np.random.Generator
) -> np.ndarray:
    """The total of the year's observed cells, with new factors: (chain, draw)."""
    expected = with_noise(rng, expected * design.counts.seen[year], design.cell_noise[year])
    if design.binomial:
        lives = design.counts.exposure[year]
        probability = expected / np.where(lives > 0, lives, 1)[..., None]
        return draw_binomial(rng, probability, lives).sum(axis=(2, 3, 4))
    means = expected.sum(axis=(2, 3)) * draw_factors(rng, variance)
    return rng.poisson(means.sum(axis=-1))
