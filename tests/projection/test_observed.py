"""Life tables and the answers by cause, for observed deaths."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from benchmarks import paper
from tests.noting import noting
from tests.tables import changed


def table_of(rates, ages, widths, lives=1e6, causes=("all",), years=(2000,), sexes=("male",)):
    """Made-up data with these rates (year, sex, age, cause)."""
    coords = {"year": list(years), "sex": list(sexes), "age": ages}
    rates = np.broadcast_to(rates, (len(years), len(sexes), len(ages), len(causes)))
    deaths = xr.DataArray(lives * rates, coords | {"cause": list(causes)}).assign_coords(
        age_width=("age", widths)
    )
    return mp.MortalityData(deaths, xr.DataArray(np.full(rates.shape[:3], lives), coords), simulated=True)


def at_start(data, year, **options):
    return mp.life_expectancy(data, year, complete=True, **options).isel(chain=0, draw=0, age=0).values


@pytest.fixture(scope="module")
def germany(data_dir):
    return mp.read_data(*(data_dir / "causes/DEU" / f"{name}.csv" for name in ("deaths", "exposure")))


def test_hmds_printed_table_is_rebuilt_from_its_m(data_dir):
    printed = pd.read_csv(data_dir / "formats/life_tables/mltper_1x1.txt", sep=r"\s+", skiprows=2)
    years = printed["Year"].unique()
    data = table_of(
        printed["mx"].values.reshape(-1, 1, 111, 1), range(111), [1] * 110 + [np.inf], years=years
    )
    table = mp.life_table(data, years, complete=True)
    assert np.abs(table["e"].values - printed["ex"]).max() < 0.02
    assert np.abs(table["a"].values - printed["ax"]).max() < 0.006
    for ours, theirs in {"l": "lx", "d": "dx", "L": "Lx"}.items():
        assert np.abs(table[ours].values - printed[theirs]).max() < 15  # m is printed to five places
    assert table["T"].values == pytest.approx(table["l"].values * table["e_complete"].values)


def test_groups_and_single_ages_agree(data_dir):
    single = mp.read_data(*(data_dir / "recent/FRA" / f"{name}.csv" for name in ("deaths", "exposure")))
    exact = at_start(single, 2019)
    grouped = single.group_ages([0, 1, *range(5, 105, 5)])
    assert at_start(grouped, 2019) == pytest.approx(exact, abs=0.05)
    assert at_start(grouped, 2019, grouped=False) == pytest.approx(exact, abs=0.05)
    assert at_start(single.group_ages(5), 2019) == pytest.approx(exact, abs=0.05)
    with noting("from age 90 on is the converging closure"):
        assert at_start(single.select(ages=(0, 89)), 2019) == pytest.approx(exact, abs=0.15)
    curtate = mp.life_expectancy(single, 2019, complete=False)
    assert curtate.attrs["expectancy"] == "curtate"
    assert curtate.isel(age=0).values.ravel() == pytest.approx(exact - 0.5, abs=0.01)


def test_chiangs_interval_is_the_spread_of_simulated_tables():
    ages = np.arange(50, 90, 5)
    rates = 0.005 * np.exp(0.1 * (ages - 50))[:, None]
    data = table_of(rates, ages, [5] * 7 + [np.inf], lives=2000, years=range(1001, 1401))
    drawn = changed(data, np.random.default_rng(1).poisson(data.deaths.values).astype(float))
    spread = mp.life_expectancy(drawn, range(1001, 1401), complete=True).sel(age=50).std().item()
    row = mp.life_table(data, 1001, complete=True).loc["male", 50]
    assert (row["e_upper"] - row["e"]) / 1.645 == pytest.approx(spread, rel=3 / np.sqrt(2 * 400))


def test_constant_causes_give_the_closed_forms():
    data = table_of([0.02, 0.03], range(75, 86), [1] * 10 + [np.inf], causes=("a", "b"))
    assert at_start(data, 2000) == pytest.approx(1 / 0.05)
    assert at_start(data, 2000, without=["a"]) == pytest.approx(1 / 0.03)
    assert at_start(data, 2000, without={"a": 0.25}) == pytest.approx(1 / 0.045)
    assert "independent" in mp.life_expectancy(data, 2000, without="a").attrs["notes"][-1]
    assert mp.lifetime_risk(data, 2000).values.ravel() == pytest.approx([0.4, 0.6])
    assert mp.years_of_life_lost(data, 2000).sel(cause="a").values.ravel() == pytest.approx(2e4 * 20)
    short = mp.years_of_life_lost(data, 2000, before=80).sel(cause="a").values.ravel()
    assert short == pytest.approx(2e4 * np.maximum(79.5 - np.arange(75, 86), 0))


def gompertz_population(start, growth=0.0):
    """Two causes in groups of five years up to an open one, and the exact e(50) with a part of the rate."""
    ages = np.arange(50, 125, 0.01) + 0.005
    force = 1 / (1 + np.exp(-(0.45 + 0.12 * (ages - 105))))

    def alive(part):
        return np.exp(-0.01 * part * (force.cumsum() - force / 2))

    starts = np.arange(50, start + 1, 5)
    lives = alive(1) * np.exp(-growth * ages)
    first = np.searchsorted(ages, starts)
    m = np.add.reduceat(lives * force, first) / np.add.reduceat(lives, first)
    data = table_of(m[:, None] * [0.4, 0.6], starts, [5] * (len(starts) - 1) + [np.inf], causes=("a", "b"))
    return data, lambda part: 0.01 * alive(part).sum()


def test_an_early_open_group_is_closed_as_a_fit_is():
    data, _ = gompertz_population(75, growth=0.04)
    m = (data.deaths.sum("cause") / data.exposure).values.ravel()
    steady = table_of(m[:, None], data.deaths["age"].values, [5] * 5 + [np.inf], years=range(2006, 2012))
    fit = mp.AdditiveModel(steady, trend=mp.ArctanTrend(), risk_factors=[]).optimize()
    found = mp.life_expectancy(data, 2000).sel(age=75).item()
    assert found == pytest.approx(mp.life_expectancy(fit, 2011).sel(age=75).item(), abs=0.01)
    assert found < 1 / m[-1] - 0.5


def test_an_open_group_that_cannot_be_closed_is_refused():
    data = table_of(np.array([[0.001], [0.003], [0.02]]), [30, 40, 50], [10, 10, np.inf])
    with pytest.raises(mp.DataError, match=r"50\+ is too wide"):
        mp.life_expectancy(data, 2000)
    with pytest.warns(mp.DataWarning, match="from age 65 on"):
        mp.life_expectancy(gompertz_population(65)[0], 2000)


def test_a_late_open_group_keeps_one_over_m():
    data, _ = gompertz_population(85, growth=0.04)
    crude = (data.exposure / data.deaths.sum("cause")).sel(age=85).item()
    assert mp.life_expectancy(data, 2000).sel(age=85).item() == pytest.approx(crude)


@pytest.mark.parametrize("start", [75, 85, 95])
def test_the_gain_without_a_cause_does_not_depend_on_the_open_group(start):
    data, exact = gompertz_population(start)
    gain = at_start(data, 2000, without="a") - at_start(data, 2000)
    assert gain == pytest.approx(exact(0.6) - exact(1), rel=0.03)


@pytest.mark.parametrize(("lives", "rate"), [(300, 0.02), (1e6, 0.02), (100, 0.11)])
def test_an_incredible_open_group_is_replaced(lives, rate):
    data = table_of(np.array([[0.06], [0.11], [rate]]), [80, 85, 90], [5, 5, np.inf], lives=lives)
    found = mp.life_expectancy(data, 2000)
    assert 3.5 < found.sel(age=90).item() < 5.5  # the range of national tables
    assert "too low to be credible" in found.attrs["notes"][-1]


def stepwise(data, old, new):
    """What each age's rates add to e as the year ``new`` replaces ``old``, from the youngest up."""
    rates = data.deaths / data.exposure
    found = []
    for count in range(data.deaths.sizes["age"] + 1):
        mixed = np.concatenate([rates.sel(year=new)[:, :count], rates.sel(year=old)[:, count:]], axis=1)
        one_year = data.select(years=old)
        found.append(at_start(changed(one_year, mixed * one_year.exposure.values[..., None]), old))
    return np.diff(found, axis=0).T


