"""Lasting changes of causes, and what they do against their baseline."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.ForecastWarning", "ignore:.*constant closure")
LEVEL = {"closure": "constant", "max_age": 130}


@pytest.fixture(scope="module")
def level(known_fit):
    """Two draws whose rates are 0.03 and 0.04 at every age; "mental" has a quarter of the deaths."""
    return known_fit(np.array([0.03, 0.04])[:, None, None])


@pytest.fixture(scope="module")
def fit():
    return mp.LeeCarter(mp.simulate_population(seed=1, causes=["mental"])).sample(20, seed=1)


@pytest.fixture(scope="module")
def fits(coherent):
    return coherent.thin(8)


def by_cause(fit, years):
    return fit.rates(years) * fit.weights(years)


def test_only_the_chosen_cells_change(fit):
    years = [2011, 2016, 2030]
    changed = mp.cut_causes(fit, {"other": 0.2}, rises={"mental": 0.5}, sexes="male", ages=(55, 69), by=2021)
    expected = by_cause(fit, years)
    for (year, reached), age in itertools.product({2016: 0.5, 2030: 1}.items(), (55, 60, 65)):
        expected.loc[:, :, year, "male", age, "mental"] *= 1 + 0.5 * reached
        expected.loc[:, :, year, "male", age, "other"] *= 1 - 0.2 * reached
    xr.testing.assert_allclose(by_cause(changed, years), expected)
    assert any("mental 50% higher among males at ages 55 to 69" in text for text in changed.notes)


def test_single_ages_change_exactly_between_the_limits(fit):
    both = {"mental": 0.5, "other": 0.5}
    for ages, changed in {(25, 64): range(50, 65), (85, None): range(85, 121)}.items():
        tables = [mp.life_table(x, 2030) for x in (mp.cut_causes(fit, rises=both, ages=ages), fit)]
        ratio = (tables[0]["m"] / tables[1]["m"])["male"]
        assert ratio.values == pytest.approx([1.5 if age in changed else 1 for age in ratio.index])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": "mental", "ages": (52, 64)}, "52 lies inside the fit's group 50-54"),
        ({"cuts": "mental", "ages": (50, 65)}, "65 lies inside the fit's group 65-69"),
        ({"cuts": "mental", "ages": (90, None)}, "last group"),
        ({"cuts": "mental", "ages": (50, 89)}, "last group"),
        ({"cuts": "mental", "ages": (25, 49)}, "the fit begins at 50"),
        ({"cuts": "mental", "ages": (64, 50)}, "a later last"),
        ({"cuts": "mental", "sexes": "men"}, "no sex 'men'"),
        ({"cuts": "mental", "sexes": []}, "empty"),
        ({"cuts": {"mental": -0.5}}, "rises="),
        ({"rises": {"mental": -0.5}}, "50% higher"),
        ({"rises": {"drugs": 0.5}}, "no cause 'drugs'"),
        ({"cuts": "mental", "rises": {"mental": 0.5}}, "both"),
    ],
)
def test_refusals(level, options, message):
    with pytest.raises(ValueError, match=message):
        mp.cut_causes(level, **options)


@pytest.mark.parametrize("data", [None, False])
def test_a_scenario_of_two_changes_saves_and_loads(fit, tmp_path, data):
    first = mp.cut_causes(fit, rises={"mental": 0.5}, sexes="male", ages=(50, 64), by=2035)
    scenario = mp.cut_causes(first, {"other": 0.1}).thin(5)
    scenario.save(tmp_path / "scenario.nc", data=data)
    loaded = mp.load(tmp_path / "scenario.nc")
    xr.testing.assert_equal(by_cause(loaded, [2005, 2050]), by_cause(scenario, [2005, 2050]))
    assert set(scenario.notes) <= set(loaded.notes)


def test_a_groups_scenario_is_that_of_each_population_and_of_their_total(fits, tmp_path):
    options = {"rises": {"mental": 1.0}, "ages": (75, 79), "by": 2020}
    mp.cut_causes(fits, **options).save(tmp_path / "scenario.nc")
    loaded = mp.load(tmp_path / "scenario.nc")
    for found, baseline in [(loaded["A"], fits["A"]), (loaded["B"], fits["B"]), (loaded.total, fits.total)]:
        expected = mp.life_expectancy(mp.cut_causes(baseline, **options), 2030)
        xr.testing.assert_allclose(mp.life_expectancy(found, 2030), expected)
    exposure = [each.data.exposure.isel(year=-1, drop=True) for each in fits.values()]
    deaths = sum(each.rates(2030) * lives for each, lives in zip(loaded.values(), exposure, strict=True))
    np.testing.assert_allclose(loaded.total.rates(2030), deaths / sum(exposure))


def test_a_portfolios_fit_keeps_the_scenario_that_it_follows(fits, tmp_path):
    scenario = mp.cut_causes(fits["A"], {"other": 0.5}, by=2040)
    portfolio = mp.experience_model(fits["B"].data.merge_causes(), scenario).optimize()
    portfolio.save(tmp_path / "portfolio.nc")
    xr.testing.assert_allclose(mp.load(tmp_path / "portfolio.nc").rates(2030), portfolio.rates(2030))


def test_a_level_rate_gives_the_deaths_avoided_and_the_years_gained_in_closed_form(known_fit):
    m, young = np.array([0.3, 0.4]), 1000
    fit = known_fit(m[:, None, None], sigma=0.0)
    people = {sex: dict.fromkeys(range(50, 111), 0) | {60: young} for sex in ("female", "male")}
    people = pd.DataFrame(people).rename_axis(index="age", columns="sex").stack().to_xarray()
    scenario = mp.cut_causes(fit, {"mental": 0.4}, sexes="male")
    options = {"population": people, "closure": "constant", "level": 0.5, "seed": 1}
    table = mp.compare_scenario(scenario, [2012, 2016], **options)

    def spared(years):
        return young * (np.exp(-0.9 * m * years) - np.exp(-m * years))

    expected = {
        "deaths_avoided": spared(5) - spared(4),
        "cumulative_deaths_avoided": spared(5),
        "years_gained": 1 / (0.9 * m) - 1 / m,
    }
    for name, draws in expected.items():
        found = table.loc[2016, [f"{name}_lower", name, f"{name}_upper"]]
        quartiles = np.quantile(draws, [0.25, 0.5, 0.75])
        np.testing.assert_allclose(found.loc["male"], quartiles, rtol=1e-5)
        np.testing.assert_allclose(found.loc["female"], 0, atol=1e-9)
        np.testing.assert_allclose(found.loc["total"], quartiles / (1 + (name == "years_gained")), rtol=1e-5)
    mental = mp.compare_scenario(scenario, 2016, causes="mental", **options).loc[2016, "male"]
    dead = young * (0.25 * -np.expm1(-5 * m) - 0.15 / 0.9 * -np.expm1(-0.9 * 5 * m))
    assert mental["cumulative_deaths_avoided"] == pytest.approx(dead.mean())


def test_both_sides_share_their_futures_and_their_bad_years(fits):
    table = mp.compare_scenario(mp.cut_causes(fits, {"mental": 0}), 2015)
    np.testing.assert_allclose(table.drop(columns="level"), 0, atol=1e-6)
    assert table.index.tolist() == [("A", 2015, "male"), ("B", 2015, "male")]


def test_a_baseline_may_be_another_scenario_of_the_same_draws(fit):
    lower = mp.cut_causes(fit, "mental")
    there = mp.compare_scenario(lower, 2015, age=65, seed=1)
    back = mp.compare_scenario(fit, 2015, baseline=lower, age=65, seed=1)
    np.testing.assert_allclose(
        back[["deaths_avoided", "years_gained"]], -there[["deaths_avoided", "years_gained"]]
    )
    with pytest.raises(ValueError, match="the same draws"):
        mp.compare_scenario(lower, 2015, baseline=fit.model.sample(20, seed=2))
    with pytest.raises(ValueError, match="no scenario"):
        mp.compare_scenario(fit, 2015)
