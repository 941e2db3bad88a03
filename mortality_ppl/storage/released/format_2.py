"""The models of formats 1 and 2. Their stochastic trends are given by what sets them apart from format 3's.

Those have a vague prior on α, and one lasting drift for all ages. A gap between ages or sexes shrinks only
after the data, and the named years after the data add no excess of their own. Format 1 also has one cohort
effect for both sexes, and no years that the causes have in common.

A portfolio's fit holds only a summary of its reference.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.fitting.experience_fit import fit_class, with_own_deaths
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.components.base import Component, Draws
from mortality_ppl.model.components.causes import ABSENT, Absence, Passing
from mortality_ppl.model.components.cohorts import ByBirth, CohortEffect, Cohorts
from mortality_ppl.model.components.curves import Level
from mortality_ppl.model.components.excess import Excess, Schedule
from mortality_ppl.model.components.periods import Drift, Years
from mortality_ppl.model.components.reference import Departure, Reference
from mortality_ppl.model.grid import Patterns, matern_root, middle_ages, years_since
from mortality_ppl.model.long_term import TrendWithLongTerm
from mortality_ppl.model.noise import SEED, Noise, Stream
from mortality_ppl.model.presets.base import Preset, preset_of
from mortality_ppl.model.presets.reference import NO_TREND_RISK, ReferenceTrend
from mortality_ppl.model.priors import Parameter, Prior, spread
from mortality_ppl.model.terms import AnyTerm, Latent, Offset, Term
from mortality_ppl.storage.released.components import FadingDrift, Paths, Sum
from mortality_ppl.storage.released.format_3 import Preset3, Shares3, StochasticTrend3

_RUN_OFF = (
    "This experience fit holds its reference's whole future among its parameters, so its SCR is a run-off "
    "figure. Fit it anew on a reference with a stochastic trend for the one-year view."
)


class StochasticTrend2(StochasticTrend3):
    pass


class StochasticTrend1(StochasticTrend2):
    pass


@preset_of.register(StochasticTrend2)
class _Preset2(Preset3):
    fades_with_age = False

    @cached_property
    def patterns(self) -> Patterns:
        return Patterns.of(self.data, self.trend.length)

    @cached_property
    def schedule(self) -> Schedule:
        return replace(super().schedule, to_come=())

    def good_and_bad_years(self) -> list[Years]:
        return [years for years in super().good_and_bad_years() if years.name == "common"]

    def ripples(self) -> list[Paths]:
        return []

    def excess(self) -> Excess:
        return replace(super().excess(), patterns=self.patterns, sd=spread(0.05, 0.8))

    def components(self) -> list[Component]:
        return [Level(), *self.movements()]

    def drifts(self) -> list[Component]:
        everywhere = Patterns(np.ones((1, 1, 1)), np.zeros(1, int))
        common = Drift("drift", everywhere, Prior("Normal", mu=-0.015, sigma=0.01))
        return [common, _DriftShape(self.trend.length, self.trend.reversion)]

    def path(self) -> Paths:
        return _recast(super().path(), _TotalPath)

    def cohorts(self) -> Sequence[Component]:
        found = list(super().cohorts())
        if found:
            found[0] = _CommonCohorts(found[:1], width=2 * len(self.patterns) + 1)
        return found

    def shares(self) -> Shares3:
        return _recast(super().shares(), _Shares)


@preset_of.register(StochasticTrend1)
class _Preset1(_Preset2):
    def good_and_bad_years(self) -> list[Years]:
        return []

    def cohorts(self) -> Sequence[Component]:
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
class _Fading(Sum):
    """An `Absence`, but after the data a ``passing`` cause shrinks by ``fading`` a year, to nothing."""

    passing: np.ndarray
    fading: float

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Offset]:
        in_use = cast(Offset, super().terms(data, years)[0])
        ahead = np.maximum(years_since(data, years), 0)
        faded = np.outer(ahead, self.passing) * np.log(max(self.fading, 1e-9))
        return [Offset(np.maximum(in_use.values + faded, ABSENT), by_cause=True)]


@dataclass(frozen=True, eq=False)
class _ShareDrift(FadingDrift):
    def elapsed(self, since: np.ndarray) -> np.ndarray:
        return _later(since, self.kept)


@dataclass(frozen=True, eq=False)
class _LaterPath(Paths):
    def remaining(self, since: np.ndarray, steps: int, kept: float) -> np.ndarray:
        return super().remaining(since, steps, 1.0)


@dataclass(frozen=True, eq=False)
class _TotalPath(_LaterPath):
    def normals(self, data: MortalityData, noise: Noise) -> np.ndarray:
        count = len(self.patterns)
        flat = noise.of_stream(Stream.PATHS, 2 * count + 1)
        return np.stack([flat[..., :count], flat[..., count : 2 * count]])


@dataclass(frozen=True, eq=False)
class _CommonCohorts(Sum, CohortEffect):
    """Its normals are the last of the ``width`` that the paths' stream has in a year."""

    width: int

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        (term,) = self.parts[0].future(data, draws, noise)
        return [replace(term, coefficients=noise.of_stream(Stream.PATHS, self.width)[:, 1:, -1])]

    def by_birth(self, data: MortalityData, draws: Draws) -> ByBirth:
        return cast(Cohorts, self.parts[0]).by_birth(data, draws)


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
class _SinglePrecision(Sum):
    """The shares' paths and excess, whose futures were added up and then rounded."""

    patterns: Patterns

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        moves = {part: part.future(data, draws, noise)[0].coefficients for part in self.parts}
        levels = np.concatenate([x for part, x in moves.items() if isinstance(part, Paths)], -1)
        for part, shocks in moves.items():
            if isinstance(part, Excess):
                levels += shocks
        return [
            Term(levels.astype(np.float32), np.eye(len(noise.years)), self.patterns.values, by_cause=True)
        ]


