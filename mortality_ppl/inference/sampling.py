"""Runs of Markov chains, tuned and repeated as the posterior needs: the package's own, or PyMC's.

Sampling z, where x = mode + root z, with a unit mass matrix is NUTS on x with the Hessian as its
mass matrix. It gives Metropolis within Gibbs nearly independent coordinates too.
"""

from __future__ import annotations

import multiprocessing
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data

from mortality_ppl.inference.chains import Draws, Run, Settings, run_chains
from mortality_ppl.inference.convergence import (
    MAX_R_HAT,
    NEAR_R_HAT,
    diagnose,
    falls_just_short,
    r_hat_and_ess,
)
from mortality_ppl.inference.density import Frame, Standardised, gradients, matrix_power
from mortality_ppl.inference.graph_density import with_fixed
from mortality_ppl.inference.recentring import Recentred
from mortality_ppl.model.graph import kept_variables
from mortality_ppl.notes import Note, keep, state

# Mean squared distance of the gradient from a standard normal's, above which the frame is adapted.
_NEAR_GAUSSIAN = 0.15
_WINDOWS = (50, 100, 200)
_MOST_RUNS = 3
_MANY = 1000
_FEW_VARIANCES = 8
_HALF_A_PERIOD = 1.8  # or nearly: a tree of whole depth runs up to twice as long


class _Tuned(NamedTuple):
    """The coordinates and settings that suit a posterior, and a run with them."""

    standardised: Standardised
    settings: Settings
    run: Run


def sample_with_chains(
    coordinates: Recentred, asked: Settings, rng: np.random.Generator, hints: Mapping[str, str]
) -> Draws:
    """Chains that only just miss the verdict run on, and are thinned to the same number of draws."""
    tuned = _first_run(coordinates, asked, rng)
    standardised = tuned.standardised
    may_run_on = not asked.thin and asked.chains * asked.draws >= 2000
    runs = [tuned.run]
    while True:
        kept = Run.joined(runs).thinned(len(runs))
        is_last = not may_run_on or len(runs) == _MOST_RUNS
        # The variances are the slowest, and far quicker to judge than the whole.
        theta = kept.draws[..., : standardised.variances] @ standardised.frame.theta_root.T
        if is_last or not MAX_R_HAT < r_hat_and_ess(theta)[:, 0].max(initial=1) < NEAR_R_HAT:
            points = standardised.points(kept.draws, asked.workers)
            posterior = standardised.density.dataset(points)
            verdict = diagnose(posterior, kept.stats, hints, unthinned=kept.unthinned, cores=asked.workers)
            if is_last or not falls_just_short(verdict):
                break
        runs.append(run_chains(standardised.dynamics, runs[-1].ends, _further(tuned, asked), rng))
    if len(runs) > 1:
        _remark(
            f"R-hat or the effective sample size fell just short, so the chains ran {len(runs)} times as "
            f"long, and were thinned to {asked.draws:,} draws each."
        )
    return Draws(posterior, {"sample_stats": kept.stats}, verdict, points)


def _further(tuned: _Tuned, asked: Settings) -> Settings:
    """The settings with which chains run on."""
    far_from_gaussian = not tuned.standardised.variances and (tuned.settings.target_accept or 0) >= 0.9
    if asked.target_accept is None and far_from_gaussian:
        # There a miss comes from a long tail, where the usual steps would diverge.
        return replace(tuned.settings, target_accept=0.98)
    return tuned.settings


