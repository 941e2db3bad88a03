"""The cohort-component projection, against plain sums and a simulation of single lives."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.ForecastWarning")

STARTS = np.array([0, 1, *range(5, 90, 5)])
FERTILITY = pd.Series({"20-24": 0.06, "25-29": 0.1, "30-34": 0.1, "35-39": 0.04})


def hazard(age):
    return 0.002 + 3e-5 * np.exp(0.1 * np.asarray(age))


@pytest.fixture(scope="module")
def nation():
    """Simulated: all ages to 85+, and two causes."""
    rng = np.random.default_rng(1)
    widths = np.append(np.diff(STARTS), np.inf)
    coords = {"year": np.arange(2005, 2020), "sex": ["female", "male"], "age": STARTS}
    middle = STARTS + np.minimum(widths, 9) / 2
    lived = 4e4 * np.minimum(widths, 7) * np.exp(-((middle / 85) ** 6)) * np.ones((15, 2, 1))
    exposure = xr.DataArray(lived, coords).assign_coords(age_width=("age", widths))
    expected = exposure * hazard(middle) * xr.DataArray([0.3, 0.7], {"cause": ["heart", "other"]})
    data = mp.MortalityData(expected.copy(data=rng.poisson(expected)), exposure, simulated=True)
    return mp.LeeCarter(data).sample(60, seed=1)


def of_all(values):
    return values.sum([dim for dim in values.dims if dim not in ("chain", "draw", "year", "sex")])


@pytest.mark.parametrize("chance", [True, False])
@pytest.mark.parametrize("given", [{}, {"fertility": FERTILITY, "migration": {2020: 9000, 2024: -600_000}}])
def test_people_are_conserved_in_every_draw(nation, given, chance):
    found = mp.project_population(nation, range(2020, 2027), chance=chance, seed=1, **given)
    sums = found.map(of_all)
    ends = sums["people"] + sums["entrants"] + sums["migration"] - sums["deaths"] - sums["leavers"]
    np.testing.assert_allclose(ends[:, :, :-1], sums["people"][:, :, 1:], rtol=0, atol=0 if chance else 1e-6)
    assert found["people"].min() >= 0
    assert ("nobody migrates" in " ".join(found.attrs["notes"])) == (not given)


def test_a_small_population_agrees_with_a_simulation_of_its_individuals(given_fit):
    ages, repeats = np.arange(80, 96), 4000
    m = 0.05 * np.exp(0.12 * (ages - 80))
    fit = given_fit(np.tile(m, (repeats, 1)), ages)
    start = xr.DataArray([np.arange(19, 3, -1)], {"sex": ["female"], "age": ages})
    found = mp.project_population(fit, range(2012, 2016), population=start, seed=1).isel(chain=0, sex=0)

    # Each life has its own birthday, and dies when its hazard has added up to an exponential draw.
    rng = np.random.default_rng(2)
    age = np.repeat(ages, start.values[0]) + rng.random((repeats, int(start.sum())))
    added = np.append(0, m.cumsum())
    at_death = np.interp(
        np.interp(age, np.arange(80, 97), added) + rng.exponential(size=age.shape), added, np.arange(80, 97)
    )
    is_old = {"deaths": (at_death >= 85) & (at_death < 96) & (np.floor(at_death - age) == 3)}
    is_old["people"] = (age + 3 >= 85) & (at_death > age + 3)
    last = found.sel(year=2015, age=slice(85, None))
    for name, lives in is_old.items():
        ours, theirs = of_all(last[name]).values, lives.sum(axis=1)
        assert ours.mean() == pytest.approx(theirs.mean(), rel=0.015)
        assert ours.std() == pytest.approx(theirs.std(), rel=0.06)
    lived = (np.minimum(at_death, age + 4) - np.maximum(age + 3, 85)).clip(0).sum(axis=1)
    assert of_all(last["exposure"]).mean() == pytest.approx(lived.mean(), rel=0.015)


def test_a_stationary_population_stays_as_it_is(given_fit):
    ages = np.arange(60, 100)
    m = hazard(ages).clip(max=0.4)
    alive = np.exp(-np.append(0, m.cumsum()))
    lived = xr.DataArray(1e5 * -np.diff(alive) / m, {"age": ages}).expand_dims(year=[2011], sex=["female"])
    fit = given_fit(m, ages)
    data = mp.MortalityData((lived * m).expand_dims(cause=["all"]), lived)
    fit = mp.Fit(mp.AdditiveModel(data, risk_factors=[], trend=mp.ArctanTrend()), fit.idata)
    found = mp.project_population(fit, [2012, 2020, 2070], chance=False)
    assert found["entrants"].values == pytest.approx(1e5)
    for year in found["year"]:
        assert found["exposure"].sel(year=year).values.ravel() == pytest.approx(
            lived.values.ravel(), rel=0.015
        )


def test_the_first_year_goes_on_from_the_groups_of_the_last(nation):
    found = mp.project_population(nation, 2020, chance=False, seed=1)
    deaths = of_all(found["deaths"].sel(age=slice(85, None))).values.ravel()
    lived = of_all(found["exposure"].sel(age=slice(85, None))).values.ravel()
    assert (deaths / lived).mean() == pytest.approx(float(nation.rates(2020).sel(age=85).mean()), rel=0.03)
    # The closure's error does not pass for doubt about next year.
    assert deaths.std() / deaths.mean() < 0.03
    assert float(found["people"].sum(("sex", "age")).mean()) == pytest.approx(
        float(nation.data.exposure[-1].sum()), rel=0.005
    )


def test_births_fertility_and_migrants_are_as_given(nation, tmp_path):
    (path := tmp_path / "net.csv").write_text(
        "Net migration\nAge;Women;Men;Total\n20-24;500;1000;1500\n25-29;-50;0;-50"
    )
    found = mp.project_population(
        nation, range(2020, 2024), births={2020: 20_500, 2022: 41_000}, migration=path, chance=False
    ).isel(chain=0, draw=0)
    assert found["entrants"].sel(sex="female").values == pytest.approx([10_000, 15_000, 20_000, 20_000])
    assert found["migration"].sel(year=2021, age=[19, 22, 29]).values.tolist() == [[0, 100, -10], [0, 200, 0]]
    fertile = mp.project_population(nation, 2020, fertility=FERTILITY, chance=False).isel(
        chain=0, draw=0, year=0
    )
    women = fertile["exposure"].sel(sex="female", age=slice(20, 39)).values.reshape(4, 5).sum(axis=1)
    assert float(fertile["entrants"].sum()) == pytest.approx(women @ FERTILITY, rel=1e-4)
    drawn = xr.DataArray(1000.0 * np.arange(60), dims="draw")
    moved = mp.project_population(nation, 2020, migration=drawn, chance=False)["migration"]
    assert moved.sum(("sex", "age")).values.ravel() == pytest.approx(drawn.values)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"fertility": 1000 * FERTILITY}, "not per thousand"),
        ({"fertility": 1.5}, "by the mother's age"),
        ({"births": -1}, "negative"),
        ({"population": pd.DataFrame({"sex": ["f", "m"], "age": "0-4", "n": 9})}, "every age of the fit"),
        ({"migration": xr.DataArray([1.0], dims="region")}, "not region"),
    ],
)
def test_what_cannot_be_meant_is_refused(nation, given, message):
    with pytest.raises(mp.DataError, match=message):
        mp.project_population(nation, 2020, **given)


def test_predict_deaths_ages_the_population(nation):
    projected = mp.project_population(nation, [2030, 2050], seed=3)["deaths"]
    predicted = mp.predict_deaths(nation, [2019, 2050], seed=3)
    assert of_all(predicted.sel(year=2050)).equals(of_all(projected.sel(year=2050)))
    assert float(predicted.sel(year=2019).mean("draw").sum()) == pytest.approx(
        float(nation.data.deaths[-1].sum()), rel=0.02
    )


def test_a_group_is_projected_population_by_population(nation):
    data = nation.data.merge_causes()
    fits = mp.LiLee({"A": data, "B": mp.MortalityData(data.deaths * 2, data.exposure * 2)}).sample(20, seed=1)
    together = mp.project_population(fits, [2020, 2025], births={"A": 1e4, "B": 3e4}, chance=False, seed=1)
    alone = mp.project_population(fits["B"], [2020, 2025], births=3e4, chance=False, seed=1)
    np.testing.assert_allclose(together["people"].sel(population="B"), alone["people"])
    assert list(mp.decompose_deaths(together, 2020, 2025).index) == [("A", "all"), ("B", "all")]
    predicted = mp.predict_deaths(fits, 2025, seed=1).sum(("year", "sex", "age", "cause")).mean("draw")
    assert (predicted.sel(population="B") / predicted.sel(population="A")).item() == pytest.approx(
        2, rel=0.01
    )
    with pytest.raises(mp.DataError, match="births of each population"):
        mp.project_population(fits, 2020, births=1e4)


def test_the_parts_of_a_change_are_the_means_over_every_order(nation):
    scale = xr.DataArray(np.outer(np.arange(15), STARTS) / 2000 + 1, dims=("year", "age"))
    data = mp.MortalityData(nation.data.deaths * scale**0.7, nation.data.exposure * scale)
    lived = data.exposure.sel(year=[2005, 2019]).values.reshape(2, -1)
    rates = data.deaths.sel(year=[2005, 2019], cause="heart").values.reshape(2, -1) / lived
    parts = np.zeros(3)
    for order in itertools.permutations(range(3)):
        at, before = [0, 0, 0], lived[0] @ rates[0]
        for i in order:
            at[i] = 1
            now = lived[at[0]].sum() * lived[at[1]] / lived[at[1]].sum() @ rates[at[2]]
            parts[i], before = parts[i] + (now - before) / 6, now
    found = mp.decompose_deaths(data, 2005, 2019).loc["heart"]
    assert found[["growth", "ageing", "risk"]].tolist() == pytest.approx(parts)
    assert found["change"] == pytest.approx(parts.sum())


def test_the_plots_and_the_command_show_the_projection(nation, tmp_path):
    found = mp.project_population(nation, range(2020, 2031), migration=5000, seed=1)
    median = found["people"].sel(year=2030, sex="female").median(("chain", "draw"))
    assert mp.plot_pyramid(found, 2030).patches[0].get_data().values == pytest.approx(median.values)
    heart = found["deaths"].sel(cause="heart").sum(("sex", "age"))
    line, dots = mp.plot_deaths(found, causes="heart", data=nation.data).lines
    assert np.asarray(line.get_ydata()) == pytest.approx(heart.median(("chain", "draw")).values)
    assert np.asarray(dots.get_ydata())[0] == nation.data.deaths[0].sel(cause="heart").sum()
    nation.save(tmp_path / "fit.nc")
    command = (
        f"project {tmp_path}/fit.nc --years 2020-2030 --migration 5000 --seed 1 --out {tmp_path}/out.csv"
    )
    done = CliRunner().invoke(app, command)
    assert done.exit_code == 0, done.output
    rows = pd.read_csv(tmp_path / "out.csv").query("year == 2030 and sex == age == 'all'").set_index("cause")
    assert rows.loc["heart", "deaths"] == pytest.approx(float(heart.sel(year=2030).mean()), rel=1e-5)
    assert rows.loc["all", "people"] == pytest.approx(
        float(found["people"].sel(year=2030).mean("draw").sum()), rel=1e-5
    )
