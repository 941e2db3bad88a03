"""Draws from PyMC's own samplers, with their verdict."""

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

from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.fitting.sampling.chains import Run
from mortality_ppl.fitting.sampling.convergence import diagnose
from mortality_ppl.fitting.sampling.settings import Settings
from mortality_ppl.model.graph import kept_variables
from mortality_ppl.notes import Note, note

_TUNE = 300
# A mass matrix from the draws and their gradients is exact for a Gaussian, however few the draws are.
_START = "jitter+adapt_diag_grad"
_TARGET_ACCEPT = 0.8
_CAREFUL_ACCEPT = 0.98
_METROPOLIS_THIN = 4  # a sweep is worth about a quarter of an independent draw
_METROPOLIS_STEP = 2.4  # the best for a standard normal


class Sampled(NamedTuple):
    """The variables that a fit keeps, the other groups, and the verdict."""

    posterior: xr.Dataset
    groups: dict[str, xr.Dataset]
    convergence: Convergence


def sample_with_pymc(
    graph: pm.Model, settings: Settings, rng: np.random.Generator, causes: Mapping[str, str]
) -> Sampled:
    """Run ``pm.sample``. ``causes`` says, by parameter, why the data may leave it hard to sample."""
    with suppress(NotImplementedError):  # PyMC cannot copy a model that has initial values
        # What rests on the data alone is then computed once, and not for each gradient.
        graph = freeze_dims_and_data(graph)
    chosen = replace(
        settings,
        tune=settings.tune or _TUNE,
        target_accept=settings.target_accept or _TARGET_ACCEPT,
        thin=settings.thin or (_METROPOLIS_THIN if settings.sampler == "metropolis" else 1),
    )
    sampled = _run(graph, chosen, rng, causes)
    if sampled.convergence.divergences and settings.target_accept is None:
        text = f"The first run had {sampled.convergence.divergences} divergence(s), and was repeated"
        note(Note(text, "with smaller steps.", caution=False))
        sampled = _run(graph, replace(chosen, target_accept=_CAREFUL_ACCEPT), rng, causes)
    return sampled


def _run(graph: pm.Model, settings: Settings, rng: np.random.Generator, causes: Mapping[str, str]) -> Sampled:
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
    verdict = diagnose(posterior, stats, causes, unthinned=every_step)
    return Sampled(posterior, {"sample_stats": stats}, verdict)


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
