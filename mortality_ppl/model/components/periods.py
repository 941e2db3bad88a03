"""Period effects: lasting drifts, stochastic paths, and single years."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import (
    MOVEMENTS,
    Patterns,
    data_years,
    principal_components,
    roughness,
    years_since,
)
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import Latent, Scale, ScaledLatent, Term

# --------------------
# A steady yearly change.


@dataclass(frozen=True, eq=False)
class Drift(Component):
    """Σₚ coefficientₚ patternₚ (t − T), with T the data's last year.

    The coefficients take the ``prior``, or without one are standard normal. If only the part ``kept`` of
    the drift is left a year later, t − T becomes (1 − keptᵗ⁻ᵀ) / (1 − kept), which levels off.
    """

    name: str
    patterns: Patterns
    prior: Prior | None = None
    kept: float = 1.0
    by_cause: bool = False

    def coords(self, data: MortalityData) -> Coords:
        return self.patterns.coords

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {} if self.prior is None else {self.name: Parameter(self.prior, self._dims)}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {self.name: Latent(self._dims)} if self.prior is None else {}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        basis = self.elapsed(years_since(data, years))
        return [Term(self.name, basis, self.patterns.values, by_cause=self.by_cause)]

    def elapsed(self, since: np.ndarray) -> np.ndarray:
        return since if self.kept == 1 else (1 - self.kept ** since.astype(float)) / (1 - self.kept)

    @property
    def _dims(self) -> tuple[str, ...]:
        return ("cause", *self.patterns.dims) if self.by_cause else self.patterns.dims


# --------------------
# Paths whose level and slope wander.
#
#     x(t) = kept x(t − 1) + slope(t) + level_sd ε(t)
#     slope(t) = persistence slope(t − 1) + slope_sd ε′(t)
#
# The sum of the last two parts of x is a year's step. The data's steps are held as waves: the principal axes
# of the slope over the years. On those axes both parts are independent, and so is their sum.


class Waves(NamedTuple):
    """The ``variances`` and ``axes`` (step, wave) of a stationary slope with innovations of size 1."""

    variances: np.ndarray
    axes: np.ndarray


@cache
def waves_of(steps: int, persistence: float) -> Waves:
    lags = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    return Waves(*principal_components(persistence**lags / (1 - persistence**2)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Path(Component):
    """Σₚ xₚ(t) patternₚ(sex, age), less its value in the data's last year.

    Attributes
    ----------
    level_sd, slope_sd
        The names of the two standard deviations. They are by cause, or else by the patterns' movement, if
        they have several.
    priors
        Those parameters, unless another path declares them.
    kept
        By pattern, the part of x that is left a year later.
    slow_waves
        Hold only so many waves. The data then say nothing of the quick ones.
    """

    name: str
    patterns: Patterns
    level_sd: str
    slope_sd: str
    priors: Mapping[str, Parameter] = field(default_factory=dict)
    persistence: float
    kept: np.ndarray
    stream: int
    slow_waves: int | None = None
    by_cause: bool = False

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return self.priors

    def coords(self, data: MortalityData) -> Coords:
        found: dict[str, Any] = {self._wave_dim: np.arange(self._known(data)), **self.patterns.coords}
        if any("movement" in parameter.dims for parameter in self.priors.values()):
            found["movement"] = [MOVEMENTS[i] for i in np.unique(self.patterns.movement)]
        return found

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        element = self._element(data)
        variances = self._waves(data).variances[: self._known(data), None]
        if not self.patterns.dims:
            element = element[..., 0]
            variances = variances[..., 0]
        parts = (
            Scale(self.level_sd, element, np.ones_like(variances)),
            Scale(self.slope_sd, element, variances),
        )
        dims = (self._wave_dim, *self.patterns.dims)
        return {self.name: ScaledLatent(("cause", *dims) if self.by_cause else dims, parts=parts)}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        axes = self._waves(data).axes[:, : self._known(data)]
        since = years_since(data, years)
        found = []
        for kept in np.unique(self.kept):
            basis = self.remaining(since, len(axes), kept) @ axes
            patterns = self.patterns.values * (self.kept == kept)[:, None, None]
            found.append(Term(self.name, basis, patterns, by_cause=self.by_cause))
        return found

    def remaining(self, since: np.ndarray, steps: int, kept: float) -> np.ndarray:
        """(year, step): what is left of each of the data's steps, less what was left in the last year."""
        before_the_last = np.arange(steps)[::-1]
        age = since[:, None] + before_the_last
        return np.where(age >= 0, kept ** np.maximum(age, 0), 0.0) - kept**before_the_last

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        of_level, of_slope = self.normals(data, noise)
        element = self._element(data)
        level_sd = draws[self.level_sd].reshape(len(of_level), -1)[:, element]
        slope_sd = draws[self.slope_sd].reshape(len(of_level), -1)[:, element]
        past = draws[self.name].reshape(*of_level.shape[:-2], -1, len(self.patterns))
        expected, sd = _last_slope(self._waves(data), past, level_sd, slope_sd)
        slope = expected + sd * of_level[..., 0, :]
        levels = level_sd * of_level[..., 1:, :]
        innovations = slope_sd * of_slope[..., 1:, :]
        for year in range(len(noise.years)):
            slope = self.persistence * slope + innovations[..., year, :]
            levels[..., year, :] += slope
            if year:
                levels[..., year, :] += self.kept * levels[..., year - 1, :]
        return [Term(levels, np.eye(len(noise.years)), self.patterns.values, by_cause=self.by_cause)]

    def normals(self, data: MortalityData, noise: Noise) -> np.ndarray:
        """For the level and for the slope: (2, draw, [cause], 1 + year, pattern)."""
        causes = (data.deaths.sizes["cause"],) if self.by_cause else ()
        flat = noise.of_stream(self.stream, 2 * int(np.prod(causes)) * len(self.patterns))
        split = flat.reshape(*flat.shape[:2], 2, *causes, len(self.patterns))
        return np.moveaxis(split, (2, 1), (0, -2))

    @property
    def _wave_dim(self) -> str:
        return "wave" if self.slow_waves is None else "slow_wave"

    def _waves(self, data: MortalityData) -> Waves:
        return waves_of(data.deaths.sizes["year"] - 1, self.persistence)

    def _known(self, data: MortalityData) -> int:
        return self.slow_waves or data.deaths.sizes["year"] - 1

    def _element(self, data: MortalityData) -> np.ndarray:
        """Which of the standard deviations' values each wave takes: ([cause], 1, pattern)."""
        if self.by_cause:
            return np.arange(data.deaths.sizes["cause"])[:, None, None]
        return np.unique(self.patterns.movement, return_inverse=True)[1][None]


