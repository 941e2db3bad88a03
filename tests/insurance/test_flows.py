"""Every flow against plain loops over a life table, which share no code with the package."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from mortality_ppl.insurance.valuation.payments import Stress
from tests.insurance.makeham import TABLE, V, book

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.ForecastWarning")

Q = TABLE.set_index("age")["q"]
COSTS = {
    "lapse": [0.1, 0.05],
    "surrender_value": [0, 0.1, 0.3],
    "commission": [0.6, 0.02],
    "expense": 50,
    "initial_expense": 300,
    "claim_expense": 120,
    "premium_expense": 0.03,
    "expense_inflation": 0.02,
}
ENDOWMENT = {"product": "endowment", "age": 55, "term": 8, "benefit": 1e4, "premium": 1100, "duration": 0}
TERM = {"product": "term", "age": 55, "term": 8, "benefit": 1000}
SPOUSE = {"spouse_sex": "f", "spouse_age": 52}
MEMBER = {"product": "annuity", "age": 55, "deferral": 10, "benefit": 1000, "spouse_share": 0.5, **SPOUSE}


def lives(age, multiplier=1.0):
    """The chance of being alive at any time, with each year's deaths spread evenly."""
    q = [min(multiplier * Q[x], 1) if x < 120 else 1 for x in range(age, 121)]
    whole = np.cumprod([1, *(1 - np.array(q))])
    return lambda time: np.interp(time, np.arange(len(whole)), whole)


def result(*rows, **assumed):
    return mp.best_estimate(TABLE, book(*rows), assumptions=mp.Assumptions(discount=0.03, **assumed))


def by_flow(found):
    return found.flows()["present_value"].groupby("flow").sum().to_dict()


def endowment_by_loop(per_year, alive, stress=Stress()):  # noqa: B008
    """(year, flow): amount, and the same discounted."""
    amounts = Counter()
    values = Counter()

    def pay(flow, time, amount):
        amounts[year + 1, flow] += amount
        values[year + 1, flow] += amount * V**time

    loading = stress.expense

    def price(time):
        return (1.02 + stress.inflation) ** time * loading

    staying = 1.0
    for period in range(8 * per_year):
        year = period // per_year
        begins = period / per_year
        ends = (period + 1) / per_year
        in_force = staying * alive(begins)
        premium = 1100 / per_year * in_force
        pay("premiums", begins, -premium)
        pay("commissions", begins, premium * (0.6 if year == 0 else 0.02))
        pay("expenses", begins, 0.03 * premium * loading + 50 / per_year * in_force * price(begins))
        pay("expenses", 0, 300 * loading * (period == 0))
        dying = staying * (alive(begins) - alive(ends))
        pay("death claims", ends, 1e4 * dying)
        pay("expenses", ends, 120 * price(ends) * dying)
        rate = (0.1 if year == 0 else 0.05) * stress.lapse
        lapsing = staying * (1 - (1 - rate) ** (1 / per_year))
        pay("surrenders", ends, lapsing * alive(ends) * [0, 1000, 3000][min(year, 2)])
        staying -= lapsing
    pay("maturities", 8, 1e4 * staying * alive(8))
    pay("expenses", 8, 120 * price(8) * staying * alive(8))
    return pd.DataFrame({"amount": amounts, "present_value": values})


@pytest.mark.parametrize("per_year", [1, 12])
def test_each_flow_of_an_endowment_by_year(per_year):
    policy = ENDOWMENT | {"frequency": per_year, "mortality_multiplier": "150%"}
    found = result(policy, mortality_multiplier=1.2, **COSTS).flows()
    expected = endowment_by_loop(per_year, lives(55, 1.8)).reindex(found.index, fill_value=0)
    assert found.index.unique("flow").size == 6
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("stress", [Stress(lapse=1.5), Stress(expense=1.1, inflation=0.01)])
def test_stresses(stress):
    found = result(ENDOWMENT | {"frequency": 12}, **COSTS)
    values = found._basis.valuation.values.changed(stress=stress)
    expected = endowment_by_loop(12, lives(55), stress)["present_value"]
    curves = found._curves[None]
    assert values.by_policy(curves).item() == pytest.approx(expected.sum())


def test_a_policys_own_columns_come_first():
    own = TERM | {"premium": 10, "cash_value": 70, "expenses": 5, "commission": "10%", "lapse_rate": 0.2}
    found = by_flow(result(own, expense=99, commission=0.5, lapse=0.01))
    years = np.arange(8)
    paying = (0.8 * V) ** years * lives(55)(years)
    assert [found["expenses"], found["commissions"]] == pytest.approx([5 * paying.sum(), paying.sum()])
    assert found["surrenders"] == pytest.approx(70 * 0.2 / 0.8 * paying[1:].sum())


