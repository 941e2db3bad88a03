"""The death rate of all causes together under `StochasticTrend`: its variables, and their future."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data.unusual import unusual_years_note
from mortality_ppl.errors import DataError
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.priors import Prior
from mortality_ppl.model.terms import Latent, Scale, Term
from mortality_ppl.model.trend_design import Effects, Shares, TrendDesign, design_trend
from mortality_ppl.model.wandering.excess import Excess
from mortality_ppl.model.wandering.future import Ahead, Stream, accumulate, accumulated, next_steps, normals
from mortality_ppl.model.wandering.layout import MOVEMENTS, Layout
from mortality_ppl.model.wandering.shares import WanderingShares
from mortality_ppl.model.wandering.trend import MEDIANS, StochasticTrend, excess_of

_FEWEST_YEARS = 5
# The size of a cohort effect's gap between the sexes, and of an excess by movement, against the common one.
_COHORT_GAP = 0.3
_EXCESS_SIZES = np.array([1.0, 0.5, 0.25, 0.15])


@design_trend.register(StochasticTrend)
class StochasticDesign(TrendDesign[StochasticTrend]):
    wanders = True

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.data, self.trend.persistence, self.trend.length)

    @cached_property
    def excess(self) -> Excess:
        return excess_of(self.trend, self.data)

    @cached_property
    def cohort_signs(self) -> dict[str, np.ndarray]:
        """By variable, the standard deviation that it gives each sex's cohort effect, with its sign."""
        sd, sexes = self.trend.cohort_sd, self.data.deaths.sizes["sex"]
        found = {"cohort_steps": np.full(sexes, sd)} if sd else {}
        if sd and sexes == 2 and self.trend.revision > 1:
            found["cohort_gap_steps"] = _COHORT_GAP * sd * np.array([1, -1])
        return found

    @property
    def excess_sizes(self) -> np.ndarray:
        """By pattern."""
        return _EXCESS_SIZES[self.layout.patterns[1]]

    def wandering_shares(self) -> Shares:
        return WanderingShares(self.trend, self.layout, self.excess)

    def in_words(self) -> str:
        trend, excess = (
            self.trend,
            [str(year) for year in self.excess_years() if year in self.trend.excess_years],
        )
        parts = [
            f"its level and its slope wander, smoothly over about {trend.length:g} years of age; a year "
            f"later {trend.persistence:.0%} of a new slope is left"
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

    def coords(self) -> dict[str, Sequence[Any] | np.ndarray]:
        present, membership = self.layout.movements
        return {
            "movement": [MOVEMENTS[i] for i in present],
            "wave": np.arange(len(self.years) - 1),
            "pattern": np.arange(membership.shape[1]),
            "birth": self.layout.births if self.trend.cohort_sd else [],
            "excess_year": self.excess.years,
        }

    def latents(self) -> dict[str, Latent]:
        movement, spectrum = self.layout.movements[1].argmax(axis=0), self.layout.waves[0][:, None]
        scales = (Scale("level_sd", movement, np.ones_like(spectrum)), Scale("slope_sd", movement, spectrum))
        found = {"path": Latent(("wave", "pattern"), scales), "drift_shape": Latent(("sex", "age"))}
        found |= {name: Latent(("birth",)) for name in self.cohort_signs}
        if "excess_sd" in self.parameters:
            sizes = np.outer(self.excess.sizes, self.excess_sizes)
            found["excess"] = Latent(("excess_year", "pattern"), (Scale("excess_sd", np.array(0), sizes**2),))
        if "common_sd" in self.parameters:
            found["common_year"] = Latent(
                ("year",), (Scale("common_sd", np.array(0), np.ones(len(self.years))),)
            )
        return found | {"future": Latent(())}

    def excess_years(self) -> np.ndarray:
        return self.excess.years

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
        if not all(priors[name].proper for name in MEDIANS):
            raise ValueError("StochasticTrend needs proper priors for level_sd and slope_sd, not flat ones")

    def warnings(self) -> list[str]:
        return unusual_years_note(
            self.data,
            [*self.trend.shocks, *self.excess.years],
            python="Add such a year to StochasticTrend's excess_years, or leave it out with shocks.",
            shell="Add such a year to --excess-years, or leave it out with --shocks.",
        )

    def effect(self, values: Mapping[str, Array]) -> Array:
        levels = self.layout.wave_levels @ values["path"]
        if "excess" in values:
            levels = levels + self.excess.left(self.years) @ values["excess"]
        effect = self.combine(values, levels, self.years, ())
        return effect + values["common_year"][:, None, None] if "common_year" in values else effect

    def project(self, posterior: xr.Dataset, random_years: float) -> Effects:
        return _Paths(self, posterior, random_years)

    def terms(self) -> list[Term]:
        layout, patterns = self.layout, self.layout.flat_patterns
        elapsed, everywhere = (
            (self.years - self.years[-1])[:, None].astype(float),
            np.ones((1, patterns.shape[1])),
        )
        found = [
            Term("path", layout.wave_levels, patterns),
            Term("drift", elapsed, everywhere),
            Term("drift_shape", elapsed, layout.drift_root.T),
        ]
        if "excess_sd" in self.parameters:
            found.append(Term("excess", self.excess.left(self.years), patterns))
        if "common_sd" in self.parameters:
            found.append(Term("common_year", np.eye(len(self.years)), everywhere))
        # Cells with the same birth years share a row.
        shares, row = np.unique(layout.cohort_shares(self.years, 0), axis=0, return_inverse=True)
        for name, signs in self.cohort_signs.items():
            cells = row.reshape(len(self.years), 1, -1) * len(signs) + np.arange(len(signs))[:, None]
            found.append(Term(name, shares @ layout.cohort_root(0), signs[None], cells=cells.ravel()))
        return found

    def combine(
        self, values: Mapping[str, Array], levels: Array, years: np.ndarray, leading: tuple[int, ...]
    ) -> Array:
        """(*leading, year, sex, age), from the levels (*leading, year, pattern), the drift and cohorts."""
        layout, (_, sexes, ages) = self.layout, self.data.exposure.shape
        since = (years - self.years[-1])[:, None].astype(float)
        shape = values["drift_shape"].reshape((*leading, 1, -1)) @ layout.drift_root.T
        common = shape.mean(axis=-1, keepdims=True)
        effect = levels @ layout.flat_patterns + since * (values["drift"][..., None, None] + common)
        effect = effect + accumulated(since, self.trend.reversion) * (shape - common)
        effect = effect.reshape((*leading, len(years), sexes, ages))
        later = max(int(since.max()), 0)
        for name, signs in self.cohort_signs.items():
            by_cohort = values[name] @ (layout.cohort_shares(years, later) @ layout.cohort_root(later)).T
            effect = effect + signs[:, None] * by_cohort.reshape((*leading, len(years), 1, ages))
        return effect


class _Paths:
    """The `Effects` of some draws."""

    def __init__(self, design: StochasticDesign, posterior: xr.Dataset, random_years: float) -> None:
        self._design, self._random_years = design, random_years
        self._leading = (posterior.sizes["chain"], posterior.sizes["draw"])
        self._values = {
            str(name): x.values.reshape(-1, *x.shape[2:]) for name, x in posterior.data_vars.items()
        }
        self._future = Ahead(self._simulate)

    def __call__(self, years: np.ndarray) -> np.ndarray:
        design, values = self._design, dict(self._values)
        years, past, ahead = design.layout.split(years)
        levels = design.layout.wave_levels[past] @ values["path"]
        if "excess" in values:
            levels += design.excess.left(years) @ values["excess"]
        if "common_year" in values:
            levels[..., 0] += np.where(ahead > 0, 0.0, values["common_year"][:, past])
        if later := ahead.max():
            future = self._future.up_to(later)
            levels[:, ahead > 0] += future["levels"][:, ahead[ahead > 0] - 1]
            for name in design.cohort_signs:
                values[name] = np.concatenate([values[name], future[name][:, :later]], axis=1)
        effect = design.combine(values, levels, years, (len(levels),))
        return effect.reshape(*self._leading, *effect.shape[1:])

    def _simulate(self, years: int) -> dict[str, np.ndarray]:
        """What is new after the data: the patterns' levels (draw, year, pattern), and the cohorts' steps."""
        design, values = self._design, self._values
        layout, count = design.layout, values["path"].shape[-1]

        def noise(stream: Stream, width: int) -> np.ndarray:
            return normals(values["future"], stream, years, width, self._random_years)

        level_sd, slope_sd = (values[name] @ layout.movements[1] for name in ("level_sd", "slope_sd"))
        main = noise(Stream.PATHS, 2 * count + 1)
        steps = next_steps(layout, values["path"], level_sd, slope_sd, main)
        levels = accumulate(steps, np.where(layout.patterns[1] == 0, 1.0, design.trend.reversion))
        if "common_year" in values:
            levels[..., 0] += values["common_sd"][:, None] * noise(Stream.COMMON_YEARS, 1)[:, 1:, 0]
        if "excess" in values:
            sizes = values["excess_sd"][:, None, None] * design.excess_sizes
            levels += sizes * design.excess.aftershocks(noise(Stream.EXCESS, count)[:, 1:])
        found = {"levels": levels, "cohort_steps": main[:, 1:, -1].copy()}
        if "cohort_gap_steps" in values:
            found["cohort_gap_steps"] = noise(Stream.COHORT_GAP, 1)[:, 1:, 0]
        return found
