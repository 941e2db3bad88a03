"""When an excess of deaths may arise, and how it fades."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_NEGLIGIBLE = 0.05  # of a named year's size


@dataclass(frozen=True, eq=False)
class Excess:
    """The ``years`` of the data that add a shock, and the ``sizes`` of those shocks' standard deviations.

    A named year has size 1. In the years after it the size fades as the excess itself does, also beyond the
    data: a pandemic does not stop on the day that a table ends.
    """

    years: np.ndarray
    sizes: np.ndarray
    fading: float
    last: int

    @classmethod
    def of(cls, calendar: np.ndarray, named: Sequence[int], fading: float) -> Excess:
        sizes = np.zeros(len(calendar))
        for i, year in enumerate(calendar):
            before = sizes[i - 1] if i else 0.0
            sizes[i] = 1.0 if year in named else fading * before
        kept = sizes >= _NEGLIGIBLE
        return cls(calendar[kept], sizes[kept], fading, int(calendar[-1]))

    def left(self, years: np.ndarray) -> np.ndarray:
        """The part of each shock that is left in these years: (year, shock)."""
        since = years[:, None] - self.years
        return np.where(since >= 0, self.fading ** np.maximum(since, 0), 0.0)

    def aftershocks(self, noise: np.ndarray) -> np.ndarray:
        """The excess that shocks after the data add up to, from their normals (draw, year, series)."""
        size = self.sizes[-1] if self.years[-1] == self.last else 0.0
        # A shock h years on has the size fadingʰ, so whenever it came, fadingʰ of it is left in year h.
        return size * self.fading ** np.arange(1, noise.shape[1] + 1)[:, None] * noise.cumsum(axis=1)
