import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from patsy import dmatrix
from scipy import linalg, optimize

import mortality_ppl as mp
from tests.noting import noting
from tests.tables import changed, simulated

SINGLE = simulated(years=(2000, 2011), ages=range(55, 65), sexes=["male"], sigma=(0.03,)).merge_causes()
GROUPED = simulated(years=(1995, 2014), ages=range(50, 85, 5), sigma=(0.03,)).merge_causes()
FORMULAS = {
    "apc": "C(age) + C(year) + C(birth)",
    "cbd": "C(year) + C(year):x",
    "m7": "C(year) + C(year):x + C(year):I(x**2) + C(birth)",
    "plat": "C(age) + C(year) + C(year):x + C(year):young + C(birth)",
}


def cells(data):
    table = xr.merge(
        [data.deaths.sel(sex="male", cause="all"), data.exposure.sel(sex="male")], compat="override"
    )
    table = table.to_dataframe().reset_index().dropna(subset="deaths")
    x = table["age"] - data.deaths["age"].values.mean()
    return table.assign(birth=table["year"] - table["age"], x=x, young=np.maximum(-x, 0))


def with_holes(data):
    deaths = data.deaths.values.copy()
    deaths[4], deaths[7, :, 2] = np.nan, np.nan
    return changed(data, deaths)


@pytest.mark.parametrize("form", FORMULAS)
@pytest.mark.parametrize("data", [SINGLE, GROUPED, with_holes(GROUPED)], ids=["single", "groups", "holes"])
def test_fitted_rates_are_those_of_statsmodels(form, data):
    table = cells(data)
    design = linalg.orth(np.asarray(dmatrix(FORMULAS[form], table)))
    glm = sm.GLM(table["deaths"], design, sm.families.Poisson(), exposure=table["exposure"]).fit(tol=1e-12)
    fit = mp.AgePeriodCohort(data, form=form).sample(2, seed=1)
    ours = fit.rates().isel(chain=0, draw=0).sel(sex="male").to_series()
    ours = ours[pd.MultiIndex.from_frame(table[["year", "age"]])]
    np.testing.assert_allclose(ours, glm.mu / table["exposure"], rtol=1e-6)
    assert fit.convergence.converged


def test_renshaw_haberman_reaches_the_constrained_optimum_of_a_general_optimiser():
    rng, (years, _, ages, _) = np.random.default_rng(1), SINGLE.deaths.shape
    birth = np.arange(years)[:, None] - np.arange(ages) + ages - 1

    line = np.linspace(-1, 1, 21)

    def cohorts(x):
        return x[-21:] - line * (line @ x[-21:]) / (line @ line)

    def predictor(x):
        a, b, kappa, _ = np.split(x, np.cumsum([ages, ages, years]))
        return a + np.outer(kappa, b) + cohorts(x)[birth]

    parts = [np.full(ages, -4), rng.uniform(0.5, 2, ages), rng.normal(0, 0.2, years), rng.normal(0, 0.1, 21)]
    truth = np.concatenate(parts)
    deaths = rng.poisson(1e5 * np.exp(predictor(truth))).astype(float)

    def misfits(log_rates, gamma):
        mean = 1e5 * np.exp(log_rates)
        residuals = np.sign(deaths - mean) * np.sqrt(2 * (deaths * np.log(deaths / mean) - deaths + mean))
        return np.r_[residuals.ravel(), np.diff(gamma) / 0.1]

    best = 2 * optimize.least_squares(lambda x: misfits(predictor(x), cohorts(x)), truth, x_scale="jac").cost
    fit = mp.AgePeriodCohort(changed(SINGLE, deaths[:, None, :, None]), form="rh").sample(2, seed=1)
    gamma = fit.estimates["gamma"].values.ravel()
    assert np.sum(misfits(np.log(fit.rates().values[0, 0, :, 0]), gamma) ** 2) == pytest.approx(
        best, abs=1e-3
    )
    assert fit.estimates["b"].sum() == pytest.approx(1)


@pytest.mark.parametrize(("form", "powers"), [("apc", 2), ("rh", 2), ("m7", 3), ("plat", 3)])
def test_the_usual_constraints(form, powers):
    found = mp.AgePeriodCohort(SINGLE, form=form).sample(2, seed=1).estimates
    birth = found["birth"] - found["birth"].mean()
    assert [float((found["gamma"] * birth**k).sum()) for k in range(powers)] == pytest.approx(
        [0] * powers, abs=1e-7
    )
    if form != "m7":
        assert abs(found["kappa"].sum("year")).max() < 1e-8


