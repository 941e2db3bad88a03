"""The default trend on long tables of all ages."""

import matplotlib.figure
import numpy as np
import pytest

import mortality_ppl as mp
from mortality_ppl.model.components.periods import AgePaths
from mortality_ppl.model.design import Design
from mortality_ppl.model.grid import Patterns
from mortality_ppl.model.noise import Noise
from tests.tables import changed, simulated

DRAWS = ("chain", "draw")
GROUPS = [0, 1, *range(5, 101, 5)]


def fitted(model):
    return model.sample(100, seed=1, sampler="laplace")


def at_birth(fit, year):
    return mp.life_expectancy(fit, year, complete=False).sel(age=0).median(DRAWS).values


def whole(data_dir, code):
    return mp.read_data(*(data_dir / "recent" / code / f"{name}.csv" for name in ("deaths", "exposure")))


def test_paths_at_knots_have_the_covariance_of_their_recursion():
    data = simulated(years=(1980, 2019), ages=(60,), sexes=["male"])
    options = {"slope": 0.25, "persistence": 0.95, "kept": 0.9, "stream": 0}
    paths = AgePaths(name="x", patterns=Patterns.of_each_group(data), **options)
    rng = np.random.default_rng(1)
    n = 40_000
    years = np.array([1980, 2008, 2018, 2020, 2029])
    (known,) = paths.terms(data, years)
    ours = rng.standard_normal((n, known.basis.shape[-1])) @ known.basis[:, 0, 0].T
    (new,) = paths.future(data, {}, Noise(1.0 + np.arange(n), np.arange(2020, 2030), np.inf))
    ours[:, 3:] += new.coefficients[:, 0, [0, 9], 0]

    x = slope = np.zeros(n)
    simulated_paths = {}
    for year in range(1880, 2030):
        slope = 0.95 * slope + 0.25 * rng.standard_normal(n)
        x = simulated_paths[year] = 0.9 * x + slope + rng.standard_normal(n)
    theirs = np.transpose([simulated_paths[year] - simulated_paths[2019] for year in years])
    assert ours.std(axis=0) == pytest.approx(theirs.std(axis=0), rel=0.02)
    assert np.corrcoef(ours.T) == pytest.approx(np.corrcoef(theirs.T), abs=0.03)


def test_the_model_grows_more_slowly_than_the_years():
    short, long = (
        Design(mp.AdditiveModel(simulated(years=(first, 2019), ages=range(0, 100, 5), sigma=()))).size
        for first in (1990, 1900)
    )
    assert long < 2.5 * short


def test_wars_in_the_distant_past_do_not_reach_the_forecast():
    calm = simulated(years=(1900, 2019), ages=range(20, 80, 10), sigma=(), lives=1e6)
    deaths = calm.deaths.values.copy()
    deaths[[14, 15, 16, 17, 18, 40, 41, 42, 43, 44], 1, :3] *= [[20], [10], [3]]
    plain, war = (fitted(mp.AdditiveModel(data)) for data in (calm, changed(calm, deaths)))
    assert war.convergence.converged
    expected, found = (np.log(fit.rates(2050)) for fit in (plain, war))
    assert abs((found.mean(DRAWS) - expected.mean(DRAWS)) / expected.std(DRAWS)).max() < 0.5
    assert (found.std(DRAWS) < 1.3 * expected.std(DRAWS)).all()


@pytest.mark.parametrize("code", ["ESP", "JPN", "POL"])
def test_a_whole_download_has_the_outlook_of_its_last_thirty_years(data_dir, code):
    data = whole(data_dir, code).group_ages(GROUPS)
    fit, short = (fitted(mp.AdditiveModel(x)) for x in (data, data.select(years=(1994, None))))
    assert fit.convergence.converged
    assert 1 < min(gains := at_birth(fit, 2050) - at_birth(fit, 2019)) < max(gains) < 10
    assert at_birth(fit, 2050) == pytest.approx(at_birth(short, 2050), abs=1)


def test_frances_rates_above_1_at_age_105_do_not_move_its_factor(data_dir):
    data = whole(data_dir, "FRA").select(years=(1994, None), ages=(50, None))
    fit = mp.AdditiveModel(data).optimize()
    assert fit.convergence.converged
    expected = (fit.rates(2023) * data.exposure.sel(year=2023)).sum().item()
    assert expected == pytest.approx(data.deaths.sel(year=2023).sum().item(), rel=0.03)


@pytest.mark.slow
def test_three_large_countries_gain_together(data_dir):
    data = {code: whole(data_dir, code).group_ages(GROUPS) for code in ("ESP", "FRA", "JPN")}
    fits = fitted(mp.CoherentModel(data))
    assert fits.convergence.converged
    gains = np.array([at_birth(fit, 2050) - at_birth(fit, 2019) for fit in fits.values()])
    assert 1 < gains.min() < gains.max() < 10


def test_the_effects_are_those_that_were_simulated():
    calm = simulated(years=(1990, 2019), ages=range(55, 75), sexes=["male"], sigma=(), lives=1e6)
    born = (calm.deaths["year"] - calm.deaths["age"]).values[:, None, :, None]
    fit = fitted(mp.AdditiveModel(changed(calm, calm.deaths.values * np.where(born == 1940, 1.1, 1.0))))
    effects = fit.effects().mean(DRAWS).sel(sex="male")
    cohorts = effects["cohort"].sel(birth=[1939, 1940, 1941]).values
    assert 0.7 < (cohorts[1] - cohorts[::2].mean()) / np.log(1.1) < 1  # the prior smooths it a little
    assert effects["period"].values == pytest.approx(0.02 * (2019 - np.arange(1990, 2020)), abs=0.02)

    ax = mp.plot_effect(fit, "cohort", ax=matplotlib.figure.Figure().add_subplot())
    births, drawn = ax.lines[0].get_data()
    assert births[drawn.argmax()] == 1940


def test_the_papers_effects_are_its_curve_and_its_gamma():
    data = simulated(ages=(60, 61, 62), sexes=["male"], sigma=())
    fit = mp.AdditiveModel(data, cohort=True).optimize()
    effects = fit.effects([2013, 2014]).squeeze()
    assert effects["cohort"].values == pytest.approx(fit.posterior["gamma"].values.ravel())
    assert effects["period"].values == pytest.approx([-fit.posterior["beta"].mean().item(), 0], rel=0.02)
    with pytest.raises(ValueError, match="not 'cohort'"):
        mp.plot_effect(mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize(), "cohort")
