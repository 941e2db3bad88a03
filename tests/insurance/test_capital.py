from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortality_ppl as mp
from benchmarks import paper
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.insurance.capital.views import regress

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")

MIXED = pd.DataFrame(
    {
        "sex": "m",
        "age": [55, 60, 70],
        "product": ["term", "endowment", "annuity"],
        "term": [10, 5, 15],
        "benefit": [1000, 1500, 60],
        "premium": [12, 280, 0],
        "count": [3000, 1000, 2500],
    }
)


def level(*rates):
    return np.reshape(rates, (-1, 1, 1))


def reserves(q, v):
    """Each of MIXED's values now, and a year on, under a level q."""
    p = (1 - q) * v

    def values(n):
        due = (1 - p**n) / (1 - p)
        return np.array(
            [
                1000 * q * v * due[0] - 12 * due[0],
                1500 * (q * v * due[1] + p ** n[1]) - 280 * due[1],
                60 * p * due[2],
            ]
        )

    return values(np.array([10, 5, 15])), values(np.array([9, 4, 14]))


def test_a_mixed_book_agrees_with_a_bernoulli_simulation(known_fit):
    rates, v, n, count = np.array([0.008, 0.01, 0.012]), 1 / 1.02, 100_000, MIXED["count"].to_numpy()
    capital = mp.solvency_capital(known_fit(level(*rates)), MIXED, discount=0.02, closure="constant", unit=10)
    rng, q, losses = np.random.default_rng(1), -np.expm1(-rates), []
    best = np.mean([reserves(each, v)[0] @ count for each in q])
    for each in q:
        deaths = rng.binomial(count, each * (0.75 + 0.25 * rng.gamma(25, 0.04, (n, 1))))
        later = deaths @ [1000, 1500, 0] + (count - deaths) @ (reserves(each, v)[1] + [0, 0, 60])
        losses.append(v * later - MIXED["premium"] @ count - best)
    losses = np.concatenate(losses)
    assert capital.best_estimate == pytest.approx(best)
    # Poisson and Bernoulli deaths differ by at most q in total variation; the rest is sampling error.
    assert stats.kstest(losses, capital.distribution.cdf).statistic < q.max() + 1.63 / np.sqrt(3 * n)
    assert capital.value_at_risk == pytest.approx(np.quantile(losses, 0.995), rel=0.015)
    assert capital.distribution.mean() == pytest.approx(0, abs=1e-4)
    parts = capital.contributions("product")
    assert parts["value_at_risk"].sum() == pytest.approx(capital.value_at_risk, rel=1e-6)
    assert parts.loc["annuity", "value_at_risk"] < 0 < parts.loc["term", "value_at_risk"]


def test_one_year_cover_in_closed_form_with_the_bond(known_fit):
    book = pd.DataFrame(
        {"sex": ["m"], "age": 60, "benefit": 100, "product": "term", "term": 1, "count": 5000}
    )
    fit = known_fit(level(0.01, 0.02), likelihood="binomial")
    capital = mp.solvency_capital(fit, book, discount="25%", assets=1000, coupon=0.0)
    mixed = stats.poisson.cdf(np.arange(300)[:, None], [50, 100]).mean(axis=1)
    assert capital.value_at_risk == pytest.approx(200 + 80 * (np.searchsorted(mixed, 0.995) - 75))
    assert capital.scr_without_parameter_risk == pytest.approx(200 + 80 * (stats.poisson.ppf(0.995, 75) - 75))
    assert capital.scr_assumptions == pytest.approx(80 * 25, rel=0.02)
    assert capital.contributions("sex")["value_at_risk"].to_dict() == pytest.approx(
        {"male": capital.value_at_risk - 200, "bond": 200}
    )
    assert (capital.view, capital.scr_run_off) == ("paper", None)


