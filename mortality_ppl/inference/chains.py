"""Markov chains and their settings. They run in threads, so scripts need no guard."""

from __future__ import annotations

import itertools
import math
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
import xarray as xr

from mortality_ppl.common.machine import memory_limit
from mortality_ppl.common.progress import task
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.inference._kernel import nuts
from mortality_ppl.inference.density import Dynamics

Sampler = Literal["nuts", "metropolis", "laplace"]
Backend = Literal["compiled", "pymc"]

_MOST_PARAMETERS = 15_000  # that bear on each other; the time grows with their cube
_SMALLER = "use group_ages, merge_causes or select to make the model smaller"
_COPIES = 5  # of the draws, and of the Hessian, that are in memory at the worst moment
_FIRST_STEP = 0.4
_LONGEST_STEP = 0.7  # a standard normal allows any, but a longer one would pass the turn unseen

type _Chain = Iterator[tuple[np.ndarray, dict[str, float]]]
"""Draws with their statistics, without end. Those of the tuning come first."""


@dataclass(frozen=True)
class Settings:
    """The options of `AdditiveModel.sample`. None leaves the choice to the sampler."""

    draws: int = 1000
    chains: int = 4
    sampler: str = "nuts"
    tune: int | None = None
    target_accept: float | None = None
    thin: int | None = None
    cores: int | None = None
    progress: bool = False
    backend: str = "compiled"
    max_length: float | None = None
    """A trajectory of this length is not doubled again. It is not an option of `sample`."""

    def __post_init__(self) -> None:
        check_sampler(self.sampler)
        if self.backend not in get_args(Backend):
            raise ValueError(f"backend must be 'compiled' or 'pymc', not {self.backend!r}")
        if self.backend == "pymc" and self.sampler == "laplace":
            raise ValueError("the pymc backend has the samplers nuts and metropolis, and not laplace")
        for name in ("draws", "chains", "tune", "thin", "cores"):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, int | np.integer) or value < 1):
                raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}")

    @property
    def workers(self) -> int:
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return int(self.cores or available or 1)

    def check_memory(self, parameters: int, dense: int | None = None) -> None:
        """Refuse at once what would otherwise end, much later, with the process being killed.

        Each parameter bears on all the others, or on a ``dense`` number of them.
        """
        dense = dense or parameters
        if dense > _MOST_PARAMETERS:
            counted = f"the model has {dense:,} parameters, and the limit is {_MOST_PARAMETERS:,}"
            raise ValueError(f"{counted}: {_SMALLER}")
        have = memory_limit()
        draws = int(self.draws) * int(self.chains)
        if self.sampler != "laplace":
            draws *= int(self.thin or 1)
        if (needed := 8 * _COPIES * parameters * dense) > have:
            remedy = _SMALLER
        elif (needed := 8 * _COPIES * (parameters + 10) * draws) > have:
            remedy = "ask for fewer draws; a few thousand serve for most uses"
        else:
            return
        raise ValueError(
            f"{draws:,} draws of {parameters:,} parameters need about {needed / 1e9:,.1f} GB of memory, and "
            f"this process may take {have / 1e9:,.1f} GB: {remedy}"
        )


def check_sampler(sampler: str) -> None:
    if sampler not in get_args(Sampler):
        raise ValueError(f"sampler must be 'nuts', 'metropolis' or 'laplace', not {sampler!r}")


class Draws(NamedTuple):
    """What a sampler gives. ``points`` are the posterior as unconstrained vectors (chain, draw, position)."""

    posterior: xr.Dataset
    groups: dict[str, xr.Dataset]
    convergence: Convergence
    points: np.ndarray | None = None


