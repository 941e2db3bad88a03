import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortality_ppl as mp
from mortality_ppl.insurance.valuation.discount import as_curve
from tests.noting import noting

AGES = np.arange(20, 121)
# The Standard Ultimate Survival Model.
Q = -np.expm1(-0.00022 - 2.7e-6 * 1.124**AGES * 0.124 / np.log(1.124))
TABLE = pd.DataFrame({"age": AGES, "q": Q})


def value(discount=0.05, table=TABLE, **policy):
    return mp.best_estimate(
        table, pd.DataFrame([{"sex": "f", "benefit": 1, **policy}]), discount=discount
    ).total.item()


@pytest.mark.parametrize(
    ("age", "due", "insurance"), [(40, 18.4578, 0.12106), (65, 13.5498, 0.35477), (80, 8.5484, 0.59293)]
)
def test_published_values(age, due, insurance):
    assert round(1 + value(age=age, product="annuity"), 4) == due
    assert round(-value(age=age, product="whole_life", benefit=0, premium=1), 4) == due
    assert round(value(age=age, product="whole_life"), 5) == insurance


def test_published_pure_endowment():
    assert (
        round(value(age=40, product="endowment", term=20) - value(age=40, product="term", term=20), 5)
        == 0.36663
    )


@given(
    product=st.sampled_from(["term", "endowment", "whole_life", "annuity"]),
    age=st.integers(20, 120),
    term=st.integers(1, 110),
    deferral=st.integers(1, 30),
    rate=st.sampled_from([-0.01, 0, 0.04]),
)
def test_against_a_year_by_year_sum(product, age, term, deferral, rate):
    deferral *= product == "annuity"
    alive, total = 1.0, 0.0
    for year in range(121 - age):
        q = Q[age - 20 + year] if age + year < 120 else 1.0
        total -= 3 * alive * (year < (deferral or term)) / (1 + rate) ** year
        dying = product == "whole_life" or (product != "annuity" and year < term)
        living = (
            deferral <= year < deferral + term if deferral else product == "endowment" and year == term - 1
        )
        total += 100 * alive * (q * dying + (1 - q) * living) / (1 + rate) ** (year + 1)
        alive *= 1 - q
    policy = {"age": age, "product": product, "term": term, "deferral": deferral, "premium": 3, "count": 7}
    result = mp.best_estimate(TABLE, pd.DataFrame([{"sex": "m", "benefit": 100, **policy}]), discount=rate)
    assert [result.total.item(), result.by_policy.item()] == pytest.approx([7 * total] * 2, abs=1e-8)


def test_a_fit_is_followed_along_the_cohort(stochastic_fit):
    fit = stochastic_fit.thin(8)
    book = pd.DataFrame({"sex": ["m"], "age": 65, "benefit": 1, "product": "annuity"})
    result = mp.best_estimate(fit, book, 2015, discount=0)
    np.testing.assert_allclose(
        result.total, mp.life_expectancy(fit, 2015, basis="cohort", complete=False).sel(sex="male", age=65)
    )
    assert result.cash_flows.sel(kind=["death benefits", "premiums"]).sum() == 0


def test_lives_outside_the_rates():
    young = pd.DataFrame({"id": ["A7"], "sex": "m", "age": 18, "benefit": 1, "product": "term", "term": 1})
    with pytest.raises(mp.DataError, match=r"id A7.*age 18.*extrapolate"):
        mp.best_estimate(TABLE, young, discount=0)
    with noting("table, row 0: the age.*rate at 20"):
        assert mp.best_estimate(TABLE, young, discount=0, extrapolate=True).total.item() == pytest.approx(
            Q[0]
        )
    with pytest.raises(mp.DataError, match="ends at age 75"):
        value(table=TABLE[TABLE["age"] <= 75], age=70, product="annuity")
    with pytest.raises(mp.DataError, match="needs its term"):
        value(age=40, product="term")


def test_curves_keep_forward_rates_level():
    with noting("ends at 3"):
        factors = as_curve(pd.Series({1: -0.01, 3: 0.02})).factors(5)
    one, three = 1 / 0.99, 1.02**-3
    np.testing.assert_allclose(
        factors[[0, 1, 2, 3, 5]], [1, one, np.sqrt(one * three), three, three**2 / one]
    )
    np.testing.assert_allclose(as_curve([0.01, 0.02]).factors(2), [1, 1 / 1.01, 1.02**-2])
    with pytest.raises(ValueError, match=r"0.02"):
        as_curve(2)


def test_curve_files(tmp_path):
    (tmp_path / "curve.csv").write_text("Spot rates\nMaturity;Rate\n2;1,5 %\n1;−0,25%\n", encoding="utf-16")
    assert mp.read_curve(tmp_path / "curve.csv").to_dict() == pytest.approx({1: -0.0025, 2: 0.015})
    book = openpyxl.Workbook()
    for name, extra in (("RFR_spot_no_VA", 0), ("RFR_spot_with_VA", 0.002)):
        sheet = book.create_sheet(name)
        for row in (
            [],
            [None, "Main menu", "Euro", "Japan"],
            [None, None, "EUR_1", "JP_1"],
            [None, "LLP", 20, 30],
        ):
            sheet.append(row)
        sheet.append([None, 1, 0.01 + extra, -0.001 + extra])
    book.save(tmp_path / "eiopa.xlsx")
    assert mp.read_curve(tmp_path / "eiopa.xlsx", country="jp", volatility_adjustment=True)[
        1
    ] == pytest.approx(0.001)
    with pytest.raises(mp.DataError, match="Euro, Japan"):
        mp.read_curve(tmp_path / "eiopa.xlsx", country="Mars")


def test_model_points_are_aged_by_their_duration():
    points = pd.DataFrame(
        {"Sex": "M", "age_at_entry": 30, "policy_term": 10, "S": 5, "duration_mth": [0, 35, 120]}
    )
    with noting("1 policies have reached the end"):
        book = mp.read_policies(points, columns={"benefit": "S"}, assume={"product": "term"})
    assert book.table[["age", "term"]].values.ravel() == pytest.approx(
        [30, 10, 30 + 35 / 12, 10 - 35 / 12, 40, 0]
    )
    assert mp.best_estimate(TABLE, book, discount=0).by_policy.iloc[2] == 0
