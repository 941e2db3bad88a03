from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mortality_ppl as mp
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.evaluation.backtest import crps, log_score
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
        (mp.AdditiveModel(DATA, trend=mp.ArctanTrend()), mode),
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


def test_life_expectancy_and_annuities_are_scored_as_sums_over_the_year():
    values = mp.backtest(mp.LeeCarter(DATA), 2010, horizon=1, interest=0.03, seed=1).values.sel(sex="male")
    rates = (DATA.deaths.sum("cause") / DATA.exposure).sel(year=2011, sex="male", age=[65, 70]).values
    times = (np.arange(10_000) + 0.5) / 1000
    alive = np.exp(-rates[0] * np.minimum(times, 5) - rates[1] * np.maximum(times - 5, 0))
    assert values["observed"].values.ravel() == pytest.approx(
        [10 * alive.mean(), 10 * (alive / 1.03**times).mean()]
    )
    assert (values["lower"] < values["median"]).all()
