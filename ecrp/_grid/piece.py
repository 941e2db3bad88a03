"""What an engine gives for one draw."""

import math
from typing import NamedTuple

import numpy as np


class Limits(NamedTuple):
    """The lowest and the highest total that is possible, in units. Only Bernoulli events have any."""

    low: float = -math.inf
    high: float = math.inf

    def moved(self, units: float) -> "Limits":
        return Limits(self.low + units, self.high + units)

    def joined(self, other: "Limits") -> "Limits":
        return Limits(min(self.low, other.low), max(self.high, other.high))

    def on_grid(self, units: np.ndarray) -> np.ndarray:
        """Each of these grid points, or the first one at or past the limit that it breaks."""
        return np.clip(units, np.floor(self.low), np.ceil(self.high)).astype(np.int64)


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
    limits: Limits = Limits()

    def scaled(self, factor: float) -> "Piece":
        return Piece(
            first=self.first,
            values=factor * self.values,
            under=factor * self.under,
            above=factor * self.above,
            noise=factor * self.noise,
            error=factor * self.error,
            unresolved=factor * self.unresolved,
            limits=self.limits,
        )

    def moved(self, units: float) -> "Piece":
        """The probabilities with `units` added to the total, rounded stochastically."""
        whole = math.floor(units)
        up = units % 1
        values = np.convolve(self.values, [1 - up, up]) if up else self.values
        return self._replace(first=self.first + whole, values=values, limits=self.limits.moved(units))

    def within_limits(self) -> "Piece":
        """With the probability of impossible totals at the limit that they break."""
        if self.limits == Limits():
            return self
        points = len(self.values)
        places = self.limits.on_grid(self.first + np.arange(points)) - self.first
        return self._replace(values=np.bincount(places.clip(0, points - 1), self.values, points))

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
            limits=self.limits.joined(other.limits),
        )


class OnGrid:
    """An engine whose pieces are probabilities from the start."""

    def move(self, piece: Piece, units: float) -> Piece:
        return piece.moved(units)

    def add(self, a: Piece, b: Piece) -> Piece:
        return a.add(b)

    def unfold(self, piece: Piece) -> Piece:
        return piece
