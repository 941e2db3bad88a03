"""Losses rounded to whole units and reduced to intensities by factor and size, which engines take."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ecrp._bernoulli import Once, Picked, orders, overshoot
from ecrp._book import Book, Losses, Parameters
from ecrp._checks import Floats, Integers
from ecrp._entries import (
    Entries,
    column_entries,
    count_matrix,
    count_sizes,
    index_sizes,
    picked_lives,
    rounded_law,
)
from ecrp._moments import Moments


class Compound(NamedTuple):
    """One scenario of one draw; `rates[k, i]` is λₖ[j] for a loss of j = `sizes[i]` units.

    `absent` is each factor's intensity of the events that are given not to happen, and `unresolved` that of
    losses in a law's lumped far tail. With `once` each life has one event at most.
    """

    sizes: Integers
    rates: Floats
    variances: Floats
    probability: float
    absent: Floats | float = 0.0
    unresolved: float = 0.0
    once: Once | None = None


@dataclass(frozen=True, eq=False)
class Lattice:
    """A book's losses counted by (kind, cell), for each column of losses.

    The first kinds are the fixed `sizes`. The others are random, with a column each in `pmf` and `moment`.
    `added` is the variance that rounding adds to an event, as (cell, column), and `lost` what lumping a
    law's far tail takes from it. `lumped` is the mass of that tail, and `absent` the count, by cell.
    """

    unit: float
    sizes: Integers
    counts: tuple[Any, ...]
    pmf: Any
    moment: Any
    added: Floats
    entries: tuple[Entries, ...]
    lost: Floats | None = None
    lumped: Floats | None = None
    absent: Floats | None = None
    picked: Picked | None = None

    @classmethod
    def from_book(cls, book: Book, unit: float, draw: int = 0, *, by_life: bool = True) -> "Lattice":
        """Without ``by_life`` it may lack its `entries`, which only contributions need."""
        losses = book.losses(draw)
        lattice = (not by_life and cls._counted(book, losses, unit)) or cls._general(book, losses, unit)
        absent = None if book.absent is None else np.bincount(book.cell, book.absent, book.cells)
        return replace(lattice, absent=absent, picked=picked_lives(book, losses, unit))

    @classmethod
    def _counted(cls, book: Book, losses: Losses, unit: float) -> "Lattice | None":
        """The usual case in one compiled pass: fixed amounts, whose range is short."""
        if losses.laws or book.groups or losses.amounts.shape[1] > 1:
            return None
        low, counts, added = count_sizes(
            losses.amounts[:, 0], losses.sign / unit, book.cell, book.count, book.cells
        )
        if not len(counts):
            return None
        rows = np.flatnonzero(counts.any(axis=1))
        return cls(unit, low + rows, (counts[rows],), None, None, unit**2 * added[:, None], ())

    @classmethod
    def _general(cls, book: Book, losses: Losses, unit: float) -> "Lattice":
        tables = [law.round(unit) for law in losses.laws]
        laws = [rounded_law((table.sizes, table.masses), losses.sign) for table in tables]
        random, columns = list(laws), range(losses.amounts.shape[1])
        added = np.array([*(table.added for table in tables), 0.0])
        parts = [column_entries(book, losses, column, unit, laws, added, random) for column in columns]
        sizes, rows = index_sizes([*(fixed.kind for fixed, _, _ in parts), *(kind.sizes for kind in random)])
        entries = []
        for (fixed, other, _), row in zip(parts, rows, strict=False):
            both = (fixed._replace(kind=row), other._replace(kind=other.kind + len(sizes)))
            entries.append(both[0].followed_by(both[1]) if random else both[0])
        counts = tuple(count_matrix(part, (len(sizes) + len(random), book.cells)) for part in entries)
        pmf = moment = None
        if random:
            where = np.concatenate(rows[len(parts) :]), np.cumsum([0, *(len(kind.sizes) for kind in random)])
            pmf, moment = (
                sparse.csc_array((np.concatenate(values), *where), (len(sizes), len(random)))
                for values in list(zip(*random, strict=True))[1:]
            )
        lattice = cls(
            unit, sizes, counts, pmf, moment, np.column_stack([p[2] for p in parts]), tuple(entries)
        )
        if losses.law is None or not any(table.lumped for table in tables):
            return lattice
        lost, lumped = (
            np.column_stack(
                [np.bincount(book.cell, book.count * x, book.cells) for x in values[losses.law].T]
            )
            for values in np.array([*((min(t.lost, 1e300), t.lumped) for t in tables), (0, 0)]).T
        )
        return replace(lattice, lost=lost, lumped=lumped)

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
        absent = np.zeros(by_cause.shape[1]) if self.absent is None else self.absent @ by_cause
        unresolved, variances = (
            0.0 if self.lumped is None else (self.lumped * by_cause).sum(),
            parameters.variances[draw],
        )
        return [
            Compound(
                self.sizes,
                loadings.T @ rates.T,
                variances,
                probability,
                absent @ loadings,
                float(unresolved),
                self.picked and self._once(by_cause, loadings, variances),
            )
            for loadings, probability in zip(parameters.loadings, parameters.probabilities, strict=True)
            if probability > 0
        ]

    def moments(self, parameters: Parameters, draw: int, compounds: list[Compound]) -> Moments:
        """With eₙ = Σⱼ jⁿ λₖ[j], factor k's cumulants are e₁, e₂ + σ²e₁² and e₃ + 3σ²e₁e₂ + 2σ⁴e₁³."""
        by_cause = parameters.by_cause(draw)
        added, lost = (
            (x * by_cause).sum(axis=0) for x in (self.added, 0 if self.lost is None else self.lost)
        )
        powers, parts = (self.unit * self.sizes) ** np.arange(1, 4)[:, None], []
        for compound, loadings in zip(
            compounds, parameters.loadings[parameters.probabilities > 0], strict=True
        ):
            (e1, e2, e3), v, scale = powers @ compound.rates.T, compound.variances, loadings.sum(axis=1)
            rounding, third = added @ scale, (e3 + v * e1 * (3 * e2 + 2 * v * e1**2)).sum()
            chance = e2.sum() - rounding + (lost @ scale if lost.max() < 1e200 else np.inf)
            if self.picked:
                # Given the factors, a life's cumulants gain −y²p² and y³(2p³ − 3p²).
                m, (square, mixed, cube) = by_cause @ loadings, self._loss_powers(by_cause)
                q, own = m.sum(axis=1), m**2 @ v
                with_mean = 2 * (q * (m @ (v * e1)) + m**2 @ (v**2 * e1))
                chance -= square @ (q**2 + own)
                third += 2 * cube @ (q**3 + 3 * q * own + 2 * m**3 @ v**2)
                third -= 3 * (mixed @ (q**2 + own) + square @ with_mean)
            parts.append(Moments(*map(float, (e1.sum(), max(chance, 0), v @ e1**2, 0, rounding, third))))
        return Moments.mix(parts, np.array([compound.probability for compound in compounds]), "factors")

    @cached_property
    def _kind_moments(self) -> Floats:
        """E[Y] and E[Y²] of each kind, in money."""
        fixed = (self.unit * self.sizes) ** np.array([[1], [2]])
        return fixed if self.pmf is None else np.hstack([fixed, fixed @ self.pmf])

    @cached_property
    def _fixed_loss_powers(self) -> Floats:
        mean, second = self._kind_moments
        return np.array([mean**2, mean * second, mean**3]) @ self.counts[0]

    def _loss_powers(self, by_cause: Floats) -> Floats:
        """Σ E[Y]², Σ E[Y] E[Y²] and Σ E[Y]³ over the lives of each cell."""
        if len(self.counts) == 1:
            return self._fixed_loss_powers
        picked = self.picked
        assert picked is not None
        fixed = self.unit * (picked.below + picked.up)
        of_law = self._kind_moments[:, np.where(picked.law < 0, 0, len(self.sizes) + picked.law)]
        shares = by_cause[picked.cell] / np.maximum(by_cause.sum(axis=1), 1e-300)[picked.cell, None]
        mean, second = (np.where(picked.law < 0, [fixed, fixed**2], of_law) * shares).sum(axis=-1)
        return np.array(
            [
                np.bincount(picked.cell, picked.number * x, len(by_cause))
                for x in (mean**2, mean * second, mean**3)
            ]
        )

    @cached_property
    def _series(self) -> tuple[Any, Floats]:
        """The counts (kind, cell) of the lives that are not picked, and the lives in each cell."""
        picked, counts = self.picked, self.counts[0]
        assert picked is not None
        lives = np.asarray(counts.sum(axis=0))
        if len(self.counts) > 1 or not len(picked.life):
            return counts * (len(self.counts) == 1), lives
        below, up, law, count = (
            picked.below[:, 0],
            picked.up[:, 0],
            picked.law[:, 0],
            picked.number * picked.present,
        )
        places = np.minimum(np.searchsorted(self.sizes, [below, below + 1]), len(self.sizes) - 1)
        kinds, shares = np.where(law < 0, places, len(self.sizes) + law), count * np.array([1 - up, up])
        cells = np.tile(picked.cell, 2)
        return counts - count_matrix(
            Entries(cells, cells, kinds.ravel(), shares.ravel()), counts.shape
        ), lives

    def _once(self, by_cause: Floats, loadings: Floats, variances: Floats) -> Once:
        assert self.picked is not None
        (counts, lives), m = self._series, by_cause @ loadings
        q = m.sum(axis=1)
        shares, importance = (
            m / np.maximum(q, 1e-300)[:, None],
            q**2 * self._loss_powers(by_cause)[0] + 1e-300,
        )
        importance /= importance.sum()
        weights, spreads = importance @ shares, shares**2 @ variances
        powers = np.cumprod(np.tile(q[:, None], orders(q.max(initial=0))), axis=1)
        events, twice = self.by_size(sum(self.counts) @ powers[:, :2]).T
        return Once(
            self.sizes,
            np.asarray(counts @ powers).T,
            self.pmf,
            self.moment,
            weights,
            importance @ (shares - weights) ** 2,
            float(importance @ spreads),
            overshoot(q, spreads, lives),
            self.picked,
            by_cause[self.picked.cell],
            loadings,
            np.clip(1 - twice / np.maximum(events, 1e-300), 0, 1),
        )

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
