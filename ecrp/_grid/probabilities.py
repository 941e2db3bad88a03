"""What an engine gives for one draw: probabilities on a grid of money, and their moments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecrp._checks import Floats

SOURCES = ("chance", "factors", "parameters", "rounding")
LONGER_GRID = "use a less extreme level, or a larger max_loss if one was given"


class Moments(NamedTuple):
    """A total's mean, its variance by `SOURCES`, and its `third` central moment, in powers of money."""

    mean: float
    chance: float
    factors: float
    parameters: float
    rounding: float
    third: float

    @property
    def variance(self) -> float:
        return self.chance + self.factors + self.parameters + self.rounding

    @classmethod
    def mix(cls, parts: Sequence["Moments"], probabilities: Floats | None, source: str) -> "Moments":
        """The mixture's moments. The variance between the parts is put down to `source`."""
        if len(parts) == 1:
            return parts[0]
        table = np.array(parts)
        columns = cls(*table.T)
        mixed = cls(*np.average(table, axis=0, weights=probabilities).tolist())
        gap = columns.mean - mixed.mean
        within = columns.variance
        between = float(np.average(gap**2, weights=probabilities))
        skew = float(np.average(gap**3 + 3 * gap * within, weights=probabilities))
        return mixed._replace(**{source: getattr(mixed, source) + between}, third=mixed.third + skew)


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


_NO_LIMITS = Limits()


