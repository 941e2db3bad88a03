"""The loss unit: fine enough for the quantiles, coarse enough to be fast."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecrp._book import Book
from ecrp._checks import Caution, Floats, Integers, Method, positive, warn
from ecrp._grid.lattice import Lattice
from ecrp._grid.outliers import OUTLIER_RATIO, giant_losses
from ecrp._grid.probabilities import Moments
from ecrp._grid.tail_bounds import MAX_POINTS, occurring, tail_bound
from ecrp.laws import Discrete

# Work is counted in terms of the recursion (points × sizes × factors); a core does about 5·10⁹ a second.
QUICK_WORK = 3e9
SLOW_WORK = 5e11
# The share of the variance that rounding never adds without a warning.
_NOTABLE_ROUNDING = 0.01
# Outliers get their own grid from this many of the rest's standard deviations, with so many steps each.
_APART = 12
_OUTLIER_STEPS = 200


def round_numbers(start: float, step: int) -> Iterator[float]:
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


class _Cost(NamedTuple):
    """The points of one draw's grid, and the work of all draws."""

    points: float
    work: float


class _TwoUnits(NamedTuple):
    """A coarse unit for the whole, and a fine one for the years without outliers."""

    coarse: float
    fine: float


class AverageDraw:
    """The book at its mean intensities and variances, with the first draw's losses."""

    def __init__(self, book: Book, max_loss: float | None, rough: bool = False) -> None:
        self.book = replace(book, individuals=None)
        self.max_loss = max_loss
        self.rough = rough
        self.parameters = book.parameters.average()
        self.losses = book.losses(0)
        self.loadings = self.parameters.mean_loadings
        self.notes: list[Caution] = []

    def lattice(self, unit: float | None, method: Method) -> Lattice:
        """The lattice for all the book's draws, judged by their average. Its notes go to `notes`."""
        if unit is None:
            lattice = self.automatic(method)
        else:
            lattice = Lattice.from_book(self.book, positive("unit", unit))
        self._note_outliers()
        if (share := self.rounding_share(lattice)) > _NOTABLE_ROUNDING:
            text = f"rounding to a unit of {lattice.unit:g} adds {share:.1%} to the variance"
            # Half the unit needs about twice the points, and a smaller one is only advised if it is taken.
            finer = 4 * self.cost(lattice, method).points <= MAX_POINTS
            self.notes.append(
                Caution(f"{text}: use a smaller unit" if finer else f"{text}, and no finer grid fits")
            )
        if method == "panjer" and len(lattice.sizes) * self.book.draws > 10:
            points, work = self.cost(lattice, method)
            if points <= MAX_POINTS and work > 5 * SLOW_WORK:
                # A program that reports in its own words may not offer the choice of the method.
                other = "method='fourier', " if self.book.checks else ""
                text = (
                    f"a unit of {lattice.unit:g} needs {work:.1g} terms of the recursion, which may take "
                    f"hours: use {other}a larger unit or fewer draws"
                )
                self.notes.append(Caution(text, "time"))
                warn(self.notes[-1:])  # now, and not only after those hours
        return lattice

    def rounding_share(self, lattice: Lattice) -> float:
        """What rounding adds, as a share of the variance; with a heavy tail, of the body's."""
        moments = self.moments(lattice)
        variance = self.body_variance() if self.heavy else moments.variance - moments.rounding
        return moments.rounding / max(variance, 1e-300)

    @cached_property
    def heavy(self) -> bool:
        return any(not isinstance(law, Discrete) and law.heavy for law in self.losses.laws)

    @cached_property
    def outliers(self) -> Integers:
        at_risk = self.book.count * self.events.any(axis=1)
        return giant_losses(np.sqrt(self.squares.max(axis=1)), at_risk)

    def _note_outliers(self) -> None:
        if self.book.checks and len(self.outliers):
            largest = np.sqrt(self.squares[self.outliers[0]].max())
            text = (
                f"the loss of life {', '.join(map(str, self.outliers))}, up to {largest:,.6g}, is over "
                f"{OUTLIER_RATIO} times any other: check that it is no typing error"
            )
            self.notes.append(Caution(text, "outliers"))

    def two_units(self) -> _TwoUnits | None:
        """None unless there are outliers, and a grid of their own saves much."""
        book = self.book
        outliers = self.outliers
        if not len(outliers) or book.groups or self.losses.by_cause:
            return None
        amounts = self.losses.amounts[outliers, 0]
        if not ((amounts > 0).all() or (amounts < 0).all()):
            return None
        rest = AverageDraw(book.without(outliers), None, self.rough)
        smallest = float(np.abs(amounts).min())
        fine = rest.automatic("fourier")
        whole = Lattice.from_book(book, fine.unit)
        points = self.cost(whole, "fourier").points
        if smallest < _APART * math.sqrt(rest.body_variance()) or points * book.draws < 20_000:
            return None
        allowed = min(1e-5 * smallest**2, 1e-3 * self.moments(whole).variance)
        for unit in round_numbers(smallest / _OUTLIER_STEPS, -1):
            if rest.moments(Lattice.from_book(rest.book, unit)).rounding <= allowed:
                break
        if unit < 2 * fine.unit:
            return None
        self._note_outliers()
        self.notes += rest.notes
        return _TwoUnits(unit, fine.unit)

    @cached_property
    def squares(self) -> Floats:
        """E[Y²] as (life, column), but for the far end of heavy tails."""
        if not self.heavy:
            return self.losses.mean_square
        chance = min(0.1 / max(float(self.book.count @ self.events.sum(axis=1)), 1e-300), 0.05)
        capped = [law.capped_square(chance) for law in self.losses.laws]
        return self.losses.amounts**2 + self.losses.of_laws(capped)

    @cached_property
    def events(self) -> Floats:
        """The expected number of one life's losses: (life, column)."""
        by_cause = self.parameters.by_cause(0)
        scale = self.loadings.sum(axis=1)
        by_cell = by_cause * scale if self.losses.by_cause else by_cause @ scale[:, None]
        events = by_cell[self.book.cell]
        for cell, members in self.book.group_cells:
            events[members] += by_cell[cell]
        return events

    def moments(self, lattice: Lattice) -> Moments:
        moments = lattice.moments(self.parameters, 0, lattice.compounds(self.parameters, 0))
        return moments._replace(parameters=self.book.between)

    def cost(self, lattice: Lattice, method: Method) -> _Cost:
        compounds = [occurring(compound) for compound in lattice.compounds(self.parameters, 0)]
        ends = [tail_bound(compound, side) for compound in compounds for side in (1, -1)]
        draws = self.book.draws * len(compounds)
        if method == "fourier":
            points = max(ends) - min(ends)
            return _Cost(points, draws * points * 200)
        points = max(map(abs, ends)) if self.max_loss is None else self.max_loss / lattice.unit
        # A point has a fixed cost too, which dominates where there are few sizes.
        return _Cost(points, draws * points * (compounds[0].rates.size + 50))

    def body_variance(self) -> float:
        """The variance with rare large losses capped, as they would hide the scale of all the others."""
        mean = self.losses.mean
        second = self.squares
        events = self.book.count[:, None] * self.events
        order = np.argsort(second, axis=None)[::-1]
        exceeding = np.cumsum((events * (second > 0)).ravel()[order])
        cap = second.ravel()[order[np.searchsorted(exceeding, min(0.1, exceeding[-1] / 2))]]
        capped = self.book.count[:, None] * mean * np.sqrt(cap / np.maximum(second, cap))
        at_risk = np.column_stack([np.bincount(self.book.cell, x, self.book.cells) for x in capped.T])
        by_factor = (at_risk * self.parameters.by_cause(0)).sum(axis=0) @ self.loadings
        variance = (events * np.minimum(second, cap)).sum() + self.parameters.variances[0] @ by_factor**2
        # With less than one event expected, the scale is that of a single loss.
        return float(variance / min(1.0, exceeding[-1])) + self.book.between

    def automatic(self, method: Method) -> Lattice:
        """The lattice on the default unit: exact if that is cheap, or else accurate enough."""
        at_risk = self.book.count[:, None] * self.events > 0
        if not self.losses.mean_square[at_risk].any():
            return Lattice.from_book(self.book, 1.0)
        # Accuracy is judged by the recursion's cost, so that both engines get the same unit.
        exact = self.exact(at_risk)
        if exact is not None and self.within(exact, "panjer", QUICK_WORK / (1000 if self.rough else 1)):
            return exact
        variance = self.body_variance()
        lattice = self.accurate(variance, steps=100, share=1e-3)
        if not (self.rough or self.heavy) and self.within(lattice, "panjer", QUICK_WORK / 4):
            fine = self.accurate(variance, steps=1000, share=1e-5)
            lattice = fine if self.within(fine, "panjer", QUICK_WORK) else lattice
        if exact is not None and self.cost(exact, "panjer").work <= 2 * self.cost(lattice, "panjer").work:
            lattice = exact
        return self.affordable(lattice, method)

    def exact(self, at_risk: np.ndarray) -> Lattice | None:
        """The lattice that needs no rounding, if there is one."""
        tables = [law.values for law in self.losses.laws if isinstance(law, Discrete)]
        if self.book.varies or len(tables) < len(self.losses.laws):
            return None
        sizes = np.abs(np.concatenate([self.losses.amounts[at_risk], *tables]))
        divisor = _common_divisor(sizes[sizes > 0])
        if divisor is None or max(sizes.max(), np.abs(self.losses.amounts).max()) >= divisor * 2**52:
            return None
        return Lattice.from_book(self.book, divisor)

    def within(self, lattice: Lattice, method: Method, budget: float) -> bool:
        points, work = self.cost(lattice, method)
        return points <= MAX_POINTS / 5 and work <= budget

    def accurate(self, variance: float, steps: int, share: float) -> Lattice:
        """The largest round unit with `steps` to a standard deviation that adds `share` of the variance."""
        finest = max(
            (law.finest_unit for law in self.losses.laws if not isinstance(law, Discrete)), default=0.0
        )
        for unit in round_numbers(max(math.sqrt(variance) / steps, finest), -1):
            lattice = Lattice.from_book(self.book, unit)
            moments = self.moments(lattice)
            if moments.rounding <= share * min(variance, moments.variance) or unit <= finest:
                break
        return lattice

    def affordable(self, wanted: Lattice, method: Method) -> Lattice:
        """Coarsen a lattice that is too slow or too long, as far as rounding stays small, and say so."""
        lattice = wanted
        units = round_numbers(wanted.unit, 1)
        next(units)
        while not self.within(lattice, method, SLOW_WORK):
            coarser = Lattice.from_book(self.book, next(units))
            if self.rounding_share(coarser) > _NOTABLE_ROUNDING:
                break
            lattice = coarser
        if lattice is not wanted:
            text = (
                f"the unit was raised from {wanted.unit:g} to {lattice.unit:g} to keep the grid affordable, "
                "so quantiles of few units are coarse"
            )
            if self.within(wanted, "fourier", np.inf):
                text += f": for a finer answer give unit={wanted.unit:g} with method='fourier'"
            self.notes.append(Caution(text))
        return lattice
