"""A book is valued rightly with no option, or refused with the option that settles the doubt."""

import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.report.summary import answers
from tests.insurance.makeham import TABLE, V, alive, annuity, book, cover, value

PENSION = {"age": 65, "product": "annuity"}
ENDOWMENT = {"age": 45, "product": "endowment", "term": 15, "benefit": 1000, "premium": 40}
SPOUSE = {"spouse_sex": "f", "spouse_age": 62}
YEARS = np.arange(1, 57)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def row(**columns):
    return pd.DataFrame([{"sex": "m", "age": 65} | columns])


def worth(policies, table=TABLE, **options):
    return mp.best_estimate(table, policies, **{"discount": 0.03} | options).total.item()


def assuming(policies, **assumed):
    return worth(policies, assumptions=mp.Assumptions(**assumed))


def test_a_monthly_pension_is_an_annuity_paid_monthly():
    months = np.arange(1, 56 * 12) / 12
    assert worth(row(monthly_pension=100)) == pytest.approx(annuity(65, months, 100), rel=3e-4)


def test_a_monthly_premium_is_paid_monthly():
    found = worth(row(product="term", term=10, benefit=0, monthly_premium=1))
    assert found == pytest.approx(-annuity(65, np.arange(120) / 12), rel=3e-4)


def test_every_doubt_is_in_one_refusal_and_each_option_settles_its_own(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text("Sums in thousands\nsex,age,benefit,term,duration,cpi,Beitrag\nm,50,7,20,12,y,3\n")
    doubts = r"'cpi', 'beitrag'.*ignore_unknown=.*assume=.*scale=.*row 3.*policy_term.*remaining_term"
    with pytest.raises(mp.DataError, match=doubts):
        mp.read_policies(path)
    settled = {"ignore_unknown": True, "assume": {"product": "term"}, "scale": {"benefit": 1000}}
    for name, years in (("policy_term", 8), ("remaining_term", 20)):
        policies = mp.read_policies(path, columns={name: "term"}, **settled)
        assert worth(policies) == pytest.approx(cover(50, np.arange(years + 1), 7000))
    flags = "--ignore-unknown --assume product=term --scale benefit=1000 --column policy_term=term"
    assert "7,000" in CliRunner().invoke(app, f"check book.csv {flags}").stdout


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"term": 5}, "Nothing says whether"),
        ({"product": "term", "term": 5, "start_date": "2020-01-01"}, "whole term or the time left"),
        ({"product": "term", "term": 5, **SPOUSE}, "first_death"),
        ({"product": "annuity", "retention": 5}, "retention caps a sum insured"),
        ({"product": "annuity", "smoker": "yes"}, "rates have no classes"),
    ],
)
def test_what_would_be_valued_wrongly_is_refused(columns, message):
    with pytest.raises(mp.DataError, match=message):
        worth(row(benefit=1, **columns))


def endowment_reserve(year):
    ahead = np.arange(15 - year + 1)
    benefits = cover(45 + year, ahead, 1000) + annuity(45 + year, ahead[-1:], 1000)
    return benefits - annuity(45 + year, ahead[:-1], 40)


@pytest.mark.parametrize("share", [1, 0.8, 0])
def test_a_lapse_pays_a_share_of_the_reserve(share):
    """A lapse saves the insurer the part of the reserve that it keeps."""
    years = np.arange(1, 16)
    kept = [(1 - share) * endowment_reserve(year) for year in years]
    expected = endowment_reserve(0) - annuity(45, years, 0.07 * 0.93 ** (years - 1) * kept)
    assert assuming(book(ENDOWMENT), lapse=0.07, reserve_share=share) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("terms", "tolerance"),
    [
        ({"duration": 3.4}, 1e-9),
        ({"duration": -0.5}, 1e-9),
        ({"product": "whole_life", "premium": 10, "quota_share": 0.4}, 1e-9),
        ({"duration": 3.4, "frequency": 12}, 1e-3),
    ],
)
def test_by_default_lapses_leave_the_value_of_savings_as_it_is(terms, tolerance):
    policies = book(ENDOWMENT | terms)
    assert assuming(policies, lapse=0.07) == pytest.approx(worth(policies), rel=tolerance)


def test_lapses_at_the_reserve_need_no_lapse_capital():
    found = mp.solvency_capital(TABLE, book(ENDOWMENT), discount=0.03, lapse=0.07)
    assert found.scr_by_year["lapse"].max() == pytest.approx(0, abs=1e-6)


def test_a_lapse_rate_of_one_ends_the_policy():
    policies = book(age=50, term=10, benefit=1000, duration=0)
    found = mp.solvency_capital(TABLE, policies, discount=0.03, lapse=[0, 1])
    assert found.best_estimate == pytest.approx(cover(50, np.arange(3), 1000))
    assert np.isfinite(found.risk_margin)


