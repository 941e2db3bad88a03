"""Losses rounded to whole units and reduced to intensities by factor and size, which engines take."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaincc

from ecrp._book import Book, Losses, Parameters
from ecrp._checks import Floats, Integers, refuse
from ecrp._compiling import compiled
from ecrp._grid.probabilities import Limits, Moments
from ecrp.laws import MAX_SIZES, Rounded, collect, split

type _Matrix = Floats | sparse.csr_array

# A life is taken individually if its probability in a bad year is above the first of these, or above the
# second with a large loss.
_LIKELY = 0.35
_NOTABLE = 0.02
MOST_LARGE = 16


# --------------------
# One event a life: which lives the Bernoulli correction takes individually, and what it needs of the rest.


class _Individuals(NamedTuple):
    """Lives that the Bernoulli correction takes one by one.

    The loss of each (life, column) is ``below`` + 1 units with probability ``up``, or has the ``law`` at that
    position. One that is not ``present`` is known not to have its event.
    """

    life: Integers
    cell: Integers
    number: Floats
    present: np.ndarray
    below: Integers
    up: Floats
    law: Integers


class BernoulliTerms(NamedTuple):
    """What the correction needs of one scenario of one draw.

    ``sums[n − 1, kind]`` is Σ qⁿ over the lives in the series; the last kinds are the columns of ``pmf``.
    ``weights`` and ``scatter`` are the mean and the variance of the lives' weights on each factor, ``spread``
    is T's variance, and ``capped`` the error of letting a probability pass 1. ``mean_survival`` is the mean
    of 1 − q over the events of each size.
    """

    sizes: Integers
    sums: Floats
    pmf: sparse.csc_array | None
    moment: sparse.csc_array | None
    weights: Floats
    scatter: Floats
    spread: float
    capped: float
    individuals: _Individuals
    individual_rates: Floats
    loadings: Floats
    mean_survival: Floats
    limits: Limits


def choose_individuals(book: Book, sizes: Floats) -> Integers:
    """The lives to take one by one, given the losses' ``sizes``. With losses by cause, all are."""
    parameters = book.parameters
    if book.groups:
        raise ValueError("events='bernoulli' takes no risk groups: give a group one life of its own instead")
    intensity = parameters.intensity
    intensity = intensity[0] if len(intensity) == 1 else intensity
    refuse("intensity", intensity, intensity > 1, "with events='bernoulli' it is a probability")
    if book.losses(0).by_cause:
        return np.flatnonzero(book.count)
    average = parameters.average()
    by_factor = average.by_cause(0) @ parameters.loadings.max(axis=0)
    in_bad_year = by_factor.sum(axis=1) + 2 * np.sqrt(by_factor**2 @ average.variances[0])
    q = in_bad_year[book.cell] * (book.count > 0)
    large = np.flatnonzero((q > _NOTABLE) & (sizes**2 > (book.count * q) @ sizes**2 / 4))
    large = large[np.argsort(-(q * sizes**2)[large])[:MOST_LARGE]]
    return np.union1d(large, np.flatnonzero((q > _LIKELY) & (sizes != 0)))


def _limits_by_cell(book: Book, losses: Losses, unit: float) -> Floats:
    """The lowest and the highest total of each cell's lives, in units, as (2, cell)."""
    lives = np.ceil(book.count)
    ends = np.where(lives > 0, losses.limits, 0.0) * lives
    return np.array([np.bincount(book.cell, end, book.cells) for end in ends]) / unit


def _limits_of(by_cell: Floats, q: Floats) -> Limits:
    """Of the cells that can have events. A limit that misses a grid point by a rounding error is at it."""
    ends = by_cell[:, q > 0].sum(axis=1)
    return Limits(*np.where(np.isclose(ends, np.rint(ends), rtol=1e-12), np.rint(ends), ends).tolist())


def _series_terms(highest: float) -> int:
    """The terms of the series, for probabilities up to ``highest``."""
    if highest < 0.01:
        return 3
    return 4 if highest < 0.05 else 6


