"""Independent draws by Laplace's method, and how far they are from the posterior.

In the coordinates of `recentring`, all but the variances θ is standard normal given θ. That leaves the
density of θ, which is traced along each of its principal axes, so that it keeps its skew.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from mortality_ppl.fitting.density.base import gradients, matrix_power
from mortality_ppl.fitting.sampling.recentring import Recentred

_TRACED = np.array([-9, -6.5, -4.5, -3, -2, -1.25, -0.6, 0, 0.6, 1.25, 2, 3, 4.5, 6.5, 9])
_GRID = np.linspace(-9, 9, 901)
_PROBES = 200
_FURTHEST = 5.0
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

    def __call__(self, t: np.ndarray) -> tuple[float, np.ndarray]:
        standardised = self._coordinates.standardised
        mode = self._coordinates.mode
        share = self._coordinates.beyond_noise
        logp, gradient = standardised(mode + np.pad(t, (0, len(mode) - len(t))))
        # The correction follows log(variance + noise), which stops moving once a variance is negligible.
        root = standardised.frame.theta_root
        powers = standardised.frame.powers
        grown = share * np.expm1(np.minimum(powers * (root @ t), 50))
        distance = np.linalg.solve(root, np.log1p(grown) / (powers * share))
        slope = np.linalg.solve(root.T, self._tilt + self.flattening @ distance)
        logp += distance @ (self._tilt + self.flattening @ distance / 2)
        return logp, gradient[: len(t)] + root.T @ (slope * (grown + share) / (share * (1 + grown)))


@dataclass(frozen=True)
class Approximation:
    """z = mode + shift + (``axes`` t, u), where u is standard normal and each t has a row of ``profiles``.

    Those are log densities on a grid.
    """

    coordinates: Recentred
    marginal: Marginal
    shift: np.ndarray
    axes: np.ndarray
    profiles: np.ndarray

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """z from standard normals (draw, position)."""
        z = normals + (self.coordinates.mode + self.shift)
        z[:, : len(self.axes)] += self._along_axes(normals) @ self.axes.T - normals[:, : len(self.axes)]
        return z

    def pulls(self, normals: np.ndarray, cores: int) -> np.ndarray:
        """The way in which the posterior would move each draw: 0 everywhere if the approximation is exact.

        It is the difference between the two log densities' gradients, times the covariance.
        """
        count = len(self.axes)
        t = self._along_axes(normals)
        pulls = gradients(self.coordinates.standardised, self.draw(normals), cores)
        pulls[~pulls.any(axis=1)] = np.nan  # the density is 0 there
        pulls[:, count:] += normals[:, count:]
        along = gradients(self.marginal, self.shift[:count] + t @ self.axes.T, cores) @ self.axes
        for i, profile in enumerate(self.profiles):
            along[:, i] -= np.interp(t[:, i], _GRID, np.gradient(profile, _GRID))
        pulls[:, :count] = (along * t.var(axis=0)) @ self.axes.T
        return pulls

    def probes(self, rng: np.random.Generator, cores: int) -> Probes:
        standardised = self.coordinates.standardised
        normals = _pairs(rng, 2 * _PROBES, standardised.size)
        z = self.draw(normals)
        with np.errstate(all="ignore"):
            # Far out on a steep side the gradient overstates the way back, which is a few deviations at most.
            pulls = np.clip(self.pulls(normals, cores), -_FURTHEST, _FURTHEST)
            return Probes(standardised.points(z), standardised.points(z + NUDGE * pulls))

    def _along_axes(self, normals: np.ndarray) -> np.ndarray:
        t = np.empty((len(normals), len(self.axes)))
        for i, profile in enumerate(self.profiles):
            mass = np.exp(profile - profile.max())
            t[:, i] = np.interp(ndtr(normals[:, i]), (mass.cumsum() - mass / 2) / mass.sum(), _GRID)
        return t


def approximate(coordinates: Recentred, rng: np.random.Generator, cores: int) -> Approximation:
    size = coordinates.standardised.size
    marginal = Marginal(coordinates, rng, cores)
    axes = matrix_power(marginal.curvature, -0.5)
    profiles = np.empty((len(axes), len(_GRID)))
    for i, axis in enumerate(axes.T):
        heights = np.array([marginal(t * axis)[0] for t in _TRACED])
        profiles[i] = PchipInterpolator(_TRACED, _falling(heights))(_GRID)
    result = Approximation(coordinates, marginal, np.zeros(size), axes, profiles)
    # Where deaths are few the mean is not at the mode, and the gradients say where it is.
    for _ in range(2):
        pull = np.nan_to_num(result.pulls(_pairs(rng, _PROBES // 2, size), cores)).mean(axis=0)
        result = replace(result, shift=result.shift + np.clip(pull, -0.5, 0.5))
    return result


def _falling(heights: np.ndarray) -> np.ndarray:
    """Far from the mode the coordinates can mislead, so beyond two steps out the trace may only fall.

    Towards large variances it must fall ever faster, as the log density of a log variance does. A shelf there
    would give a few draws wild years, and those set the capital. So a normal tail takes its place.
    """
    middle = len(heights) // 2
    heights = heights - heights[middle]
    slopes = np.diff(heights) / np.diff(_TRACED)
    for last in range(middle + 3, len(slopes)):
        if slopes[last] > slopes[last - 1]:
            beyond = _TRACED[last:] - _TRACED[last]
            heights[last:] = heights[last] + min(slopes[last - 1], 0) * beyond - beyond**2 / 2
            break
    heights = np.maximum(heights, -200.0)
    heights[middle + 2 :] = np.minimum.accumulate(heights[middle + 2 :])
    heights[middle - 2 :: -1] = np.minimum.accumulate(heights[middle - 2 :: -1])
    return heights


def _pairs(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Standard normals and their mirror images, in whose mean all that is linear cancels."""
    normals = rng.standard_normal((count, size))
    return np.concatenate([normals, -normals])
