"""Shares of causes that wander."""

import numpy as np
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.inference.posterior import density_of
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build
from tests.tables import changed, frozen, simulated

DRAWS = ("chain", "draw")
BASE = simulated(years=(1997, 2016), ages=(60, 70), sexes=["male"], sigma=(0, 0), lives=3e6)


def moved(data, log_ratio):
    """The same totals, with cancer's score changed by year."""
    deaths = data.deaths.values.copy()
    deaths[..., 0] *= np.exp(log_ratio)[:, None, None]
    return changed(data, deaths * (data.deaths.values.sum(-1) / deaths.sum(-1))[..., None])


def fitted(data, trend=None, sampler="laplace", **options):
    model = mp.AdditiveModel(data, trend=trend or mp.StochasticTrend(), **options)
    return model.sample(seed=1, sampler=sampler, progress=False)


def spread(fit, year):
    return np.log(fit.weights(year)).std(DRAWS).sel(age=60).squeeze()


@pytest.fixture(scope="module")
def wandering():
    return fitted(moved(BASE, np.random.default_rng(1).normal(0, 0.12, 20).cumsum()))


def test_each_cause_learns_its_own_variance_and_the_shares_add_up(wandering):
    middle = wandering.posterior["share_level_sd"].median(DRAWS)
    past, future = (
        wandering.data.deaths.sum(("sex", "age")),
        mp.predict_deaths(wandering, [2017, 2018], seed=1),
    )
    seen, foreseen = (
        np.log(x.sel(cause="cancer") / x.sel(cause="heart")).diff("year").std()
        for x in (past, future.sum(("sex", "age")))
    )
    assert 1 - 3 / np.sqrt(2 * 19) < foreseen / seen < 1 + 3 / np.sqrt(2 * 19)  # from 19 yearly steps
    assert middle.sel(cause="cancer") > 1.5 * middle.sel(cause="heart")
    assert wandering.weights([2000, 2050]).sum("cause").values == pytest.approx(1)
    assert (spread(wandering, 2026) > 2.5 * spread(wandering, 2017)).all()


def test_the_total_is_the_all_cause_fits(wandering):
    ours, theirs = (np.log(fit.rates(2026)) for fit in (wandering, fitted(wandering.data.merge_causes())))
    # Over seeds the gap is 0.21 standard deviations, with a Monte Carlo error of 0.025.
    assert abs((ours.mean(DRAWS) - theirs.mean(DRAWS)) / theirs.std(DRAWS)).max() < 0.21 + 4 * 0.025
    # A factor that shares the blame for so wild a cause leaves the total's variances less well known.
    assert ours.std(DRAWS).values == pytest.approx(theirs.std(DRAWS).values, rel=0.25)


def test_each_draw_keeps_its_shares_after_thinning_and_saving_without_data(wandering, tmp_path):
    whole = wandering.weights([2010, 2020, 2060])
    wandering.save(tmp_path / "fit.nc", data=False)
    again = mp.load(tmp_path / "fit.nc").thin(8).weights([2020])
    xr.testing.assert_allclose(again, whole.sel(year=[2020], draw=again["draw"]), rtol=1e-6)


def test_an_explicit_weight_trend_keeps_the_shares_fixed(wandering):
    fit = fitted(wandering.data, weight_trend=mp.ArctanTrend())
    assert not [name for name in fit.posterior if name.startswith("share_")]
    assert (spread(fit, 2036) < 0.5 * spread(wandering, 2036)).all()
    with pytest.warns(mp.ForecastWarning, match="shares follow a fixed curve"):
        mp.forecast_rates(fit.thin(10), 2030, causes="heart", seed=1)


def test_bad_years_that_the_causes_share_reach_the_tail_of_the_total():
    common = np.exp(np.random.default_rng(2).normal(0, 0.04, (20, 1, 1, 1)))
    data = changed(BASE, BASE.deaths.values * common)
    margins = []
    for table in (data, data.merge_causes()):
        deaths = mp.predict_deaths(fitted(table), 2017, seed=1).sum(("year", "sex", "age", "cause"))
        margins.append(float(deaths.std() / deaths.mean()))
    assert margins[0] == pytest.approx(margins[1], rel=0.1)
    assert margins[0] > 0.035


def test_a_change_of_coding_is_no_volatility_whether_declared_or_not():
    data = moved(BASE, np.where(BASE.deaths["year"] >= 2006, 0.4, 0.0))
    # Laplace's few draws of the variances would move the ratio of the two spreads by 5%.
    undeclared = fitted(data, sampler="nuts")
    declared = fitted(data, mp.StochasticTrend(coding_changes=[2006]), "nuts")
    smooth = fitted(BASE, sampler="nuts")
    assert declared.notes == ()
    assert "jump in 2006" in undeclared.notes[0]
    assert spread(declared, 2026).values == pytest.approx(spread(smooth, 2026).values, rel=0.25)
    assert undeclared.rates(2026).equals(declared.rates(2026))
    shares = declared.weights([2005, 2006]).sel(cause="cancer").mean((*DRAWS, "sex", "age"))
    assert shares.values == pytest.approx([0.3, 1 / (1 + 7 / 3 * np.exp(-0.4))], abs=0.005)


