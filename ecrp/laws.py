"""The distribution of one event's loss, and its rounding to whole units with the mean kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ecrp._checks import Floats, Integers, finite, non_negative, sum_to_one

# A SciPy distribution is cut where this much lies beyond; that mass joins the last point.
_CUT = 1e-16
MAX_SIZES = 2_000_000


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


@dataclass(frozen=True, eq=False, init=False)
class LossTable:
    """A random loss: each event costs one of `values`, in money, with these `probabilities`."""

    values: Floats
    probabilities: Floats

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        values = finite("values", values, outcome=None)
        shares = non_negative("probabilities", probabilities, outcome=len(values))
        sum_to_one("probabilities", shares.sum(), "they must sum to one; add an outcome of 0 for the rest")
        vars(self).update(values=values, probabilities=shares / shares.sum())


class Discrete:
    """A `LossTable`, with the methods that `Continuous` has."""

    def __init__(self, table: LossTable) -> None:
        self.values, self.probabilities = table.values, table.probabilities

    def moments(self) -> tuple[float, float]:
        return float(self.probabilities @ self.values), float(self.probabilities @ self.values**2)

    def round(self, unit: float) -> tuple[Integers, Floats]:
        below, up = split(self.values / unit)
        sizes, masses = np.append(below, below + 1), np.append(1 - up, up) * np.tile(self.probabilities, 2)
        return collect(sizes[masses > 0], masses[masses > 0])

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.choice(self.values, size, p=self.probabilities)


class Continuous:
    """A continuous SciPy distribution, of either of SciPy's two interfaces."""

    def __init__(self, given: Any) -> None:
        frozen = hasattr(given, "sf")
        self.cdf, self.sf = given.cdf, given.sf if frozen else given.ccdf
        self.ppf, self.isf = (given.ppf, given.isf) if frozen else (given.icdf, given.iccdf)
        self.mean, self.variance = float(given.mean()), float(given.var() if frozen else given.variance())
        if not np.isfinite(self.mean + self.variance):
            raise ValueError(
                "a loss distribution has no finite mean and variance: check its arguments, or cap it "
                "(as scipy.stats.truncpareto does)"
            )
        self.low, self.high = float(self.ppf(_CUT)), float(self.isf(_CUT))

    def moments(self) -> tuple[float, float]:
        return self.mean, self.variance + self.mean**2

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self.ppf(rng.random(size))

    def round(self, unit: float) -> tuple[Integers, Floats]:
        """P(rounded > j) is the mean of P(Y > y) over the j-th step, which keeps E[Y]."""
        if not (self.high - self.low) / unit < MAX_SIZES:
            raise ValueError(
                f"a loss law reaches {self.high:.3g}, too many units of {unit:g}: raise the unit, or "
                "cap the loss with scipy.stats.truncate or a LossTable"
            )
        sizes = np.arange(np.floor(self.low / unit), np.ceil(self.high / unit) + 1).astype(np.int64)
        # Extra knots at the quantiles keep each piece smooth, however coarse the unit or steep the density.
        tails = np.concatenate([2.0 ** -np.arange(8, 52), np.arange(1, 129) / 256])
        knots = np.concatenate([unit * sizes, self.ppf(tails), self.isf(tails), [self.low, self.high]])
        knots = np.unique(np.clip(knots[np.isfinite(knots)], unit * sizes[0], unit * sizes[-1]))
        nodes, weights = np.polynomial.legendre.leggauss(6)
        middle, half = (knots[1:] + knots[:-1]) / 2, np.diff(knots) / 2
        areas = half * sum(w * self.sf(middle + half * x) for x, w in zip(nodes, weights, strict=True))
        step = np.searchsorted(unit * sizes, knots[:-1], side="right") - 1
        beyond = np.bincount(step, areas / unit, minlength=len(sizes))
        masses = np.maximum(-np.diff(beyond, prepend=1.0), 0.0)
        if abs(unit * (sizes @ masses) - self.mean) > 1e-6 * (abs(self.mean) + np.sqrt(self.variance)):
            raise ValueError("a loss distribution could not be rounded with its mean kept: give a LossTable")
        return sizes, masses / masses.sum()


type Law = Discrete | Continuous


def is_law(given: object) -> bool:
    return isinstance(given, LossTable) or hasattr(given, "cdf")


def as_law(given: Any) -> Law:
    """A table stays, a discrete SciPy distribution becomes one, and any other is taken as continuous."""
    if isinstance(given, LossTable):
        return Discrete(given)
    if np.ndim(given.mean()):
        raise ValueError("a loss distribution has array arguments: give a list with one distribution a life")
    law, family = Continuous(given), getattr(given, "dist", given)
    if hasattr(family, "xk"):
        return Discrete(LossTable(family.xk + (law.mean - family.xk @ family.pk), family.pk))
    if hasattr(given, "pmf") and given.pmf(law.ppf(0.5)) > 0:
        high = law.high if np.isfinite(law.high) else law.isf(1e-15)
        if not high - law.low < MAX_SIZES:
            raise ValueError(f"a discrete loss distribution has over {MAX_SIZES:,} values: give a LossTable")
        values = np.arange(law.low, high + 1)
        return Discrete(LossTable(values, given.pmf(values)))
    return law