@pytest.mark.parametrize("guarantee", [0, 5])
@pytest.mark.parametrize("rule", ["deferred", "immediate", "none"])
def test_a_deferred_pension(rule, guarantee):
    terms = {"escalation": 0.03, "revaluation": 0.01, "proportion_married": 0.8, "lump_sum": 3000}
    policy = MEMBER | terms | {"guarantee": guarantee, "timing": "advance", "mortality_multiplier": 2}
    member = lives(55, 2)
    spouse = lives(52)
    expected = Counter({"lump sums": 3000 * (1.01 * V) ** 10 * member(10)})
    for t in range(70):
        pension = 1000 * 1.01 ** min(t, 10) * 1.03 ** max(t - 10, 0) * V**t
        paid_to_member = member(10) if 10 <= t < 10 + guarantee else member(t)
        died_early = (1 - member(min(t, 10))) * (rule != "none")
        died_later = member(min(t, 10)) - paid_to_member
        widowed = 0.8 * spouse(t) * (died_early + died_later)
        expected["annuities"] += pension * paid_to_member * (t >= 10)
        expected["spouses' pensions"] += 0.5 * pension * widowed * (t >= 10 or rule == "immediate")
        expected["expenses"] += 20 * (1.02 * V) ** t * (paid_to_member + widowed)
    found = result(policy, spouse_before_retirement=rule, expense=20, expense_inflation=0.02)
    assert by_flow(found) == pytest.approx(dict(expected), rel=1e-8)
    assert found.total.item() == pytest.approx(expected.total(), rel=1e-8)
    assert f"spouse_before_retirement is {rule}" in repr(found)


def test_cover_on_the_first_death():
    policy = TERM | SPOUSE | {"first_death": "yes", "premium": 9}
    years = np.arange(9)
    both = lives(55)(years) * lives(52)(years)
    expected = {
        "death claims": -1000 * np.diff(both) @ V ** years[1:],
        "premiums": -9 * both[:8] @ V ** years[:8],
    }
    found = result(policy)
    assert by_flow(found) == pytest.approx(expected)
    assert [found.total.item(), found.by_policy.item()] == pytest.approx([sum(expected.values())] * 2)
    claims = mp.portfolio_loss(TABLE, book(policy), events="bernoulli").predictive
    assert claims.mean() == pytest.approx(1000 * (1 - both[1]))
    assert claims.quantile(0.9995) == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize("rates", [None, {55: 0.002, 63: 0.002 * 1.1**8}])
def test_the_retention_holds_as_cover_rises_falls_and_expires(rates):
    shared = TERM | {"life_id": "a", "retention": 1500, "quota_share": 0.1, "premium": 4}
    rows = [shared | {"escalation": 0.15}, shared | {"decreasing": "yes"}, shared | {"term": 3}]
    alive = lives(55)
    expected = Counter()
    for t in range(8):
        sums = 1000 * np.array([1.15**t, 1 - t / 8, t < 3])
        kept = min(0.9 * sums.sum(), 1500)
        expected["death claims"] += kept * (alive(t) - alive(t + 1)) * V ** (t + 1)
        premiums = 4 * (sums > 0).sum() * alive(t) * V**t
        expected["premiums"] -= premiums if rates else premiums * kept / sums.sum()
        if rates:
            expected["reinsurance premiums"] += (sums.sum() - kept) * 0.002 * (1.1 * V) ** t * alive(t)
    assert by_flow(result(*rows, reinsurance_rate=rates)) == pytest.approx(dict(expected))


def test_cash_flows_at_their_own_times_give_the_best_estimate():
    rows = [
        ENDOWMENT | {"frequency": 12, "duration": 2.3, "term": 7.7, "group": "a", "quota_share": 0.2},
        MEMBER | {"frequency": 4, "deferral": 9.6, "guarantee": 5, "age": 55.4, "count": 3, "group": "b"},
        TERM | SPOUSE | {"first_death": "yes", "term": 6.5, "group": "a"},
    ]
    rows = book(*rows).fillna({"count": 1, "duration": 0})
    curve = np.linspace(0.01, 0.04, 80)
    found = mp.best_estimate(TABLE, rows, assumptions=mp.Assumptions(discount=curve, **COSTS))
    flows = found.cash_flows.sum(("chain", "draw", "kind"))
    factors = np.append(1, (1 + curve) ** -np.arange(1, 81))[: len(flows)]
    assert flows.values @ factors == pytest.approx(found.total.item(), rel=1e-10)
    table = found.flows("group")
    assert table["amount"].sum() == pytest.approx(float(flows.sum()))
    assert table.loc["b", "present_value"].sum() == pytest.approx(found.by_policy.iloc[1])


def test_many_ratings_are_interpolated_as_closely_as_the_note_says():
    ratings = np.linspace(0.6, 4, 30)
    pensions = [{"product": "annuity", "age": 70, "mortality_multiplier": each} for each in ratings]
    years = np.arange(1, 52)
    found = result(*pensions)
    assert found.by_policy.tolist() == pytest.approx(
        [lives(70, k)(years) @ V**years for k in ratings], rel=2e-3
    )
    assert "interpolated" in repr(found)


