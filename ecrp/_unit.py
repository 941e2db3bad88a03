"""The loss unit: fine enough for the quantiles, coarse enough to be fast."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ecrp._book import Book
from ecrp._checks import ApproximationWarning, Floats, Method, positive, warn
from ecrp._grid import MAX_POINTS, occurring, reach
from ecrp._lattice import Lattice
from ecrp._moments import Moments
from ecrp.laws import MAX_SIZES, Discrete

# Work is counted in terms of the recursion (points × sizes × factors); a core does about 5·10⁹ a second.
QUICK_WORK = 3e9
SLOW_WORK = 5e11
# Shares of the variance that rounding, and taking events as Poisson, never add without a warning.
NOTABLE_ROUNDING = 0.01
NOTABLE_POISSON = 0.1


def choose_lattice(
    book: Book, unit: float | None, method: Method, max_loss: float | None
) -> tuple[Lattice, tuple[str, ...]]:
    """One lattice for all the book's draws, judged by their average, and the warnings given about it."""
    average = AverageDraw(book, max_loss)
    lattice = average.automatic(method) if unit is None else Lattice.from_book(book, positive("unit", unit))
    moments = average.moments(lattice)
    if (share := rounding_share(moments)) > NOTABLE_ROUNDING:
        average.note(
            f"rounding to a unit of {lattice.unit:g} adds {share:.1%} to the variance: use a smaller unit"
        )
    if (excess := average.poisson_excess()) > NOTABLE_POISSON * moments.variance > 0:
        average.note(
            f"intensities are so high that about {min(excess / moments.variance, 1):.0%} of the variance "
            "comes from taking events as Poisson. If a life can have one event at most, the tails are "
            "too wide: check them with ecrp.simulate"
        )
    if method == "panjer" and len(lattice.sizes) * book.draws > 10:
        points, work = average.cost(lattice, method)
        if points <= MAX_POINTS and work > 5 * SLOW_WORK:
            average.note(
                f"a unit of {lattice.unit:g} needs {work:.1g} terms of the recursion, which may take hours: "
                "use method='fourier', a larger unit, a lower max_loss or fewer draws",
                UserWarning,
            )
    return lattice, tuple(average.notes)


def rounding_share(moments: Moments) -> float:
    return moments.rounding / max(moments.variance - moments.rounding, 1e-300)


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


class AverageDraw:
    """The book at its mean intensities and variances, with the first draw's losses."""

    def __init__(self, book: Book, max_loss: float | None) -> None:
        self.book, self.max_loss = book, max_loss
        self.parameters, self.losses = book.parameters.average(), book.losses(0)
        self.loadings = np.tensordot(self.parameters.probabilities, self.parameters.loadings, 1)
        self.notes: list[str] = []

    def note(self, message: str, category: type[Warning] = ApproximationWarning) -> None:
        """Warn, and keep the message for the result."""
        self.notes.append(message)
        warn(message, category)

    @cached_property
    def events(self) -> Floats:
        """The expected number of one life's losses: (life, column)."""
        by_cause, scale = self.parameters.by_cause(0), self.loadings.sum(axis=1)
        by_cell = by_cause * scale if self.losses.amounts.shape[1] > 1 else by_cause @ scale[:, None]
        events = by_cell[self.book.cell]
        for cell, members in enumerate(self.book.groups, self.book.cells - len(self.book.groups)):
            events[members] += by_cell[cell]
        return events

    def poisson_excess(self) -> float:
        """Σ (E loss)² over the lives: the variance that Poisson events have and Bernoulli ones lack.

        An intensity of 1 or more is no probability, so its events are meant to be Poisson.
        """
        single = self.book.count * (self.parameters.intensity[0, self.book.cell] < 1)
        return float(single @ np.einsum("ic,ic->i", self.events, self.losses.moments[0]) ** 2)

    def moments(self, lattice: Lattice) -> Moments:
        return lattice.moments(self.parameters, 0, lattice.compounds(self.parameters, 0))

    def cost(self, lattice: Lattice, method: Method) -> tuple[float, float]:
        """The points of one draw's grid, and the work of all draws."""
        compounds = [occurring(compound) for compound in lattice.compounds(self.parameters, 0)]
        ends = [reach(compound, side) for compound in compounds for side in (1, -1)]
        draws = self.book.draws * len(compounds)
        if method == "fourier":
            return max(ends) - min(ends), draws * (max(ends) - min(ends)) * 200
        points = max(map(abs, ends)) if self.max_loss is None else self.max_loss / lattice.unit
        # A point has a fixed cost too, which dominates where there are few sizes.
        return points, draws * points * (compounds[0].rates.size + 50)

    def body_variance(self) -> float:
        """The variance with rare large losses capped, as they would hide the scale of all the others."""
        (mean, second), events = self.losses.moments, self.book.count[:, None] * self.events
        order = np.argsort(second, axis=None)[::-1]
        exceeding = np.cumsum((events * (second > 0)).ravel()[order])
        cap = second.ravel()[order[np.searchsorted(exceeding, min(0.1, exceeding[-1] / 2))]]
        capped = self.book.count[:, None] * mean * np.sqrt(cap / np.maximum(second, cap))
        at_risk = np.column_stack([np.bincount(self.book.cell, x, self.book.cells) for x in capped.T])
        by_factor = (at_risk * self.parameters.by_cause(0)).sum(axis=0) @ self.loadings
        variance = (events * np.minimum(second, cap)).sum() + self.parameters.variances[0] @ by_factor**2
        # With less than one event expected, the scale is that of a single loss.
        return float(variance / min(1.0, exceeding[-1]))

    def automatic(self, method: Method) -> Lattice:
        at_risk = self.book.count[:, None] * self.events > 0
        if not self.losses.moments[1][at_risk].any():
            return Lattice.from_book(self.book, 1.0)
        # Accuracy is judged by the recursion's cost, so that both engines get the same unit.
        exact = self.exact(at_risk)
        if exact is not None and self.within(exact, "panjer", QUICK_WORK):
            return exact
        variance = self.body_variance()
        lattice = self.accurate(variance, steps=100, share=1e-3)
        if self.within(lattice, "panjer", QUICK_WORK / 4):
            fine = self.accurate(variance, steps=1000, share=1e-5)
            lattice = fine if self.within(fine, "panjer", QUICK_WORK) else lattice
        if exact is not None and self.cost(exact, "panjer")[1] <= 2 * self.cost(lattice, "panjer")[1]:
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
        spans = [law.high - law.low for law in self.losses.laws if not isinstance(law, Discrete)]
        finest = 10 * max(spans, default=0.0) / MAX_SIZES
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
            if rounding_share(self.moments(coarser)) > NOTABLE_ROUNDING:
                break
            lattice = coarser
        if lattice is not wanted:
            self.note(
                f"the unit was raised from {wanted.unit:g} to {lattice.unit:g} to keep the grid affordable, "
                "so quantiles of few units are coarse: for a finer answer give unit, with method='fourier' "
                "or a max_loss that ends the grid sooner"
            )
        return lattice
