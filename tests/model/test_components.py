"""Covariates, the checks on a user's component, and the prior of the level."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr

import mortality_ppl as mp
from benchmarks import paper
from mortality_ppl.model.design import Design
from tests.tables import changed, simulated

COLD = pd.Series(np.random.default_rng(1).normal(10, 2, 25), range(2000, 2025))
DRAWS = ("chain", "draw")


def struck(data, effect):
    """``effect`` broadcasts to (sex, age, cause), and is per unit of COLD."""
    return changed(data, data.deaths.values * np.exp((COLD.values[:15, None, None, None] - 10) * effect))


def test_a_covariate_by_year_sex_and_age_is_a_poisson_regressions():
    data = simulated(sigma=())
    values = data.exposure.copy(data=np.random.default_rng(2).normal(size=data.exposure.shape))
    data = changed(data, data.deaths.values * np.exp(0.1 * values.values[..., None]))
    line = mp.ArctanTrend(eta=1e-6)
    covariate = mp.Covariate("x", values.to_series().reset_index())
    fit = mp.AdditiveModel(data, trend=line, priors="flat", components=[covariate]).optimize()
    groups = np.tile(np.eye(6), (15, 1))
    columns = np.column_stack([values.values.ravel(), groups, groups * np.repeat(np.arange(15), 6)[:, None]])
    peer = sm.GLM(data.deaths.values.ravel(), columns, sm.families.Poisson()).fit()
    assert fit.posterior["x"].item() == pytest.approx(peer.params[0], rel=1e-4)
    assert fit.standard_errors["x"].item() == pytest.approx(peer.bse[0], rel=1e-2)


def test_a_covariates_steady_trend_may_leave_the_fitted_range():
    rising = mp.Covariate("income", {year: year - 2000 for year in range(2000, 2200)})
    assert "income" in rising.parameters(simulated())


def test_the_coefficient_varies_by_age_and_cause():
    effect = np.array([0.0, 0.02, 0.04])[:, None] + np.array([0.03, 0.0])
    data = struck(simulated(sigma=(0,), lives=1e7), effect)
    cold = mp.Covariate("cold", COLD, by_age=True, by_cause=True)
    posterior = (
        mp.AdditiveModel(data, trend=mp.ArctanTrend(), risk_factors=[], components=[cold])
        .optimize()
        .posterior.squeeze()
    )
    total = posterior["cold"] + posterior["cold_by_age"]
    assert total.values == pytest.approx(effect @ [0.3, 0.7], abs=0.002)
    assert posterior["cold_by_cause"].diff("cause").item() == pytest.approx(-0.03, abs=0.002)


@pytest.fixture(scope="module")
def fit():
    data = struck(simulated(sigma=(), ages=(60, 70), sexes=["male"], lives=1e6), 0.03)
    model = mp.AdditiveModel(data, trend=mp.StochasticTrend(), components=[mp.Covariate("cold", COLD)])
    return model.sample(250, seed=1, sampler="laplace")


@pytest.mark.filterwarnings("error")
def test_its_future_is_the_given_values_and_beyond_them_it_warns(fit, tmp_path):
    assert fit.posterior["cold"].mean() == pytest.approx(0.03, abs=4 * fit.posterior["cold"].std().item())
    fit.save(tmp_path / "fit.nc", data=False)
    loaded = mp.load(tmp_path / "fit.nc")
    assert loaded.rates(2024).equals(fit.rates(2024))
    change = np.log(loaded.rates([2017, 2018])).diff("year").mean().item()
    assert change == pytest.approx(-0.02 + 0.03 * (COLD[2018] - COLD[2017]), abs=0.01)
    with pytest.warns(mp.ForecastWarning, match="cold has no values after 2024"):
        forecast = mp.forecast_rates(fit, [2024, 2025], seed=1)
    assert any("no values after 2024" in text for text in forecast.attrs["notes"])


def test_it_is_backtested_and_reported(fit, tmp_path):
    result = mp.backtest(fit.model, 2010, sampler="laplace", seed=1)
    assert result.summary("horizon")["crps"].max() < 0.03  # the covariate moves the rates by twice that
    assert any("knew them" in text for text in result.notes)
    with pytest.warns(mp.ForecastWarning, match="no values after 2024"):
        mp.write_report(fit.thin(100), tmp_path / "report.html", horizon=12, backtest=False)
    page = (tmp_path / "report.html").read_text()
    assert "The parameters of the covariate cold, given for 2000 to 2024" in page


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("cold", COLD.drop(2003), "lacks a number in 2003"),
        ("cold", COLD.loc[2005:], "no value for 2000"),
        ("cold", COLD.values, "values by year"),
        ("cold", COLD.reset_index(drop=True), "calendar years"),
        ("cold", pd.concat([COLD, COLD]), "two values for 2000"),
        ("cold", xr.DataArray(np.ones((25, 1)), {"year": COLD.index, "age": [60]}), "the ages 65"),
        ("cold", xr.DataArray(np.ones((25, 1)), {"year": COLD.index, "sex": ["male"]}), "the sex female"),
        ("cold", COLD.mask(COLD.index == 2020, -999), "is -999 in 2020, far outside"),
        ("beta", COLD, "'beta' of Covariate is taken"),
    ],
)
def test_bad_covariates(name, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mp.AdditiveModel(simulated(), trend=mp.ArctanTrend(), components=[mp.Covariate(name, values)])


def own(**methods):
    def parameters(self, data):
        return {"x": mp.Parameter(mp.Prior("Normal", mu=0, sigma=1), ())}

    return dataclass(frozen=True)(type("Own", (mp.Component,), {"parameters": parameters, **methods}))()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"terms": lambda s, d, years: [mp.Term("x", years - years.mean())]}, "asked for alone"),
        ({"terms": lambda s, d, years: [mp.Term("y", years)]}, "names 'y'"),
        ({"terms": lambda s, d, years: [mp.Term("x", years[:1])]}, "basis of 1 years"),
        ({"terms": lambda s, d, years: [mp.Term("x", years, np.ones(5))]}, "sexes and ages"),
        ({"terms": lambda s, d, years: [mp.Term("x", years, np.ones((2, 1, 1)))]}, "coefficients of shape"),
        ({"latents": lambda s, d: {"z": mp.Latent(("year",), sd="x")}}, "a prior above 0"),
        ({"latents": lambda s, d: {"z": mp.Latent(("season",))}}, "coords must label"),
        (
            {
                "future": lambda s, d, draws, noise: [
                    mp.Term(noise.normals()[:, ::-1], np.eye(len(noise.years)))
                ]
            },
            "in a longer forecast",
        ),
    ],
)
def test_a_component_that_would_mislead_is_refused(methods, message):
    with pytest.raises(ValueError, match=message):
        mp.AdditiveModel(simulated(), trend=mp.ArctanTrend(), components=[own(**methods)]).optimize()


@pytest.mark.filterwarnings("ignore::mortality_ppl.DataWarning")
def test_a_component_that_is_not_linear_is_fitted_too():
    data = simulated(sigma=(), ages=(60,), sexes=["male"], lives=1e7)
    data = changed(
        data, data.deaths.values * np.where(data.deaths["year"] == 2005, 1.2, 1)[:, None, None, None]
    )
    spike = own(effect=lambda self, values, year, data: np.log1p(values["x"] * (year == 2005)))
    assert mp.AdditiveModel(data, trend=mp.ArctanTrend(), components=[spike]).optimize().posterior[
        "x"
    ].item() == pytest.approx(0.2, abs=0.015)


def test_the_prior_predictive_looks_like_mortality():
    data = simulated(ages=range(50, 95, 5), sigma=())
    deaths = mp.prior_predictive(mp.AdditiveModel(data, trend=mp.StochasticTrend()), 400, seed=1)
    rates = (deaths["prior_predictive"]["deaths"].sum("cause") / data.exposure).sel(year=2014)
    low, high = rates.sel(age=65).quantile([0.025, 0.975]).values
    assert 0.002 < low < 0.006
    assert 0.04 < high < 0.12
    assert (rates.diff("age") > 0).all("age").mean() > 0.8


@pytest.mark.parametrize(("code", "year"), [("JPN", 1950), ("JPN", 2019), ("BGR", 1997), ("AUS", 2019)])
def test_the_prior_of_the_level_is_wide_enough_for_real_tables(data_dir, code, year):
    data = paper.recent(code, (year, year), ages=(0, 99), folder=data_dir)
    prior = Design(mp.AdditiveModel(data, trend=mp.StochasticTrend())).priors["alpha"].arguments
    level = np.log(2 * data.deaths.sum("cause") / data.exposure).values[0]
    assert np.abs((level - prior["mu"]) / prior["sigma"]).max() < 3