def test_labels_match_whatever_their_case_and_spaces():
    rated = assuming(book(PENSION, group="Impaired"), by_group={"impaired": {"mortality_multiplier": 2}})
    assert rated == pytest.approx(V**YEARS @ np.cumprod(1 - np.minimum(2 * TABLE["q"].to_numpy()[45:], 1)))
    tables = {name: mp.read_life_table(TABLE) for name in ("New Town", "1")}
    policies = book({"population": "New\xa0Town"}, {"population": "1.0"}, **PENSION)
    assert worth(policies, tables) == pytest.approx(2 * annuity(65, YEARS))


@pytest.mark.parametrize("name", ["mortality_multiplier", "spouse_mortality_multiplier"])
def test_a_multiplier_rates_the_same_life_wherever_it_is_given(name):
    def lives(age, times):
        q = np.append(TABLE["q"].to_numpy()[age - 20 :], np.ones(20))[:60]
        return np.cumprod(1 - np.minimum(times * q, 1))

    own = lives(65, 2 if name == "mortality_multiplier" else 1)
    spouse = lives(62, 1 if name == "mortality_multiplier" else 2)
    expected = V ** np.arange(1, 61) @ (own + 0.5 * spouse * (1 - own))
    couple = PENSION | SPOUSE | {"spouse_share": 0.5, "group": "a"}
    assert worth(book(couple | {name: 2})) == pytest.approx(expected)
    assert assuming(book(couple), **{name: 2}) == pytest.approx(expected)
    assert assuming(book(couple), by_group={"a": {name: 2}}) == pytest.approx(expected)


