"""What an engine gives for one draw."""

from typing import NamedTuple

import numpy as np


class Piece(NamedTuple):
    """Probabilities from `first` units upwards; or, until the Fourier engine unfolds it, their transform.

    `under` and `above` bound the mass beyond each end, and `noise` the absolute error of the rest.
    """

    first: int
    values: np.ndarray
    under: float
    above: float
    noise: float

    def scaled(self, factor: float) -> "Piece":
        return Piece(self.first, factor * self.values, *(factor * mass for mass in self[2:]))

    def add(self, other: "Piece") -> "Piece":
        """The sum of two sets of probabilities, each on its own stretch of the grid."""
        first = min(self.first, other.first)
        values = np.zeros(max(piece.first + len(piece.values) for piece in (self, other)) - first)
        for piece in (self, other):
            values[piece.first - first :][: len(piece.values)] += piece.values
        return self.joined(other, values)

    def joined(self, other: "Piece", values: np.ndarray) -> "Piece":
        masses = (a + b for a, b in zip(self[2:], other[2:], strict=True))
        return Piece(min(self.first, other.first), values, *masses)
