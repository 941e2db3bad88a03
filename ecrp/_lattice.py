"""Losses rounded to whole units and reduced to intensities by factor and size, which engines take."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ecrp._book import Book, Losses, Parameters
from ecrp._checks import Floats, Integers
from ecrp._moments import Moments
from ecrp.laws import MAX_SIZES, collect, split


class Compound(NamedTuple):
    """One scenario of one draw; `rates[k, i]` is λₖ[j] for a loss of j = `sizes[i]` units."""

    sizes: Integers
    rates: Floats
    variances: Floats
    probability: float


class Entries(NamedTuple):
    """Each event of `cell` gives `share` losses of this `kind`, which belong to `life`."""

    life: Integers
    cell: Integers
    kind: Integers
    share: Floats

    def followed_by(self, other: "Entries") -> "Entries":
        return Entries._make(np.concatenate(pair) for pair in zip(self, other, strict=True))


class _Random(NamedTuple):
    """A random kind of loss: P(event's loss = size), and E[own loss; event's loss = size], in units."""

    sizes: Integers
    pmf: Floats
    moment: Floats


@dataclass(frozen=True, eq=False)
class Lattice:
    """A book's losses counted by (kind, cell), for each column of losses.

    The first kinds are the fixed `sizes`. The others are random, with a column each in `pmf` and `moment`.
    `added` is the variance that rounding adds to an event, as (cell, column).
    """

    unit: float
    sizes: Integers
    counts: tuple[Any, ...]
    pmf: Any
    moment: Any
    added: Floats
    entries: tuple[Entries, ...]

    @classmethod
    def from_book(cls, book: Book, unit: float, draw: int = 0) -> "Lattice":
        losses = book.losses(draw)
        laws = [_rounded(law.round(unit), losses.sign) for law in losses.laws]
        random, columns = list(laws), range(losses.amounts.shape[1])
        parts = [_column(book, losses, column, unit, laws, random) for column in columns]
        sizes, rows = _index([*(fixed.kind for fixed, _, _ in parts), *(kind.sizes for kind in random)])
        entries = []
        for (fixed, other, _), row in zip(parts, rows, strict=False):
            both = (fixed._replace(kind=row), other._replace(kind=other.kind + len(sizes)))
            entries.append(both[0].followed_by(both[1]) if random else both[0])
        counts = tuple(_count(part, (len(sizes) + len(random), book.cells)) for part in entries)
        pmf = moment = None
        if random:
            where = np.concatenate(rows[len(parts) :]), np.cumsum([0, *(len(kind.sizes) for kind in random)])
            pmf, moment = (
                sparse.csc_array((np.concatenate(values), *where), (len(sizes), len(random)))
                for values in list(zip(*random, strict=True))[1:]
            )
        return cls(unit, sizes, counts, pmf, moment, np.column_stack([p[2] for p in parts]), tuple(entries))

    def by_size(self, by_kind: Any) -> Any:
        """Spread a matrix (kind, anything) over the sizes."""
        fixed = len(self.sizes)
        return by_kind if self.pmf is None else by_kind[:fixed] + self.pmf @ by_kind[fixed:]

    def compounds(self, parameters: Parameters, draw: int) -> list[Compound]:
        by_cause = parameters.by_cause(draw)
        if len(self.counts) == 1:
            rates = self.by_size(self.counts[0] @ by_cause)
        else:
            rates = self.by_size(
                np.column_stack([c @ x for c, x in zip(self.counts, by_cause.T, strict=True)])
            )
        rates[self.sizes == 0] = 0.0
        return [
            Compound(self.sizes, loadings.T @ rates.T, parameters.variances[draw], probability)
            for loadings, probability in zip(parameters.loadings, parameters.probabilities, strict=True)
            if probability > 0
        ]

    def moments(self, parameters: Parameters, draw: int, compounds: list[Compound]) -> Moments:
        """With eₙ = Σⱼ jⁿ λₖ[j], factor k's cumulants are e₁, e₂ + σ²e₁² and e₃ + 3σ²e₁e₂ + 2σ⁴e₁³."""
        added = parameters.intensity[draw] @ (self.added * parameters.weights[draw])
        powers, parts = (self.unit * self.sizes) ** np.arange(1, 4)[:, None], []
        for compound, loadings in zip(
            compounds, parameters.loadings[parameters.probabilities > 0], strict=True
        ):
            (e1, e2, e3), v = powers @ compound.rates.T, compound.variances
            rounding, third = added @ loadings.sum(axis=1), (e3 + v * e1 * (3 * e2 + 2 * v * e1**2)).sum()
            parts.append(Moments(*map(float, (e1.sum(), e2.sum() - rounding, v @ e1**2, 0, rounding, third))))
        return Moments.mix(parts, np.array([compound.probability for compound in compounds]), "factors")

    def by_cell(self, values: Floats) -> Floats:
        """Σⱼ P(loss = j) values[j, cause] over each cell's lives: (cell, cause)."""
        by_kind = values if self.pmf is None else np.vstack([values, self.pmf.T @ values])
        if len(self.counts) == 1:
            return self.counts[0].T @ by_kind
        return np.column_stack([c.T @ x for c, x in zip(self.counts, by_kind.T, strict=True)])

    def by_life(self, values: Floats, by_cause: Floats, lives: int) -> Floats:
        """Σ intensity × E[life's loss × values[event's loss, cause]] for each life, in money."""
        by_kind = self.sizes[:, None] * values
        by_kind = by_kind if self.moment is None else np.vstack([by_kind, self.moment.T @ values])
        total = np.zeros(lives)
        for column, (life, cell, kind, share) in enumerate(self.entries):
            causes = slice(None) if len(self.entries) == 1 else slice(column, column + 1)
            left, right = by_kind[:, causes], by_cause[:, causes]
            if isinstance(self.counts[column], np.ndarray):
                terms = (left @ right.T)[kind, cell]
            else:
                terms = np.einsum("ek,ek->e", left[kind], right[cell])
            total += np.bincount(life, share * terms, minlength=lives)
        return self.unit * total


