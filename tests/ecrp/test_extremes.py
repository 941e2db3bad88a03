"""A loss that dwarfs the rest, and totals at the edge of what is possible."""

import numpy as np
import pytest
from scipy import stats

import ecrp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(("sign", "q", "tail"), [(1, 0.995, "upper"), (-1, 0.005, "lower")])
def test_an_outlier_beside_a_poisson_count(sign, q, tail):
    book = ecrp.Portfolio([0.01] * 1000 + [1e-4], [1] * 1000 + [1e9], sign=sign)
    quiet = np.exp(-1e-4)
    at_risk = stats.poisson.ppf(0.995 / quiet, 10)
    beyond = np.arange(at_risk + 1, 100)
    over = quiet * stats.poisson.pmf(beyond, 10)
    rest = ((1 - quiet) * 10 + over @ beyond + at_risk * (0.005 - (1 - quiet) - over.sum())) / 0.005
    parts = ecrp.contributions(book, q, tail=tail)
    assert sign * parts.value_at_risk.values == pytest.approx([at_risk / 1000] * 1000 + [0], abs=1e-8)
    assert sign * parts.expected_shortfall.values == pytest.approx([rest / 1000] * 1000 + [1e5 / 0.005])
    assert parts.by_factor["expected_shortfall"].sum() == pytest.approx(parts.expected_shortfall.sum())
    # One more event adds 1 wherever the total is already at or past the value at risk.
    reached = 1 - quiet * stats.poisson.cdf(at_risk - 1, 10)
    slopes = sign * ecrp.sensitivities(book, q, tail=tail)["intensity"].values
    assert slopes[[0, -1]] == pytest.approx([reached / 0.005, 1e9 / 0.005])


@pytest.mark.parametrize("events", ["poisson", "bernoulli"])
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_an_outliers_parts_sum_to_the_measure_over_draws(events, tail):
    book = ecrp.PortfolioDraws(
        intensity=[[0.01, 1e-4], [0.02, 3e-4]],
        cell=[0, 1],
        loss=lambda draw: np.array([1, 1e9 * (1 + draw / 10)]),
        count=[1000, 2],
        weights=np.full((2, 2, 2), 0.5),
        variances=[[0, 0.05], [0, 0.1]],
    )
    total = ecrp.aggregate_draws(book, events=events).predictive
    parts = ecrp.contributions(book, 0.99, tail=tail, events=events)
    assert float(parts.value_at_risk.sum()) == pytest.approx(total.quantile(0.99), rel=0.01)
    assert float(parts.expected_shortfall.sum()) == pytest.approx(
        total.expected_shortfall(0.99, tail), rel=1e-3
    )


@pytest.mark.parametrize(("sign", "q", "tail"), [(1, 0.995, "upper"), (-1, 0.005, "lower")])
def test_no_more_lives_die_than_there_are(sign, q, tail):
    book = ecrp.Portfolio([0.9] * 200, 1, [[0, 1]] * 200, [0, 0.01], sign=sign)
    total = ecrp.aggregate(book, events="bernoulli")
    assert [total.quantile(q), total.expected_shortfall(q, tail)] == pytest.approx([sign * 200] * 2)
    assert total.pmf[np.abs(total.values) > 200].sum() == 0
    factor = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, 100, scale=0.01)
    deaths = np.arange(100, 201)
    exact = stats.binom.pmf(deaths[:, None], 200, np.minimum(0.9 * factor, 1)).mean(axis=1)
    found = total.cdf(sign * deaths) - total.cdf(sign * deaths - 1)
    assert np.abs(np.cumsum(found - exact)).max() < total.bernoulli_error
    parts = ecrp.contributions(book, q, tail=tail, events="bernoulli")
    assert parts.value_at_risk.values == pytest.approx(sign, rel=1e-3)
    assert parts.expected_shortfall.values == pytest.approx(sign, rel=1e-3)


def test_neither_rounding_nor_draws_pass_the_largest_loss():
    total = ecrp.aggregate(ecrp.Portfolio([0.5, 0.5, 0], [100, 40, 500], shift=7.0), 30, events="bernoulli")
    assert [total.quantile(0.995), total.expected_shortfall(0.9), total.cdf(147)] == pytest.approx(
        [147, 147, 1]
    )
    draws = ecrp.PortfolioDraws(
        intensity=[[0.9], [0.85]],
        cell=[0],
        loss=[1],
        count=[200],
        weights=[[[0, 1]]] * 2,
        variances=[[0, 0.01]] * 2,
    )
    mixture = ecrp.aggregate_draws(draws, events="bernoulli")
    assert [*mixture.quantile(0.995).values, mixture.predictive.quantile(0.995)] == [200] * 3
