"""The options of a trend whose level and rate of improvement wander."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.data.unusual import PANDEMIC_YEARS
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.trend import Trend
from mortality_ppl.model.wandering.excess import Excess
from mortality_ppl.model.wandering.layout import Layout

# Prior medians by movement. Thirty years say little about a slope's variance, and a prior that let it
# reach 0 would give bands that are too narrow.
MEDIANS = {"level_sd": (0.01, 0.0075, 0.005, 0.005), "slope_sd": (0.0035, 0.002, 0.002, 0.001)}


@dataclass(frozen=True, kw_only=True)
class StochasticTrend(Trend):
    """A trend for forecasting: drift (t − T) + Σₚ xₚ(t) patternₚ(sex, age) + cohort(t − age) + excess.

    Each xₚ moves by a random step (``level_sd``) and a slope that is itself a damped random walk
    (``slope_sd``). The patterns are a common level, smooth shapes by age, and the same for the gap
    between the sexes; each of these four learns its own two variances. Every draw carries one future.

    With several causes each one's share wanders in the same way, unless the model is given a
    ``weight_trend``, and the causes have good and bad years in common.

    Attributes
    ----------
    shocks
        Calendar years whose deaths are left out of the fit.
    persistence
        The part of a slope's departure from the long-run drift that is left a year later.
    length
        In years of age: how far apart ages still move together.
    cohort_sd
        The standard deviation of the effect of a birth year on the log rate; 0 for none.
    excess_years
        Years that may hold an excess of deaths apart from the trend, such as ``(1918, 1919)``. The years
        after them get smaller aftershocks. Those outside the data have no effect.
    fading
        The part of an excess that is left a year later.
    reversion
        In forecasts, the part of a new gap between ages or sexes that is left a year later. With 1 they
        drift apart without limit.
    coding_changes
        The first years under a new coding of the causes. Each is a step in the shares, not volatility.
    revision
        1 in a fit that was saved in format 1, whose sexes share their cohort effects and whose causes have
        no years in common. Otherwise leave it as it is.
    """

    shocks: Sequence[int] = ()
    persistence: float = 0.9
    length: float = 20.0
    cohort_sd: float = 0.08
    excess_years: Sequence[int] = PANDEMIC_YEARS
    fading: float = 0.6
    reversion: float = 0.95
    coding_changes: Sequence[int] = ()
    revision: int = field(default=2, repr=False)

    def __post_init__(self) -> None:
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
        if self.revision not in (1, 2):
            raise ValueError(f"revision must be 1 or 2, not {self.revision!r}")

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        present = Layout(data, self.persistence, self.length).movements[0]
        found = {"drift": Parameter(Prior("Normal", mu=-0.015, sigma=0.01), ())}
        for name, medians in MEDIANS.items():
            found[name] = spread(np.array(medians)[present], 0.5, "movement")
        if excess_of(self, data).years.size:
            found["excess_sd"] = spread(0.05, 0.8)
        if self.revision > 1 and data.deaths.sizes["cause"] > 1:
            found["common_sd"] = spread(0.02, 0.6)
        return found


def excess_of(trend: StochasticTrend, data: MortalityData) -> Excess:
    named = [year for year in trend.excess_years if year not in trend.shocks]
    return Excess.of(data.deaths["year"].values, named, trend.fading)


def spread(median: float | np.ndarray, log_sd: float, *dims: str) -> Parameter:
    """A standard deviation with a log-normal prior."""
    return Parameter(Prior("LogNormal", mu=np.log(median), sigma=log_sd), dims, positive=True)
