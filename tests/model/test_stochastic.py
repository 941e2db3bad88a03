import numpy as np
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.inference.density import Standardised
from mortality_ppl.inference.graph_density import Interpreted
from mortality_ppl.inference.posterior import Posterior
from mortality_ppl.model.components.periods import Path, waves_of
from mortality_ppl.model.design import Design
from mortality_ppl.model.noise import Noise
from tests.tables import changed, simulated


def test_recovers_the_rates_and_the_fall(stochastic_fit):
    assert stochastic_fit.convergence.converged
    rates = stochastic_fit.rates([2005, 2014, 2024]).sel(sex="male")
    truth = 0.01 * np.exp(0.09 * (rates["age"] - 60) + 0.4 - 0.02 * (rates["year"] - 2014))
    error = np.log(rates / truth)
    assert (abs(error.mean(("chain", "draw"))) < 3 * error.std(("chain", "draw"))).all()
    spread = error.std(("chain", "draw")).mean("age").values
    assert spread[1] < 0.02 < 0.05 < spread[2]


def test_each_draw_keeps_its_path(stochastic_fit, tmp_path):
    whole = stochastic_fit.rates(range(2010, 2060))
    stochastic_fit.save(tmp_path / "fit.nc")
    thinned = mp.load(tmp_path / "fit.nc").thin(40).rates([2030, 2016])
    xr.testing.assert_allclose(thinned, whole.sel(year=[2030, 2016], draw=thinned["draw"]), rtol=1e-12)
    xr.testing.assert_allclose(stochastic_fit.rates(2016), whole.sel(year=[2016]), rtol=1e-12)
    with pytest.raises(ValueError, match="no long-term limit"):
        stochastic_fit.rates(np.inf)


@pytest.mark.parametrize("kept", [1.0, 0.9])
def test_the_future_is_the_gaussian_conditional_of_the_past(kept):
    data = simulated(years=(2000, 2009), ages=(60,), sexes=["male"])
    options = {"level_sd": "a", "slope_sd": "b", "persistence": 0.95, "stream": 0}
    path = Path(name="x", pattern=np.ones(1), priors={}, kept=kept, **options)
    steps = np.array([0.01, -0.02, 0.0, 0.02, 0.01, 0.03, 0.01, 0.02, 0.03])
    n = 20_000
    waves = waves_of(9, 0.95).axes.T @ steps
    draws = {"x": np.tile(waves, (n, 1)), "a": np.full(n, 0.01), "b": np.full(n, 0.004)}
    (new,) = path.future(data, draws, Noise(1.0 + np.arange(n), np.arange(2010, 2020), np.inf))
    (known,) = path.terms(data, np.array([2019]))
    change = known.basis.ravel() @ waves + new.coefficients[:, 0, -1]

    lags = np.abs(np.subtract.outer(np.arange(19), np.arange(19)))
    covariance = 0.01**2 * np.eye(19) + 0.004**2 * 0.95**lags / (1 - 0.95**2)
    gain = np.linalg.solve(covariance[:9, :9], covariance[:9, 9:]).T
    left = kept ** np.arange(19)[::-1]
    mean = left @ np.append(steps, gain @ steps) - left[10:] @ steps
    sd = np.sqrt(left[9:] @ (covariance[9:, 9:] - gain @ covariance[:9, 9:]) @ left[9:])
    assert change.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(n))
    assert change.std() == pytest.approx(sd, rel=0.02)


def test_the_sexes_do_not_drift_apart_without_limit():
    model = mp.AdditiveModel(simulated(sigma=(), ages=(50, 60, 70)), trend=mp.StochasticTrend())
    logs = np.log(model.sample(250, seed=1, sampler="laplace").rates([2114, 2214]))
    near, far = logs.diff("sex").std(("chain", "draw")).values
    assert far == pytest.approx(near, rel=0.15)
    near, far = logs.mean(("sex", "age")).std(("chain", "draw")).values
    assert far > 1.3 * near


def test_recentring_is_an_exact_change_of_variables():
    data = simulated(years=(2000, 2006), ages=(60, 70), sexes=["male"], sigma=(0.05,))
    model = mp.AdditiveModel(data, trend=mp.StochasticTrend(cohort_sd=0))
    found = Posterior({"": Design(model)}).coordinates
    assert found.converged
    frame = found.standardised.frame
    frame = frame._replace(root=frame.root.astype(float), response=frame.response.astype(float))
    density = Standardised(found.standardised.density, frame)
    in_double = Interpreted(density.density, frame)
    axes, gaps = 1e-5 * np.eye(density.size), []
    for w in np.random.default_rng(1).normal(size=(3, density.size)):
        logp, gradient = in_double(w)
        assert found.standardised(w)[0] == pytest.approx(logp, abs=1e-3)
        slopes = [(in_double(w + axis)[0] - in_double(w - axis)[0]) / 2e-5 for axis in axes]
        np.testing.assert_allclose(gradient, slopes, atol=1e-3)
        jacobian = [(density.points(w + axis) - density.points(w - axis)) / 2e-5 for axis in axes]
        gaps.append(logp - density.density(density.points(w))[0] - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5


def test_shocks_do_not_bend_the_trend():
    data = simulated(years=(2000, 2010), ages=(60, 61, 62), sigma=())
    deaths = data.deaths.values.copy()
    deaths[-2:] *= 1.5
    trend = mp.StochasticTrend(shocks=(2009, 2010))
    calm, shocked = (mp.AdditiveModel(x, trend=trend).optimize() for x in (data, changed(data, deaths)))
    xr.testing.assert_allclose(calm.rates(2015), shocked.rates(2015))
    assert float(shocked.rates(2015).sel(sex="female", age=60).squeeze()) == pytest.approx(0.009, rel=0.06)
    assert mp.residuals(shocked).sel(year=2009).isnull().all()


@pytest.mark.parametrize(
    "option",
    [
        {"shocks": [20]},
        {"persistence": 1},
        {"length": 0},
        {"cohort_sd": -1},
        {"fading": 1},
        {"reversion": 0},
        {"excess_years": [20]},
        {"coding_changes": [1998.5]},
    ],
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        mp.StochasticTrend(**option)
