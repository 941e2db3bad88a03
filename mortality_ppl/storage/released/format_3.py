"""Format 3's stochastic trend: a dozen shapes over the ages with learnt variances, and only Poisson noise."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.populations import pooled
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.causes import Absence, CodingSteps, Passing
from mortality_ppl.model.components.cohorts import Cohorts
from mortality_ppl.model.components.curves import LifeTableLevel
from mortality_ppl.model.components.excess import Excess, Schedule
from mortality_ppl.model.components.gap import Gap
from mortality_ppl.model.components.periods import Drift, Years
from mortality_ppl.model.grid import (
    Patterns,
    age_widths,
    data_years,
    matern,
    principal_components,
    typical_ages,
)
from mortality_ppl.model.group import member_trends, outline, shared_trend
from mortality_ppl.model.long_term import TrendWithLongTerm
from mortality_ppl.model.noise import Stream
from mortality_ppl.model.presets.base import Preset, Shares, preset_of
from mortality_ppl.model.presets.member import MemberPreset, MemberTrend
from mortality_ppl.model.presets.stochastic import StochasticPreset, StochasticTrend
from mortality_ppl.model.priors import Parameter, Pooled, Prior, spread
from mortality_ppl.storage.released.components import FadingDrift, GapByMovement, Paths, ShareLine

_MEDIANS = {"level_sd": (0.01, 0.0075, 0.005, 0.005), "slope_sd": (0.0035, 0.002, 0.002, 0.001)}
# The size of a cohort effect's gap between the sexes, and of an excess by movement, against the common one.
_COHORT_GAP = 0.3
_EARLIER_MOVES = np.array([0.0, 0.002, 0.003, 0.002])  # a year, by movement
_EXCESS_SIZES = np.array([1.0, 0.5, 0.25, 0.15])
# By movement: how many patterns a share takes, and their size against the common level's.
_COUNTS = np.array([1, 2, 1, 0])
_SIZES = np.array([1.0, 0.4, 0.3])
_DRIFT_SD = 0.01
_SLOW = 60.0
_QUICK = 20.0
# By part of the gap: its length in years, its stream, and the prior median of its size.
_GAPS = {
    "lasting_gap": (math.inf, 0, 0.15),
    "slow_gap": (_SLOW, Stream.SLOW_GAP, 0.1),
    "quick_gap": (_QUICK, 13, 0.03),
}
_MOVEMENT_SIZES = np.array([1.0, 0.5, 0.4, 0.3])
# Of the sizes' priors. Parts that can stand in for each other have the narrower one, or NUTS mixes slowly.
_WIDE = 0.7
_NARROW = 0.5
# A nation moves as its group does and as its gap does, so the group moves less than one nation. Its drift has
# half the variance, and its paths half the size. Only the slope of its level is as large as a nation's.
_SHARED_DRIFT_SD = 0.0035
_SHARED_MEDIANS = {"level_sd": (0.005, 0.004, 0.0025, 0.0025), "slope_sd": (0.0035, 0.001, 0.001, 0.0005)}
_SHARED_DEPARTURE = 0.25
_RIPPLES = {"ripple_level_sd": spread(0.001, _WIDE), "ripple_slope_sd": spread(0.0003, _WIDE)}
_DEPARTURE_SD = 0.01  # of the lasting yearly improvement at an age up to 70, from the usual profile


@StochasticTrend.register
@dataclass(frozen=True, kw_only=True)
class StochasticTrend3(TrendWithLongTerm):
    """`StochasticTrend` documents the fields."""

    shocks: Sequence[int]
    persistence: float
    length: float
    cohort_sd: float
    excess_years: Sequence[int]
    fading: float
    reversion: float
    coding_changes: Sequence[int]

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        """Its components declare them all."""
        return {}


@MemberTrend.register
@dataclass(frozen=True, kw_only=True, eq=False)
class MemberTrend3(StochasticTrend3):
    """`MemberTrend` documents the fields."""

    group: Sequence[str] = field(repr=False)
    position: int = field(repr=False)
    in_use: np.ndarray = field(repr=False)
    group_deaths: np.ndarray = field(repr=False)


@member_trends.register(StochasticTrend3)
def _members(trend: StochasticTrend3, populations: Mapping[str, MortalityData]) -> list[MemberTrend3]:
    given = vars(trend) | outline(pooled(list(populations.values())))
    return [MemberTrend3(**given, group=tuple(populations), position=i) for i in range(len(populations))]


@shared_trend.register(MemberTrend3)
def _shared(trend: MemberTrend3) -> Any:
    return StochasticTrend3(**{each.name: getattr(trend, each.name) for each in fields(StochasticTrend3)})


@preset_of.register(StochasticTrend3)
class Preset3(Preset[StochasticTrend3]):
    stochastic = True
    fades_with_age = True
    drift_sd = 0.005
    path_medians = _MEDIANS
    worded_as: type[StochasticPreset] = StochasticPreset

    @cached_property
    def _today(self) -> StochasticPreset:
        """Today's preset gives the words and the checks, which bear on no number."""
        today = self.worded_as(self.trend, self.data)  # type: ignore[arg-type]
        today.unusual_years = ()
        return today

    def in_words(self) -> str:
        return self._today.in_words()

    def warnings(self) -> list[str]:
        return self._today.warnings()

    def check(self, priors: Mapping[str, Prior]) -> None:
        self._today.check(priors)

    @cached_property
    def schedule(self) -> Schedule:
        named = [year for year in self.trend.excess_years if year not in self.trend.shocks]
        return Schedule.of(data_years(self.data), named, self.trend.fading)

    def excess_years(self) -> np.ndarray:
        return self.schedule.years

    def skipped_years(self) -> Sequence[int]:
        return self.trend.shocks

    def components(self) -> list[Component]:
        return [LifeTableLevel(), *self.movements()]

    def sigma_prior(self) -> Prior:
        return Prior("LogNormal", mu=np.log(0.02), sigma=0.8)

    @cached_property
    def patterns(self) -> Patterns:
        return _moving_patterns(self.data, self.trend.length)

    def movements(self) -> list[Component]:
        """All that changes with the years."""
        found = [*self.drifts(), self.path(), *self.ripples(), *self.cohorts()]
        if self.schedule.years.size:
            found.append(self.excess())
        return [*found, *self.good_and_bad_years()]

    def good_and_bad_years(self) -> list[Years]:
        """Beside the causes' own factors: years that all causes share, and that are harder on the old."""
        found = []
        if self.data.deaths.sizes["cause"] > 1:
            found.append(Years("common", spread(0.02, 0.6), Stream.COMMON_YEARS))
        if np.ptp(tilt := _winter_tilt(self.data)):
            found.append(Years("tilt", spread(0.01, 0.5), Stream.TILT, tilt))
        return found

    def drifts(self) -> list[Component]:
        """A profile by age that lasts, and what is left of the moves from before the data."""
        usual = Patterns(_usual_improvement(self.data)[None, None], np.zeros(1, int))
        gaps = self.patterns.select(self.patterns.movement > 0, "gap_pattern")
        # The sizes hold in the middle of the data.
        sizes = _EARLIER_MOVES[gaps.movement] * self.trend.reversion ** (self.data.deaths.sizes["year"] / 2)
        return [
            Drift("drift", usual, Prior("Normal", mu=-0.0175, sigma=self.drift_sd)),
            Drift("drift_shape", self.departures()),
            FadingDrift("gap_drift", gaps.times(sizes[:, None, None]), self.trend.reversion),
        ]

    def departures(self) -> Patterns:
        """Of the lasting improvement from the usual profile. The first is nearly the same at every age."""
        return _lasting_patterns(self.data, self.trend.length)

    def path(self) -> Paths:
        present = np.unique(self.patterns.movement)
        return Paths(
            name="path",
            patterns=self.patterns,
            level_sd="level_sd",
            slope_sd="slope_sd",
            priors={
                name: spread(np.array(medians)[present], 0.5, "movement")
                for name, medians in self.path_medians.items()
            },
            persistence=self.trend.persistence,
            kept=np.where(self.patterns.movement == 0, 1.0, self.trend.reversion),
            stream=Stream.PATHS,
        )

    def ripples(self) -> list[Paths]:
        patterns = _ripple_patterns(self.data, self.trend.length)
        ripples = replace(
            self.path(),
            name="ripple",
            patterns=patterns,
            level_sd="ripple_level_sd",
            slope_sd="ripple_slope_sd",
            priors={"ripple_level_sd": spread(0.002, 0.5), "ripple_slope_sd": spread(0.0007, 0.5)},
            kept=np.full(len(patterns), self.trend.reversion),
            stream=Stream.RIPPLES,
        )
        return [ripples] if len(patterns) else []

    def cohorts(self) -> Sequence[Component]:
        if not self.trend.cohort_sd:
            return []
        sizes = self.trend.cohort_sd * self.patterns.values[0]
        found = [Cohorts("cohort_steps", sizes, Stream.COHORTS)]
        if self.data.deaths.sizes["sex"] == 2:
            found.append(Cohorts("cohort_gap_steps", _COHORT_GAP * sizes * [[1], [-1]], Stream.COHORT_GAP))
        return found

    def excess(self) -> Excess:
        # A pandemic does not spare the oldest, as the trend's risks do.
        patterns = replace(Patterns.of(self.data, self.trend.length), dim="excess_pattern")
        # By cause the factors can stand in for it, and a wide prior leaves a tail in which NUTS is slow.
        by_cause = self.data.deaths.sizes["cause"] > 1
        return Excess(
            name="excess",
            schedule=self.schedule,
            patterns=patterns,
            sizes=_EXCESS_SIZES[patterns.movement],
            sd=spread(0.05, 0.5 if by_cause else 0.8),
            stream=Stream.EXCESS,
            least_sd=0.06,
        )

    def shares(self) -> Shares3:
        trend = self.trend
        return Shares3(self.data, trend.persistence, trend.length, self.schedule, trend.coding_changes)


