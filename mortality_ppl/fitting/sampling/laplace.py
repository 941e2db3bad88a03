"""Draws by Laplace's method, and how far they are from the posterior.

In the coordinates of `recentring`, all but the variances θ is standard normal given θ. That leaves the
density of θ, which has few dimensions but may be skewed and bent. A short Hamiltonian chain samples it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mortality_ppl.fitting.density.base import gradients, matrix_power
from mortality_ppl.fitting.sampling.recentring import Recentred

_PROBES = 200
_FURTHEST = 5.0
_TRUSTED = 4.0  # standard deviations from the mode, within which a second-order correction holds
_WARM_UP = 30
_VARIANCE_DRAWS = 400
_TRAJECTORY = 1.7  # a little over a quarter of a standard normal's period, which makes draws independent
NUDGE = 1e-4


class Probes(NamedTuple):
    """Some draws x, and the same after a `NUDGE` of the way in which the posterior would move them."""

    drawn: np.ndarray
    nudged: np.ndarray


class Marginal:
    """The log density of θ with the rest integrated out, by its standardised distance from the mode.

    It is the density with the rest at 0, corrected to second order. By Louis's identity the true slope is
    the mean slope over the rest, and the true curvature the mean curvature less the variance of the slope.
    """

    def __init__(self, coordinates: Recentred, rng: np.random.Generator, cores: int) -> None:
        self._coordinates = coordinates
        standardised = coordinates.standardised
        count = standardised.variances
        is_theta = np.arange(standardised.size) < count
        z = _pairs(rng, max(_PROBES // 2, 3 * count), standardised.size)
        z[:, :count] *= 0.1
        both, theta_only, rest_only = (
            gradients(standardised, coordinates.mode + part, cores)[:, :count]
            for part in (z, z * is_theta, z * ~is_theta)
        )
        self._tilt = rest_only.mean(axis=0) - standardised(coordinates.mode)[1][:count]
        missed = np.linalg.lstsq(z[:, :count], both - theta_only - rest_only)[0]
        rest_only -= rest_only.mean(axis=0)
        flattening = (missed + missed.T) / 2 + rest_only.T @ rest_only / len(z)
        # A second-order correction that took most of the curvature away could not be trusted.
        self.curvature = matrix_power(np.eye(count) - flattening, 1, floor=0.3)
        self.flattening = np.eye(count) - self.curvature
        self._inverse_root = np.linalg.inv(standardised.frame.theta_root)

    def __call__(self, t: np.ndarray) -> tuple[float, np.ndarray]:
        standardised = self._coordinates.standardised
        z = self._coordinates.mode.copy()
        z[: len(t)] += t
        logp, gradient = standardised(z)
        # The correction follows log(variance + noise), which stops moving once a variance is negligible.
        share = self._coordinates.beyond_noise
        root = standardised.frame.theta_root
        powers = standardised.frame.powers
        grown = share * np.expm1(np.clip(powers * (root @ t), -30, 30))
        # It also levels off far out, where it would otherwise give a few draws wild variances.
        levelled = np.tanh(self._inverse_root @ (np.log1p(grown) / (powers * share)) / _TRUSTED)
        distance = _TRUSTED * levelled
        logp += distance @ (self._tilt + self.flattening @ distance / 2)
        slope = self._inverse_root.T @ ((self._tilt + self.flattening @ distance) * (1 - levelled**2))
        return logp, gradient[: len(t)] + root.T @ (slope * (grown + share) / (share * (1 + grown)))


@dataclass(frozen=True)
class Approximation:
    """z = mode + (a row of ``variances``, shift + u), where u is standard normal.

    ``slopes`` are the gradients of the `Marginal` at those rows.
    """

    coordinates: Recentred
    variances: np.ndarray
    slopes: np.ndarray
    shift: np.ndarray

    def draw(self, normals: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """z from standard normals (draw, position), and each draw's row of the variances."""
        count = self.variances.shape[1]
        z = normals + (self.coordinates.mode + self.shift)
        z[:, :count] = self.coordinates.mode[:count] + self.variances[rows]
        return z

    def pulled(self, pairs: int, rng: np.random.Generator, cores: int) -> tuple[np.ndarray, np.ndarray]:
        """Some draws z, and the way in which the posterior would move each: 0 if the approximation is exact.

        That is the difference between the two log densities' gradients, times the covariance.
        """
        count = self.variances.shape[1]
        normals = _pairs(rng, pairs, len(self.shift))
        rows = np.tile(rng.permutation(len(self.variances))[:pairs], 2)
        z = self.draw(normals, rows)
        pulls = gradients(self.coordinates.standardised, z, cores)
        pulls[~pulls.any(axis=1)] = np.nan  # the density is 0 there
        pulls[:, count:] += normals[:, count:]
        centred = self.variances - self.variances.mean(axis=0)
        pulls[:, :count] = (pulls[:, :count] - self.slopes[rows]) @ (centred.T @ centred / len(centred))
        # Far out on a steep side the gradient overstates the way back, which is a few deviations at most.
        return z, np.clip(pulls, -_FURTHEST, _FURTHEST)

    def probes(self, rng: np.random.Generator, cores: int) -> Probes:
        standardised = self.coordinates.standardised
        with np.errstate(all="ignore"):
            z, pulls = self.pulled(_VARIANCE_DRAWS, rng, cores)
            return Probes(standardised.points(z), standardised.points(z + NUDGE * pulls))


def approximate(coordinates: Recentred, rng: np.random.Generator, cores: int) -> Approximation:
    size = coordinates.standardised.size
    count = coordinates.standardised.variances
    variances, slopes = _draw_variances(Marginal(coordinates, rng, cores), rng)
    result = Approximation(coordinates, variances, slopes, np.zeros(size))
    # Where deaths are few the mean is not at the mode, and the gradients say where it is.
    for _ in range(2):
        pull = np.nan_to_num(result.pulled(_PROBES // 2, rng, cores)[1]).mean(axis=0)
        pull[:count] = 0.0
        result = replace(result, shift=result.shift + np.clip(pull, -0.5, 0.5))
    return result


def _draw_variances(marginal: Marginal, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws (draw, θ) by Hamiltonian Monte Carlo, and the gradient at each."""
    axes = matrix_power(marginal.curvature, -0.5)
    draws, slopes = np.zeros((2, _WARM_UP + _VARIANCE_DRAWS, len(axes)))
    t = np.zeros(len(axes))
    height, slope = marginal(t)
    usual_step = 0.6
    for i in range(len(draws) if len(axes) else 0):
        step = usual_step * rng.uniform(0.7, 1.3)
        momentum = rng.standard_normal(len(axes))
        energy = momentum @ momentum / 2 - height
        end = t
        end_slope = slope
        for _ in range(max(1, round(_TRAJECTORY / usual_step))):
            momentum = momentum + step / 2 * (end_slope @ axes)
            end = end + step * (axes @ momentum)
            end_height, end_slope = marginal(end)
            momentum = momentum + step / 2 * (end_slope @ axes)
        acceptance = np.exp(np.minimum(energy + end_height - momentum @ momentum / 2, 0.0))
        if rng.random() < acceptance:
            t = end
            height = end_height
            slope = end_slope
        if i < _WARM_UP:
            usual_step = float(np.clip(usual_step * np.exp(0.3 * (acceptance - 0.8)), 0.15, 0.7))
        draws[i] = t
        slopes[i] = slope
    return draws[_WARM_UP:], slopes[_WARM_UP:]


def _pairs(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Standard normals and their mirror images, in whose mean all that is linear cancels."""
    normals = rng.standard_normal((count, size))
    return np.concatenate([normals, -normals])
