"""Laplace's method: draws of the variances θ, of the rest given those, and their verdict.

In the coordinates of `recentring`, all but θ is near standard normal given θ. So each draw of θ serves for
several draws of the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.verdict import Convergence
from mortality_ppl.inference.chains import Draws, Settings, run_chains
from mortality_ppl.inference.convergence import MIN_ESS, r_hat_and_ess, scalar_names
from mortality_ppl.inference.density import Density, Standardised, gradients, matrix_power
from mortality_ppl.inference.mode import NO_MODE
from mortality_ppl.inference.recentring import Recentred
from mortality_ppl.model.design import POPULATION, Design
from mortality_ppl.model.noise import SEED
from mortality_ppl.model.surface import Surface
from mortality_ppl.notes import Note, Option

_DRAWS_AT_ONCE = 800


def sample_with_laplace(
    coordinates: Recentred,
    settings: Settings,
    rng: np.random.Generator,
    hints: Mapping[str, str],
    stochastic: Design | None,
) -> Draws:
    """``stochastic`` is the design, if it is to be judged by its rates. `diagnose` explains ``hints``."""
    standardised = coordinates.standardised
    variances = _draw_variances(coordinates, rng, settings.workers)
    approximation = _approximate(coordinates, variances, rng, settings.workers)
    probes = approximation.probes(rng, settings.workers)
    count = settings.chains * settings.draws
    flat = np.empty((count, standardised.size))
    rows = approximation.rows(count, rng)
    for first in range(0, count, _DRAWS_AT_ONCE):
        some = rows[first : first + _DRAWS_AT_ONCE]
        z = approximation.draw(rng.standard_normal((len(some), standardised.size)), some)
        flat[first : first + _DRAWS_AT_ONCE] = standardised.points(z, settings.workers)
    points = flat.reshape(settings.chains, settings.draws, -1)
    known = [*variances.problems, *([] if coordinates.converged else [NO_MODE])]
    verdict = _judge(standardised.density, probes, stochastic, count, known, hints)
    return Draws(standardised.density.dataset(points), {}, verdict, points)


# --------------------
# Draws of a model's variances θ, whose posterior has few dimensions but may be skewed and bent.

_CHAINS = Settings(draws=200, chains=2, tune=20, target_accept=0.8, thin=1, max_length=2.0)
_LARGE = 1500  # parameters, from which a run is half as long
_MOST_RUNS = 4
# Effective draws: of the typical variance, and of every one. With these, chance moves a rate's mean by a
# small part of the 0.2 standard deviations that the verdict allows.
_TYPICAL = 50
_FEWEST = 8
_STRETCH = 1.5  # short chains take longer steps along θ, to reach its long tails sooner
_TRAJECTORY = 1.7  # a little over a quarter of a standard normal's period, which makes draws independent


class _VarianceDraws(NamedTuple):
    """``values`` (draw, θ) are the first elements of z. ``problems`` say why they may be unfit for use.

    Where they are from an approximation, ``slopes`` are the gradients of its log density at each.
    """

    values: np.ndarray
    slopes: np.ndarray | None = None
    problems: tuple[str, ...] = ()


def _draw_variances(coordinates: Recentred, rng: np.random.Generator, cores: int) -> _VarianceDraws:
    standardised = coordinates.standardised
    if not standardised.variances:
        return _VarianceDraws(np.zeros((1, 0)))
    if not standardised.frame.own:
        return _exactly(coordinates, rng, cores)
    # In a group the whole posterior is too large for that, and its many populations fix the variances well.
    with ThreadPoolExecutor(cores) as pool:
        chains = list(pool.map(partial(_with_the_rest_at_0, coordinates), rng.spawn(_CHAINS.chains)))
    return _VarianceDraws(*np.concatenate(chains, axis=1))


def widened(coordinates: Recentred, rng: np.random.Generator, cores: int) -> Recentred:
    """The coordinates for NUTS: θ's scale is that with the rest integrated out, and not with it at 0.

    By Louis's identity that curvature is the mean curvature over the rest, less the variance of the slope.
    """
    standardised = coordinates.standardised
    count = standardised.variances
    if not count:
        return coordinates
    is_theta = np.arange(standardised.size) < count
    z = _antithetic_normals(rng, max(100, 2 * count), standardised.size)
    z[:, :count] *= 0.1
    both, theta_only, rest_only = (
        gradients(standardised, coordinates.mode + part, cores)[:, :count]
        for part in (z, z * is_theta, z * ~is_theta)
    )
    missed = np.linalg.lstsq(z[:, :count], both - theta_only - rest_only)[0]
    curvature = np.eye(count) - missed - np.cov(rest_only.T)
    return coordinates.stretched(matrix_power(curvature, -0.5, floor=0.3))


def _antithetic_normals(rng: np.random.Generator, pairs: int, size: int) -> np.ndarray:
    """Standard normals and their mirror images, in whose mean all that is linear cancels."""
    normals = rng.standard_normal((pairs, size))
    return np.concatenate([normals, -normals])


def _exactly(coordinates: Recentred, rng: np.random.Generator, cores: int) -> _VarianceDraws:
    """From short chains of NUTS on the whole posterior, which run on until they have enough draws."""
    wide = widened(coordinates, rng, cores)
    count = wide.standardised.variances
    wide = wide.stretched(_STRETCH * np.eye(count))
    length = _CHAINS.draws // 2 if wide.standardised.size > _LARGE else _CHAINS.draws
    settings = replace(_CHAINS, cores=cores, draws=length)
    ends = wide.dispersed_starts(settings.chains, rng)
    draws = np.zeros((settings.chains, 0, count))
    divergences = 0
    for _ in range(_MOST_RUNS):
        run = run_chains(wide.standardised.dynamics, ends, settings, rng)
        ends = run.ends
        draws = np.concatenate([draws, run.draws[..., :count]], axis=1)
        divergences += int(run.stats["diverging"].sum())
        effective = np.nan_to_num(r_hat_and_ess(draws)[:, 1])
        if enough := np.median(effective) >= _TYPICAL and effective.min() >= _FEWEST:
            break
    problems = []
    if not enough:
        problems.append(f"The variances have too few effective draws, down to {effective.min():.0f}.")
    if divergences:
        problems.append(f"{divergences} of the variances' {draws[..., 0].size} draws diverged.")
    axes = np.linalg.solve(coordinates.standardised.frame.theta_root, wide.standardised.frame.theta_root)
    return _VarianceDraws(draws.reshape(-1, count) @ axes.T, problems=tuple(problems))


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


# --------------------
# The normal approximation of the rest, and the posterior's corrections to its draws.

_PERTURBATION = 1e-2
_PAIRS = 100  # of draws, for the mean's distance from the mode
_PROBES = 250  # pairs of draws, for the verdict
_FURTHEST = 5.0


class _Probes(NamedTuple):
    """Some draws x, and the same after a small step along the posterior's correction to each."""

    drawn: np.ndarray
    perturbed: np.ndarray