@dataclass(frozen=True, eq=False)
class Shares3(Shares):
    kept: ClassVar[float] = 0.99
    """The part of a share's move that is left a year later."""
    level_log_sd: ClassVar[float] = 0.4
    """Under a wider prior a disaster may be a factor's or a path's doing, which gives two modes."""

    @cached_property
    def patterns(self) -> Patterns:
        every = Patterns.of(self.data, self.length)
        rank = np.arange(len(every)) - np.searchsorted(every.movement, every.movement)
        chosen = every.select(rank < _COUNTS[every.movement], "share_pattern")
        return replace(chosen, values=chosen.values * _SIZES[chosen.movement, None, None])

    def components(self) -> list[Component]:
        drifts = replace(self.patterns, values=_DRIFT_SD * self.patterns.values)
        found = [
            ShareLine(),
            Absence(self.in_use),
            FadingDrift("share_drift", drifts, self.kept, by_cause=True),
            *self._paths(),
        ]
        if self.schedule.years.size:
            found.append(self._excess())
        if self.passing.any():
            found.append(Passing(self.passing, self.schedule.fading))
        if self.changes.size:
            found.append(CodingSteps(self.changes, self.patterns))
        return found

    def sigma_prior(self, factors: Sequence[str]) -> Prior:
        alpha = np.where(self.passing_among(factors), 100, 5)
        return Prior("InverseGamma", alpha=alpha, beta=0.02 * alpha)

    def _paths(self) -> list[Component]:
        level_sd = Prior("LogNormal", mu=np.log(0.02), sigma=self.level_log_sd)
        slope_sd = Prior("LogNormal", mu=np.log(0.005), sigma=0.5)
        common = Paths(
            name="share_path",
            patterns=self.patterns.select(slice(1), None),
            level_sd="share_level_sd",
            slope_sd="share_slope_sd",
            priors={
                "share_level_pool": spread(1, 0.5),
                "share_slope_pool": spread(1, 0.5),
                "share_level_sd": Pooled(level_sd, ("cause",), positive=True, pool="share_level_pool"),
                "share_slope_sd": Pooled(slope_sd, ("cause",), positive=True, pool="share_slope_pool"),
            },
            persistence=self.persistence,
            kept=np.array([self.kept]),
            stream=Stream.SHARES,
            by_cause=True,
        )
        if len(self.patterns) == 1:
            return [common]
        shapes = replace(
            common,
            name="share_shape_path",
            patterns=self.patterns.select(slice(1, None), "share_shape"),
            priors={},
            kept=np.full(len(self.patterns) - 1, self.kept),
            stream=Stream.SHARE_SHAPES,
            slow_waves=_slow_wave_count(self.data),
        )
        return [common, shapes]

    def _excess(self) -> Excess:
        return Excess(
            name="share_excess",
            schedule=self.schedule,
            patterns=self.patterns,
            sizes=np.ones(len(self.patterns)),
            # A few years cannot rule out a tiny value, and under a wider prior NUTS diverges down there.
            sd=spread(np.where(self.passing, 0.5, 0.03), 0.4, "cause"),
            stream=Stream.SHARE_EXCESS,
            passing=self.passing,
            least_sd=0.03,
        )


