"""Paths whose level and slope wander.

    x(t) = kept x(t − 1) + slope(t) + level_sd ε(t)
    slope(t) = persistence slope(t − 1) + slope_sd ε′(t)

The sum of the last two parts of x is a year's step. The data's steps are held as waves: the principal axes
of the slope over the years. On those axes both parts are independent, and so is their sum.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import MOVEMENTS, Patterns, principal_components, years_since
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter
from mortality_ppl.model.terms import Latent, Scale, ScaledLatent, Term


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
