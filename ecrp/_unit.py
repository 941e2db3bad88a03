"""The loss unit: fine enough for the quantiles, coarse enough to be fast."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from ecrp._checks import Floats, positive
from ecrp._grid import MAX_POINTS, points_needed
from ecrp._lattice import Lattice
from ecrp.portfolio import PortfolioDraws

# Work is counted in terms of the recursion (points × sizes × factors); a core does about 10⁹ a second.
QUICK_WORK = 1e9
SLOW_WORK = 2e11
# Rounding that adds more than this share of the variance is never done without a warning.
NOTABLE_ROUNDING = 0.01


def choose_lattice(book: PortfolioDraws, unit: float | None, max_loss: float | None) -> Lattice:
    """Put the book on one lattice for all its draws, judging accuracy and cost by their average."""
    average = _AverageDraw(book, max_loss)
    lattice = average.automatic() if unit is None else Lattice.from_book(book, positive("unit", unit))
    share = average.rounding_share(lattice)
    if share > NOTABLE_ROUNDING:
        _warn(f"rounding to a unit of {lattice.unit:g} adds {share:.1%} to the variance: use a smaller unit")
    points, work = average.cost(lattice)
    if points <= MAX_POINTS and work > 5 * SLOW_WORK:
        _warn(
            f"a unit of {lattice.unit:g} needs {work:.1g} terms of the recursion, which may take hours: "
            "use a larger unit, a lower max_loss or fewer draws"
        )
    return lattice


def _warn(message: str) -> None:
    warnings.warn(message, skip_file_prefixes=(__file__.removesuffix("_unit.py"),), stacklevel=2)


def _round_numbers(start: float, step: int) -> Iterator[float]:
    """…, 1, 2, 5, 10, … upwards or downwards, from the largest that is at most `start`."""

    def rung(index: int) -> float:
        return float(f"{(1, 2, 5)[index % 3]}e{index // 3}")

    index = 3 * math.floor(math.log10(start)) + 3
    while rung(index) > start:
        index -= 1
    while True:
        yield rung(index)
        index += step


def _common_divisor(losses: Floats) -> float | None:
    """The largest unit that needs no rounding, where the losses are all equal or short decimals."""
    if losses.min() == losses.max():
        return float(losses[0])
    for digits in range(7):
        scaled = losses * 10**digits
        whole = np.rint(scaled)
        if whole.max() < 2**52 and np.all(np.abs(scaled - whole) <= 1e-15 * whole):
            return int(np.gcd.reduce(whole.astype(np.int64))) / 10**digits
    return None


class _AverageDraw:
    """The book at its mean intensities and variances."""

    def __init__(self, book: PortfolioDraws, max_loss: float | None) -> None:
        self.book, self.max_loss = book, max_loss
        self.draws = len(book.intensity)
        self.by_factor = np.einsum("dc,dck->ck", book.intensity, book.weights) / self.draws
        self.variances = book.variances.mean(axis=0)
        self.events = book.count * self.by_factor.sum(axis=1)[book.cell]
        self.total_variance = self.variance(book.loss)

    def variance(self, loss: Floats) -> float:
        at_risk = np.bincount(self.book.cell, self.book.count * loss, minlength=len(self.by_factor))
        return float(self.events @ loss**2 + self.variances @ (at_risk @ self.by_factor) ** 2)

    def added_variance(self, lattice: Lattice) -> float:
        return float(lattice.added_variance @ self.by_factor.sum(axis=1))

    def rounding_share(self, lattice: Lattice) -> float:
        return self.added_variance(lattice) / self.total_variance if self.total_variance else 0.0

    def cost(self, lattice: Lattice) -> tuple[float, float]:
        """The points of one draw's grid, and the work of all draws."""
        compound = lattice.compound(self.by_factor, self.variances)
        points = points_needed(compound) if self.max_loss is None else self.max_loss / lattice.unit
        # A point has a fixed cost too, which dominates where there are few sizes.
        return points, self.draws * points * (compound.rates.size + 10)

    def body_variance(self) -> float:
        """The variance with rare large losses capped, as they would hide the scale of all the others."""
        order = np.argsort(self.book.loss)[::-1]
        exceeding = np.cumsum((self.events * (self.book.loss > 0))[order])
        cap = self.book.loss[order[np.searchsorted(exceeding, min(0.1, exceeding[-1] / 2))]]
        # With less than one event expected, the scale is that of a single loss.
        return self.variance(np.minimum(self.book.loss, cap)) / min(1.0, exceeding[-1])

    def automatic(self) -> Lattice:
        losses = self.book.loss[(self.events > 0) & (self.book.loss > 0)]
        if len(losses) == 0:
            return Lattice.from_book(self.book, 1.0)
        divisor = _common_divisor(losses)
        exact = None
        if divisor is not None and self.book.loss.max() < divisor * 2**52:
            exact = Lattice.from_book(self.book, divisor)
            if self.within(exact, QUICK_WORK):
                return exact
        lattice = self.accurate(steps=1000, share=1e-5)
        if not self.within(lattice, QUICK_WORK):
            lattice = self.accurate(steps=100, share=1e-3)
        if exact is not None and self.cost(exact)[1] <= 2 * self.cost(lattice)[1]:
            lattice = exact
        return self.affordable(lattice)

    def within(self, lattice: Lattice, budget: float) -> bool:
        points, work = self.cost(lattice)
        return points <= MAX_POINTS / 5 and work <= budget

    def accurate(self, steps: int, share: float) -> Lattice:
        """The largest round unit with `steps` to a standard deviation that adds `share` of the variance."""
        variance = self.body_variance()
        allowed = share * min(variance, self.total_variance)
        units = _round_numbers(math.sqrt(variance) / steps, -1)
        lattices = (Lattice.from_book(self.book, unit) for unit in units)
        return next(lattice for lattice in lattices if self.added_variance(lattice) <= allowed)

    def affordable(self, wanted: Lattice) -> Lattice:
        """Coarsen a lattice that is too slow or too long, as far as rounding stays small, and say so."""
        lattice = wanted
        units = _round_numbers(wanted.unit, 1)
        next(units)
        while not self.within(lattice, SLOW_WORK):
            coarser = Lattice.from_book(self.book, next(units))
            if self.rounding_share(coarser) > NOTABLE_ROUNDING:
                break
            lattice = coarser
        if lattice is not wanted:
            _warn(
                f"the unit was raised from {wanted.unit:g} to {lattice.unit:g} to keep the grid affordable, "
                "so quantiles of few units are coarse: for a finer answer give unit, and max_loss to end "
                "the grid sooner"
            )
        return lattice
