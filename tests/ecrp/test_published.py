"""Figures from Hirz, Schmock and Shevchenko (2017), CreditRisk+ (1997), R's actuar and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ecrp

LEVELS = [0.01, 0.1, 0.5, 0.9, 0.99]


def test_paper_without_a_factor():
    dist = ecrp.aggregate(ecrp.Portfolio(np.full(10_000, 0.05), 1))
    assert dist.quantile(LEVELS).tolist() == [449, 471, 500, 529, 553]
    distance = np.abs(dist.pmf - stats.binom.pmf(dist.values, 10_000, 0.05)).sum() / 2
    assert distance == pytest.approx(0.012414, abs=5e-7)


def test_paper_with_one_factor():
    dist = ecrp.aggregate(ecrp.Portfolio(np.full(10_000, 0.05), 1, np.ones((10_000, 1)), [0.1]))
    assert dist.quantile(LEVELS).tolist() == [204, 309, 483, 712, 944]


@pytest.mark.parametrize(
    ("example", "percentiles"),
    [("1A", [55_311_503, 77_133_478]), ("2", [49_931_502, 68_017_542]), ("3", [47_368_235, 63_422_062])],
)
def test_creditrisk_1997(data_dir, example, percentiles):
    table = pd.read_csv(data_dir / "creditrisk_1997" / f"example_{example}.csv")
    unit = 202_389
    banded = np.ceil(table.exposure / unit) * unit
    weights = table.filter(like="w_")
    variances = [0 if name == "w_Specific" else 0.25 for name in weights]
    dist = ecrp.aggregate(
        ecrp.Portfolio(table.pd * table.exposure / banded, banded, weights, variances), unit
    )
    assert dist.mean() == pytest.approx(14_221_863, abs=1)
    assert dist.quantile([0.99, 0.999], interpolate=True) == pytest.approx(percentiles, abs=1)


def test_compound_poisson_whose_first_probability_underflows():
    severity = np.array([0.15, 0.2, 0.25, 0.125, 0.075, 0.05, 0.05, 0.05, 0.025, 0.025])
    dist = ecrp.aggregate(ecrp.Portfolio(1000 * severity, np.arange(1, 11)))
    assert (dist.mean(), dist.std() ** 2) == pytest.approx((3700, 19_050))
    assert (dist.pmf @ dist.values, dist.pmf @ (dist.values - 3700) ** 2) == pytest.approx((3700, 19_050))
    assert dist.quantile([0.005, 0.5, 0.99, 0.995]).tolist() == [3351, 3699, 4026, 4062]


def test_gamma_losses_rounded_stochastically():
    edges = np.linspace(0, 22, 22_001)
    book = ecrp.Portfolio(10 * np.diff(stats.gamma.cdf(edges, 2)), (edges[1:] + edges[:-1]) / 2)
    dist = ecrp.aggregate(book, unit=0.5)
    assert dist.quantile([0.9, 0.95, 0.99]).tolist() == [30.5, 34, 41]
    above = dist.values > 41
    assert np.average(dist.values[above], weights=dist.pmf[above]) == pytest.approx(45.01, abs=0.005)
    assert dist.expected_shortfall(0.99) == pytest.approx(44.66, abs=0.005)


@pytest.mark.parametrize(
    ("variance", "peer"), [(0, stats.poisson(100_000)), (1e-4, stats.nbinom(10_000, 1 / 11))]
)
def test_mean_of_100_000_matches_scipy(variance, peer):
    dist = ecrp.aggregate(ecrp.Portfolio([100_000], [1], [[1]], [variance]))
    np.testing.assert_allclose(dist.pmf, peer.pmf(dist.values), rtol=1e-8, atol=1e-290)
    np.testing.assert_allclose(dist.cdf(dist.values), peer.cdf(dist.values), rtol=1e-8, atol=1e-250)
    np.testing.assert_array_equal(dist.quantile(LEVELS), peer.ppf(LEVELS))
    assert peer.sf(dist.values[-1]) <= dist.truncated_mass <= 1e-12
