"""From a draw's number to its distribution."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ecrp._book import Book, Losses, Parameters
from ecrp._checks import Floats, Method, one_of, positive
from ecrp._fourier import Apart, Fourier
from ecrp._lattice import Lattice
from ecrp._moments import Moments
from ecrp._panjer import Panjer
from ecrp._piece import Piece
from ecrp._unit import choose_lattice
from ecrp.distribution import Distribution
from ecrp.laws import Discrete


@dataclass(frozen=True, eq=False)
class Solver:
    """Everything needed to compute any one draw, at any time and in any process.

    `source` is the lattice of all draws, or the book if its losses depend on the draw. `parameters` begin
    at draw `start`. `shifts` are in money, and `moves` put them on the first draw's grid, in units.
    `notes` are the warnings that choosing the unit gave.
    """

    parameters: Parameters
    source: Lattice | Book
    unit: float
    shifts: Floats
    moves: Floats
    engine: Panjer | Fourier | Apart
    notes: tuple[str, ...]
    start: int = 0

    @classmethod
    def plan(
        cls,
        book: Book,
        unit: float | None,
        method: Method | None,
        max_loss: float | None = None,
        *,
        judged: bool = True,
    ) -> "Solver":
        """Unless ``judged``, the unit is one that has been judged before, and gives no warning."""
        signs = set().union(
            *(_signs(book.losses(draw)) for draw in range(book.draws if callable(book.loss) else 1))
        )
        method = method or ("fourier" if len(signs) == 2 else "panjer")
        one_of("method", method, "panjer", "fourier")
        shifts = np.resize(
            [book.shifts(d)[1] for d in range(book.draws if callable(book.shift) else 1)], book.draws
        )
        if max_loss is not None:
            if -1 in signs or np.ptp(shifts):
                raise ValueError(
                    "max_loss needs losses of zero or more, and one shift for all draws: leave it out"
                )
            max_loss = positive("max_loss less the shift" if shifts[0] else "max_loss", max_loss - shifts[0])
        if judged or unit is None:
            lattice, notes = choose_lattice(book, unit, method, max_loss)
        else:
            lattice, notes = Lattice.from_book(book, unit), ()
        unit = lattice.unit
        last = None if max_loss is None else math.ceil(max_loss / unit * (1 - 1e-14))
        moves = (shifts - shifts[0]) / unit
        source = book if callable(book.loss) else lattice
        solver = cls(book.parameters, source, unit, shifts, moves, Panjer(unit, last), notes)
        if method == "panjer":
            return solver
        draws = (solver.lattice(draw).compounds(book.parameters, draw) for draw in range(book.draws))
        return replace(solver, engine=Fourier.plan(draws, moves, unit, last))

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
        return replace(self, parameters=part, source=source, start=chunk.start)

    def lattice(self, draw: int) -> Lattice:
        return (
            self.source
            if isinstance(self.source, Lattice)
            else Lattice.from_book(self.source, self.unit, draw)
        )

    def evaluate(self, draw: int) -> tuple[Piece, Moments]:
        """The engine's result without the shift, and the moments with it."""
        lattice = self.lattice(draw)
        compounds = lattice.compounds(self.parameters, draw - self.start)
        moments = lattice.moments(self.parameters, draw - self.start, compounds)
        return self.engine.evaluate(compounds, draw), moments._replace(
            mean=moments.mean + float(self.shifts[draw])
        )

    def distribution(self, piece: Piece, moments: Moments, draw: int) -> Distribution:
        shift = float(self.shifts[draw])
        return Distribution(self.unit, self.engine.unfold(piece), shift, moments, notes=self.notes)


def _signs(losses: Losses) -> set[int]:
    ends = [float(losses.amounts.min(initial=0)), float(losses.amounts.max(initial=0))]
    for law in losses.laws:
        ends += [law.values.min(), law.values.max()] if isinstance(law, Discrete) else [law.low, law.high]
    return {losses.sign * int(np.sign(end)) for end in ends} - {0}
