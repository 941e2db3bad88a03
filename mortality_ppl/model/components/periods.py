"""Period effects: a lasting drift, stochastic paths, and single years.

A path x has a random step and a damped random slope:

    x(t) = kept x(t − 1) + slope(t) + level_sd ε(t)
    slope(t) = persistence slope(t − 1) + slope_sd ε′(t)
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import Patterns, data_years, principal_components, roughness, years_since
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import Latent, Scale, ScaledLatent, Term

_RECENT_KNOTS = (1, 2, 4, 7, 11, 16, 22)  # years before the data's last
_RUN_IN = 40  # years before the data, whose moves may still be reverting
_BLOCK = 64  # years ahead that are worked out at once


@dataclass(frozen=True, eq=False)
class Drift(Component):
    """Σₚ coefficientₚ patternₚ (t − T), with T the data's last year.

    The coefficients take the ``prior``, or without one are standard normal.
    """

    name: str
    patterns: Patterns
    prior: Prior | None = None

    def coords(self, data: MortalityData) -> Coords:
        return self.patterns.coords

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {} if self.prior is None else {self.name: Parameter(self.prior, self.patterns.dims)}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {self.name: Latent(self.patterns.dims)} if self.prior is None else {}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        return [Term(self.name, years_since(data, years), self.patterns.values)]


class Waves(NamedTuple):
    """The principal ``variances`` and ``axes`` (step, wave) of a stationary slope with unit innovations."""

    variances: np.ndarray
    axes: np.ndarray


@cache
def waves_of(steps: int, persistence: float) -> Waves:
    lags = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    return Waves(*principal_components(persistence**lags / (1 - persistence**2)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Path(Component):
    """x(t) pattern(sex, age), less its value in the data's last year, with both of x's sizes learnt.

    A year's step is the slope plus the level's own. The data's steps are held as `Waves`, on whose axes both
    parts are independent, and so is their sum.

    Attributes
    ----------
    level_sd, slope_sd
        The names of the two standard deviations, which are by cause if the path is.
    priors
        Those parameters.
    persistence, kept
        The parts of the slope, and of x, that are left a year later.
    """

    name: str
    pattern: np.ndarray
    level_sd: str
    slope_sd: str
    priors: Mapping[str, Parameter]
    persistence: float
    kept: float
    stream: int
    by_cause: bool = False

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return self.priors

    def coords(self, data: MortalityData) -> Coords:
        return {"wave": np.arange(data.deaths.sizes["year"] - 1)}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        element = np.arange(data.deaths.sizes["cause"])[:, None] if self.by_cause else np.zeros(1, int)
        variances = self._waves(data).variances
        parts = (
            Scale(self.level_sd, element, np.ones_like(variances)),
            Scale(self.slope_sd, element, variances),
        )
        return {self.name: ScaledLatent(("cause", "wave") if self.by_cause else ("wave",), parts=parts)}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        axes = self._waves(data).axes
        basis = steps_left(years_since(data, years), len(axes), self.kept) @ axes
        return [Term(self.name, basis, self.pattern, by_cause=self.by_cause)]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        """Here arrays are (draw, cause, year or wave), with one cause if the path is not by cause."""
        causes = data.deaths.sizes["cause"] if self.by_cause else 1
        of_level, of_slope = np.split(noise.of_stream(self.stream, 2 * causes).mT, 2, axis=1)
        level_sd = draws[self.level_sd].reshape(-1, causes, 1)
        slope_sd = draws[self.slope_sd].reshape(-1, causes, 1)

        # Each wave is a level part plus a slope part, and given their sum the slope part is normal.
        variances, axes = self._waves(data)
        prior = variances * slope_sd**2
        share = prior / (prior + level_sd**2)
        expected = (share * draws[self.name].reshape(share.shape)) @ axes[-1]
        slope = expected + np.sqrt((prior * (1 - share)) @ axes[-1] ** 2) * of_level[..., 0]

        levels = level_sd * of_level[..., 1:]
        innovations = slope_sd * of_slope[..., 1:]
        for year in range(len(noise.years)):
            slope = self.persistence * slope + innovations[..., year]
            levels[..., year] += slope
            if year:
                levels[..., year] += self.kept * levels[..., year - 1]
        return [Term(levels, np.eye(len(noise.years)), self.pattern, by_cause=self.by_cause)]

    def _waves(self, data: MortalityData) -> Waves:
        return waves_of(data.deaths.sizes["year"] - 1, self.persistence)


def steps_left(since: np.ndarray, steps: int, kept: float) -> np.ndarray:
    """(year, step): what is left of each of the data's steps, less what was left in the last year."""
    before_the_last = np.arange(steps)[::-1]
    age = since[:, None] + before_the_last
    return np.where(age >= 0, kept ** np.maximum(age, 0), 0.0) - kept**before_the_last


@dataclass(frozen=True, eq=False, kw_only=True)
class AgePaths(Component):
    """Σₚ xₚ(t) patternₚ(sex, age), less its value in the data's last year.

    Each x is a path with a fixed ratio of its two standard deviations, and so a Gaussian process with a known
    covariance. It is held at knots, which are a year apart at the end of the data and ten years apart in the
    distant past. Between them it is its mean given the knots. So a longer history adds few values.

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
    rough_past
        Whether those knots are wider without one too.
    """

    name: str
    patterns: Patterns
    slope: float
    persistence: float
    kept: float
    stream: int
    sd: str | None = None
    priors: Mapping[str, Parameter] = field(default_factory=dict)
    rough_past: bool = False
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
        if self.rough_past:
            basis = basis * roughness(data, np.asarray(self.coords(data)["knot"]))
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


@dataclass(frozen=True, eq=False)
class Years(Component):
    """An independent normal effect of each year, times a ``pattern`` over the ages.

    The variable is ``name``_year, and its standard deviation ``name``_sd. With a
    ``dim`` there are several patterns, as (pattern, sex, age), and each has its own effects.
    ``roughness`` multiplies the variance in each of the data's years.
    """

    name: str
    sd: Parameter
    stream: int
    pattern: np.ndarray | float = 1.0
    by_cause: bool = False
    dim: str | None = None
    roughness: np.ndarray | float = 1.0

    def coords(self, data: MortalityData) -> Coords:
        return {} if self.dim is None else {self.dim: np.arange(self._count)}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {f"{self.name}_sd": self.sd}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        dims = ("cause", "year") if self.by_cause else ("year", *self.coords(data))
        weight = np.reshape(self.roughness, (-1, *[1] * len(self.coords(data))))
        scale = Scale(f"{self.name}_sd", np.array(0), weight)
        return {f"{self.name}_year": ScaledLatent(dims, parts=(scale,))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        return [self._term(f"{self.name}_year", years[:, None] == data_years(data))]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        width = data.deaths.sizes["cause"] if self.by_cause else self._count
        normals = noise.of_stream(self.stream, width)[:, 1:]
        effects = draws[f"{self.name}_sd"].reshape(len(normals), 1, -1) * normals
        return [self._term(effects.mT if self.by_cause else effects, np.eye(len(noise.years)))]

    @property
    def _count(self) -> int:
        return 1 if self.dim is None else len(np.asarray(self.pattern))

    def _term(self, coefficients: str | np.ndarray, basis: np.ndarray) -> Term:
        return Term(coefficients, basis, np.asarray(self.pattern), by_cause=self.by_cause)
