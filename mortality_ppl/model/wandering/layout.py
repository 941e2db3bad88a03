"""The fixed matrices of `StochasticTrend`. They depend on the table's labels alone, never on its counts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortality_ppl.data import MortalityData

MOVEMENTS = ("common", "by age", "sex gap", "sex gap by age")
_OPEN_WIDTH = 10
_COHORT_MEMORY = 20.0


def matern(ages: np.ndarray, length: float) -> np.ndarray:
    """Matérn 3/2 correlations: smooth over ages, and forgotten beyond ``length`` years."""
    distance = np.sqrt(3) * np.abs(ages[:, None] - ages) / length
    return (1 + distance) * np.exp(-distance)


def matern_root(ages: np.ndarray, length: float) -> np.ndarray:
    return np.linalg.cholesky(matern(ages, length) + 1e-9 * np.eye(len(ages)))


@dataclass(frozen=True, eq=False)
class Layout:
    """Patterns over sex and age, waves over the years, and birth years."""

    data: MortalityData
    persistence: float
    length: float

    cohort_persistence = float(np.exp(-1 / _COHORT_MEMORY))

    @cached_property
    def years(self) -> np.ndarray:
        return self.data.deaths["year"].values

    @cached_property
    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The ways in which rates move together, as (pattern, sex, age), and each one's `MOVEMENTS` index.

        The shapes by age are the leading principal components of `matern`, less its mean over the ages.
        """
        ages, sexes = len(self._middles), self.data.deaths.sizes["sex"]
        centre = np.eye(ages) - 1 / ages
        variances, shapes = _components(centre @ matern(self._middles, self.length) @ centre)
        shapes = (shapes * np.sqrt(np.abs(variances) * ages / max(variances.sum(), 1e-12))).T[: ages - 1]
        span, level = int(self._widths.sum()), np.ones((1, ages))
        parts = [(np.ones(sexes), level), (np.ones(sexes), shapes[: 2 + span // 12])]
        if sexes == 2:
            parts += [(np.array([1, -1]), level), (np.array([1, -1]), shapes[: 1 + span // 25])]
        stacked = np.concatenate([sign[:, None] * rows[:, None] for sign, rows in parts])
        return stacked, np.repeat(np.arange(len(parts)), [len(rows) for _, rows in parts])

    @cached_property
    def flat_patterns(self) -> np.ndarray:
        """(pattern, sex × age)."""
        return self.patterns[0].reshape(len(self.patterns[0]), -1)

    def split(self, years: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The years as integers, the position of the nearest year of data, and the years since the data."""
        first, last = self.years[[0, -1]]
        if np.isinf(years).any() or (years < first).any():
            raise ValueError(f"a StochasticTrend has rates from {first} on, and no long-term limit")
        years = years.astype(int)
        return years, np.minimum(years, last) - first, np.maximum(years - last, 0)

    @cached_property
    def movements(self) -> tuple[list[int], np.ndarray]:
        """The movements that this table has, and the 0/1 matrix (movement, pattern)."""
        present = np.unique(self.patterns[1])
        return present.tolist(), (present[:, None] == self.patterns[1]).astype(float)

    @cached_property
    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances and axes (step, wave) of a stationary AR(1) slope with unit innovations.

        A random walk's steps are independent on any orthonormal axes, so on these both parts are.
        """
        steps = np.arange(len(self.years) - 1)
        return _components(self.persistence ** np.abs(steps[:, None] - steps) / (1 - self.persistence**2))

    @cached_property
    def wave_levels(self) -> np.ndarray:
        """Each wave's steps added up to a level that is 0 in the last year: (year, wave)."""
        levels = np.vstack([np.zeros(len(self.years) - 1), self.waves[1].cumsum(axis=0)])
        return levels - levels[-1]

    @cached_property
    def drift_root(self) -> np.ndarray:
        """Turns standard normals (sex × age) into a smooth drift, most of it common to the sexes."""
        sexes = self.data.deaths.sizes["sex"]
        between = np.linalg.cholesky(0.75 + 0.5 * np.eye(sexes))
        return 0.005 * np.kron(between, matern_root(self._middles, self.length))

    @cached_property
    def births(self) -> np.ndarray:
        """Every birth year in the table."""
        ages = self.data.deaths["age"].values
        return np.arange(self.years[0] - ages[-1] - self._widths[-1] + 1, self.years[-1] - ages[0] + 1)

    def cohort_root(self, later: int) -> np.ndarray:
        """Turns standard normals into a stationary AR(1) of variance 1, over `births` and ``later`` more."""
        steps, phi = np.arange(len(self.births) + later), self.cohort_persistence
        root = np.tril(phi ** np.abs(steps[:, None] - steps))
        return root * np.where(steps > 0, np.sqrt(1 - phi**2), 1.0)

    def cohort_shares(self, years: np.ndarray, later: int) -> np.ndarray:
        """The share of each birth year in each cell: (year × age, birth)."""
        born = self.births[0] + np.arange(len(self.births) + later)
        within = (years[:, None] - self.data.deaths["age"].values)[..., None] - born
        widths = self._widths[:, None]
        return (((within >= 0) & (within < widths)) / widths).reshape(-1, len(born))

    @cached_property
    def _widths(self) -> np.ndarray:
        widths = self.data.deaths["age_width"].values
        return np.where(np.isinf(widths), _OPEN_WIDTH, widths).astype(int)

    @cached_property
    def _middles(self) -> np.ndarray:
        return self.data.deaths["age"].values + self._widths / 2


def _components(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Largest first, and with fixed signs: a saved fit must mean the same under another LAPACK."""
    variances, axes = np.linalg.eigh(covariance)
    return variances[::-1], (axes * np.where(axes[0] < 0, -1, 1))[:, ::-1]