def _rounded(table: tuple[Integers, Floats], sign: int) -> _Random:
    return _Random(sign * table[0], table[1], sign * table[0] * table[1])


def _column(
    book: Book, losses: Losses, column: int, unit: float, laws: list[_Random], random: list[_Random]
) -> tuple[Entries, Entries, Floats]:
    """Entries with sizes for kinds, entries of random kinds, and the added variance. Extends `random`."""
    below, up = split(losses.sign * losses.amounts[:, column] / unit)
    law = np.full(len(below), -1) if losses.law is None else losses.law[:, column]
    count, life = book.count * (law < 0), np.arange(len(below))
    extra = np.flatnonzero(up)
    fixed = Entries(life, book.cell, below, count * (1 - up))
    if len(extra):
        upper = Entries(extra, book.cell[extra], below[extra] + 1, count[extra] * up[extra])
        fixed = fixed.followed_by(upper)
    each = unit**2 * up * (1 - up)
    if laws:
        seconds = [
            unit**2 * float(r.moment @ r.sizes) - x.moments()[1]
            for r, x in zip(laws, losses.laws, strict=True)
        ]
        each += np.maximum([*seconds, 0.0], 0.0)[law]
    added = np.bincount(book.cell, book.count * each, minlength=book.cells).astype(float)

    rows = [np.column_stack([life, book.cell, law])[law >= 0] if laws else np.zeros((0, 3), np.int64)]
    for cell, members in enumerate(book.groups, book.cells - len(book.groups)):
        own = [
            laws[law[i]]
            if law[i] >= 0
            else _rounded((below[i] + np.arange(2), np.array([1 - up[i], up[i]])), 1)
            for i in members
        ]
        rows.append(
            np.column_stack(np.broadcast_arrays(members, cell, len(random) + np.arange(len(members))))
        )
        random += _together(own)
        added[cell] = each[members].sum()
    life, cell_of, kind = np.vstack(rows).T
    return fixed, Entries(life, cell_of, kind, book.count[life]), added


def _together(members: list[_Random]) -> list[_Random]:
    """A kind for each member. Each carries an equal part of the event's probability, and its own moment."""

    def add(a: _Random, b: _Random) -> _Random:
        if len(a.sizes) * len(b.sizes) > 25 * MAX_SIZES:
            raise ValueError("a risk group's losses have too many outcomes: raise the unit")
        sums, pmf = np.add.outer(a.sizes, b.sizes), np.outer(a.pmf, b.pmf)
        possible = pmf > 0
        sizes, total = collect(sums[possible], pmf[possible])
        return _Random(sizes, total, collect(sums[possible], np.outer(a.moment, b.pmf)[possible])[1])

    nothing = _Random(np.zeros(1, np.int64), np.ones(1), np.zeros(1))
    kinds = [reduce(add, [*members[:i], *members[i + 1 :], nothing], own) for i, own in enumerate(members)]
    return [kind._replace(pmf=kind.pmf / len(members)) for kind in kinds]


def _index(arrays: list[Integers]) -> tuple[Integers, list[Integers]]:
    """The distinct sizes in order, and each array as positions among them."""
    flat = np.concatenate(arrays)
    low = flat.min(initial=0)
    if flat.max(initial=0) - low < 4 * len(flat):  # counting is far faster than sorting
        present = np.bincount(flat - low) > 0
        sizes, rows = low + np.flatnonzero(present), (np.cumsum(present) - 1)[flat - low]
    else:
        sizes, rows = np.unique(flat, return_inverse=True)
    return sizes, np.split(rows, np.cumsum([len(array) for array in arrays])[:-1])


def _count(entries: Entries, shape: tuple[int, int]) -> Any:
    """The matrix (kind, cell), dense unless it is mostly empty."""
    if shape[0] * shape[1] > 8 * len(entries.kind):
        return sparse.csr_array((entries.share, (entries.kind, entries.cell)), shape)
    flat = np.bincount(entries.kind * shape[1] + entries.cell, entries.share, minlength=shape[0] * shape[1])
    return flat.reshape(shape).astype(float, copy=False)
