"""Paths of many shapes over the ages, held at a few years.

Each shape's size x follows the recursion of `path`, with a fixed ratio of the two standard deviations. So x
is a Gaussian process over the years with a known covariance. It is held at knots, which are a year apart at
the end of the data and ten years apart in the distant past. Between them it is its mean given the knots. That
keeps all that a forecast needs, and a longer history adds few values.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import scipy.linalg

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import Patterns, data_years, roughness, years_since
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter
from mortality_ppl.model.terms import Latent, Scale, ScaledLatent, Term

_RECENT_KNOTS = (1, 2, 4, 7, 11, 16, 22)  # years before the data's last
_RUN_IN = 40  # years before the data, whose moves may still be reverting
_BLOCK = 64  # years ahead that are worked out at once


@dataclass(frozen=True, eq=False, kw_only=True)
class AgePaths(Component):
    """Σₚ xₚ(t) patternₚ(sex, age), less its value in the data's last year.

    Attributes
    ----------
    slope
        The standard deviation of the slope's innovations, against that of the level's steps.
    persistence, kept
        The parts of the slope, and of x, that are left a year later.
    sd
        The name of the parameter that is the steps' standard deviation, by cause if the paths are.
        The knots of the distant past are wider by their `roughness`, so it is learnt from recent years.
        Without one it is 1, and the patterns hold the size.
    priors
        That parameter, unless another component declares it.
    """

    name: str
    patterns: Patterns
    slope: float
    persistence: float
    kept: float
    stream: int
    sd: str | None = None
    priors: Mapping[str, Parameter] = field(default_factory=dict)
    by_cause: bool = False

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return self.priors

    def coords(self, data: MortalityData) -> Coords:
        years = data_years(data)
        return {"knot": years[_knots(len(years))], **self.patterns.coords}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        dims = (*["cause"] * self.by_cause, "knot", *self.patterns.dims)
        if self.sd is None:
            return {self.name: Latent(dims)}
        element = np.arange(data.deaths.sizes["cause"])[:, None, None] if self.by_cause else np.array(0)
        weight = roughness(data, np.asarray(self.coords(data)["knot"]))[:, None] ** 2
        return {self.name: ScaledLatent(dims, parts=(Scale(self.sd, element, weight),))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        since = years_since(data, years)
        basis = self._roots(data, since.max())[0][since + data.deaths.sizes["year"] - 1]
        return [Term(self.name, basis, self.patterns.values, by_cause=self.by_cause)]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        horizon = len(noise.years)
        causes = data.deaths.sizes["cause"] if self.by_cause else 1
        normals = noise.of_stream(self.stream, causes * len(self.patterns))[:, 1:]
        paths = self._roots(data, horizon)[1][:horizon, :horizon] @ normals
        paths = paths.reshape(len(paths), horizon, causes, -1).swapaxes(1, 2)
        if self.sd is not None:
            paths *= draws[self.sd].reshape(len(paths), -1, 1, 1)
        return [Term(paths, np.eye(horizon), self.patterns.values, by_cause=self.by_cause)]

    def _roots(self, data: MortalityData, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        ahead = _BLOCK * (1 + max(int(horizon), 0) // _BLOCK)
        return _roots(data.deaths.sizes["year"], ahead, self.slope, self.persistence, self.kept)


def _knots(years: int) -> np.ndarray:
    """Their positions among the data's years, from the latest. The last year needs none, as x is 0 there."""
    back = [knot for knot in (*_RECENT_KNOTS, *range(30, years, 10)) if 1.15 * knot < years - 1]
    return years - 1 - np.array([*back, years - 1])


@lru_cache(64)
def _roots(
    years: int, horizon: int, slope: float, persistence: float, kept: float
) -> tuple[np.ndarray, np.ndarray]:
    """x in every year for a standard normal at each knot, and a lower triangular root of the rest ahead."""
    steps = np.arange(_RUN_IN + years + horizon)
    lags = np.abs(steps[:, None] - steps)
    of_steps = np.eye(len(steps)) + slope**2 * persistence**lags / (1 - persistence**2)
    left = np.tril(kept**lags)[_RUN_IN:]
    left = left - left[years - 1]
    covariance = left @ of_steps @ left.T
    knots = _knots(years)
    root = np.linalg.cholesky(covariance[np.ix_(knots, knots)])
    basis = scipy.linalg.solve_triangular(root, covariance[knots], lower=True).T
    return basis, np.linalg.cholesky((covariance - basis @ basis.T)[years:, years:])
