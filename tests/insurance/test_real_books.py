"""Capital for books with spouses, outliers and several policies on a life, against a simulation of the
lives.
"""

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from tests.insurance.makeham import TABLE, V, alive, annuity, book, cover
from tests.noting import noting

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")

SIMULATIONS, TIMES = 1_000_000, np.arange(1.0, 50)


def assert_tail(capital, losses):
    """Within 2% of the simulation, and four of its standard errors."""
    step = 4 * np.sqrt(0.995 * 0.005 / len(losses))
    low, at_risk, high = np.quantile(losses - losses.mean(), [0.995 - step, 0.995, 0.995 + step])
    assert low - 0.02 * at_risk <= capital.value_at_risk <= high + 0.02 * at_risk


def if_survived(age):
    return annuity(age, TIMES) / alive(age, 1)


def term_losses(rng, age, term, benefit, count):
    reserve = V * cover(age + 1, np.arange(term))
    return benefit * (V - reserve) * rng.binomial(count, 1 - alive(age, 1), SIMULATIONS)


def test_a_mixed_book_with_spouses_and_shared_lives():
    rng, x, y = np.random.default_rng(1), 78.4, 75.0
    couple = {"age": x, "spouse_sex": "f", "spouse_age": y, "spouse_share": 0.5}
    rows = book(
        {"product": "annuity", "benefit": 30, "count": 800, "group": "couples", **couple},
        *(
            {
                "product": "term",
                "age": 62,
                "term": 10,
                "benefit": b,
                "count": 900,
                "life_id": "x",
                "group": "term",
            }
            for b in (300, 500)
        ),
    )
    capital = mp.solvency_capital(TABLE, rows, discount=0.03)
    p, s = alive(x, 1), alive(y, 1)
    joint = (V**TIMES * alive(x, TIMES) * alive(y, TIMES)).sum() / (p * s)
    states = rng.multinomial(800, [p * s, p * (1 - s), (1 - p) * s, (1 - p) * (1 - s)], SIMULATIONS)
    pensions = (
        30 * states @ [if_survived(x) + (if_survived(y) - joint) / 2, if_survived(x), if_survived(y) / 2, 0]
    )
    deaths = term_losses(rng, 62, 10, 800, 900)
    assert_tail(capital, total := pensions + deaths)
    worst = total > np.quantile(total, 0.995)
    expected = [part[worst].mean() - part.mean() for part in (pensions, deaths)]
    found = capital.contributions("group")["expected_shortfall"].tolist()
    assert found == pytest.approx(
        expected, abs=4 * pensions.std() / np.sqrt(worst.sum()) + 0.01 * sum(expected)
    )


def test_two_large_old_lives_cannot_die_twice():
    rng = np.random.default_rng(2)
    rows = [
        {"age": 50, "term": 10, "benefit": 5e4, "count": 5000},
        *({"age": x, "term": 5, "benefit": 1e7} for x in (81, 82)),
    ]
    policies = book(*rows, count=1)
    with pytest.warns(mp.DataWarning, match=r"row 1, row 2.*typing error"):
        capital = mp.solvency_capital(TABLE, policies, discount=0.03)
    assert_tail(capital, sum(term_losses(rng, **{"count": 1} | row) for row in rows))
    assert (capital.events, "at most once" in repr(capital)) == ("bernoulli", True)
    assert capital.contributions("age")["value_at_risk"].sum() == pytest.approx(capital.value_at_risk)
    with noting("Poisson deaths move the 99.5% loss"):
        assert mp.solvency_capital(TABLE, policies, discount=0.03, events="poisson").events == "poisson"


def test_old_annuitants():
    rng, ages = np.random.default_rng(3), np.arange(85, 96)
    policies = pd.DataFrame({"sex": "f", "age": ages, "product": "annuity", "benefit": 7, "count": 200})
    losses = sum(7 * if_survived(age) * rng.binomial(200, alive(age, 1), SIMULATIONS) for age in ages)
    assert_tail(mp.solvency_capital(TABLE, policies, discount=0.03), losses)
    young = mp.solvency_capital(TABLE, book(age=50, term=5, count=10_000), discount=0.03)
    assert young.events == "poisson"


def test_sums_at_risk_that_follow_the_draws(known_fit):
    """More draws than the directions that the sums at risk follow, with rates that differ by sex."""
    rng, count = np.random.default_rng(4), 300
    rates = 0.05 * rng.lognormal(0, 0.1, (40, 2, 1))
    fit = known_fit(rates, likelihood="binomial")
    rows = book({"sex": "f"}, {"sex": "m"}, age=60, product="annuity", term=15, count=count)
    capital = mp.solvency_capital(fit, rows, discount=0.03, closure="constant")
    q = rates[rng.integers(40, size=SIMULATIONS), :, 0]
    reserve = V * (1 - ((1 - q) * V) ** 15) / (1 - (1 - q) * V)
    assert_tail(capital, (reserve * rng.binomial(count, 1 - q)).sum(axis=1))


def test_the_revision_takes_one_year_of_data_whatever_the_lag(stochastic_fit):
    pensions, fit = book(age=65, product="annuity", count=10**6), stochastic_fit.thin(1200)
    now, late = (
        mp.solvency_capital(fit, pensions, year, discount=0.02, pandemic=False) for year in (2015, 2018)
    )
    assert 0.8 < (late.scr / late.best_estimate) / (now.scr / now.best_estimate) < 1.25
    assert "at 2018-01-01" in repr(late)


def test_a_point_estimate_says_what_it_lacks(known_fit):
    with noting("no SCR.*random deaths alone"):
        mp.solvency_capital(known_fit([[[0.02]]]), book(age=65, product="annuity", count=100), discount=0)
