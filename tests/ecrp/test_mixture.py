from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ecrp


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(1)
    return ecrp.PortfolioDraws(
        intensity=rng.uniform(0.01, 0.1, (100, 4)),
        weights=rng.dirichlet(np.ones(3), (100, 4)),
        variances=rng.uniform(0, 0.3, (100, 3)) * [0, 1, 1],
        cell=rng.integers(0, 4, 30),
        loss=rng.uniform(1, 20, 30),
        count=rng.integers(0, 4, 30),
    )


def test_each_draw_is_the_portfolio_of_its_lives(book):
    mix = ecrp.aggregate_draws(book, unit=1)
    cell, loss = (np.repeat(x, book.count.astype(int)) for x in (book.cell, book.loss))
    draws = zip(book.intensity, book.weights, book.variances, strict=True)
    singles = [ecrp.aggregate(ecrp.Portfolio(m[cell], loss, w[cell], v), unit=1) for m, w, v in draws]
    assert mix.quantile(0.99).dims == ("draw",)
    assert mix.quantile(0.99).values.tolist() == [d.quantile(0.99) for d in singles]
    np.testing.assert_allclose(mix.mean(), [d.mean() for d in singles])
    np.testing.assert_allclose(mix.std(), [d.std() for d in singles])
    lower = mix.expected_shortfall([0.1, 0.2], tail="lower").sel(level=0.2)
    np.testing.assert_allclose(lower, [d.expected_shortfall(0.2, "lower") for d in singles])
    assert mix.predictive.rounding_variance == pytest.approx(np.mean([d.rounding_variance for d in singles]))


def test_predictive_is_the_mixture_not_the_average():
    means = np.array([5.0, 50, 20])
    dist = ecrp.aggregate_draws(ecrp.PortfolioDraws(intensity=means[:, None], cell=[0], loss=[1])).predictive
    np.testing.assert_allclose(dist.pmf, stats.poisson.pmf(dist.values[:, None], means).mean(1), atol=1e-12)
    assert (dist.mean(), dist.std() ** 2) == pytest.approx((25, 25 + means.var()))


def test_workers_and_the_memory_limit_change_nothing(book, monkeypatch, capsys):
    kept = ecrp.aggregate_draws(book, unit=1, workers=1)
    monkeypatch.setattr("ecrp.mixture.KEPT_BYTES", 0)
    streamed = ecrp.aggregate_draws(book, unit=1, workers=3, progress=True)
    assert "Loss distributions" in capsys.readouterr().err
    assert not streamed._kept
    np.testing.assert_array_equal(streamed.predictive.pmf, kept.predictive.pmf)
    assert streamed.expected_shortfall([0.5, 0.995]).identical(kept.expected_shortfall([0.5, 0.995]))


def test_a_short_grid_raises_for_draws_too(book):
    with pytest.raises(ValueError, match="beyond the grid"):
        ecrp.aggregate_draws(book, unit=1, max_loss=30).quantile(0.995)


def test_the_engines_agree_draw_by_draw(book):
    large = replace(book, count=100 * book.count, variances=book.variances / 100)
    panjer, fourier = (ecrp.aggregate_draws(large, 1, method) for method in ("panjer", "fourier"))
    assert fourier.quantile([0.01, 0.995]).equals(panjer.quantile([0.01, 0.995]))
    np.testing.assert_allclose(fourier.expected_shortfall(0.995), panjer.expected_shortfall(0.995), rtol=1e-9)
    assert ecrp.total_variation(panjer.predictive, fourier.predictive) < 1e-10


@pytest.mark.parametrize("method", ["panjer", "fourier"])
def test_losses_and_shifts_that_depend_on_the_draw(method):
    book = ecrp.PortfolioDraws(
        intensity=[[40], [70]], cell=[0], loss=lambda d: [2 - 3 * d], shift=lambda d: 500.25 * d
    )
    mix = ecrp.aggregate_draws(book, 1, method)
    x = mix.predictive.values
    second = 0.75 * stats.poisson.pmf(500 - x, 70) + 0.25 * stats.poisson.pmf(501 - x, 70)
    np.testing.assert_allclose(mix.predictive.pmf, (stats.poisson.pmf(x / 2, 40) + second) / 2, atol=1e-13)
    assert mix.quantile(0.9).values.tolist() == [
        2 * stats.poisson.ppf(0.9, 40),
        500.25 - stats.poisson.ppf(0.1, 70),
    ]
    assert mix.predictive.std() ** 2 == pytest.approx(mix.predictive.pmf @ (x - mix.predictive.mean()) ** 2)


def test_variance_by_source():
    book = ecrp.PortfolioDraws(
        intensity=[[10], [30]], weights=np.ones((2, 1, 1)), variances=[[0.1], [0.2]], cell=[0], loss=[1.5]
    )
    split = ecrp.aggregate_draws(book, 1).variance_split().to_series().to_dict()
    assert split == pytest.approx({"chance": 45, "factors": 2.25 * 95, "parameters": 225, "rounding": 5})


