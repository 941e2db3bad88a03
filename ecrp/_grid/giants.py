"""Losses that dwarf the rest.

One grid that is fine enough for the rest and long enough for the giants would be huge. So the whole
distribution gets a coarse grid, and the years in which no giant has its event get a fine one as well.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecrp._checks import Floats, Integers, Tail, non_negative
from ecrp._grid.piece import MoneyGrid, excess_over, lowered

MOST_GIANTS = 10
RATIO = 10


def giant_losses(loss: ArrayLike, count: ArrayLike = 1.0) -> Integers:
    """The positions of up to ten losses that are each ten times any other, the largest first.

    They may be typing errors. There are none unless at least ten other lives have a loss.

    Parameters
    ----------
    loss : (life,)
        Money, of either sign.
    count : (life,), optional
        How many identical lives each entry stands for.

    Examples
    --------
    >>> ecrp.giant_losses([100, 5000, 80], count=[20, 1, 20]).tolist()
    [1]
    """
    sizes = np.abs(np.asarray(loss, dtype=np.float64))
    if sizes.ndim != 1 or np.isnan(sizes).any():
        raise ValueError("loss must be a flat list with a number for each life")
    counts = non_negative("count", count, life=len(sizes))
    sizes = np.where(counts > 0, sizes, 0.0)
    last = min(MOST_GIANTS, max(len(sizes) - 1, 0))
    top = np.argpartition(-sizes, last)[: MOST_GIANTS + 1]
    top = top[np.argsort(-sizes[top], kind="stable")]
    lives = counts @ (sizes > 0)
    for n in reversed(range(1, len(top))):
        few = counts[top[:n]].sum()
        if sizes[top[n - 1]] >= RATIO * sizes[top[n]] > 0 and few <= MOST_GIANTS and lives >= few + 10:
            return top[:n]
    return top[:0]


class Located(NamedTuple):
    """A quantile, the share of its atom above the level, and whether it lies on the fine grid."""

    value: Floats
    overshoot: Floats
    inside: np.ndarray


@dataclass(frozen=True, eq=False)
class Near:
    """P(S = x, and no giant has its event) on a fine ``grid``.

    The giants' losses have the sign ``side``, so that is all of P(S = x) on the near side of ``edge``. Each
    method puts its own answer in the place of the coarse one wherever it has one.
    """

    grid: MoneyGrid
    side: int
    edge: float

    def holds(self, x: Any) -> Any:
        return self.side * np.asarray(x) < self.side * self.edge

    def locate(self, level: Floats) -> Located:
        below = self._below()
        index = np.clip(np.searchsorted(below, lowered(level)) - 1, 0, len(below) - 2)
        value = self.grid.value(index)
        atom = np.maximum(below[index + 1] - below[index], 1e-300)
        inside = (below[0] + 1e-9 < level) & (level < below[-1] - 1e-9) & self.holds(value)
        overshoot = np.maximum(below[index + 1] - level, 0) / atom * (index > 0)
        return Located(value, overshoot, inside)

    def quantile(self, level: Floats, interpolate: bool, coarse: Floats) -> Floats:
        value, overshoot, inside = self.locate(level)
        return np.where(inside, value - interpolate * self.grid.unit * overshoot, coarse)

    def cdf(self, x: Any, coarse: Floats) -> Floats:
        return np.where(self.holds(x), self._below()[self.grid.count_up_to(x)], coarse)

    def stop_loss(self, x: Any, tail: Tail, mean: float, coarse: Floats) -> Floats:
        """The tail away from the giants is here, and the other follows from it and the mean."""
        pmf = self.grid.piece.values
        units = self.grid.position(x)
        away = excess_over(pmf[::-1], len(pmf) - 1 - units) if self.side > 0 else excess_over(pmf, units)
        towards = (tail == "upper") == (self.side > 0)
        found = self.grid.unit * away + (self.side * (mean - np.asarray(x)) if towards else 0.0)
        return np.where(self.holds(x), found, coarse)

    def mixed(self, other: Near, chance: float) -> Near:
        """With ``other``, which has this probability."""
        edge = self.side * min(self.side * self.edge, self.side * other.edge)
        return replace(self, grid=self.grid.mixed(other.grid, chance), edge=edge)

    def _below(self) -> Floats:
        below = self.grid.below()
        return below if self.side > 0 else below + (1 - below[-1])