class _Corrected(NamedTuple):
    """Some draws ``z``, the posterior's ``slopes`` at them, and their ``corrections``."""

    z: np.ndarray
    slopes: np.ndarray
    corrections: np.ndarray


@dataclass(frozen=True)
class _Approximation:
    """z is a draw of the ``variances``, and then mode + shift + u, where u is standard normal."""

    coordinates: Recentred
    variances: _VarianceDraws
    shift: np.ndarray

    def rows(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each draw of the variances serves equally often, in an order that thinning cannot pick up."""
        known = len(self.variances.values)
        return rng.permutation(max(count, known))[:count] % known

    def draw(self, normals: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """z from standard normals (draw, position), and each draw's row of the variances."""
        z = normals + (self.coordinates.mode + self.shift)
        z[:, : self.coordinates.standardised.variances] = self.variances.values[rows]
        return z

    def corrected(self, pairs: int, rng: np.random.Generator, cores: int) -> _Corrected:
        """Some draws z, and the way in which the posterior would move each: 0 if the approximation is exact.

        That is the difference between the two log densities' gradients, times the covariance.
        """
        normals = _antithetic_normals(rng, pairs, len(self.shift))
        rows = np.tile(self.rows(pairs, rng), 2)
        z = self.draw(normals, rows)
        slopes = gradients(self.coordinates.standardised, z, cores)
        corrections = slopes.copy()
        corrections[~corrections.any(axis=1)] = np.nan  # the density is 0 there
        count = self.coordinates.standardised.variances
        corrections[:, count:] += normals[:, count:]
        if self.variances.slopes is None:
            corrections[:, :count] = 0.0
        else:
            corrections[:, :count] = (corrections[:, :count] - self.variances.slopes[rows]) @ np.cov(
                self.variances.values.T
            )
        # Far out on a steep side the gradient overstates the way back, which is a few deviations at most.
        return _Corrected(z, slopes, np.clip(corrections, -_FURTHEST, _FURTHEST))

    def probes(self, rng: np.random.Generator, cores: int) -> _Probes:
        standardised = self.coordinates.standardised
        with np.errstate(all="ignore"):
            corrected = self.corrected(_PROBES, rng, cores)
            z = corrected.z
            corrections = corrected.corrections / _curvatures(standardised, corrected, cores)[:, None]
            return _Probes(
                standardised.points(z, cores), standardised.points(z + _PERTURBATION * corrections, cores)
            )


def _curvatures(standardised: Standardised, corrected: _Corrected, cores: int) -> np.ndarray:
    """The curvature along each correction, where it is above the approximation's 1.

    A correction overshoots by this factor. It is large in the few draws in which a variance is tiny.
    """
    directions = corrected.corrections / np.linalg.norm(corrected.corrections, axis=1, keepdims=True)
    further = gradients(standardised, corrected.z + np.nan_to_num(directions), cores)
    return np.fmax(((corrected.slopes - further) * directions).sum(axis=1), 1)


def _approximate(
    coordinates: Recentred, variances: _VarianceDraws, rng: np.random.Generator, cores: int
) -> _Approximation:
    result = _Approximation(coordinates, variances, np.zeros(coordinates.standardised.size))
    # Where deaths are few the mean is not at the mode, and the gradients say where it is.
    for _ in range(2):
        correction = np.nan_to_num(result.corrected(_PAIRS, rng, cores).corrections).mean(axis=0)
        correction[: coordinates.standardised.variances] = 0.0
        result = replace(result, shift=result.shift + np.clip(correction, -0.5, 0.5))
    return result


# --------------------
# The verdict on Laplace's draws, from how the posterior would move them.


class _Tolerance(NamedTuple):
    """The largest error allowed, and how an error is written."""

    limit: float
    form: str


_TOLERATED = {
    "mean": _Tolerance(0.2, "{:.2f} standard deviations"),
    "spread": _Tolerance(0.15, "{:.0%}"),
    "skewness": _Tolerance(0.4, "{:.2f}"),
}
_AHEAD = 10
_AT_ONCE = 2000  # parameters


def _judge(
    density: Density,
    probes: _Probes,
    stochastic: Design | None,
    draws: int,
    known: list[str],
    hints: Mapping[str, str],
) -> Convergence:
    """By every parameter; or, for a ``stochastic`` design, by its rates and shares, now and in ten years.

    Its latent paths are many and only their sums have a meaning, so there they give a remark at most.
    ``known`` are the problems found so far.
    """
    both = density.dataset(np.stack(probes))  # before the perturbation and after it, as two chains
    names = np.empty(probes.drawn.shape[1], object)
    for name, at in density.positions.items():
        names[at.ravel()] = scalar_names(both[name])
    parts = [slice(first, first + _AT_ONCE) for first in range(0, len(names), _AT_ONCE)]
    of_parameters = pd.concat([_errors(probes.drawn[:, x], probes.perturbed[:, x], names[x]) for x in parts])
    errors = of_parameters
    if stochastic and np.isfinite(probes.perturbed).all():
        # Each draw keeps its future, so an error in a variance shows in the forecast's spread.
        both[SEED].values[1] = both[SEED].values[0]
        by_population = []
        for name, member in stochastic.members.items():
            own = {POPULATION: name} if stochastic.own_variables else {}
            (values, moved), labels = _outcomes(member, both.sel(own))
            by_population.append(_errors(values, moved, [f"{name} {label}".strip() for label in labels]))
        errors = pd.concat(by_population)
    problems = _misses(errors) + known
    advice = []
    if problems:
        advice = [
            Note("Use NUTS, which makes no approximation:", Option("sampler", "nuts"), "."),
            *dict.fromkeys(hint for name, hint in hints.items() if name in both),
        ]
    if draws < MIN_ESS:
        problems.append(f"There are {draws} draws, below {MIN_ESS}.")
        advice.insert(0, Note("Try", Option("draws", 1000), "and", Option("chains", 4), "."))
    mean_error = float(errors["mean"].max())
    spread_error = float(errors["spread"].max())
    verdict = Convergence(
        problems=tuple(problems), advice=tuple(advice), approximation=(mean_error, spread_error)
    )
    if problems or errors is of_parameters:
        return verdict
    text = (
        f"Converged: Laplace's approximation is estimated to miss no rate or share by more than "
        f"{mean_error:.2f} standard deviations, and no spread by more than {spread_error:.0%}."
    )
    if _misses(of_parameters):
        worst = of_parameters["mean"]
        text += (
            f" Single parameters are rougher, such as {worst.idxmax()} by {worst.max():.2f} standard "
            "deviations: to study those, use NUTS."
        )
    return replace(verdict, statement=text)


def _outcomes(design: Design, draws: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    """The log rates and shares of the last year, and of ten years on, as (chain, draw, value)."""
    surface = Surface(design, draws)
    grid = design.data.deaths
    years = design.years[-1] + np.array([0, _AHEAD])
    found = {"rate": surface.rates(years)}
    if design.contrasts:
        found["share"] = surface.weights(years)
        # The errors of a rate and of a share can add up in their product.
        found["cause_rate"] = found["rate"][..., None] * found["share"]
    labels = [years, *(grid[dim].values for dim in grid.dims[1:])]
    names = [
        f"{name}[{', '.join(map(str, cell))}]"
        for name, x in found.items()
        for cell in pd.MultiIndex.from_product(labels[: x.ndim - 2])
    ]
    values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in found.values()], axis=-1)
    return np.log(np.maximum(values, 1e-300)), names


def _errors(values: np.ndarray, moved: np.ndarray, names: np.ndarray | list[str]) -> pd.DataFrame:
    """To first order, the errors of the mean in standard deviations, the spread and the skewness."""
    with np.errstate(all="ignore"):
        spread = np.maximum(values.std(axis=0), 1e-6)  # a share of 1 has none
        moves = (moved - values) / _PERTURBATION / spread
        x = (values - values.mean(axis=0)) / spread
        shift, stretch, skew = ((moves * shape).mean(axis=0) for shape in (1, x, x**2 - 1))
        found = np.abs([shift, np.maximum(1 + stretch, 1e-4) ** -0.5 - 1, skew])
    return pd.DataFrame(np.minimum(np.nan_to_num(found, nan=np.inf), 10).T, names, list(_TOLERATED))


def _misses(errors: pd.DataFrame) -> list[str]:
    misses = []
    for measure, tolerance in _TOLERATED.items():
        error = errors[measure]
        if count := (error > tolerance.limit).sum():
            misses.append(
                f"Laplace's approximation misses the {measure} of {count} of {len(error)} values, "
                f"at worst that of {error.idxmax()} by about {tolerance.form.format(error.max())}."
            )
    return misses
