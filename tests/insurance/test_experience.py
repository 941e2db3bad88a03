import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.fitting.experience_fit import ExperienceFit
from tests.tables import changed, simulated

AGES = np.arange(50, 91)
TABLE = pd.DataFrame({"age": AGES, "mx": 0.01 * np.exp(0.09 * (AGES - 60))})


def portfolio(ratio, lives, ages=(60, 61, 79, 80)):
    data = simulated(
        years=(2010, 2014), ages=np.arange(ages[0], ages[-1] + 1), sexes=("male",), sigma=(), lives=lives
    )
    mean = lives * ratio(data.deaths["age"].values) * 0.01 * np.exp(0.09 * (data.deaths["age"].values - 60))
    return changed(data, np.random.default_rng(1).poisson(np.tile(mean, (5, 1, 1))[..., None]).astype(float))


def test_intervals_show_where_a_portfolio_departs_from_a_table(tmp_path):
    data = portfolio(lambda age: np.interp(age, [60, 75], [0.6, 1]), 2000).group_ages(5)
    fit = mp.experience_model(data, TABLE).sample(seed=1, progress=False)
    table = mp.departure(fit, level=0.99).loc["male"]
    assert table["departs"].iloc[[0, 1, 3, 4]].tolist() == ["below", "below", "", ""]
    assert table.loc["80", "expected"] == pytest.approx(5 * 2000 * 0.01 * np.exp(1.8), rel=1e-5)
    assert table.loc["60-64", "lower"] < 0.66 < table.loc["60-64", "upper"]
    fit.save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc").rates(2050).equals(fit.rates(2050))


def test_with_next_to_no_data_the_rates_are_the_tables():
    fit = mp.experience_model(portfolio(np.zeros_like, 1e-3), TABLE).optimize()
    assert fit.rates(2030).values.ravel() == pytest.approx(TABLE["mx"].values[10:31], rel=0.01)


@pytest.mark.parametrize("merged", [False, True])
def test_a_population_fit_gives_its_trend_its_uncertainty_and_its_factors(known_fit, merged):
    population = known_fit(0.02 * np.exp(np.random.default_rng(0).normal(0, 0.1, (200, 1, 1))))
    data = population.data.merge_causes() if merged else population.data
    data = changed(data, np.zeros(data.deaths.shape), np.full(data.exposure.shape, 1e-3))
    model = mp.experience_model(data, population, level_sd=1e-3, shape_sd=1e-3)
    draws = xr.DataTree.from_dict(
        {"posterior": mp.prior_predictive(model, 2000, seed=1)["prior"].to_dataset()}
    )
    with pytest.raises(TypeError, match="from_draws"):
        mp.Fit(model, draws)  # it would not pair them
    prior = ExperienceFit(model, draws)
    ours, theirs = (np.log(fit.rates(2040)).sel(sex="male", age=60).values for fit in (prior, population))
    assert ours.mean() == pytest.approx(theirs.mean(), abs=0.01)
    assert ours.std() == pytest.approx(theirs.std(), rel=0.08)
    share = float(population.data.deaths.sel(cause="mental").sum() / population.data.deaths.sum())
    assert prior.posterior["sigma"].median() == pytest.approx(0.2 * (share if merged else 1), rel=0.05)
    assert prior.rates(2200).values == pytest.approx(prior.rates(2012).values)  # as in the reference


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE[TABLE["age"] < 75], "no rate for the ages 75"),
        (TABLE.drop(20), "no row for age 70"),
        (TABLE.assign(sex="female"), "no rates for male"),
        (TABLE.assign(mx=1000 * TABLE["mx"]), "per thousand"),
    ],
)
def test_a_table_that_does_not_serve_is_refused(table, message):
    with pytest.raises(mp.DataError, match=message):
        mp.experience_model(portfolio(np.ones_like, 100), table)
