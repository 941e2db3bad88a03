"""From a located posterior to its draws and their verdict.

Sampling z, where x = mode + root z, with a unit mass matrix is NUTS on x with the Hessian as its
mass matrix. It gives Metropolis within Gibbs nearly independent coordinates too.
"""

from __future__ import annotations

import multiprocessing
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data

from mortality_ppl.common.verdict import Convergence
from mortality_ppl.inference.chains import Run, Settings, run_chains
from mortality_ppl.inference.convergence import diagnose, falls_just_short
from mortality_ppl.inference.density import Density, Frame, Standardised, gradients, matrix_power
from mortality_ppl.inference.laplace import approximate, draw_variances, judge_approximation, widened
from mortality_ppl.inference.mode import UNSETTLED, find_mode, standard_errors
from mortality_ppl.inference.recentring import Recentred, Variances, recentre
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import kept_variables
from mortality_ppl.notes import Note, keep, note

# --------------------
# Draws from PyMC's own samplers, with their verdict.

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


# --------------------
# From a located posterior to its draws and their verdict.

# Mean squared distance of the gradient from a standard normal's, above which the frame is adapted.
_NEAR_GAUSSIAN = 0.15
_WINDOWS = (50, 100, 200)
_MOST_RUNS = 3
_MANY = 1000
_FEW_VARIANCES = 8
_ALMOST_HALF_A_PERIOD = 1.6  # at least; a tree of whole depth runs up to twice as long
_AT_ONCE = 800  # of Laplace's draws


class Draws(NamedTuple):
    """Unconstrained vectors (chain, draw, position), the same by name, other groups, and the verdict."""

    points: np.ndarray
    posterior: xr.Dataset
    groups: dict[str, xr.Dataset]
    convergence: Convergence


@dataclass(frozen=True)
class Located:
    """A posterior whose mode has been found."""

    coordinates: Recentred
    variances: Variances
    wandering: Design | None = None

    @classmethod
    def of(cls, density: Density, designs: dict[str, Design], settings: Settings) -> Located:
        """``designs`` are by the prefix of their variables."""
        variances = Variances.of(density, designs)
        if has_nested_variances(designs):
            coordinates = recentre(density, variances, density.start, settings.workers)
            return cls(coordinates, variances, designs.get(""))
        frame, settled = find_mode(density, density.start)
        standardised = Standardised.plain(density, frame)
        return cls(Recentred(standardised, np.zeros_like(frame.centre), settled), variances)

    @property
    def density(self) -> Density:
        """The model's log density, in its own coordinates."""
        return self.coordinates.standardised.density

    @property
    def settled(self) -> bool:
        """Whether the search for the mode converged."""
        return self.coordinates.settled

    @property
    def point(self) -> np.ndarray:
        """The mode, as a vector for `density`."""
        return self.coordinates.standardised.points(self.coordinates.mode)

    def mode(self) -> xr.Dataset:
        """The model's variables at the mode, as one draw."""
        point = self.coordinates.standardised.points(self.coordinates.mode[None, None])
        return self.density.dataset(point)

    def standard_errors(self) -> xr.Dataset:
        """Of the mode, from the curvature there."""
        return standard_errors(self.coordinates.standardised, self.coordinates.mode)

    def sample(self, settings: Settings, rng: np.random.Generator, causes: Mapping[str, str]) -> Draws:
        """``causes`` says, by parameter, why the data may leave it hard to sample."""
        if settings.sampler == "laplace":
            return self._laplace(settings, rng, causes)
        return _markov(widened(self.coordinates, rng, settings.workers), settings, rng, causes)

    def _laplace(self, settings: Settings, rng: np.random.Generator, causes: Mapping[str, str]) -> Draws:
        coordinates = self.coordinates
        if len(self.variances.positions) and not coordinates.standardised.variances:
            mode = coordinates.standardised.points(coordinates.mode)
            coordinates = recentre(self.density, self.variances, mode, settings.workers)
        standardised = coordinates.standardised
        variances = draw_variances(coordinates, rng, settings.workers)
        approximation = approximate(coordinates, variances, rng, settings.workers)
        probes = approximation.probes(rng, settings.workers)
        count = settings.chains * settings.draws
        flat = np.empty((count, standardised.size))
        rows = approximation.rows(count, rng)
        for first in range(0, count, _AT_ONCE):
            some = rows[first : first + _AT_ONCE]
            z = approximation.draw(rng.standard_normal((len(some), standardised.size)), some)
            flat[first : first + _AT_ONCE] = standardised.points(z, settings.workers)
        points = flat.reshape(settings.chains, settings.draws, -1)
        doubts = [*variances.doubts, *([] if coordinates.settled else [UNSETTLED])]
        verdict = judge_approximation(self.density, probes, self.wandering, count, doubts, causes)
        return Draws(points, self.density.dataset(points), {}, verdict)


