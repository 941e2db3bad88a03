"""PyMC's step methods, run in the coordinates that the curvature at the mode makes standard.

Sampling z, where x = mode + root z, with a unit mass matrix is NUTS on x with the Hessian as its
mass matrix. It gives Metropolis within Gibbs nearly independent coordinates too.
"""

from __future__ import annotations

import logging
import multiprocessing
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pymc.step_methods.metropolis import Proposal
from pytensor.graph import Apply, Op

from mortality_ppl.inference.convergence import Convergence, diagnose
from mortality_ppl.inference.mode import Frame
from mortality_ppl.inference.target import Density, Target

# Mean squared distance of the gradient from a standard normal's, above which the frame is adapted.
_NEAR_GAUSSIAN = 0.15
_WINDOWS = (50, 100, 200)
_MOST_RUNS = 3


@dataclass(frozen=True)
class Settings:
    """The options of `AdditiveModel.sample`. None leaves the choice to the sampler."""

    draws: int
    chains: int
    sampler: str
    tune: int | None
    target_accept: float | None
    thin: int | None
    cores: int | None
    progress: bool

    def __post_init__(self) -> None:
        if self.sampler not in ("nuts", "metropolis"):
            raise ValueError(f"sampler must be 'nuts' or 'metropolis', not {self.sampler!r}")
        for name in ("draws", "chains", "tune", "thin", "cores"):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, int | np.integer) or value < 1):
                raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}")


def sample_target(
    target: Density, frame: Frame, settings: Settings, rng: np.random.Generator, causes: Mapping[str, str]
) -> tuple[xr.Dataset, xr.Dataset, Convergence]:
    """The posterior draws around the mode in ``frame``, the sampler's statistics, and the verdict.

    Chains that only just miss the verdict run on, and are thinned to the same number of draws.
    """
    frame, chosen, first = _first_run(target, frame, settings, rng)
    runs = [first]
    while True:
        draws = np.concatenate([run[0] for run in runs], axis=1)[:, len(runs) - 1 :: len(runs)]
        posterior = target.dataset(draws)
        stats = _thinned(xr.concat([run[1] for run in runs], "draw"), len(runs))
        verdict = diagnose(posterior, stats, causes)
        curable = (
            verdict.r_hat < 1.05 and not verdict.divergences and settings.chains * settings.draws >= 2000
        )
        if verdict.converged or not curable or settings.thin or len(runs) == _MOST_RUNS:
            return posterior, stats, verdict
        if settings.target_accept is None and (chosen.target_accept or 0) >= 0.9:
            # Far from Gaussian, a miss comes from a long tail, where the usual steps would diverge.
            chosen = replace(chosen, target_accept=0.98)
        runs.append(_run(target, frame, draws[:, -1], chosen, rng))


def _first_run(
    target: Density, frame: Frame, settings: Settings, rng: np.random.Generator
) -> tuple[Frame, Settings, tuple[np.ndarray, xr.Dataset]]:
    """The frame and settings that suit the posterior, and a run with them."""
    starts = _scatter(target, frame, settings.chains, rng)
    gaussian = _mismatch(target, frame, rng) < _NEAR_GAUSSIAN
    if settings.sampler == "metropolis":
        chosen = replace(settings, tune=settings.tune or 100, thin=settings.thin or 2)
        return frame, chosen, _run(target, frame, starts, chosen, rng)
    if not gaussian:
        for length in _WINDOWS:
            window = replace(settings, draws=length, tune=50, thin=1, target_accept=0.85, progress=False)
            draws, _ = _run(target, frame, starts, window, rng)
            frame, starts = _adapt(target, frame, draws), draws[:, -1]
    chosen = replace(
        settings,
        tune=settings.tune or 150,
        thin=settings.thin or 1,
        target_accept=settings.target_accept or (0.8 if gaussian and isinstance(target, Target) else 0.9),
    )
    draws, stats = _run(target, frame, starts, chosen, rng)
    if settings.target_accept is None and stats["diverging"].any():
        frame, chosen = (
            _adapt(target, frame, draws),
            replace(chosen, target_accept=0.95 if gaussian else 0.98),
        )
        draws, stats = _run(target, frame, draws[:, -1], chosen, rng)
    return frame, chosen, (draws, stats)


def _thinned(stats: xr.Dataset, thin: int) -> xr.Dataset:
    kept = stats.isel(draw=slice(thin - 1, None, thin)).assign_coords(
        draw=np.arange(stats.sizes["draw"] // thin)
    )
    if "diverging" in stats:  # a divergence between two kept draws still counts
        kept["diverging"].values = (
            stats["diverging"].values.reshape(stats.sizes["chain"], -1, thin).any(axis=-1)
        )
    return kept.assign_attrs(thin=thin * stats.attrs.get("thin", 1))


class _Bactrian(Proposal):
    """Steps of nearly one length, either way. They waste no proposal on a move too small to matter."""

    def __call__(self, rng: Any = None) -> np.ndarray:
        return 0.95 * rng.choice([-1, 1], self.s.shape) + 0.31 * rng.standard_normal(self.s.shape)


class _Whitened(Op):
    """The log density of z and its gradient."""

    def __init__(self, target: Density, frame: Frame) -> None:
        self.target, self.frame = target, frame
        self.recent: dict[bytes, float] = {}

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        logp, outputs[1][0] = self.with_gradient(inputs[0])
        outputs[0][0] = np.asarray(logp)

    def with_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self.target(self.frame(z))
        return logp, gradient @ self.frame.root

    def difference(self, proposed: np.ndarray, current: np.ndarray) -> float:
        return -self._remembered(current) + self._remembered(proposed)

    def _remembered(self, z: np.ndarray) -> float:
        """Metropolis asks again for the current point's density with every proposal."""
        key = z.tobytes()
        self.recent[key] = self.recent.pop(key) if key in self.recent else self.target.logp(self.frame(z))
        if len(self.recent) > 4:
            del self.recent[next(iter(self.recent))]
        return self.recent[key]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1]]


