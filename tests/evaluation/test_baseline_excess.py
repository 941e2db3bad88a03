"""Observed less expected deaths, against the forecast from chosen years."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mortality_ppl as mp
from mortality_ppl.report.causes import excess as section
from mortality_ppl.report.document import Table
from tests.cli.test_commands import run
from tests.tables import changed, simulated

RISES = np.array([0.1, 0.2, 0.05])
LATER = [2020, 2021, 2022]


@pytest.fixture(scope="module")
def data():
    """At ages whose usual improvement is the simulation's 2% a year."""
    calm = simulated(years=(2005, 2022), ages=(50, 60, 70), sexes=["male"], sigma=(), lives=1e6)
    deaths = calm.deaths.values.copy()
    deaths[-3:] *= 1 + RISES[:, None, None, None]
    return changed(calm, deaths.round())


@pytest.fixture(scope="module")
def fit(data):
    return mp.AdditiveModel(data, trend=mp.StochasticTrend()).sample(250, seed=1, sampler="laplace")


@pytest.fixture(scope="module")
def table(data):
    return mp.excess_deaths(data, baseline=(2010, 2019))


def total_of(table):
    return pd.DataFrame(table.attrs["total"]).loc["all"]


def test_it_finds_the_simulated_excess_as_straight_lines_do(data, table):
    observed = data.deaths.sel(year=LATER).sum(("sex", "age", "cause")).values
    true = observed * RISES / (1 + RISES)
    assert ((table["excess_lower"] < true) & (true < table["excess_upper"])).all()
    assert (table["expected"] + table["excess"]).values == pytest.approx(observed)
    logs = np.log(data.deaths.sum("cause") / data.exposure).sel(year=slice(2010, 2019), sex="male")
    slope, start = np.polyfit(logs["year"], logs, 1)
    lines = np.exp(start + np.outer(LATER, slope)) * data.exposure.sel(year=LATER, sex="male").values
    assert total_of(table)["expected"] == pytest.approx(lines.sum(), rel=0.01)


def test_the_total_allows_for_the_correlation_between_years(data, table):
    model = mp.AdditiveModel(data.select(years=(2010, 2019)), trend=mp.StochasticTrend())
    means = model.sample(seed=2, sampler="laplace").rates(LATER) * data.exposure.sel(year=LATER)
    totals = np.random.default_rng(2).poisson(means.sum(("year", "sex", "age")))
    width = total_of(table)["excess_upper"] - total_of(table)["excess_lower"]
    assert width == pytest.approx(np.ptp(np.quantile(totals, [0.05, 0.95])), rel=0.1)
    yearly = table["excess_upper"] - table["excess_lower"]
    assert 1.2 * np.sqrt((yearly**2).sum()) < width < yearly.sum()


def test_causes_add_up_and_masked_cells_count_on_neither_side():
    calm = mp.simulate_population(seed=1, years=(2010, 2020), causes=["external"])
    calm = calm.select(ages=(75, None), sexes="male")
    deaths = calm.deaths.values.copy()
    deaths[-1, 0, -1] = np.nan
    with pytest.warns(mp.DataWarning, match="leaves out 2 masked cells"):
        found = mp.excess_deaths(changed(calm, deaths), baseline=(2010, 2019)).loc[2020]
    assert found["excess"]["all"] == pytest.approx(found["excess"].drop("all").sum())
    assert abs(found["relative"]["all"]) < 0.1


def test_each_result_says_its_measure(fit, table, tmp_path, monkeypatch):
    own = mp.excess_deaths(fit)
    assert total_of(own)["excess"] == pytest.approx(own["excess"].sum())
    for result, measure in ((own, "above the fitted trend"), (table, "above the forecast from 2010–2019")):
        assert measure in repr(result)
        assert measure in result.attrs["notes"][-1]
        assert measure in mp.plot_excess(result, ax=Figure().add_subplot()).get_title()
    shown = [block.frame.loc["Total", "Excess"] for block in section(fit, 0) if isinstance(block, Table)]
    assert shown == pytest.approx([total_of(own)["excess"], total_of(table)["excess"]], rel=0.01)
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    assert run("excess fit.nc --baseline 2010-2019 --years 2020-2021 --out out.json").exit_code == 0
    saved = json.loads(Path("out.json").read_text())
    assert saved["measure"] == "above the forecast from 2010–2019"
    assert saved["rows"][-1]["excess"] == pytest.approx(table["excess"][:2].sum(), rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "years to compare with"),
        ({"baseline": 2019}, "a first and a last year"),
        ({"baseline": (2000, 2019)}, "from 2005 to 2022"),
        ({"baseline": (2017, 2019)}, "5 years or more"),
        ({"baseline": (2010, 2022)}, "must end before 2022"),
        ({"baseline": (2010, 2019), "years": (2019, 2021)}, "from 2020 to 2022"),
    ],
)
def test_bad_years(data, options, message):
    with pytest.raises(ValueError, match=message):
        mp.excess_deaths(data, **options)