def test_a_decomposition_adds_up_and_is_stepwise_replacement(germany):
    parts = mp.decompose(germany, 1995, 2019)
    assert parts.sum(("age", "cause")).values == pytest.approx(
        at_start(germany, 2019) - at_start(germany, 1995)
    )
    both_ways = (stepwise(germany, 1995, 2019) - stepwise(germany, 2019, 1995)) / 2
    assert parts.sum("cause").values == pytest.approx(both_ways, abs=1e-9)
    assert parts.sum(("sex", "age")).idxmax().item() == "circulatory"
    women, men = at_start(germany, 2019)
    assert mp.decompose(germany, "male", "female", year=2019).sum().item() == pytest.approx(women - men)


def test_causes_that_cancel_still_show_and_two_populations_compare():
    one, other = (table_of(x, [90, 91], [1, np.inf], causes=("a", "b")) for x in ([0.02, 0.03], [0.03, 0.02]))
    parts = mp.decompose({"one": one, "other": other}, "one", "other", year=2000).sum(("sex", "age"))
    assert parts.values == pytest.approx([-0.01 / 0.05**2, 0.01 / 0.05**2], rel=0.01)  # e = 1 / m
    assert mp.decompose(one, other, year=2000).sum().item() == pytest.approx(0, abs=1e-9)