def _run(
    target: Density, frame: Frame, starts: np.ndarray, settings: Settings, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    thin, nuts = settings.thin or 1, settings.sampler == "nuts"
    # A daemon, as a Dask worker is, may not start processes.
    cores = 1 if multiprocessing.current_process().daemon else settings.cores or _cores()
    with quiet_pymc(), pm.Model() as model:
        density = _Whitened(target, frame)
        pm.Potential("posterior", density(pm.Flat("z", shape=target.size))[0])
        # Both step methods get the density directly: a call through PyTensor would cost as much again.
        if nuts:
            function = model.logp_dlogp_function(ravel_inputs=True)
            function._pytensor_function = density.with_gradient
            unit = QuadPotentialDiag(np.ones(target.size))
            # The step size starts near its final value, so it may settle more gently than by default.
            tuning = {"target_accept": settings.target_accept, "step_scale": 1.5, "gamma": 0.2}
            step = pm.NUTS(potential=unit, logp_dlogp_func=function, **tuning)
        else:
            step = pm.Metropolis(proposal_dist=_Bactrian, scaling=1.8, tune_interval=100)
            step.delta_logp = density.difference
        trace = pm.sample(
            settings.draws * thin,
            tune=settings.tune,
            chains=settings.chains,
            cores=min(cores, settings.chains),
            step=step,
            nuts_sampler="pymc",
            initvals=[{"z": z} for z in np.linalg.solve(frame.root, (starts - frame.centre).T).T],
            random_seed=rng,
            progressbar="combined" if settings.progress else False,
            compute_convergence_checks=False,
            blas_cores=None,
        )
    if trace.posterior["z"].shape[:2] != (settings.chains, settings.draws * thin):
        raise KeyboardInterrupt  # PyMC swallows the interruption and returns what it has
    full = trace.sample_stats.to_dataset()
    stats = full.drop_vars([name for name in full if "counter" in name or "time" in name or "eigval" in name])
    stats.attrs = {"tune": settings.tune} | ({"target_accept": settings.target_accept} if nuts else {})
    return frame(trace.posterior["z"].values[:, thin - 1 :: thin]), _thinned(stats, thin)


def _scatter(target: Density, frame: Frame, chains: int, rng: np.random.Generator) -> np.ndarray:
    """A start for each chain from the Gaussian approximation, drawn in where that overshoots."""
    floor = target(frame.centre)[0] - 2 * target.size - 20
    starts = []
    for z in rng.standard_normal((chains, target.size)):
        while target(frame(z))[0] < floor:
            z = z / 2
        starts.append(frame(z))
    return np.array(starts)


def _mismatch(target: Density, frame: Frame, rng: np.random.Generator) -> float:
    z = rng.standard_normal((100, target.size))
    with np.errstate(over="ignore"):
        return float(np.mean((np.stack([target(x)[1] for x in frame(z)]) @ frame.root + z) ** 2))


def _adapt(target: Density, frame: Frame, draws: np.ndarray) -> Frame:
    """The frame in which the draws and their gradients have the same covariance, as a standard normal's do.

    It solves M Cov(gradient) M = Cov(z). Unlike the draws' covariance alone, that stays at the
    identity for a Gaussian however few the draws are.
    """
    x = draws.reshape(-1, target.size)
    x = x[:: max(1, len(x) // 2000)]
    z = np.linalg.solve(frame.root, (x - frame.centre).T)
    gradients = frame.root.T @ np.stack([target(point)[1] for point in x], axis=1)
    ridge = (0.01 + 0.1 * target.size / len(x)) * np.eye(target.size)
    spread, steepness = np.cov(z) + ridge, np.cov(gradients) + ridge
    half, inverse_half = _powers(steepness, 0.5, -0.5)
    (quarter,) = _powers(half @ spread @ half, 0.25)
    return Frame(x.mean(axis=0), frame.root @ inverse_half @ quarter)


def _powers(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    values, axes = np.linalg.eigh(matrix)
    return [(axes * np.maximum(values, 1e-12) ** exponent) @ axes.T for exponent in exponents]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """Compile nothing, and hold back PyMC's messages about the stand-in variable z."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=RuntimeWarning)
            warnings.filterwarnings("ignore", message=".*(multi-threaded|More chains).*")
            yield
    finally:
        logger.setLevel(level)