def _capping_error(q: Floats, spread: Floats, lives: Floats) -> float:
    """The chance of an outcome that a probability above 1 changes; each is gamma with mean q."""
    risky = (q > 0) & (spread > 0) & (lives > 0) & (q * (1 + 10 * np.sqrt(spread) + 20 * spread) > 1)
    if not risky.any():
        return 0.0
    shape = 1 / spread[risky]
    limit = 1 / (q * spread)[risky]
    passing = gammaincc(shape, limit)
    mean_excess = q[risky] * gammaincc(shape + 1, limit) - passing
    return float(min(passing.max(), lives[risky] @ mean_excess))


# --------------------
# A book's losses, life by life, as whole units.


class _Entries(NamedTuple):
    """Each event of `cell` gives `share` losses of this `kind`, which belong to `life`."""

    life: Integers
    cell: Integers
    kind: Integers
    share: Floats

    def followed_by(self, *others: "_Entries") -> "_Entries":
        return _Entries._make(np.concatenate(field) for field in zip(self, *others, strict=True))


class _RandomKind(NamedTuple):
    """A random kind of loss: P(event's loss = size), and E[own loss; event's loss = size], in units."""

    sizes: Integers
    pmf: Floats
    moment: Floats


def _individuals(book: Book, losses: Losses, unit: float) -> _Individuals | None:
    if book.individuals is None:
        return None
    absent = np.zeros(len(book.count)) if book.absent is None else book.absent
    life = book.individuals if book.absent is None else np.union1d(book.individuals, np.flatnonzero(absent))
    below, up = split(losses.sign * losses.amounts[life] / unit)
    law = np.full(below.shape, -1) if losses.law is None else losses.law[life]
    return _Individuals(
        life=life,
        cell=book.cell[life],
        number=book.count[life] + absent[life],
        present=absent[life] == 0,
        below=below,
        up=up,
        law=law,
    )


def count_sizes(book: Book, amounts: list[Floats], unit: float) -> tuple[int, Floats, Floats] | None:
    """From each draw's ``amounts``: the lowest size, the counts (draw, cell, size), and what rounding adds.

    That is a variance, as (draw, cell). There is no result if the amounts lie far apart.
    """
    stacked = amounts[0][None] if len(amounts) == 1 else np.array(amounts)
    counted = stacked if book.count.all() else stacked[:, book.count > 0]
    low, high = np.sort(book.sign / unit * np.array([counted.min(initial=0), counted.max(initial=0)]))
    if not (high - low + 3) * book.cells <= max(16 * len(book.cell), 200_000):
        return None
    first = int(np.floor(low)) - 1
    counts = np.zeros((len(stacked), book.cells, int(high - first) + 3))
    added = np.zeros(counts.shape[:2])
    _add_counts(counts, added, stacked, book.sign / unit, first, book.cell, book.count)
    return first, counts, unit**2 * added


@compiled
def _add_counts(
    counts: Floats, added: Floats, amounts: Floats, scale: float, first: int, cell: Integers, count: Floats
) -> None:
    for draw in range(len(amounts)):
        for i in range(len(cell)):
            if count[i]:
                units = amounts[draw, i] * scale
                nearest = np.rint(units)
                units = nearest if abs(units - nearest) <= 1e-14 * abs(nearest) else units  # as `split` does
                below = np.floor(units)
                up = units - below
                # Unsigned places spare the checks for negative ones.
                row, size = np.uint64(cell[i]), np.uint64(int(below) - first)
                counts[draw, row, size] += count[i] * (1 - up)
                counts[draw, row, size + np.uint64(1)] += count[i] * up
                added[draw, row] += count[i] * up * (1 - up)


def _random_kind(sizes: Integers, pmf: Floats) -> _RandomKind:
    return _RandomKind(sizes, pmf, sizes * pmf)


