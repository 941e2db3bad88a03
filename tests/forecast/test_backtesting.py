from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import mortality_ppl as mp
from mortality_ppl.forecast.scoring import crps, log_score
from mortality_ppl.projection.verdict import Convergence
from tests.tables import changed, simulated

DATA = simulated(years=(1990, 2014), sigma=(0.05,))


def mode(model, seed):
    return model.optimize()


def test_scores_match_closed_forms():
    draws, z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000), 0.7
    closed = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert crps(draws, z) == pytest.approx(closed, abs=1e-4)
    means = np.array([3.0, 8.0])
    assert log_score(means, 5, None) == pytest.approx(-np.log(stats.poisson.pmf(5, means).mean()))
    assert log_score(means, 5, 20) == pytest.approx(-np.log(stats.binom.pmf(5, 20, means / 20).mean()))


@pytest.mark.parametrize(
    ("model", "fitter"),
    [
        (mp.AdditiveModel(DATA, trend=mp.StochasticTrend()), mode),
        (mp.AdditiveModel(DATA), mode),
        (mp.LeeCarter(DATA), None),
    ],
    ids=["stochastic", "paper", "lee-carter"],
)
def test_data_after_the_origin_change_no_forecast(model, fitter):
    deaths = DATA.deaths.values.copy()
    deaths[-5:] *= 2
    first, second = (
        mp.backtest(replace(model, data=data), 2009, window=12, fitter=fitter, seed=1).scores
        for data in (DATA, changed(DATA, deaths))
    )
    xr.testing.assert_identical(first[["lower", "median", "upper"]], second[["lower", "median", "upper"]])
    np.testing.assert_allclose(first["bias"] - second["bias"], np.log(2))


def test_the_true_model_is_calibrated():
    data = simulated(years=(1950, 2014), ages=range(60, 75), sigma=(), lives=2e4)
    known = mp.AdditiveModel(data, trend=mp.ArctanTrend(eta=1e-4))
    result = mp.backtest(known, [2004, 2009], horizon=10, fitter=mode, seed=1)
    assert result.summary()["coverage"].item() == pytest.approx(0.9, abs=0.05)
    assert result.summary("horizon").index.tolist() == list(range(1, 11))
    assert result.scores["crps"].sel(origin=2009, horizon=6).isnull().all()


def test_an_executor_gives_the_same_scores():
    model = mp.LeeCarter(DATA)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        spread = mp.backtest(model, [2005, 2010], seed=1, executor=pool)
    xr.testing.assert_identical(spread.scores, mp.backtest(model, [2005, 2010], seed=1).scores)
    assert spread.summary("cause").index.tolist() == ["all", "cancer", "other"]


def test_a_refit_that_has_not_converged_says_so():
    def stuck(model, seed):
        return replace(model.sample(100, seed=seed), convergence=Convergence(problems=("Stuck.",)))

    with pytest.warns(mp.ConvergenceWarning, match="origin 2010.*Stuck"):
        assert "NOT converged" in repr(mp.backtest(mp.LeeCarter(DATA), 2010, fitter=stuck, seed=1))
    with pytest.raises(mp.DataError, match="1991 to 2013"):
        mp.backtest(mp.LeeCarter(DATA), 2014)


@pytest.mark.parametrize("method", ["svd", "poisson"])
def test_lee_carter_recovers_an_exact_table(method):
    data = simulated(sexes=["male"], sigma=())
    a, b, kappa = (
        np.array([-5, -4, -3]),
        np.array([0.5, 0.3, 0.2]),
        np.random.default_rng(1).normal(-0.06, 0.05, 15).cumsum(),
    )
    data = changed(data, 1e5 * np.exp(a + np.outer(kappa, b))[:, None, :, None])
    fit = mp.LeeCarter(data, method=method).sample(20_000, seed=1)
    np.testing.assert_allclose(fit.estimates["b"].squeeze(), b, atol=1e-6)
    ahead, steps = np.log(fit.rates(2024).values[0, :, 0, 0, 0]), np.diff(kappa)
    assert ahead.mean() == pytest.approx(a[0] + b[0] * (kappa[-1] + 10 * steps.mean()), abs=0.003)
    assert ahead.std() == pytest.approx(b[0] * steps.std(ddof=1) * np.sqrt(10 + 100 / 14), rel=0.02)


def test_poisson_lee_carter_is_the_maximum_likelihood():
    data = simulated(years=(2000, 2007), sexes=["male"], sigma=(), lives=2e4)
    deaths = data.deaths.values[:, 0, :, 0].copy()
    deaths[2, 1] = np.nan
    masked = changed(data, deaths[:, None, :, None])

    def misfit(log_rates):
        return np.nansum(2e4 * np.exp(log_rates) - deaths * log_rates)

    start = np.r_[np.log(deaths[0] / 2e4), np.ones(3), np.linspace(0, -0.1, 8)]
    best = optimize.minimize(lambda x: misfit(x[:3] + np.outer(x[6:], x[3:6])), start).fun
    rates = mp.LeeCarter(masked, method="poisson").sample(1, seed=1).rates().values.squeeze()
    assert misfit(np.log(rates)) == pytest.approx(best, abs=1e-3)
    with pytest.raises(mp.DataError, match="poisson"):
        mp.LeeCarter(masked).sample()


def test_jump_off_from_the_observed_rates():
    fitted, observed = (
        mp.LeeCarter(DATA.merge_causes(), jump_off=x).sample(5, seed=1) for x in ("fitted", "observed")
    )
    crude = (DATA.deaths.sum("cause") / DATA.exposure).values[-1]
    np.testing.assert_allclose(
        observed.rates(2020).values / fitted.rates(2020).values, crude / fitted.rates(2014).values
    )
