"""From a located posterior to its draws and their verdict.

Sampling z, where x = mode + root z, with a unit mass matrix is NUTS on x with the Hessian as its
mass matrix. It gives Metropolis within Gibbs nearly independent coordinates too.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from mortality_ppl.fitting.density.base import Density, Frame, Standardised, gradients, matrix_power
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.fitting.sampling.approximation_verdict import judge_approximation
from mortality_ppl.fitting.sampling.chains import Run, run_chains
from mortality_ppl.fitting.sampling.convergence import diagnose
from mortality_ppl.fitting.sampling.laplace import Marginal, approximate
from mortality_ppl.fitting.sampling.mode import find_mode
from mortality_ppl.fitting.sampling.recentring import Recentred, Variances, recentre
from mortality_ppl.fitting.sampling.settings import Settings
from mortality_ppl.model.design import Design

# Mean squared distance of the gradient from a standard normal's, above which the frame is adapted.
_NEAR_GAUSSIAN = 0.15
_WINDOWS = (50, 100, 200)
_MOST_RUNS = 3
_MANY = 1000


class Draws(NamedTuple):
    """Unconstrained vectors (chain, draw, position), the same by name, other groups, and the verdict."""

    points: np.ndarray
    posterior: xr.Dataset
    groups: dict[str, xr.Dataset]
    convergence: Convergence


@dataclass(frozen=True)
class Located:
    """A posterior whose mode has been found."""

    found: Recentred
    variances: Variances
    wandering: Design | None = None

    @classmethod
    def of(cls, density: Density, designs: dict[str, Design], cores: int) -> Located:
        """``designs`` are by the prefix of their variables."""
        variances = Variances.of(density, designs)
        if has_nested_variances(designs):
            return cls(recentre(density, variances, density.start, cores), variances, designs.get(""))
        frame, settled = find_mode(density, density.start)
        return cls(
            Recentred(Standardised.plain(density, frame), np.zeros_like(frame.centre), settled), variances
        )

    def mode(self) -> xr.Dataset:
        standardised = self.found.density
        return standardised.density.dataset(standardised.points(self.found.mode[None, None]))

    def sample(self, settings: Settings, rng: np.random.Generator, causes: Mapping[str, str]) -> Draws:
        """``causes`` says, by parameter, why the data may leave it hard to sample."""
        if settings.sampler == "laplace":
            return self._laplace(settings, rng, causes)
        found = self.found
        if found.density.variances:
            found = found.stretched(matrix_power(Marginal(found, rng, settings.workers).curvature, -0.5))
        return _markov(found, settings, rng, causes)

    def _laplace(self, settings: Settings, rng: np.random.Generator, causes: Mapping[str, str]) -> Draws:
        found, density = self.found, self.found.density.density
        if len(self.variances.positions) and not found.density.variances:
            found = recentre(density, self.variances, found.density.points(found.mode), settings.workers)
        approximation = approximate(found, rng, settings.workers)
        probes = approximation.probes(rng, settings.workers)
        z = approximation.draw(rng.standard_normal((settings.chains * settings.draws, found.density.size)))
        points = found.density.points(z).reshape(settings.chains, settings.draws, -1)
        verdict = judge_approximation(density, probes, self.wandering, len(z), found.settled, causes)
        return Draws(points, density.dataset(points), {}, verdict)


def has_nested_variances(designs: dict[str, Design]) -> bool:
    return any(latent.scales for design in designs.values() for latent in design.latents.values())


def _markov(
    found: Recentred, settings: Settings, rng: np.random.Generator, causes: Mapping[str, str]
) -> Draws:
    """Chains that only just miss the verdict run on, and are thinned to the same number of draws."""
    density, chosen, first = _first_run(found, settings, rng)
    runs = [first]
    while True:
        draws, stats = (
            np.concatenate([r.draws for r in runs], axis=1),
            xr.concat([r.stats for r in runs], "draw"),
        )
        kept = Run(draws, stats).thinned(len(runs))
        points = density.points(kept.draws)
        posterior = density.density.dataset(points)
        verdict = diagnose(posterior, kept.stats, causes)
        curable = (
            verdict.r_hat < 1.05 and not verdict.divergences and settings.chains * settings.draws >= 2000
        )
        if verdict.converged or not curable or settings.thin or len(runs) == _MOST_RUNS:
            return Draws(points, posterior, {"sample_stats": kept.stats}, verdict)
        if settings.target_accept is None and not density.variances and (chosen.target_accept or 0) >= 0.9:
            # Far from Gaussian, a miss comes from a long tail, where the usual steps would diverge.
            chosen = replace(chosen, target_accept=0.98)
        runs.append(run_chains(density.dynamics, draws[:, -1], chosen, rng))


def _first_run(
    found: Recentred, settings: Settings, rng: np.random.Generator
) -> tuple[Standardised, Settings, Run]:
    """The coordinates and settings that suit the posterior, and a run with them."""
    density, starts = found.density, _scatter(found, settings.chains, rng)
    if settings.sampler == "metropolis":
        chosen = replace(settings, tune=settings.tune or 100, thin=settings.thin or 2)
        return density, chosen, run_chains(density.dynamics, starts, chosen, rng)
    plain = not density.variances
    gaussian = plain and _mismatch(density, rng) < _NEAR_GAUSSIAN
    if plain and not gaussian:
        for length in _WINDOWS:
            window = replace(settings, draws=length, tune=50, thin=1, target_accept=0.85, progress=False)
            density, starts = _adapt(density, run_chains(density.dynamics, starts, window, rng).draws)
    # Among thousands of parameters the usual steps are already short against any one's curvature.
    usual = 0.8 if gaussian else 0.85 if not plain and density.size > _MANY else 0.9
    chosen = replace(
        settings,
        tune=settings.tune or 150,
        thin=settings.thin or 1,
        target_accept=settings.target_accept or usual,
    )
    run = run_chains(density.dynamics, starts, chosen, rng)
    if settings.target_accept is None and run.stats["diverging"].any():
        density, starts = _adapt(density, run.draws) if plain else (density, run.draws[:, -1])
        chosen = replace(chosen, target_accept=0.95 if gaussian else 0.98)
        run = run_chains(density.dynamics, starts, chosen, rng)
    return density, chosen, run


def _scatter(found: Recentred, chains: int, rng: np.random.Generator) -> np.ndarray:
    """A start for each chain from the Gaussian approximation, drawn in where that overshoots."""
    density, starts = found.density, []
    floor = density(found.mode)[0] - 2 * density.size - 20
    for z in rng.standard_normal((chains, density.size)):
        while density(found.mode + z)[0] < floor:
            z = z / 2
        starts.append(found.mode + z)
    return np.array(starts)


def _mismatch(density: Standardised, rng: np.random.Generator) -> float:
    z = rng.standard_normal((100, density.size))
    with np.errstate(over="ignore"):
        return float(np.mean((gradients(density, z) + z) ** 2))


def _adapt(density: Standardised, draws: np.ndarray) -> tuple[Standardised, np.ndarray]:
    """The frame in which the draws and their gradients have the same covariance, and the chains' ends in it.

    It solves M Cov(gradient) M = Cov(z). Unlike the draws' covariance alone, that stays at the
    identity for a Gaussian however few the draws are.
    """
    z = draws.reshape(-1, density.size)
    z = z[:: max(1, len(z) // 2000)]
    ridge = (0.01 + 0.1 * density.size / len(z)) * np.eye(density.size)
    spread, steepness = np.cov(z.T) + ridge, np.cov(gradients(density, z).T) + ridge
    half = matrix_power(steepness, 0.5)
    change = np.linalg.solve(half, matrix_power(half @ spread @ half, 0.25))
    adapted = Standardised.plain(
        density.density, Frame(density.points(z.mean(axis=0)), density.root @ change)
    )
    ends = density.points(draws[:, -1]) - adapted.frame.centre
    return adapted, np.linalg.solve(adapted.root, ends.T).T.copy()