class _Column(NamedTuple):
    """The `fixed` entries have sizes for kinds. `added` is the variance that rounding adds, by cell."""

    fixed: _Entries
    random: _Entries
    added: Floats


class _Rounder:
    """Rounds a book's losses to a unit. `kinds` are the laws, and then the members of the risk groups."""

    def __init__(self, book: Book, losses: Losses, unit: float) -> None:
        self.book = book
        self.losses = losses
        self.unit = unit
        self.laws: list[Rounded] = [law.round(unit) for law in losses.laws]
        self.kinds = [_random_kind(losses.sign * law.sizes, law.masses) for law in self.laws]

    def column(self, column: int) -> _Column:
        """It adds the kinds of this column's risk groups to `kinds`."""
        book = self.book
        present = 1 if book.absent is None else book.absent == 0
        amounts = self.losses.amounts[:, column] * present
        below, up = split(self.losses.sign * amounts / self.unit)
        law = np.full(len(below), -1) if self.losses.law is None else self.losses.law[:, column]

        count = book.count * (law < 0)
        fixed = _Entries(np.arange(len(below)), book.cell, below, count * (1 - up))
        extra = np.flatnonzero(up)
        if len(extra):
            upper = _Entries(extra, book.cell[extra], below[extra] + 1, count[extra] * up[extra])
            fixed = fixed.followed_by(upper)
        added_by_law = np.array([*(rounded.added for rounded in self.laws), 0.0])
        added_by_life = self.unit**2 * up * (1 - up) + added_by_law[law]
        added = np.bincount(book.cell, book.count * added_by_life, minlength=book.cells).astype(float)

        def own_loss(life: int) -> _RandomKind:
            if law[life] >= 0:
                return self.kinds[law[life]]
            return _random_kind(below[life] + np.arange(2), np.array([1 - up[life], up[life]]))

        with_law = np.flatnonzero(law >= 0)
        random = [_Entries(with_law, book.cell[with_law], law[with_law], book.count[with_law])]
        for cell, members in book.group_cells:
            kinds = len(self.kinds) + np.arange(len(members))
            random.append(_Entries(members, np.full(len(members), cell), kinds, book.count[members]))
            self.kinds += _together([own_loss(life) for life in members])
            added[cell] = added_by_life[members].sum()
        return _Column(fixed, _Entries.followed_by(*random), added)

    def by_cell(self, by_law: list[float]) -> Floats:
        """The sum of a value for each law over each cell's lives: (cell, column)."""
        book = self.book
        by_life = np.transpose(self.losses.of_laws(by_law))
        return np.column_stack(
            [np.bincount(book.cell, book.count * column, book.cells) for column in by_life]
        )


def _together(members: list[_RandomKind]) -> list[_RandomKind]:
    """A kind for each member. Each carries an equal part of the event's probability, and its own moment."""

    def add(a: _RandomKind, b: _RandomKind) -> _RandomKind:
        if len(a.sizes) * len(b.sizes) > 25 * MAX_SIZES:
            raise ValueError("a risk group's losses have too many outcomes: raise the unit")
        sums = np.add.outer(a.sizes, b.sizes)
        pmf = np.outer(a.pmf, b.pmf)
        possible = pmf > 0
        sizes, total = collect(sums[possible], pmf[possible])
        _, moment = collect(sums[possible], np.outer(a.moment, b.pmf)[possible])
        return _RandomKind(sizes, total, moment)

    nothing = _RandomKind(np.zeros(1, np.int64), np.ones(1), np.zeros(1))
    kinds = [reduce(add, [*members[:i], *members[i + 1 :], nothing], own) for i, own in enumerate(members)]
    return [kind._replace(pmf=kind.pmf / len(members)) for kind in kinds]


def _index_sizes(arrays: list[Integers]) -> tuple[Integers, list[Integers]]:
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