@preset_of.register(MemberTrend3)
class _MemberPreset3(Preset3):
    trend: MemberTrend3
    drift_sd = _SHARED_DRIFT_SD
    path_medians = _SHARED_MEDIANS
    worded_as = MemberPreset

    def components(self) -> list[Component]:
        return [*super().components(), *self.own_of_the_rate]

    def own_components(self) -> list[Component]:
        return [*self.own_of_the_rate, *self.own_of_the_shares]

    def group_deaths(self) -> np.ndarray:
        return self.trend.group_deaths

    def own_stream(self, stream: int) -> int:
        return stream + 64 * (1 + self.trend.position)

    def departures(self) -> Patterns:
        """A nation's own pace at all ages is mostly its gap's, so the group's is nearer the usual one."""
        patterns = super().departures()
        sizes = np.where(np.arange(len(patterns)) == 0, _SHARED_DEPARTURE, 1.0)
        return replace(patterns, values=sizes[:, None, None] * patterns.values)

    def ripples(self) -> list[Paths]:
        """Each population has its own."""
        return []

    def good_and_bad_years(self) -> list[Years]:
        """The populations have no gamma factors, so these normal effects are all of a good or bad year."""
        tilt = [years for years in super().good_and_bad_years() if years.name == "tilt"]
        return [Years("common", spread(0.015, 0.6), Stream.COMMON_YEARS), *tilt]

    def shares(self) -> Shares3:
        shares = super().shares()
        given = {each.name: getattr(shares, each.name) for each in fields(shares)}
        return _MemberShares(**given, of_the_group=self.trend.in_use, own=self.own_of_the_shares)

    @cached_property
    def own_of_the_rate(self) -> list[Component]:
        sizes = _MOVEMENT_SIZES[np.unique(self.patterns.movement)]
        gaps = [
            Gap(
                name=name,
                patterns=self.patterns,
                length=length,
                sd=spread(median * sizes, _NARROW, "movement"),
                stream=self.own_stream(stream),
            )
            for name, (length, stream, median) in _GAPS.items()
        ]
        each_group = Patterns.of_each_group(self.data)
        found: list[Component] = [GapByMovement(gap) for gap in gaps]
        found.append(Gap(name="rough_gap", patterns=each_group, length=math.inf, sd=spread(0.02, _WIDE)))
        found.append(Years("own", spread(0.01, _NARROW), self.own_stream(Stream.COMMON_YEARS)))
        if np.ptp(tilt := _winter_tilt(self.data)):
            found.append(Years("own_tilt", spread(0.005, _NARROW), self.own_stream(Stream.TILT), tilt))
        waves = _slow_wave_count(self.data)
        found += [
            replace(path, stream=self.own_stream(path.stream), slow_waves=waves, priors=_RIPPLES)
            for path in super().ripples()
        ]
        if self.trend.cohort_sd:
            sd = spread(self.trend.cohort_sd / 2, _WIDE)
            found.append(Cohorts("own_cohort", self.patterns.values[0], self.own_stream(Stream.COHORTS), sd))
        if self.schedule.years.size:
            excess = replace(self.excess(), name="own_excess", stream=self.own_stream(Stream.EXCESS))
            found.append(replace(excess, sd=spread(0.03, _NARROW), least_sd=0.03))
        return found

    @cached_property
    def own_of_the_shares(self) -> list[Component]:
        if self.data.deaths.sizes["cause"] == 1:
            return []
        smooth = super().shares().patterns
        gaps = {
            "share_lasting_gap": (smooth, math.inf, 0, 0.15),
            "share_rough_gap": (Patterns.of_each_group(self.data), math.inf, 0, 0.05),
            "share_slow_gap": (smooth, _SLOW, Stream.SHARES, 0.15),
            "share_quick_gap": (smooth.select(slice(1), None), _QUICK, Stream.SHARE_SHAPES, 0.04),
        }
        found: list[Component] = [
            Gap(
                name=name,
                patterns=patterns,
                length=length,
                sd=spread(median, _NARROW),
                stream=self.own_stream(stream),
                by_cause=True,
            )
            for name, (patterns, length, stream, median) in gaps.items()
        ]
        return [
            *found,
            Years("own_share", spread(0.015, _NARROW), self.own_stream(Stream.SHARE_YEARS), by_cause=True),
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class _MemberShares(Shares3):
    """A cause exists where it does in the group: a small region may well have no deaths from it."""

    of_the_group: np.ndarray
    own: Sequence[Component]

    @cached_property
    def in_use(self) -> np.ndarray:
        return self.of_the_group

    def components(self) -> list[Component]:
        years = Years("share", spread(0.015, 0.5), Stream.SHARE_YEARS, by_cause=True)
        return [*super().components(), years, *self.own]


def _usual_improvement(data: MortalityData) -> np.ndarray:
    """By age, against that of adults: half as fast again at birth, and falling to none from 75 to 105.

    It has no sharp bend among the young, whose own shapes would otherwise decide the drift of all ages.
    """
    return np.interp(typical_ages(data), [0, 50, 75, 105], [1.5, 1.0, 1.0, 0.0])


def _usual_spread(data: MortalityData) -> np.ndarray:
    """By age, the size of all that is uncertain in a trend. It falls less than the improvement does."""
    return np.interp(typical_ages(data), [70, 100], [1.0, 1 / 3])


def _winter_tilt(data: MortalityData) -> np.ndarray:
    """By age, how a bad year departs from one that strikes all ages alike."""
    return np.interp(typical_ages(data), [60, 100], [-1.0, 1.0])


def _moving_patterns(data: MortalityData, length: float) -> Patterns:
    """A common level, broad shapes by age, and the same for the gap between the sexes."""
    shapes = _shapes(data, length)
    by_age, by_sex_and_age = _broad_counts(data)
    level = _usual_spread(data)[None]
    return Patterns.by_sex(data, [level, shapes[:by_age], level, shapes[:by_sex_and_age]])


def _ripple_patterns(data: MortalityData, length: float) -> Patterns:
    """The next, narrower shapes, each of size 1.

    A large country's rates ripple, as uneven cohorts pass through its age groups or a census corrects them.
    If the broad shapes had to follow that, their variance would grow, and the long run's bands with it.
    """
    _, axes = principal_components(matern(typical_ages(data), length))
    shapes = np.sqrt(len(axes)) * axes.T
    by_age, by_sex_and_age = _broad_counts(data)
    none = shapes[:0]
    patterns = Patterns.by_sex(data, [none, shapes[by_age:][:3], none, shapes[by_sex_and_age:][:1]])
    return Patterns(patterns.values, np.ones(len(patterns), int), "ripple_pattern")


def _lasting_patterns(data: MortalityData, length: float) -> Patterns:
    """The departures of the lasting improvement from the usual profile. The sexes share them."""
    shapes = _DEPARTURE_SD * _shapes(data, length)[: 3 + int(age_widths(data).sum()) // 10]
    return Patterns(shapes[:, None], np.ones(len(shapes), int), "age_pattern")


def _shapes(data: MortalityData, length: float) -> np.ndarray:
    """(shape, age): the principal components of a smooth curve over the ages.

    Their mean over the table's ages is left in, so that an age's prior is the same whichever others it has.
    """
    variances, axes = principal_components(matern(typical_ages(data), length))
    return (axes * np.sqrt(np.maximum(variances, 0))).T * _usual_spread(data)


def _broad_counts(data: MortalityData) -> tuple[int, int]:
    """How many shapes by age are broad: of those that the sexes share, and of those of their gap."""
    span = int(age_widths(data).sum())
    return 1 + span // 20, 2 + span // 50


def _slow_wave_count(data: MortalityData) -> int:
    """One for every three years."""
    return math.ceil((data.deaths.sizes["year"] - 1) / 3)
