"""Exact contributions to a risk measure, and its exact derivatives."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Literal, NamedTuple

import numpy as np
import scipy.fft
import xarray as xr
from numpy.typing import ArrayLike

from ecrp._book import Book, parse_chances
from ecrp._checks import Events, Floats, Integers, Method, Tail, notes_as_attrs, one_level, one_of, warn
from ecrp._engines.fourier import Correction, Fourier, FourierByDraw, exponent_of
from ecrp._grid.lattice import Compound, Lattice
from ecrp._grid.outliers import CappedBook
from ecrp._grid.probabilities import Limits, Probabilities, excess_over
from ecrp._parallel import Runner
from ecrp._poisson_check import with_events_check
from ecrp._solver import Solver
from ecrp.distribution import Distribution, fine_grid_of, grid_of
from ecrp.mixture import mix
from ecrp.portfolio import Portfolio, PortfolioDraws, book_of

_MEASURES = ("value_at_risk", "expected_shortfall")


@dataclass(frozen=True, eq=False)
class Contributions:
    """Each life's part of a risk measure, in money. With `unallocated` they sum to the measure.

    Attributes
    ----------
    value_at_risk : (life,)
        E[Lᵢ | S = VaR]. On a lattice it is erratic where S has few likely values.
    expected_shortfall : (life,)
        The mean of Lᵢ over the tail, with the atom at the value at risk counted in part.
    by_factor : Dataset
        The same two along ``factor``, without any shift.
    unallocated : Dataset
        The same two for a shift that belongs to no life.
    by_draw : Dataset
        Each draw's probability along ``draw``, given that S is at the value at risk or in the tail.
    notes : tuple of str
        Every warning that was given while they were made.

    Examples
    --------
    >>> book = ecrp.Portfolio(intensity=[1.0, 1.0, 2.0], loss=100)
    >>> ecrp.contributions(book, 0.99).by_group(["a", "b", "b"])["value_at_risk"].round().values.tolist()
    [225.0, 675.0]
    """

    value_at_risk: xr.DataArray
    expected_shortfall: xr.DataArray
    by_factor: xr.Dataset
    unallocated: xr.Dataset
    by_draw: xr.Dataset = field(default_factory=xr.Dataset, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def by_group(self, labels: ArrayLike) -> xr.Dataset:
        """Add up the lives' contributions.

        Parameters
        ----------
        labels : (life,)
            Each life's group.

        Returns
        -------
        Dataset
            value_at_risk and expected_shortfall along ``group``, in money.
        """
        names = np.asarray(labels)
        if names.shape != self.value_at_risk.shape:
            raise ValueError(
                f"labels has shape {names.shape}: give one for each of {self.value_at_risk.size} lives"
            )
        groups, index = np.unique(names.astype(str) if names.dtype == object else names, return_inverse=True)
        sums = {name: ("group", np.bincount(index, getattr(self, name).values)) for name in _MEASURES}
        return xr.Dataset(sums, {"group": groups}, notes_as_attrs(self.notes))


def contributions(
    book: Portfolio | PortfolioDraws,
    q: float,
    unit: float | None = None,
    method: Method | None = None,
    *,
    tail: Tail = "upper",
    events: Events = "poisson",
    chances: ArrayLike | None = None,
    checks: bool = True,
) -> Contributions:
    """Split the value at risk and the expected shortfall at level q over lives and factors.

    Parameters
    ----------
    book
        A `Portfolio`, or `PortfolioDraws` for the measures of the predictive distribution.
    q
        One probability level.
    unit, method, events, checks
        As for `aggregate` and `aggregate_draws`.
    tail
        That of the expected shortfall: "upper" or "lower".
    chances : (draw,)
        The draws' probabilities, where they are not equal.

    Returns
    -------
    Contributions
        Money by life and by factor, which sums to each measure.

    Examples
    --------
    >>> book = ecrp.Portfolio(intensity=[2.0, 1.0], loss=[100, 100])
    >>> parts = ecrp.contributions(book, 0.995).expected_shortfall
    >>> round(float(parts[0] / parts[1]), 6)
    2.0
    """
    inner = book_of(book, events)
    inner = replace(inner, chances=parse_chances(chances, inner.draws), checks=checks)
    found = _find_quantile(inner, q, unit, method, tail)
    if tail == "upper":
        in_tail = found.payoff._replace(at=found.overshoot / (1 - q), beyond=1 / (1 - q))
    else:
        in_tail = found.payoff._replace(direction=-1, at=(1 - found.overshoot) / q, beyond=1 / q)
    payoffs = (found.payoff._replace(at=1 / found.atom), in_tail)
    solved = found.capped.book if found.capped else inner
    chunks = Runner().map(lambda chunk: partial(_allocate, solved, found.solver, payoffs, chunk), inner.draws)
    sums = reduce(_Sums.add, chunks)
    if found.capped and found.outliers_in_tail:
        excess = found.capped.expected_excess() * in_tail.beyond * inner.draws
        sums.by_life[1, found.capped.outliers] += excess.sum(axis=1)
        sums.by_factor[1] += excess.sum(axis=0)
    notes = with_events_check(found.total, inner, q).notes
    if checks:
        warn(notes)
    by_life = _by_measure(sums.by_life / inner.draws, "life")
    return Contributions(
        value_at_risk=by_life["value_at_risk"],
        expected_shortfall=by_life["expected_shortfall"],
        by_factor=_by_measure(sums.by_factor / inner.draws, "factor"),
        unallocated=_by_measure(sums.rest / inner.draws),
        by_draw=_by_measure(sums.by_draw / sums.by_draw.sum(axis=1, keepdims=True), "draw"),
        notes=notes,
    )


def _by_measure(rows: Floats, *dims: str) -> xr.Dataset:
    return xr.Dataset({name: (dims, row) for name, row in zip(_MEASURES, rows, strict=True)})


def sensitivities(
    book: Portfolio | PortfolioDraws,
    q: float,
    unit: float | None = None,
    method: Method | None = None,
    *,
    measure: Literal["expected_shortfall", "quantile"] = "expected_shortfall",
    tail: Tail = "upper",
    chances: ArrayLike | None = None,
) -> xr.Dataset:
    """Partial derivatives of the expected shortfall, or of the interpolated quantile, at level q.

    A weight is changed alone, so moving weight between two factors has the difference of their derivatives.
    Over draws the measure is the predictive one, and the sum along ``draw`` is the effect of the same change
    in all.

    Parameters
    ----------
    book, q, unit, method, tail, chances
        As for `contributions`.
    measure
        "expected_shortfall" or "quantile".

    Returns
    -------
    Dataset
        Money for a change of 1 in ``intensity``, ``weights`` and ``variances``, with the dims of the
        portfolio's own. Risk groups add ``group_intensity`` and ``group_weights``. Any warnings stay in
        ``attrs["notes"]``.

    Examples
    --------
    >>> book = ecrp.Portfolio(intensity=[2.0], loss=[100])
    >>> round(ecrp.sensitivities(book, 0.99)["intensity"].item())
    166
    """
    one_of("measure", measure, "expected_shortfall", "quantile")
    inner = book_of(book)
    inner = replace(inner, chances=parse_chances(chances, inner.draws))
    found = _find_quantile(inner, q, unit, method, tail)
    solver = found.solver
    notes = with_events_check(found.total, inner, q, can_change=False).notes
    warn(notes)
    if measure == "quantile":
        scale = solver.unit / found.atom * (not found.is_lowest)
        payoff = found.payoff._replace(at=scale * found.overshoot, beyond=scale)
    elif tail == "upper":
        payoff = found.payoff._replace(slope=solver.unit / (1 - q))
    else:
        payoff = found.payoff._replace(direction=-1, slope=-solver.unit / q)
    chunks = Runner().map(lambda chunk: partial(_differentiate, solver, payoff, chunk), inner.draws)
    slopes = [of_draw for chunk in chunks for of_draw in chunk]
    if found.capped and found.outliers_in_tail:
        for draw, slope in enumerate(slopes):
            slope.by_cause[:] += found.capped.excess_slopes(draw) * abs(payoff.slope) / solver.unit
    weights = np.array([inner.weight(draw) for draw in range(inner.draws)])
    by_cause = np.array([slope.by_cause for slope in slopes]) / inner.draws * weights[:, None, None]
    variances = np.array([slope.by_variance for slope in slopes]) / inner.draws * weights[:, None]
    variances[:, list(inner.fixed)] = 0.0
    parameters = inner.parameters
    cause = "factor" if book.loadings is None else "cause"
    result = xr.Dataset(
        {
            "intensity": (("draw", "cell"), (by_cause * parameters.weights).sum(axis=-1)),
            "weights": (("draw", "cell", cause), by_cause * parameters.intensity[..., None]),
            "variances": (("draw", "factor"), variances),
        },
        attrs=notes_as_attrs(notes),
    )
    if isinstance(book, PortfolioDraws):
        return result
    result = result.isel(draw=0)
    lives = len(inner.cell)
    groups = result.isel(cell=slice(lives, None)).rename(cell="group")
    extra = {f"group_{name}": groups[name] for name in ("intensity", "weights") if inner.groups}
    return result.isel(cell=slice(lives)).rename(cell="life").assign(extra)


class _Quantile(NamedTuple):
    """A `payoff` of 0 at the quantile of the `total`, its `atom`, and the share of that above the level.

    The `solver` is that of the `capped` book, if there is one. `is_lowest` says that the grid starts there.
    """

    solver: Solver
    total: Distribution
    payoff: _Payoff
    overshoot: float
    atom: float
    is_lowest: bool
    capped: CappedBook | None
    outliers_in_tail: bool


def _find_quantile(book: Book, q: float, unit: float | None, method: Method | None, tail: Tail) -> _Quantile:
    one_of("tail", tail, "upper", "lower")
    level = np.array(one_level(q))
    solver = Solver.plan(book, unit, method)
    total = mix(solver, Runner(), book.chances).predictive
    outliers_in_tail = (solver.outlier > 0) == (tail == "upper")
    solved = total
    capped = None
    if (fine := fine_grid_of(total)) and fine.locate(level).inside:
        length = fine.grid.unit * (len(fine.grid.probs.values) + 1)
        capped = CappedBook(book, np.array(solver.absent), length)
        solver = Solver.plan(capped.book, fine.grid.unit, "fourier")
        solved = mix(solver, Runner(), book.chances).predictive
    solved.expected_shortfall(level, tail)  # refuses a level that the grid cannot serve
    grid = grid_of(solved)
    index, overshoot = grid.locate(level)
    return _Quantile(
        solver=solver,
        total=total,
        payoff=_Payoff(grid.probs.first + int(index), limits=grid.probs.limits),
        overshoot=float(overshoot),
        atom=float(solved.pmf[index]),
        is_lowest=index == 0,
        capped=capped,
        outliers_in_tail=outliers_in_tail,
    )


# --------------------
# The expectations of a tail's payoff φ(S) behind both, draw by draw.
#
# With h̃ₖ the distribution of S when factor k's gamma shape is raised by one,
#
#     E[Lᵢ φ(S)] = mᵢ Σₖ wᵢₖ Σⱼ j P(Yᵢ = j) Σₛ h̃ₖ[s] φ(s + j)
#     ∂E[φ(S)]/∂λₖ[j] = Σₛ h̃ₖ[s] (φ(s + j) − φ(s))
#
# so one pass of either engine gives them all.


class _Payoff(NamedTuple):
    """φ(s) = at 1{s = v} + beyond 1{s past v} + slope |s − v| 1{s past v}, with s and v in units.

    "Past" is above for `direction` 1 and below for −1. No total lies outside the `limits`.
    """

    v: int
    direction: int = 1
    at: float = 0.0
    beyond: float = 0.0
    slope: float = 0.0
    limits: Limits = Limits()

    def at_points(self, units: Integers) -> Floats:
        past = self.direction * (units - self.v)
        return self.at * (past == 0) + (self.beyond + self.slope * past) * (past > 0)

    def expect(self, first: int, rows: Floats, moves: Integers) -> Floats:
        """E[φ(S + move)] as (row, move), where each row is a distribution of S from `first` units upwards."""
        points = rows.shape[1]
        place = self.v - first - moves
        if self.direction < 0:
            rows = rows[:, ::-1]
            place = points - 1 - place
        # Only what lies past the nearest threshold matters.
        start = int(np.clip(place.min(initial=points), 0, points - 1))
        rows = rows[:, start:]
        place = place - start
        points = points - start
        values = self.at * rows[:, np.clip(place, 0, points - 1)] * ((place >= 0) & (place < points))
        if self.beyond:
            reached = np.zeros((len(rows), points + 1))
            np.cumsum(rows[:, ::-1], axis=1, out=reached[:, 1:])
            values += self.beyond * reached[:, np.clip(points - 1 - place, 0, points)]
        if self.slope:
            values += self.slope * np.array([excess_over(row, place) for row in rows])
        return values


def _variance_derivatives(compound: Compound, pmf: Floats) -> Floats:
    """∂g/∂σₖ² as (factor, point). Its transform is G (log(1 + y) − y/(1 + y))/σ⁴, with y = σ²x."""
    period = scipy.fft.next_fast_len(len(pmf), real=True)
    transform = scipy.fft.rfft(pmf, period)
    rows = []
    for rates, variance in zip(compound.rates, compound.variances, strict=True):
        x = exponent_of(compound.sizes, rates, period)
        y = variance * x
        ratio = np.polynomial.polynomial.polyval(y, [1 / 2, -2 / 3, 3 / 4, -4 / 5, 5 / 6, -6 / 7])
        large = np.abs(y) > 0.01
        ratio[large] = (np.log(1 + y[large]) - y[large] / (1 + y[large])) / y[large] ** 2
        rows.append(scipy.fft.irfft(transform * x**2 * ratio, period)[: len(pmf)])
    return np.array(rows)


class _Sums(NamedTuple):
    """A row for each payoff: E[φ(S)] by draw, and E[L φ(S)] by life, by factor, and for no life's shift."""

    by_draw: Floats
    by_life: Floats
    by_factor: Floats
    rest: Floats

    def add(self, other: _Sums) -> _Sums:
        return _Sums._make(a + b for a, b in zip(self, other, strict=True))