class Probabilities(NamedTuple):
    """Probabilities from `first` units upwards; or, until the Fourier engine inverts it, their transform.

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
    limits: Limits = _NO_LIMITS

    @classmethod
    def mixture(cls, draws: list["Probabilities"], weights: Floats, moves: Floats) -> "Probabilities":
        """All but the values of Σ weight × draw, with its move in units added to each total."""
        firsts, _, *bounds, limits = zip(*draws, strict=True)
        low, high = np.transpose(limits) + moves
        first = int((firsts + np.floor(moves)).min())
        return cls._make(
            [first, np.zeros(0), *(bounds @ weights).tolist(), Limits(float(low.min()), float(high.max()))]
        )

    def scaled(self, factor: float) -> "Probabilities":
        return Probabilities(
            first=self.first,
            values=factor * self.values,
            under=factor * self.under,
            above=factor * self.above,
            noise=factor * self.noise,
            error=factor * self.error,
            unresolved=factor * self.unresolved,
            limits=self.limits,
        )

    def moved(self, units: float) -> "Probabilities":
        """The probabilities with `units` added to the total, rounded stochastically."""
        whole = math.floor(units)
        up = units % 1
        values = np.convolve(self.values, [1 - up, up]) if up else self.values
        return self._replace(first=self.first + whole, values=values, limits=self.limits.moved(units))

    def within_limits(self) -> "Probabilities":
        """With the probability of impossible totals at the limit that they break."""
        if self.limits == _NO_LIMITS:
            return self
        points = len(self.values)
        places = self.limits.on_grid(self.first + np.arange(points)) - self.first
        return self._replace(values=np.bincount(places.clip(0, points - 1), self.values, points))

    def add(self, other: "Probabilities") -> "Probabilities":
        """The sum of two sets of probabilities, each on its own stretch of the grid."""
        first = min(self.first, other.first)
        values = np.zeros(max(probs.first + len(probs.values) for probs in (self, other)) - first)
        for probs in (self, other):
            start = probs.first - first
            values[start : start + len(probs.values)] += probs.values
        return self.joined(other, values)

    def joined(self, other: "Probabilities", values: np.ndarray) -> "Probabilities":
        """These ``values``, with the error bounds and the limits of both."""
        return Probabilities(
            first=min(self.first, other.first),
            values=values,
            under=self.under + other.under,
            above=self.above + other.above,
            noise=self.noise + other.noise,
            error=self.error + other.error,
            unresolved=self.unresolved + other.unresolved,
            limits=self.limits.joined(other.limits),
        )


class PmfEngine:
    """An engine whose results are probabilities from the start."""

    def mixed(self, draws: list[Probabilities], weights: Floats, moves: Floats) -> Probabilities:
        """Σ weight × draw, with its move in units added to each total."""
        total = Probabilities.mixture(draws, weights, moves)
        whole, up = np.divmod(moves, 1)
        starts = [probs.first + int(move) - total.first for probs, move in zip(draws, whole, strict=True)]
        values = np.zeros(
            max(
                start + len(probs.values) + (part > 0)
                for start, probs, part in zip(starts, draws, up, strict=True)
            )
        )
        for start, probs, weight, part in zip(starts, draws, weights, up, strict=True):
            values[start : start + len(probs.values)] += weight * (1 - part) * probs.values
            if part:
                values[start + 1 : start + 1 + len(probs.values)] += weight * part * probs.values
        return total._replace(values=values)

    def cdf(self, draws: list[Probabilities], units: Floats) -> Floats | None:
        """P(S ≤ units), which are (draw, amount), where a plain sum gives it."""
        if (
            units.shape[1] != 1
            or np.isnan(units).any()
            or any(p.above > 1e-12 or p.error or p.limits != _NO_LIMITS for p in draws)
        ):
            return None
        ends = np.clip(np.floor(units[:, 0] + 1e-9) + 1 - [probs.first for probs in draws], 0, 2**62)
        sums = [[probs.values[: int(end)].sum()] for probs, end in zip(draws, ends, strict=True)]
        return np.minimum(sums, 1.0)

    def add(self, a: Probabilities, b: Probabilities) -> Probabilities:
        return a.add(b)

    def to_pmf(self, probs: Probabilities) -> Probabilities:
        return probs


@dataclass(frozen=True, eq=False)
class MoneyGrid:
    """Probabilities whose position i stands for the amount shift + unit × (probs.first + i)."""

    unit: float
    probs: Probabilities
    shift: float

    def value(self, index: Any) -> Any:
        """A position on the grid as money."""
        return self.shift + self.unit * (self.probs.first + index)

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest total that is possible, in money."""
        limits = self.probs.limits
        return self.shift + self.unit * limits.low, self.shift + self.unit * limits.high

    def position(self, x: ArrayLike) -> Floats:
        """Money as a position on the grid."""
        units = (np.asarray(x, dtype=np.float64) - self.shift) / self.unit - self.probs.first
        if np.isnan(units).any():
            raise ValueError("the amount is NaN: give an amount of money")
        return units

    def count_up_to(self, x: ArrayLike) -> Any:
        """How many grid points are at most x."""
        units = self.position(x)
        # A grid point must count as reached although x / unit may fall just short of it.
        slack = 1e-14 * (np.abs(units) + abs(self.probs.first) + abs(self.shift / self.unit))
        reached = np.floor(units + np.minimum(slack, 0.1)) + 1
        return np.clip(reached, 0, len(self.probs.values)).astype(np.int64)

    def mixed(self, other: "MoneyGrid", chance: float) -> "MoneyGrid":
        """With ``other``, which has the same unit and this probability."""
        moved = other.probs.moved((other.shift - self.shift) / self.unit)
        return MoneyGrid(self.unit, self.probs.scaled(1 - chance).add(moved.scaled(chance)), self.shift)

    def below(self) -> Floats:
        """P(S < x) at each grid point, and at one more."""
        below = np.zeros(len(self.probs.values) + 1)
        np.cumsum(self.probs.values, out=below[1:])
        return np.minimum(below, 1 - self.probs.above, out=below)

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
        end = self.value(len(self.probs.values) - 1)
        return f"the grid, which ends at {end:g} and cuts off a mass of {self.probs.above:.2g}"

    def _check_level(self, level: Floats) -> None:
        probs = self.probs
        if np.any((level < 1000 * (probs.under + probs.noise)) | (1 - level < 1000 * probs.noise)):
            remedy = "use a less extreme one"
            if probs.noise > 0:
                remedy += ", or method='panjer'"
            raise ValueError(f"the level lies beyond the accuracy of these probabilities: {remedy}")
        if np.any(np.minimum(level, 1 - level) < 20 * probs.unresolved):
            raise ValueError(
                f"the level lies in the far tail of a loss law, whose mass of {probs.unresolved:.2g} is kept "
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
