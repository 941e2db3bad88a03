"""NUTS, Laplace and the diagnostics, against closed forms, each other and ArviZ."""

import logging
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytensor
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import signal, special, stats
from threadpoolctl import threadpool_info, threadpool_limits

import mortality_ppl as mp
from benchmarks.laplace import differences
from mortality_ppl.common.machine import memory_limit
from mortality_ppl.inference._kernel import nuts
from mortality_ppl.inference.convergence import r_hat_and_ess
from tests.tables import changed, simulated


def test_nuts_draws_a_skewed_posterior_exactly():
    """With a flat prior, no trend and two deaths, the expected deaths are Gamma(2)."""
    data = simulated(years=(2000, 2000), ages=(60, 65, 70), sexes=["male"], sigma=())
    model = mp.AdditiveModel(
        changed(data, np.full((1, 1, 3, 1), 2.0)), trend=mp.ArctanTrend(), priors={"alpha": mp.Prior("Flat")}
    )
    fit = model.sample(5000, seed=1, progress=False)
    logs, size = np.log(1e5 * fit.rates().values.reshape(-1, 3)), fit.convergence.ess_tail
    assert logs.mean(axis=0) == pytest.approx(
        special.digamma(2), abs=4 * np.sqrt(special.polygamma(1, 2) / size)
    )
    for level in (0.01, 0.5, 0.99):
        below = (logs < np.log(stats.gamma.ppf(level, 2))).mean(axis=0)
        assert below == pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / size))


def test_split_steps_take_nuts_down_a_funnel_exactly():
    """v is standard normal, and x given v has the sd exp(v). A whole step is unstable below v = −0.7."""

    def funnel(_, z):
        precision = np.exp(-2 * z[0])
        logp = -(z[0] ** 2) / 2 - z[0] - precision * z[1] ** 2 / 2
        return logp, np.array([precision * z[1] ** 2 - z[0] - 1, -precision * z[1]])

    rng = np.random.default_rng(1)
    logp, gradient = funnel(None, np.zeros(2))
    state = np.array([[0.0, 0.0], [0.0, 0.0], gradient])
    v = np.empty(12_000)
    for i in range(len(v)):
        state[1] = rng.standard_normal(2)
        with np.errstate(all="ignore"):
            logp = nuts.transition.py_func(funnel, None, state, logp, 1.0, rng.random(nuts.uniforms_for(3)))[
                0
            ]
        v[i] = state[0, 0]
    for limit in (-1.3, -0.7, 0, 1):
        below = (v < limit).astype(float)
        error = below.std() / np.sqrt(array_stats.ess(below[None], method="mean"))
        assert error < 0.03
        assert below.mean() == pytest.approx(stats.norm.cdf(limit), abs=4 * error)


@pytest.mark.parametrize("shape", [(4, 1000), (2, 51), (1, 40), (3, 4), (2, 9)])
def test_r_hat_and_ess_are_arvizs(shape):
    noise = np.random.default_rng(0).standard_normal((6, *shape))
    draws = np.array(
        [signal.lfilter([1], [1, -phi], x) for phi, x in zip((0, 0.5, 0.99, -0.6, 0, 0), noise, strict=True)]
    )
    draws[4], draws[5] = draws[4].round(), draws[5] + np.arange(shape[0])[:, None]
    r_hat = array_stats.rhat(draws) if shape[0] > 1 else np.full(6, np.nan)
    ess = [array_stats.ess(draws, method="bulk"), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))]
    np.testing.assert_allclose(r_hat_and_ess(np.moveaxis(draws, 0, -1)).T, [r_hat, *ess], rtol=1e-9)


def test_laplace_agrees_with_nuts_and_gives_an_ordinary_fit(stochastic_fit, tmp_path):
    fit = stochastic_fit.model.sample(seed=1, sampler="laplace")
    shift, spread = differences(fit, stochastic_fit)
    assert (shift < 0.2, spread < 0.15, fit.convergence.converged, fit.method) == (
        True,
        True,
        True,
        "laplace",
    )
    ours, theirs = (
        np.log(each.posterior["level_sd"]).std(("chain", "draw")) for each in (fit, stochastic_fit)
    )
    assert ours.values == pytest.approx(theirs.values, rel=0.15)
    draws = fit.posterior["level_sd"].values[..., 0].ravel()
    assert abs(stats.spearmanr(draws[1:], draws[:-1]).statistic) < 4 / np.sqrt(len(draws))
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert str(loaded.convergence) == str(fit.convergence)
    assert "approximation is estimated" in loaded._repr_html_()
    assert loaded.rates(2030).equals(fit.rates(2030))