def test_standardised_rates_are_the_weighted_sums(data_dir):
    data = paper.recent("NLD", (2018, 2019), (0, None), data_dir)
    single = mp.read_data(*(data_dir / "recent/NLD" / f"{name}.csv" for name in ("deaths", "exposure")))
    abridged = single.select(years=(2018, 2019)).group_ages([0, 1, *range(5, 100, 5)])
    weights = [1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000]
    weights = np.array([*weights, 4000, 2500, 1500, 800, 200])
    expected = (abridged.deaths.values[..., 0] / abridged.exposure.values) @ weights
    assert mp.standardised_rates(single, [2018, 2019]).values[..., 0] == pytest.approx(expected)
    assert mp.standardised_rates(data).values[..., 0] == pytest.approx(expected, rel=0.002)
    old = mp.standardised_rates(abridged.select(ages=(85, None)))
    rates = (abridged.deaths.values[..., 0] / abridged.exposure.values)[..., -3:]
    assert old.values[..., 0] == pytest.approx(1e5 * rates @ [0.6, 0.32, 0.08])
    assert "do not compare" in old.attrs["notes"][-1]


@pytest.mark.parametrize(
    ("standard", "young"), [("esp2013", 0.05), ("who", 0.0886 / 1.00035), ("us2000", 0.069135)]
)
def test_each_standards_part_under_five(standard, young):
    data = table_of(np.array([[0.01], [0.0]]), [0, 5], [5, np.inf])
    assert mp.standardised_rates(data, standard=standard).item() == pytest.approx(1000 * young)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: mp.life_table(d, 2000, basis="cohort"), "have no future"),
        (lambda d: mp.life_table(d, 2001), "and not 2001"),
        (lambda d: mp.life_table(d, 2000, age=82), r"one of \[80, 85\]"),
        (lambda d: mp.life_table(d, 2000, without=["c"]), "no cause 'c'"),
        (lambda d: mp.life_table(d, 2000, without=["a", "b"]), "nobody would die"),
        (lambda d: mp.life_table(d, 2000, without={"a": 25}), "0.25 for 25%"),
        (
            lambda d: mp.life_table(changed(d, d.deaths.values * [[np.nan], [1]]), 2000),
            "2000, male, age 80-84",
        ),
        (lambda d: mp.standardised_rates(d, standard="esp"), "esp2013"),
        (lambda d: mp.decompose(d, "male", "female"), "two sexes"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(ValueError, match=message):
        call(table_of([0.02, 0.03], [80, 85], [5, np.inf], causes=("a", "b")))


def test_observed_data_take_no_closure():
    with pytest.raises(ValueError, match="closure is for fits"):
        mp.lifetime_risk(mp.simulate_population(seed=1), 2011, closure="kannisto")