def test_the_forecast_is_a_random_walk_with_an_uncertain_drift():
    data = changed(GROUPED, 1e6 * GROUPED.deaths.values, 1e6 * GROUPED.exposure.values)  # no estimation error
    fit = mp.AgePeriodCohort(data, form="cbd").sample(4000, seed=1)
    past, ahead = (np.log(fit.rates(y).sel(age=80, chain=0)) for y in (None, 2024))
    steps = past.isel(draw=0).diff("year").values
    ahead = ahead.values[:, 0]
    spread = steps.std(axis=0, ddof=1) * np.sqrt(10 + 100 / 19)
    assert ahead.std(axis=0) == pytest.approx(spread, rel=4 / np.sqrt(8000))
    assert ahead.mean(axis=0) == pytest.approx(
        past.values[0, -1] + 10 * steps.mean(axis=0), abs=4 * spread.max() / np.sqrt(4000)
    )
    assert np.corrcoef(ahead.T)[0, 1] == pytest.approx(np.corrcoef(steps.T)[0, 1], abs=4 / np.sqrt(4000))


def test_the_estimates_error_is_that_of_statsmodels():
    table = cells(SINGLE).query("year == 2011")
    glm = sm.GLM(
        table["deaths"], sm.add_constant(table["x"]), sm.families.Poisson(), exposure=table["exposure"]
    )
    kappa = mp.AgePeriodCohort(SINGLE, form="cbd").sample(4000, seed=1).posterior["kappa"]
    assert kappa.std(("chain", "draw")).values.ravel() == pytest.approx(glm.fit().bse.values, rel=0.05)


@pytest.mark.parametrize(
    "model",
    [mp.AgePeriodCohort(GROUPED, form=form) for form in FORMULAS]
    + [mp.LeeCarter(GROUPED), mp.AgePeriodCohort(GROUPED, jump_off="observed")],
    ids=[*FORMULAS, "lee-carter", "apc-observed"],
)
def test_a_baseline_saves_loads_and_values_a_book(model, tmp_path):
    fit = model.sample(200, seed=1)
    for with_data in (False, True):
        fit.save(tmp_path / "fit.nc", data=with_data)
        again = mp.load(tmp_path / "fit.nc").thin(10)
        rates = fit.rates([2000, 2015, 2060]).sel(draw=again.posterior["draw"])
        np.testing.assert_allclose(again.rates([2000, 2015, 2060]), rates, rtol=1e-12)
        assert str(again.convergence) == str(fit.convergence)
    book = pd.DataFrame(
        {"sex": ["male"], "age": 65, "benefit": 1, "product": "annuity", "term": 15, "count": 1e5}
    )
    capital = mp.solvency_capital(fit, book, discount=0.02)
    assert (capital.view, 0 < capital.scr < capital.scr_run_off) == ("one-year", True)


def test_sparse_cohorts_are_named_and_an_age_without_deaths_refused():
    deaths = SINGLE.deaths.values.copy()
    deaths[-1, 0, 0] = 0
    with noting("leaves out 1 cell"):
        fit = mp.AgePeriodCohort(changed(SINGLE, deaths)).sample(50, seed=1)
    assert 0.002 < fit.rates(2015).min() < fit.rates(2015).max() < 0.05
    deaths[:, 0, 0] = 0
    with pytest.raises(mp.DataError, match="none at 55"):
        mp.AgePeriodCohort(changed(SINGLE, deaths)).sample()
    with pytest.raises(ValueError, match="form must be one of"):
        mp.AgePeriodCohort(SINGLE, form="m6")
    with pytest.raises(ValueError, match="jump_off must be"):
        mp.AgePeriodCohort(SINGLE, jump_off="actual")


@pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")  # the empty cell derails Plat
@pytest.mark.parametrize("form", [*FORMULAS, "rh"])
def test_forecasts_start_from_the_observed_rates_where_there_are_deaths(form):
    deaths = GROUPED.deaths.values.copy()
    deaths[-1, 0, 2] = np.nan
    deaths[-1, 1, 3] = 0
    data = changed(GROUPED, deaths)
    fitted = mp.AgePeriodCohort(data, form=form).sample(5, seed=1)
    observed = mp.AgePeriodCohort(data, form=form, jump_off="observed").sample(5, seed=1)
    expected = deaths[-1, ..., 0] / data.exposure.values[-1] / fitted.rates(2014).values
    expected[..., 0, 2] = 1
    expected[..., 1, 3] = 1
    np.testing.assert_allclose(observed.rates(2020).values / fitted.rates(2020).values, expected)
    np.testing.assert_array_equal(observed.rates(), fitted.rates())