def test_standard_formula_stresses_only_the_policies_that_lose(known_fit):
    fit, count = known_fit(level(0.01), likelihood="binomial"), MIXED["count"].to_numpy()
    charges = mp.solvency_capital(fit, MIXED, discount=0, closure="constant").standard_formula
    (base, later), up, down = reserves(0.01, 1), reserves(0.0115, 1)[0], reserves(0.008, 1)[0]
    at_risk = np.maximum([1000, 1500, -60] - later, 0) @ count
    expected = [(up - base)[:2] @ count[:2], (down - base)[2] * count[2], 0.0015 * at_risk]
    a, b, c = expected
    lapse = 0.4 * np.maximum(-base[:2], 0) @ count[:2]
    squares = a * a + b * b + c * c + lapse * lapse
    assert charges.tolist() == pytest.approx(
        [*expected, lapse, 0, np.sqrt(squares + (a * c - a * b + b * lapse + c * lapse) / 2)]
    )


def test_the_one_year_view_is_apart_from_the_run_off(stochastic_fit):
    book = pd.DataFrame(
        {"sex": ["m"], "age": 65, "benefit": 1, "product": "annuity", "term": 20, "count": 10**6}
    )
    capital = mp.solvency_capital(stochastic_fit.thin(600), book, discount=0.01)
    assert capital.view == "one-year"
    assert capital.scr_without_parameter_risk < capital.scr < 0.8 * capital.scr_run_off
    assert 0 < capital.monte_carlo_error < 0.2 * capital.scr
    assert "run-off" in repr(capital)


@pytest.mark.parametrize("foreseen", [0.0, 0.5])
def test_revision_finds_the_conditional_spread(foreseen):
    rng, spreads = np.random.default_rng(1), []
    for _ in range(200):
        signals = rng.normal(size=(300, 10))
        totals = foreseen * signals[:, 0] + rng.normal(size=300)
        basis = np.linalg.qr(signals - signals.mean(axis=0))[0]
        spreads.append(regress(totals[:, None, None], totals, basis)[0].var())
    assert np.mean(spreads) == pytest.approx(foreseen**2, abs=0.012)


def test_a_fit_that_has_not_converged_says_so(known_fit):
    fit = replace(known_fit(level(0.01)), convergence=Convergence(problems=("Stuck.",)))
    with pytest.warns(mp.ConvergenceWarning):
        assert "NOT converged" in repr(mp.solvency_capital(fit, MIXED, discount=0, closure="constant"))


@pytest.mark.slow
def test_austria(data_dir):
    fit = paper.austria(data_dir).sample(seed=1, progress=False)
    for rate, expected in paper.CAPITAL.iterrows():
        capital = mp.solvency_capital(
            fit, paper.term_book(), 2014, discount=rate, closure="constant", events="poisson"
        )
        assert capital.scr == pytest.approx(expected["scr"], rel=0.06, abs=3 * capital.monte_carlo_error)
        assert capital.scr_without_parameter_risk == pytest.approx(expected["without"], rel=0.06)


def test_too_few_draws_are_named(known_fit):
    book = pd.DataFrame({"sex": ["m"], "age": 62, "benefit": 1, "product": "term", "term": 1, "count": 10**6})
    fit = known_fit(level(*np.linspace(0.009, 0.011, 20)), likelihood="binomial")
    with pytest.warns(mp.ForecastWarning, match="20 draws the 99.5% loss has a standard error"):
        mp.solvency_capital(fit, book, discount=0)
    with pytest.warns(mp.ForecastWarning, match="20 draws the value at risk"):
        mp.portfolio_loss(fit, book)


def test_a_certain_death_needs_no_capital(known_fit):
    book = pd.DataFrame({"sex": ["m"], "age": 120, "benefit": 1000, "product": "whole_life", "count": 100})
    capital = mp.solvency_capital(known_fit(level(0.1)), book, discount="25%", closure="constant")
    assert (capital.best_estimate, capital.value_at_risk) == pytest.approx((80_000, 0), abs=1e-6)
