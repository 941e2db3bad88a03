"""Shares of the causes that wander.

Each cause's score in the softmax gets the components that the total has: a drift, a path and an excess. It
also gets a step at each change of coding. Only the scores' differences matter, so the shares add up to 1 and
leave the total alone. Each cause learns its own variances, around pooled ones.

The shapes by age and sex take only the slow waves of the past. The quick ones would triple the model's size,
and say nothing of the years to come.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.withheld import causes_in_use
from mortality_ppl.model.components.absence import Absence
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.coding_steps import CodingSteps
from mortality_ppl.model.components.curve import ShareCurve
from mortality_ppl.model.components.drift import Drift
from mortality_ppl.model.components.excess import Excess, Schedule
from mortality_ppl.model.components.passing import Passing
from mortality_ppl.model.components.path import Path, slow_wave_count
from mortality_ppl.model.grid import Patterns, data_years
from mortality_ppl.model.noise import Stream
from mortality_ppl.model.presets.coding_notes import coding_notes
from mortality_ppl.model.priors import Pooled, Prior, spread
from mortality_ppl.model.trend import DefaultWeightTrend

# By movement: how many patterns a share takes, and their size against the common level's.
_COUNTS = np.array([1, 2, 1, 0])
_SIZES = np.array([1.0, 0.4, 0.3])
_DRIFT_SD = 0.01


@dataclass(frozen=True, eq=False)
class WanderingShares:
    """The fields are `StochasticTrend`'s, and ``schedule`` is that of its excess."""

    data: MortalityData
    persistence: float
    length: float
    schedule: Schedule
    coding_changes: Sequence[int]
    shocks: Sequence[int]

    kept: ClassVar[float] = 0.99
    """The part of a share's move that is left a year later."""
    level_log_sd: ClassVar[float] = 0.4
    """Under a wider prior a disaster may be a factor's or a path's doing, which gives two modes."""

    @cached_property
    def in_use(self) -> np.ndarray:
        """(year, cause): where False, the cause does not exist."""
        return causes_in_use(self.data)

    @cached_property
    def passing(self) -> np.ndarray:
        """True for a cause that began in a year of excess, as COVID-19 did."""
        first = data_years(self.data)[self.in_use.argmax(axis=0)]
        return ~self.in_use[0] & np.isin(first, self.schedule.years[self.schedule.sizes == 1])

    @cached_property
    def changes(self) -> np.ndarray:
        """The changes of coding that lie within the data."""
        first, last = data_years(self.data)[[0, -1]]
        return np.array([year for year in self.coding_changes if first < year <= last], int)

    @cached_property
    def patterns(self) -> Patterns:
        every = Patterns.of(self.data, self.length)
        rank = np.arange(len(every)) - np.searchsorted(every.movement, every.movement)
        chosen = every.select(rank < _COUNTS[every.movement], "share_pattern")
        return replace(chosen, values=chosen.values * _SIZES[chosen.movement, None, None])

    def components(self) -> list[Component]:
        drifts = replace(self.patterns, values=_DRIFT_SD * self.patterns.values)
        found = [
            # The drift carries what is smooth over the ages, and v only the rest.
            ShareCurve(DefaultWeightTrend(), slope_sd=0.003),
            Absence(self.in_use),
            Drift("share_drift", drifts, kept=self.kept, by_cause=True),
            *self._paths(),
        ]
        if self.schedule.years.size:
            found.append(self._excess())
        if self.passing.any():
            found.append(Passing(self.passing, self.schedule.fading))
        if self.changes.size:
            found.append(CodingSteps(self.changes, self.patterns))
        return found

    def passing_among(self, causes: Sequence[str]) -> np.ndarray:
        return self.passing[np.isin(self.data.deaths["cause"].values, causes)]

    def sigma_prior(self, factors: Sequence[str]) -> Prior:
        """About 0.02. An inverse gamma all but rules out the tiny values among which NUTS sticks.

        Its long upper tail leaves room for a cause such as influenza.
        """
        # A pandemic's cause has its excess for its swings. A large factor would bend the other causes' rates.
        alpha = np.where(self.passing_among(factors), 100, 5)
        return Prior("InverseGamma", alpha=alpha, beta=0.02 * alpha)

    def warnings(self) -> list[str]:
        explained = [*self.changes, *self.schedule.years, *self.shocks]
        return coding_notes(self.data, explained, self.coding_changes)

    def _paths(self) -> list[Path]:
        level_sd = Prior("LogNormal", mu=np.log(0.02), sigma=self.level_log_sd)
        slope_sd = Prior("LogNormal", mu=np.log(0.005), sigma=0.5)
        common = Path(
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
            slow_waves=slow_wave_count(self.data),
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