class Run(NamedTuple):
    """Draws (chain, draw, position), the sampler's statistics of them, and those before any thinning."""

    draws: np.ndarray
    stats: xr.Dataset
    unthinned: xr.Dataset

    @classmethod
    def joined(cls, runs: Sequence[Run]) -> Run:
        """Runs that each began where the one before ended."""
        return cls(
            draws=np.concatenate([run.draws for run in runs], axis=1),
            stats=xr.concat([run.stats for run in runs], "draw"),
            unthinned=xr.concat([run.unthinned for run in runs], "draw"),
        )

    @property
    def ends(self) -> np.ndarray:
        """The last draw of each chain."""
        return self.draws[:, -1]

    def thinned(self, thin: int) -> Run:
        chains, length = self.draws.shape[:2]
        kept = self.stats.isel(draw=slice(thin - 1, None, thin))
        kept = kept.assign_coords(chain=np.arange(chains), draw=np.arange(length // thin))
        if "diverging" in kept:  # a divergence between two kept draws still counts
            diverged = self.stats["diverging"].values.reshape(chains, -1, thin).any(axis=-1)
            kept["diverging"] = kept["diverging"].copy(data=diverged)
        thinning = thin * self.stats.attrs.get("thin", 1)
        draws = np.ascontiguousarray(self.draws[:, thin - 1 :: thin])
        return Run(draws, kept.assign_attrs(thin=thinning), self.unthinned)


def run_chains(density: Dynamics, starts: np.ndarray, settings: Settings, rng: np.random.Generator) -> Run:
    """A chain from each start. ``settings`` leaves nothing open that its sampler needs."""
    thin = settings.thin or 1
    tune = settings.tune or 0
    length = settings.draws * thin
    method = _metropolis if settings.sampler == "metropolis" else _nuts
    draws = np.empty((len(starts), length, starts.shape[1]))
    stop = threading.Event()

    def run(index: int, own: np.random.Generator) -> list[dict[str, float]]:
        chain = method(density, starts[index], settings, own)
        rows = []
        for i, (z, row) in zip(range(-tune, length), chain, strict=False):
            if stop.is_set():
                break
            if i >= 0:
                draws[index, i] = z
                rows.append(row)
            advance()
        return rows

    with (
        task("Sampling", len(starts) * (length + tune), settings.progress) as advance,
        ThreadPoolExecutor(settings.workers) as pool,
    ):
        try:
            by_chain = list(pool.map(run, range(len(starts)), rng.spawn(len(starts))))
        finally:
            stop.set()  # after an interruption or an error, the other chains end too
    stats = xr.Dataset(attrs={"tune": tune})
    if method is _nuts:
        stats.attrs["target_accept"] = settings.target_accept
    for name in by_chain[0][0]:
        stats[name] = (("chain", "draw"), [[row[name] for row in rows] for rows in by_chain])
    return Run(draws, stats, unthinned=stats).thinned(thin)


def _nuts(density: Dynamics, start: np.ndarray, settings: Settings, rng: np.random.Generator) -> _Chain:
    """The step size is tuned by dual averaging. It starts near its final value, so it may adapt gently."""
    logp, gradient = density(start)
    state = np.stack([start, start, gradient])  # the position, the momentum and the gradient
    tune = settings.tune or 0
    centre = math.log(_FIRST_STEP)
    log_step = centre
    average = centre
    shortfall = 0.0
    for count in itertools.count(1):
        state[1] = rng.standard_normal(len(start))
        step = math.exp(log_step if count <= tune else average)
        depth = _depth(step, settings.max_length)
        statistics = density.transition(state, logp, step, rng.random(nuts.uniforms_for(depth)))
        row = dict(zip(nuts.STATISTICS, statistics, strict=True))
        logp = row["lp"]
        if count <= tune:
            shortfall += (settings.target_accept - row["acceptance_rate"] - shortfall) / (count + 10)
            log_step = min(centre - 10 * math.sqrt(count) * shortfall, math.log(_LONGEST_STEP))
            average += (log_step - average) * count**-0.75
        row["step_size"] = step
        row["reached_max_treedepth"] = row["tree_depth"] == nuts.MAX_DEPTH
        yield state[0], row


def _depth(step: float, max_length: float | None) -> int:
    """The greatest tree depth. A tree of depth d has 2ᵈ − 1 steps."""
    if max_length is None or max_length > step * (2**nuts.MAX_DEPTH - 1):
        return nuts.MAX_DEPTH
    return max(1, math.ceil(math.log2(1 + max_length / step)))


def _metropolis(density: Dynamics, start: np.ndarray, settings: Settings, rng: np.random.Generator) -> _Chain:
    """Metropolis within Gibbs. Steps of nearly one length, either way, waste no proposal on a tiny move."""
    z = start.copy()
    size = len(start)
    height = density(z)[0]
    scaling = np.full(size, 2.0)
    for count in itertools.count(1):
        steps = scaling * (0.95 * rng.choice([-1, 1], size) + 0.31 * rng.standard_normal(size))
        allowed = rng.exponential(size=size)
        accepted = np.zeros(size)
        for i in range(size):
            before = z[i]
            z[i] += steps[i]
            if (proposed := density(z)[0]) > height - allowed[i]:
                height = proposed
                accepted[i] = 1.0
            else:
                z[i] = before
        if count <= (settings.tune or 0):
            scaling *= np.exp(0.1 * (accepted - 0.35))
        yield z, {"lp": height, "accepted": accepted.mean(), "scaling": scaling.mean()}
