"""Each feature of a contract against plain sums over Makeham's law.

Within a year of age the package spreads deaths evenly, and the law does not. That sets the tolerances.
"""

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from tests.insurance.makeham import TABLE, V, alive, annuity, book, cover, value

YEARS, MONTHS = np.arange(1.0, 57), np.arange(1, 56 * 12) / 12
GROWN = 1.03 ** (np.ceil(MONTHS) - 1)
WIDOWED = V**YEARS * alive(62, YEARS) * (1 - alive(65, YEARS))
PENSION = {"product": "annuity", "age": 65}
SPOUSE = {"spouse_sex": "f", "spouse_age": 62, "spouse_share": 0.6}
TERM = {"product": "term", "age": 50, "term": 10}
LEFT = (1 - 1.05 ** -np.arange(10, 0, -1.0)) / (1 - 1.05**-10)
HALVES = np.append(0, np.arange(0.5, 10))

EXACT = {
    "escalation": (PENSION | {"escalation": "3%"}, annuity(65, YEARS, 1.03 ** (YEARS - 1))),
    "advance": (PENSION | {"timing": "advance", "escalation": 0.03}, 1 + annuity(65, YEARS, 1.03**YEARS)),
    "guarantee": (PENSION | {"guarantee": 10}, (V ** YEARS[:10]).sum() + annuity(65, YEARS[10:])),
    "deferred guarantee": (
        PENSION | {"deferral": 5, "guarantee": 10},
        alive(65, 5) * (V ** YEARS[5:15]).sum() + annuity(65, YEARS[15:]),
    ),
    "spouse": (PENSION | SPOUSE, annuity(65, YEARS) + 0.6 * WIDOWED.sum()),
    "spouse after a guarantee": (
        PENSION | SPOUSE | {"guarantee": 5},
        (V ** YEARS[:5]).sum() + annuity(65, YEARS[5:]) + 0.6 * WIDOWED[5:].sum(),
    ),
    "straight line": (TERM | {"decreasing": "yes"}, cover(50, np.arange(11), np.arange(10, 0, -1) / 10)),
    "mortgage": (TERM | {"loan_rate": 0.05}, cover(50, np.arange(11), LEFT)),
    "rising cover": (TERM | {"escalation": 0.02}, cover(50, np.arange(11), 1.02 ** np.arange(10))),
    "lapses": (
        TERM | {"lapse_rate": 0.1, "premium": 0.001},
        cover(50, np.arange(11), 0.9 ** np.arange(10))
        - annuity(50, np.arange(10), 0.001 * 0.9 ** np.arange(10)),
    ),
    "quota share": (TERM | {"quota_share": 0.3}, 0.7 * cover(50, np.arange(11))),
    "months": ({"age": 50, "term (months)": 120}, cover(50, np.arange(11))),
    "product_type": ({"age": 65, "product_type": "Annuity"}, annuity(65, YEARS)),
    "paid up": (TERM | {"premium": 5, "status": "Paid up"}, cover(50, np.arange(11))),
}
WITHIN_THE_YEAR = {
    "monthly": (PENSION | {"frequency": 12, "escalation": 0.03}, annuity(65, MONTHS, GROWN / 12)),
    "monthly in advance at 85": (
        PENSION | {"age": 85, "frequency": "monthly", "timing": "advance"},
        annuity(85, MONTHS - 1 / 12, 1 / 12),
    ),
    "fractional age": (PENSION | {"age": 65.3}, annuity(65.3, YEARS)),
    "fractional deferral": (PENSION | {"deferral": 2.5, "timing": "advance"}, annuity(65, YEARS + 1.5)),
    "fractional couple": (
        PENSION | SPOUSE | {"age": 65.4, "spouse_age": 61.7, "frequency": 12},
        annuity(65.4, MONTHS, 1 / 12)
        + 0.05 * (V**MONTHS * alive(61.7, MONTHS) * (1 - alive(65.4, MONTHS))).sum(),
    ),
    "age last birthday": (TERM | {"age_basis": "last"}, cover(50.5, np.arange(11))),
    "monthly cover": (TERM | {"frequency": 12}, cover(50, np.arange(121) / 12)),
    "monthly premiums": (
        TERM | {"frequency": 12, "benefit": 0, "premium": 12},
        -annuity(50, np.arange(120) / 12),
    ),
    "month 126 of 240": (
        {
            "product": "endowment",
            "age_at_entry": 40,
            "policy_term": 20,
            "duration_months": 126,
            "premium": 0.035,
        },
        cover(50.5, HALVES) + annuity(50.5, 9.5) - annuity(50.5, HALVES[1:-1], 0.035),
    ),
    "a later start": (
        {"age_at_entry": 50, "policy_term": 10, "duration_months": -24},
        cover(48, np.arange(2, 13)),
    ),
}


@pytest.mark.parametrize("name", [*EXACT, *WITHIN_THE_YEAR])
def test_a_feature(name):
    policy, expected = (EXACT | WITHIN_THE_YEAR)[name]
    assert value(**policy) == pytest.approx(expected, rel=1e-6 if name in EXACT else 2e-3)


