"""Lasting changes of causes, and what they do against their baseline."""

import itertools

import numpy as np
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
def fits():
    options = {"years": (2002, 2011), "causes": ["mental"]}
    data = {name: mp.simulate_population(seed=seed, **options) for seed, name in enumerate("AB")}
    old = {name: each.select(ages=(70, None), sexes="male") for name, each in data.items()}
    return mp.CoherentModel(old).sample(250, seed=1, sampler="laplace").thin(8)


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
