"""The distribution of one event's loss, and its rounding to whole units with the mean kept."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ecrp._checks import Floats, Integers, finite, non_negative, sum_to_one

# A SciPy distribution is cut where this much lies beyond; that mass joins the last point.
_CUT = 1e-16
MAX_SIZES = 2_000_000
# A law that spans more than `_EVERY` units takes every size only in its body and for `_DENSE` units from its
# median. Beyond, its sizes grow by `_GROWTH`, and from `_FURTHEST` units on one size has all the mass.
_EVERY = 20_000
_DENSE = 1000
_GROWTH = 1.002
_FURTHEST = 100_000


class Rounded(NamedTuple):
    """A law on the grid. E[Y²] has ``added`` by rounding, and ``lost`` by lumping a mass of ``lumped``."""

    sizes: Integers
    masses: Floats
    added: float
    lost: float = 0.0
    lumped: float = 0.0


def split(units: Floats) -> tuple[Integers, Floats]:
    """Stochastic rounding: j + f units become j + 1 with probability f, else j. Returns j and f."""
    if np.abs(units).max(initial=0) > 2**52:
        raise ValueError(f"a loss of {np.abs(units).max():g} units is too many: raise the unit")
    # 0.3 / 0.1 is not 3 in floating point, and must not be split over two sizes.
    nearest = np.rint(units)
    units = np.where(np.abs(units - nearest) <= 1e-14 * np.abs(nearest), nearest, units)
    below = np.floor(units)
    return below.astype(np.int64), units - below


def collect(sizes: Integers, masses: Floats) -> tuple[Integers, Floats]:
    """Add up the masses of equal sizes."""
    distinct, index = np.unique(sizes, return_inverse=True)
    return distinct, sparse.coo_array((masses.ravel(), (index.ravel(),)), distinct.shape).toarray()


def _mean_square(sizes: Integers, masses: Floats, unit: float) -> float:
    return unit**2 * float(masses @ sizes.astype(float) ** 2)


@dataclass(frozen=True, eq=False, init=False)
class LossTable:
    """A random loss, for a `Portfolio`'s ``loss``.

    Parameters
    ----------
    values : (outcome,)
        What an event can cost, in money.
    probabilities : (outcome,)
        Of each. They sum to one.

    Examples
    --------
    >>> claim = ecrp.LossTable([100, 500], [0.75, 0.25])
    >>> round(ecrp.aggregate(ecrp.Portfolio(intensity=[2.0], loss=claim)).mean())
    400
    """

    values: Floats
    probabilities: Floats

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        values = finite("values", values, outcome=None)
        shares = non_negative("probabilities", probabilities, outcome=len(values))
        sum_to_one("probabilities", shares.sum(), "they must sum to one; add an outcome of 0 for the rest")
        vars(self).update(values=values, probabilities=shares / shares.sum())


class Discrete:
    """A `LossTable`, with the methods that `_Continuous` has."""

    def __init__(self, table: LossTable) -> None:
        self.values = table.values
        self.probabilities = table.probabilities
        self.support = (float(self.values.min()), float(self.values.max()))
        self.mean = float(self.probabilities @ self.values)
        self.mean_square = float(self.probabilities @ self.values**2)

    def round(self, unit: float) -> Rounded:
        below, up = split(self.values / unit)
        sizes = np.append(below, below + 1)
        masses = np.append(1 - up, up) * np.tile(self.probabilities, 2)
        added = unit**2 * float(self.probabilities @ (up * (1 - up)))
        return Rounded(*collect(sizes[masses > 0], masses[masses > 0]), added)

    def capped_square(self, chance: float) -> float:
        return self.mean_square

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.choice(self.values, size, p=self.probabilities)


class _Continuous:
    """A continuous SciPy distribution, of either of SciPy's two interfaces."""

    def __init__(self, given: Any) -> None:
        frozen = hasattr(given, "sf")
        self.cdf = given.cdf
        self.sf = given.sf if frozen else given.ccdf
        self.ppf, self.isf = (given.ppf, given.isf) if frozen else (given.icdf, given.iccdf)
        self.mean = float(given.mean())
        self.variance = float(given.var() if frozen else given.variance())
        if not np.isfinite(self.mean):
            raise ValueError(
                "a loss distribution has no finite mean: check its arguments, or cap it "
                "(as scipy.stats.truncpareto does)"
            )
        self.variance = self.variance if np.isfinite(self.variance) else np.inf
        self.support = tuple(map(float, given.support()))
        self.median = float(self.ppf(0.5))
        self.low = float(self.ppf(_CUT))
        self.high = float(self.isf(_CUT))
        self.mean_square = self.variance + self.mean**2

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self.ppf(rng.random(size))

    def round(self, unit: float) -> Rounded:
        """P(rounded > size) is the mean of P(Y > y) over the step to the next size, which keeps E[Y]."""
        sizes = self._sizes(unit)
        steps = np.diff(sizes)
        passing = self._areas(unit * sizes.astype(np.float64)) / unit
        missing = self.mean / unit - sizes[0] - passing.sum()
        furthest = max(_FURTHEST, 2 * self._body() / unit)
        first, last = np.flatnonzero(np.abs(sizes - round(self.median / unit)) <= furthest)[[0, -1]]
        reaches_end = last == len(steps)
        if abs(missing) > (1e-6 if reaches_end else 0.1) * (abs(self.mean) + self._body()) / unit:
            raise ValueError("a loss distribution could not be rounded with its mean kept: give a LossTable")
        masses = np.maximum(-np.diff(passing / steps, prepend=1.0, append=0.0), 0.0)
        masses /= masses.sum()
        if first == 0 and reaches_end:
            return Rounded(sizes, masses, max(_mean_square(sizes, masses, unit) - self.mean_square, 0))

        body = slice(first, last + 1)
        kept_sizes = [sizes[body]]
        kept_masses = [masses[body]]
        # What lies beyond the cut of the law holds the mean that is missing.
        for tail, more in ((slice(first), min(missing, 0)), (slice(last + 1, None), max(missing, 0))):
            mass = masses[tail].sum()
            if mass > _CUT:
                centre = (masses[tail] @ sizes[tail] + more * (mass > 1e-12)) / mass
                below, up = split(np.array([centre]))
                kept_sizes.append(np.append(below, below + 1))
                kept_masses.append(mass * np.append(1 - up, up))
        added = unit**2 * float(np.minimum(masses, 1)[first:last] @ steps[first:last] ** 2.0) / 6
        lumped = max(1 - float(masses[body].sum()), _CUT)
        sizes, masses = collect(np.concatenate(kept_sizes), np.concatenate(kept_masses))
        lost = self.mean_square + added - _mean_square(sizes, masses, unit)
        return Rounded(sizes, masses, added, lost, lumped)

    def capped_square(self, chance: float) -> float:
        """E[Y²] without the far tails, each of this probability, which would hide the scale of the rest."""
        if not self.heavy:
            return self.mean_square
        levels = np.clip((np.arange(4096) + 0.5) / 4096, chance, 1 - chance)
        return float(np.mean(self.ppf(levels) ** 2))

    @cached_property
    def heavy(self) -> bool:
        return bool(self.high - self.low > 30 * self._body())

    @property
    def finest_unit(self) -> float:
        """The smallest that is worth choosing."""
        return 10 * (10 * self._body() if self.heavy else self.high - self.low) / MAX_SIZES

    def _body(self) -> float:
        return float(self.isf(1e-3) - self.ppf(1e-3))

    def _sizes(self, unit: float) -> Integers:
        if not self._body() / unit < MAX_SIZES / 2:
            raise ValueError(
                f"a loss law spans too many units of {unit:g}: use a unit above "
                f"{3 * self._body() / MAX_SIZES:.2g}, or leave it to be chosen"
            )
        low, high = np.clip([np.floor(self.low / unit), np.ceil(self.high / unit)], -(2.0**51), 2.0**51)
        if high - low <= _EVERY or (not self.heavy and high - low < MAX_SIZES):
            return np.arange(low, max(high, low + 1) + 1).astype(np.int64)
        middle = round(self.median / unit)
        dense = max(_DENSE, np.ceil(float(self.isf(0.05) - self.ppf(0.05)) / unit))
        count = np.log(max(high - middle, middle - low, dense) / dense) / np.log(_GROWTH) + 2
        away = np.append(np.arange(dense), np.rint(dense * _GROWTH ** np.arange(count)))
        return np.unique(np.clip(middle + np.append(-away, away), low, high)).astype(np.int64)

    def _areas(self, ends: Floats) -> Floats:
        """∫ P(Y > y) dy between neighbouring ``ends``."""
        # Extra knots at the quantiles keep each piece smooth, however coarse the unit or steep the density.
        tails = np.concatenate([2.0 ** -np.arange(8, 52), np.arange(1, 129) / 256])
        knots = np.concatenate([ends, self.ppf(tails), self.isf(tails), [self.low, self.high]])
        knots = np.unique(np.clip(knots[np.isfinite(knots)], ends[0], ends[-1]))
        nodes, weights = np.polynomial.legendre.leggauss(6)
        middle = (knots[1:] + knots[:-1]) / 2
        half = np.diff(knots) / 2
        areas = half * sum(w * self.sf(middle + half * x) for x, w in zip(nodes, weights, strict=True))
        return np.bincount(np.searchsorted(ends, knots[:-1], side="right") - 1, areas, len(ends) - 1)


type Law = Discrete | _Continuous


def is_law(given: object) -> bool:
    return isinstance(given, LossTable) or hasattr(given, "cdf")


def as_law(given: Any) -> Law:
    """A table stays, a discrete SciPy distribution becomes one, and any other is taken as continuous."""
    if isinstance(given, LossTable):
        return Discrete(given)
    if np.ndim(given.mean()):
        raise ValueError("a loss distribution has array arguments: give a list with one distribution a life")
    law = _Continuous(given)
    family = getattr(given, "dist", given)
    if hasattr(family, "xk"):
        return Discrete(LossTable(family.xk + (law.mean - family.xk @ family.pk), family.pk))
    if hasattr(given, "pmf") and given.pmf(law.ppf(0.5)) > 0:
        high = law.high if np.isfinite(law.high) else law.isf(1e-15)
        if not high - law.low < MAX_SIZES:
            raise ValueError(f"a discrete loss distribution has over {MAX_SIZES:,} values: give a LossTable")
        values = np.arange(law.low, high + 1)
        return Discrete(LossTable(values, given.pmf(values)))
    return law