def _first_run(coordinates: Recentred, asked: Settings, rng: np.random.Generator) -> _Tuned:
    """A run in which a draw diverges is repeated once with smaller steps, unless the user chose them."""
    standardised = coordinates.standardised
    starts = coordinates.dispersed_starts(asked.chains, rng)
    if asked.sampler == "metropolis":
        chosen = replace(asked, tune=asked.tune or 100, thin=asked.thin or 2)
        return _Tuned(standardised, chosen, run_chains(standardised.dynamics, starts, chosen, rng))
    plain = not standardised.variances
    gaussian = plain and _mismatch(standardised, rng) < _NEAR_GAUSSIAN
    if plain and not gaussian:
        for length in _WINDOWS:
            window = replace(asked, draws=length, tune=50, thin=1, target_accept=0.85, progress=False)
            trial = run_chains(standardised.dynamics, starts, window, rng)
            standardised, starts = _adapt(standardised, trial.draws)
    elif standardised.variances > _FEW_VARIANCES or _is_large(standardised):
        window = replace(asked, draws=100, tune=10, thin=1, target_accept=0.8, progress=False)
        trial = run_chains(standardised.dynamics, starts, replace(window, max_length=_HALF_A_PERIOD), rng)
        standardised, starts = _adapt_variances(standardised, trial.draws, asked.workers)
    target_accept = asked.target_accept or _usual_acceptance(standardised, gaussian)
    tune = asked.tune or (150 if plain and not gaussian else 50)
    chosen = replace(asked, tune=tune, thin=asked.thin or 1, target_accept=target_accept)
    if _is_large(standardised):
        # Of thousands of R-hats some fail by chance, unless the draws' squares are nearly independent too.
        # A draw comes from the trajectory's far half, so one of half a period does that best.
        # Where three steps reach that far, two trajectories cost no more than one does elsewhere.
        is_short = trial.stats["n_steps"].mean() < 5
        chosen = replace(chosen, thin=asked.thin or (2 if is_short else 1), max_length=_HALF_A_PERIOD)
    run = run_chains(standardised.dynamics, starts, chosen, rng)
    divergences = int(run.stats["diverging"].sum())
    if divergences and asked.target_accept is None:
        starts = run.ends
        if plain:
            standardised, starts = _adapt(standardised, run.draws)
        chosen = replace(chosen, target_accept=0.95 if gaussian else 0.98)
        run = run_chains(standardised.dynamics, starts, chosen, rng)
        _remark(
            f"In a first run {divergences} of {asked.chains * asked.draws} draws diverged. It was discarded, "
            f"and repeated with smaller steps, for an acceptance rate of {chosen.target_accept}."
        )
    return _Tuned(standardised, chosen, run)


def _usual_acceptance(standardised: Standardised, gaussian: bool) -> float:
    if gaussian:
        return 0.8
    # Among thousands of parameters the usual steps are already short against any one's curvature.
    return 0.8 if _is_large(standardised) else 0.9


def _is_large(standardised: Standardised) -> bool:
    return standardised.variances > 0 and standardised.size > _MANY


def _remark(text: str) -> None:
    keep([Note(text, caution=False)])


def _mismatch(standardised: Standardised, rng: np.random.Generator) -> float:
    z = rng.standard_normal((100, standardised.size))
    with np.errstate(over="ignore"):
        return float(np.mean((gradients(standardised, z) + z) ** 2))


