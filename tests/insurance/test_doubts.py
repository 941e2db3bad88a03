"""What would make a figure wrong is mended or refused, and never only warned of."""

import json
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from tests.insurance.makeham import TABLE, V, alive, annuity, book, cover
from tests.tables import simulated

pytestmark = pytest.mark.filterwarnings("error")

PENSION = {"age": 65, "product": "annuity"}
ENDOWMENT = {"age": 45, "product": "endowment", "term": 15, "benefit": 1000, "premium": 40}
YEARS = np.arange(1, 57)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def worth(policies, table=TABLE, year=None, **assumed):
    assumptions = mp.Assumptions(**{"discount": 0.03} | assumed)
    return mp.best_estimate(table, policies, year, assumptions=assumptions).total.item()


def test_one_file_of_assumptions_serves_several_books_but_a_misspelt_key_none():
    others = {"by_sex": {"female": {"expense": 9}}, "by_product": {"term": {"expense": 9}}}
    assert worth(book(PENSION), **others) == pytest.approx(annuity(65, YEARS))
    for split, label in (("by_sex", "femal"), ("by_product", "annuities")):
        with pytest.raises(ValueError, match=f"{split} takes.*{label}"):
            mp.Assumptions(**{split: {label: {"expense": 9}}})


def test_a_loss_without_trend_risk_is_no_scr():
    policies = book(PENSION, count=1000)
    found = mp.solvency_capital(TABLE, policies, discount=0.03)
    with pytest.raises(ValueError, match=r"no SCR.*StochasticTrend.*value_at_risk"):
        _ = found.scr
    assert found.value_at_risk == found.distribution.quantile(0.995)
    assert "scr" not in found.contributions()
    own = mp.experience_model(simulated(sigma=(), lives=1000), TABLE).sample(100, sampler="laplace", seed=1)
    with pytest.warns(mp.ForecastWarning):
        found = mp.solvency_capital(own, policies, discount=0.03)
    assert (found.draws, found.is_scr) == (400, False)


def test_a_high_flat_rate_needs_its_per_cent_sign():
    policies, expected = book(PENSION, term=1), alive(65, 1) / 1.12
    with pytest.raises(ValueError, match=r"0.0012.*discount='12%'"):
        worth(policies, discount=0.12)
    assert worth(policies, discount="12%") == pytest.approx(expected)
    policies.to_csv("book.csv", index=False)
    TABLE.to_csv("table.csv", index=False)
    assert "--discount 12%" in CliRunner().invoke(app, "scr table.csv book.csv --discount 0.12").output
    mp.Assumptions(discount="12%").write("high.toml")
    for flags in ("--discount 12%", "--assumptions high.toml"):
        assert CliRunner().invoke(app, f"scr table.csv book.csv {flags} --out out.json").exit_code == 0
        with open("out.json") as file:
            assert json.load(file)["measures"]["Best estimate"]["amount"] == pytest.approx(expected)


def test_the_years_benefits_hold_the_surrenders_from_the_reserve():
    ahead = np.arange(15)
    reserve = cover(46, ahead, 1000) + annuity(46, ahead[-1:], 1000) - annuity(46, ahead[:-1], 40)
    policies = book(ENDOWMENT, count=100)
    with pytest.raises(mp.DataError, match="needs interest rates"):
        mp.portfolio_loss(TABLE, policies, lapse=0.07)
    for share in (1, 0):
        assumed = mp.Assumptions(discount=0.03 if share else None, lapse=0.07, reserve_share=share)
        expected = 1000 * (1 - alive(45, 1)) + alive(45, 1) * 0.07 * share * reserve
        found = mp.portfolio_loss(TABLE, policies, assumptions=assumed).predictive.mean()
        assert found == pytest.approx(100 * expected, rel=1e-4)


@pytest.mark.parametrize(
    "assumed",
    [
        {"lapse": [0.1, 0.05]},
        {"commission": [0.5, 0]},
        {"surrender_value": [0, 0.1]},
        {"initial_expense": 5},
        {"reserve_share": [0, 1], "lapse": 0.1},
    ],
)
def test_what_depends_on_the_policy_year_needs_it(assumed):
    with pytest.raises(mp.DataError, match=rf"row 0.*needed for {next(iter(assumed))}\..*assume="):
        worth(book(ENDOWMENT), **assumed)
    new = mp.read_policies(book(ENDOWMENT), assume={"duration": 0})
    assert worth(new, **assumed) == worth(book(ENDOWMENT, duration=0), **assumed)


def test_every_doubt_of_a_valuation_is_in_one_refusal():
    q = mp.read_life_table(TABLE)
    select = q.expand_dims(duration=[0, 1], axis=-1) * [0.5, 1]
    with pytest.raises(mp.DataError, match=r"select rates, lapse, commission.*duration.*cash_value is today"):
        worth(book(ENDOWMENT, cash_value=9), select, lapse=[0.1, 0], commission=[1, 0])