def _count_matrix(entries: _Entries, shape: tuple[int, int]) -> _Matrix:
    """The matrix (kind, cell), dense unless it is mostly empty."""
    kinds, cells = shape
    if kinds * cells > 8 * len(entries.kind):
        return sparse.csr_array((entries.share, (entries.kind, entries.cell)), shape)
    flat = np.bincount(entries.kind * cells + entries.cell, entries.share, minlength=kinds * cells)
    return flat.reshape(shape).astype(float, copy=False)


# --------------------
# The same counted by size and cell, and the intensities that this gives in each draw.


class Compound(NamedTuple):
    """One scenario of one draw; `rates[k, i]` is λₖ[j] for a loss of j = `sizes[i]` units.

    `absent` is each factor's intensity of the events that are given not to happen, and `unresolved` that of
    losses in a law's lumped far tail. With `bernoulli` each life has one event at most.
    """

    sizes: Integers
    rates: Floats
    variances: Floats
    probability: float
    absent: Floats | float = 0.0
    unresolved: float = 0.0
    bernoulli: BernoulliTerms | None = None


def poisson_moments(compound: Compound, unit: float, rounding: Any) -> Moments:
    """With eₙ = Σⱼ jⁿ λₖ[j], factor k's cumulants are e₁, e₂ + σ²e₁² and e₃ + 3σ²e₁e₂ + 2σ⁴e₁³.

    ``rounding`` is the variance that it adds. The compound of many draws gives arrays.
    """
    sizes = unit * compound.sizes
    rates: Any = compound.rates
    e1, e2, e3 = (rates @ power for power in (sizes, sizes * sizes, sizes * sizes * sizes))
    v = compound.variances
    return Moments(
        mean=e1.sum(axis=-1),
        chance=np.maximum(e2.sum(axis=-1) - rounding, 0),
        factors=(v * e1**2).sum(axis=-1),
        parameters=0.0,
        rounding=rounding,
        third=(e3 + v * e1 * (3 * e2 + 2 * v * e1**2)).sum(axis=-1),
    )


