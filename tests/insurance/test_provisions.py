"""The life module, its run-off and the margins, against plain loops."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mortality_ppl as mp
from tests.insurance.makeham import TABLE, book
from tests.tables import simulated

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")

Q = dict(zip(TABLE["age"], TABLE["q"], strict=True))
SPOT = 0.01 + 0.001 * np.arange(1, 31)
D = np.append(1, (1 + SPOT) ** -np.arange(1, 31))
LAPSES = [0.7, 0.45, 0.1, 0.05]
ROWS = [
    {"product": "term", "age": 45, "benefit": 1e5, "premium": 900, "term": 20, "count": 300},
    {"product": "term", "age": 60, "benefit": 1e5, "premium": 300, "term": 12, "count": 400},
    {"product": "endowment", "age": 50, "benefit": 2e4, "premium": 900, "term": 15, "count": 100},
    {"product": "annuity", "age": 70, "benefit": 5000, "premium": 0, "term": 25, "count": 20},
]
BOOK = book(*ROWS, duration=0)
ASSUMED = mp.Assumptions(
    discount=SPOT,
    lapse=LAPSES,
    expense=50,
    premium_expense=0.03,
    commission=0.02,
    expense_inflation=0.02,
    by_product={"endowment": {"surrender_value": 0.3}},
)


def rates(row, year):
    lapse = 0 if row["product"] == "annuity" else LAPSES[min(year, 3)]
    return Q[row["age"] + year], lapse


def reserve(row, start, deaths=1.0, extra=0.0, lapses=1.0, costs=1.0, inflation=0.02):
    """At time ``start``, for one policy in force then."""
    total = 0.0
    left = 1.0
    for year in range(start, row["term"]):
        q, lapse = rates(row, year)
        q = deaths * q + extra * (year == start)
        lapse = min(max(lapses * lapse, lapse - 0.2), 1)
        expenses = 50 * 1.02**start * (1 + inflation) ** (year - start) + 0.03 * row["premium"]
        total += left * D[year] * (costs * expenses - 0.98 * row["premium"])
        paid = 1 - q if row["product"] == "annuity" else q
        if row["product"] == "endowment":
            paid += (1 - q) * (0.3 * lapse + (1 - lapse) * (year == row["term"] - 1))
        total += left * D[year + 1] * paid * row["benefit"]
        left *= (1 - q) * (1 - lapse)
    return total / D[start]


def charges(start):
    found = np.zeros(7)
    for row in ROWS:
        if start >= row["term"]:
            continue
        left = row["count"] * np.prod([np.prod(1 - np.array(rates(row, year))) for year in range(start)])
        usual = reserve(row, start)
        stresses = ({"deaths": 1.15}, {"deaths": 0.8}, {"extra": 0.0015}, {"lapses": 1.5}, {"lapses": 0.5})
        rises = [reserve(row, start, **stress) - usual for stress in stresses]
        surrender = {"term": 0, "endowment": 0.3 * row["benefit"], "annuity": usual}[row["product"]]
        rises += [0.4 * (surrender - usual), reserve(row, start, costs=1.1, inflation=0.03) - usual]
        found += left * np.maximum(rises, 0)
    m, v, c, up, down, mass, e = found
    s = max(up, down, mass)
    squares = m * m + v * v + c * c + s * s + e * e
    both = np.sqrt(squares + (m * e + m * c - m * v + v * e + v * s + c * e + c * s) / 2 + e * s)
    return [m, v, c, s, e, both, up, down, mass]


@pytest.fixture(scope="module")
def capital():
    return mp.solvency_capital(TABLE, BOOK, 2027, assumptions=ASSUMED)


def test_every_charge_of_every_year_matches_plain_loops(capital):
    expected = np.array([charges(year) for year in range(25)])
    assert (expected[0] > 0).all()
    np.testing.assert_allclose(capital.scr_by_year.drop(columns="discount"), expected, rtol=1e-8, atol=1e-6)
    names = ["mortality", "longevity", "catastrophe", "lapse", "expense", "combined"]
    assert capital.standard_formula.to_dict() == pytest.approx(dict(zip(names, expected[0], strict=False)))
    assert "without disability and revision" in " ".join(capital.notes)


def test_the_risk_margins_match_plain_loops(capital):
    held = [charges(t)[5] * D[t + 1] for t in range(25)]
    expected = {
        "eu": 0.06 * sum(held),
        "eu-2027": 0.0475 * sum(max(0.96**t, 0.5) * x for t, x in enumerate(held)),
        "uk": 0.04 * sum(max(0.9**t, 0.25) * x for t, x in enumerate(held)),
    }
    assert capital.risk_margins.to_dict() == pytest.approx(expected)
    provisions = sum(row["count"] * reserve(row, 0) for row in ROWS) + expected["eu"]
    assert capital.summary()["amount"]["Technical provisions"] == pytest.approx(provisions)
    later = mp.solvency_capital(TABLE, BOOK, valuation_date="2027-12-31", assumptions=ASSUMED)
    assert later.risk_margin == pytest.approx(expected["eu-2027"])
    adjusted = mp.solvency_capital(
        TABLE, BOOK, assumptions=ASSUMED, discount=0.05, risk_free=SPOT, regime="uk"
    )
    assert adjusted.risk_margin == pytest.approx(expected["uk"])
    with pytest.raises(ValueError, match="eu, eu-2027, uk"):
        mp.solvency_capital(TABLE, BOOK, discount=0, regime="us")


@pytest.mark.parametrize(
    "row",
    [
        {"product": "endowment", "premium": 400, "frequency": 12, "duration": 2.3, "escalation": 0.03},
        {"product": "term", "premium": 90, "timing": "arrears", "frequency": 4, "duration": 0.6},
        {"product": "endowment", "premium": 900, "duration": 1.5, "retention": 4000, "cash_value": 5000},
        {"product": "annuity", "spouse_share": 0.6, "spouse_age": 52.5, "spouse_sex": "f", "guarantee": 5},
    ],
)
def test_awkward_policies_match_a_valuation_under_each_stress(row):
    policy = book(row, age=55.4, benefit=1e4, term=14.7)
    assumed = mp.Assumptions(discount=0.03, lapse=0.08, expense=30, claim_expense=200, premium_expense=0.05)
    assumed = replace(
        assumed, surrender_value=0
    )  # a stress leaves surrender values, and a new basis does not

    def value(table=TABLE, **changes):
        return mp.best_estimate(table, policy, assumptions=replace(assumed, **changes)).total.item()

    stressed = {
        "mortality": value(mortality_multiplier=1.15, spouse_mortality_multiplier=1.15),
        "longevity": value(mortality_multiplier=0.8, spouse_mortality_multiplier=0.8),
        "lapse up": value(lapse=0.12),
        "lapse down": value(lapse=0.04),
        "expense": value(expense=33, claim_expense=220, premium_expense=0.055, expense_inflation=0.01),
    }
    found = mp.solvency_capital(TABLE, policy, assumptions=assumed)
    expected = (pd.Series(stressed) - value()).clip(lower=0)
    np.testing.assert_allclose(found.scr_by_year.loc[0, expected.index], expected, rtol=1e-6, atol=1e-8)
    if found.gross:
        assert found.gross.risk_margin == found.risk_margin
        assert found.scr_by_year["mass lapse"][0] == pytest.approx(0.4 * (0.4 * 5000 - value()))


def test_a_tables_risk_adjustment_scales_the_standard_formula(capital):
    found = capital.risk_adjustment(0.8)
    assert found["total"] == pytest.approx(charges(0)[5] * norm.ppf(0.8) / norm.ppf(0.995))
    assert "covers mortality, longevity, catastrophe, lapse and expense" in found.attrs["notes"][-1]
    with pytest.raises(ValueError, match="confidence level"):
        capital.risk_adjustment(75)


def test_sensitivities_match_plain_loops(capital):
    table = capital.sensitivities()["best_estimate"]
    stresses = {
        "As valued": {},
        "Mortality up 10%": {"deaths": 1.1},
        "Mortality down 10%": {"deaths": 0.9},
        "Lapses up 10%": {"lapses": 1.1},
        "Lapses down 10%": {"lapses": 0.9},
        "Expenses up 10%": {"costs": 1.1},
        "Expense inflation up 1 point": {"inflation": 0.03},
    }
    for name, stress in stresses.items():
        assert table[name] == pytest.approx(sum(row["count"] * reserve(row, 0, **stress) for row in ROWS))
    lower = mp.best_estimate(TABLE, BOOK, assumptions=ASSUMED, discount=SPOT - 0.01).total.item()
    assert table["Interest down 1 point"] == pytest.approx(lower)


def test_a_fit_gives_the_long_term_rates_sensitivity_and_its_own_risk_adjustment(stochastic_fit):
    fit = stochastic_fit.thin(200).with_long_term_rate(0.015)
    pensions = book(product="annuity", age=65, term=20, count=10**6)
    found = mp.solvency_capital(fit, pensions, discount=0.01, pandemic=False)
    higher = mp.best_estimate(fit.with_long_term_rate(0.02), pensions, discount=0.01).total.mean().item()
    table = found.sensitivities()
    assert table.loc["Long-term rate up 0.5 points", "best_estimate"] == pytest.approx(higher)
    assert table.loc["Long-term rate down 0.5 points", "change"] < 0
    totals = mp.best_estimate(fit, pensions, discount=0.01).total.values
    margin = np.quantile(totals, 0.75) - totals.mean()
    assert found.risk_adjustment()["total"] == pytest.approx(margin, abs=0.1 * totals.std())


def test_the_long_term_rates_sensitivity_of_a_cut_fit_and_of_several_populations():
    def cut(fit):
        return mp.cut_causes(fit, {"cancer": 0.5}, by=2020)

    tables = {name: simulated(seed, ages=(60, 70, 80), sexes=["male"]) for seed, name in enumerate("AB")}
    by_cause = mp.AdditiveModel(tables["A"], trend=mp.StochasticTrend()).sample(
        100, seed=1, sampler="laplace"
    )
    merged = {name: table.merge_causes() for name, table in tables.items()}
    group = mp.CoherentModel(merged).sample(100, seed=1, sampler="laplace")
    pensions = book(product="annuity", age=65, term=20, count=1000)
    cases = [
        (by_cause.thin(20), cut, pensions),
        (group.thin(20), lambda fit: fit, pensions.assign(population="B")),
    ]
    for fit, changed, policies in cases:
        table = mp.solvency_capital(changed(fit), policies, discount=0.01, pandemic=False).sensitivities()
        expected = mp.best_estimate(
            changed(fit.with_long_term_rate(0.01)), policies, discount=0.01
        ).total.mean()
        assert table.loc["Long-term rate of 1%", "best_estimate"] == pytest.approx(expected.item())


def a_year_on(table=TABLE, lives=1, **changes):
    """The book and the basis just as the first valuation expects them, but for the changes."""
    left = [row["count"] * np.prod(1 - np.array(rates(row, 0))) for row in ROWS]
    aged = BOOK.assign(age=BOOK["age"] + 1, duration=1, count=lives * np.round(left))
    aged["remaining_term"] -= 1
    forward = (D[1] / D[2:]) ** (1 / np.arange(1, 30)) - 1
    assumed = replace(ASSUMED, **{"discount": forward, "expense": 51} | changes)
    return mp.solvency_capital(table, aged, 2028, assumptions=assumed)


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("New mortality data", {"table": TABLE.assign(q=0.9 * TABLE["q"])}),
        ("Other assumptions", {"expense": 80}),
        ("Interest", {"discount": 0.04}),
        ("The book", {"lives": 2}),
    ],
)
def test_each_change_goes_to_its_own_cause(capital, cause, changes):
    left = [row["count"] * np.prod(1 - np.array(rates(row, 0))) for row in ROWS]
    reserves = [reserve(row, 1) for row in ROWS]
    unchanged = np.round(left) @ reserves
    now = a_year_on(**changes)
    found = now.change_since(capital)["amount"]
    expected = pd.Series(0.0, found.index[1:-1])
    expected["Time"] = np.dot(left, reserves) - capital.best_estimate
    expected["The book"] = unchanged - np.dot(left, reserves)
    expected[cause] += now.best_estimate - unchanged
    np.testing.assert_allclose(found[1:-1], expected, atol=1e-4)
    with pytest.raises(ValueError, match="is later than this one"):
        capital.change_since(now)


def test_a_quarter_passes_as_expected():
    """With 10,000 lives of whom the expected number die, the book explains next to nothing."""
    level = TABLE.assign(q=0.004)
    dated = book(product="term", birth_date="1965-12-31", start_date="2025-12-31", end_date="2035-12-31")
    dated = dated.assign(benefit=1e5, premium=500)
    before = mp.solvency_capital(
        level, dated.assign(count=10_000), valuation_date="2025-12-31", discount=0.03
    )
    left = round(10_000 * (1 - 0.004 / 4))
    now = mp.solvency_capital(level, dated.assign(count=left), valuation_date="2026-03-31", discount=0.03)
    found = now.change_since(before)["amount"]
    assert abs(found["The book"]) < 0.002 * abs(found["Time"])
