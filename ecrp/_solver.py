"""From a draw's number to its distribution."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ecrp._book import Book, Losses, Parameters
from ecrp._checks import Caution, Events, Floats, Method, one_of, positive
from ecrp._engines.fourier import Extent, Fourier, FourierByDraw
from ecrp._engines.panjer import Panjer
from ecrp._grid.lattice import Compound, Lattice, choose_individuals
from ecrp._grid.outliers import FineGrid
from ecrp._grid.probabilities import Moments, MoneyGrid, Probabilities
from ecrp._grid.stack import Stack, stack_of
from ecrp._grid.unit import AverageDraw
from ecrp._parallel import Runner
from ecrp.distribution import Distribution
from ecrp.laws import Discrete

_PREPARED_BYTES = 512 * 2**20
_POINTS_AT_ONCE = 2**17
# An outlier's loss may differ by draw, so the fine grid is trusted for only this part of the way to it.
_TRUSTED = 0.8


class _Prepared(NamedTuple):
    """One draw as an engine takes it, and its moments without the shift."""

    compounds: list[Compound]
    moments: Moments


@dataclass(frozen=True, eq=False)
class Solver:
    """Everything needed to compute any one draw, at any time and in any process.

    `source` is the lattice of all draws, or the book if its losses depend on the draw. `parameters` begin
    at draw `start`. `shifts` are in money, and `moves` put them on the first draw's grid, in units.
    `prepared` and `stacks` are what planning had to work out of each draw, or chunk, anyway. `fine` solves
    the years without the outliers, the smallest of which loses `outlier`. `notes` are planning's warnings.
    """

    parameters: Parameters
    source: Lattice | Book
    unit: float
    shifts: Floats
    moves: Floats
    engine: Panjer | Fourier | FourierByDraw
    events: Events
    notes: tuple[Caution, ...] = ()
    start: int = 0
    prepared: dict[int, _Prepared] = field(default_factory=dict)
    stacks: dict[range, Stack] = field(default_factory=dict)
    fine: "Solver | None" = None
    outlier: float = 0.0
    absent: tuple[int, ...] = ()

    @classmethod
    def plan(
        cls,
        book: Book,
        unit: float | None,
        method: Method | None,
        max_loss: float | None = None,
        *,
        rough: bool = False,
        workers: int | None = None,
    ) -> "Solver":
        """``rough`` takes the coarsest unit that is accurate, even where a finer one is cheap."""
        if method is not None:
            one_of("method", method, "panjer", "fourier")
        if book.events == "bernoulli" and method == "panjer":
            raise ValueError("events='bernoulli' needs method='fourier': leave the method out")
        shifts = _shifts(book)
        signs: set[int] = set()
        if max_loss is not None or (method is None and book.events == "poisson"):
            for draw in range(book.draws if callable(book.loss) else 1):
                signs |= _signs(book.losses(draw))
        if max_loss is not None:
            if -1 in signs or np.ptp(shifts):
                raise ValueError(
                    "max_loss needs losses of zero or more, and one shift for all draws: leave it out"
                )
            max_loss = positive("max_loss less the shift" if shifts[0] else "max_loss", max_loss - shifts[0])
        average = AverageDraw(book, max_loss, rough)
        free = unit is None and max_loss is None
        needs_fourier = len(signs) == 2 or book.events == "bernoulli" or (free and average.heavy)
        chosen = method or ("fourier" if needs_fourier else "panjer")
        if free and method != "panjer" and (units := average.two_units()):
            whole = cls._on(book, units.coarse, "fourier", workers=workers)
            fine = cls._on(book.without(average.outliers), units.fine, "fourier", workers=workers)
            losses = average.losses.mean[average.outliers, 0]
            outlier = float(losses[np.abs(losses).argmin()])
            absent = tuple(average.outliers.tolist())
            return replace(whole, fine=fine, outlier=outlier, absent=absent, notes=tuple(average.notes))
        lattice = average.lattice(unit, chosen)
        solver = cls._on(book, lattice.unit, chosen, max_loss=max_loss, workers=workers, lattice=lattice)
        return replace(solver, notes=tuple(average.notes))

    def like(self, book: Book) -> "Solver":
        """For other draws of the same lives, on the same grids."""
        method: Method = "panjer" if isinstance(self.engine, Panjer) else "fourier"
        fine = self.fine and self._on(book.without(np.array(self.absent)), self.fine.unit, method)
        solver = self._on(book, self.unit, method)
        return replace(solver, fine=fine, outlier=self.outlier, absent=self.absent)

    @classmethod
    def _on(
        cls,
        book: Book,
        unit: float,
        method: Method,
        *,
        max_loss: float | None = None,
        workers: int | None = None,
        lattice: Lattice | None = None,
    ) -> "Solver":
        if book.events == "bernoulli":
            individuals = choose_individuals(book, np.sqrt(book.losses(0).mean_square[:, 0]))
            book = replace(book, individuals=individuals)
            lattice = None
        shifts = _shifts(book)
        last = None if max_loss is None else math.ceil(max_loss / unit * (1 - 1e-14))
        source = book if callable(book.loss) else lattice or Lattice.from_book(book, unit)
        moves = (shifts - shifts[0]) / unit
        solver = cls(
            parameters=book.parameters,
            source=source,
            unit=unit,
            shifts=shifts,
            moves=moves,
            engine=Panjer(unit, last),
            events=book.events,
        )
        if method == "panjer":
            return solver
        surveys = list(Runner(workers).map(lambda chunk: partial(solver._survey, chunk), book.draws))
        engine = Fourier.plan([extent for extent, _, _ in surveys], solver.moves, unit, last)
        prepared = {draw: found for _, kept, _ in surveys for draw, found in kept.items()}
        stacks = {chunk: found for _, _, kept in surveys for chunk, found in kept.items()}
        return replace(solver, engine=engine, prepared=prepared, stacks=stacks)

    def _survey(self, chunk: range) -> tuple[Extent, dict[int, _Prepared], dict[range, Stack]]:
        if stack := self._stack(chunk):
            small = stack.compound.rates[0].nbytes * self.draws <= _PREPARED_BYTES
            return Extent.of_stack(stack.compound), {}, {chunk: stack} if small else {}
        found = {draw: self.prepare(draw) for draw in chunk}
        size = sum(compound.rates.nbytes for compound in found[chunk.start].compounds)
        extent = Extent.of([prepared.compounds for prepared in found.values()])
        return extent, found if size * self.draws <= _PREPARED_BYTES else {}, {}

    def _stack(self, chunk: range) -> Stack | None:
        if chunk in self.stacks or chunk.start in self.prepared:
            return self.stacks.get(chunk)
        part = self.parameters.take(slice(chunk.start - self.start, chunk.stop - self.start))
        return stack_of(self.source, part, chunk, self.unit)

    @property
    def draws(self) -> int:
        return len(self.shifts)

    def take(self, chunk: range) -> "Solver":
        """What these draws need, which is little to send to another process."""
        part = self.parameters.take(slice(chunk.start, chunk.stop))
        if isinstance(self.source, Lattice):
            source: Lattice | Book = replace(self.source, entries=())
        else:
            source = replace(self.source, parameters=part)
        prepared = {draw: self.prepared[draw] for draw in chunk if draw in self.prepared}
        fine = self.fine and self.fine.take(chunk)
        stacks = {chunk: self.stacks[chunk]} if chunk in self.stacks else {}
        return replace(
            self,
            parameters=part,
            source=source,
            start=chunk.start,
            prepared=prepared,
            stacks=stacks,
            fine=fine,
        )

    def lattice(self, draw: int, *, by_life: bool = True) -> Lattice:
        if isinstance(self.source, Lattice):
            return self.source
        return Lattice.from_book(self.source, self.unit, draw, by_life=by_life)

    def prepare(self, draw: int) -> _Prepared:
        if draw in self.prepared:
            return self.prepared[draw]
        lattice = self.lattice(draw, by_life=False)
        compounds = lattice.compounds(self.parameters, draw - self.start)
        return _Prepared(compounds, lattice.moments(self.parameters, draw - self.start, compounds))

    def evaluate(self, draw: int) -> tuple[Probabilities, Moments]:
        """The engine's result without the shift, and the moments with it."""
        compounds, moments = self.prepare(draw)
        probs = self.engine.evaluate(compounds, draw)
        unresolved = max(compound.unresolved for compound in compounds)
        mean = moments.mean + self.shifts[draw].item()
        return probs._replace(unresolved=unresolved), moments._replace(mean=mean)

    def evaluate_all(self, chunk: range) -> Iterator[tuple[range, list[Probabilities], list[Moments]]]:
        """`evaluate` for these draws, so many at a time as take little memory."""
        engine = self.engine
        stack = None if isinstance(engine, Panjer) else self._stack(chunk)
        step = 1 if isinstance(engine, Panjer) else max(_POINTS_AT_ONCE // engine.circle.period, 1)
        for first in range(0, len(chunk), step):
            some = slice(first, first + step)
            if stack is None or isinstance(engine, Panjer):
                probs, moments = zip(*map(self.evaluate, chunk[some]), strict=True)
                yield chunk[some], list(probs), list(moments)
                continue
            whole = stack.compound
            part = whole._replace(rates=whole.rates[some], variances=whole.variances[some])
            shifted = zip(stack.moments[some], self.shifts[chunk[some]].tolist(), strict=True)
            yield (
                chunk[some],
                engine.evaluate_stack(part, chunk[some]),
                [Moments(own.mean + shift, *own[1:]) for own, shift in shifted],
            )

    def distribution(
        self, probs: Probabilities, moments: Moments, draw: int, fine: Probabilities | None = None
    ) -> Distribution:
        """From the engine's result. ``fine`` is that of the fine solver, where it is not this one draw's."""
        shift = float(self.shifts[draw])
        fine_grid = None
        if self.fine:
            if fine is None:
                fine, _ = self.fine.evaluate(draw)
            grid = MoneyGrid(self.fine.unit, self.fine.engine.to_pmf(fine), shift)
            side = int(np.sign(self.outlier))
            # Where the rest of the book stops being likely, on the side away from the outliers.
            below = grid.below()
            far = np.searchsorted(below, 1e-10 if side > 0 else below[-1] - 1e-10)
            fine_grid = FineGrid(grid, side, float(grid.value(far)) + _TRUSTED * self.outlier)
        return Distribution(
            self.unit, self.engine.to_pmf(probs), shift, moments, notes=self.notes, _fine=fine_grid
        )

    def single(self) -> Distribution:
        probs, moments = self.evaluate(0)
        return self.distribution(probs, moments, draw=0)


def _shifts(book: Book) -> Floats:
    distinct = book.draws if callable(book.shift) else 1
    return np.resize([book.shifts(draw).total for draw in range(distinct)], book.draws)


def _signs(losses: Losses) -> set[int]:
    ends = [float(losses.amounts.min(initial=0)), float(losses.amounts.max(initial=0))]
    for law in losses.laws:
        ends += [law.values.min(), law.values.max()] if isinstance(law, Discrete) else [law.low, law.high]
    return {losses.sign * int(np.sign(end)) for end in ends} - {0}
