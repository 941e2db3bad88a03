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
