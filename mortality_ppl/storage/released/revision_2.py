"""Revisions 1 and 2, by what sets them apart from revision 3.

They have a vague prior on α, and one lasting drift for all ages. A gap between ages or sexes
shrinks only after the data, and the named years after the data add no excess of their own.
Revision 1 also has one cohort effect for both sexes, and no years that the causes have in common.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.components.causes import ABSENT, Absence, Passing
from mortality_ppl.model.components.cohorts import Cohorts
from mortality_ppl.model.components.curves import Level
from mortality_ppl.model.components.excess import Excess, Schedule
from mortality_ppl.model.components.periods import Drift, Path, Years
from mortality_ppl.model.grid import Patterns, matern_root, middle_ages, years_since
from mortality_ppl.model.noise import Noise, Stream
from mortality_ppl.model.priors import Parameter, Prior, spread
from mortality_ppl.model.terms import AnyTerm, Latent, Offset, Term
from mortality_ppl.storage.released.revision_3 import Revision3, SharesRevision3


class Revision2(Revision3):
    fades_with_age = False

    @cached_property
    def patterns(self) -> Patterns:
        return Patterns.of(self.data, self.trend.length)

    @cached_property
    def schedule(self) -> Schedule:
        return replace(super().schedule, to_come=())

    def good_and_bad_years(self) -> list[Years]:
        return [years for years in super().good_and_bad_years() if years.name == "common"]

    def ripples(self) -> list[Path]:
        return []

    def excess(self) -> Excess:
        return replace(super().excess(), patterns=self.patterns, sd=spread(0.05, 0.8))

    def components(self) -> list[Component]:
        return [Level(), *self.movements()]

    def drifts(self) -> list[Component]:
        common = Drift("drift", Patterns.everywhere(), Prior("Normal", mu=-0.015, sigma=0.01))
        return [common, _DriftShape(self.trend.length, self.trend.reversion)]

    def path(self) -> Path:
        return _recast(super().path(), _TotalPath)

    def cohorts(self) -> list[Cohorts]:
        found = super().cohorts()
        if found:
            found[0] = _recast(found[0], _CommonCohorts, width=2 * len(self.patterns) + 1)
        return found

    def wandering_shares(self) -> SharesRevision3:
        return _recast(super().wandering_shares(), _Shares)


class Revision1(Revision2):
    def good_and_bad_years(self) -> list[Years]:
        return []

    def cohorts(self) -> list[Cohorts]:
        return super().cohorts()[:1]


@dataclass(frozen=True, eq=False)
class _DriftShape(Component):
    """A smooth drift by sex and age. Its mean lasts, and the rest levels off after the data."""

    length: float
    kept: float

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {"drift_shape": Latent(("sex", "age"))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        _, sexes, ages = data.exposure.shape
        between = np.linalg.cholesky(0.75 + 0.5 * np.eye(sexes))
        root = 0.005 * np.kron(between, matern_root(middle_ages(data), self.length))
        shapes = root.T.reshape(-1, sexes, ages)
        common = shapes.mean(axis=(1, 2), keepdims=True)
        since = years_since(data, years)
        return [
            Term("drift_shape", since, common),
            Term("drift_shape", _later(since, self.kept), shapes - common),
        ]


@dataclass(frozen=True, eq=False)
class _Fading(Absence):
    """After the data, a ``passing`` cause shrinks by ``fading`` a year, to nothing."""

    passing: np.ndarray
    fading: float

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Offset]:
        (in_use,) = super().terms(data, years)
        ahead = np.maximum(years_since(data, years), 0)
        faded = np.outer(ahead, self.passing) * np.log(max(self.fading, 1e-9))
        return [Offset(np.maximum(in_use.values + faded, ABSENT), by_cause=True)]


@dataclass(frozen=True, eq=False)
class _ShareDrift(Drift):
    def elapsed(self, since: np.ndarray) -> np.ndarray:
        return _later(since, self.kept)


@dataclass(frozen=True, eq=False)
class _LaterPath(Path):
    def remaining(self, since: np.ndarray, steps: int, kept: float) -> np.ndarray:
        return super().remaining(since, steps, 1.0)


@dataclass(frozen=True, eq=False)
class _TotalPath(_LaterPath):
    def normals(self, data: MortalityData, noise: Noise) -> np.ndarray:
        count = len(self.patterns)
        flat = noise.of_stream(Stream.PATHS, 2 * count + 1)
        return np.stack([flat[..., :count], flat[..., count : 2 * count]])


@dataclass(frozen=True, eq=False, kw_only=True)
class _CommonCohorts(Cohorts):
    """Its normals are the last of the ``width`` that the paths' stream has in a year."""

    width: int

    def normals(self, noise: Noise) -> np.ndarray:
        return noise.of_stream(Stream.PATHS, self.width)[:, 1:, -1]