@pytest.mark.parametrize("measure", ["quantile", "expected_shortfall"])
def test_monte_carlo_error_is_the_spread_over_repeated_runs(measure):
    rng, values, errors = np.random.default_rng(1), [], []
    for _ in range(25):
        means = np.repeat(rng.normal(1000, 15, (32, 1)), 2, axis=0)  # a chain that repeats each draw
        mix = ecrp.aggregate_draws(ecrp.PortfolioDraws(intensity=means, cell=[0], loss=[1]), workers=1)
        values.append(getattr(mix.predictive, measure)(0.95))
        errors.append(mix.monte_carlo_error(0.95, measure))
    assert np.mean(errors) == pytest.approx(np.std(values), rel=0.3)


@pytest.mark.slow
def test_dask_gives_the_same_results(book):
    distributed = pytest.importorskip("distributed")
    local = {method: ecrp.aggregate_draws(book, 1, method) for method in ("panjer", "fourier")}
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        for method, expected in local.items():
            mix = ecrp.aggregate_draws(book, 1, method, executor=client.get_executor())
            np.testing.assert_array_equal(mix.predictive.pmf, expected.predictive.pmf)
            assert replace(mix, _kept={}).quantile(0.99).equals(expected.quantile(0.99))
    assert replace(mix, _kept={}).quantile(0.99).equals(expected.quantile(0.99))


def test_draws_far_apart_with_their_own_losses():
    shifts, sizes = np.array([0.0, 5000.0, -3000.0]), [-1, -2, -3]
    book = ecrp.PortfolioDraws(
        intensity=np.full((3, 1), 20.0), cell=[0], loss=lambda d: [sizes[d]], shift=lambda d: shifts[d]
    )
    mixture, x = ecrp.aggregate_draws(book, 1, "fourier"), np.arange(-3200, 5010)
    exact = [stats.poisson.sf(np.ceil((x - s) / y) - 1, 20) for s, y in zip(shifts, sizes, strict=True)]
    np.testing.assert_allclose(mixture.predictive.cdf(x), np.mean(exact, axis=0), atol=1e-12)
    np.testing.assert_allclose(mixture.cdf(x), exact, atol=1e-12)


@pytest.mark.parametrize("spread", [3, 100])
def test_the_monte_carlo_error_holds_where_few_draws_carry_the_tail(spread):
    rng, quantiles, errors = np.random.default_rng(1), [], []
    for _ in range(30):
        shifts = spread * rng.normal(size=60)
        book = ecrp.PortfolioDraws(
            intensity=np.full((60, 1), 100.0), cell=[0], loss=1, shift=shifts.__getitem__
        )
        mixture = ecrp.aggregate_draws(book, 1, "fourier", workers=1)
        quantiles.append(mixture.predictive.quantile(0.995, interpolate=True))
        errors.append(mixture.monte_carlo_error(0.995))
    assert 0.7 < np.median(errors) / np.std(quantiles) < 2


@pytest.mark.parametrize("apart", [0.0, 1e5])
def test_draws_in_arrays_give_what_each_gives_alone(apart):
    rng = np.random.default_rng(1)
    intensity = rng.uniform(0.5, 2, (20, 3))
    weights = rng.dirichlet([1, 1], (20, 3))
    variances = rng.uniform(0, 0.05, (20, 2))
    losses = rng.normal([30, -20, 55, 0], 3, (20, 4))
    shifts = rng.normal(0, apart, 20).round()
    cell = [0, 1, 2, 2]
    given = {"intensity": intensity, "weights": weights, "variances": variances, "cell": cell}
    book = ecrp.PortfolioDraws(**given, loss=losses.__getitem__, shift=shifts.__getitem__)
    mixture = ecrp.aggregate_draws(book, 1.0, "fourier", checks=False)
    each = [
        ecrp.aggregate(
            ecrp.Portfolio(intensity=q[cell], weights=w[cell], variances=v, loss=loss, shift=shift), 1.0
        )
        for q, w, v, loss, shift in zip(intensity, weights, variances, losses, shifts, strict=True)
    ]
    at = shifts[3] + 100
    below = [one.cdf(at) for one in each]
    np.testing.assert_allclose(mixture.cdf(at), below, atol=1e-11)
    assert mixture.predictive.cdf(at) == pytest.approx(np.mean(below), abs=1e-11)
    np.testing.assert_allclose(mixture.std(), [one.std() for one in each])
    for tail in ("upper", "lower"):
        np.testing.assert_allclose(
            mixture.stop_loss(at, tail), [x.stop_loss(at, tail) for x in each], atol=1e-6
        )