class _Slopes(NamedTuple):
    """One draw's ∂E[φ(S)] by the intensity of each (cell, cause), and by each factor's variance."""

    by_cause: Floats
    by_variance: Floats


def _allocate(book: Book, solver: Solver, payoffs: Sequence[_Payoff], chunk: range) -> _Sums:
    """The sums over these draws."""
    sums = _Sums(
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

    def add_poisson(self, sums: _Sums, payoffs: Sequence[_Payoff]) -> None:
        lattice = self.lattice
        for compound, loadings, probs in _scenarios(self.solver, lattice, self.number):
            chance = compound.probability * self.book.weight(self.number)
            for row, payoff in enumerate(payoffs):
                raised = chance * _expect(payoff, probs.first, probs.values[1:], lattice.sizes, self.move)
                sums.by_life[row] += lattice.by_life(
                    (loadings @ raised).T, self.by_cause, len(self.book.cell)
                )
                sums.by_factor[row] += self.solver.unit * (compound.rates * raised) @ lattice.sizes
                (by_step,) = payoff.expect(probs.first, probs.values[:1], self.steps)
                self._add_shift(sums, row, chance * by_step * self.shares)

    def add_bernoulli(self, sums: _Sums, payoffs: Sequence[_Payoff]) -> None:
        book = self.book
        solver = self.solver
        engine = solver.engine.fourier if isinstance(solver.engine, FourierByDraw) else solver.engine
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
            intensity = self.by_cause @ correction.bernoulli.loadings
            for row, payoff in enumerate(payoffs):
                totals = payoff.limits.on_grid(units + self.steps[:, None])
                by_step = chance * self.shares[:, None] * payoff.at_points(totals)
                at_points = by_step.sum(axis=0)
                spectrum = circle.payoff_weights(at_points, first)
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
        first, later, of_individuals = correction.contributions(spectrum)
        entries = self.lattice.entries[0]
        q = intensity.sum(axis=1, keepdims=True)
        by_cell = np.hstack([intensity, q ** np.arange(2, 2 + later.shape[1])])
        by_kind = np.hstack([first, later])
        terms = np.einsum("ek,ek->e", by_kind[entries.kind], by_cell[entries.cell])
        by_life = np.bincount(entries.life, entries.share * terms, minlength=len(self.book.cell))
        by_life[correction.bernoulli.individuals.life] = of_individuals
        return by_life

    def _add_shift(self, sums: _Sums, row: int, by_step: Floats) -> None:
        """``by_step`` is the part of E[φ(S)] that comes with each of the two steps."""
        rounding = self.solver.unit * (self.steps - self.move)
        sums.by_draw[row, self.number] += by_step.sum()
        sums.by_life[row] += self.shift.by_life * by_step.sum()
        sums.rest[row] += by_step @ (self.shift.total - np.sum(self.shift.by_life) + rounding)


def _within(parts: Floats, low: Floats, high: Floats) -> Floats:
    """No life gives more than it can lose. What it has over goes to the others, up to their own limits."""
    kept = parts.clip(low, high)
    over = (parts - kept).sum()
    slack = np.where(parts == 0, 0.0, high - kept if over > 0 else kept - low)
    if np.isinf(slack).any():
        slack = np.isinf(slack) * np.abs(kept)
    return (kept + over * slack / (slack.sum() or 1)).clip(low, high)


def _differentiate(solver: Solver, payoff: _Payoff, chunk: range) -> list[_Slopes]:
    return [_slopes(solver, payoff, draw) for draw in chunk]


def _slopes(solver: Solver, payoff: _Payoff, draw: int) -> _Slopes:
    lattice = solver.lattice(draw)
    move = float(solver.moves[draw])
    by_size = np.zeros((solver.parameters.weights.shape[-1], len(lattice.sizes)))
    variances = np.zeros(solver.parameters.variances.shape[1])
    for compound, loadings, probs in _scenarios(solver, lattice, draw):
        raised = _expect(payoff, probs.first, probs.values[1:], np.append(lattice.sizes, 0), move)
        by_size += compound.probability * loadings @ (raised[:, :-1] - raised[:, -1:])
        changes = _variance_derivatives(compound, probs.values[0])
        expected = _expect(payoff, probs.first, changes, np.zeros(1, np.int64), move)
        variances += compound.probability * expected[:, 0]
    return _Slopes(lattice.by_cell(by_size.T), variances)


def _scenarios(
    solver: Solver, lattice: Lattice, draw: int
) -> Iterator[tuple[Compound, Floats, Probabilities]]:
    """Each scenario, its loadings, and rows of probabilities: its distribution, and the raised ones."""
    parameters = solver.parameters
    loadings = parameters.loadings[parameters.probabilities > 0]
    for compound, scenario in zip(lattice.compounds(parameters, draw), loadings, strict=True):
        yield compound, scenario, solver.engine.raised(compound, draw)


def _expect(payoff: _Payoff, first: int, rows: Floats, sizes: Integers, move: float) -> Floats:
    """E[φ(S + size + move)] as (row, size), with the move rounded stochastically."""
    up = move % 1
    both = payoff.expect(first + math.floor(move), rows, np.append(sizes, sizes + 1))
    return (1 - up) * both[:, : len(sizes)] + up * both[:, len(sizes) :]
