"""One population of a `CoherentModel`: the components that the group shares, and its own gaps to them.

A gap has three parts, which last, close over about 60 years, and close over about 20. Each learns its size
from all the populations together. So the data decide how far populations differ, and how fast they converge.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.cohorts import Cohorts
from mortality_ppl.model.components.gap import Gap
from mortality_ppl.model.components.path import Path, slow_wave_count
from mortality_ppl.model.components.years import Years
from mortality_ppl.model.grid import Patterns
from mortality_ppl.model.noise import Stream
from mortality_ppl.model.presets.base import preset_of
from mortality_ppl.model.presets.profile import winter_tilt
from mortality_ppl.model.presets.shares import WanderingShares
from mortality_ppl.model.presets.stochastic import StochasticPreset, StochasticTrend
from mortality_ppl.model.priors import Prior, spread

_SLOW = 60.0
_QUICK = 20.0
# By part of the gap: its length in years, its stream, and the prior median of its size.
_GAPS = {
    "lasting_gap": (math.inf, 0, 0.15),
    "slow_gap": (_SLOW, Stream.SLOW_GAP, 0.1),
    "quick_gap": (_QUICK, Stream.QUICK_GAP, 0.03),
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
_STREAMS = 64  # for each population


@dataclass(frozen=True, kw_only=True, eq=False)
class MemberTrend(StochasticTrend):
    """`CoherentModel` makes one for the population at each ``position`` of its ``group`` of names.

    ``in_use`` (year, cause) says which causes exist in the group. ``group_deaths`` (sex, age) are its deaths
    in a year, to one digit.
    """

    group: Sequence[str] = field(repr=False)
    position: int = field(repr=False)
    in_use: np.ndarray = field(repr=False)
    group_deaths: np.ndarray = field(repr=False)


@preset_of.register(MemberTrend)
class MemberPreset(StochasticPreset):
    trend: MemberTrend
    drift_sd = _SHARED_DRIFT_SD
    path_medians = _SHARED_MEDIANS

    def components(self) -> list[Component]:
        return [*super().components(), *self._own_of_the_rate]

    def own_components(self) -> list[Component]:
        return [*self._own_of_the_rate, *self._own_of_the_shares]

    def group_deaths(self) -> np.ndarray:
        return self.trend.group_deaths

    def departures(self) -> Patterns:
        """A nation's own pace at all ages is mostly its gap's, so the group's is nearer the usual one."""
        patterns = super().departures()
        sizes = np.where(np.arange(len(patterns)) == 0, _SHARED_DEPARTURE, 1.0)
        return replace(patterns, values=sizes[:, None, None] * patterns.values)

    def ripples(self) -> list[Path]:
        """Each population has its own."""
        return []

    def good_and_bad_years(self) -> list[Years]:
        """The populations have no gamma factors, so these normal effects are all of a year's luck."""
        tilt = [years for years in super().good_and_bad_years() if years.name == "tilt"]
        return [Years("common", spread(0.015, 0.6), Stream.COMMON_YEARS), *tilt]

    def wandering_shares(self) -> WanderingShares:
        shares = super().wandering_shares()
        given = {each.name: getattr(shares, each.name) for each in fields(shares)}
        return _MemberShares(**given, of_the_group=self.trend.in_use, own=self._own_of_the_shares)

    def check(self, priors: Mapping[str, Prior]) -> None:
        """A population may have a single year. `GroupDesign` checks the group's."""

    def in_words(self) -> str:
        others = [name for i, name in enumerate(self.trend.group) if i != self.trend.position]
        listed = ", ".join(others) if len(others) < 12 else f"{len(others)} other populations"
        return f"it is shared with {listed}, apart from a bounded gap; {super().in_words()}"

    @cached_property
    def _own_of_the_rate(self) -> list[Component]:
        sizes = _MOVEMENT_SIZES[np.unique(self.patterns.movement)]
        found: list[Component] = [
            Gap(
                name=name,
                patterns=self.patterns,
                length=length,
                sd=spread(median * sizes, _NARROW, "movement"),
                stream=self._own(stream),
            )
            for name, (length, stream, median) in _GAPS.items()
        ]
        found.append(
            Gap(name="rough_gap", patterns=self._each_group, length=math.inf, sd=spread(0.02, _WIDE))
        )
        found.append(Years("own", spread(0.01, _NARROW), self._own(Stream.COMMON_YEARS)))
        if np.ptp(tilt := winter_tilt(self.data)):
            found.append(Years("own_tilt", spread(0.005, _NARROW), self._own(Stream.TILT), tilt))
        waves = slow_wave_count(self.data)
        found += [
            replace(path, stream=self._own(path.stream), slow_waves=waves, priors=_RIPPLES)
            for path in super().ripples()
        ]
        if self.trend.cohort_sd:
            sd = spread(self.trend.cohort_sd / 2, _WIDE)
            found.append(Cohorts("own_cohort", self.patterns.values[0], self._own(Stream.COHORTS), sd))
        if self.schedule.years.size:
            excess = replace(self.excess(), name="own_excess", stream=self._own(Stream.EXCESS))
            found.append(replace(excess, sd=spread(0.03, _NARROW), least_sd=0.03))
        return found

    @cached_property
    def _own_of_the_shares(self) -> list[Component]:
        if self.data.deaths.sizes["cause"] == 1:
            return []
        smooth = super().wandering_shares().patterns
        gaps = {
            "share_lasting_gap": (smooth, math.inf, 0, 0.15),
            "share_rough_gap": (self._each_group, math.inf, 0, 0.05),
            "share_slow_gap": (smooth, _SLOW, Stream.SHARES, 0.15),
            "share_quick_gap": (smooth.select(slice(1), None), _QUICK, Stream.SHARE_SHAPES, 0.04),
        }
        found: list[Component] = [
            Gap(
                name=name,
                patterns=patterns,
                length=length,
                sd=spread(median, _NARROW),
                stream=self._own(stream),
                by_cause=True,
            )
            for name, (patterns, length, stream, median) in gaps.items()
        ]
        return [
            *found,
            Years("own_share", spread(0.015, _NARROW), self._own(Stream.SHARE_YEARS), by_cause=True),
        ]

    @property
    def _each_group(self) -> Patterns:
        """One pattern for each sex and age."""
        grid = self.data.exposure.shape[1:]
        count = math.prod(grid)
        return Patterns(np.eye(count).reshape(count, *grid), np.zeros(count, int), "sex_and_age")

    def _own(self, stream: int) -> int:
        return stream + _STREAMS * (1 + self.trend.position)


@dataclass(frozen=True, eq=False, kw_only=True)
class _MemberShares(WanderingShares):
    """A cause exists where it does in the group: a small region may well have no deaths from it."""

    of_the_group: np.ndarray
    own: Sequence[Component]

    @cached_property
    def in_use(self) -> np.ndarray:
        return self.of_the_group

    def components(self) -> list[Component]:
        years = Years("share", spread(0.015, 0.5), Stream.SHARE_YEARS, by_cause=True)
        return [*super().components(), years, *self.own]
