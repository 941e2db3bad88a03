"""Draws by Laplace's method, and how far they are from the posterior.

In the coordinates of `recentring`, all but the variances θ is near standard normal given θ. So each draw of
θ, from `variances`, serves for several draws of the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mortality_ppl.fitting.density.base import Standardised, gradients
from mortality_ppl.fitting.sampling.recentring import Recentred
from mortality_ppl.fitting.sampling.variances import VarianceDraws, mirrored_normals

NUDGE = 1e-2
_PAIRS = 100  # of draws, for the mean's distance from the mode
_PROBES = 250  # pairs of draws, for the verdict
_FURTHEST = 5.0


class Probes(NamedTuple):
    """Some draws x, and the same after a `NUDGE` of the way in which the posterior would move them."""

    drawn: np.ndarray
    nudged: np.ndarray


class _Pulled(NamedTuple):
    """Some draws ``z``, the posterior's ``slopes`` at them, and their ``pulls``."""

    z: np.ndarray
    slopes: np.ndarray
    pulls: np.ndarray


@dataclass(frozen=True)
class Approximation:
    """z is a draw of the ``variances``, and then mode + shift + u, where u is standard normal."""

    coordinates: Recentred
    variances: VarianceDraws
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

    def pulled(self, pairs: int, rng: np.random.Generator, cores: int) -> _Pulled:
        """Some draws z, and the way in which the posterior would move each: 0 if the approximation is exact.

        That is the difference between the two log densities' gradients, times the covariance.
        """
        normals = mirrored_normals(rng, pairs, len(self.shift))
        rows = np.tile(self.rows(pairs, rng), 2)
        z = self.draw(normals, rows)
        slopes = gradients(self.coordinates.standardised, z, cores)
        pulls = slopes.copy()
        pulls[~pulls.any(axis=1)] = np.nan  # the density is 0 there
        count = self.coordinates.standardised.variances
        pulls[:, count:] += normals[:, count:]
        if self.variances.slopes is None:
            pulls[:, :count] = 0.0
        else:
            pulls[:, :count] = (pulls[:, :count] - self.variances.slopes[rows]) @ np.cov(
                self.variances.values.T
            )
        # Far out on a steep side the gradient overstates the way back, which is a few deviations at most.
        return _Pulled(z, slopes, np.clip(pulls, -_FURTHEST, _FURTHEST))

    def probes(self, rng: np.random.Generator, cores: int) -> Probes:
        standardised = self.coordinates.standardised
        with np.errstate(all="ignore"):
            pulled = self.pulled(_PROBES, rng, cores)
            z = pulled.z
            pulls = pulled.pulls / _steepness(standardised, pulled, cores)[:, None]
            return Probes(standardised.points(z, cores), standardised.points(z + NUDGE * pulls, cores))


def _steepness(standardised: Standardised, pulled: _Pulled, cores: int) -> np.ndarray:
    """The curvature along each pull, where it is above the approximation's 1.

    A pull overstates the way back by this factor. It is large in the few draws in which a variance is tiny.
    """
    ways = pulled.pulls / np.linalg.norm(pulled.pulls, axis=1, keepdims=True)
    further = gradients(standardised, pulled.z + np.nan_to_num(ways), cores)
    return np.fmax(((pulled.slopes - further) * ways).sum(axis=1), 1)


def approximate(
    coordinates: Recentred, variances: VarianceDraws, rng: np.random.Generator, cores: int
) -> Approximation:
    result = Approximation(coordinates, variances, np.zeros(coordinates.standardised.size))
    # Where deaths are few the mean is not at the mode, and the gradients say where it is.
    for _ in range(2):
        pull = np.nan_to_num(result.pulled(_PAIRS, rng, cores).pulls).mean(axis=0)
        pull[: coordinates.standardised.variances] = 0.0
        result = replace(result, shift=result.shift + np.clip(pull, -0.5, 0.5))
    return result
