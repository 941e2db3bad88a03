"""Whole life tables and the answers by cause, for fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.common.verdict import Convergence

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.ForecastWarning", "ignore:.*constant closure")
DRAWS = ("chain", "draw")
LEVEL = {"closure": "constant", "max_age": 130}


@pytest.fixture(scope="module")
def level(known_fit):
    """Two draws whose rates are 0.3 and 0.4 at every age; "mental" has a quarter of the deaths."""
    return known_fit(np.array([0.3, 0.4])[:, None, None])


@pytest.fixture(scope="module")
def fit():
    data = mp.simulate_population(seed=1, causes=["mental"])
    return mp.AdditiveModel(data, trend=mp.ArctanTrend()).sample(100, seed=1, sampler="laplace").thin(8)


@pytest.mark.parametrize("basis", ["period", "cohort"])
def test_a_level_rate_gives_the_closed_forms(level, basis):
    options = {"basis": basis, "complete": True, **LEVEL}
    assert mp.life_expectancy(level, 2020, **options)[0, :, 0, 0].values == pytest.approx([1 / 0.3, 1 / 0.4])
    spared = mp.life_expectancy(level, 2020, without=["mental"], **options)
    assert spared[0, :, 0, 0].values == pytest.approx([1 / 0.225, 1 / 0.3])
    row = mp.life_table(level.thin(1), 2020, grouped=True, **options).iloc[0]
    assert row[["m", "q", "e"]].tolist() == pytest.approx([0.3, -np.expm1(-1.5), 1 / 0.3])
    assert row["L"] == pytest.approx(row["d"] / 0.3)


def test_the_lifetime_risk_is_the_share(level):
    assert mp.lifetime_risk(level, 2020).sel(cause="mental").values == pytest.approx(0.25)


def test_several_years_go_in_one_call(fit):
    both = mp.life_expectancy(fit, [2012, 2030], basis="cohort")
    xr.testing.assert_allclose(both.sel(year=2030, drop=True), mp.life_expectancy(fit, 2030, basis="cohort"))
    table = mp.life_table(fit, [2012, 2030], age=65, basis="cohort").loc[2030, "male"]
    assert table.loc[70, "calendar_year"] == 2035
    assert table.loc[65, "e"] == pytest.approx(both.sel(year=2030, sex="male", age=65).mean().item())


@pytest.mark.parametrize("keep_attrs", [True, False])
def test_mean_rates_are_taken_as_rates_and_keep_their_verdict(fit, keep_attrs):
    one = fit.thin(1)
    rates = one.rates([2010, 2011]).mean(DRAWS, keep_attrs=keep_attrs)
    np.testing.assert_allclose(mp.life_expectancy(rates, 2011), mp.life_expectancy(one, 2011))
    with pytest.warns(mp.ConvergenceWarning):
        failed = replace(one, convergence=Convergence(problems=("R-hat is 2.",))).rates(2011)
    with pytest.warns(mp.ConvergenceWarning):
        assert not mp.life_expectancy(failed.mean(DRAWS, keep_attrs=keep_attrs), 2011).attrs["converged"]


def test_a_fits_own_rates_are_accepted(fit):
    own = mp.life_expectancy(fit, 2011, basis="period")
    np.testing.assert_allclose(mp.life_expectancy(fit.rates(2011), 2011, basis="period"), own)
    mean = fit.rates(range(2011, 2013)).mean(DRAWS).sel(year=2011)
    assert mp.life_expectancy(mean, 2011, basis="period")[0, 0, :, 0].values == pytest.approx(
        own.mean(DRAWS)[:, 0].values, abs=0.05
    )
    with pytest.raises(ValueError, match=r"lack the year 2012.*basis='period'"):
        mp.life_expectancy(fit.rates(2011), 2011, basis="cohort")


def test_each_draws_decomposition_adds_up_into_the_future(fit):
    parts = mp.decompose(fit, 2000, 2040, age=65)
    lives = mp.life_expectancy(fit, [2000, 2040], basis="period", complete=True).sel(age=65)
    np.testing.assert_allclose(parts.sum(("age", "cause")), lives.diff("year").squeeze("year"), atol=1e-9)


def test_a_fit_agrees_with_its_data(fit):
    observed, fitted = (mp.standardised_rates(x).mean("year") for x in (fit.data, fit))
    np.testing.assert_allclose(fitted.mean(DRAWS), observed, rtol=0.1)
    observed, fitted = (
        mp.years_of_life_lost(x, 2005, before=75).sum(("age", "cause")) for x in (fit.data, fit)
    )
    np.testing.assert_allclose(fitted.mean(DRAWS), observed, rtol=0.05)


def test_a_lasting_cut_grows_in_steps_and_is_valued_like_any_fit(level):
    cut = mp.cut_causes(level, {"mental": 0.4}, by=2021)
    ratio = (cut.rates([2011, 2016, 2021, 2050]) / level.rates([2011, 2016, 2021, 2050]))[0, 0, :, 0, 0]
    assert ratio.values == pytest.approx([1, 0.95, 0.9, 0.9])
    assert cut.thin(1).weights(2030).sel(cause="mental").values == pytest.approx(0.15 / 0.9)
    book = pd.DataFrame({"sex": ["male"], "age": 60, "benefit": 1, "product": "annuity"})
    values = [mp.best_estimate(each, book, 2025, discount=0, closure="constant") for each in (cut, level)]
    gain = 1 / np.expm1(0.9 * np.array([0.3, 0.4])) - 1 / np.expm1([0.3, 0.4])
    assert (values[0].total - values[1].total).values.ravel() == pytest.approx(gain, rel=1e-4)
    assert any("independent" in text for text in values[0].notes)


def test_a_cut_of_nothing_changes_nothing_even_in_the_closure():
    data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(70, None), sexes="male")
    fit = mp.AdditiveModel(data, trend=mp.StochasticTrend()).optimize()
    same = mp.cut_causes(fit, {"mental": 0})
    np.testing.assert_allclose(*(mp.life_expectancy(each, 2030, basis="cohort") for each in (same, fit)))


def test_both_sexes_together_are_their_deaths_over_their_exposure(fit):
    weights = dict(zip(fit.data.deaths["age"].values.tolist(), range(8, 0, -1), strict=True))
    standard = 1e5 * xr.DataArray(list(weights.values()), dims="age") / 36
    exposure = fit.data.exposure.sel(year=2011, drop=True)
    expected = fit.rates(2030) * fit.weights(2030) * exposure
    for subject, year, deaths in [(fit.data, 2011, fit.data.deaths.sel(year=[2011])), (fit, 2030, expected)]:
        found = mp.standardised_rates(subject, year, standard=weights, by_sex=False).sel(sex="total")
        np.testing.assert_allclose(found, (deaths.sum("sex") / exposure.sum("sex") * standard).sum("age"))
    with pytest.raises(mp.DataError, match="only male"):
        mp.standardised_rates(fit.data.select(sexes="male"), by_sex=False)