def _last_slope(
    waves: Waves, past: np.ndarray, level_sd: np.ndarray, slope_sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the slope in the last year, given ``past`` (..., wave, pattern).

    Each wave is a level part plus a slope part, and given their sum the slope part is normal.
    """
    known = past.shape[-2]
    prior = waves.variances[:, None] * slope_sd**2
    share = prior / (prior + level_sd**2)
    share[..., known:, :] = 0.0
    expected = waves.axes[-1, :known] @ (share[..., :known, :] * past)
    return expected, np.sqrt(waves.axes[-1] ** 2 @ (prior * (1 - share)))


# --------------------
# Paths of many shapes over the ages, held at a few years.
#
# Each shape's size x follows the recursion of `path`, with a fixed ratio of the two standard deviations. So x
# is a Gaussian process over the years with a known covariance. It is held at knots, which are a year apart at
# the end of the data and ten years apart in the distant past. Between them it is its mean given the knots.
# That keeps all that a forecast needs, and a longer history adds few values.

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


# --------------------
# Good and bad years, which leave nothing behind.


@dataclass(frozen=True, eq=False)
class Years(Component):
    """An independent normal effect of each year, times a ``pattern`` over the ages.

    The variable is ``name``_year, and its standard deviation ``name``_sd, which may be by cause. With a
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
        element = np.arange(data.deaths.sizes["cause"])[:, None] if self.sd.dims else np.array(0)
        dims = ("cause", "year") if self.by_cause else ("year", *self.coords(data))
        weight = np.reshape(self.roughness, (-1, *[1] * len(self.coords(data))))
        return {f"{self.name}_year": ScaledLatent(dims, parts=(Scale(f"{self.name}_sd", element, weight),))}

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
