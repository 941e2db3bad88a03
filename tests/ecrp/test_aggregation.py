import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ecrp


def by_generating_function(book, points):
    """Invert the closed-form generating function, with each loss split over its neighbouring integers."""
    z = np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)[:, None]
    below, up = np.divmod(book.loss, 1)
    shortfall = (1 - z**below * (1 - up + up * z)) @ (book.intensity[:, None] * book.weights)
    parts = [
        (1 + v * x) ** (-1 / v) if v else np.exp(-x) for v, x in zip(book.variances, shortfall.T, strict=True)
    ]
    return np.fft.irfft(np.prod(parts, axis=0), points)


@pytest.mark.filterwarnings("ignore:rounding")
@given(
    seed=st.integers(0, 10**6),
    lives=st.integers(1, 40),
    largest=st.sampled_from([2, 30, 600]),
    variances=st.lists(st.sampled_from([0, 0.001, 0.2, 2]), min_size=1, max_size=4),
)
def test_recursion_matches_the_generating_function(seed, lives, largest, variances):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.ones(len(variances)), lives)
    book = ecrp.Portfolio(rng.uniform(0, 0.2, lives), largest * rng.random(lives) ** 3, weights, variances)
    dist = ecrp.aggregate(book, unit=1)
    points = len(dist.pmf)
    np.testing.assert_allclose(dist.pmf, by_generating_function(book, 2 * points)[:points], atol=1e-11)
    assert dist.pmf.min() >= 0
    assert dist.mean() == pytest.approx(book.intensity @ book.loss)
    assert dist.pmf @ (dist.values - dist.mean()) ** 2 == pytest.approx(dist.std() ** 2, rel=1e-6, abs=1e-9)
    exposure = (book.intensity * book.loss) @ book.weights
    unrounded = book.intensity @ book.loss**2 + book.variances @ exposure**2
    assert dist.std() ** 2 - dist.rounding_variance == pytest.approx(unrounded)


def test_rescaling_with_factors_and_scattered_losses():
    book = ecrp.Portfolio([3000, 900, 2], [1, 3, 500], [[0.5, 0.3, 0.2]] * 3, [0, 0.001, 0.05])
    pmf = ecrp.aggregate(book).pmf
    np.testing.assert_allclose(pmf, by_generating_function(book, 2 * len(pmf))[: len(pmf)], atol=1e-12)


def test_a_vanishing_variance_is_poisson():
    dist = ecrp.aggregate(ecrp.Portfolio([50], [1], [[1]], [1e-300]))
    np.testing.assert_allclose(dist.pmf, stats.poisson.pmf(dist.values, 50), rtol=1e-11)


@pytest.mark.parametrize(("loss", "unit"), [([7000, 21_000], 7000), ([0.3, 0.7], 0.1), ([np.pi] * 2, np.pi)])
def test_automatic_unit_is_the_common_divisor(loss, unit):
    dist = ecrp.aggregate(ecrp.Portfolio([1, 2], loss))
    assert (dist.unit, dist.rounding_variance) == (unit, 0)


@pytest.mark.parametrize("outlier", [1e5, 1e8])
def test_automatic_unit_resolves_the_body_beside_a_rare_outlier_loss(outlier):
    loss = np.append(np.random.default_rng(1).uniform(1e4, 2e5, 500), outlier)
    book = ecrp.Portfolio(np.append(np.full(500, 0.02), 1e-3), loss)
    dist = ecrp.aggregate(book)
    assert dist.rounding_variance <= 1e-3 * dist.std() ** 2
    fine = ecrp.aggregate(book, unit=50, max_loss=4e6)
    assert dist.quantile([0.5, 0.995]) == pytest.approx(fine.quantile([0.5, 0.995]), rel=2e-3)


def test_coarse_units_warn():
    with pytest.warns(UserWarning, match="adds 100.0% to the variance"):
        ecrp.aggregate(ecrp.Portfolio([3], [5]), unit=10)
    with pytest.warns(UserWarning, match="unit was raised"):
        ecrp.aggregate(ecrp.Portfolio([3, 1e-3], [1, 1e8]))


@pytest.mark.parametrize(("intensity", "loss"), [([], []), ([0], [5]), ([2], [0])])
def test_nothing_at_risk(intensity, loss):
    dist = ecrp.aggregate(ecrp.Portfolio(intensity, loss))
    assert (dist.quantile(0.999), dist.expected_shortfall(0.999), dist.std(), dist.cdf(0)) == (0, 0, 0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": 0}, "positive amount"),
        ({"unit": 1e-3}, "use a unit above"),
        ({"unit": 1e-30}, "raise the unit"),
        ({"max_loss": np.nan}, "positive amount"),
        ({"method": "guess"}, "use 'panjer'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ecrp.aggregate(ecrp.Portfolio([3], [1e6]), **options)


@given(seed=st.integers(0, 10**6), largest=st.integers(14, 70), events=st.sampled_from([0.5, 30, 900]))
def test_factors_with_one_law_of_losses(seed, largest, events):
    rng = np.random.default_rng(seed)
    weights = np.tile(rng.dirichlet(np.ones(5)), (largest, 1))
    intensity = events * rng.dirichlet(np.ones(largest))
    book = ecrp.Portfolio(intensity, np.arange(1, largest + 1), weights, [0, 0.001, 0.01, 0.05, 0.1])
    dist = ecrp.aggregate(book, unit=1)
    points = len(dist.pmf)
    np.testing.assert_allclose(dist.pmf, by_generating_function(book, 2 * points)[:points], atol=1e-11)
    parts = ecrp.contributions(book, 0.99, unit=1).expected_shortfall
    assert parts.sum() == pytest.approx(dist.expected_shortfall(0.99), rel=1e-9)
