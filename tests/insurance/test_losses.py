from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortality_ppl as mp
from mortality_ppl.common.verdict import Convergence

BOOK = pd.DataFrame(
    {"sex": ["male"], "age": [62], "benefit": [1000], "product": "whole_life", "count": [500]}
)


def level(*rates):
    return np.reshape(rates, (-1, 1, 1))


def test_one_benefit_is_poisson_plus_negative_binomial_mixed_over_the_draws(known_fit):
    losses = mp.portfolio_loss(known_fit(level(0.1, 0.2)), BOOK, year=2012, events="poisson")
    n = np.arange(400)
    exact = [
        np.convolve(stats.poisson.pmf(n, 0.75 * mean), stats.nbinom.pmf(n, 25, 25 / (25 + mean / 4)))[:400]
        for mean in 500 * (1 - np.exp([-0.1, -0.2]))
    ]
    cdf = np.cumsum(exact, axis=1)
    np.testing.assert_allclose(losses.predictive.cdf(1000 * n), cdf.mean(axis=0), atol=1e-10)
    by_draw = 1000 * (cdf < 0.995).sum(axis=1)
    np.testing.assert_array_equal(losses.quantile(0.995), by_draw)
    row = losses.summary().loc["VaR 99.5%"]
    assert row["predictive"] == 1000 * (cdf.mean(axis=0) < 0.995).sum()
    np.testing.assert_allclose(row[["5%", "50%", "95%"]], np.quantile(by_draw, [0.05, 0.5, 0.95]))


def test_policies_take_the_graduated_rates_of_the_life_table(known_fit):
    fit = known_fit(np.arange(1, 17).reshape(1, 2, 8) / 100)
    book = pd.DataFrame(
        {"sex": list("ffmm"), "age": [54, 55, 50, 104], "benefit": [1, 10, 100, 30], "product": "whole_life"}
    )
    book["product"] = ["term", "whole_life", "endowment", "term"]
    losses = mp.portfolio_loss(fit, book, events="poisson")
    lives = list(zip(["female", "female", "male", "male"], book["age"], strict=True))
    q, benefit = mp.life_table(fit, 2012, basis="period").loc[lives, "q"].values, book["benefit"].to_numpy()
    assert "in the year from 2012-01-01" in repr(losses)
    assert losses.predictive.mean() == pytest.approx(q @ benefit)
    assert losses.predictive.std() ** 2 == pytest.approx(q @ benefit**2 + (0.2 * q @ benefit / 4) ** 2)


def test_the_year_moves_the_rate_along_the_trend(known_fit):
    fit = known_fit(level(0.1))
    fit.idata["posterior"]["beta"].values[:] = -0.5  # the clock stands at −1 in 2010
    mean = mp.portfolio_loss(fit, BOOK, year=2010).predictive.mean()
    assert mean == pytest.approx(500_000 * (1 - np.exp(-0.1 * np.exp(0.5))))


def test_a_binomial_rate_is_the_probability_itself(known_fit):
    losses = mp.portfolio_loss(known_fit(level(0.2), likelihood="binomial"), BOOK, events="poisson")
    assert losses.predictive.quantile(0.99) == 1000 * stats.poisson.ppf(0.99, 100)


def test_one_draw_claims_no_parameter_risk(known_fit):
    losses = mp.portfolio_loss(known_fit(level(0.1, 0.2)), BOOK, draws=1, unit=500)
    assert losses.predictive.unit == 500
    assert "no parameter risk; simulated" in repr(losses)
    assert losses.summary()[["5%", "50%", "95%"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"age": 49}, "age 49"),
        ({"age": 85}, "age 85"),
        ({"sex": "f"}, "only male"),
    ],
)
def test_a_policy_that_cannot_be_valued_is_named(known_fit, change, cause):
    data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(50, 84), sexes="male")
    good = {"id": "A", "sex": "m", "age": 84, "benefit": 1, "product": "term"}
    with pytest.raises(mp.DataError, match=rf"policies.*, row 1 \(id B\): .*{cause}"):
        mp.portfolio_loss(known_fit(level(0.1), data=data), pd.DataFrame([good, good | change | {"id": "B"}]))


def test_a_fit_that_has_not_converged_warns(known_fit):
    fit = replace(known_fit(level(0.1)), convergence=Convergence(problems=("Stuck.",)))
    with pytest.warns(mp.ConvergenceWarning, match="Stuck"):
        assert "NOT converged" in repr(mp.portfolio_loss(fit, BOOK))


def test_likely_deaths_change_over_to_one_a_life(known_fit):
    losses = mp.portfolio_loss(known_fit(level(0.2), likelihood="binomial"), BOOK)
    assert losses.predictive.quantile(0.995) == 1000 * stats.binom.ppf(0.995, 500, 0.2)
    assert "Each life dies at most once" in repr(losses)