def test_laplace_fails_its_verdict_where_it_is_poor():
    """Under a vague prior, an age with no deaths has a posterior like a cliff, which no Gaussian fits."""
    data = simulated(sexes=["male"], sigma=(), lives=1000)
    model = mp.AdditiveModel(
        changed(data, data.deaths.where(data.deaths["age"] > 60, 0).values),
        trend=mp.ArctanTrend(),
        priors={"alpha": mp.Prior("Normal", mu=-4, sigma=4)},
    )
    with pytest.warns(mp.ConvergenceWarning, match=r"misses.*alpha\[male, 60\].*Use NUTS"):
        fit = model.sample(seed=1, sampler="laplace")
    with warnings.catch_warnings(action="ignore"):
        shift, spread = differences(fit, model.sample(seed=1, progress=False))
    assert shift > 0.2 or spread > 0.15


@pytest.mark.parametrize("sampler", ["nuts", "laplace"])
def test_what_cannot_fit_in_memory_is_refused(sampler):
    with pytest.raises(ValueError, match=r"400,000,000.*GB of memory.*fewer draws"):
        mp.AdditiveModel(simulated(), trend=mp.ArctanTrend()).sample(10**8, sampler=sampler)


def test_too_many_parameters_are_refused():
    data = simulated(years=(2000, 2002), ages=range(100), sigma=[0.1] * 2)
    many = xr.concat([data.deaths.isel(cause=0, drop=True)] * 40, "cause").assign_coords(
        cause=[f"cause {i}" for i in range(40)]
    )
    with pytest.raises(ValueError, match=r"16,0\d\d parameters, and the limit is 15,000: use group_ages"):
        mp.AdditiveModel(mp.MortalityData(many, data.exposure), trend=mp.ArctanTrend()).sample()


def test_a_jobs_memory_limit_is_found_on_a_group_above_its_own(tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/job/step\n")
    (job := tmp_path / "sys/fs/cgroup/job").joinpath("step").mkdir(parents=True)
    (job / "step/memory.max").write_text("max\n")
    (job / "memory.max").write_text("123456\n")
    assert memory_limit(tmp_path) == 123456


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this ulimit")
def test_a_ulimit_counts():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**9, before[1]))
    try:
        with pytest.raises(ValueError, match=r"may take (1\.0|0\.9) GB"):
            mp.AdditiveModel(simulated(), trend=mp.ArctanTrend()).sample(500_000)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


@pytest.mark.slow
def test_fits_in_threads_leave_no_global_setting_changed():
    def settings():
        threads = [pool["num_threads"] for pool in threadpool_info()]
        return (
            threads,
            pytensor.config.mode,
            logging.getLogger("pymc").level,
            list(warnings.filters),
            np.geterr(),
        )

    data = simulated(sigma=())

    def fit(delay):
        time.sleep(delay)
        priors = {"beta": mp.Prior("Laplace", mu=0, b=1)} if delay else None
        return (
            mp.AdditiveModel(data, trend=mp.ArctanTrend(), priors=priors)
            .sample(seed=1, sampler="laplace")
            .posterior
        )

    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        alone = fit(0.01)
        before = settings()
        assert list(pool.map(fit, [0, 0.01, 0.05]))[1].equals(alone)
        assert settings() == before


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
@pytest.mark.slow
def test_a_script_needs_no_main_guard(method, tmp_path):
    (script := tmp_path / "script.py").write_text(
        f"import multiprocessing; multiprocessing.set_start_method({method!r})\n"
        "import mortality_ppl as mp\n"
        "data = mp.simulate_population(seed=1, years=(2002, 2011), causes=[]).select(ages=(80, None))\n"
        "print(mp.AdditiveModel(data).sample(seed=1, cores=2).convergence)\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert done.stdout.count("Converged") == 1


def test_laplace_gives_a_variance_no_shelf_of_wild_values():
    data = mp.simulate_population(
        seed=1, years=(2001, 2025), causes=["circulatory", "neoplasms"], population=2e7, wandering=True
    )
    fit = mp.AdditiveModel(data, trend=mp.StochasticTrend()).sample(seed=1, sampler="laplace")
    # NUTS puts this quantile at 0.015. The trace of the density along that axis levels off, up to 0.16.
    assert fit.posterior["common_sd"].quantile(0.99) < 2 * 0.015