def with_a_new_cause(shares):
    data = simulated(years=(2003, 2022), ages=(60, 70), sexes=["male"], sigma=(0,), lives=1e6)
    extra = data.deaths.sum("cause") * xr.DataArray(np.pad(shares, (20 - len(shares), 0)), dims="year")
    return mp.MortalityData(
        xr.concat([data.deaths, extra.expand_dims(cause=["new"])], "cause"), data.exposure
    )


def test_a_cause_that_starts_with_the_pandemic_is_all_excess_and_may_stay(tmp_path):
    fit = fitted(with_a_new_cause([0.1, 0.15, 0.08]))
    fit.save(tmp_path / "fit.nc", data=False)
    shares = (
        mp.load(tmp_path / "fit.nc")
        .weights([2019, 2022, 2030])
        .sel(cause="new")
        .median((*DRAWS, "sex", "age"))
    )
    assert shares.values == pytest.approx([0, 0.08 / 1.08, 0.009], abs=0.004)
    low, high = fit.weights(2040).sel(cause="new").quantile([0.05, 0.95])
    assert low < 0.002
    assert high > 0.7 * 0.08 / 1.08
    excess, deaths = (
        mp.excess_deaths(fit)["excess"][2021],
        fit.data.deaths.sel(year=2021, cause="new").sum().item(),
    )
    assert excess[["all", "new", "cancer"]].tolist() == pytest.approx([deaths, deaths, 0], abs=0.15 * deaths)
    assert "The cause new is taken to start in 2020." in fit.notes


@pytest.mark.slow
def test_a_cause_with_no_deaths_gets_none_and_one_with_a_few_converges():
    fit = fitted(with_a_new_cause([0.0]))
    assert "new has no deaths" in fit.notes[0]
    assert fit.weights(2030).sel(cause="new").max() < 1e-9
    data = with_a_new_cause([0.0]).select(years=(2010, 2019))
    deaths = data.deaths.values.copy()
    deaths[[2, 7], 0, [0, 1], -1] = 1
    fit = mp.AdditiveModel(changed(data, deaths), trend=mp.StochasticTrend()).sample(seed=1, progress=False)
    assert fit.convergence.converged
    assert 0.01 < mp.predict_deaths(fit, 2020, seed=1).sel(cause="new").sum(("sex", "age")).mean() < 1


def test_an_experience_takes_the_shares_of_a_wandering_reference(wandering):
    tiny = changed(BASE, np.zeros(BASE.deaths.shape), np.full(BASE.exposure.shape, 1e-3))
    own = mp.experience_model(tiny, wandering).optimize().weights(2016).mean(DRAWS)
    assert own.values == pytest.approx(wandering.weights(2016).mean(DRAWS).values, abs=0.005)


@pytest.fixture(scope="module")
def steady():
    """Every cause but cancer has bad winters of 4%, and "other" has a pandemic in the last two years."""
    data = simulated(years=(1993, 2022), ages=range(60, 85, 5), sigma=(0, 0), lives=1e6)
    deaths = data.deaths.values.copy()
    deaths[..., 1:] *= np.exp(np.random.default_rng(3).normal(0, 0.04, (30, 1, 1, 1)))
    deaths[-2:, ..., 2] *= 1.8
    return fitted(changed(data, deaths))


def test_a_steady_cause_feels_neither_the_winters_nor_the_pandemic(steady):
    deaths = mp.predict_deaths(steady, frozen(steady, 2023), seed=1).sum(("year", "sex", "age"))
    cancer, total = deaths.sel(cause="cancer"), deaths.sum("cause")
    assert np.log(cancer).std() < 0.4 * np.log(total).std()
    last = steady.data.deaths.sel(year=2022, cause="cancer").sum().item()
    assert cancer.mean().item() == pytest.approx(0.98 * last, rel=0.02)


def test_the_graph_and_a_fit_without_data_give_the_loaded_shares(steady, tmp_path):
    one = steady.thin(1)
    graph = build(Design(steady.model))
    given = {x: one.posterior[x.name].values[0, 0] for x in graph.free_RVs}
    found = graph["weight"].eval(given, mode="FAST_COMPILE", on_unused_input="ignore")
    np.testing.assert_allclose(found, one.weights().values[0, 0], rtol=1e-9)
    one.save(tmp_path / "fit.nc", data=False)
    xr.testing.assert_allclose(mp.load(tmp_path / "fit.nc").weights(2040), one.weights(2040), rtol=1e-12)


def test_the_kernel_has_the_graphs_density_with_loadings_and_a_rough_past(steady):
    design = Design(steady.model)
    kernel, target = density_of(design), Target(build(design), {})
    assert design.loadings[0] < 0.5
    x = kernel.start + 0.01 * np.random.default_rng(0).standard_normal(kernel.size)
    order = np.empty(kernel.size, int)
    for name, at in kernel.positions.items():
        order[target.positions[name]] = at
    (found, slopes), (expected, gradient) = kernel(x), target(x[order])
    assert found == pytest.approx(expected, rel=1e-10)
    assert slopes[order] == pytest.approx(gradient, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_rough_causes_years_go_to_its_factor_and_not_to_a_path(seed):
    data = mp.simulate_population(seed=seed, causes=["mental"]).select(ages=(75, None), sexes="male")
    fit = fitted(data, sampler="nuts")
    assert fit.convergence.converged
    assert fit.posterior["sigma"].median().item() == pytest.approx(0.16, rel=3 / np.sqrt(2 * 25))
