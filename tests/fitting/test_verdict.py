"""The verdict on the sampler's own statistics, and the notes on how a run went."""

from pathlib import Path
from unittest.mock import Mock

import arviz as az
import numpy as np
import pytest
import scipy.signal
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.inference import sampling
from mortality_ppl.inference.chains import Run
from mortality_ppl.inference.convergence import diagnose, falls_just_short
from tests.tables import simulated

DIMS = ("chain", "draw")
POSTERIOR = xr.Dataset({"x": (DIMS, np.random.default_rng(0).standard_normal((4, 1000)))})


def energies(correlation, draws=1000):
    """The last chain is an AR(1), whose E-BFMI is 2 (1 − correlation). The others are independent."""
    energy = np.random.default_rng(1).standard_normal((4, draws))
    energy[-1] = scipy.signal.lfilter([1], [1, -correlation], energy[-1])
    return xr.Dataset({"energy": (DIMS, energy)})


@pytest.fixture(scope="module")
def model():
    return mp.AdditiveModel(simulated(sigma=(), ages=(60,), sexes=["male"]), trend=mp.ArctanTrend())


@pytest.mark.parametrize(("correlation", "converged"), [(0.5, True), (0.95, False)])
def test_e_bfmi_is_that_of_arviz_in_the_worst_chain(correlation, converged):
    stats = energies(correlation)
    verdict = diagnose(POSTERIOR, stats, {})
    assert verdict.bfmi == pytest.approx(az.bfmi(stats["energy"].values).min())
    assert verdict.converged == converged
    assert ("heavy tails" in str(verdict)) != converged
    assert not falls_just_short(verdict)


def test_thinning_does_not_hide_a_low_e_bfmi():
    stats = energies(0.95, draws=10_000)
    kept = Run(np.zeros((4, 10_000, 1)), stats, stats).thinned(10)
    assert diagnose(POSTERIOR, kept.stats, {}).converged
    assert diagnose(POSTERIOR, kept.stats, {}, unthinned=kept.unthinned).bfmi == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("name", ["reached_max_treedepth", "maxdepth_reached"])
@pytest.mark.parametrize(("count", "converged"), [(50, True), (51, False)])
def test_a_chain_may_reach_the_greatest_depth_in_one_draw_of_twenty(name, count, converged):
    reached = np.zeros((4, 1000), bool)
    reached[2, :count] = True
    verdict = diagnose(POSTERIOR, xr.Dataset({name: (DIMS, reached)}), {})
    assert verdict.converged == converged
    assert ("5.1% of a chain's trajectories" in str(verdict)) != converged


def test_a_fit_keeps_both_figures_and_an_older_file_has_none(model, tmp_path):
    fit = model.sample(seed=1, progress=False)
    assert not fit.notes
    fit.save(tmp_path / "fit.nc")
    verdict = mp.load(tmp_path / "fit.nc").convergence
    assert verdict.bfmi == pytest.approx(az.bfmi(fit.idata["sample_stats"]["energy"].values).min())
    assert verdict.cut_short == 0
    older = mp.load(Path(__file__).parents[1] / "promises" / "fits" / "format-1.nc").convergence
    assert (older.converged, older.bfmi, older.cut_short) == (True, None, None)


@pytest.mark.filterwarnings("error")
def test_a_repeated_run_is_stated_without_a_warning(model, monkeypatch):
    run_chains = sampling.run_chains

    def too_bold_at_first(density, starts, settings, rng):
        if settings.target_accept < 0.95:
            # Even in eight parts, a step of ten thousand times the usual length diverges.
            usual = density.transition
            density = Mock(side_effect=density)
            density.transition = lambda state, logp, step, uniforms: usual(state, logp, 1e4, uniforms)
        return run_chains(density, starts, settings, rng)

    monkeypatch.setattr(sampling, "run_chains", too_bold_at_first)
    fit = model.sample(seed=1, progress=False)
    assert "draws diverged. It was discarded, and repeated" in fit.notes[0]
    assert fit.idata["sample_stats"].attrs["target_accept"] == 0.95


@pytest.mark.filterwarnings("error")
def test_an_extended_run_is_stated_without_a_warning(model, monkeypatch):
    run_chains = sampling.run_chains
    runs = []

    def one_chain_astray_at_first(*arguments):
        runs.append(run_chains(*arguments))
        if len(runs) == 1:
            runs[0].draws[0] += 0.35  # standard deviations, for an R-hat near 1.013
        return runs[-1]

    monkeypatch.setattr(sampling, "run_chains", one_chain_astray_at_first)
    fit = model.sample(seed=1, progress=False)
    assert fit.idata["sample_stats"].attrs["thin"] == len(runs) > 1
    assert f"the chains ran {len(runs)} times as long" in fit.notes[0]
