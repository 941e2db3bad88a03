"""Giants made small enough for a fine grid, where the value at risk lies among the years without them.

A giant's event then puts the total past the value at risk, and so does any loss as long as the fine grid. The
shrunk book has the same value at risk and the same tail events. What was taken off adds to the shortfall of
the giants' own tail in closed form, as the expected excess over that tail's probability.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecrp._book.book import Book
from ecrp._book.losses import Losses
from ecrp._checks import Floats, Integers


@dataclass(frozen=True, eq=False)
class Shrunk:
    """The ``giants`` of the ``whole`` book, with losses of at most ``size`` in money."""

    whole: Book
    giants: Integers
    size: float

    @property
    def book(self) -> Book:
        return replace(self.whole, loss=self._losses if callable(self.whole.loss) else self._losses(0))

    def excess(self, draw: int) -> Floats:
        """What was taken off each giant's loss, times its count."""
        losses = self.whole.losses(draw)
        amounts = losses.sign * losses.amounts[self.giants, 0]
        return self.whole.count[self.giants] * (amounts - amounts.clip(-self.size, self.size))

    @property
    def loadings(self) -> Floats:
        """The mean over the scenarios, as (cause, factor)."""
        parameters = self.whole.parameters
        return np.tensordot(parameters.probabilities, parameters.loadings, 1)

    def expected_excess(self) -> Floats:
        """Over all draws, as (giant, factor)."""
        book = self.whole
        cells = book.cell[self.giants]
        by_draw = (
            book.weight(draw) * self.excess(draw)[:, None] * book.parameters.by_cause(draw)[cells]
            for draw in range(book.draws)
        )
        return sum(by_draw) @ self.loadings / book.draws

    def excess_slopes(self, draw: int) -> Floats:
        """The derivative of one draw's expected excess by each intensity, as (cell, cause)."""
        by_cell = np.bincount(self.whole.cell[self.giants], self.excess(draw), self.whole.cells)
        return np.outer(by_cell, self.loadings.sum(axis=1))

    def _losses(self, draw: int) -> Losses:
        losses = self.whole.losses(draw)
        amounts = losses.amounts.copy()
        amounts[self.giants] = amounts[self.giants].clip(-self.size, self.size)
        return replace(losses, amounts=amounts)
