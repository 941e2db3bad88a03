"""From one row a life to deaths and exposure, and on to capital on a population's trend."""

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from tests.insurance.makeham import TABLE, book
from tests.tables import simulated


def test_exposure_against_counting_the_days():
    rng = np.random.default_rng(1)
    born, entered = (
        pd.Timestamp(x) + pd.to_timedelta(rng.integers(0, 1500, 40), "D") for x in ("1950", "2019")
    )
    left, dead = entered + pd.to_timedelta(rng.integers(1, 1500, 40), "D"), rng.random(40) < 0.5
    rows = pd.DataFrame(
        {"sex": "f", "birth_date": born, "entry_date": entered, "exit_date": left, "dead": dead}
    )
    data = mp.read_lives(rows, start="2020-01-01", end="2023-12-31")
    days = pd.concat(
        pd.DataFrame({"day": pd.date_range(a, b)[1:], "born": x, "dead": d, "last": b})
        for x, a, b, d in zip(born, entered, left, dead, strict=True)
    ).query("'2020' <= day < '2024'")
    day, birth = days["day"].dt, days["born"].dt
    age = day.year - birth.year - (100 * day.month + day.day <= 100 * birth.month + birth.day)
    cells = days.assign(died=days["dead"] & (days["day"] == days["last"])).groupby(
        [day.year.values, age.values]
    )
    assert (
        data.deaths.to_series().droplevel(["sex", "cause"]).dropna().to_dict()
        == cells["died"].sum().to_dict()
    )
    # Months are taken as equally long, which moves a day by at most three.
    assert data.exposure.to_series().dropna().values == pytest.approx(cells.size().values / 365.25, abs=0.04)


def test_amounts_weight_the_rate_and_lower_the_information():
    rows = pd.DataFrame(
        {"sex": "m", "entry_age": 70, "exit_age": 70.5, "dead": [1, 0, 0], "amount": [1, 1, 4]}
    )
    data = mp.read_lives(rows, start="2020-01-01", by="amounts")
    assert (data.deaths.item() / data.exposure.item(), data.exposure.item()) == pytest.approx(
        (1 / 3, 18 / 18)
    )


def test_survivors_without_time_at_risk_are_refused():
    rows = pd.DataFrame({"sex": "m", "entry_age": 70, "exit_age": [70, 70, 72], "dead": [0, 0, 1]})
    with pytest.raises(mp.DataError, match="row 0, row 1: most survivors"):
        mp.read_lives(rows, start="2020-01-01")


@pytest.mark.slow
def test_an_experience_fit_is_stochastic_with_its_reference(stochastic_fit, tmp_path):
    region = simulated(3, years=(2008, 2014), ages=(60, 70, 80), sexes=["male"], sigma=(), lives=2e5)
    fit = mp.experience_model(region, stochastic_fit).sample(500, seed=1, progress=False)
    ours, theirs = (np.log(each.rates(2040)).std(("chain", "draw")).values for each in (fit, stochastic_fit))
    assert ours == pytest.approx(theirs, rel=0.15)
    pensions = book(age=65, product="annuity", term=20, count=10**6)
    own, national = (mp.solvency_capital(each, pensions, discount=0.02) for each in (fit, stochastic_fit))
    assert own.view == "one-year"
    assert own.scr == pytest.approx(national.scr, rel=0.25)
    assert own.scr < 0.8 * own.scr_run_off
    fit.save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc").rates(2050).equals(fit.rates(2050))


def test_a_fixed_table_says_that_trend_risk_is_missing():
    fit = mp.experience_model(simulated(sigma=(), lives=1000), TABLE).optimize()
    with pytest.warns(mp.ForecastWarning) as caught:
        mp.solvency_capital(fit, book(age=65, product="annuity"), discount=0)
    assert any("trend risk is missing" in str(warning.message) for warning in caught)


def test_the_canadian_annuities_go_from_their_rows_to_capital(data_dir):
    rows = pd.read_csv(data_dir / "insured/canlifins.csv")
    watched = rows["AnnuityExpiredM"]
    lives = pd.concat(
        pd.DataFrame({"sex": sex, "entry_age": rows[f"EntryAge{sex}"], "dead": rows[f"IsDead{sex}"]}).assign(
            exit_age=rows[f"EntryAge{sex}"]
            + rows[f"DeathTime{sex}"].where(rows[f"IsDead{sex}"] > 0, watched),
            entry_date=pd.Timestamp("1993-12-31") - pd.to_timedelta((365.25 * watched).round(), "D"),
        )
        for sex in "MF"
    )
    data = mp.read_lives(lives)
    assert data.deaths.sum(("year", "age", "cause")).values.tolist() == [572, 1554]
    assert float(data.exposure.sum()) == pytest.approx((lives["exit_age"] - lives["entry_age"]).sum())
    table = mp.read_life_table(data_dir / "formats/life_tables/nationallifetables3yearuk.xlsx")
    fit = mp.experience_model(data.select(ages=(50, 99)).group_ages(5), table).sample(seed=1, progress=False)
    both = rows[
        (rows["IsDeadM"] + rows["IsDeadF"] == 0) & (rows[["EntryAgeM", "EntryAgeF"]].min(axis=1) >= 50)
    ]
    couples = pd.DataFrame(
        {"age": both["EntryAgeM"] + watched, "spouse_age": both["EntryAgeF"] + watched}
    ).dropna()
    terms = {"sex": "m", "spouse_sex": "f", "spouse_share": 1, "product": "annuity", "benefit": 1}
    capital = mp.solvency_capital(
        fit, couples.assign(**terms), 1994, discount=0.05, draws=200, extrapolate=True
    )
    assert fit.convergence.converged
    assert 0.005 < capital.value_at_risk / capital.best_estimate < 0.05
