"""The expectations behind contributions and derivatives, draw by draw.

With h̃ₖ the distribution of S when factor k's gamma shape is raised by one,

    E[Lᵢ φ(S)] = mᵢ Σₖ wᵢₖ Σⱼ j P(Yᵢ = j) Σₛ h̃ₖ[s] φ(s + j)
    ∂E[φ(S)]/∂λₖ[j] = Σₛ h̃ₖ[s] (φ(s + j) − φ(s))

so one pass of either engine gives them all.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ecrp._book.book import Book
from ecrp._checks import Floats, Integers
from ecrp._engines.bernoulli import Correction
from ecrp._engines.fourier import Apart, Fourier
from ecrp._engines.payoff import Payoff, by_variance
from ecrp._grid.lattice import Compound, Lattice
from ecrp._grid.piece import Piece
from ecrp._solver import Solver


class Sums(NamedTuple):
    """A row for each payoff: E[φ(S)] by draw, and E[L φ(S)] by life, by factor, and for no life's shift."""

    by_draw: Floats
    by_life: Floats
    by_factor: Floats
    rest: Floats

    def add(self, other: "Sums") -> "Sums":
        return Sums._make(a + b for a, b in zip(self, other, strict=True))


class Slopes(NamedTuple):
    """One draw's ∂E[φ(S)] by the intensity of each (cell, cause), and by each factor's variance."""

    by_cause: Floats
    by_variance: Floats


def allocate(book: Book, solver: Solver, payoffs: Sequence[Payoff], chunk: range) -> Sums:
    """The sums over these draws."""
    sums = Sums(
        by_draw=np.zeros((len(payoffs), book.draws)),
        by_life=np.zeros((len(payoffs), len(book.cell))),
        by_factor=np.zeros((len(payoffs), solver.parameters.variances.shape[1])),
        rest=np.zeros(len(payoffs)),
    )
    for number in chunk:
        draw = _Draw(book, solver, number)
        if book.events == "poisson":
            draw.add_poisson(sums, payoffs)
        else:
            draw.add_bernoulli(sums, payoffs)
    return sums


class _Draw:
    """Its shift moves the total by one of two `steps`, in units, with the probabilities `shares`."""

    def __init__(self, book: Book, solver: Solver, number: int) -> None:
        self.book = book
        self.solver = solver
        self.number = number
        self.lattice = solver.lattice(number)
        self.by_cause = book.parameters.by_cause(number)
        self.shift = book.shifts(number)
        self.move = float(solver.moves[number])
        self.steps = math.floor(self.move) + np.arange(2)
        self.shares = np.array([1 - self.move % 1, self.move % 1])

    def add_poisson(self, sums: Sums, payoffs: Sequence[Payoff]) -> None:
        lattice = self.lattice
        for compound, loadings, piece in _scenarios(self.solver, lattice, self.number):
            chance = compound.probability * self.book.weight(self.number)
            for row, payoff in enumerate(payoffs):
                raised = chance * _expect(payoff, piece.first, piece.values[1:], lattice.sizes, self.move)
                sums.by_life[row] += lattice.by_life(
                    (loadings @ raised).T, self.by_cause, len(self.book.cell)
                )
                sums.by_factor[row] += self.solver.unit * (compound.rates * raised) @ lattice.sizes
                (by_step,) = payoff.expect(piece.first, piece.values[:1], self.steps)
                self._add_shift(sums, row, chance * by_step * self.shares)

    def add_bernoulli(self, sums: Sums, payoffs: Sequence[Payoff]) -> None:
        book = self.book
        solver = self.solver
        engine = solver.engine.fourier if isinstance(solver.engine, Apart) else solver.engine
        assert isinstance(engine, Fourier)
        circle = engine.circle
        first = int(engine.firsts[self.number])
        units = first + np.arange(circle.period)
        limits = book.losses(self.number).limits / solver.unit
        limits = np.where(book.count > 0, limits, 0.0) * book.count
        for compound in self.lattice.compounds(solver.parameters, self.number):
            correction = engine.corrected(compound)
            chance = compound.probability * book.weight(self.number)
            pmf = np.roll(circle.inverse(correction.values), -first)
            intensity = self.by_cause @ correction.once.loadings
            for row, payoff in enumerate(payoffs):
                totals = payoff.limits.on_grid(units + self.steps[:, None])
                by_step = chance * self.shares[:, None] * payoff.at_points(totals)
                at_points = by_step.sum(axis=0)
                spectrum = circle.against(at_points, first)
                by_life = self._from_series(correction, spectrum, intensity)
                # The series leaves a small remainder, which is spread over the lives.
                remainder = (by_step * (totals - self.steps[:, None])).sum(axis=0) @ pmf - by_life.sum()
                by_life += remainder * np.abs(by_life) / (np.abs(by_life).sum() or 1)
                if (weight := at_points @ pmf) > 0:
                    by_life = _within(by_life, *(weight * limits))
                sums.by_life[row] += solver.unit * by_life
                # A life's part goes to the factors in proportion to how likely each is in that tail.
                likely = intensity * (correction.values * correction.tilts @ spectrum).real
                likely /= np.where(likely.any(axis=1), likely.sum(axis=1), 1)[:, None]
                sums.by_factor[row] += solver.unit * np.bincount(book.cell, by_life, book.cells) @ likely
                self._add_shift(sums, row, by_step @ pmf)

    def _from_series(self, correction: Correction, spectrum: np.ndarray, intensity: Floats) -> Floats:
        """E[L φ(S)] by life, in units, for the ``intensity`` (cell, factor)."""
        first, later, of_picked = correction.parts(spectrum)
        entries = self.lattice.entries[0]
        q = intensity.sum(axis=1, keepdims=True)
        by_cell = np.hstack([intensity, q ** np.arange(2, 2 + later.shape[1])])
        by_kind = np.hstack([first, later])
        terms = np.einsum("ek,ek->e", by_kind[entries.kind], by_cell[entries.cell])
        by_life = np.bincount(entries.life, entries.share * terms, minlength=len(self.book.cell))
        by_life[correction.once.picked.life] = of_picked
        return by_life

    def _add_shift(self, sums: Sums, row: int, by_step: Floats) -> None:
        """``by_step`` is the part of E[φ(S)] that comes with each of the two steps."""
        rounding = self.solver.unit * (self.steps - self.move)
        sums.by_draw[row, self.number] += by_step.sum()
        sums.by_life[row] += self.shift.by_life * by_step.sum()
        sums.rest[row] += by_step @ (self.shift.total - np.sum(self.shift.by_life) + rounding)


