import warnings

import numpy as np
import pytest
from scipy import stats

import ecrp


def test_identical_lives_are_binomial():
    book = ecrp.Portfolio(np.full(20, 0.4), 3, shift=60, sign=-1)
    deaths = (60 - ecrp.simulate(book, 40_000, seed=1)) / 3
    np.testing.assert_allclose(
        np.bincount(deaths.astype(int), minlength=21) / 40_000,
        stats.binom.pmf(range(21), 20, 0.4),
        atol=0.006,
    )


def test_rare_events_agree_with_the_exact_distribution_under_every_extension():
    book = ecrp.Portfolio(
        np.full(200, 0.005),
        [[ecrp.LossTable([1, 4], [0.5, 0.5]), -2], [3, stats.binom(3, 0.5)]] * 100,
        [[0.3, 0.7]] * 200,
        [0.5, 0.2, 0.1],
        fixed={2: 1.5},
        groups=[ecrp.RiskGroup([0, 1, 3], 0.1, [0.5, 0.5])],
        loadings=[[[1, 0.5, 0], [0, 0.2, 0.3]], [[0.5, 0, 0], [0.5, 0, 1]]],
        probabilities=[0.5, 0.5],
    )
    dist, sample = ecrp.aggregate(book), ecrp.simulate(book, 100_000, seed=1)
    assert ecrp.total_variation(dist, sample) < 0.02
    assert sample.mean() == pytest.approx(dist.mean(), abs=4 * dist.std() / 316)


def test_draws_and_counts():
    book = ecrp.PortfolioDraws(intensity=[[0.1], [0.5]], cell=[0], loss=[1], count=[30])
    sample = ecrp.simulate(book, 40_000, seed=1)
    assert (sample.mean(), sample.var()) == pytest.approx((9, (2.7 + 7.5) / 2 + 36), rel=0.02)
    with pytest.raises(ValueError, match="at most 1"):
        ecrp.simulate(ecrp.Portfolio([3], 1), 10)


def test_total_variation():
    a, b = (ecrp.aggregate(ecrp.Portfolio([mean], 2)) for mean in (5, 60))
    k = np.arange(200)
    expected = np.abs(stats.poisson.pmf(k, 5) - stats.poisson.pmf(k, 60)).sum() / 2
    assert [ecrp.total_variation(a, b), ecrp.total_variation(b, a)] == pytest.approx(
        [expected] * 2, abs=1e-12
    )
    assert ecrp.total_variation(a, [4, 4.2, -8, 1000]) == pytest.approx(1 - stats.poisson.pmf(2, 5))
    with pytest.raises(ValueError, match="different grids"):
        ecrp.total_variation(a, ecrp.aggregate(ecrp.Portfolio([5], 3)))


def test_high_death_rates_warn():
    with pytest.warns(ecrp.ApproximationWarning, match="16% of the distance"):
        ecrp.aggregate(ecrp.Portfolio(np.full(100, 0.3), 1))
    with warnings.catch_warnings(action="error"):
        ecrp.aggregate(ecrp.Portfolio(np.full(100, 0.01), 1))
        ecrp.aggregate(ecrp.Portfolio([30], 1))