def test_benefits_rise_on_the_policys_anniversary():
    dated = {"start_date": "2020-01-31", "escalation": 0.03, "frequency": 12, "timing": "advance"}
    options = {"valuation_date": "2026-12-31"}
    months = np.arange(56 * 12)
    grown = 1.03 ** ((months + 11) // 12)
    expected = annuity(65, months / 12, grown / 12)
    assert value(PENSION | dated, options=options) == pytest.approx(expected, rel=3e-4)
    expected = cover(50, np.arange(121) / 12, grown[:120])
    assert value(dated, age=50, term=10, options=options) == pytest.approx(expected, rel=1e-3)


def titled(tmp_path, title, table=TABLE):
    (tmp_path / "table.csv").write_text(f"{title}\n{table.to_csv(index=False)}")
    return "table.csv"


def test_a_published_period_table_needs_an_improvement_for_annuities(tmp_path):
    path = titled(tmp_path, "Annuitants of Nowhere")
    with pytest.raises(mp.DataError, match="improvement=0"):
        worth(book(PENSION), path)
    assert worth(book(PENSION), mp.read_life_table(path, improvement=0)) == pytest.approx(annuity(65, YEARS))
    assert worth(book(age=50, term=10), path) == pytest.approx(cover(50, np.arange(11)))
    book(PENSION).to_csv("book.csv", index=False)
    assert CliRunner().invoke(app, "scr table.csv book.csv --discount 0 --improvement 0").exit_code == 0


def test_a_table_by_age_last_birthday_is_converted(tmp_path):
    older = TABLE.assign(q=1 - alive(TABLE["age"] + 0.5, 1))
    path = titled(tmp_path, "Rates by age last birthday", older)
    expected = cover(60, np.arange(11))
    assert worth(book(age=60, term=10), path) == pytest.approx(expected, rel=3e-3)
    assert worth(book(age=60, term=10), mp.read_life_table(path, convert_ages="exact")) > 1.04 * expected


@pytest.fixture
def curves():
    """Made-up rates in the layout of EIOPA's workbook: 1% for the euro, and 3% for the pound."""
    workbook = openpyxl.Workbook()
    sheet = workbook.active
    sheet.title = "RFR_spot_no_VA"
    sheet.append([None, None, "Euro", "United Kingdom"])
    sheet.append([None, None, "EUR_30_06_2023_X", "UK_30_06_2023_X"])
    for maturity in range(1, 101):
        sheet.append([None, maturity, 0.01, 0.03])
    workbook.save("curves.xlsx")
    return "curves.xlsx"


def test_the_curve_is_that_of_the_books_currency_and_gives_the_date_and_the_regime(curves):
    pounds = book(PENSION, currency="GBP")
    found = mp.solvency_capital(TABLE, pounds, discount=curves)
    assert found.best_estimate == pytest.approx(annuity(65, YEARS))
    assert (found.regime, str(found.valuation_date)) == ("uk", "2023-06-30")
    with pytest.raises(mp.DataError, match="in GBP, and the curve for EUR"):
        worth(pounds, discount=mp.read_curve(curves))
    with pytest.raises(mp.DataError, match="curve_date='2025-12-31'"):
        worth(pounds, discount=curves, valuation_date="2025-12-31")
    pounds.to_csv("book.csv", index=False)
    TABLE.to_csv("table.csv", index=False)
    dates = "--valuation-date 2025-12-31 --curve-date 2025-12-31"
    CliRunner().invoke(app, f"scr table.csv book.csv --discount {curves} {dates} --out out.json")
    with open("out.json") as file:
        saved = json.load(file)
    assert saved["measures"]["Best estimate"]["amount"] == pytest.approx(annuity(65, YEARS))
    assert (saved["regime"], saved["scr"]) == ("uk", None)


def test_low_rates_in_per_cent_need_their_unit():
    curve = pd.DataFrame({"maturity": [1, 60], "rate": [0.1, 0.45]})
    for discount in (curve, [0.1, 0.45]):
        with pytest.raises(ValueError, match="rate_unit="):
            worth(book(PENSION), discount=discount)
    assert mp.read_curve(curve, rate_unit="percent").tolist() == pytest.approx([0.001, 0.0045])
    high = mp.read_curve(curve, rate_unit="fraction")
    assert worth(book(PENSION, term=1), discount=high) == pytest.approx(alive(65, 1) / 1.1)


def test_a_date_as_a_number_needs_its_origin_outside_a_workbook():
    numbered = pd.DataFrame({"sex": "f", "birth_date": [366, -365], "pension": 1})
    with pytest.raises(mp.DataError, match=r"row 0.*row 1.*date_origin="):
        mp.read_policies(numbered)
    born = mp.read_policies(numbered, date_origin="1960-01-01").table["birth_date"]
    assert born.astype(str).tolist() == ["1961-01-01", "1959-01-01"]
    numbered.assign(birth_date=36526).to_excel("book.xlsx", index=False)
    assert mp.read_policies("book.xlsx").table["birth_date"][0] == pd.Timestamp("2000-01-01")


@pytest.fixture(scope="module")
def old_fit():
    """Deaths that end in 2003, and fall by 2% a year."""
    cells = pd.MultiIndex.from_product([range(1990, 2004), range(60, 101)], names=["year", "age"])
    cells = cells.to_frame(index=False).assign(sex="male", exposure=1e5)
    cells["deaths"] = np.round(1e3 * 1.09 ** (cells["age"] - 60) * 0.98 ** (cells["year"] - 1990))
    return mp.LeeCarter(mp.read_data(cells)).sample(200, seed=1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_default_date_is_the_latest_year_end(old_fit):
    year = datetime.date.today().year
    found = mp.best_estimate(old_fit, book(PENSION), discount=0.03)
    assert found.valuation_date == datetime.date(year - 1, 12, 31)
    assert f"at {year - 1}-12-31" in repr(found)
    assert found.total.equals(mp.best_estimate(old_fit, book(PENSION), year, discount=0.03).total)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_only_an_scr_is_called_one_and_the_regulators_comes_first(old_fit):
    policies = book(PENSION, count=1000)
    for basis in (TABLE, old_fit.thin(50)):
        found = mp.solvency_capital(basis, policies, 2004, discount=0.03)
        assert not found.is_scr
        assert not found.summary().index.str.contains("SCR").any()
    found = mp.solvency_capital(old_fit, policies, 2004, discount=0.03)
    assert found.summary().loc["SCR, one-year view", "amount"] == found.scr
    regulators, own = answers([], None, None, found, "at 3%").index[-2:]
    assert "regulator's standard formula" in regulators
    assert "for comparison only" in own


LIVES = pd.DataFrame({"sex": "f", "birth_date": "1950-01-01", "entry_date": ["2020-01-01"], "dead": "no"})


def test_lives_with_amounts_need_a_choice():
    with pytest.raises(mp.DataError, match=r"by='amounts'.*by='lives'"):
        mp.read_lives(LIVES.assign(amount=5), end="2022-01-01")
    assert mp.read_lives(
        LIVES.assign(amount=5), end="2022-01-01", by="lives"
    ).exposure.sum() == pytest.approx(2)


def test_impossible_ages_in_a_census_are_refused():
    with pytest.raises(mp.DataError, match="ends in the future"):
        mp.read_lives(LIVES, end="2221-12-31")
    with pytest.raises(mp.DataError, match=r"row 0.*over 115"):
        mp.read_lives(LIVES.assign(birth_date="1900-01-01"), end="2022-01-01")