def test_a_cash_value_stays_level_only_on_request():
    policies = book(ENDOWMENT | {"premium": 0}, cash_value=200)
    with pytest.raises(mp.DataError, match=r"surrender_value.*ignore=\['cash_value'\]"):
        worth(policies, lapse=0.1)
    years = np.arange(1, 16)
    staying = 0.9 ** (years - 1)
    expected = cover(45, np.arange(16), 1000 * staying) + annuity(45, years, 20 * staying)
    expected += annuity(45, years[-1:], 1000 * 0.9**15)
    assert worth(policies, lapse=0.1, surrender_value=0) == pytest.approx(expected)


def test_an_age_must_agree_with_its_birth_date():
    policies = book(age=60, product="annuity", birth_date="1962-01-01")
    with pytest.raises(mp.DataError, match=r"row 0.*ignore=\['age'\]"):
        worth(policies, year=2027)
    by_date = mp.read_policies(policies, ignore=["age"])
    assert worth(by_date, year=2027) == pytest.approx(annuity(65, YEARS), rel=1e-4)


def test_reinsurance_rates_must_span_the_cover():
    policies = book(age=50, quota_share=0.5)
    with pytest.raises(mp.DataError, match="from age 40 to 60"):
        worth(policies, reinsurance_rate={40: 0.01, 60: 0.01})
    spanning = worth(policies, reinsurance_rate={40: 0.01, 100: 0.01})
    assert spanning == pytest.approx(worth(policies, reinsurance_rate=0.01))


def test_an_annuity_needs_an_improvement_after_a_tables_last_year():
    def table(last):
        return pd.concat(TABLE.assign(year=year) for year in range(2020, last + 1))

    for last in (2024, 2035):
        with pytest.raises(mp.DataError, match=f"ends in {last}.*improvement=0"):
            worth(book(PENSION), table(last), 2025)
    for frozen in (table(2055), mp.read_life_table(table(2024), improvement=0)):
        assert worth(book(PENSION), frozen, 2025) == pytest.approx(annuity(65, YEARS))
    q = TABLE["q"].to_numpy()[45:-1] * 0.98 ** np.maximum(np.arange(55) - 2, 0)
    improved = mp.read_life_table(table(2024), improvement=0.02)
    assert worth(book(PENSION), improved, 2022) == pytest.approx(V ** YEARS[:-1] @ np.cumprod(1 - q))


def test_a_table_that_stops_at_an_old_age_is_closed():
    short = TABLE[TABLE["age"] <= 95]
    cut_off = annuity(90, YEARS[:6])
    whole = annuity(90, YEARS)
    assert cut_off < 0.85 * whole
    assert worth(book(age=90, product="annuity"), short) == pytest.approx(whole, rel=0.03)
    expectancy = mp.life_expectancy(short, 2025).sel(sex="male", age=90).item()
    assert expectancy == pytest.approx(0.5 + alive(90, YEARS).sum(), rel=0.03)
    ended = pd.concat([short, pd.DataFrame({"age": [96], "q": 1.0})])
    assert worth(book(age=90, product="annuity"), ended) == pytest.approx(cut_off)


def test_the_risk_margin_leaves_out_the_volatility_adjustment_also_after_saving():
    workbook = openpyxl.Workbook()
    for name, rate in (("RFR_spot_no_VA", 0.11), ("RFR_spot_with_VA", 0.12)):
        sheet = workbook.create_sheet(name)
        sheet.append([None, None, "Euro", "United Kingdom"])
        sheet.append([None, None, "EUR_30_06_2023_X", "UK_30_06_2023_X"])
        for maturity in range(1, 61):
            sheet.append([None, maturity, 0.01, rate])
    workbook.save("curves.xlsx")
    assumed = mp.Assumptions(discount=mp.read_curve("curves.xlsx", country="UK", volatility_adjustment=True))
    assumed.write("assumptions.toml")
    assert mp.Assumptions.read("assumptions.toml") == assumed
    basic = mp.solvency_capital(
        TABLE, book(PENSION), assumptions=replace(assumed, discount="11%"), regime="uk"
    )
    for given in (assumed, "assumptions.toml"):
        found = mp.solvency_capital(TABLE, book(PENSION), assumptions=given)
        assert found.best_estimate == pytest.approx(1.12 ** -YEARS.astype(float) @ alive(65, YEARS))
        assert (found.risk_margin, str(found.valuation_date)) == (
            pytest.approx(basic.risk_margin),
            "2023-06-30",
        )


def test_notes_quote_no_header():
    policies = mp.read_policies(book(PENSION, mrs_jones_is_ill="yes"), ignore_unknown=True)
    assert "jones" not in repr(mp.best_estimate(TABLE, policies, discount=0.03))
