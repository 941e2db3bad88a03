"""The components that only the models of formats 1 to 3 have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.components.curves import ShareCurve
from mortality_ppl.model.components.gap import Gap
from mortality_ppl.model.components.periods import Waves, steps_left, waves_of
from mortality_ppl.model.grid import Patterns, years_since
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import AnyTerm, Latent, Scale, ScaledLatent, Term
from mortality_ppl.model.trend import ArctanTrend

_MOVEMENTS = ("common", "by age", "sex gap", "sex gap by age")


@dataclass(frozen=True, eq=False)
class Sum(Component):
    """Its ``parts`` as one component, whose subclass changes something of them."""

    parts: Sequence[Component]

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {name: x for part in self.parts for name, x in part.parameters(data).items()}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {name: x for part in self.parts for name, x in part.latents(data).items()}

    def coords(self, data: MortalityData) -> Coords:
        return {name: x for part in self.parts for name, x in part.coords(data).items()}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[AnyTerm]:
        return [term for part in self.parts for term in part.terms(data, years)]


@dataclass(frozen=True, eq=False)
class ShareLine(Sum):
    """The paper's u + v T. A drift carries what is smooth over the ages, and v only the rest."""

    parts: Sequence[Component] = (ShareCurve(ArctanTrend()),)

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {
            name: Parameter(Prior("Normal", mu=0, sigma=sd), ("sex", "age", "contrast"))
            for name, sd in (("u", 3), ("v", 0.003))
        }


@Gap.register
class GapByMovement(Sum):
    """A gap whose standard deviation has a value for each of the patterns' movements."""

    by_cause = False

    def __init__(self, gap: Gap) -> None:
        super().__init__([gap])
        self.gap, self.name, self.length = gap, gap.name, gap.length
        self.element = np.unique(gap.patterns.movement, return_inverse=True)[1]

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        scale = Scale(f"{self.name}_sd", self.element, np.array(1.0))
        return {self.name: ScaledLatent(self.gap.latents(data)[self.name].dims, parts=(scale,))}

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        sd = draws[f"{self.name}_sd"][:, None, None, self.element]
        unscaled = self.gap.future(data, {f"{self.name}_sd": np.ones(len(sd))}, noise)
        return [replace(term, coefficients=sd * term.coefficients) for term in unscaled]

    def variance(self, sd: np.ndarray) -> np.ndarray:
        return self.gap.variance(sd[:, self.element])


@dataclass(frozen=True, eq=False)
class FadingDrift(Component):
    """Σₚ zₚ patternₚ (1 − keptᵗ⁻ᵀ) / (1 − kept), with z standard normal and T the data's last year."""

    name: str
    patterns: Patterns
    kept: float
    by_cause: bool = False

    def coords(self, data: MortalityData) -> Coords:
        return self.patterns.coords

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {self.name: Latent((*["cause"] * self.by_cause, *self.patterns.dims))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        basis = self.elapsed(years_since(data, years))
        return [Term(self.name, basis, self.patterns.values, by_cause=self.by_cause)]

    def elapsed(self, since: np.ndarray) -> np.ndarray:
        return since if self.kept == 1 else (1 - self.kept ** since.astype(float)) / (1 - self.kept)


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths(Component):
    """Σₚ xₚ(t) patternₚ(sex, age), less its value in the data's last year.

    Attributes
    ----------
    level_sd, slope_sd
        The names of the two standard deviations. They are by cause, or else by the patterns' movement.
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
            found["movement"] = [_MOVEMENTS[i] for i in np.unique(self.patterns.movement)]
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
        return steps_left(since, steps, kept)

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
