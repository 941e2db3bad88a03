"""A long-term rate from the command line and from a study file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.projection.base import central
from mortality_ppl.projection.tables import tidy_tables
from mortality_ppl.study.plan import read_plan
from tests.cli.test_commands import run
from tests.tables import simulated

DATA = "deaths.csv exposure.csv"
QUICK = "--sampler laplace --draws 150 --seed 1"


@pytest.fixture(scope="module")
def fit():
    data = simulated(years=(2000, 2014), ages=(60, 70, 80, 90), sigma=(), lives=1e5)
    return mp.AdditiveModel(data, trend=mp.StochasticTrend()).optimize()


@pytest.fixture(autouse=True)
def files(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    for name, table in tidy_tables(fit.data).items():
        table.to_csv(f"{name}.csv", index=False)
    Path("book.csv").write_text("product,sex,age,benefit,count\nwhole_life,male,67,1000,500\n")
    Path("rates.csv").write_text("Sex;Age;Rate\nF;50;1,0%\nM;65;2,0%\nM;85;1,0%\n")
    Path("table.csv").write_text("age,q\n60,0.01\n61,0.011\n")


def result_of(command):
    done = run(f"{command} --out out.json")
    assert done.exit_code == 0, done.output
    return json.loads(Path("out.json").read_text())


@pytest.mark.parametrize(
    ("given", "rates", "words"),
    [
        ("1.125%", [0.01125, 0.01125], "1.125% a year"),
        ("male=0.015,female=0.0125", [0.0125, 0.015], "1.50% a year for males and 1.25% a year for females"),
        ("rates.csv", [0.01, 0.015], "2.00% at 65, 1.00% at 85) for males"),
    ],
)
def test_a_saved_fit_improves_at_the_given_rate(given, rates, words):
    found = result_of(f"forecast fit.nc --years 2020-2021 --long-term-rate {given} --long-term-years 2")
    means = pd.DataFrame(found["rows"]).set_index(["age", "year", "sex"])["mean"][70]
    assert (1 - means[2021] / means[2020]).tolist() == pytest.approx(rates, abs=1e-5)
    assert words in " ".join(found["notes"])


@pytest.mark.parametrize(
    "command",
    [
        "life-table fit.nc",
        "life-expectancy fit.nc",
        "base-table fit.nc",
        "loss fit.nc book.csv --pandemic off",
        f"backtest {DATA} --model stochastic --horizon 2 --sampler laplace --seed 1",
    ],
)
def test_results_say_which_rate_was_used(command):
    notes = result_of(f"{command} --long-term-rate 0.02 --long-term-sd 0.1% --long-term-taper 90-105")[
        "notes"
    ]
    said = (
        "The long-term improvement is 2.00% a year, give or take 0.10%, reached over 20 years, and falling "
        "to none from age 90 to 105."
    )
    assert said in notes


def test_a_fit_keeps_its_rate_until_it_is_changed():
    run(f"fit {DATA} --trend stochastic {QUICK} --long-term-rate rates.csv --out own.nc")
    assert mp.load("own.nc").model.trend.long_term_rate.sel(sex="male", age=65) == 0.02
    assert "over 5 years" in " ".join(result_of("life-table own.nc --long-term-years 5")["notes"])
    assert "long-term" not in " ".join(result_of("life-table own.nc --long-term-rate none")["notes"])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("life-table table.csv --long-term-rate 0.01", "takes --improvement"),
        ("forecast classic.nc --long-term-rate 0.01", "classic model's fit"),
        ("forecast curve.nc --long-term-rate 0.01", "fit with --trend stochastic"),
        (f"fit {DATA} --trend arctan --out new.nc --long-term-rate 0.01", "need the stochastic trend"),
        (f"backtest {DATA} --model apc --long-term-rate 0.01", "need --model stochastic"),
        ("forecast fit.nc --long-term-years 5", "needs a --long-term-rate"),
        ("forecast fit.nc --long-term-rate 1.5", "--long-term-rate is a yearly rate"),
        ("forecast fit.nc --long-term-rate 1,5", "no rate such as 0.015, and no file"),
        ("forecast fit.nc --long-term-rate male=0.01", "no rate for the sex female"),
        ("forecast fit.nc --long-term-rate rates.csv --out rates.csv", "also an input"),
    ],
)
def test_bad_input(fit, command, message):
    if "classic.nc" in command:
        mp.LeeCarter(fit.data).sample(10, seed=1).save("classic.nc")
    if "curve.nc" in command:
        mp.AdditiveModel(fit.data, trend=mp.ArctanTrend()).optimize().save("curve.nc")
    done = run(command)
    assert done.exit_code in (1, 2)
    assert message in " ".join(done.output.split())


def test_an_experience_fit_takes_it_at_every_age(fit):
    reference = mp.AdditiveModel(fit.data, trend=mp.StochasticTrend()).sample(100, seed=1, sampler="laplace")
    reference.save("reference.nc")
    chosen = "--years 2012-2014 --ages 60-79 --long-term-rate 0.02 --long-term-taper none --long-term-sd 0.01"
    run(f"experience {DATA} --reference reference.nc {QUICK} --out own.nc {chosen}")
    # Without surprises there is no doubt of the rate either.
    own = central(mp.load("own.nc"))
    falls = -np.log(own.rates([2060, 2061])).diff("year").mean(("chain", "draw"))
    assert falls.values == pytest.approx(-np.log(0.98), abs=1e-6)
    assert np.diff(own.change_at_age(105, np.array([2060, 2061])), axis=0) == pytest.approx(np.log(0.98))


def test_a_study_takes_rates_by_sex_and_age():
    Path("study.toml").write_text(
        '[populations.a]\nsimulate = 1\n[models.view]\nkind = "stochastic"\nlong_term_taper = []\n'
        "long_term_rate = {female = {60 = 0.01, 100 = 0.0}, male = {80 = 0.02}}\n"
    )
    rates = read_plan(Path("study.toml")).cases[0].model.trend.long_term_rate
    assert isinstance(rates, xr.DataArray)
    np.testing.assert_allclose(rates.transpose("sex", "age"), [[0.01, 0.005, 0], [0.02] * 3])
