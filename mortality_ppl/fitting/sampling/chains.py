"""Markov chains on a density that is near standard normal. They run in threads, so scripts need no guard."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortality_ppl.fitting.density.base import Dynamics
from mortality_ppl.fitting.density.kernel import nuts
from mortality_ppl.fitting.sampling.settings import Settings

_FIRST_STEP = 0.4
_LONGEST_STEP = 0.7  # a standard normal allows any, but a longer one would pass the turn unseen

type _Chain = Iterator[tuple[np.ndarray, dict[str, Any]]]
"""Draws with their statistics, without end. Those of the tuning come first."""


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

    def run(index: int, own: np.random.Generator) -> list[dict[str, Any]]:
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
        _progress(len(starts) * (length + tune), settings.progress) as advance,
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
    """The step size is tuned by dual averaging. It starts near its final value, so it may settle gently."""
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
        depth = _depth(step, settings.reach)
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


def _depth(step: float, reach: float | None) -> int:
    """The greatest tree depth. A tree of depth d has 2ᵈ − 1 steps."""
    if reach is None or reach > step * (2**nuts.MAX_DEPTH - 1):
        return nuts.MAX_DEPTH
    return max(1, math.ceil(math.log2(1 + reach / step)))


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


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[], None]]:
    if not shown:
        yield lambda: None
        return
    from rich.progress import Progress

    with Progress(transient=True, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task("Sampling", total=total)
        yield lambda: bar.advance(task)
