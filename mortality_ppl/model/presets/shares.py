"""The causes' shares under the stochastic trend.

Each cause's score in the softmax gets the components that the total has: paths, cohort effects and an excess.
It also gets a step at each change of coding. The shares add up to 1, and leave the total alone. Each cause
learns its own variances, around pooled ones.

What the total does beyond the causes' own moves goes to them by their loadings. So a cause such as cancer,
which hardly moves with the total, is as steady as its own past.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortality_ppl.data.withheld import cause_loadings, cause_volatilities
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.causes import Absence, CodingSteps, Passing
from mortality_ppl.model.components.cohorts import CauseCohorts
from mortality_ppl.model.components.curves import ShareLevel
from mortality_ppl.model.components.excess import Excess
from mortality_ppl.model.components.periods import AgePaths, Path
from mortality_ppl.model.grid import Patterns, age_widths, years_since
from mortality_ppl.model.noise import Stream
from mortality_ppl.model.presets import profile
from mortality_ppl.model.presets.base import Shares
from mortality_ppl.model.priors import Parameter, Pooled, Prior, spread

_SIZES = np.array([1.0, 0.4, 0.3, 0.15])  # by movement, against the common level's
_USUAL_DRIFT = -0.01  # of every cause, before its loading on the rest of the total's change
_KEPT = 0.99  # of a share's move, a year later
_COHORT_SIZES = 0.08 * np.array([[1.0, 1.0], [0.5, -0.5]])  # (pattern, sex)


@dataclass(frozen=True, eq=False)
class StochasticShares(Shares):
    """With ``cohorts``, each cause has cohort effects of its own."""

    cohorts: bool = True

    @cached_property
    def loadings(self) -> np.ndarray:
        return cause_loadings(self.data)

    @cached_property
    def volatilities(self) -> np.ndarray:
        """By cause: a factor on the priors of its sizes.

        One wide prior for all would leave it open whether a wild year is the factor's, the level's or the
        slope's, and NUTS does not pass between those modes.
        """
        return cause_volatilities(self.data)

    def usual_change(self, years: np.ndarray) -> np.ndarray:
        usual = _USUAL_DRIFT * profile.usual_improvement(self.data).values
        return years_since(self.data, years)[:, None, None] * usual

    @cached_property
    def patterns(self) -> Patterns:
        every = Patterns.of(self.data, self.length)
        rank = np.arange(len(every)) - np.searchsorted(every.movement, every.movement)
        span = int(age_widths(self.data).sum())
        counts = np.array([1, 1 + span // 20, 1, span // 60])
        chosen = every.select(rank < counts[every.movement], "share_pattern")
        return chosen.times(_SIZES[chosen.movement, None, None])

    def components(self) -> list[Component]:
        found = [ShareLevel(), Absence(self.in_use), *self._paths()]
        if self.cohorts and (sizes := profile.cohort_sizes(self.data)).any():
            sexes = self.data.deaths.sizes["sex"]
            by_sex = _COHORT_SIZES[:sexes, :sexes, None] * sizes
            found.append(CauseCohorts(Patterns(by_sex, np.array([0, 2])[:sexes], "cohort_pattern")))
        if self.schedule.years.size:
            found.append(self._excess())
        if self.passing.any():
            found.append(Passing(self.passing, self.schedule.fading))
        if self.changes.size:
            found.append(CodingSteps(self.changes, self.patterns))
        return found

    def sigma_prior(self, factors: Sequence[str]) -> Prior:
        """Usually about 0.012. An inverse gamma rules out the tiny values among which NUTS sticks.

        Its long upper tail leaves room for a cause such as influenza.
        """
        # A pandemic's cause has its excess for its swings. A large factor would bend the other causes' rates.
        alpha = np.where(self.passing_among(factors), 100, 3)
        sizes = self._sizes[[self.data.deaths.indexes["cause"].get_loc(factor) for factor in factors]]
        return Prior("InverseGamma", alpha=alpha, beta=0.012 * sizes * alpha)

    @property
    def _sizes(self) -> np.ndarray:
        return np.where(self.passing, 1.0, self.volatilities)

    def _paths(self) -> list[Component]:
        common = Path(
            name="share_path",
            pattern=self.patterns.values[0],
            level_sd="share_level_sd",
            slope_sd="share_slope_sd",
            priors=self._pooled("share_level", 0.01 * self._sizes, 0.35)
            | self._pooled("share_slope", 0.003 * self._sizes**0.5, 0.35),
            persistence=self.persistence**0.5,
            kept=_KEPT,
            stream=Stream.SHARES,
            by_cause=True,
        )
        if len(self.patterns) == 1:
            return [common]
        shapes = AgePaths(
            name="share_shape_path",
            patterns=self.patterns.select(slice(1, None), "share_shape"),
            slope=0.2,
            persistence=self.persistence**0.5,
            kept=_KEPT,
            stream=Stream.SHARE_SHAPES,
            sd="share_shape_sd",
            priors=self._pooled("share_shape", 0.02, 0.5),
            by_cause=True,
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
            least_sd=0.0,
        )

    def _pooled(self, name: str, median: np.ndarray | float, log_sd: float) -> dict[str, Parameter]:
        """Each cause's standard deviation, and the factor that all of them share.

        A pandemic's cause has its excess for its swings, and a path that learnt from them would never end.
        """
        prior = Prior("LogNormal", mu=np.log(median), sigma=np.where(self.passing, 0.05, log_sd))
        own = Pooled(prior, ("cause",), positive=True, pool=f"{name}_pool")
        return {f"{name}_pool": spread(1, 0.3), f"{name}_sd": own}
