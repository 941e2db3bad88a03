"""Draws of a model's variances θ, whose posterior has few dimensions but may be skewed and bent."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mortality_ppl.fitting.density.base import gradients, matrix_power
from mortality_ppl.fitting.sampling.chains import run_chains
from mortality_ppl.fitting.sampling.mixing import mixing
from mortality_ppl.fitting.sampling.recentring import Recentred
from mortality_ppl.fitting.sampling.settings import Settings

_CHAINS = Settings(draws=200, chains=2, tune=20, target_accept=0.8, thin=1, reach=2.0)
_LARGE = 1500  # parameters, from which a run is half as long
_MOST_RUNS = 4
# Effective draws: of the typical variance, and of every one. With these, chance moves a rate's mean by a
# small part of the 0.2 standard deviations that the verdict allows.
_TYPICAL = 50
_FEWEST = 8
_STRETCH = 1.5  # short chains take longer steps along θ, to reach its long tails sooner
_TRAJECTORY = 1.7  # a little over a quarter of a standard normal's period, which makes draws independent


class VarianceDraws(NamedTuple):
    """``values`` (draw, θ) are the first elements of z. ``doubts`` say why they may be unfit for use.

    Where they are from an approximation, ``slopes`` are the gradients of its log density at each.
    """

    values: np.ndarray
    slopes: np.ndarray | None = None
    doubts: tuple[str, ...] = ()


def draw_variances(coordinates: Recentred, rng: np.random.Generator, cores: int) -> VarianceDraws:
    standardised = coordinates.standardised
    if not standardised.variances:
        return VarianceDraws(np.zeros((1, 0)))
    if not standardised.frame.own:
        return _exactly(coordinates, rng, cores)
    # In a group the whole posterior is too large for that, and its many populations fix the variances well.
    with ThreadPoolExecutor(cores) as pool:
        chains = list(pool.map(partial(_with_the_rest_at_0, coordinates), rng.spawn(_CHAINS.chains)))
    return VarianceDraws(*np.concatenate(chains, axis=1))


def widened(coordinates: Recentred, rng: np.random.Generator, cores: int) -> Recentred:
    """The coordinates for NUTS: θ's scale is that with the rest integrated out, and not with it at 0.

    By Louis's identity that curvature is the mean curvature over the rest, less the variance of the slope.
    """
    standardised = coordinates.standardised
    count = standardised.variances
    if not count:
        return coordinates
    is_theta = np.arange(standardised.size) < count
    z = mirrored_normals(rng, max(100, 2 * count), standardised.size)
    z[:, :count] *= 0.1
    both, theta_only, rest_only = (
        gradients(standardised, coordinates.mode + part, cores)[:, :count]
        for part in (z, z * is_theta, z * ~is_theta)
    )
    missed = np.linalg.lstsq(z[:, :count], both - theta_only - rest_only)[0]
    curvature = np.eye(count) - missed - np.cov(rest_only.T)
    return coordinates.stretched(matrix_power(curvature, -0.5, floor=0.3))


def mirrored_normals(rng: np.random.Generator, pairs: int, size: int) -> np.ndarray:
    """Standard normals and their mirror images, in whose mean all that is linear cancels."""
    normals = rng.standard_normal((pairs, size))
    return np.concatenate([normals, -normals])


def _exactly(coordinates: Recentred, rng: np.random.Generator, cores: int) -> VarianceDraws:
    """From short chains of NUTS on the whole posterior, which run on until they have enough draws."""
    wide = widened(coordinates, rng, cores)
    count = wide.standardised.variances
    wide = wide.stretched(_STRETCH * np.eye(count))
    length = _CHAINS.draws // 2 if wide.standardised.size > _LARGE else _CHAINS.draws
    settings = replace(_CHAINS, cores=cores, draws=length)
    ends = wide.scattered(settings.chains, rng)
    draws = np.zeros((settings.chains, 0, count))
    divergences = 0
    for _ in range(_MOST_RUNS):
        run = run_chains(wide.standardised.dynamics, ends, settings, rng)
        ends = run.ends
        draws = np.concatenate([draws, run.draws[..., :count]], axis=1)
        divergences += int(run.stats["diverging"].sum())
        effective = np.nan_to_num(mixing(draws)[:, 1])
        if enough := np.median(effective) >= _TYPICAL and effective.min() >= _FEWEST:
            break
    doubts = []
    if not enough:
        doubts.append(f"The variances have too few effective draws, down to {effective.min():.0f}.")
    if divergences:
        doubts.append(f"{divergences} of the variances' {draws[..., 0].size} draws diverged.")
    axes = np.linalg.solve(coordinates.standardised.frame.theta_root, wide.standardised.frame.theta_root)
    return VarianceDraws(draws.reshape(-1, count) @ axes.T, doubts=tuple(doubts))


def _with_the_rest_at_0(coordinates: Recentred, rng: np.random.Generator) -> np.ndarray:
    """A chain of Hamiltonian Monte Carlo on θ alone: ([values, slopes], draw, θ)."""
    count = coordinates.standardised.variances

    def density(theta: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = coordinates.standardised(np.append(theta, coordinates.mode[count:]))
        return logp, gradient[:count]

    theta = coordinates.mode[:count]
    height, slope = density(theta)
    usual_step = 0.6
    kept = []
    for i in range(-(_CHAINS.tune or 0), _CHAINS.draws):
        step = usual_step * rng.uniform(0.7, 1.3)
        momentum = rng.standard_normal(count)
        energy = momentum @ momentum / 2 - height
        end = theta
        end_slope = slope
        for _ in range(round(_TRAJECTORY / usual_step)):
            momentum = momentum + step / 2 * end_slope
            end = end + step * momentum
            end_height, end_slope = density(end)
            momentum = momentum + step / 2 * end_slope
        acceptance = np.exp(min(float(energy + end_height - momentum @ momentum / 2), 0.0))
        if rng.random() < acceptance:
            theta = end
            height = end_height
            slope = end_slope
        if i < 0:
            usual_step = float(np.clip(usual_step * np.exp(0.3 * (acceptance - 0.8)), 0.15, 0.7))
        else:
            kept.append((theta, slope))
    return np.swapaxes(kept, 0, 1)
