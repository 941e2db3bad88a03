"""A book's losses, life by life, as whole units: what a `Lattice` is counted from."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ecrp._bernoulli import Picked
from ecrp._book import Book, Losses
from ecrp._checks import Floats, Integers
from ecrp._compiling import compiled
from ecrp.laws import MAX_SIZES, collect, split


class Entries(NamedTuple):
    """Each event of `cell` gives `share` losses of this `kind`, which belong to `life`."""

    life: Integers
    cell: Integers
    kind: Integers
    share: Floats

    def followed_by(self, other: "Entries") -> "Entries":
        return Entries._make(np.concatenate(pair) for pair in zip(self, other, strict=True))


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
    return Picked(life, book.cell[life], book.count[life] + absent[life], absent[life] == 0, below, up, law)


@compiled
def count_sizes(
    amounts: Floats, scale: float, cell: Integers, count: Floats, cells: int
) -> tuple[int, Floats, Floats]:
    """The lowest size, the counts (size, cell), and Σ f (1 − f) by cell. No counts if there would be many."""
    low = high = 0.0
    for i in range(len(amounts)):
        if count[i]:
            low, high = min(low, amounts[i] * scale), max(high, amounts[i] * scale)
    added, first = np.zeros(cells), np.floor(low) - 1
    if (high - first + 2) * cells > max(16 * len(amounts), 200_000):
        return 0, np.zeros((0, cells)), added
    counts = np.zeros((int(high - first) + 3, cells))
    for i in range(len(amounts)):
        if count[i]:
            units = amounts[i] * scale
            nearest = np.rint(units)
            units = nearest if abs(units - nearest) <= 1e-14 * abs(nearest) else units  # as `split` does
            below = np.floor(units)
            up, row = units - below, int(below - first)
            counts[row, cell[i]] += count[i] * (1 - up)
            counts[row + 1, cell[i]] += count[i] * up
            added[cell[i]] += count[i] * up * (1 - up)
    return int(first), counts, added


def rounded_law(table: tuple[Integers, Floats], sign: int) -> RandomKind:
    return RandomKind(sign * table[0], table[1], sign * table[0] * table[1])


def column_entries(
    book: Book,
    losses: Losses,
    column: int,
    unit: float,
    laws: list[RandomKind],
    of_laws: Floats,
    random: list[RandomKind],
) -> tuple[Entries, Entries, Floats]:
    """Entries with sizes for kinds, entries of random kinds, and the added variance. Extends `random`."""
    amounts = losses.amounts[:, column] * (1 if book.absent is None else book.absent == 0)
    below, up = split(losses.sign * amounts / unit)
    law = np.full(len(below), -1) if losses.law is None else losses.law[:, column]
    count, life = book.count * (law < 0), np.arange(len(below))
    extra = np.flatnonzero(up)
    fixed = Entries(life, book.cell, below, count * (1 - up))
    if len(extra):
        upper = Entries(extra, book.cell[extra], below[extra] + 1, count[extra] * up[extra])
        fixed = fixed.followed_by(upper)
    each = unit**2 * up * (1 - up) + of_laws[law]
    added = np.bincount(book.cell, book.count * each, minlength=book.cells).astype(float)

    rows = [np.column_stack([life, book.cell, law])[law >= 0] if laws else np.zeros((0, 3), np.int64)]
    for cell, members in enumerate(book.groups, book.cells - len(book.groups)):
        own = [
            laws[law[i]]
            if law[i] >= 0
            else rounded_law((below[i] + np.arange(2), np.array([1 - up[i], up[i]])), 1)
            for i in members
        ]
        rows.append(
            np.column_stack(np.broadcast_arrays(members, cell, len(random) + np.arange(len(members))))
        )
        random += _together(own)
        added[cell] = each[members].sum()
    life, cell_of, kind = np.vstack(rows).T
    return fixed, Entries(life, cell_of, kind, book.count[life]), added


def _together(members: list[RandomKind]) -> list[RandomKind]:
    """A kind for each member. Each carries an equal part of the event's probability, and its own moment."""

    def add(a: RandomKind, b: RandomKind) -> RandomKind:
        if len(a.sizes) * len(b.sizes) > 25 * MAX_SIZES:
            raise ValueError("a risk group's losses have too many outcomes: raise the unit")
        sums, pmf = np.add.outer(a.sizes, b.sizes), np.outer(a.pmf, b.pmf)
        possible = pmf > 0
        sizes, total = collect(sums[possible], pmf[possible])
        return RandomKind(sizes, total, collect(sums[possible], np.outer(a.moment, b.pmf)[possible])[1])

    nothing = RandomKind(np.zeros(1, np.int64), np.ones(1), np.zeros(1))
    kinds = [reduce(add, [*members[:i], *members[i + 1 :], nothing], own) for i, own in enumerate(members)]
    return [kind._replace(pmf=kind.pmf / len(members)) for kind in kinds]


def index_sizes(arrays: list[Integers]) -> tuple[Integers, list[Integers]]:
    """The distinct sizes in order, and each array as positions among them."""
    flat = np.concatenate(arrays)
    low = flat.min(initial=0)
    if flat.max(initial=0) - low < 4 * len(flat):  # counting is far faster than sorting
        present = np.bincount(flat - low) > 0
        sizes, rows = low + np.flatnonzero(present), (np.cumsum(present) - 1)[flat - low]
    else:
        sizes, rows = np.unique(flat, return_inverse=True)
    return sizes, np.split(rows, np.cumsum([len(array) for array in arrays])[:-1])


def count_matrix(entries: Entries, shape: tuple[int, int]) -> Any:
    """The matrix (kind, cell), dense unless it is mostly empty."""
    if shape[0] * shape[1] > 8 * len(entries.kind):
        return sparse.csr_array((entries.share, (entries.kind, entries.cell)), shape)
    flat = np.bincount(entries.kind * shape[1] + entries.cell, entries.share, minlength=shape[0] * shape[1])
    return flat.reshape(shape).astype(float, copy=False)
