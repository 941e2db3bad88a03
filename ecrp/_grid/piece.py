"""What an engine gives for one draw."""

import math
from typing import NamedTuple

import numpy as np


class Piece(NamedTuple):
    """Probabilities from `first` units upwards; or, until the Fourier engine unfolds it, their transform.

    `under` and `above` bound the mass beyond each end, and `noise` the absolute error of the rest. `error`
    is that of the Bernoulli correction, and `unresolved` the chance of a loss in a law's lumped far tail.
    """

    first: int
    values: np.ndarray
    under: float
    above: float
    noise: float
    error: float = 0.0
    unresolved: float = 0.0

    def scaled(self, factor: float) -> "Piece":
        return Piece(
            first=self.first,
            values=factor * self.values,
            under=factor * self.under,
            above=factor * self.above,
            noise=factor * self.noise,
            error=factor * self.error,
            unresolved=factor * self.unresolved,
        )

    def moved(self, units: float) -> "Piece":
        """The probabilities with `units` added to the total, rounded stochastically."""
        whole = math.floor(units)
        up = units % 1
        values = np.convolve(self.values, [1 - up, up]) if up else self.values
        return self._replace(first=self.first + whole, values=values)

    def add(self, other: "Piece") -> "Piece":
        """The sum of two sets of probabilities, each on its own stretch of the grid."""
        first = min(self.first, other.first)
        values = np.zeros(max(piece.first + len(piece.values) for piece in (self, other)) - first)
        for piece in (self, other):
            start = piece.first - first
            values[start : start + len(piece.values)] += piece.values
        return self.joined(other, values)

    def joined(self, other: "Piece", values: np.ndarray) -> "Piece":
        return Piece(
            first=min(self.first, other.first),
            values=values,
            under=self.under + other.under,
            above=self.above + other.above,
            noise=self.noise + other.noise,
            error=self.error + other.error,
            unresolved=self.unresolved + other.unresolved,
        )


class OnGrid:
    """An engine whose pieces are probabilities from the start."""

    def move(self, piece: Piece, units: float) -> Piece:
        return piece.moved(units)

    def add(self, a: Piece, b: Piece) -> Piece:
        return a.add(b)

    def unfold(self, piece: Piece) -> Piece:
        return piece
