"""The commands that give tables, against the functions that they stand for; and how a terminal sees them."""

import re
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from typer.main import get_command

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.projection.tables import tidy_tables
from tests.cli.test_commands import run

QUICK = "--sampler laplace --draws 150 --seed 1"


@pytest.fixture(scope="module")
def fit():
    data = mp.simulate_population(seed=1, years=(2000, 2011), causes=["external"])
    return mp.AdditiveModel(data.select(ages=(70, None), sexes="male"), trend=mp.ArctanTrend()).optimize()


@pytest.fixture(autouse=True)
def files(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")


def result_of(command):
    done = run(f"{command} --out out.csv")
    assert done.exit_code == 0, done.output
    return pd.read_csv("out.csv")


def test_life_tables_and_shares(fit):
    table = mp.life_table(fit, 2013, basis="period")
    assert result_of("life-table fit.nc --year 2013 --basis period")["q"].values == pytest.approx(
        table["q"].values
    )
    found = result_of("life-expectancy fit.nc --year 2013 --basis period")
    assert found["mean"].values == pytest.approx(table["e"].values)
    assert result_of("shares fit.nc")["share"].values == pytest.approx(
        mp.cause_shares(fit, 2012)["share"].values
    )


def test_an_exported_basis_gives_the_fits_life_table(fit):
    result_of("base-table fit.nc")
    read, own = (mp.life_table(each, 2012, basis="cohort")["q"].values for each in ("out.csv", fit))
    assert read == pytest.approx(own)


def test_life_expectancy_is_period_and_complete_unless_asked(fit):
    table = mp.life_table(fit, 2013)
    assert set(table["year"]) == {2013}
    assert table["e"].values == pytest.approx((table["T"] / table["l"]).values)
    assert mp.life_expectancy(fit, 2013).values.ravel() == pytest.approx(table["e"].values)
    assert result_of("life-table fit.nc --year 2013")["e"].values == pytest.approx(table["e"].values)
    assert result_of("life-expectancy fit.nc --year 2013")["mean"].values == pytest.approx(table["e"].values)
    alive = mp.life_table(fit, 2013, basis="cohort")["l"].values
    found = result_of("life-expectancy fit.nc --year 2013 --basis cohort --curtate")
    assert found["mean"][0] == pytest.approx(alive[1:].sum() / alive[0])


def test_validate_and_compare(fit):
    assert result_of("validate fit.nc")["outcome"].tolist() == [x.verdict for x in mp.validate(fit).values()]
    mp.AdditiveModel(fit.data, trend=mp.ArctanTrend(), risk_factors=[]).optimize().save("plain.nc")
    assert result_of("compare plain.nc fit.nc")["fit"].tolist() == ["fit.nc", "plain.nc"]


def test_smoothing(fit):
    for name, table in tidy_tables(fit.data.merge_causes()).items():
        table.to_csv(f"{name}.csv", index=False)
    run(f"fit deaths.csv exposure.csv --smooth beta=1e4 --smooth-order 2 --out smooth.nc {QUICK}")
    assert mp.load("smooth.nc").model.smoothing == mp.Smoothing(beta=1e4, order=2)


def test_experience_from_lives():
    lives = pd.DataFrame({"sex": "m", "entry_age": 70.0, "exit_age": [72.0] * 290 + [71.5] * 10})
    lives.assign(dead=lives["exit_age"] < 72).to_csv("lives.csv", index=False)
    Path("table.csv").write_text("age,q\n70,0.05\n71,0.06\n72,0.07\n")
    done = run(
        f"experience lives.csv --by lives --start 2020-01-01 --reference table.csv --out own.nc {QUICK} "
        "--with-data"
    )
    assert "below" in done.stdout
    data = mp.load("own.nc").data
    assert (data.deaths.sum(), data.exposure.sum()) == (10, pytest.approx(595))


def test_text_in_a_workbook_stays_text():
    Path("book.csv").write_text(
        "product,sex,age,benefit,term,count,group\nterm,m,75,1000,2,900,=1+1\nterm,m,76,1000,2,900,007\n"
    )
    assert run("scr fit.nc book.csv --discount 0 --by group --out scr.xlsx").exit_code == 0
    cells = [cell for row in openpyxl.load_workbook("scr.xlsx")["results"] for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert all(any(text in str(cell.value) for cell in cells) for text in ("=1+1", "007"))


@pytest.mark.parametrize("name", get_command(app).commands)
def test_the_help_shows_every_flag_whole(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = run(f"{name} --help").stdout
    flags = {flag for x in get_command(app).commands[name].params for flag in x.opts if flag.startswith("--")}
    assert flags <= set(re.findall(r"--[\w-]+", text))
    own = text.partition("\nOptions:\n")[2].partition("\n\n")[0]
    assert 1 <= len(re.findall(r"^  --", own, re.MULTILINE)) <= 8
    assert re.findall(r"^(\w.*):$", text.replace("Arguments:", ""), re.MULTILINE)[0] == "Options"
    assert "<bool" not in text
    assert "list[str]" not in text
    assert max(map(len, text.splitlines())) <= 80
