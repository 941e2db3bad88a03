"""A life table's columns, from its rates. Age is the last axis throughout, and sex the one before."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Columns:
    """The table of a radix of 1. Nobody outlives its last row, where ``q`` is 1.

    Attributes
    ----------
    ages, widths
        Each row's lowest age and its width in years, which is infinite for an open group.
    m, q
        The central death rate, and the probability of dying within the row.
    a
        The mean years lived within the row by those who die in it.
    """

    ages: np.ndarray
    widths: np.ndarray
    m: np.ndarray
    a: np.ndarray
    q: np.ndarray

    @cached_property
    def alive(self) -> np.ndarray:
        """l, the survivors at the start of each row."""
        alive = np.ones_like(self.q)
        np.cumprod(1 - self.q[..., :-1], axis=-1, out=alive[..., 1:])
        return alive

    @property
    def dying(self) -> np.ndarray:
        """d."""
        return self.alive * self.q

    @property
    def lived(self) -> np.ndarray:
        """L, the person-years in each row."""
        return self.alive * self._years_each

    @cached_property
    def complete(self) -> np.ndarray:
        """e = T / l, the mean years left to live."""
        return self._summed(self._years_each)

    @cached_property
    def curtate(self) -> np.ndarray:
        """The mean whole years left to live. In a wider row, those who die leave half a year uncounted."""
        return self._summed(np.where(self.widths == 1, 1 - self.q, self._years_each - self.q / 2))

    def expectancy(self, complete: bool) -> np.ndarray:
        return self.complete if complete else self.curtate

    def from_age(self, age: int | None) -> Columns:
        if age is not None and (not isinstance(age, int | np.integer) or age not in self.ages):
            single = (self.widths[:-1] == 1).all()
            allowed = f"a whole number from {self.ages[0]} to {self.ages[-1]}"
            raise ValueError(
                f"age must be {allowed if single else f'one of {self.ages.tolist()}'}, not {age!r}"
            )
        rows = self.ages >= (age or 0)
        return Columns(
            self.ages[rows], self.widths[rows], self.m[..., rows], self.a[..., rows], self.q[..., rows]
        )

    def grouped(self, starts: np.ndarray) -> Columns:
        """The same lives in wider rows that begin at these ages. The last is open."""
        first = np.searchsorted(self.ages, starts)
        widths = np.append(np.diff(starts), np.inf)
        alive = np.maximum(self.alive[..., first], 1e-300)
        dying = np.add.reduceat(self.dying, first, axis=-1)
        lived = np.maximum(np.add.reduceat(self.lived, first, axis=-1), 1e-300)
        by_survivors = np.nan_to_num(widths, posinf=0.0) * (alive - dying)
        a = (lived - by_survivors) / np.maximum(dying, 1e-300)
        return Columns(starts, widths, dying / lived, a, dying / alive)

    @property
    def _years_each(self) -> np.ndarray:
        """The mean years that one who enters a row lives in it."""
        return np.nan_to_num(self.widths, posinf=0.0) * (1 - self.q) + self.a * self.q

    def _summed(self, each: np.ndarray) -> np.ndarray:
        """x(age) = each(age) + (1 − q(age)) x(the next age)."""
        values = each.copy()
        for row in reversed(range(len(self.ages) - 1)):
            values[..., row] += (1 - self.q[..., row]) * values[..., row + 1]
        return values
