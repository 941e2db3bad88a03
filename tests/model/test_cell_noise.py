"""Each cell's noise beyond Poisson's: its density, and the deaths that are drawn with it."""

import numpy as np
import pytest
from scipy import integrate, stats

import mortality_ppl as mp
from mortality_ppl.model import likelihood
from tests.tables import simulated

NOISE = 0.05


def moments(counts, logs):
    chances = np.exp(logs)
    mean = chances @ counts / chances.sum()
    return chances.sum(), mean, chances @ (counts - mean) ** 2 / chances.sum()


@pytest.mark.parametrize("mean", [0.5, 20, 400, 50_000])
def test_it_is_a_distribution_with_the_variance_of_a_noisy_poisson(mean):
    counts = np.arange(3 * mean + 30)
    total, middle, variance = moments(counts, likelihood.poisson_cells(counts, np.log(mean), 1.0, NOISE))
    assert (total, middle) == pytest.approx((1, mean), rel=0.005)
    assert variance == pytest.approx(mean + (NOISE * mean) ** 2, rel=0.02)


def test_the_binomial_is_one_too():
    counts = np.arange(4000.0)
    logs = likelihood.binomial(counts[:, None], np.log([0.02]), np.ones(1), np.array(1e5), NOISE)
    assert moments(counts, logs) == pytest.approx((1, 2000, 0.98 * (2000 + (NOISE * 2000) ** 2)), rel=0.02)


def test_the_factor_is_integrated_out_exactly():
    deaths = np.array([30.0, 900, 5200]).reshape(1, 3, 1)
    logs = np.log([35.0, 800, 5000]).reshape(1, 3, 1)

    def given(factor):
        cells = likelihood.poisson_cells(deaths, logs + np.log(factor), 1.0, NOISE).sum()
        return np.exp(cells) * stats.gamma.pdf(factor, 100, scale=0.01)

    found = likelihood.poisson_gamma(deaths, logs, 1.0, np.array([0.01]), np.ones((1, 1)), NOISE)
    assert found == pytest.approx(np.log(integrate.quad(given, 0.7, 1.4, epsabs=0)[0]), abs=1e-7)


def test_simulated_deaths_bands_and_the_exact_distribution_all_hold_it():
    data = simulated(ages=(60, 70), sexes=["male"], sigma=(), lives=1e7)
    fit = mp.AdditiveModel(data).optimize()
    mean = 1e7 * fit.rates(2015).sel(age=60).item()
    sd = np.sqrt(mean + (0.015 * mean) ** 2)
    drawn = [mp.predict_deaths(fit, 2015, seed=seed).sel(age=60).item() for seed in range(300)]
    assert np.std(drawn) == pytest.approx(sd, rel=4 / np.sqrt(600))
    band = 1e7 * mp.forecast_rates(fit, 2015, seed=1).sel(age=60)
    assert (band["upper"] - band["lower"]).item() == pytest.approx(2 * 1.645 * sd, rel=0.06)
    cell = data.exposure.sel(year=[2014], age=[60]).assign_coords(year=[2015])
    low, high = mp.death_distribution(fit, cell).predictive.quantile([0.05, 0.95])
    assert high - low == pytest.approx(2 * 1.645 * sd, rel=0.01)