@dataclass(frozen=True, eq=False)
class Lattice:
    """A book's losses counted by (kind, cell), for each column of losses.

    The first kinds are the fixed `sizes`. The others are random, with a column each in `pmf` and `moment`.
    `added` is the variance that rounding adds to an event, as (cell, column), and `lost` what lumping a
    law's far tail takes from it. `lumped` is the mass of that tail, and `absent` the count, by cell.
    With Bernoulli events, `limits` has each cell's lowest and highest total.
    """

    unit: float
    sizes: Integers
    counts: tuple[_Matrix, ...]
    added: Floats
    entries: tuple[_Entries, ...] = ()
    pmf: sparse.csc_array | None = None
    moment: sparse.csc_array | None = None
    lost: Floats | None = None
    lumped: Floats | None = None
    absent: Floats | None = None
    individuals: _Individuals | None = None
    limits: Floats | None = None

    @classmethod
    def from_book(cls, book: Book, unit: float, draw: int = 0, *, by_life: bool = True) -> "Lattice":
        """Without ``by_life`` it may lack its `entries`, which only contributions need."""
        losses = book.losses(draw)
        lattice = None if by_life else cls._counted(book, losses, unit)
        if lattice is None:
            lattice = cls._general(book, losses, unit)
        absent = None if book.absent is None else np.bincount(book.cell, book.absent, book.cells)
        limits = _limits_by_cell(book, losses, unit) if book.events == "bernoulli" else None
        return replace(lattice, absent=absent, individuals=_individuals(book, losses, unit), limits=limits)

    @classmethod
    def _counted(cls, book: Book, losses: Losses, unit: float) -> "Lattice | None":
        """The usual case in one compiled pass: fixed amounts, whose range is short."""
        if losses.laws or book.groups or losses.by_cause:
            return None
        if not (counted := count_sizes(book, [losses.amounts[:, 0]], unit)):
            return None
        low, (counts,), added = counted
        rows = np.flatnonzero(counts.any(axis=0))
        return cls(unit, sizes=low + rows, counts=(counts.T[rows],), added=added.T)

    @classmethod
    def _general(cls, book: Book, losses: Losses, unit: float) -> "Lattice":
        rounder = _Rounder(book, losses, unit)
        columns = [rounder.column(column) for column in range(losses.amounts.shape[1])]
        random = rounder.kinds
        sizes, rows = _index_sizes(
            [column.fixed.kind for column in columns] + [kind.sizes for kind in random]
        )
        entries = []
        for column, row in zip(columns, rows[: len(columns)], strict=True):
            own = column.fixed._replace(kind=row)
            if random:
                own = own.followed_by(column.random._replace(kind=column.random.kind + len(sizes)))
            entries.append(own)
        counts = tuple(_count_matrix(own, (len(sizes) + len(random), book.cells)) for own in entries)
        added = np.column_stack([column.added for column in columns])
        lattice = cls(unit, sizes, counts, added, tuple(entries))
        if not random:
            return lattice

        size_rows = np.concatenate(rows[len(columns) :])
        starts = np.cumsum([0, *(len(kind.sizes) for kind in random)])

        def matrix(by_kind: list[Floats]) -> sparse.csc_array:
            return sparse.csc_array((np.concatenate(by_kind), size_rows, starts), (len(sizes), len(random)))

        pmf = matrix([kind.pmf for kind in random])
        moment = matrix([kind.moment for kind in random])
        lattice = replace(lattice, pmf=pmf, moment=moment)
        if not any(law.lumped for law in rounder.laws):
            return lattice
        lost = rounder.by_cell([min(law.lost, 1e300) for law in rounder.laws])
        lumped = rounder.by_cell([law.lumped for law in rounder.laws])
        return replace(lattice, lost=lost, lumped=lumped)

    def by_size(self, by_kind: _Matrix) -> _Matrix:
        """Spread a matrix (kind, anything) over the sizes."""
        fixed = len(self.sizes)
        return by_kind if self.pmf is None else by_kind[:fixed] + self.pmf @ by_kind[fixed:]

    def compounds(self, parameters: Parameters, draw: int) -> list[Compound]:
        by_cause = parameters.by_cause(draw)
        if len(self.counts) == 1:
            by_kind = self.counts[0] @ by_cause
        else:
            by_kind = np.column_stack([c @ x for c, x in zip(self.counts, by_cause.T, strict=True)])
        rates = self.by_size(by_kind)
        rates[self.sizes == 0] = 0.0
        absent = np.zeros(by_cause.shape[1]) if self.absent is None else self.absent @ by_cause
        unresolved = 0.0 if self.lumped is None else (self.lumped * by_cause).sum()
        variances = parameters.variances[draw]
        return [
            Compound(
                sizes=self.sizes,
                rates=loadings.T @ rates.T,
                variances=variances,
                probability=probability,
                absent=absent @ loadings,
                unresolved=float(unresolved),
                bernoulli=self._bernoulli_terms(by_cause, loadings, variances) if self.individuals else None,
            )
            for loadings, probability in zip(parameters.loadings, parameters.probabilities, strict=True)
            if probability > 0
        ]

    def moments(self, parameters: Parameters, draw: int, compounds: list[Compound]) -> Moments:
        by_cause = parameters.by_cause(draw)
        added = (self.added * by_cause).sum(axis=0)
        lost = np.zeros_like(added) if self.lost is None else (self.lost * by_cause).sum(axis=0)
        scenarios = parameters.loadings[parameters.probabilities > 0]
        parts = []
        for compound, loadings in zip(compounds, scenarios, strict=True):
            scale = loadings.sum(axis=1)
            part = poisson_moments(compound, self.unit, added @ scale)
            third = part.third
            chance = part.chance + (lost @ scale if lost.max() < 1e200 else np.inf)
            if self.individuals:
                # Given the factors, a life's cumulants gain −y²p² and y³(2p³ − 3p²).
                e1, v = compound.rates @ (self.unit * self.sizes), compound.variances
                m = by_cause @ loadings
                square, mixed, cube = self._loss_powers(by_cause)
                q = m.sum(axis=1)
                own = m**2 @ v
                with_mean = 2 * (q * (m @ (v * e1)) + m**2 @ (v**2 * e1))
                chance -= square @ (q**2 + own)
                third += 2 * cube @ (q**3 + 3 * q * own + 2 * m**3 @ v**2)
                third -= 3 * (mixed @ (q**2 + own) + square @ with_mean)
            parts.append(Moments._make(map(float, part._replace(chance=max(chance, 0), third=third))))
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
        individuals = self.individuals
        assert individuals is not None
        fixed = self.unit * (individuals.below + individuals.up)
        of_law = self._kind_moments[:, np.where(individuals.law < 0, 0, len(self.sizes) + individuals.law)]
        shares = by_cause[individuals.cell] / np.maximum(by_cause.sum(axis=1), 1e-300)[individuals.cell, None]
        mean, second = (np.where(individuals.law < 0, [fixed, fixed**2], of_law) * shares).sum(axis=-1)
        powers = (mean**2, mean * second, mean**3)
        return np.array(
            [np.bincount(individuals.cell, individuals.number * power, len(by_cause)) for power in powers]
        )

    @cached_property
    def _series(self) -> tuple[_Matrix, Floats]:
        """The counts (kind, cell) of the lives in the series, and the lives in each cell."""
        individuals = self.individuals
        counts = self.counts[0]
        assert individuals is not None
        lives = np.asarray(counts.sum(axis=0))
        if len(self.counts) > 1 or not len(individuals.life):
            return counts * (len(self.counts) == 1), lives
        below = individuals.below[:, 0]
        up = individuals.up[:, 0]
        law = individuals.law[:, 0]
        count = individuals.number * individuals.present
        places = np.minimum(np.searchsorted(self.sizes, [below, below + 1]), len(self.sizes) - 1)
        kinds = np.where(law < 0, places, len(self.sizes) + law)
        shares = count * np.array([1 - up, up])
        cells = np.tile(individuals.cell, 2)
        of_individuals = _Entries(
            life=np.tile(individuals.life, 2), cell=cells, kind=kinds.ravel(), share=shares.ravel()
        )
        return counts - _count_matrix(of_individuals, counts.shape), lives

    def _bernoulli_terms(self, by_cause: Floats, loadings: Floats, variances: Floats) -> BernoulliTerms:
        assert self.individuals is not None
        assert self.limits is not None
        counts, lives = self._series
        m = by_cause @ loadings
        q = m.sum(axis=1)
        shares = m / np.maximum(q, 1e-300)[:, None]
        squares, _, _ = self._loss_powers(by_cause)
        importance = q**2 * squares + 1e-300
        importance /= importance.sum()
        weights = importance @ shares
        spreads = shares**2 @ variances
        powers = np.cumprod(np.tile(q[:, None], _series_terms(q.max(initial=0))), axis=1)
        events, twice = self.by_size(sum(self.counts) @ powers[:, :2]).T
        return BernoulliTerms(
            sizes=self.sizes,
            sums=np.asarray(counts @ powers).T,
            pmf=self.pmf,
            moment=self.moment,
            weights=weights,
            scatter=importance @ (shares - weights) ** 2,
            spread=float(importance @ spreads),
            capped=_capping_error(q, spreads, lives),
            individuals=self.individuals,
            individual_rates=by_cause[self.individuals.cell],
            loadings=loadings,
            mean_survival=np.clip(1 - twice / np.maximum(events, 1e-300), 0, 1),
            limits=_limits_of(self.limits, q),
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
            left = by_kind[:, causes]
            right = by_cause[:, causes]
            if isinstance(self.counts[column], np.ndarray):
                terms = (left @ right.T)[kind, cell]
            else:
                terms = np.einsum("ek,ek->e", left[kind], right[cell])
            total += np.bincount(life, share * terms, minlength=lives)
        return self.unit * total
