"""Outliers: a few losses that dwarf the rest.

One grid that is fine enough for the rest and long enough for the outliers would be huge. So the whole
distribution gets a coarse grid, and the years in which no outlier has its event get a fine one as well.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecrp._book import Book, Losses
from ecrp._checks import Floats, Integers, Tail, non_negative
from ecrp._grid.probabilities import MoneyGrid, excess_over, lowered

_MOST = 10
OUTLIER_RATIO = 10


def giant_losses(loss: ArrayLike, count: ArrayLike = 1.0) -> Integers:
    """The positions of up to ten losses that are each ten times any other, the largest first.

    They may be typing errors. There are none unless at least ten other lives have a loss.

    Parameters
    ----------
    loss : (life,)
        Money, of either sign.
    count : (life,), optional
        How many identical lives each entry stands for.

    Returns
    -------
    ndarray of int
        Positions along the life dim; empty if there are none.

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
    last = min(_MOST, max(len(sizes) - 1, 0))
    top = np.argpartition(-sizes, last)[: _MOST + 1]
    top = top[np.argsort(-sizes[top], kind="stable")]
    lives = counts @ (sizes > 0)
    for n in reversed(range(1, len(top))):
        few = counts[top[:n]].sum()
        if sizes[top[n - 1]] >= OUTLIER_RATIO * sizes[top[n]] > 0 and few <= _MOST and lives >= few + 10:
            return top[:n]
    return top[:0]


class _FineQuantile(NamedTuple):
    """A quantile, the share of its atom above the level, and whether it lies on the fine grid."""

    value: Floats
    overshoot: Floats
    inside: np.ndarray


@dataclass(frozen=True, eq=False)
class FineGrid:
    """P(S = x, and no outlier has its event) on a fine ``grid``.

    The outliers' losses have the sign ``side``, so that is all of P(S = x) on the near side of ``edge``. Each
    method puts its own answer in the place of the coarse one wherever it has one.
    """

    grid: MoneyGrid
    side: int
    edge: float

    def holds(self, x: ArrayLike) -> np.ndarray:
        return self.side * np.asarray(x) < self.side * self.edge

    def locate(self, level: Floats) -> _FineQuantile:
        below = self._below()
        index = np.clip(np.searchsorted(below, lowered(level)) - 1, 0, len(below) - 2)
        value = self.grid.value(index)
        atom = np.maximum(below[index + 1] - below[index], 1e-300)
        inside = (below[0] + 1e-9 < level) & (level < below[-1] - 1e-9) & self.holds(value)
        overshoot = np.maximum(below[index + 1] - level, 0) / atom * (index > 0)
        return _FineQuantile(value, overshoot, inside)

    def quantile(self, level: Floats, interpolate: bool, coarse: Floats) -> Floats:
        value, overshoot, inside = self.locate(level)
        return np.where(inside, value - interpolate * self.grid.unit * overshoot, coarse)

    def cdf(self, x: ArrayLike, coarse: Floats) -> Floats:
        return np.where(self.holds(x), self._below()[self.grid.count_up_to(x)], coarse)

    def stop_loss(self, x: ArrayLike, tail: Tail, mean: float, coarse: Floats) -> Floats:
        """The tail away from the outliers is here, and the other follows from it and the mean."""
        pmf = self.grid.probs.values
        units = self.grid.position(x)
        away = excess_over(pmf[::-1], len(pmf) - 1 - units) if self.side > 0 else excess_over(pmf, units)
        towards = (tail == "upper") == (self.side > 0)
        found = self.grid.unit * away + (self.side * (mean - np.asarray(x)) if towards else 0.0)
        return np.where(self.holds(x), found, coarse)

    def mixed(self, other: FineGrid, chance: float) -> FineGrid:
        """With ``other``, which has this probability."""
        edge = self.side * min(self.side * self.edge, self.side * other.edge)
        return replace(self, grid=self.grid.mixed(other.grid, chance), edge=edge)

    def _below(self) -> Floats:
        below = self.grid.below()
        return below if self.side > 0 else below + (1 - below[-1])


@dataclass(frozen=True, eq=False)
class CappedBook:
    """The ``whole`` book with its ``outliers`` capped at ``size``, in money, so that they fit a fine grid.

    It serves where the value at risk lies among the years without them. An outlier's event then puts the
    total past the value at risk, and so does any loss as long as the fine grid. So the capped book has the
    same value at risk and tail events. What was taken off adds to the expected shortfall in closed form.
    """

    whole: Book
    outliers: Integers
    size: float

    @property
    def book(self) -> Book:
        return replace(self.whole, loss=self._losses if callable(self.whole.loss) else self._losses(0))

    def excess(self, draw: int) -> Floats:
        """What was taken off each outlier's loss, times its count."""
        losses = self.whole.losses(draw)
        amounts = losses.sign * losses.amounts[self.outliers, 0]
        return self.whole.count[self.outliers] * (amounts - amounts.clip(-self.size, self.size))

    def expected_excess(self) -> Floats:
        """The mean of what was taken off, over all draws, in money: (outlier, factor)."""
        book = self.whole
        cells = book.cell[self.outliers]
        by_draw = (
            book.weight(draw) * self.excess(draw)[:, None] * book.parameters.by_cause(draw)[cells]
            for draw in range(book.draws)
        )
        return sum(by_draw) @ book.parameters.mean_loadings / book.draws

    def excess_slopes(self, draw: int) -> Floats:
        """The derivative of one draw's expected excess by each intensity, as (cell, cause)."""
        by_cell = np.bincount(self.whole.cell[self.outliers], self.excess(draw), self.whole.cells)
        return np.outer(by_cell, self.whole.parameters.mean_loadings.sum(axis=1))

    def _losses(self, draw: int) -> Losses:
        losses = self.whole.losses(draw)
        amounts = losses.amounts.copy()
        amounts[self.outliers] = amounts[self.outliers].clip(-self.size, self.size)
        return replace(losses, amounts=amounts)
