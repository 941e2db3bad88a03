"""Between amounts of money, positions on the grid and probability levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecrp._checks import Floats
from ecrp._grid.piece import Piece

LONGER_GRID = "use a less extreme level, or a larger max_loss if one was given"


@dataclass(frozen=True, eq=False)
class MoneyGrid:
    """Probabilities whose position i stands for the amount shift + unit × (piece.first + i)."""

    unit: float
    piece: Piece
    shift: float

    def value(self, index: Any) -> Any:
        """A position on the grid as money."""
        return self.shift + self.unit * (self.piece.first + index)

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest total that is possible, in money."""
        limits = self.piece.limits
        return self.shift + self.unit * limits.low, self.shift + self.unit * limits.high

    def position(self, x: ArrayLike) -> Floats:
        """Money as a position on the grid."""
        units = (np.asarray(x, dtype=np.float64) - self.shift) / self.unit - self.piece.first
        if np.isnan(units).any():
            raise ValueError("the amount is NaN: give an amount of money")
        return units

    def count_up_to(self, x: ArrayLike) -> Any:
        """How many grid points are at most x."""
        units = self.position(x)
        # A grid point must count as reached although x / unit may fall just short of it.
        slack = 1e-14 * (np.abs(units) + abs(self.piece.first) + abs(self.shift / self.unit))
        reached = np.floor(units + np.minimum(slack, 0.1)) + 1
        return np.clip(reached, 0, len(self.piece.values)).astype(np.int64)

    def mixed(self, other: "MoneyGrid", chance: float) -> "MoneyGrid":
        """With ``other``, which has the same unit and this probability."""
        moved = other.piece.moved((other.shift - self.shift) / self.unit)
        return MoneyGrid(self.unit, self.piece.scaled(1 - chance).add(moved.scaled(chance)), self.shift)

    def below(self) -> Floats:
        """P(S < x) at each grid point, and at one more."""
        below = np.zeros(len(self.piece.values) + 1)
        np.cumsum(self.piece.values, out=below[1:])
        return np.minimum(below, 1 - self.piece.above, out=below)

    def locate(self, level: Floats) -> tuple[Any, Any]:
        """The quantile's position, and the share of its atom that lies above the level."""
        self._check_level(level)
        below = self.below()
        reached = lowered(level)
        if np.any(reached > below[-1]):
            raise ValueError(f"the {level.max():.15g} quantile lies beyond {self.extent()}: {LONGER_GRID}")
        index = np.searchsorted(below, reached) - 1
        return index, np.maximum(below[index + 1] - level, 0) / (below[index + 1] - below[index])

    def extent(self) -> str:
        end = self.value(len(self.piece.values) - 1)
        return f"the grid, which ends at {end:g} and cuts off a mass of {self.piece.above:.2g}"

    def _check_level(self, level: Floats) -> None:
        piece = self.piece
        if np.any((level < 1000 * (piece.under + piece.noise)) | (1 - level < 1000 * piece.noise)):
            remedy = "use a less extreme one"
            if piece.noise > 0:
                remedy += ", or method='panjer'"
            raise ValueError(f"the level lies beyond the accuracy of these probabilities: {remedy}")
        if np.any(np.minimum(level, 1 - level) < 20 * piece.unresolved):
            raise ValueError(
                f"the level lies in the far tail of a loss law, whose mass of {piece.unresolved:.2g} is kept "
                f"with its mean only: use a less extreme level, or a unit above {10 * self.unit:g}"
            )


def lowered(level: Floats) -> Floats:
    """A level at the very top of an atom must count as reached, although rounding leaves the sum short."""
    return level - 1e-10 * np.minimum(level, 1 - level)


def excess_over(pmf: Floats, positions: Any) -> Floats:
    """Σᵢ pmf[i] (i − position)⁺, summed from the far end so that small tails stay accurate."""
    reached = np.cumsum(pmf[::-1])
    excess = np.cumsum(reached) - reached
    # `steps` counts from the far end to the first point above the position.
    first = np.clip(np.floor(positions) + 1, 0, len(pmf) - 1)
    steps = (len(pmf) - 1 - first).astype(np.int64)
    return excess[steps] + reached[steps] * np.maximum(first - positions, 0)