def _within(parts: Floats, low: Floats, high: Floats) -> Floats:
    """No life gives more than it can lose. What it has over goes to the others, as far as they have room."""
    kept = parts.clip(low, high)
    over = (parts - kept).sum()
    room = np.where(parts == 0, 0.0, high - kept if over > 0 else kept - low)
    if np.isinf(room).any():
        room = np.isinf(room) * np.abs(kept)
    return (kept + over * room / (room.sum() or 1)).clip(low, high)


def differentiate(solver: Solver, payoff: Payoff, chunk: range) -> list[Slopes]:
    return [_slopes(solver, payoff, draw) for draw in chunk]


def _slopes(solver: Solver, payoff: Payoff, draw: int) -> Slopes:
    lattice = solver.lattice(draw)
    move = float(solver.moves[draw])
    by_size = np.zeros((solver.parameters.weights.shape[-1], len(lattice.sizes)))
    variances = np.zeros(solver.parameters.variances.shape[1])
    for compound, loadings, piece in _scenarios(solver, lattice, draw):
        raised = _expect(payoff, piece.first, piece.values[1:], np.append(lattice.sizes, 0), move)
        by_size += compound.probability * loadings @ (raised[:, :-1] - raised[:, -1:])
        changes = by_variance(compound, piece.values[0])
        expected = _expect(payoff, piece.first, changes, np.zeros(1, np.int64), move)
        variances += compound.probability * expected[:, 0]
    return Slopes(lattice.by_cell(by_size.T), variances)


def _scenarios(solver: Solver, lattice: Lattice, draw: int) -> Iterator[tuple[Compound, Floats, Piece]]:
    """Each scenario with its loadings, and a piece whose rows are its distribution and the raised ones."""
    parameters = solver.parameters
    loadings = parameters.loadings[parameters.probabilities > 0]
    for compound, mixing in zip(lattice.compounds(parameters, draw), loadings, strict=True):
        yield compound, mixing, solver.engine.raised(compound, draw)


def _expect(payoff: Payoff, first: int, rows: Floats, sizes: Integers, move: float) -> Floats:
    """E[φ(S + size + move)] as (row, size), with the move rounded stochastically."""
    up = move % 1
    both = payoff.expect(first + math.floor(move), rows, np.append(sizes, sizes + 1))
    return (1 - up) * both[:, : len(sizes)] + up * both[:, len(sizes) :]
