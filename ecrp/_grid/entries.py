"""A book's losses, life by life, as whole units: what a `Lattice` is counted from."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ecrp._book.book import Book
from ecrp._book.losses import Losses
from ecrp._checks import Floats, Integers
from ecrp._compiling.cache import compiled
from ecrp._grid.once import Picked
from ecrp.laws import MAX_SIZES, Rounded, collect, split


class Entries(NamedTuple):
    """Each event of `cell` gives `share` losses of this `kind`, which belong to `life`."""

    life: Integers
    cell: Integers
    kind: Integers
    share: Floats

    def followed_by(self, *others: "Entries") -> "Entries":
        return Entries._make(np.concatenate(field) for field in zip(self, *others, strict=True))


class RandomKind(NamedTuple):
    """A random kind of loss: P(event's loss = size), and E[own loss; event's loss = size], in units."""

    sizes: Integers
    pmf: Floats
    moment: Floats


def picked_lives(book: Book, losses: Losses, unit: float) -> Picked | None:
    if book.picked is None:
        return None
    absent = np.zeros(len(book.count)) if book.absent is None else book.absent
    life = book.picked if book.absent is None else np.union1d(book.picked, np.flatnonzero(absent))
    below, up = split(losses.sign * losses.amounts[life] / unit)
    law = np.full(below.shape, -1) if losses.law is None else losses.law[life]
    return Picked(
        life=life,
        cell=book.cell[life],
        number=book.count[life] + absent[life],
        present=absent[life] == 0,
        below=below,
        up=up,
        law=law,
    )


@compiled
def count_sizes(
    amounts: Floats, scale: float, cell: Integers, count: Floats, cells: int
) -> tuple[int, Floats, Floats]:
    """The lowest size, the counts (size, cell), and Σ f (1 − f) by cell. No counts if there would be many."""
    low = high = 0.0
    for i in range(len(amounts)):
        if count[i]:
            low = min(low, amounts[i] * scale)
            high = max(high, amounts[i] * scale)
    added = np.zeros(cells)
    first = np.floor(low) - 1
    if (high - first + 2) * cells > max(16 * len(amounts), 200_000):
        return 0, np.zeros((0, cells)), added
    counts = np.zeros((int(high - first) + 3, cells))
    for i in range(len(amounts)):
        if count[i]:
            units = amounts[i] * scale
            nearest = np.rint(units)
            units = nearest if abs(units - nearest) <= 1e-14 * abs(nearest) else units  # as `split` does
            below = np.floor(units)
            up = units - below
            row = int(below - first)
            counts[row, cell[i]] += count[i] * (1 - up)
            counts[row + 1, cell[i]] += count[i] * up
            added[cell[i]] += count[i] * up * (1 - up)
    return int(first), counts, added


def _random_kind(sizes: Integers, pmf: Floats) -> RandomKind:
    return RandomKind(sizes, pmf, sizes * pmf)


class Column(NamedTuple):
    """The `fixed` entries have sizes for kinds. `added` is the variance that rounding adds, by cell."""

    fixed: Entries
    random: Entries
    added: Floats


class Rounder:
    """Rounds a book's losses to a unit. `kinds` are the laws, and then the members of the risk groups."""

    def __init__(self, book: Book, losses: Losses, unit: float) -> None:
        self.book = book
        self.losses = losses
        self.unit = unit
        self.laws: list[Rounded] = [law.round(unit) for law in losses.laws]
        self.kinds = [_random_kind(losses.sign * law.sizes, law.masses) for law in self.laws]

    def column(self, column: int) -> Column:
        """It adds the kinds of this column's risk groups to `kinds`."""
        book = self.book
        present = 1 if book.absent is None else book.absent == 0
        amounts = self.losses.amounts[:, column] * present
        below, up = split(self.losses.sign * amounts / self.unit)
        law = np.full(len(below), -1) if self.losses.law is None else self.losses.law[:, column]

        count = book.count * (law < 0)
        fixed = Entries(np.arange(len(below)), book.cell, below, count * (1 - up))
        extra = np.flatnonzero(up)
        if len(extra):
            upper = Entries(extra, book.cell[extra], below[extra] + 1, count[extra] * up[extra])
            fixed = fixed.followed_by(upper)
        added_by_law = np.array([*(rounded.added for rounded in self.laws), 0.0])
        added_by_life = self.unit**2 * up * (1 - up) + added_by_law[law]
        added = np.bincount(book.cell, book.count * added_by_life, minlength=book.cells).astype(float)

        def own_loss(life: int) -> RandomKind:
            if law[life] >= 0:
                return self.kinds[law[life]]
            return _random_kind(below[life] + np.arange(2), np.array([1 - up[life], up[life]]))

        with_law = np.flatnonzero(law >= 0)
        random = [Entries(with_law, book.cell[with_law], law[with_law], book.count[with_law])]
        for cell, members in book.group_cells:
            kinds = len(self.kinds) + np.arange(len(members))
            random.append(Entries(members, np.full(len(members), cell), kinds, book.count[members]))
            self.kinds += _together([own_loss(life) for life in members])
            added[cell] = added_by_life[members].sum()
        return Column(fixed, Entries.followed_by(*random), added)

    def by_cell(self, by_law: list[float]) -> Floats:
        """The sum of a value for each law over each cell's lives: (cell, column)."""
        book = self.book
        by_life = np.transpose(self.losses.of_laws(by_law))
        return np.column_stack(
            [np.bincount(book.cell, book.count * column, book.cells) for column in by_life]
        )


def _together(members: list[RandomKind]) -> list[RandomKind]:
    """A kind for each member. Each carries an equal part of the event's probability, and its own moment."""

    def add(a: RandomKind, b: RandomKind) -> RandomKind:
        if len(a.sizes) * len(b.sizes) > 25 * MAX_SIZES:
            raise ValueError("a risk group's losses have too many outcomes: raise the unit")
        sums = np.add.outer(a.sizes, b.sizes)
        pmf = np.outer(a.pmf, b.pmf)
        possible = pmf > 0
        sizes, total = collect(sums[possible], pmf[possible])
        _, moment = collect(sums[possible], np.outer(a.moment, b.pmf)[possible])
        return RandomKind(sizes, total, moment)

    nothing = RandomKind(np.zeros(1, np.int64), np.ones(1), np.zeros(1))
    kinds = [reduce(add, [*members[:i], *members[i + 1 :], nothing], own) for i, own in enumerate(members)]
    return [kind._replace(pmf=kind.pmf / len(members)) for kind in kinds]


def index_sizes(arrays: list[Integers]) -> tuple[Integers, list[Integers]]:
    """The distinct sizes in order, and each array as positions among them."""
    flat = np.concatenate(arrays)
    low = flat.min(initial=0)
    if flat.max(initial=0) - low < 4 * len(flat):  # counting is far faster than sorting
        present = np.bincount(flat - low) > 0
        sizes = low + np.flatnonzero(present)
        rows = (np.cumsum(present) - 1)[flat - low]
    else:
        sizes, rows = np.unique(flat, return_inverse=True)
    return sizes, np.split(rows, np.cumsum([len(array) for array in arrays])[:-1])


def count_matrix(entries: Entries, shape: tuple[int, int]) -> Any:
    """The matrix (kind, cell), dense unless it is mostly empty."""
    kinds, cells = shape
    if kinds * cells > 8 * len(entries.kind):
        return sparse.csr_array((entries.share, (entries.kind, entries.cell)), shape)
    flat = np.bincount(entries.kind * cells + entries.cell, entries.share, minlength=kinds * cells)
    return flat.reshape(shape).astype(float, copy=False)