@dataclass(frozen=True, eq=False)
class _Shares(Shares3):
    kept = 0.98
    level_log_sd = 0.7

    def sigma_prior(self, factors: Sequence[str]) -> Prior:
        passing = self.passing_among(factors)
        return Prior("LogNormal", mu=np.log(0.02), sigma=np.where(passing, 0.1, 0.5))

    def components(self) -> list[Component]:
        later = super().components()
        paths = [
            _recast(
                path,
                _SharePath,
                count=len(self.patterns),
                own=slice(1, None) if path.slow_waves else slice(1),
            )
            for path in later
            if isinstance(path, Paths)
        ]
        excess = [component for component in later if isinstance(component, Excess)]
        others = [
            _recast(component, _ShareDrift) if isinstance(component, FadingDrift) else component
            for component in later
            if not isinstance(component, Paths | Excess | Absence | Passing)
        ]
        absence = _Fading([Absence(self.in_use)], self.passing, self.schedule.fading)
        return [*others, absence, _SinglePrecision([*paths, *excess], self.patterns)]


@ReferenceTrend.register
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReferenceTrend2(TrendWithLongTerm):
    """As `ReferenceTrend`, with only the ``table``. Unless that is ``held``, years outside it are refused.

    Where the reference is stochastic, ``ahead`` has further directions, whose weights each draw simulates.
    The first of them are what the population's next year of data reveals; ``signals`` turns the weights of
    the table's directions and of those into that.
    """

    table: xr.DataArray
    held: bool
    length: float
    ahead: xr.DataArray | None = None
    signals: np.ndarray | None = None
    population: ClassVar[None] = None

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {"alpha": Parameter(Prior("Normal", mu=0, sigma=0.02))}

    @property
    def reference(self) -> _Reference:
        return (_Reference if self.ahead is None else _StochasticReference)([Reference(self.table)], self)

    def __repr__(self) -> str:
        return repr(ReferenceTrend(table=self.table, length=self.length))


@preset_of.register(ReferenceTrend2)
class _ReferencePreset2(Preset[ReferenceTrend2]):
    knows_every_age = True

    def __init__(self, trend: ReferenceTrend2, data: MortalityData) -> None:
        super().__init__(trend, data)
        self.stochastic = trend.ahead is not None

    def components(self) -> list[Component]:
        return [Level(), Departure(self.trend.length), self.trend.reference]

    def in_words(self) -> str:
        reference = "a life table" if self.trend.held else "a population's fit"
        return f"it follows {reference}, with its own level, shape by age and drift"

    def start(self, regression: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"alpha": np.zeros_like(regression["alpha"])}

    def cautions(self, last_year: float, use: str) -> list[str]:
        if self.trend.held:
            return [NO_TREND_RISK]
        return [_RUN_OFF] if use == "capital" and len(self.trend.table) > 1 and not self.stochastic else []


@dataclass(frozen=True, eq=False)
class _Reference(Sum):
    trend: ReferenceTrend2

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[AnyTerm]:
        first, last = self.trend.table["year"].values[[0, -1]]
        if not self.trend.held and ((years < first) | (years > last)).any():
            raise ValueError(f"this fit holds its reference population's rates for {first} to {last} only")
        return super().terms(data, years)

    def rows(self, years: np.ndarray) -> np.ndarray:
        return Reference(self.trend.table).rows(years)


class _StochasticReference(_Reference):
    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        first, last = self.trend.table["year"].values[[0, -1]]
        directions = np.asarray(self.trend.ahead)[:, np.minimum(noise.years, last) - first]
        weights = noise.once(Stream.PATHS, len(directions))
        if np.isfinite(noise.random_years):  # it has next year's data, and no later surprise
            revealed = len(np.asarray(self.trend.signals)) - len(self.trend.table) + 1
            weights[:, revealed if noise.random_years > 0 else 0 :] = 0.0
        return [Term(weights, np.moveaxis(directions, 0, -1))]


class _ExperienceFit2(Fit):
    def signals(self, rng: np.random.Generator) -> np.ndarray:
        trend = self.model.trend
        if trend.ahead is None:
            return super().signals(rng)
        seeds = self.posterior[SEED].values.ravel()
        ahead = Noise(seeds, np.zeros(0), np.inf).once(Stream.PATHS, len(trend.ahead))
        weights = np.hstack([self.posterior["reference"].values.reshape(len(seeds), -1), ahead])
        return with_own_deaths(self, weights[:, : len(trend.signals)] @ trend.signals, rng)


fit_class.register(ReferenceTrend2, lambda _: _ExperienceFit2)


def _later(since: np.ndarray, kept: float) -> np.ndarray:
    """A step of 1 a year, of which the part ``kept`` lasts a year after the data. In the past all lasts."""
    return since if kept == 1 else np.where(since > 0, (1 - kept ** np.maximum(since, 0)) / (1 - kept), since)


def _recast[T](original: Any, kind: type[T], **more: Any) -> T:
    """A subclass's instance with the same fields."""
    return kind(**{field.name: getattr(original, field.name) for field in fields(original)}, **more)
