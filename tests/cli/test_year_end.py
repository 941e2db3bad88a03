"""The workbook and the report of a year end."""

import hashlib
import json
from pathlib import Path

import pandas as pd
import pytest

import mortality_ppl as mp
from tests.cli.test_commands import run
from tests.insurance.makeham import TABLE

NOW = "scr table.csv now.csv --assumptions now.toml --year 2027 --regime uk --confidence 0.8"
THEN = "--previous-date 2025-12-31 --previous-policies then.csv --previous-discount 0.02"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv", index=False)
    header = "sex,age,product,benefit,premium,term,count\n"
    Path("then.csv").write_text(header + "m,60,term,100000,900,10,500\n")
    Path("now.csv").write_text(header + "m,61,term,100000,900,9,470\n")
    Path("curve.csv").write_text("maturity,rate\n1,0.02\n30,0.03\n")
    Path("now.toml").write_text('discount = "curve.csv"\nlapse = 0.05\nexpense = 40\n')


@pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")
def test_the_workbook_holds_the_year_end():
    done = run(f"{NOW} {THEN} --out scr.xlsx")
    assert done.exit_code == 0, done.output
    sheets = pd.read_excel("scr.xlsx", sheet_name=None, index_col=0)
    now = mp.solvency_capital("table.csv", "now.csv", 2027, assumptions="now.toml")
    then = mp.solvency_capital("table.csv", "then.csv", 2026, assumptions="now.toml", discount=0.02)
    assert sheets["results"]["amount"]["Risk margin"] == pytest.approx(now.risk_margins["uk"])
    expected = {
        "risk_adjustment": now.risk_adjustment(0.8).to_frame(),
        "sensitivities": now.sensitivities(),
        "analysis_of_change": now.change_since(then),
        "scr_by_year": now.scr_by_year,
    }
    for name, table in expected.items():
        assert sheets[name].to_numpy() == pytest.approx(table.to_numpy(), abs=1e-6)
    inputs = sheets["inputs"].set_index("file")["sha256"].to_dict()
    names = ("table.csv", "now.csv", "then.csv", "now.toml", "curve.csv")
    assert inputs == {name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in names}


def test_json_has_the_sensitivities_on_request():
    done = run(f"{NOW} --sensitivities --out scr.json")
    assert "Interest up 1 point" in done.stdout
    found = json.loads(Path("scr.json").read_text())
    assert found["sensitivities"][0]["best_estimate"] == found["measures"]["Best estimate"]["amount"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--previous-policies then.csv", "needs its --previous-date"),
        ("--previous-date 2025-12-31", "holds for one date only"),
        (f"{THEN} --out then.csv", "also an input"),
    ],
)
def test_a_previous_valuation_is_checked(flags, words):
    done = run(f"{NOW} {flags}")
    assert done.exit_code
    assert words in " ".join(done.output.split())


def test_the_report_holds_the_year_end():
    mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(20, seed=1).save("fit.nc")
    done = run(f"report fit.nc --policies now.csv --assumptions now.toml --year 2027 {THEN} --no-backtest")
    assert done.exit_code == 0, done.output
    page = Path("report.html").read_text(encoding="utf-8")
    checksum = hashlib.sha256(Path("fit.nc").read_bytes()).hexdigest()
    for words in ("Technical provisions", "Lapses up 10%", "New mortality data", "mass lapse", checksum):
        assert words in page


@pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")
def test_one_run_gives_the_report_and_the_workbook_of_scr():
    mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(20, seed=1).save("fit.nc")
    valuing = f"now.csv --assumptions now.toml --year 2027 {THEN}"
    for command in (
        f"report fit.nc --policies {valuing} --no-backtest --horizon 1 --results both.xlsx",
        f"scr fit.nc {valuing} --out scr.xlsx",
    ):
        done = run(command)
        assert done.exit_code == 0, done.output
    both, alone = (pd.read_excel(f"{name}.xlsx", sheet_name=None) for name in ("both", "scr"))
    assert list(both) == list(alone)
    for name, sheet in alone.items():
        pd.testing.assert_frame_equal(both[name], sheet)
    assert f"{both['results']['amount'][0]:,.0f}" in Path("report.html").read_text(encoding="utf-8")
    assert "needs --policies" in run("report fit.nc --results other.xlsx").output