def test_cash_flows_by_policy_and_total_agree():
    rows = book(
        *(
            policy
            for policy, _ in EXACT.values()
            if set(policy) <= {*PENSION, *SPOUSE, "guarantee", "deferral"}
        )
    )
    result = mp.best_estimate(TABLE, rows, discount=0.03)
    flows = result.cash_flows.sum(("chain", "draw", "kind"))
    assert [result.by_policy.sum(), float(flows @ V ** flows["time"])] == pytest.approx(
        [result.total.item()] * 2
    )
    monthly = mp.best_estimate(TABLE, book(TERM, frequency=12, premium=0.01, term=9.3), discount=0)
    assert float(monthly.cash_flows.sum()) == pytest.approx(monthly.total.item())


def test_dates_are_times_from_the_valuation_date():
    dates = {
        "birth_date": "30/06/1976",
        "start_date": "2016-06-30",
        "end_date": "30 Jun 2036",
        "premium": 0.035,
    }
    at = {"valuation_date": "2026-12-31"}
    assert value(product="endowment", **dates, options=at) == pytest.approx(
        value(**WITHIN_THE_YEAR["month 126 of 240"][0])
    )
    deferred = {"product": "annuity", "birth_date": "1961-12-31", "start_date": "2029-12-31"}
    assert value(**deferred, options=at) == pytest.approx(annuity(65, YEARS[3:]))
    assert "at 2026-12-31" in repr(mp.best_estimate(TABLE, book(deferred), discount=0, **at))
    with pytest.raises(mp.DataError, match="valuation_date="):
        value(**deferred)
    with pytest.raises(mp.DataError, match=r"row 0 .'01/02/1960'.*dayfirst"):
        value(birth_date="01/02/1960", term=5, options=at)


def test_a_valuation_in_the_middle_of_a_year_takes_from_both_years():
    table = pd.DataFrame({"year": [2030, 2031], "age": 60, "q": [0.02, 0.01]})
    found = value(age=60, term=1, table=table, options={"valuation_date": "2030-06-30"})
    assert found == pytest.approx(V * (1 - np.sqrt(0.98 * 0.99)))


def test_lapses_by_policy_year():
    staying = np.cumprod([1, 0.92, 0.95, 0.95, 0.95])
    found = value(age_at_entry=49, policy_term=6, duration=1, options={"lapse": [0.1, 0.08, 0.05]})
    assert found == pytest.approx(cover(50, np.arange(6), staying))


def test_a_retention_caps_each_life_and_leaves_gross_figures():
    rows = book(
        {"life_id": "a", "benefit": 300},
        {"life_id": "a", "benefit": 100},
        {"life_id": "b", "benefit": 150},
        **TERM,
    )
    policies, each = mp.read_policies(rows, assume={"retention": 200}), cover(50, np.arange(11))
    result = mp.best_estimate(TABLE, policies, discount=0.03)
    assert result.by_policy.tolist() == pytest.approx([150 * each, 50 * each, 150 * each])
    assert (result.gross.total.item(), result.gross.notes) == (pytest.approx(550 * each), result.notes)
    losses = mp.portfolio_loss(TABLE, policies, events="bernoulli")
    assert (losses.predictive.quantile(0.9995), losses.gross.predictive.quantile(0.9995)) == (200, 400)
    capital = mp.solvency_capital(TABLE, policies, discount=0.03)
    assert capital.summary().loc["Best estimate, gross", "amount"] == pytest.approx(550 * each)


def test_lapsed_rows_are_left_out():
    policies = mp.read_policies(book({"status": "In force"}, {"status": "LAPSED", "benefit": None}, **TERM))
    assert len(policies) == 1
    assert "left out 1 rows" in repr(policies)


def test_the_first_years_benefits():
    rows = [PENSION | SPOUSE | {"frequency": 12, "timing": "advance"}, TERM | {"term": 0.25, "benefit": 1000}]
    months, q = np.arange(12) / 12, 1 - alive(50, 1)
    pension = np.mean(alive(65, months) + 0.6 * alive(62, months) * (1 - alive(65, months)))
    assert mp.portfolio_loss(TABLE, book(rows[0])).predictive.mean() == pytest.approx(pension, rel=1e-4)
    short = mp.portfolio_loss(TABLE, book(rows[1]), events="bernoulli").predictive
    assert short.cdf([999, 1000]) == pytest.approx([1 - q / 4, 1], abs=1e-8)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (TERM | {"guarantee": 5}, "only an annuity"),
        (PENSION | {"escalation": 3}, "write 3% as 0.03"),
        (PENSION | {"spouse_age": 60}, "needs a spouse_share"),
        (PENSION | {"spouse_share": 0.5}, "needs spouse_sex"),
        (PENSION | {"frequency": 5}, "1, 2, 4 or 12"),
        (PENSION | {"status": "Z"}, "recode"),
        (PENSION | {"RPI increase": "y"}, r"'rpi_increase' are unknown.*ignore_unknown="),
        (TERM | {"extra_mortality": 2}, "may change the policies' value"),
    ],
)
def test_what_is_not_understood_is_refused(row, message):
    with pytest.raises(mp.DataError, match=message):
        mp.read_policies(book(row))


def test_a_column_can_be_named_as_ignored_and_one_life_is_one_person():
    assert mp.read_policies(book(PENSION | {"RPI increase": "y"}), ignore=["RPI increase"]).notes == ()
    with pytest.raises(mp.DataError, match=r"row 1.*same life_id"):
        value({"age": 50}, {"age": 60}, life_id=7, term=5)
