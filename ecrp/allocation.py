"""Exact contributions to a risk measure, and its exact derivatives.

With h̃ₖ the distribution of S when factor k's gamma shape is raised by one,

    E[Lᵢ φ(S)] = mᵢ Σₖ wᵢₖ Σⱼ j P(Yᵢ = j) Σₛ h̃ₖ[s] φ(s + j)
    ∂E[φ(S)]/∂λₖ[j] = Σₛ h̃ₖ[s] (φ(s + j) − φ(s))

so one pass of either engine gives them all.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecrp._book import Book, parse_chances
from ecrp._checks import Events, Floats, Integers, Method, Tail, levels, notes_as_attrs, one_of, warn
from ecrp._fourier import Apart, Fourier
from ecrp._lattice import Compound, Lattice
from ecrp._parallel import Runner
from ecrp._payoff import Payoff, by_variance
from ecrp._piece import Piece
from ecrp._poisson_check import judged
from ecrp._solver import Solver
from ecrp.distribution import Distribution, grid_of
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
    """

    value_at_risk: xr.DataArray
    expected_shortfall: xr.DataArray
    by_factor: xr.Dataset
    unallocated: xr.Dataset
    by_draw: xr.Dataset = field(default_factory=xr.Dataset, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def by_group(self, labels: ArrayLike) -> xr.Dataset:
        """Sums along ``group``, given a label for each life."""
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

    Over draws they are the measures of the predictive distribution. ``chances`` are the draws'
    probabilities, where they are not equal. `aggregate` and `aggregate_draws` describe the other options.

    Examples
    --------
    >>> book = ecrp.Portfolio(intensity=[2.0, 1.0], loss=[100, 100])
    >>> parts = ecrp.contributions(book, 0.995).expected_shortfall
    >>> round(float(parts[0] / parts[1]), 6)
    2.0
    """
    inner = book_of(book, events)
    inner = replace(inner, chances=parse_chances(chances, inner.draws), checks=checks)
    solver, total, v, overshoot, atom = _prepare(inner, q, unit, method, tail)
    upper = Payoff(v, 1, overshoot / (1 - q), 1 / (1 - q), 0.0)
    lower = Payoff(v, -1, (1 - overshoot) / q, 1 / q, 0.0)
    payoffs = (Payoff(v, 1, 1 / atom, 0.0, 0.0), upper if tail == "upper" else lower)
    parts = Runner().map(
        lambda chunk: partial(
            _allocate if inner.events == "poisson" else _allocate_once, inner, solver, payoffs, chunk
        ),
        inner.draws,
    )
    sums = reduce(np.add, parts) / inner.draws
    by_draw, by_life, by_factor, rest = np.split(
        sums, [inner.draws, inner.draws + len(inner.cell), -1], axis=1
    )
    notes = judged(total, inner, q).notes
    if checks:
        warn(notes)
    return Contributions(
        xr.DataArray(by_life[0], dims="life", name=_MEASURES[0]),
        xr.DataArray(by_life[1], dims="life", name=_MEASURES[1]),
        xr.Dataset({name: ("factor", row) for name, row in zip(_MEASURES, by_factor, strict=True)}),
        xr.Dataset({name: row[0] for name, row in zip(_MEASURES, rest, strict=True)}),
        by_draw=xr.Dataset(
            {name: ("draw", row / row.sum()) for name, row in zip(_MEASURES, by_draw, strict=True)}
        ),
        notes=notes,
    )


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

    The variables ``intensity``, ``weights`` and ``variances`` have the dims of the portfolio's own, and risk
    groups add ``group_intensity`` and ``group_weights``. A weight is changed alone, so moving weight between
    two factors has the difference of their derivatives. Over draws the measure is the predictive one, and
    the sum along ``draw`` is the effect of the same change in all. `contributions` describes the options.
    Any warnings stay in ``attrs["notes"]``.
    """
    one_of("measure", measure, "expected_shortfall", "quantile")
    inner = book_of(book)
    inner = replace(inner, chances=parse_chances(chances, inner.draws))
    solver, total, v, overshoot, atom = _prepare(inner, q, unit, method, tail)
    warn(notes := judged(total, inner, q, can_change=False).notes)
    if measure == "quantile":
        scale = solver.unit / atom * (v > grid_of(total).piece.first)
        payoff = Payoff(v, 1, scale * overshoot, scale, 0.0)
    else:
        payoff = (
            Payoff(v, 1, 0, 0, solver.unit / (1 - q))
            if tail == "upper"
            else Payoff(v, -1, 0, 0, -solver.unit / q)
        )
    parts = Runner().map(
        lambda chunk: lambda: [_differentiate(solver, payoff, d) for d in chunk], inner.draws
    )
    by_cause, variances = (
        np.array(x) / inner.draws for x in zip(*(row for part in parts for row in part), strict=True)
    )
    weights = np.array([inner.weight(draw) for draw in range(inner.draws)])
    by_cause, variances = by_cause * weights[:, None, None], variances * weights[:, None]
    variances[:, list(inner.fixed)] = 0.0
    parameters, cause = inner.parameters, "factor" if book.loadings is None else "cause"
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
    result, lives = result.isel(draw=0), len(inner.cell)
    groups = result.isel(cell=slice(lives, None)).rename(cell="group")
    extra = {f"group_{name}": groups[name] for name in ("intensity", "weights") if inner.groups}
    return result.isel(cell=slice(lives)).rename(cell="life").assign(extra)


def _prepare(
    book: Book, q: float, unit: float | None, method: Method | None, tail: Tail
) -> tuple[Solver, Distribution, int, float, float]:
    """The solver, the distribution, the quantile in units, the share of its atom above q, and that atom."""
    one_of("tail", tail, "upper", "lower")
    if (level := levels(q)).ndim:
        raise ValueError(f"q is {q!r}: give one level")
    solver = Solver.plan(book, unit, method)
    total = mix(solver, Runner(), book.chances).predictive
    if solver.near and total.unit_at(q) != solver.unit:
        solver = Solver.plan(book, solver.near.unit, "fourier")
        total = mix(solver, Runner(), book.chances).predictive
    total.expected_shortfall(level, tail)  # refuses a level that the grid cannot serve
    grid = grid_of(total)
    index, overshoot = grid.locate(level)
    return solver, total, grid.piece.first + int(index), float(overshoot), float(total.pmf[index])


def _scenarios(solver: Solver, lattice: Lattice, draw: int) -> Iterator[tuple[Compound, Floats, Piece]]:
    """Each scenario with its loadings, and its distribution with the raised ones."""
    parameters = solver.parameters
    loadings = parameters.loadings[parameters.probabilities > 0]
    for compound, mixing in zip(lattice.compounds(parameters, draw), loadings, strict=True):
        yield compound, mixing, solver.engine.raised(compound, draw)


def _expect(payoff: Payoff, first: int, rows: Floats, sizes: Integers, move: float) -> Floats:
    """E[φ(S + size + move)] as (row, size), with the move rounded stochastically."""
    whole, up = math.floor(move), move % 1
    both = payoff.expect(first + whole, rows, np.append(sizes, sizes + 1))
    return (1 - up) * both[:, : len(sizes)] + up * both[:, len(sizes) :]


def _allocate(book: Book, solver: Solver, payoffs: Sequence[Payoff], chunk: range) -> Floats:
    """For each payoff, over these draws: E[φ(S)] by draw; then E[L φ(S)] by life, by factor, and the rest."""
    lives = len(book.cell)
    sums = np.zeros((len(payoffs), lives + solver.parameters.variances.shape[1] + 1))
    by_draw = np.zeros((len(payoffs), book.draws))
    for draw in chunk:
        lattice, move, (own, shift) = solver.lattice(draw), float(solver.moves[draw]), book.shifts(draw)
        for compound, loadings, (first, rows, *_) in _scenarios(solver, lattice, draw):
            chance = compound.probability * book.weight(draw)
            for total, reached, payoff in zip(sums, by_draw, payoffs, strict=True):
                raised = chance * _expect(payoff, first, rows[1:], lattice.sizes, move)
                steps = math.floor(move) + np.arange(2)
                weights = chance * payoff.expect(first, rows[:1], steps)[0] * [1 - move % 1, move % 1]
                total[:lives] += lattice.by_life((loadings @ raised).T, book.parameters.by_cause(draw), lives)
                total[:lives] += own * weights.sum()
                total[lives:-1] += solver.unit * (compound.rates * raised) @ lattice.sizes
                reached[draw] += weights.sum()
                total[-1] += weights @ (shift - np.sum(own) + solver.unit * (steps - move))
    return np.hstack([by_draw, sums])


def _allocate_once(book: Book, solver: Solver, payoffs: Sequence[Payoff], chunk: range) -> Floats:
    """The same for Bernoulli events. The series leaves a small remainder, which is spread over the lives."""
    engine = solver.engine.fourier if isinstance(solver.engine, Apart) else solver.engine
    assert isinstance(engine, Fourier)
    lives, circle = len(book.cell), engine.circle
    sums = np.zeros((len(payoffs), lives + solver.parameters.variances.shape[1] + 1))
    by_draw = np.zeros((len(payoffs), book.draws))
    for draw in chunk:
        lattice, move, (own, shift) = solver.lattice(draw), float(solver.moves[draw]), book.shifts(draw)
        first, steps = int(engine.firsts[draw]), math.floor(move) + np.arange(2)
        units, shares = first + np.arange(circle.period), np.array([1 - move % 1, move % 1])
        for compound in lattice.compounds(solver.parameters, draw):
            assert compound.once is not None
            correction, chance = engine.corrected(compound), compound.probability * book.weight(draw)
            pmf, picked = np.roll(circle.inverse(correction.values), -first), compound.once.picked
            m = book.parameters.by_cause(draw) @ compound.once.loadings
            q = m.sum(axis=1, keepdims=True)
            for total, reached, payoff in zip(sums, by_draw, payoffs, strict=True):
                at = chance * shares[:, None] * payoff.at_points(units + steps[:, None])
                by_factor, later, of_picked = correction.parts(circle.against(at.sum(axis=0), first))
                life, cell, kind, share = lattice.entries[0]
                by_cell = np.hstack([m, q ** np.arange(2, 2 + later.shape[1])])
                terms = np.einsum("ek,ek->e", np.hstack([by_factor, later])[kind], by_cell[cell])
                found = np.bincount(life, share * terms, minlength=lives)
                found[picked.life] = of_picked
                found += (
                    (at.sum(axis=0) * units @ pmf - found.sum()) * np.abs(found) / (np.abs(found).sum() or 1)
                )
                total[:lives] += solver.unit * found + own * (weights := at @ pmf).sum()
                # A life's part goes to the factors in proportion to how likely each is in that tail.
                likely = (
                    m * (correction.values * correction.tilts @ circle.against(at.sum(axis=0), first)).real
                )
                likely /= np.where(likely.any(axis=1), likely.sum(axis=1), 1)[:, None]
                total[lives:-1] += solver.unit * np.bincount(book.cell, found, book.cells) @ likely
                reached[draw] += weights.sum()
                total[-1] += weights @ (shift - np.sum(own) + solver.unit * (steps - move))
    return np.hstack([by_draw, sums])


def _differentiate(solver: Solver, payoff: Payoff, draw: int) -> tuple[Floats, Floats]:
    """∂E[φ(S)] by the intensity of each (cell, cause), and by each variance."""
    lattice, move, zero = solver.lattice(draw), float(solver.moves[draw]), np.zeros(1, np.int64)
    by_size = np.zeros((solver.parameters.weights.shape[-1], len(lattice.sizes)))
    variances = np.zeros(solver.parameters.variances.shape[1])
    for compound, loadings, (first, rows, *_) in _scenarios(solver, lattice, draw):
        raised = _expect(payoff, first, rows[1:], np.append(lattice.sizes, 0), move)
        by_size += compound.probability * loadings @ (raised[:, :-1] - raised[:, -1:])
        variances += (
            compound.probability * _expect(payoff, first, by_variance(compound, rows[0]), zero, move)[:, 0]
        )
    return lattice.by_cell(by_size.T), variances
