"""The next pandemic, against integration over its severity."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortality_ppl as mp

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")

Q, LIVES = 0.002, 200_000
BOOK = pd.DataFrame({"sex": ["m"], "age": 62, "benefit": 1, "product": "term", "term": 1, "count": LIVES})


@pytest.fixture
def fit(known_fit):
    return known_fit(np.full((3, 1, 1), Q), likelihood="binomial")


def exact_cdf(pandemic):
    severity = stats.expon.ppf((np.arange(5000) + 0.5) / 5000)
    q = 1 - (1 - Q) ** (1 + pandemic.relative * severity) * np.exp(-pandemic.absolute * severity)
    deaths = np.arange(1500)
    struck = stats.poisson.cdf(deaths[:, None], LIVES * q).mean(axis=1)
    return (1 - pandemic.frequency) * stats.poisson.cdf(deaths, LIVES * Q) + pandemic.frequency * struck


@pytest.mark.parametrize("pandemic", [mp.Pandemic(), mp.Pandemic(frequency=0.1, relative=0.3, absolute=0)])
def test_it_is_mixed_in_with_its_own_probability_however_few_the_draws(fit, pandemic):
    losses, expected = mp.portfolio_loss(fit, BOOK, pandemic=pandemic), exact_cdf(pandemic)
    assert losses.predictive.cdf(np.arange(800)) == pytest.approx(expected[:800], abs=2e-5)
    worst, usual = np.searchsorted(expected, 0.995), stats.poisson.ppf(0.995, LIVES * Q)
    assert losses.summary().loc["VaR 99.5%", ["predictive", "next pandemic"]].tolist() == pytest.approx(
        [worst, worst - usual], abs=1
    )
    assert (losses.draws, losses.ordinary.quantile(0.995)) == (3, usual)


def test_capital_has_its_line_and_the_parts_add_up(fit):
    book = pd.concat([BOOK.assign(count=LIVES // 4, group="a"), BOOK.assign(count=3 * LIVES // 4, group="b")])
    capital, without = (mp.solvency_capital(fit, book, discount=0, pandemic=x) for x in (True, False))
    assert capital.value_at_risk == pytest.approx(
        np.searchsorted(exact_cdf(mp.Pandemic()), 0.995) - LIVES * Q, abs=1.01
    )
    assert (capital.best_estimate, without.scr_pandemic) == (without.best_estimate, None)
    table = capital.summary()["amount"]
    assert table["Next pandemic"] == pytest.approx(capital.value_at_risk - without.value_at_risk)
    assert table.iloc[2:6].sum() == pytest.approx(capital.value_at_risk)
    assert table["Standard formula, catastrophe"] == pytest.approx(0.0015 * LIVES)
    assert capital.contributions("group")["value_at_risk"].tolist() == pytest.approx(
        [capital.value_at_risk / 4, 0.75 * capital.value_at_risk]
    )
    assert "a chance of 4%" in repr(capital)


def test_sensitivities_include_it(fit, known_fit):
    slope = mp.portfolio_loss(fit, BOOK, pandemic=True).sensitivities(parameters=["alpha"])["alpha"].sum()
    up, down = (
        mp.portfolio_loss(
            known_fit(np.full((3, 1, 1), Q * np.exp(x)), likelihood="binomial"), BOOK, pandemic=True
        )
        for x in (1e-3, -1e-3)
    )
    change = up.predictive.expected_shortfall(0.995) - down.predictive.expected_shortfall(0.995)
    assert float(slope) == pytest.approx(change / 2e-3, rel=0.01)


def test_by_default_only_a_stochastic_fit_has_one(fit, stochastic_fit):
    book = BOOK.assign(count=1000)
    assert "next pandemic" not in mp.portfolio_loss(fit, book).summary()
    assert "next pandemic" in mp.portfolio_loss(stochastic_fit, book, draws=8).summary()
    assert "next pandemic" not in mp.portfolio_loss(stochastic_fit, book, draws=8, pandemic=False).summary()


def test_bad_assumptions():
    with pytest.raises(ValueError, match=r"frequency.*such as 0\.04"):
        mp.Pandemic(frequency=4)
