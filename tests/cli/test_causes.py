"""The demographers' commands, against the functions that they stand for and against sums by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from mortality_ppl.projection.tables import tidy_tables
from tests.cli.test_commands import run
from tests.cli.test_tables import result_of

DATA = "deaths.csv exposure.csv"


@pytest.fixture(scope="module")
def fit(known_fit):
    """Three draws, in which the rate is the same at every age and "mental" has a quarter of it."""
    return known_fit(np.array([0.04, 0.05, 0.06])[:, None, None])


@pytest.fixture(autouse=True)
def files(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mp, "load", lambda path: fit)
    for name, table in tidy_tables(fit.data).items():
        table.assign(simulated=True).to_csv(f"{name}.csv", index=False)


def test_observed_life_tables_say_what_they_are(fit):
    done = run(f"life-table {DATA} --year 2009,2011 --complete --without mental=50% --out out.json")
    assert "period life table of 2009,2011; e is the complete life expectancy (simulated" in done.stdout
    found = json.loads(Path("out.json").read_text())
    table = mp.life_table(fit.data, [2009, 2011], complete=True, without={"mental": 0.5})
    assert [row["e"] for row in found["rows"]] == pytest.approx(table["e"].values)
    assert (found["expectancy"], found["basis"], found["simulated"]) == ("complete", "period", True)
    assert any("independent" in note for note in found["notes"])


def test_one_file_of_deaths_is_not_taken_for_a_life_table(fit):
    tables = tidy_tables(fit.data.merge_causes())
    tables["deaths"].drop(columns="cause").merge(tables["exposure"]).to_csv("both.csv", index=False)
    found = result_of("life-expectancy both.csv")
    table = mp.life_table(fit.data, 2011)
    np.testing.assert_allclose(found[["mean", "lower", "upper"]], table[["e", "e_lower", "e_upper"]])
    assert set(found["expectancy"]) == {"complete"}


def test_a_decompositions_total_is_the_gap(fit):
    e = mp.life_expectancy(fit.data, [2009, 2011], complete=True).sel(age=65).squeeze()
    totals = "age == 'all' and cause == 'all'"
    years = result_of(f"decompose {DATA} --from 2009 --to 2011 --age 65").query(totals)
    assert years["mean"].values == pytest.approx(e.diff("year").values.ravel())
    sexes = result_of(f"decompose {DATA} --from male --to female --age 65").query(totals)
    assert sexes["mean"].item() == pytest.approx(-e.sel(year=2011).diff("sex").item())


def test_two_populations_are_compared_by_name(fit):
    for name, factor in (("deaths", 1), ("exposure", 2)):
        table = pd.read_csv(f"{name}.csv")
        south = table.assign(region="south", **{name: factor * table[name]})
        pd.concat([table.assign(region="north"), south]).to_csv(f"{name}.csv", index=False)
    e = result_of(f"life-expectancy {DATA} --by region --complete").query("age == 50")["mean"].values
    parts = result_of(f"decompose {DATA} --by region --from north --to south")
    assert parts.query("age == 'all' and cause == 'all'")["mean"].values == pytest.approx(e[2:] - e[:2])


def test_a_cut_lowers_the_standardised_rates_in_steps():
    command = "standardised-rates fit.nc --year 2011,2012,2013 --cut mental=40% --cut-by 2013 --level 0.5"
    found = result_of(command).query("sex == 'male' and cause == 'all'")
    kept = np.array([1, 0.95, 0.9])
    np.testing.assert_allclose(found[["lower", "mean", "upper"]], np.outer(kept, [4500, 5000, 5500]))


def test_a_rise_for_one_sex_at_some_ages():
    rise = "--rise mental=200% --cut-sex male --cut-ages 70+"
    found = result_of(f"standardised-rates fit.nc {rise} --year 2012 --standard 50=4,70=1")
    assert found.query("cause == 'mental'")["mean"].values == pytest.approx([1250, 1250 * (4 + 3) / 5])


def test_observed_rates_have_poisson_intervals(fit):
    found = result_of(f"standardised-rates {DATA} --year 2011 --standard 50=1").query("cause == 'all'")
    deaths = fit.data.deaths.sel(year=2011).sum(("age", "cause")).values
    each = 1e5 / fit.data.exposure.sel(year=2011).sum("age").values
    assert found["upper"].values == pytest.approx(each * (deaths + 1.644854 * deaths**0.5))


def test_burdens(fit):
    assert result_of("lifetime-risk fit.nc")["mean"].values == pytest.approx([0.25, 0.75, 1] * 2)
    lost = result_of(f"years-of-life-lost {DATA} --before-age 75").query("age == 'all' and cause == 'all'")
    expected = mp.years_of_life_lost(fit.data, 2011, before=75).sum(("age", "cause"))
    assert lost["mean"].values == pytest.approx(expected.values)


def test_a_cut_is_valued():
    Path("book.csv").write_text("product,sex,age,benefit,count\nwhole_life,male,67,1,1000\n")
    found = result_of("loss fit.nc book.csv --cut mental --events bernoulli").set_index("measure")
    q = 1 - np.exp(-0.75 * np.array([0.04, 0.05, 0.06]))
    assert found.loc["mean", "predictive"] == pytest.approx(1000 * q.mean(), rel=1e-3)


def test_a_fixed_curves_future_is_warned_of():
    for command in ("decompose fit.nc --from 2011 --to 2030", "standardised-rates fit.nc --year 2030"):
        assert "--trend stochastic" in result_of(command)["notes"][0]


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        (f"life-table {DATA} --basis cohort", 1, "no future"),
        (f"life-table {DATA} --cut mental", 2, "--cut needs a saved fit"),
        (f"lifetime-risk {DATA} --closure kannisto", 2, "need a fit"),
        (f"lifetime-risk {DATA} --out exposure.csv", 1, "also an input"),
        ("lifetime-risk fit.nc --ages 60+", 2, "need deaths"),
        ("life-table fit.nc --without mental=-25%", 2, "the part that goes"),
        ("life-table fit.nc --year 2030-2020", 2, "a later last"),
        ("forecast fit.nc --cut-by 2040", 2, "needs --cut"),
        ("forecast fit.nc --cut-ages 50-64", 2, "--cut-ages needs --cut or --rise"),
        ("forecast fit.nc --rise mental=50", 2, "the part that is added"),
        ("forecast fit.nc --rise mental=50% --cut-ages 50-62", 1, "inside the fit's group 60-64"),
        ("forecast fit.nc --cut cancer", 1, "no cause 'cancer'"),
        ("decompose fit.nc --from 2009 --to male", 2, "two years"),
    ],
)
def test_refusals(command, code, message):
    done = run(command)
    assert done.exit_code == code
    assert message in done.output
