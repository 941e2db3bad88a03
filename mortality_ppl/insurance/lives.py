"""The lives of a book, placed in a fit or a life table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.mortality import age_groups
from mortality_ppl.data.container.policies import Policies, describe_rows
from mortality_ppl.errors import DataError, DataWarning
from mortality_ppl.forecast.single_ages import Closure, table_ages, yearly_mortality
from mortality_ppl.notes import Note, note
from mortality_ppl.projection.base import Projection, checked_years

MAX_AGE = 120
_AGEING = 0.1  # the rise in adults' log death rate with each year of age
_LOPSIDED = 0.15


@dataclass(frozen=True, eq=False)
class Lives:
    """The distinct (sex, age) cells of a book, and each policy's ``cell``. ``sex`` is a position."""

    sex: np.ndarray
    age: np.ndarray
    cell: np.ndarray

    @classmethod
    def of(cls, book: Policies, sexes: list[str], lowest: int, end: float, extrapolate: bool) -> Lives:
        """Refuse other sexes and, unless told to ``extrapolate``, ages outside ``lowest`` ≤ age < ``end``."""
        sex, age = pd.Index(sexes).get_indexer(book.table["sex"]), book.table["age"].to_numpy()
        if (sex < 0).any():
            raise DataError(
                f"{describe_rows(book, sex < 0)}: the rates cover only {' and '.join(sexes)} lives."
            )
        if (age > MAX_AGE).any():
            raise DataError(f"{describe_rows(book, age > MAX_AGE)}: the age is above {MAX_AGE}.")
        if (outside := (age < lowest) | (age >= end)).any():
            span = f"{lowest} and over" if np.isinf(end) else f"{lowest} to {end - 1:.0f}"
            problem = (
                f"{describe_rows(book, outside)}: age {age[outside][0]} is outside the rates' ages, {span}."
            )
            rule = (
                f"lives under {lowest} the rate at {lowest}, and older ones the top group's "
                "(in a valuation, the closure's)"
            )
            if not extrapolate:
                raise DataError(
                    Note(
                        f"{problem} Fit more ages, or give {rule}, with",
                        python="extrapolate=True.",
                        shell="--extrapolate.",
                    )
                )
            note(f"{problem} Extrapolating, which gives {rule}.", DataWarning)
        keys, cell = np.unique(sex * (MAX_AGE + 1) + age, return_inverse=True)
        return cls(*np.divmod(keys, MAX_AGE + 1), cell)

    @classmethod
    def fitted(cls, book: Policies, data: MortalityData, extrapolate: bool) -> Lives:
        ages, widths = age_groups(data)
        return cls.of(
            book, data.deaths["sex"].values.tolist(), int(ages[0]), ages[-1] + widths[-1], extrapolate
        )

    def in_groups(self, values: xr.DataArray) -> np.ndarray:
        """One year's (chain, draw, year, sex, age, ...) as (draw, cell, ...), from the nearest age group."""
        group = self._groups(values["age"].values)
        return values.values.reshape(-1, *values.shape[3:])[:, self.sex, group]

    def warn_if_lopsided(self, data: MortalityData, claims: np.ndarray) -> None:
        """Warn if the expected ``claims`` by cell lie far from the middles of their age groups."""
        ages, widths = age_groups(data)
        group = self._groups(ages)
        width = np.where(np.isinf(widths), 10, widths)[group]
        offset = np.clip(self.age - ages[group], 0, 20) - (width - 1) / 2
        ratio = (
            claims @ np.exp(_AGEING * np.where(self.age >= 30, offset, 0)) / claims.sum()
            if claims.any()
            else 1.0
        )
        if abs(ratio - 1) > _LOPSIDED:
            note(
                f"The lives are {'older' if ratio > 1 else 'younger'} than the middles of the age groups "
                f"whose rates they take, so their true mortality may be {ratio:.2g} times that used. "
                "Fit narrower groups.",
                DataWarning,
            )

    def from_fit(self, fit: Projection, year: int, years: int, closure: Closure) -> np.ndarray:
        """q along each cohort: (draw, cell, time)."""
        lowest = table_ages(fit, MAX_AGE)[0]
        # The table need not be closed for ages that nobody reaches in time.
        top = int(np.clip(self.age.max() + years, lowest + 1, MAX_AGE))
        tables = yearly_mortality(fit, year + np.arange(years), rule=None, closure=closure, max_age=top)
        return self._diagonals((q.reshape(-1, *q.shape[2:]) for _, q in tables), lowest, fit.draws, years)

    def _groups(self, lowest_ages: np.ndarray) -> np.ndarray:
        """The position of each cell's nearest age group."""
        return np.maximum(np.searchsorted(lowest_ages, self.age, side="right") - 1, 0)

    def _diagonals(self, tables: Iterable[np.ndarray], lowest: int, draws: int, years: int) -> np.ndarray:
        q = np.empty((draws, len(self.age), years))
        for time, table in enumerate(tables):
            q[..., time] = table[:, self.sex, np.clip(self.age + time - lowest, 0, table.shape[-1] - 1)]
        return q


def survival(q: np.ndarray) -> np.ndarray:
    """The probabilities of being alive at times 0, 1, ..., from q along the last axis."""
    alive = np.ones((*q.shape[:-1], q.shape[-1] + 1))
    np.subtract(1, q, out=alive[..., 1:])
    return np.cumprod(alive, axis=-1, out=alive)


def valuation_year(fit: Projection, year: int | None) -> int:
    if year is not None and not isinstance(year, int | np.integer):
        raise ValueError(f"year must be one whole calendar year, such as 2030, not {year!r}")
    return int(checked_years(fit, fit.next_year if year is None else year)[0])