def _adapt(standardised: Standardised, draws: np.ndarray) -> tuple[Standardised, np.ndarray]:
    """The frame in which draws and gradients have the same covariance, and the chains' ends in it."""
    z = draws.reshape(-1, standardised.size)
    z = z[:: max(1, len(z) // 2000)]
    change = _balancing(z, gradients(standardised, z))
    frame = Frame(standardised.points(z.mean(axis=0)), standardised.root.shared @ change)
    adapted = Standardised.plain(standardised.density, frame)
    ends = standardised.points(draws[:, -1]) - adapted.frame.centre
    return adapted, np.linalg.solve(adapted.root.shared, ends.T).T.copy()


def _adapt_variances(
    standardised: Standardised, draws: np.ndarray, cores: int
) -> tuple[Standardised, np.ndarray]:
    """As `_adapt`, for θ alone. Variances that can stand in for each other are far from Gaussian."""
    count = standardised.variances
    z = draws.reshape(-1, standardised.size)
    change = _balancing(z[:, :count], gradients(standardised, z, cores)[:, :count])
    # One that still spreads wider than its slopes suggest is slow to cross, and so gets longer steps.
    change *= np.maximum(np.linalg.solve(change, z[:, :count].T).std(axis=1), 1)
    frame = standardised.frame._replace(theta_root=standardised.frame.theta_root @ change)
    ends = draws[:, -1].copy()
    ends[:, :count] = np.linalg.solve(change, ends[:, :count].T).T
    return Standardised(standardised.density, frame), ends


def _balancing(z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """A root of the M with M Cov(slopes) M = Cov(z).

    Unlike the draws' covariance alone, that stays at the identity for a Gaussian however few the draws are.
    """
    size = z.shape[1]
    ridge = (0.01 + 0.1 * size / len(z)) * np.eye(size)
    half = matrix_power(np.cov(slopes.T) + ridge, 0.5)
    return np.linalg.solve(half, matrix_power(half @ (np.cov(z.T) + ridge) @ half, 0.25))


# --------------------
# PyMC's own samplers.

_TUNE = 300
# A mass matrix from the draws and their gradients is exact for a Gaussian, however few the draws are.
_START = "jitter+adapt_diag_grad"
_TARGET_ACCEPT = 0.8
_CAREFUL_ACCEPT = 0.98
_METROPOLIS_THIN = 4  # a sweep is worth about a quarter of an independent draw
_METROPOLIS_STEP = 2.4  # the best for a standard normal


def sample_with_pymc(
    graph: pm.Model,
    settings: Settings,
    rng: np.random.Generator,
    hints: Mapping[str, str],
    fixed: xr.Dataset | None,
) -> Draws:
    """Run ``pm.sample``. ``hints`` says, by parameter, why the data may leave it hard to sample."""
    with suppress(NotImplementedError):  # PyMC cannot copy a model that has initial values
        # What rests on the data alone is then computed once, and not for each gradient.
        graph = freeze_dims_and_data(graph)
    chosen = replace(
        settings,
        tune=settings.tune or _TUNE,
        target_accept=settings.target_accept or _TARGET_ACCEPT,
        thin=settings.thin or (_METROPOLIS_THIN if settings.sampler == "metropolis" else 1),
    )
    sampled = _run(graph, chosen, rng, hints, fixed)
    if sampled.convergence.divergences and settings.target_accept is None:
        text = f"The first run had {sampled.convergence.divergences} divergence(s), and was repeated"
        state(text, "with smaller steps.")
        sampled = _run(graph, replace(chosen, target_accept=_CAREFUL_ACCEPT), rng, hints, fixed)
    return sampled


def _run(
    graph: pm.Model,
    settings: Settings,
    rng: np.random.Generator,
    hints: Mapping[str, str],
    fixed: xr.Dataset | None,
) -> Draws:
    thin = settings.thin or 1
    tree = pm.sample(
        settings.draws * thin,
        tune=settings.tune,
        chains=settings.chains,
        model=graph,
        var_names=[variable.name for variable in kept_variables(graph)],
        random_seed=int(rng.integers(2**31)),
        quiet=not settings.progress,
        compute_convergence_checks=False,
        blas_cores=None,  # the caller has set one thread
        **_sampler(graph, settings),
        **_processes(settings),
    )
    posterior = tree["posterior"].to_dataset()
    if posterior.sizes["chain"] * posterior.sizes["draw"] < settings.chains * settings.draws * thin:
        raise KeyboardInterrupt  # PyMC catches it, and returns what it has
    every_step = tree["sample_stats"].to_dataset()
    no_values = np.empty((settings.chains, settings.draws * thin, 0))
    stats = Run(no_values, every_step, every_step).thinned(thin).stats
    posterior = posterior.isel(draw=slice(thin - 1, None, thin)).assign_coords(draw=stats["draw"])
    posterior = with_fixed(posterior, fixed)
    verdict = diagnose(posterior, stats, hints, unthinned=every_step)
    return Draws(posterior, {"sample_stats": stats}, verdict)


def _sampler(graph: pm.Model, settings: Settings) -> dict[str, Any]:
    if settings.sampler == "nuts":
        return {"nuts_sampler": "pymc", "init": _START, "target_accept": settings.target_accept}
    # Blocked, it still moves one value at a time, but compiles one function for all the variables.
    return {"step": pm.Metropolis(model=graph, blocked=True, scaling=_METROPOLIS_STEP)}


def _processes(settings: Settings) -> dict[str, Any]:
    """Chains run side by side only where it is safe to fork. Other processes would run a script anew."""
    is_main = threading.current_thread() is threading.main_thread()
    if sys.platform == "linux" and is_main and not multiprocessing.current_process().daemon:
        return {"cores": settings.workers, "mp_ctx": "fork"}
    return {"cores": 1}