def has_nested_variances(designs: dict[str, Design]) -> bool:
    return any(latent.scales for design in designs.values() for latent in design.latents.values())


class _Tuned(NamedTuple):
    """The coordinates and settings that suit a posterior, and a run with them."""

    standardised: Standardised
    settings: Settings
    run: Run


def _markov(
    coordinates: Recentred, asked: Settings, rng: np.random.Generator, causes: Mapping[str, str]
) -> Draws:
    """Chains that only just miss the verdict run on, and are thinned to the same number of draws."""
    tuned = _first_run(coordinates, asked, rng)
    standardised = tuned.standardised
    may_run_on = not asked.thin and asked.chains * asked.draws >= 2000
    runs = [tuned.run]
    while True:
        kept = Run.joined(runs).thinned(len(runs))
        points = standardised.points(kept.draws, asked.workers)
        posterior = standardised.density.dataset(points)
        verdict = diagnose(posterior, kept.stats, causes, unthinned=kept.unthinned, cores=asked.workers)
        if not (may_run_on and falls_just_short(verdict)) or len(runs) == _MOST_RUNS:
            break
        runs.append(run_chains(standardised.dynamics, runs[-1].ends, _further(tuned, asked), rng))
    if len(runs) > 1:
        _state(
            f"R-hat or the effective sample size fell just short, so the chains ran {len(runs)} times as "
            f"long, and were thinned to {asked.draws:,} draws each."
        )
    return Draws(points, posterior, {"sample_stats": kept.stats}, verdict)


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
    starts = coordinates.scattered(asked.chains, rng)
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
    elif standardised.variances > _FEW_VARIANCES:
        for length in _WINDOWS[:2]:
            window = replace(
                asked,
                draws=length,
                tune=20,
                thin=1,
                target_accept=0.8,
                progress=False,
                reach=_ALMOST_HALF_A_PERIOD,
            )
            trial = run_chains(standardised.dynamics, starts, window, rng)
            standardised, starts = _adapt_variances(standardised, trial.draws, asked.workers)
    target_accept = asked.target_accept or _usual_acceptance(standardised, gaussian)
    chosen = replace(asked, tune=asked.tune or 150, thin=asked.thin or 1, target_accept=target_accept)
    if _is_large(standardised):
        # Of thousands of R-hats some fail by chance, unless each draw is nearly independent. Two trajectories
        # of almost half a period do that far better than a whole period does, for the same steps.
        chosen = replace(chosen, thin=asked.thin or 2, reach=_ALMOST_HALF_A_PERIOD)
    run = run_chains(standardised.dynamics, starts, chosen, rng)
    divergences = int(run.stats["diverging"].sum())
    if divergences and asked.target_accept is None:
        starts = run.ends
        if plain:
            standardised, starts = _adapt(standardised, run.draws)
        chosen = replace(chosen, target_accept=0.95 if gaussian else 0.98)
        run = run_chains(standardised.dynamics, starts, chosen, rng)
        _state(
            f"In a first run {divergences} of {asked.chains * asked.draws} draws diverged. It was discarded, "
            f"and repeated with smaller steps, for an acceptance rate of {chosen.target_accept}."
        )
    return _Tuned(standardised, chosen, run)


def _usual_acceptance(standardised: Standardised, gaussian: bool) -> float:
    if gaussian:
        return 0.8
    # Among thousands of parameters the usual steps are already short against any one's curvature.
    return 0.85 if _is_large(standardised) else 0.9


def _is_large(standardised: Standardised) -> bool:
    return standardised.variances > 0 and standardised.size > _MANY


def _state(text: str) -> None:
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
