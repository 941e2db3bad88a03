"""The commands that forecast, value and report."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.projection.tables import tidy_tables
from tests.tables import simulated

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")


def run(command, *more):
    result = CliRunner().invoke(app, [*command.split(), *map(str, more)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def saved():
    return json.loads(Path("out.json").read_text())


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, known_fit):
    monkeypatch.chdir(tmp_path)
    known_fit([[[0.01]]], sigma=0.0, likelihood="binomial").save("fit.nc")
    Path("book.csv").write_text("product,sex,age,benefit,term,count,group\nterm,male,62,1000,1,5000,=1+1\n")


def test_forecast():
    run("forecast fit.nc --years 2012-2013 --causes mental --seed 1 --out out.csv")
    table = pd.read_csv("out.csv")
    assert len(table) == 2 * 2 * 8
    np.testing.assert_allclose(table["mean"], 0.0025)
    assert ((table["lower"] < 0.0025) & (table["upper"] > 0.0025) & table["simulated"]).all()
    run("forecast fit.nc --out out.json")
    assert "--trend stochastic" in saved()["notes"][0]


def test_backtest():
    data = simulated(sigma=())
    for name, table in tidy_tables(data).items():
        table.to_csv(f"{name}.csv", index=False)
    run("backtest deaths.csv exposure.csv --model lee-carter --horizon 3 --seed 1 --out out.json")
    expected = mp.backtest(mp.LeeCarter(data), 2011, seed=1).summary("horizon")["crps"]
    assert [row["crps"] for row in saved()["rows"]] == pytest.approx(expected.tolist())
    run(
        "backtest deaths.csv exposure.csv --model stochastic --sampler laplace --horizon 3 --seed 1 "
        "--out out.json"
    )
    expected = mp.backtest(
        mp.AdditiveModel(data, trend=mp.StochasticTrend()), 2011, sampler="laplace", seed=1
    )
    assert [row["crps"] for row in saved()["rows"]] == pytest.approx(
        expected.summary("horizon")["crps"].tolist()
    )
    assert "Laplace" in expected.fits["verdict"].item()


def test_the_stochastic_trends_flags():
    for name, table in tidy_tables(simulated(ages=(60,), sigma=(0.05,))).items():
        table.to_csv(f"{name}.csv", index=False)
    flags = "--excess-years 2010,2011 --fading 0.25 --coding-changes 2005 --shocks 2003"
    flags += " --sampler laplace --seed 1"
    result = CliRunner().invoke(app, f"fit deaths.csv exposure.csv --trend stochastic {flags} --out own.nc")
    expected = mp.StochasticTrend(
        excess_years=[2010, 2011], fading=0.25, coding_changes=[2005], shocks=[2003]
    )
    fit = mp.load("own.nc")
    assert fit.model.trend == expected
    # One age group leaves Laplace's verdict on the edge, and the exit code must follow it either way.
    assert result.exit_code == (0 if fit.convergence.converged else 3)


def test_the_pandemics_flag():
    run("scr fit.nc book.csv --discount 0 --pandemic 0.5,1,0 --out out.json")
    expected = mp.solvency_capital(
        mp.load("fit.nc"), "book.csv", discount=0, pandemic=mp.Pandemic(frequency=0.5, relative=1, absolute=0)
    )
    assert saved()["measures"]["Next pandemic"]["amount"] == expected.scr_pandemic > 0


def test_scr():
    result = run("scr fit.nc book.csv --discount 25% --by group --out out.json")
    assert saved()["scr"] is None  # one draw holds no risk of the rates
    loss = saved()["measures"]["99.5% loss, from random deaths alone"]["amount"]
    assert loss == pytest.approx(800 * (stats.poisson.ppf(0.995, 50) - 50))
    assert saved()["measures"]["99.5% loss from group =1+1"]["amount"] == pytest.approx(loss)
    assert "Standard formula, mortality" in result.stdout


def test_loss_under_a_scenario():
    run("loss fit.nc book.csv --scenario mental=-50% --excess 0.001 --out out.json")
    mean = saved()["measures"]["mean"]
    assert [mean["predictive"], mean["change"]] == pytest.approx([50_000, 5000 - 6250])


def test_lifelib_with_the_euro_curve(data_dir):
    book = data_dir / "formats/policies/model_point_table.xlsx"
    curve = data_dir / "formats/eiopa/EIOPA_RFR_20241231_Term_Structures.xlsx"
    run(
        "scr fit.nc",
        book,
        "--discount",
        curve,
        "--extrapolate",
        "--assume",
        "product=term",
        "--out",
        "out.json",
    )
    raw = pd.read_excel(book)
    # Month by month, under q = 0.01, with claims paid at the end of the policy year.
    month, since, curve = np.arange(24 * 12), raw[["duration_mth"]].to_numpy(), mp.read_curve(curve)
    covered = (month + since >= 0) & (month + since < 12 * raw[["policy_term"]].to_numpy())
    paid = ((month + since) // 12 * 12 + 12 - since) / 12
    logs = np.interp(paid, np.arange(151), np.append(0, -curve.index * np.log1p(curve)))
    worth = (covered * 0.01 / 12 * 0.99 ** (month // 12) * np.exp(logs)).sum(axis=1)
    assert len(raw) == 10_000
    assert saved()["measures"]["Best estimate"]["amount"] == pytest.approx(
        (raw["sum_assured"] * raw["policy_count"]) @ worth
    )
    assert saved()["measures"]["99.5% loss, from random deaths alone"]["amount"] > 0


def test_report_of_a_fit_without_its_data():
    mp.load("fit.nc").save("private.nc", data=False)
    run("report private.nc --policies book.csv --discount 25% --horizon 2")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "saved without its data" in page
    assert f"<td>{800 * (stats.poisson.ppf(0.995, 50) - 50):,.0f}</td>" in page
