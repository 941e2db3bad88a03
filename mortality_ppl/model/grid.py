"""The ages and years of a table, and smooth shapes over them. Nothing here depends on the counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.trend import PAPERS_TREND
from mortality_ppl.notes import Note

_OPEN_WIDTH = 10
_RECENT_YEARS = 15


def data_years(data: MortalityData) -> np.ndarray:
    return data.deaths["year"].values


def age_widths(data: MortalityData) -> np.ndarray:
    """In whole years. An open group counts as ten."""
    widths = data.deaths["age_width"].values
    return np.where(np.isinf(widths), _OPEN_WIDTH, widths).astype(int)


def middle_ages(data: MortalityData) -> np.ndarray:
    return data.deaths["age"].values + age_widths(data) / 2


def typical_ages(data: MortalityData) -> np.ndarray:
    """The age that stands for each group. For an open one it is near the mean age of its deaths."""
    lowest = data.deaths["age"].values
    is_open = np.isinf(data.deaths["age_width"].values)
    return np.where(is_open, np.maximum(48 + lowest / 2, lowest + 2), middle_ages(data))


def years_since(data: MortalityData, years: np.ndarray) -> np.ndarray:
    """Whole years since the data's last, for a component that has no past before the data and no limit."""
    first, last = data_years(data)[[0, -1]]
    if np.isinf(years).any() or (years < first).any():
        text = f"a StochasticTrend has rates from {first} on, and no long-term limit."
        raise ValueError(Note(text, "For a curve over all years use", PAPERS_TREND, "."))
    return years.astype(int) - last


def roughness(data: MortalityData, years: np.ndarray) -> np.ndarray:
    """1 in the data's last 15 years, and in proportion further back.

    Mortality moved more roughly then, and was counted less well. That must not set the size of the future.
    """
    return np.maximum((data_years(data)[-1] - years) / _RECENT_YEARS, 1)


def matern(ages: np.ndarray, length: float, others: np.ndarray | None = None) -> np.ndarray:
    """Matérn 3/2 correlations: smooth over ages or years, and forgotten beyond ``length`` of them."""
    distance = np.sqrt(3) * np.abs(ages[:, None] - (ages if others is None else others)) / length
    return (1 + distance) * np.exp(-distance)


def matern_root(ages: np.ndarray, length: float) -> np.ndarray:
    return np.linalg.cholesky(matern(ages, length) + 1e-9 * np.eye(len(ages)))


def principal_components(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variances and axes, largest first. The signs are fixed, so a saved fit survives another LAPACK."""
    variances, axes = np.linalg.eigh(covariance)
    return variances[::-1], (axes * np.where(axes[:1] < 0, -1, 1))[:, ::-1]


@dataclass(frozen=True, eq=False)
class Patterns:
    """Ways in which rates move together: ``values`` (pattern, sex, age), and each one's kind of ``movement``.

    That is 0 for the common level, 1 by age, 2 for the gap between the sexes, and 3 for that gap by age.
    ``dim`` names the patterns' dim; a single pattern needs none.
    """

    values: np.ndarray
    movement: np.ndarray
    dim: str | None = None

    @classmethod
    def of(cls, data: MortalityData, length: float) -> Patterns:
        """A common level, smooth shapes by age, and the same for the gap between the sexes.

        The shapes are the leading principal components of `matern`, less its mean over the ages.
        """
        ages = data.deaths.sizes["age"]
        centre = np.eye(ages) - 1 / ages
        variances, axes = principal_components(centre @ matern(middle_ages(data), length) @ centre)
        sizes = np.sqrt(np.abs(variances) * ages / max(variances.sum(), 1e-12))
        shapes = (axes * sizes).T[: ages - 1]
        span = int(age_widths(data).sum())
        level = np.ones((1, ages))
        return cls.by_sex(data, [level, shapes[: 2 + span // 12], level, shapes[: 1 + span // 25]])

    @classmethod
    def by_sex(cls, data: MortalityData, shapes: list[np.ndarray]) -> Patterns:
        """From the shapes (shape, age) of each kind of movement."""
        if data.deaths.sizes["sex"] == 2:
            signs = np.array([[1, 1], [1, 1], [1, -1], [1, -1]])
        else:
            signs = np.ones((2, 1))
        parts = [sign[:, None] * rows[:, None] for sign, rows in zip(signs, shapes, strict=False)]
        movement = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return cls(np.concatenate(parts), movement, "pattern")

    @classmethod
    def of_each_group(cls, data: MortalityData) -> Patterns:
        """One pattern for each sex and age."""
        _, sexes, ages = data.exposure.shape
        return cls(np.eye(sexes * ages).reshape(-1, sexes, ages), np.zeros(sexes * ages, int), "sex_and_age")

    def __len__(self) -> int:
        return len(self.values)

    @property
    def dims(self) -> tuple[str, ...]:
        return () if self.dim is None else (self.dim,)

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {dim: np.arange(len(self)) for dim in self.dims}

    def times(self, size: float | np.ndarray) -> Patterns:
        return Patterns(size * self.values, self.movement, self.dim)

    def select(self, chosen: np.ndarray | slice, dim: str | None) -> Patterns:
        return Patterns(self.values[chosen], self.movement[chosen], dim)
