"""A trend whose level and rate of improvement wander."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.errors import DataError
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.future import Futures
from mortality_ppl.model.layout import MOVEMENTS, Layout
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import Latent, Scale, Term
from mortality_ppl.model.trend import Trend
from mortality_ppl.model.trend_design import Effects, TrendDesign, design_trend
from mortality_ppl.projection.base import SAFE_YEARS, Use

# Prior medians by movement. Thirty years say little about a slope's variance, and a prior that let it
# reach 0 would give bands that are too narrow.
_MEDIANS = {"level_sd": (0.01, 0.0075, 0.005, 0.005), "slope_sd": (0.0035, 0.002, 0.002, 0.001)}
_FEWEST_YEARS = 5
_FIXED_SHARES = (
    "The causes' shares follow a fixed curve, so the ranges of single causes are too narrow beyond a few "
    "years: in backtests their 90% bands hold about two thirds of what happens. The total is not affected."
)


@dataclass(frozen=True, kw_only=True)
class StochasticTrend(Trend):
    """A trend for forecasting: drift (t − T) + Σₚ xₚ(t) patternₚ(sex, age) + cohort(t − age).

    Each xₚ moves by a random step (``level_sd``) and a slope that is itself a damped random walk
    (``slope_sd``). The patterns are a common level, smooth shapes by age, and the same for the gap
    between the sexes; each of these four learns its own two variances. Every draw carries one future.

    Attributes
    ----------
    shocks
        Calendar years, such as ``(2020, 2021)``, whose deaths are left out of the fit.
    persistence
        The part of a slope's departure from the long-run drift that is left a year later.
    length
        In years of age: how far apart ages still move together.
    cohort_sd
        The standard deviation of the effect of a birth year on the log rate; 0 for none.
    """

    shocks: Sequence[int] = ()
    persistence: float = 0.95
    length: float = 20.0
    cohort_sd: float = 0.08

    def __post_init__(self) -> None:
        shocks = np.atleast_1d(self.shocks)
        if (
            shocks.dtype.kind not in "iuf"
            or not ((shocks >= 1000) & (shocks <= 3000) & (shocks % 1 == 0)).all()
        ):
            raise ValueError(f"shocks are calendar years, such as (2020, 2021), not {self.shocks!r}")
        object.__setattr__(self, "shocks", tuple(sorted({int(year) for year in shocks})))
        if not 0 < self.persistence < 1:
            raise ValueError(f"persistence must lie between 0 and 1, not {self.persistence!r}")
        if not 0 < self.length < np.inf:
            raise ValueError(f"length must be above 0, not {self.length!r}")
        if not 0 <= self.cohort_sd < np.inf:
            raise ValueError(f"cohort_sd must be at least 0, not {self.cohort_sd!r}")

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        present = Layout(data, self.persistence, self.length).movements[0]
        found = {"drift": Parameter(Prior("Normal", mu=-0.015, sigma=0.01), ())}
        for name, medians in _MEDIANS.items():
            prior = Prior("LogNormal", mu=np.log(medians)[present], sigma=0.5)
            found[name] = Parameter(prior, ("movement",), positive=True)
        return found


@design_trend.register(StochasticTrend)
class StochasticDesign(TrendDesign[StochasticTrend]):
    wanders = True

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.data, self.trend.persistence, self.trend.length)

    def coords(self) -> dict[str, Sequence[Any] | np.ndarray]:
        present, membership = self.layout.movements
        return {
            "movement": [MOVEMENTS[i] for i in present],
            "wave": np.arange(len(self.years) - 1),
            "pattern": np.arange(membership.shape[1]),
            "birth": self.layout.births if self.trend.cohort_sd else [],
        }

    def latents(self) -> dict[str, Latent]:
        movement, spectrum = self.layout.movements[1].argmax(axis=0), self.layout.waves[0][:, None]
        scales = (Scale("level_sd", movement, np.ones_like(spectrum)), Scale("slope_sd", movement, spectrum))
        found = {"path": Latent(("wave", "pattern"), scales), "drift_shape": Latent(("sex", "age"))}
        if self.trend.cohort_sd:
            found["cohort_steps"] = Latent(("birth",))
        return found | {"future": Latent(())}

    def skipped_years(self) -> Sequence[int]:
        return self.trend.shocks

    def sigma_prior(self) -> Prior:
        # A random walk can stand in for a small factor, so the data alone do not keep σ from 0.
        return Prior("LogNormal", mu=np.log(0.02), sigma=0.8)

    def check(self, priors: Mapping[str, Prior]) -> None:
        used = self.data.observed.any(("sex", "age", "cause")).values & ~np.isin(
            self.years, self.trend.shocks
        )
        if used.sum() < _FEWEST_YEARS:
            raise DataError(f"StochasticTrend needs {_FEWEST_YEARS} observed years or more, shocks apart")
        if not all(priors[name].proper for name in _MEDIANS):
            raise ValueError("StochasticTrend needs proper priors for level_sd and slope_sd, not flat ones")

    def effect(self, values: Mapping[str, Array]) -> Array:
        return self._effect(values, self.layout.wave_levels @ values["path"], self.years, (), 0)

    def project(self, posterior: xr.Dataset, random_years: float) -> Effects:
        layout, futures = self.layout, Futures(self.layout, posterior, random_years)
        first, last = self.years[[0, -1]]
        leading = (posterior.sizes["chain"], posterior.sizes["draw"])
        draws = {str(name): variable.values for name, variable in posterior.data_vars.items()}

        def effects(years: np.ndarray) -> np.ndarray:
            if np.isinf(years).any() or (years < first).any():
                raise ValueError(f"a StochasticTrend has rates from {first} on, and no long-term limit")
            years, values = years.astype(int), dict(draws)
            levels = layout.wave_levels[np.minimum(years, last) - first] @ values["path"]
            if (later := max(int(years.max() - last), 0)) > 0:
                future, ahead = futures.up_to(later), years > last
                chosen = future.levels[:, years[ahead] - last - 1]
                levels[:, :, ahead] = chosen.reshape(*leading, ahead.sum(), -1)
                if self.trend.cohort_sd:
                    steps = future.cohort_steps[:, :later].reshape(*leading, later)
                    values["cohort_steps"] = np.concatenate([values["cohort_steps"], steps], axis=-1)
            return self._effect(values, levels, years, leading, later)

        return effects

    def cautions(self, last_year: float, use: Use) -> list[str]:
        if (
            use == "causes"
            and self.data.deaths.sizes["cause"] > 1
            and last_year > self.years[-1] + SAFE_YEARS
        ):
            return [_FIXED_SHARES]
        return []

    def terms(self) -> list[Term]:
        layout, patterns = self.layout, self.layout.patterns[0]
        elapsed = (self.years - self.years[-1])[:, None].astype(float)
        found = [
            Term("path", layout.wave_levels, patterns.reshape(len(patterns), -1)),
            Term("drift", elapsed, np.ones((1, patterns[0].size))),
            Term("drift_shape", elapsed, layout.drift_root.T),
        ]
        if self.trend.cohort_sd:
            # Cells with the same birth years share a row.
            shares, row = np.unique(layout.cohort_shares(self.years, 0), axis=0, return_inverse=True)
            cells = np.broadcast_to(row.reshape(len(self.years), 1, -1), self.data.exposure.shape).ravel()
            left = self.trend.cohort_sd * shares @ layout.cohort_root(0)
            found.append(Term("cohort_steps", left, np.ones((1, 1)), cells=cells))
        return found

    def _effect(
        self,
        values: Mapping[str, Array],
        levels: Array,
        years: np.ndarray,
        leading: tuple[int, ...],
        later: int,
    ) -> Array:
        """(*leading, year, sex, age), from the levels (*leading, year, pattern) and ``later`` new cohorts."""
        layout, patterns = self.layout, self.layout.patterns[0]
        grid = (*leading, len(years), *patterns.shape[1:])
        drift = (
            values["drift"][..., None] + values["drift_shape"].reshape((*leading, -1)) @ layout.drift_root.T
        )
        elapsed = (years - layout.years[-1])[:, None].astype(float)
        effect = (levels @ patterns.reshape(len(patterns), -1) + elapsed * drift[..., None, :]).reshape(grid)
        if not self.trend.cohort_sd:
            return effect
        design = self.trend.cohort_sd * layout.cohort_shares(years, later) @ layout.cohort_root(later)
        return effect + (values["cohort_steps"] @ design.T).reshape((*leading, len(years), 1, -1))
