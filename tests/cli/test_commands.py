import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.projection.tables import tidy_tables

FIT = "fit deaths.csv exposure.csv"


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in tidy_tables(mp.simulate_population(seed=1, causes=["external", "mental"])).items():
        table.to_csv(f"{name}.csv", index=False)
    Path("policies.csv").write_text("product,sex,age,benefit,count\nwhole_life,male,67,1000,500\n")


def test_help_and_ecrp_import_no_pymc():
    code = """
import sys, ecrp
from mortality_ppl.cli import app
for command in ([], ["demo"], ["fit"], ["forecast"], ["backtest"], ["loss"], ["scr"], ["report"]):
    app([*command, "--help"], standalone_mode=False)
assert not {"pymc", "pytensor", "arviz", "matplotlib"} & set(sys.modules)
"""
    assert "--target-accept" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_version():
    assert run("--version").stdout == f"mortality-ppl {version('mortality-ppl')}\n"


def test_fit_applies_its_options_and_feeds_loss():
    Path("factors.csv").write_text("cause,factor\nmental,2\n")
    result = run(
        f"{FIT} --out fit.nc --years 1990-2010 --ages 60+ --sex male --group-ages 60,75 --seed 1 "
        "--comparability factors.csv --before 1991 --risk-factors mental --chains 2 --trend arctan"
    )
    assert result.exit_code == 0, result.output
    assert "Converged" in result.stdout
    fit = mp.load("fit.nc")
    assert f"{float(fit.posterior['sigma'].mean()):.4f}" in result.stdout
    assert (fit.data.age_labels, fit.model.factors) == (["60-74", "75+"], ("mental",))
    assert fit.data.deaths.shape == (21, 1, 2, 3)
    raw = pd.read_csv("deaths.csv").query(
        "year == 1990 and sex == 'male' and cause == 'mental' and age >= '60'"
    )
    assert fit.data.deaths.sel(year=1990, cause="mental").sum() == 2 * raw["deaths"].sum()

    result = run("loss fit.nc policies.csv --year 2011 --out loss.json --draws 40 --quiet")
    assert (result.exit_code, result.output) == (0, "")
    saved = json.loads(Path("loss.json").read_text())
    assert [saved[name] for name in ("year", "draws", "converged", "simulated")] == [2011, 40, True, False]


@pytest.mark.slow
def test_a_short_demo_is_saved_and_unmistakable_as_not_converged():
    result = run("demo --out demo --draws 10")
    assert result.exit_code == 3
    assert "simulated" in result.stdout
    assert result.stderr.count("NOT converged") == 1
    assert "<title>NOT CONVERGED" in Path("demo/report.html").read_text(encoding="utf-8")
    data = mp.read_csv("demo/deaths.csv", "demo/exposure.csv")
    assert (data.deaths.shape, data.simulated) == ((25, 2, 8, 4), True)

    result = run("loss demo/fit.nc demo/policies.csv --out loss.csv")
    assert result.exit_code == 3
    assert "NOT converged" in result.stdout
    table = pd.read_csv("loss.csv", index_col="measure")
    assert table["simulated"].all()
    assert not table["converged"].any()
    saved = json.loads(Path("demo/loss.json").read_text())
    assert table.loc["ES 99%", "95%"] == pytest.approx(saved["measures"]["ES 99%"]["95%"])


def test_a_quiet_fit_still_says_that_it_has_not_converged():
    result = run(f"{FIT} --out fit.nc --ages 85+ --risk-factors none --draws 5 --chains 1 --seed 1 --quiet")
    assert (result.exit_code, result.stdout) == (3, "")
    assert result.stderr.count("NOT converged") == 1
    assert Path("fit.nc").exists()


def test_loss_with_one_draw_and_a_warning(known_fit):
    known_fit([[[0.1]]]).save("fit.nc")
    Path("policies.csv").write_text(
        "1,2,3,4,5\nproduct,sex,age,benefit,count\nwhole_life,male,62,1000,500\nNote: [red]\n"
    )
    result = run("loss fit.nc policies.csv --out loss.json")
    assert "no parameter risk" in result.stdout
    assert result.stderr.startswith("Warning: policies.csv, row 1: left out")
    assert result.stderr.count("\n") == 1
    mean = json.loads(Path("loss.json").read_text())["measures"]["mean"]
    assert mean["predictive"] == pytest.approx(500_000 * (1 - np.exp(-0.1)))
    assert mean["95%"] is None


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --out absent/fit.nc", "no folder"),
        (f"{FIT} --out deaths.csv", "also an input"),
        (f"{FIT} --out fit.nc --risk-factors boredom", "boredom"),
        ("fit absent.csv exposure.csv --out fit.nc", "absent.csv"),
        ("loss deaths.csv policies.csv", "not a saved fit"),
        ("loss fit.nc policies.csv --out loss.txt", ".xlsx, .json or .csv"),
        ("report fit.nc --out absent/report.html", "no folder"),
        ("scr fit.nc policies.csv --discount 0 --by colour", "cannot group by 'colour'"),
        ("demo --out .", "not from a demo"),
    ],
)
def test_an_error_is_one_line_and_comes_before_the_work(command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(command)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert message in result.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("option", ["--years soon", "--group-ages five", "--before 1997"])
def test_bad_usage(option):
    assert run(f"{FIT} --out fit.nc {option}").exit_code == 2
