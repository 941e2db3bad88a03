"""Shares of the causes that wander.

Each cause's score in the softmax gets Σₚ yₚ(t) patternₚ(sex, age), where y has a drift, a wandering path
like the total's, an excess, and a step at each change of coding. Only the scores' differences matter, so the
shares add up to 1 and leave the total alone. Each cause learns its own variances, around pooled ones.

The shapes by age and sex take only the slow waves of the past. The quick ones would triple the model's size,
and say nothing of the years to come.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data.container.withheld import causes_in_use
from mortality_ppl.model.arrays import Array, math_for
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import Latent, Scale, Term
from mortality_ppl.model.trend_design import Effects, Shares
from mortality_ppl.model.wandering.coding import coding_notes
from mortality_ppl.model.wandering.excess import Excess
from mortality_ppl.model.wandering.future import Ahead, Stream, accumulate, accumulated, next_steps, normals
from mortality_ppl.model.wandering.layout import Layout
from mortality_ppl.model.wandering.trend import StochasticTrend, spread

ABSENT = -40.0
"""The score of a cause in a year in which it is not in use."""

# By movement: how many of the total's patterns a share takes, and their size against the common level's.
_COUNTS = (1, 2, 1, 0)
_SIZES = np.array([1.0, 0.4, 0.3])
_DRIFT_SD = 0.01
_STEP_SD = 0.3
_KEPT = 0.98  # of a share's move, a year later; in forecasts only
_YEARS_PER_WAVE = 3
_CHUNK = 250  # draws simulated at once


class WanderingShares(Shares):
    wander = True

    def __init__(self, trend: StochasticTrend, layout: Layout, excess: Excess) -> None:
        self.trend, self.layout, self.excess = trend, layout, excess
        self.years, self.causes = layout.years, layout.data.deaths["cause"].values
        movement = layout.patterns[1]
        rank = np.arange(len(movement)) - np.searchsorted(movement, movement)
        chosen = rank < np.array(_COUNTS)[movement]
        self.patterns = _SIZES[movement[chosen], None] * layout.flat_patterns[chosen]
        self.slow_waves = -(-(len(self.years) - 1) // _YEARS_PER_WAVE)
        self.changes = np.array([y for y in trend.coding_changes if self.years[0] < y <= self.years[-1]], int)

    @cached_property
    def in_use(self) -> np.ndarray:
        return causes_in_use(self.layout.data)

    @cached_property
    def pandemic_causes(self) -> np.ndarray:
        """True for a cause that began in a year of excess, as COVID-19 did. It fades with the excess."""
        first = self.years[self.in_use.argmax(axis=0)]
        return ~self.in_use[0] & np.isin(first, self.excess.years[self.excess.sizes == 1])

    def used(self) -> np.ndarray:
        return self.in_use

    def born_of_excess(self) -> np.ndarray:
        return self.pandemic_causes

    def slope_prior(self) -> Prior:
        # The drift carries what is smooth over the ages, and v only the rest.
        return Prior("Normal", mu=0, sigma=0.003)

    def sigma_prior(self, factors: Sequence[str]) -> Prior:
        # A pandemic's cause has its excess for its swings. A large factor would bend the other causes' rates.
        passing = self.pandemic_causes[np.isin(self.causes, factors)]
        return Prior("LogNormal", mu=np.log(0.02), sigma=np.where(passing, 0.1, 0.5))

    def coords(self) -> dict[str, Sequence[Any] | np.ndarray]:
        patterns = np.arange(len(self.patterns))
        return {
            "share_pattern": patterns,
            "share_shape": patterns[1:],
            "slow_wave": np.arange(self.slow_waves),
            "coding_change": self.changes,
        }

    def parameters(self) -> dict[str, Parameter]:
        found = {
            "share_level_pool": spread(1, 0.5),
            "share_slope_pool": spread(1, 0.5),
            "share_level_sd": spread(0.02, 0.7, "cause"),
            "share_slope_sd": spread(0.005, 0.5, "cause"),
        }
        if self.excess.years.size:
            # A few years cannot rule out a tiny value, and under a wider prior NUTS diverges down there.
            found["share_excess_sd"] = spread(np.where(self.pandemic_causes, 0.5, 0.03), 0.4, "cause")
        return found

    def pools(self) -> dict[str, str]:
        return {"share_level_sd": "share_level_pool", "share_slope_sd": "share_slope_pool"}

    def latents(self) -> dict[str, Latent]:
        cause, spectrum = np.arange(len(self.causes))[:, None], self.layout.waves[0]

        def scales(cause: np.ndarray, spectrum: np.ndarray) -> tuple[Scale, Scale]:
            return Scale("share_level_sd", cause, np.ones_like(spectrum)), Scale(
                "share_slope_sd", cause, spectrum
            )

        found = {
            "share_path": Latent(("cause", "wave"), scales(cause, spectrum)),
            "share_drift": Latent(("cause", "share_pattern")),
        }
        if len(self.patterns) > 1:
            slow = scales(cause[..., None], spectrum[: self.slow_waves, None])
            found["share_shape_path"] = Latent(("cause", "slow_wave", "share_shape"), slow)
        if self.excess.years.size:
            sizes = np.where(self.pandemic_causes[:, None], 1.0, self.excess.sizes)
            scale = Scale("share_excess_sd", cause[..., None], sizes[..., None] ** 2)
            found["share_excess"] = Latent(("cause", "excess_year", "share_pattern"), (scale,))
        if self.changes.size:
            found["share_step"] = Latent(("cause", "coding_change", "share_pattern"))
        return found

    def warnings(self) -> list[str]:
        return coding_notes(
            self.layout.data,
            [*self.changes, *self.excess.years, *self.trend.shocks],
            self.trend.coding_changes,
        )

    def offset(self) -> np.ndarray:
        return np.where(self.in_use, 0.0, ABSENT)

    def terms(self) -> list[Term]:
        parts = [
            (name, basis, rows @ self.patterns) for name, (basis, rows) in self._parts(self.years).items()
        ]
        return [Term(*part, part=k, cause=k) for k in range(len(self.causes)) for part in parts]

    def scores(self, values: Mapping[str, Array]) -> Array:
        return self._spread_out(self._levels(values, self.years, ()), ()) + self.offset()[:, None, None]

    def project(self, posterior: xr.Dataset, random_years: float) -> Effects:
        values = {str(name): x.values.reshape(-1, *x.shape[2:]) for name, x in posterior.data_vars.items()}
        leading, draws = (posterior.sizes["chain"], posterior.sizes["draw"]), len(values["future"])

        def simulate(years: int) -> np.ndarray:
            parts = ({name: x[i : i + _CHUNK] for name, x in values.items()} for i in range(0, draws, _CHUNK))
            return np.concatenate([self._new_levels(part, years, random_years) for part in parts])

        future = Ahead(simulate)

        def scores(years: np.ndarray) -> np.ndarray:
            years, past, ahead = self.layout.split(years)
            levels = self._levels(values, years, (draws,))
            if ahead.any():
                levels[:, :, ahead > 0] += future.up_to(ahead.max())[:, :, ahead[ahead > 0] - 1]
            fade = np.outer(ahead, self.pandemic_causes) * np.log(max(self.trend.fading, 1e-9))
            offset = np.maximum(self.offset()[past] + fade, ABSENT)
            return self._spread_out(levels, leading) + offset[:, None, None]

        return scores

    def _parts(self, years: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By variable: its basis over the years, and the 0/1 matrix that takes it to its patterns."""
        years, past, _ = self.layout.split(years)
        since, every = (years - self.years[-1])[:, None].astype(float), np.eye(len(self.patterns))
        waves = self.layout.wave_levels[past]
        found = {
            "share_path": (waves, every[:1]),
            "share_drift": (_DRIFT_SD * accumulated(since, _KEPT), every),
        }
        if len(every) > 1:
            found["share_shape_path"] = (waves[:, : self.slow_waves], every[1:])
        if self.excess.years.size:
            found["share_excess"] = (self.excess.left(years), every)
        if self.changes.size:
            found["share_step"] = (_STEP_SD * (years[:, None] < self.changes), every)
        return found

    def _levels(self, values: Mapping[str, Array], years: np.ndarray, leading: tuple[int, ...]) -> Array:
        """y as far as the data's years decide it: (*leading, cause, year, pattern)."""
        return sum(
            basis @ values[name].reshape((*leading, len(self.causes), basis.shape[1], len(rows))) @ rows
            for name, (basis, rows) in self._parts(years).items()
        )

    def _spread_out(self, levels: Array, leading: tuple[int, ...]) -> Array:
        """From y to scores (*leading, year, sex, age, cause)."""
        grid = (*leading, len(self.causes), -1, *self.layout.data.exposure.shape[1:])
        return math_for(levels).moveaxis((levels @ self.patterns).reshape(grid), -4, -1)

    def _new_levels(self, values: Mapping[str, np.ndarray], years: int, random_years: float) -> np.ndarray:
        """What the years after the data add to y: (draw, cause, year, pattern)."""
        seeds, causes, levels = values["future"], len(self.causes), []
        noise = normals(seeds, Stream.SHARES, years, 2 * causes * len(self.patterns), random_years)
        for p, own in enumerate(np.split(noise, len(self.patterns), axis=-1)):
            path = values["share_shape_path"][..., p - 1] if p else values["share_path"]
            steps = next_steps(self.layout, path.mT, values["share_level_sd"], values["share_slope_sd"], own)
            levels.append(accumulate(steps, _KEPT).mT)
        new = np.stack(levels, axis=-1)
        if self.excess.years.size:
            count, passing = len(self.patterns), self.pandemic_causes
            noise = normals(seeds, Stream.SHARE_EXCESS, years, causes * count, random_years)
            shocks = self.excess.aftershocks(noise[:, 1:]).reshape(len(seeds), years, causes, count)
            new += values["share_excess_sd"][..., None, None] * shocks.transpose(0, 2, 1, 3)
            # A cause of the pandemic fades as a whole, from its last level; its excess must not fade as well.
            left = self.excess.left(self.years[-1] + np.arange(years + 1))
            new[:, passing] += (left[0] - left[1:]) @ values["share_excess"][:, passing]
        return new.astype(np.float32)
