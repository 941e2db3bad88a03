import numpy as np
import pytest
from scipy import integrate, special, stats

import mortality_ppl as mp
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build
from mortality_ppl.model.likelihood import gamma_mixing
from mortality_ppl.model.regression import starting_values
from tests.tables import changed, simulated


def rates_by_hand(values, years):
    """m w from the paper's formulas, with its clock: time 1 in the first year, ζ = 0, η = 1/150."""
    angle = lambda t: np.arctan((t - years[0] + 1) / 150)  # noqa: E731
    clock = ((angle(years) - angle(years[-1])) / (angle(years[-1]) - angle(years[-1] - 1)))[:, None, None]
    rate = stats.laplace.cdf(values["alpha"] + values["beta"] * clock)
    if "u" not in values:
        return rate[..., None]
    scores = values["u"] + values["v"] * clock[..., None]
    return rate[..., None] * special.softmax(np.append(scores, np.zeros((*rate.shape, 1)), axis=-1), axis=-1)


def log_likelihood(model, **changes):
    """The graph's log-likelihood near the moment estimates, with the values at which it was taken."""
    values = starting_values(Design(model)) | changes
    target = Target(build(Design(model)), values, jacobian=False)
    return target(target.start)[0], values


def poisson(deaths, mean):
    return np.nansum(deaths * np.log(mean) - mean - special.gammaln(deaths + 1))


@pytest.mark.parametrize("sigma", [(0.05, 0.6), (0.02, 0.2)])
def test_closed_form_equals_numerical_integration_over_the_factors(sigma):
    data = simulated(years=(2000, 2003), lives=3000)
    deaths = data.deaths.values * 0.93  # fractional, as comparability factors leave them
    deaths[1, 0, 1, 0] = deaths[2, 1, 0] = np.nan
    model = mp.AdditiveModel(changed(data, deaths), trend=mp.ArctanTrend(), priors="flat")
    found, values = log_likelihood(model, variance=np.square(sigma))
    mean = 3000 * rates_by_hand(values, np.arange(2000, 2004))
    expected = poisson(deaths[..., 2], mean[..., 2])
    for t, k in np.ndindex(4, 2):
        n, rho, prior = deaths[t, ..., k], mean[t, ..., k], stats.gamma(sigma[k] ** -2, scale=sigma[k] ** 2)
        peak = poisson(n, rho)
        density = lambda x: np.exp(poisson(n, rho * x) - peak) * prior.pdf(x)  # noqa: B023, E731
        expected += peak + np.log(integrate.quad(density, 0.01, 4, points=[0.9, 1, 1.1], epsrel=1e-11)[0])
    assert found == pytest.approx(expected, abs=1e-7)


def test_without_factors_it_is_poisson():
    data = simulated()
    found, values = log_likelihood(
        mp.AdditiveModel(data, trend=mp.ArctanTrend(), risk_factors=[], priors="flat")
    )
    mean = 1e5 * rates_by_hand(values, data.deaths.year.values)
    assert found == pytest.approx(stats.poisson.logpmf(data.deaths.values, mean).sum(), abs=1e-6)


@pytest.mark.parametrize("likelihood", ["binomial", "binomial-initial"])
def test_binomial(likelihood):
    data = simulated(sigma=())
    deaths = 2 * (data.deaths.values // 2)
    found, values = log_likelihood(
        mp.AdditiveModel(changed(data, deaths), trend=mp.ArctanTrend(), likelihood=likelihood, priors="flat")
    )
    lives = 1e5 + deaths / 2 * (likelihood == "binomial-initial")
    expected = stats.binom.logpmf(deaths, lives, rates_by_hand(values, data.deaths.year.values)).sum()
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("variance", [1e-3 * 0.999, 1e-3 * 1.001, 1e-5, 0.5])
def test_mixing_is_negative_binomial_on_both_sides_of_the_series(variance):
    expected = stats.nbinom.logpmf(130, 1 / variance, 1 / (1 + 100 * variance)) - stats.poisson.logpmf(
        130, 100
    )
    assert gamma_mixing(130.0, 100.0, np.array(variance)) == pytest.approx(expected, abs=1e-9)


def test_mixing_keeps_its_digits_as_the_variance_vanishes():
    assert gamma_mixing(130.0, 100.0, np.array(1e-12)) == pytest.approx(1e-12 * (30**2 - 130) / 2, abs=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_smoothing_adds_the_papers_penalty(order):
    data = simulated(ages=(60, 65, 70, 75, 80))
    smoothing = mp.Smoothing(alpha=3, beta=1e4, u=2, order=order, epsilon={"alpha": 0.01})
    plain, values = log_likelihood(mp.AdditiveModel(data, trend=mp.ArctanTrend(), priors="flat"))
    smooth, _ = log_likelihood(
        mp.AdditiveModel(data, trend=mp.ArctanTrend(), priors="flat", smoothing=smoothing)
    )
    penalty = sum(
        c * (np.diff(values[name], order, axis=1) ** 2).sum() for name, c in smoothing.strengths.items()
    )
    assert plain - smooth == pytest.approx(penalty + 0.03 * (values["alpha"] ** 2).sum())