def test_exceptions_by_sex_product_and_group():
    assumed = {
        "expense": 1,
        "by_sex": {"female": {"expense": 2}},
        "by_product": {"endowment": {"expense": 3}},
        "by_group": {"x": {"expense": 4}},
    }
    rows = [{}, {"sex": "f"}, {"sex": "f", "product": "endowment"}, {"product": "endowment", "group": "x"}]
    found = result(*(TERM | {"term": 1, "benefit": 0} | row for row in rows), **assumed)
    assert found.by_policy.tolist() == pytest.approx([1, 2, 3, 4])
    with pytest.raises(mp.DataError, match="has no group 'x'"):
        result(TERM, **assumed)
    by_sex = result(MEMBER, by_sex={"male": {"mortality_multiplier": 2}})
    assert by_flow(by_sex) == pytest.approx(by_flow(result(MEMBER | {"mortality_multiplier": 2})))


def test_the_file_and_the_released_arguments(tmp_path):
    (tmp_path / "curve.csv").write_text("maturity,rate\n1,0.03\n50,0.03\n")
    exceptions = {
        "old book": {"reinsurance_rate": None, "lapse": [0.2]},
        "new": {"reinsurance_rate": {40: 0.01}},
    }
    for discount in (0.03, [0.01, 0.02], {0.5: 0.01, 2: 0.02}, tmp_path / "curve.csv"):
        assumed = mp.Assumptions(discount=discount, pandemic=mp.Pandemic(), by_group=exceptions, **COSTS)
        assumed.write(tmp_path / "a.toml")
        assert mp.Assumptions.read(tmp_path / "a.toml") == assumed
    (tmp_path / "b.toml").write_text('discount = "curve.csv"\nlapse = 0.1\n')

    def total(**options):
        return mp.best_estimate(TABLE, book(TERM), **options).total.item()

    assert total(assumptions=tmp_path / "b.toml") == pytest.approx(total(discount=0.03, lapse=0.1))
    assert total(assumptions=tmp_path / "b.toml", discount=0, lapse=0.0) == total(discount=0)
    with pytest.raises(ValueError, match="needs interest rates"):
        total()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lapses = 0.1", r"a\.toml: unknown key 'lapses'. Is it lapse"),
        ('expense = "50"', r"a\.toml: expense cannot be '50'"),
        ("[pandemic]\nfrequncy = 0.1", "unknown key 'pandemic.frequncy'"),
        ("[pandemic]\nfrequency = 4", "frequency must be at least 0 and below 1"),
        ("[by_sex]\nmale = 2", "by_sex.male cannot be 2"),
        ("expense_inflation = 2", "such as 0.02"),
        ("[by_product.pension]\nexpense = 1", "by_product takes term"),
        ("[by_group.a]\ndiscount = 0.1", "cannot set 'discount'"),
        ("lapse = 5%", "cannot be read"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(mp.DataError, match=message):
        mp.Assumptions.read(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (TERM | {"mortality_multiplier": 150}, "write 150% as 1.5"),
        (TERM | {"lump_sum": 5}, "only an annuity"),
        (TERM | {"first_death": "yes"}, "needs spouse_sex"),
        (MEMBER | {"cash_value": 5}, "do not lapse"),
        ({"product": "annuity", "age": 70, "proportion_married": 0.8}, "needs spouse_share"),
        (TERM | {"policy fee": 5}, "may change the policies' value"),
    ],
)
def test_a_column_that_cannot_count_is_refused(row, message):
    with pytest.raises(mp.DataError, match=message):
        mp.read_policies(book(row))


def test_a_book_in_parts_has_the_same_value_and_charges(monkeypatch):
    policies = book(*[ENDOWMENT | {"age": age} for age in range(50, 57)])
    assumed = mp.Assumptions(discount=0.03, **COSTS)
    whole = mp.solvency_capital(TABLE, policies, assumptions=assumed)
    monkeypatch.setattr("mortality_ppl.insurance.valuation.values._POLICIES", 3)
    in_parts = mp.solvency_capital(TABLE, policies, assumptions=assumed)
    assert in_parts.best_estimate == whole.best_estimate
    np.testing.assert_allclose(in_parts.scr_by_year, whole.scr_by_year, rtol=1e-12)


def test_the_gross_charges_are_those_of_the_book_without_reinsurance():
    pension = {"sex": "m", "age": 70, "product": "annuity", "benefit": 500, "duration": 0}
    policies = book(ENDOWMENT | {"frequency": 12}, pension)
    assumed = mp.Assumptions(discount=0.03, **COSTS)
    whole = mp.solvency_capital(TABLE, policies, assumptions=assumed)
    ceded = mp.solvency_capital(TABLE, policies.assign(quota_share=0.3), assumptions=assumed)
    assert whole.standard_formula["expense"] > 0
    np.testing.assert_allclose(ceded.gross.scr_by_year, whole.scr_by_year, rtol=1e-9)
