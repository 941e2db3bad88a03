"""A loss distribution on a lattice, and its risk measures."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ecrp._checks import Floats, levels

type Tail = Literal["upper", "lower"]

# Above this, the mean beyond the grid stands clear of floating-point error and is found by subtraction.
MEASURABLE_MASS = 1e-9
LONGER_GRID = "use a less extreme level, or a larger max_loss if one was given"


def _plain(values: Floats) -> Any:
    """A float for a single number, else the array."""
    return float(values) if np.ndim(values) == 0 else values


@dataclass(frozen=True, eq=False)
class Distribution:
    """The distribution of a total loss S, as `aggregate` returns it.

    Amounts are in money, not in units. Methods take a number or an array, and return the same.

    Attributes
    ----------
    unit : float
        The distance between grid points.
    pmf : (point,)
        P(S = values), read-only.
    truncated_mass : float
        The probability that the grid leaves out, rounded up by the floating-point error.
    rounding_variance : float
        The part of ``std() ** 2`` that rounding the losses to the unit added, in money squared.
    """

    unit: float
    pmf: Floats = field(repr=False)
    truncated_mass: float
    rounding_variance: float
    _mean: float = field(repr=False)
    _variance: float = field(repr=False)

    def __post_init__(self) -> None:
        self.pmf.flags.writeable = False

    @property
    def values(self) -> Floats:
        """The loss at each grid point."""
        return self.unit * np.arange(len(self.pmf), dtype=np.float64)

    def mean(self) -> float:
        """E[S] in closed form; neither rounding nor the end of the grid affects it."""
        return self._mean

    def std(self) -> float:
        """The standard deviation of S in closed form, `rounding_variance` included."""
        return math.sqrt(self._variance)

    def cdf(self, x: ArrayLike) -> Any:
        """P(S ≤ x). Beyond the grid it raises, unless the mass cut off is below 10⁻⁹."""
        units = np.asarray(x, dtype=np.float64) / self.unit
        if np.isnan(units).any():
            raise ValueError("x is NaN: give an amount of money")
        # A grid point must count as reached although x / unit may fall just short of it.
        index = np.floor(units * (1 + 1e-14))
        if self.truncated_mass > MEASURABLE_MASS and np.any(index >= len(self.pmf)):
            raise ValueError(f"x lies beyond {self._extent()}: use a larger max_loss")
        return _plain(self._below()[np.clip(index + 1, 0, len(self.pmf)).astype(np.int64)])

    def quantile(self, q: ArrayLike, *, interpolate: bool = False) -> Any:
        """The value at risk min{x : P(S ≤ x) ≥ q}. A quantile beyond the grid raises.

        With `interpolate`, the distribution function is taken as linear between neighbouring grid points,
        as in the CreditRisk+ technical document. That lowers the result by less than one unit.
        """
        level = levels(q)
        below = self._below()
        index = self._locate(level, below)
        loss = self.values[index]
        if interpolate:
            overshoot = (below[index + 1] - level) / (below[index + 1] - below[index])
            loss = loss - self.unit * overshoot * (index > 0)
        return _plain(loss)

    def expected_shortfall(self, q: ArrayLike, tail: Tail = "upper") -> Any:
        """The mean of the quantiles above level q, or below it for ``tail="lower"``.

        With v the q-quantile, that is v + E[(S − v)⁺]/(1 − q) or v − E[(v − S)⁺]/q: the lowest 1% of
        outcomes are ``expected_shortfall(0.01, tail="lower")``. The atom at v counts only in part, which
        makes the measure coherent where E[S | S > v] is not.
        """
        if tail not in ("upper", "lower"):
            raise ValueError(f"tail is {tail!r}: use 'upper' or 'lower'")
        level = levels(q)
        below = self._below()
        index = self._locate(level, below)
        values = self.values
        if tail == "lower":
            return _plain(values[index] - self.unit * np.cumsum(below)[index] / level)

        beyond = 0.0
        if self.truncated_mass > MEASURABLE_MASS:
            beyond = max(self._mean - (values * self.pmf).sum() - self.truncated_mass * values[-1], 0.0)
        elif np.any(1 - level < 1000 * self.truncated_mass):
            raise ValueError(f"too much of this tail lies beyond {self._extent()}: {LONGER_GRID}")
        # E[(S − v)⁺] sums P(S > x) over x ≥ v; summing from the far end keeps small tails accurate.
        survival = np.cumsum(self.pmf[:0:-1]) + self.truncated_mass
        excess = self.unit * np.concatenate([[0.0], np.cumsum(survival)])[::-1] + beyond
        return _plain(values[index] + excess[index] / (1 - level))

    def _below(self) -> Floats:
        """P(S < x) at each grid point, and at one more."""
        return np.minimum(np.concatenate([[0.0], np.cumsum(self.pmf)]), 1 - self.truncated_mass)

    def _locate(self, level: Floats, below: Floats) -> Any:
        if np.any(level > below[-1]):
            raise ValueError(f"the {level.max():.15g} quantile lies beyond {self._extent()}: {LONGER_GRID}")
        return np.searchsorted(below, level) - 1

    def _extent(self) -> str:
        return f"the grid, which ends at {self.values[-1]:g} and cuts off a mass of {self.truncated_mass:.2g}"
