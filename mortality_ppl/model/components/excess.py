"""An excess of deaths in named years, which fades."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import Patterns
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter
from mortality_ppl.model.terms import Latent, Scale, ScaledLatent, Term

_NEGLIGIBLE = 0.05  # of a named year's size


@dataclass(frozen=True, eq=False)
class Schedule:
    """The ``years`` of the data that add a shock, and the ``sizes`` of those shocks' standard deviations.

    A named year has size 1. In the years after it the size fades as the excess itself does, also beyond the
    data: a pandemic does not stop on the day that a table ends.
    ``to_come`` are the named years after the data.
    """

    years: np.ndarray
    sizes: np.ndarray
    fading: float
    last: int
    to_come: tuple[int, ...]

    @classmethod
    def of(cls, calendar: np.ndarray, named: Sequence[int], fading: float) -> Schedule:
        sizes = np.zeros(len(calendar))
        for i, year in enumerate(calendar):
            before = sizes[i - 1] if i else 0.0
            sizes[i] = 1.0 if year in named else fading * before
        kept = sizes >= _NEGLIGIBLE
        last = int(calendar[-1])
        return cls(calendar[kept], sizes[kept], fading, last, tuple(year for year in named if year > last))

    @property
    def last_size(self) -> float:
        return self.sizes[-1] if self.years[-1] == self.last else 0.0

    def left(self, years: np.ndarray) -> np.ndarray:
        """The part of each shock that is left in these years: (year, shock)."""
        since = years[:, None] - self.years
        return np.where(since >= 0, self.fading ** np.maximum(since, 0), 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Excess(Component):
    """Shocks with the standard deviation ``name``_sd, times the year's size and the pattern's ``sizes``.

    In a named year still to come the common shock has at least ``least_sd``, however mild the years so far.

    By cause, the ``passing`` ones began with the excess. Their shocks keep size 1, and do not fade after the
    data, since such a cause fades as a whole.
    """

    name: str
    schedule: Schedule
    patterns: Patterns
    sizes: np.ndarray
    sd: Parameter
    stream: int
    least_sd: float
    passing: np.ndarray | None = None

    @property
    def by_cause(self) -> bool:
        return self.passing is not None

    def coords(self, data: MortalityData) -> Coords:
        return {"excess_year": self.schedule.years, **self.patterns.coords}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {f"{self.name}_sd": self.sd}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        dims = ("excess_year", *self.patterns.dims)
        element = np.array(0)
        by_year = self.schedule.sizes
        if self.passing is not None:
            dims = ("cause", *dims)
            element = np.arange(len(self.passing))[:, None, None]
            by_year = np.where(self.passing[:, None], 1.0, by_year)
        scale = Scale(f"{self.name}_sd", element, (by_year[..., None] * self.sizes) ** 2)
        return {self.name: ScaledLatent(dims, parts=(scale,))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        return [Term(self.name, self.schedule.left(years), self.patterns.values, by_cause=self.by_cause)]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        sd = draws[f"{self.name}_sd"]
        normals = noise.of_stream(self.stream, sd[0].size * len(self.patterns))[:, 1:]
        normals = np.moveaxis(normals.reshape(*normals.shape[:2], *sd.shape[1:], -1), 1, -2)
        levels = self._aftershocks(sd[..., None, None], noise.years) * normals
        for year in range(1, len(noise.years)):
            levels[..., year, :] += self.schedule.fading * levels[..., year - 1, :]
        if self.passing is not None:
            left = self.schedule.left(np.append(self.schedule.last, noise.years))
            levels[:, self.passing] += (left[0] - left[1:]) @ draws[self.name][:, self.passing]
        return [Term(levels, np.eye(len(noise.years)), self.patterns.values, by_cause=self.by_cause)]

    def _aftershocks(self, sd: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The standard deviations (..., year, pattern) of the shocks in the years after the data."""
        schedule = self.schedule
        whole = sd * self.sizes
        least = np.where(self.patterns.movement == 0, self.least_sd, 0.0)
        size = whole * schedule.last_size
        sizes = []
        for year in years:
            size = np.maximum(whole, least) if year in schedule.to_come else schedule.fading * size
            sizes.append(size)
        return np.concatenate(sizes, axis=-2)
