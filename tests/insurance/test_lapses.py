"""Deaths and lapses from a census of policies."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app

CENSUS = """status,issue_date,issue_age,gender,term_date
Active,2014-01-01,60,F,NA
Surrender,2014-01-01,60,F,2016-01-01
Death,2014-01-01,60,F,2017-07-02
"""


def test_a_census_gives_its_death_and_its_lapse(tmp_path):
    path = tmp_path / "census.csv"
    path.write_text(CENSUS)
    deaths = mp.read_lives(path, end="2018-12-31").deaths
    assert (deaths.sum(), deaths.sel(age=63, year=2017).sum()) == (1, 1)
    assert mp.lapse_rates(path, end="2018-12-31")["rate"].tolist() == pytest.approx([0, 1 / 3, 0, 0, 0])
    in_part = mp.lapse_rates(path, end="2018-06-30")
    assert np.isnan(in_part.loc[5, "rate"])
    assert "does not cover all" in in_part.attrs["notes"][-1]
    assert mp.Assumptions(lapse=in_part["rate"]).lapse == pytest.approx([0, 1 / 3, 0, 0])
    path.write_text(CENSUS.replace("2016-01-01", ""))
    for read in (mp.read_lives, mp.lapse_rates):
        with pytest.raises(mp.DataError, match="has ended"):
            read(path, end="2018-12-31")


@pytest.mark.parametrize("on_anniversaries", [False, True])
def test_simulated_rates_are_recovered_from_a_study_that_cuts_policy_years(on_anniversaries):
    rng = np.random.default_rng(1)
    n = 20_000
    rates = np.array([0.3, 0.1, 0.1, 0.1])
    issued = np.datetime64("2017-01") + rng.integers(0, 48, n)
    staying = np.cumprod(np.repeat((1 - rates) ** (1 / 12), 12))
    months = 1 + (rng.random(n)[:, None] < staying).sum(axis=1)
    if on_anniversaries:
        months = -(-months // 12) * 12
    dying = rng.geometric(0.004, n)
    census = pd.DataFrame(
        {
            "issue_date": (issued + np.timedelta64(9, "D")).astype(str),
            "exit_date": (issued + np.minimum(months, dying) + np.timedelta64(9, "D")).astype(str),
            "status": np.where(months <= dying, "lapsed", "dead"),
        }
    )
    found = mp.lapse_rates(census, start="2019-01-01", end="2020-12-31", level=0.999)[:3]
    assert ((found["lower"] < rates[:3]) & (rates[:3] < found["upper"])).all()
    assert (found["upper"] - found["lower"] < 0.04).all()


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "census.csv").write_text(CENSUS)
    pd.DataFrame({"age": range(55, 70), "q": 0.01}).to_csv("table.csv", index=False)
    study = "census.csv --by lives --end 2018-12-31 --reference table.csv --out own.nc --lapses lapses.csv"
    CliRunner().invoke(app, f"experience {study} --sampler laplace --seed 1 --draws 50")
    assert pd.read_csv("lapses.csv")["lapses"].tolist() == [0, 1, 0, 0, 0]

    mp.Assumptions(discount=0, expense=7).write("a.toml")
    (tmp_path / "book.csv").write_text("product,sex,age,term,benefit\nterm,f,60,1,1000\n")
    assert CliRunner().invoke(app, "scr table.csv book.csv --assumptions a.toml --out scr.csv").exit_code == 0
    assert pd.read_csv("scr.csv", index_col=0).loc["Best estimate", "amount"] == pytest.approx(17)
    assert CliRunner().invoke(app, "scr table.csv book.csv").exit_code == 2
