"""Ordinary work warns of nothing, says its basis in a few lines, and reads its own files back in silence."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.notes import is_caution, notes_of

pytestmark = pytest.mark.filterwarnings("error")

ASSUMED = mp.Assumptions(
    discount="curve.csv",
    expense=50,
    expense_inflation=0.02,
    lapse=[0.08, 0.05, 0.03],
    commission=[0.5, 0.02],
    by_product={"term": {"claim_expense": 200}},
)
DATE = "2025-12-31"


def assert_basis(result, lines):
    notes = notes_of(result)
    assert not any(map(is_caution, notes)), notes
    assert len(notes) <= lines, notes
    assert sum(map(len, notes)) <= 130 * lines, notes


def run(command):
    done = CliRunner().invoke(app, command, catch_exceptions=False)
    assert (done.exit_code, done.stderr) == (0, ""), done.output


@pytest.fixture(scope="module")
def fit():
    data = mp.simulate_population(seed=1, years=(2005, 2024), causes=["neoplasms"], wandering=True)
    return mp.AdditiveModel(data).sample(250, seed=1, sampler="laplace", progress=False)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    book = mp.simulate_policies(400, seed=1, pensions=0.4).table.rename(columns={"term": "remaining_term"})
    cover = book["product"] == "term"
    book.loc[cover, "product"] = rng.choice(["term", "endowment", "whole_life"], cover.sum())
    book = book.assign(duration=rng.integers(0, 15, len(book)), premium=cover * book["benefit"] / 50)
    book.to_csv("book.csv", index=False)
    pd.DataFrame({"maturity": [1, 10, 50], "rate": [0.02, 0.025, 0.03]}).to_csv("curve.csv", index=False)
    ASSUMED.write("assumptions.toml")


@pytest.mark.slow
def test_a_year_end(fit):
    options = {"assumptions": "assumptions.toml", "valuation_date": DATE}
    assert_basis(mp.best_estimate(fit, "book.csv", **options), 5)
    assert_basis(mp.portfolio_loss(fit, "book.csv", **options), 7)
    assert_basis(mp.solvency_capital(fit, "book.csv", **options), 10)
    mp.write_report(fit, "report.html", policies="book.csv", **options, horizon=5, backtest=False)
    fit.save("fit.nc")
    run(f"scr fit.nc book.csv --assumptions assumptions.toml --valuation-date {DATE} --out scr.xlsx")


@pytest.mark.parametrize(
    "answer",
    [
        lambda fit: mp.life_table(fit, 2030),
        lambda fit: mp.life_table(fit.data, 2024),
        lambda fit: mp.life_expectancy(fit, 2030, basis="cohort", without="neoplasms"),
        lambda fit: mp.forecast_rates(fit, range(2025, 2050), seed=1),
        lambda fit: mp.predict_deaths(fit, 2030, seed=1),
        lambda fit: mp.cause_shares(fit, 2045),
        lambda fit: mp.decompose(fit, 2010, 2040),
        lambda fit: mp.standardised_rates(fit, 2040),
        lambda fit: mp.lifetime_risk(fit, 2040),
        lambda fit: mp.years_of_life_lost(fit, 2040),
    ],
)
def test_life_tables_forecasts_and_causes(fit, answer):
    assert_basis(answer(fit.thin(40)), 3)


def test_ten_populations_repeat_nothing():
    data = {
        f"P{seed}": mp.simulate_population(seed=seed, causes=[]).select(ages=(65, None)) for seed in range(10)
    }
    fits = mp.LiLee(data).sample(600, seed=1)
    book = pd.DataFrame({"population": list(data), "sex": "m", "age": 70, "pension": 8000, "count": 20})
    assert_basis(mp.best_estimate(fits, book, discount=0.02), 4)
    assert_basis(mp.solvency_capital(fits, book, discount=0.02), 9)
    noted = {
        name: replace(each, exposure=each.to_dataset()["exposure"], notes=("Odd.",))
        for name, each in data.items()
    }
    result = mp.backtest(
        mp.LiLee(noted), [2007, 2008], fitter=lambda model, seed: model.sample(20, seed=seed)
    )
    assert sum("Odd." in text for text in result.notes) == 1


def test_our_own_exports_read_back(fit):
    assert mp.Assumptions.read("assumptions.toml") == ASSUMED
    book = mp.read_policies("book.csv")
    book.table.rename(columns={"term": "remaining_term"}).to_csv("again.csv", index=False)
    pd.testing.assert_frame_equal(mp.read_policies("again.csv").table, book.table)

    mp.base_table(fit.thin(20)).to_csv("base.csv")
    assert_basis(mp.solvency_capital("base.csv", book, assumptions=ASSUMED, valuation_date=DATE), 11)

    census = pd.DataFrame({"status": 3 * ["active"] + ["lapsed"], "issue_date": "2020-01-01"})
    census["exit_date"] = [None, None, None, "2020-06-30"]
    mp.lapse_rates(census, end="2022-07-01").to_csv("lapses.csv")
    assert mp.Assumptions(lapse=pd.read_csv("lapses.csv")["rate"]).lapse == [0.25, 0]
