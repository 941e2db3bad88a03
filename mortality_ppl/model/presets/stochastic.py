"""The stochastic trend: its options, and the components that they choose."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.outliers import PANDEMIC_YEARS, above_the_plateau, cell_departures, unusual_years_note
from mortality_ppl.data.withheld import jump_years, spike_years
from mortality_ppl.errors import DataError
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.cohorts import Cohorts
from mortality_ppl.model.components.curves import LifeTableLevel
from mortality_ppl.model.components.excess import Excess, Schedule
from mortality_ppl.model.components.periods import AgePaths, Drift, Path, Years
from mortality_ppl.model.grid import Patterns, data_years, roughness
from mortality_ppl.model.long_term import TrendWithLongTerm
from mortality_ppl.model.noise import Stream
from mortality_ppl.model.presets import profile
from mortality_ppl.model.presets.base import Preset, preset_of
from mortality_ppl.model.presets.shares import StochasticShares
from mortality_ppl.model.priors import Parameter, Prior, spread
from mortality_ppl.notes import Note, Option

_FEWEST_YEARS = 5
_RECENT_YEARS = 30  # an unusual year before these does not reach the forecast
# The size of a cohort effect's gap between the sexes, and of an excess by movement, against the common one.
_COHORT_GAP = 0.3
_EXCESS_SIZES = np.array([1.0, 0.5, 0.25, 0.15])


@dataclass(frozen=True, kw_only=True)
class StochasticTrend(TrendWithLongTerm):
    """A trend for forecasting: drift(age) (t − T) + Σₚ xₚ(t) patternₚ(sex, age) + cohort(t − age) + excess.

    The drift lasts. Its profile over the ages is learnt around a usual one, which fades towards the oldest.

    Each xₚ moves by a random step and a slope that is itself a damped random walk. The patterns are a common
    level, broad and narrow shapes by age, and the gap between the sexes. Only the common level learns its
    two sizes, ``level_sd`` and ``slope_sd``. Each cell's deaths have noise of their own, which takes what
    the patterns miss. Every draw carries one future.

    With several causes each one's share moves in the same way, unless the model is given a
    ``weight_trend``, and the causes have good and bad years in common.

    Parameters
    ----------
    shocks
        Calendar years whose deaths are left out of the fit.
    persistence
        The part of a slope's departure from the long-run drift that is left a year later. Those of the
        shapes by age and sex fade half as fast.
    length
        In years of age: how far apart ages still move together.
    cohort_sd
        The standard deviation of the effect of a birth year on the log rate; 0 for none.
    excess_years
        Years that may hold an excess of deaths apart from the trend, such as ``(1918, 1919)``. The years
        after them get smaller aftershocks. Those outside the data have no effect. Any other of the last 30
        years whose deaths lie far outside the trend has an excess too, once an ordinary year follows.
    fading
        The part of an excess that is left a year later.
    reversion
        The part of a move between the sexes, or between neighbouring ages, that is left a year later. Broad
        shapes by age revert a fifth as fast. With 1 they move apart without limit.
    coding_changes
        The first years under a new coding of the causes. Each is a step in the shares, not volatility.
        So is any other year in which a share jumps and stays there.
    long_term_rate
        Where the yearly improvement goes in forecasts, such as 0.015: one rate, or rates by sex, by age or
        by both, as a mapping or a labelled array. It leaves the fit and the bands' width as they are.
    long_term_sd
        The standard deviation of that rate, which widens the bands.
    long_term_years
        Over how many years after the data it is reached.
    long_term_taper
        The two ages between which it falls to 0; ``()`` for none.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[]).select(ages=(75, None))
    >>> trend = mp.StochasticTrend(shocks=[2003], long_term_rate=0.015)
    >>> mp.AdditiveModel(data, trend=trend).optimize().rates(2050).dims
    ('chain', 'draw', 'year', 'sex', 'age')
    """

    shocks: Sequence[int] = ()
    persistence: float = 0.9
    length: float = 20.0
    cohort_sd: float = 0.05
    excess_years: Sequence[int] = PANDEMIC_YEARS
    fading: float = 0.6
    reversion: float = 0.95
    coding_changes: Sequence[int] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("shocks", "excess_years", "coding_changes"):
            years = np.atleast_1d(given := getattr(self, name))
            if (
                years.dtype.kind not in "iuf"
                or not ((years >= 1000) & (years <= 3000) & (years % 1 == 0)).all()
            ):
                raise ValueError(f"{name} are calendar years, such as (2020, 2021), not {given!r}")
            object.__setattr__(self, name, tuple(sorted({int(year) for year in years})))
        if not 0 < self.persistence < 1:
            raise ValueError(f"persistence must lie between 0 and 1, not {self.persistence!r}")
        if not 0 < self.length < np.inf:
            raise ValueError(f"length must be above 0, not {self.length!r}")
        if not 0 <= self.cohort_sd < np.inf:
            raise ValueError(f"cohort_sd must be at least 0, not {self.cohort_sd!r}")
        if not 0 <= self.fading < 1:
            raise ValueError(f"fading must be at least 0 and below 1, not {self.fading!r}")
        if not 0 < self.reversion <= 1:
            raise ValueError(f"reversion must be above 0 and at most 1, not {self.reversion!r}")

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        found: dict[str, Parameter] = {}
        # A member of a group has other priors.
        for component in cast(StochasticPreset, preset_of(self, data)).movements():
            found |= component.parameters(data)
        return found


@preset_of.register(StochasticTrend)
class StochasticPreset(Preset[StochasticTrend]):
    stochastic = True
    fades_with_age = True
    # Without noise a large country's counts are so exact that the paths would have to follow every wrinkle.
    noise = 0.015
    drift_sd = 0.002
    drift_shape_sd = 0.002

    @cached_property
    def unusual_years(self) -> Sequence[int]:
        """Those that get an excess unasked. Whether the pandemic's do is the user's choice."""
        known = {*PANDEMIC_YEARS, *self.trend.excess_years, *self.trend.shocks}
        known |= set(data_years(self.data)[:-_RECENT_YEARS])
        return [year for year in spike_years(self.data) if year not in known]

    @cached_property
    def jumps(self) -> Sequence[int]:
        explained = {*self.trend.coding_changes, *self.schedule.years, *self.trend.shocks}
        return [year for year in jump_years(self.data) if year not in explained]

    @cached_property
    def schedule(self) -> Schedule:
        named = [year for year in self.trend.excess_years if year not in self.trend.shocks]
        named += self.unusual_years
        return Schedule.of(data_years(self.data), named, self.trend.fading)

    def components(self) -> list[Component]:
        return [LifeTableLevel(), *self.movements()]

    def movements(self) -> list[Component]:
        """All that changes with the years."""
        found = [*self._drifts(), self.path(), *self.age_paths(), *self._cohorts()]
        if self.schedule.years.size:
            found.append(self.excess())
        return [*found, *self.good_and_bad_years()]

    def cell_noise(self) -> np.ndarray:
        """A war in the distant past counts as noise, and so sets the size of nothing.

        So does a rate above the oldest ages' plateau. F cannot reach it, and the factor would try to.
        """
        noise = super().cell_noise() * roughness(self.data, data_years(self.data))[:, None, None]
        departures = cell_departures(self.data)
        departures[-_RECENT_YEARS:] = 0.0
        return np.sqrt(noise**2 + departures**2 + above_the_plateau(self.data) ** 2)

    def _drifts(self) -> list[Component]:
        """The improvement that lasts. Its priors are narrow: a few decades are mostly the slopes' doing."""
        return [
            Drift(
                "drift", profile.usual_improvement(self.data), Prior("Normal", mu=-0.02, sigma=self.drift_sd)
            ),
            Drift(
                "drift_shape", profile.broad_shapes(self.data, self.trend.length).times(self.drift_shape_sd)
            ),
        ]

    def path(self) -> Path:
        """That of the level which all ages share."""
        return Path(
            name="path",
            pattern=profile.usual_spread(self.data),
            level_sd="level_sd",
            slope_sd="slope_sd",
            priors={"level_sd": spread(0.005, 0.2), "slope_sd": spread(0.0025, 0.2)},
            persistence=self.trend.persistence,
            kept=1.0,
            stream=Stream.PATHS,
        )

    def age_paths(self) -> list[AgePaths]:
        """Their sizes are fixed. Learnt ones grow with any misfit, cancel in the data, and part ahead."""
        data, trend = self.data, self.trend
        paths = partial(AgePaths, persistence=trend.persistence**0.5, kept=trend.reversion, slope=0.25)
        broad = profile.broad_shapes(data, trend.length).times(0.007)
        narrow = profile.narrow_shapes(data, trend.length).times(0.009)
        found = [
            paths(name="broad_path", patterns=broad, stream=Stream.BROAD_SHAPES, kept=trend.reversion**0.2),
            paths(name="narrow_path", patterns=narrow, stream=Stream.RIPPLES, slope=0.05),
        ]
        if data.deaths.sizes["sex"] == 2:
            gap = profile.sex_gap_shapes(data, trend.length).times(0.004)
            found.append(paths(name="sex_gap_path", patterns=gap, stream=Stream.SEX_GAP))
        return found

    def _cohorts(self) -> list[Cohorts]:
        if not self.trend.cohort_sd:
            return []
        sizes = self.trend.cohort_sd * profile.cohort_sizes(self.data)
        found = [Cohorts("cohort_steps", sizes, Stream.COHORTS)]
        if self.data.deaths.sizes["sex"] == 2:
            found.append(Cohorts("cohort_gap_steps", _COHORT_GAP * sizes * [[1], [-1]], Stream.COHORT_GAP))
        return found

    def good_and_bad_years(self) -> list[Years]:
        """Beside the causes' own factors: years that all causes share, and their shape by age."""
        found = []
        if self.data.deaths.sizes["cause"] > 1:
            found.append(Years("common", spread(0.015, 0.5), Stream.COMMON_YEARS))
        shapes = profile.year_shapes(self.data)
        rough = roughness(self.data, data_years(self.data))
        tilt = Years("tilt", spread(0.008, 0.4), Stream.TILT, shapes.values, dim=shapes.dim, roughness=rough)
        return [*found, tilt]

    def excess(self) -> Excess:
        # A pandemic does not spare the oldest, as the trend's risks do.
        patterns = replace(Patterns.of(self.data, self.trend.length), dim="excess_pattern")
        return Excess(
            name="excess",
            schedule=self.schedule,
            patterns=patterns,
            sizes=_EXCESS_SIZES[patterns.movement],
            # Under a wider prior the slope would take a long pandemic for a turn of the trend.
            sd=spread(0.05, 0.5),
            stream=Stream.EXCESS,
            least_sd=0.05,
        )

    def shares(self) -> StochasticShares:
        trend = self.trend
        return StochasticShares(
            self.data,
            trend.persistence,
            trend.length,
            self.schedule,
            trend.coding_changes,
            self.jumps,
            trend.cohort_sd > 0,
        )

    def in_words(self) -> str:
        trend = self.trend
        excess = [str(year) for year in self.schedule.years[self.schedule.sizes == 1]]
        parts = [
            f"its level and its slope move at random, smoothly over about {trend.length:g} years of age; "
            f"a year later {trend.persistence:.0%} of a new slope is left"
        ]
        if trend.cohort_sd:
            parts.append("years of birth have smooth effects")
        if excess:
            parts.append(
                f"{', '.join(excess)} have an excess, of which {trend.fading:.0%} is left a year later"
            )
        if trend.shocks:
            parts.append(f"the deaths of {', '.join(map(str, trend.shocks))} are left out")
        if trend.coding_changes:
            parts.append(f"causes are coded anew from {', '.join(map(str, trend.coding_changes))}")
        return "; ".join(parts)

    def excess_years(self) -> np.ndarray:
        return self.schedule.years

    def skipped_years(self) -> Sequence[int]:
        return self.trend.shocks

    def sigma_prior(self) -> Prior:
        # A random walk can stand in for a small factor, so the data alone do not keep σ from 0.
        return Prior("LogNormal", mu=np.log(0.015), sigma=0.5)

    def check(self, priors: Mapping[str, Prior]) -> None:
        used = self.data.observed.any(("sex", "age", "cause")).values & ~np.isin(
            data_years(self.data), self.trend.shocks
        )
        if used.sum() < _FEWEST_YEARS:
            raise DataError(f"StochasticTrend needs {_FEWEST_YEARS} observed years or more, shocks apart")
        if not all(priors[name].proper for name in ("level_sd", "slope_sd")):
            raise ValueError("StochasticTrend needs proper priors for level_sd and slope_sd, not flat ones")

    def warnings(self) -> list[str]:
        notes = unusual_years_note(
            self.data,
            [*self.trend.shocks, *self.schedule.years, *data_years(self.data)[:-_RECENT_YEARS]],
            Note(
                "Add such a year to the trend's",
                Option("excess_years"),
                ", or leave it out with",
                Option("shocks"),
                ".",
            ),
        )
        if listed := ", ".join(map(str, self.unusual_years)):
            text = f"The deaths of {listed} lie far outside the trend, and are taken as an excess that fades."
            notes.append(Note(text, caution=False))
        return notes
