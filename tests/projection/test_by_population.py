"""A group's answers, against a plain loop over its populations."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.projection.populations import GroupFit

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto", "ignore::mortality_ppl.ForecastWarning")
DRAWS = ("chain", "draw")

ANSWERS = {
    "life_expectancy": lambda x: mp.life_expectancy(x, [2005, 2011], without="mental"),
    "life_table": lambda x: mp.life_table(fit=x, year=2011),
    "years": lambda x: mp.decompose(x, 2005, 2011),
    "standardised_rates": lambda x: mp.standardised_rates(x, [2005, 2011]),
    "lifetime_risk": lambda x: mp.lifetime_risk(x, 2011),
    "years_of_life_lost": lambda x: mp.years_of_life_lost(x, 2011),
}
OF_FITS = {
    "rates": lambda x: x.rates(2030),
    "weights": lambda x: x.weights(2030),
    "of_rates": lambda x: mp.life_expectancy(x.rates(2030), 2030),
    "forecast_rates": lambda x: mp.forecast_rates(x, 2030, seed=1),
    "cause_shares": lambda x: mp.cause_shares(x, 2030),
    "residuals": mp.residuals,
}


def assert_by_population(answer, group):
    found = answer(group)
    for name, member in group.items():
        if isinstance(found, pd.DataFrame):
            pd.testing.assert_frame_equal(found.xs(name, level="population"), answer(member))
        else:
            xr.testing.assert_allclose(found.sel(population=name, drop=True), answer(member))
    assert found.attrs["simulated"]


@pytest.mark.parametrize("name", ANSWERS | OF_FITS)
def test_a_groups_answer_is_each_populations(coherent, name):
    assert_by_population((ANSWERS | OF_FITS)[name], coherent.thin(8))


@pytest.mark.parametrize("name", ANSWERS)
def test_so_is_that_of_data_by_name(coherent, name):
    assert_by_population(ANSWERS[name], coherent.model.data)


def test_a_second_group_is_split_too_and_names_still_compare_populations(coherent):
    lower = mp.cut_causes(coherent, "mental")
    e = [mp.life_expectancy(each, 2030).sel(age=70, drop=True) for each in (coherent, lower)]
    assert e[0].dims == (*DRAWS, "population", "sex")
    xr.testing.assert_allclose(mp.decompose(coherent, lower, year=2030).sum(("age", "cause")), e[1] - e[0])
    between = mp.decompose(coherent, "A", "B", year=2030).sum(("age", "cause"))
    np.testing.assert_allclose(between, e[0].diff("population").squeeze("population"))


def test_a_note_of_one_population_has_its_name_and_a_warning_comes_once():
    data = mp.simulate_population(seed=1, causes=[])
    young = data.select(ages=(50, 74))
    fits = GroupFit({name: mp.LeeCarter(young).sample(20, seed=1) for name in "AB"})
    with warnings.catch_warnings(record=True, action="always") as said:
        mp.life_expectancy(fits, 2012)
    assert sum("closure" in str(each.message) for each in said) == 1
    both = mp.life_table({"all": data, "old": data.select(ages=(72, None))}, 2011)
    assert any(text.startswith("old: Asked for ages") for text in both.attrs["notes"])


def test_populations_that_one_array_cannot_hold_are_refused():
    data = mp.simulate_population(seed=1, causes=[])
    for answer in (mp.life_expectancy, mp.lifetime_risk, mp.standardised_rates):
        with pytest.raises(ValueError, match="A and B differ in their ages"):
            answer({"A": data, "B": data.select(ages=(70, None))}, 2011)


def test_a_plot_asks_for_one_population(coherent):
    with pytest.raises(ValueError, match=r"sel\(population='A'\)"):
        mp.plot_burden(mp.lifetime_risk(coherent, 2011))
    with pytest.raises(ValueError, match=r"sel\(population='A'\)"):
        mp.plot_forecast(mp.forecast_rates(coherent, 2012), sex="male", age=70)


def test_replicated_deaths_scatter_independently_around_each_populations_own(coherent):
    tree = mp.posterior_predictive(coherent, seed=1)
    deaths = tree["posterior_predictive"]["deaths"]
    expected = coherent.rates() * coherent.weights() * tree["constant_data"]["exposure"]
    np.testing.assert_allclose(*(x.sum((*DRAWS, "year", "age")) for x in (deaths, expected)), rtol=0.01)
    assert deaths.sel(population="B", year=2002).isnull().all()
    noise = (deaths - expected) / expected**0.5
    assert abs(xr.corr(noise.sel(population="A"), noise.sel(population="B"))) < 0.06
    assert tree["posterior"]["lasting_gap_sd"].dims == DRAWS
    assert tree["posterior"]["lasting_gap"].dims[2] == "population"


def test_a_joint_models_replicates_share_each_years_factor(known_fit):
    years = {"a": (2009, 2011), "b": (2010, 2012)}
    data = {name: mp.simulate_population(seed=1, years=x, causes=["mental"]) for name, x in years.items()}
    fits = {name: known_fit(np.full((200, 1, 1), 0.05), data=each) for name, each in data.items()}
    joint = GroupFit(fits, mp.JointModel({name: fit.model for name, fit in fits.items()}))
    deaths = mp.posterior_predictive(joint, seed=1)["posterior_predictive"]["deaths"]
    mental = deaths.sel(cause="mental", year=2010).sum(("sex", "age"))
    assert xr.corr(mental.sel(population="a"), mental.sel(population="b")) > 0.99
    with pytest.raises(TypeError, match="choose one of a, b"):
        mp.for_arviz(joint)


def test_criteria_add_up_and_count_a_shared_parameter_once(coherent):
    found = mp.information_criteria(coherent)
    each = pd.DataFrame({name: mp.information_criteria(fit).values for name, fit in coherent.items()})
    np.testing.assert_allclose(found.values["B"], each["B"])
    whole, additive = found.values["all"], ["log_likelihood", "dic", "elpd_loo"]
    np.testing.assert_allclose(whole[additive], each.loc[additive].sum(axis=1))
    assert each.loc["parameters", "A"] < whole["parameters"] < each.loc["parameters"].sum()
    assert whole["aic"] == pytest.approx(2 * whole["parameters"] - 2 * whole["log_likelihood"])
    table = mp.compare({"one": coherent, "same": coherent})
    assert table["elpd_loo"].values == pytest.approx([found.pointwise["elpd_loo"].sum().item()] * 2)


def test_arviz_gets_every_populations_cells_and_years(coherent):
    tree = mp.for_arviz(coherent)
    scores = tree["log_likelihood"]["deaths"]
    own = mp.for_arviz(coherent["B"])["log_likelihood"]["deaths"]
    np.testing.assert_allclose(scores[..., scores["cell_population"] == "B"], own)
    assert np.isfinite(az.loo(tree).elpd)
    assert tree["prior"]["lasting_gap"].dims == tree["posterior"]["lasting_gap"].dims
    by_year = mp.for_arviz(coherent, leave_out="year")
    np.testing.assert_allclose(by_year["log_likelihood"]["deaths"], scores.groupby("cell_year").sum())
    deaths = sum(fit.data.deaths.sum(("sex", "age", "cause")) for fit in coherent.values())
    np.testing.assert_allclose(by_year["observed_data"]["deaths"], deaths)


@pytest.mark.parametrize("is_group", [True, False])
def test_the_priors_fit_has_the_draws_behind_the_priors_deaths(coherent, is_group):
    model = coherent.model if is_group else mp.AdditiveModel(coherent["A"].data)
    tree, prior = mp.prior_predictive(model, 50, seed=1), mp.sample_prior(model, 50, seed=1)
    expected = (prior.rates() * tree["constant_data"]["exposure"]).sum(("year", "age"))
    deaths = tree["prior_predictive"]["deaths"].sum(("year", "age", "cause"))
    assert expected.std() > 0.3 * expected.mean()
    np.testing.assert_allclose(deaths, expected, rtol=0.1)
    lives = mp.life_expectancy(prior, 2050)
    assert ("population" in lives.dims) == is_group
    assert np.isfinite(lives).all()
    assert any("from the prior" in text for text in lives.attrs["notes"])
