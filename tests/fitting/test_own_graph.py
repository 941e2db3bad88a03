"""A term that the user adds to the PyMC graph, and the densities that ArviZ asks for."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import mortality_ppl as mp

YEARS = np.arange(1992, 2012)
COLD = xr.DataArray(np.random.default_rng(1).normal(size=len(YEARS)), {"year": YEARS})
EFFECT = 0.05


@pytest.fixture(scope="module")
def model():
    data = mp.simulate_population(seed=1, years=(1992, 2011), causes=[]).select(ages=(70, 74), sexes="male")
    deaths = (data.deaths * np.exp(EFFECT * COLD)).round()
    return mp.AdditiveModel(mp.MortalityData(deaths, data.exposure, simulated=True), trend=mp.ArctanTrend())


@pytest.fixture(scope="module")
def fit(model):
    graph = model.build(term=lambda: pm.Normal("effect", 0, 0.2) * COLD.values[:, None, None])
    return model.sample(200, seed=1, graph=graph, sampler="laplace")


def test_a_covariate_is_found_and_reaches_forecasts_files_and_losses(fit, tmp_path):
    effect = fit.posterior["effect"]
    assert abs(effect.mean() - EFFECT) < 4 * effect.std() < EFFECT / 2
    with pytest.warns(mp.ForecastWarning, match="taken as 0"):
        plain = mp.forecast_rates(fit, [2012], seed=1)
    fit.with_term(effect * xr.DataArray([2.0], {"year": [2012]})).save(tmp_path / "fit.nc")
    cold = mp.load(tmp_path / "fit.nc")
    assert (cold.rates(2012) / fit.rates(2012)).values.ravel() == pytest.approx(
        np.exp(2 * effect).values.ravel()
    )
    assert mp.forecast_rates(cold, [2012], seed=1)["mean"] > 1.05 * plain["mean"]
    book = mp.simulate_policies(5, seed=1).table.assign(age=72, sex="male")
    means = [mp.portfolio_loss(x, book, closure="constant", draws=50).predictive.mean() for x in (cold, fit)]
    assert means[0] / means[1] == pytest.approx(np.exp(2 * float(effect.mean())), rel=0.01)


def test_another_samplers_draws_make_the_same_fit(model, fit):
    given = model.from_draws(xr.DataTree.from_dict({"posterior": fit.posterior}))
    assert given.rates(2005).equals(fit.rates(2005))
    with pytest.raises(ValueError, match="lack alpha"):
        model.from_draws(xr.DataTree.from_dict({"posterior": fit.posterior.drop_vars("alpha")}))


def test_the_densities_for_arviz_are_scipys(model):
    fit = mp.AdditiveModel(model.data, trend=mp.ArctanTrend(), risk_factors=[]).sample(
        20, seed=1, sampler="laplace"
    )
    tree, data = mp.for_arviz(fit, leave_out="year"), fit.data
    expected = stats.poisson.logpmf(
        data.deaths.values.ravel(), (fit.rates() * data.exposure).squeeze().values
    )
    assert tree["log_likelihood"]["deaths"].values == pytest.approx(expected)
    assert tree["log_prior"]["beta"].values == pytest.approx(
        stats.norm.logpdf(fit.posterior["beta"].squeeze(), 0, 0.05)
    )
