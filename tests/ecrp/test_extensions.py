from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from scipy import stats

import ecrp
from tests.ecrp.books import books, brute_force, methods


@given(books())
def test_both_engines_match_brute_force(book):
    values, pmf = brute_force(book)
    mean = pmf @ values
    variance = pmf @ (values - mean) ** 2
    cumulative = np.append(0, np.cumsum(pmf))
    for method in methods(book):
        dist = ecrp.aggregate(book, 1, method)
        assert dist.pmf.min() >= 0
        np.testing.assert_allclose(dist.cdf(values + 1e-9), cumulative[1:], atol=1e-10)
        assert (dist.mean(), dist.std() ** 2) == pytest.approx((mean, variance), rel=1e-7, abs=1e-8)
        assert dist.skewness() == pytest.approx(pmf @ (values - mean) ** 3 / variance**1.5, abs=1e-5)
        for q in (0.01, 0.99):
            assert dist.quantile(q) == pytest.approx(values[np.searchsorted(cumulative[1:], q)])
            upper, lower = (
                np.diff(np.maximum(cumulative, q)) / (1 - q),
                np.diff(np.minimum(cumulative, q)) / q,
            )
            assert dist.expected_shortfall(q) == pytest.approx(upper @ values, abs=1e-6)
            assert dist.expected_shortfall(q, "lower") == pytest.approx(lower @ values, abs=1e-6)
        gaps = values - np.array([[-2000], [mean], [2000]])
        for tail, side in (("upper", 1), ("lower", -1)):
            assert dist.stop_loss([-2000, mean, 2000], tail) == pytest.approx(
                np.maximum(side * gaps, 0) @ pmf, abs=1e-7
            )


@pytest.mark.parametrize("scale", [50, 20_000])
def test_the_engines_agree_on_large_books(scale):
    rng = np.random.default_rng(1)
    book = ecrp.Portfolio(
        np.full(90, scale / 90), rng.uniform(0, 40, 90), rng.dirichlet(np.ones(3), 90), [0, 1e-3, 0.02]
    )
    panjer, fourier = (ecrp.aggregate(book, 1, method) for method in ("panjer", "fourier"))
    np.testing.assert_allclose(fourier.cdf(panjer.values), panjer.cdf(panjer.values), atol=1e-10)
    short = ecrp.aggregate(book, 1, "fourier", max_loss=panjer.quantile(0.9))
    assert short.expected_shortfall(0.8) == pytest.approx(panjer.expected_shortfall(0.8))
    with pytest.raises(ValueError, match="beyond the grid"):
        short.quantile(0.95)
    with pytest.raises(ValueError, match="method='panjer'"):
        fourier.quantile(1e-12)


def test_losses_of_both_signs_are_skellam():
    book = ecrp.Portfolio([300, 200], [10, -10])
    dist = ecrp.aggregate(book)
    np.testing.assert_allclose(dist.pmf, stats.skellam.pmf(dist.values / 10, 300, 200), atol=1e-14)
    with pytest.raises(ValueError, match="use method='fourier'"):
        ecrp.aggregate(book, method="panjer")
    with pytest.raises(ValueError, match="max_loss needs"):
        ecrp.aggregate(book, max_loss=2000)


def test_gamma_losses_give_actuars_figures():
    dist = ecrp.aggregate(ecrp.Portfolio([10], stats.gamma(2)), unit=0.5)
    assert dist.quantile([0.9, 0.95, 0.99]).tolist() == [30.5, 34, 41]
    assert dist.expected_shortfall(0.99) == pytest.approx(44.66, abs=0.005)


@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(0.3, scale=50),
        stats.beta(0.5, 0.5, scale=7),
        stats.lognorm(1),
        stats.norm(3, 0.01),
        stats.poisson(4),
        stats.rv_discrete(values=([0.5, 7], [0.4, 0.6])),
    ],
)
@pytest.mark.parametrize("unit", [None, 2])
def test_rounding_a_distribution_keeps_its_mean_and_reports_its_variance(law, unit):
    dist = ecrp.aggregate(ecrp.Portfolio([1, 2], law), unit, "fourier")
    assert dist.pmf @ dist.values == pytest.approx(3 * law.mean(), rel=1e-6)
    assert dist.std() ** 2 - dist.rounding_variance == pytest.approx(3 * law.moment(2), rel=1e-6)
    assert unit or dist.rounding_variance <= 1e-3 * dist.std() ** 2


def test_scenarios_make_causes_negatively_correlated():
    loadings = [[[1.5], [0.5]], [[0.5], [1.5]]]
    first = ecrp.Portfolio([20], [[1, 0]], [[0.5, 0.5]], [0], loadings=loadings, probabilities=[0.5, 0.5])
    joint = ecrp.aggregate_joint(first, replace(first, loss=[[0, 1]]))
    assert float((joint * (joint["first"] - 10) * (joint["second"] - 10)).sum()) == pytest.approx(-25)


@given(books(largest_variance=0.05))
def test_a_joint_distribution_has_the_right_margins_and_sum(book):
    whole = np.arange(len(book.intensity)) % 3
    second = replace(book, loss=whole, shift=4, sign=-1)
    for method in methods(book):
        joint = ecrp.aggregate_joint(book, second, (1, 1), method)
        assert joint.min() >= 0
        for dim, other, one in (("first", "second", book), ("second", "first", second)):
            margin = ecrp.aggregate(one, 1).cdf(joint[dim].values + 1e-9)
            np.testing.assert_allclose(joint.sum(other).cumsum(), margin, atol=1e-10)


@pytest.mark.parametrize("method", ["panjer", "fourier"])
def test_a_joint_distribution_is_that_of_two_poisson_counts(method):
    payments = ecrp.Portfolio([2, 3], [10, 0])
    joint = ecrp.aggregate_joint(payments, replace(payments, loss=[1, 1], shift=50, sign=-1), method=method)
    claims, deaths = joint["first"].values[:, None] / 10, 50 - joint["second"].values
    np.testing.assert_allclose(
        joint, stats.poisson.pmf(claims, 2) * stats.poisson.pmf(deaths - claims, 3), atol=1e-13
    )
    with pytest.raises(ValueError, match="differ in intensity"):
        ecrp.aggregate_joint(payments, replace(payments, intensity=[1, 1]))
