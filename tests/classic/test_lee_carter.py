import numpy as np
import pytest
from scipy import optimize

import mortality_ppl as mp
from tests.noting import noting
from tests.tables import changed, simulated

DATA = simulated(years=(1990, 2014), sigma=(0.05,))


@pytest.mark.parametrize("method", ["svd", "poisson"])
def test_lee_carter_recovers_an_exact_table(method):
    data = simulated(sexes=["male"], sigma=())
    a, b, kappa = (
        np.array([-5, -4, -3]),
        np.array([0.5, 0.3, 0.2]),
        np.random.default_rng(1).normal(-0.06, 0.05, 15).cumsum(),
    )
    data = changed(data, 1e5 * np.exp(a + np.outer(kappa, b))[:, None, :, None])
    fit = mp.LeeCarter(data, method=method).sample(20_000, seed=1)
    np.testing.assert_allclose(fit.estimates["b"].squeeze(), b, atol=1e-6)
    ahead, steps = np.log(fit.rates(2024).values[0, :, 0, 0, 0]), np.diff(kappa)
    assert ahead.mean() == pytest.approx(a[0] + b[0] * (kappa[-1] + 10 * steps.mean()), abs=0.003)
    assert ahead.std() == pytest.approx(b[0] * steps.std(ddof=1) * np.sqrt(10 + 100 / 14), rel=0.02)


def test_poisson_lee_carter_is_the_maximum_likelihood():
    data = simulated(years=(2000, 2007), sexes=["male"], sigma=(), lives=2e4)
    deaths = data.deaths.values[:, 0, :, 0].copy()
    deaths[2, 1] = np.nan
    masked = changed(data, deaths[:, None, :, None])

    def misfit(log_rates):
        return np.nansum(2e4 * np.exp(log_rates) - deaths * log_rates)

    start = np.r_[np.log(deaths[0] / 2e4), np.ones(3), np.linspace(0, -0.1, 8)]
    best = optimize.minimize(lambda x: misfit(x[:3] + np.outer(x[6:], x[3:6])), start).fun
    rates = mp.LeeCarter(masked, method="poisson").sample(1, seed=1).rates().values.squeeze()
    assert misfit(np.log(rates)) == pytest.approx(best, abs=1e-3)
    with pytest.raises(mp.DataError, match="poisson"):
        mp.LeeCarter(masked).sample()


def test_jump_off_from_the_observed_rates():
    fitted, observed = (
        mp.LeeCarter(DATA.merge_causes(), jump_off=x).sample(5, seed=1) for x in ("fitted", "observed")
    )
    crude = (DATA.deaths.sum("cause") / DATA.exposure).values[-1]
    np.testing.assert_allclose(
        observed.rates(2020).values / fitted.rates(2020).values, crude / fitted.rates(2014).values
    )


def test_sexes_and_causes_move_together_as_they_did():
    walk = np.exp(np.random.default_rng(1).normal(-0.02, 0.06, (25, 1, 1, 1)).cumsum(axis=0))
    fit = mp.LeeCarter(changed(DATA, DATA.deaths.values * walk)).sample(seed=1)
    past = np.corrcoef(np.diff(fit.estimates["kappa"].values).reshape(4, -1))
    ahead = np.log(fit.rates(2024) * fit.weights(2024)).sel(age=65).values.reshape(-1, 4)
    assert past.min() > 0.2
    np.testing.assert_allclose(np.corrcoef(ahead.T), past, atol=4 / np.sqrt(4000))


@pytest.mark.parametrize("method", ["svd", "poisson"])
def test_a_missing_year_is_a_step_over_two(method):
    data = simulated(sexes=["male"], sigma=())
    deaths = 1e5 * np.exp(np.array([-5, -4, -3]) - 0.02 * np.arange(15)[:, None])
    deaths[6] = np.nan
    fit = mp.LeeCarter(changed(data, deaths[:, None, :, None]), method=method).sample(10, seed=1)
    assert np.log(fit.rates([2006, 2020]).values[0, 0, :, 0, 0]) == pytest.approx([-5.12, -5.4], abs=1e-5)


@pytest.mark.parametrize("year", [0, 7, 14])
def test_an_age_with_one_death_follows_its_neighbours(year):
    data = simulated(sexes=["male"], sigma=())
    deaths = data.deaths.values.copy()
    deaths[:, :, 0] = np.arange(15)[:, None, None] == year
    with noting("too few deaths.*60-64"):
        fit = mp.LeeCarter(changed(data, deaths), method="poisson").sample(200, seed=1)
    assert fit.convergence.converged
    assert fit.rates().sel(age=60, draw=0).sum() * 1e5 == pytest.approx(1)
    assert mp.forecast_rates(fit, 2030, seed=1)["mean"].sel(age=60) < 1 / 15e5


@pytest.mark.parametrize("method", ["svd", "poisson"])
def test_a_cause_that_starts_late_fails_the_verdict(method):
    deaths = DATA.deaths.values.copy()
    deaths[:-3, ..., 0] = 0
    with pytest.warns(mp.ConvergenceWarning, match="no deaths for female, cancer in 1990"):
        bands = mp.forecast_rates(mp.LeeCarter(changed(DATA, deaths), method=method).sample(50, seed=1), 2040)
    assert not bands.attrs["converged"]