@dataclass(frozen=True, eq=False, kw_only=True)
class _SharePath(_LaterPath):
    """The shares' ``count`` patterns have one stream, of which this path takes its ``own``."""

    count: int
    own: slice

    def normals(self, data: MortalityData, noise: Noise) -> np.ndarray:
        causes = data.deaths.sizes["cause"]
        flat = noise.of_stream(Stream.SHARES, 2 * causes * self.count)
        return flat.reshape(*flat.shape[:2], self.count, 2, causes).transpose(3, 0, 4, 1, 2)[..., self.own]


@dataclass(frozen=True, eq=False)
class _SinglePrecision(Component):
    """The shares' paths and excess, whose futures were added up and then rounded."""

    paths: Sequence[Path]
    excess: Sequence[Excess]
    patterns: Patterns

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {name: x for part in self._parts for name, x in part.parameters(data).items()}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {name: x for part in self._parts for name, x in part.latents(data).items()}

    def coords(self, data: MortalityData) -> Coords:
        return {name: x for part in self._parts for name, x in part.coords(data).items()}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[AnyTerm]:
        return [term for part in self._parts for term in part.terms(data, years)]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        levels = np.concatenate([path.future(data, draws, noise)[0].coefficients for path in self.paths], -1)
        for excess in self.excess:
            levels += excess.future(data, draws, noise)[0].coefficients
        return [
            Term(levels.astype(np.float32), np.eye(len(noise.years)), self.patterns.values, by_cause=True)
        ]

    @property
    def _parts(self) -> list[Component]:
        return [*self.paths, *self.excess]


@dataclass(frozen=True, eq=False)
class _Shares(SharesRevision3):
    kept = 0.98
    level_log_sd = 0.7

    def sigma_prior(self, factors: Sequence[str]) -> Prior:
        passing = self.passing_among(factors)
        return Prior("LogNormal", mu=np.log(0.02), sigma=np.where(passing, 0.1, 0.5))

    def components(self) -> list[Component]:
        today = super().components()
        paths = [
            _recast(
                path,
                _SharePath,
                count=len(self.patterns),
                own=slice(1, None) if path.slow_waves else slice(1),
            )
            for path in today
            if isinstance(path, Path)
        ]
        excess = [component for component in today if isinstance(component, Excess)]
        others = [
            _recast(component, _ShareDrift) if isinstance(component, Drift) else component
            for component in today
            if not isinstance(component, Path | Excess | Absence | Passing)
        ]
        absence = _Fading(self.in_use, self.passing, self.schedule.fading)
        return [*others, absence, _SinglePrecision(paths, excess, self.patterns)]


def _later(since: np.ndarray, kept: float) -> np.ndarray:
    """A step of 1 a year, of which the part ``kept`` lasts a year after the data. In the past all lasts."""
    return since if kept == 1 else np.where(since > 0, (1 - kept ** np.maximum(since, 0)) / (1 - kept), since)


def _recast[T](original: Any, kind: type[T], **more: Any) -> T:
    """A subclass's instance with the same fields."""
    return kind(**{field.name: getattr(original, field.name) for field in fields(original)}, **more)
