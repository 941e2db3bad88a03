"""One population of a `CoherentModel`: the components that the group shares, and its own gaps to them.

A population moves about as it would alone. Part of each move is the group's, and the rest is its own and
reverts. A gap also has a part that lasts, and one that closes over about 60 years. All the populations
together decide the sizes, and so how far they differ and how fast they converge.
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
from mortality_ppl.model.components.periods import AgePaths, Path, Years
from mortality_ppl.model.grid import Patterns
from mortality_ppl.model.noise import Stream
from mortality_ppl.model.presets import profile
from mortality_ppl.model.presets.base import preset_of
from mortality_ppl.model.presets.shares import StochasticShares
from mortality_ppl.model.presets.stochastic import StochasticPreset, StochasticTrend
from mortality_ppl.model.priors import Prior, spread

_SLOW = 60.0  # years
_MOVEMENT_SIZES = np.array([1.0, 0.5, 0.4, 0.3])
# Of the sizes' priors. The parts can stand in for each other, and under wider ones NUTS mixes slowly.
_LOG_SD = 0.5
_STREAMS = 64  # for each population


@dataclass(frozen=True, kw_only=True, eq=False)
class MemberTrend(StochasticTrend):
    """`CoherentModel` makes one for the population at each ``position`` of its ``group`` of names.

    ``in_use`` (year, cause) says which causes exist in the group. ``group_deaths`` (sex, age) are its deaths
    in a year, to one digit, and ``loadings`` and ``volatilities`` are its causes'. ``unusual_years`` are any
    population's, and ``jumps`` those of the group's shares.
    """

    group: Sequence[str] = field(repr=False)
    position: int = field(repr=False)
    in_use: np.ndarray = field(repr=False)
    group_deaths: np.ndarray = field(repr=False)
    loadings: np.ndarray = field(repr=False)
    volatilities: np.ndarray = field(repr=False)
    unusual_years: Sequence[int] = field(repr=False)
    jumps: Sequence[int] = field(repr=False)


@preset_of.register(MemberTrend)
class MemberPreset(StochasticPreset):
    trend: MemberTrend
    # A nation that improves at a pace of its own does so in its gap, so the group is nearer the usual pace.
    drift_sd = 0.001
    drift_shape_sd = 0.001

    @cached_property
    def unusual_years(self) -> Sequence[int]:
        return self.trend.unusual_years

    @cached_property
    def jumps(self) -> Sequence[int]:
        return self.trend.jumps

    def components(self) -> list[Component]:
        return [*super().components(), *self.shared_gaps(by_cause=False), *self.own_of_the_rate]

    def shared_gaps(self, *, by_cause: bool) -> list[Component]:
        """The parts of the gap whose variables are the group's. Only ordered populations have any."""
        return []

    def own_components(self) -> list[Component]:
        return [*self.own_of_the_rate, *self.own_of_the_shares]

    def group_deaths(self) -> np.ndarray:
        return self.trend.group_deaths

    def check(self, priors: Mapping[str, Prior]) -> None:
        """A population may have a single year. `GroupDesign` checks the group's."""

    def in_words(self) -> str:
        others = [name for i, name in enumerate(self.trend.group) if i != self.trend.position]
        listed = ", ".join(others) if len(others) < 12 else f"{len(others)} other populations"
        return f"it is shared with {listed}, apart from a bounded gap; {super().in_words()}"

    def _own_stream(self, stream: int) -> int:
        return stream + _STREAMS * (1 + self.trend.position)

    def age_paths(self) -> list[AgePaths]:
        """The narrow shapes are each population's own."""
        shared = [paths for paths in super().age_paths() if paths.name != "narrow_path"]
        return [replace(paths, patterns=paths.patterns.times(0.9)) for paths in shared]

    def path(self) -> Path:
        priors = {"level_sd": spread(0.004, 0.3), "slope_sd": spread(0.002, 0.2)}
        return replace(super().path(), priors=priors)

    def good_and_bad_years(self) -> list[Years]:
        """The populations have no gamma factors, so these normal effects are all of a good or bad year."""
        tilt = [years for years in super().good_and_bad_years() if years.name == "tilt"]
        return [Years("common", spread(0.015, _LOG_SD), Stream.COMMON_YEARS), *tilt]

    def shares(self) -> StochasticShares:
        shares = super().shares()
        given = {each.name: getattr(shares, each.name) for each in fields(shares)}
        gaps = [*self.shared_gaps(by_cause=True), *self.own_of_the_shares]
        return _MemberShares(**given, of_the_group=self.trend, gaps=gaps)

    @cached_property
    def own_of_the_rate(self) -> list[Component]:
        smooth = Patterns.of(self.data, self.trend.length)
        smooth = smooth.times(_MOVEMENT_SIZES[smooth.movement, None, None] * profile.usual_spread(self.data))
        shapes = profile.year_shapes(self.data)
        found: list[Component] = [
            # The slow gap can stand in for it, and NUTS sticks in the tails of a wider prior.
            Gap(name="lasting_gap", patterns=smooth, length=math.inf, sd=spread(0.15, 0.2)),
            Gap(
                name="rough_gap",
                patterns=profile.local_shapes(self.data),
                length=math.inf,
                sd=spread(0.015, 0.3),
            ),
            Gap(
                name="slow_gap",
                patterns=smooth,
                length=_SLOW,
                sd=spread(0.05, 0.4),
                stream=self._own_stream(Stream.SLOW_GAP),
            ),
            *self._own_paths(),
            Years("own", spread(0.01, _LOG_SD), self._own_stream(Stream.COMMON_YEARS)),
            Years(
                "own_tilt",
                spread(0.005, _LOG_SD),
                self._own_stream(Stream.TILT),
                shapes.values,
                dim=shapes.dim,
            ),
        ]
        if self.trend.cohort_sd:
            sd = spread(0.7 * self.trend.cohort_sd, 0.3)
            sizes = profile.cohort_sizes(self.data)
            found.append(Cohorts("own_cohort", sizes, self._own_stream(Stream.COHORTS), sd))
        if self.schedule.years.size:
            excess = replace(self.excess(), name="own_excess", stream=self._own_stream(Stream.EXCESS))
            found.append(replace(excess, sd=spread(0.03, _LOG_SD), least_sd=0.03))
        return found

    def _own_paths(self) -> list[AgePaths]:
        """A single population's paths by age. All revert, and the broad ones learn their size."""
        broad, narrow, *sex_gap = (
            replace(paths, name=f"own_{paths.name}", stream=self._own_stream(paths.stream))
            for paths in super().age_paths()
        )
        learnt = {"own_path_sd": spread(0.5, _LOG_SD)}
        broad = replace(broad, kept=self.trend.reversion**0.4, sd="own_path_sd", priors=learnt)
        fixed = [narrow, *(replace(paths, patterns=paths.patterns.times(0.7)) for paths in sex_gap)]
        # What these could not follow in the distant past would go to the gaps whose sizes are learnt.
        return [broad, *(replace(paths, rough_past=True) for paths in fixed)]

    @cached_property
    def own_of_the_shares(self) -> list[Component]:
        if self.data.deaths.sizes["cause"] == 1:
            return []
        smooth = super().shares().patterns
        gaps = {
            "share_lasting_gap": (smooth, math.inf, 0, 0.15),
            "share_rough_gap": (profile.local_shapes(self.data), math.inf, 0, 0.05),
            "share_slow_gap": (smooth, _SLOW, Stream.SHARES, 0.15),
            "share_quick_gap": (smooth.select(slice(1), None), 20.0, Stream.SHARE_SHAPES, 0.04),
        }
        found: list[Component] = [
            Gap(
                name=name,
                patterns=patterns,
                length=length,
                sd=spread(median, _LOG_SD),
                stream=self._own_stream(stream),
                by_cause=True,
            )
            for name, (patterns, length, stream, median) in gaps.items()
        ]
        return [
            *found,
            Years("own_share", spread(0.015, _LOG_SD), self._own_stream(Stream.SHARE_YEARS), by_cause=True),
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class _MemberShares(StochasticShares):
    """A cause exists where it does in the group: a small region may well have no deaths from it."""

    of_the_group: MemberTrend
    gaps: Sequence[Component]

    @cached_property
    def in_use(self) -> np.ndarray:
        return self.of_the_group.in_use

    @cached_property
    def loadings(self) -> np.ndarray:
        return self.of_the_group.loadings

    @cached_property
    def volatilities(self) -> np.ndarray:
        return self.of_the_group.volatilities

    def components(self) -> list[Component]:
        years = Years("share", spread(0.015, 0.5), Stream.SHARE_YEARS, by_cause=True)
        return [*super().components(), years, *self.gaps]
