"""Exact contributions to a risk measure, and its exact derivatives."""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecrp._book.book import Book
from ecrp._book.parsing import parse_chances
from ecrp._checks import Events, Floats, Method, Tail, notes_as_attrs, one_level, one_of, warn
from ecrp._engines.payoff import Payoff
from ecrp._expectations import Sums, allocate, differentiate
from ecrp._grid.shrinking import Shrunk
from ecrp._parallel import Runner
from ecrp._poisson_check import judged
from ecrp._solver import Solver
from ecrp.distribution import Distribution, grid_of, near_of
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
    found = _prepare(inner, q, unit, method, tail)
    if tail == "upper":
        in_tail = found.payoff._replace(at=found.overshoot / (1 - q), beyond=1 / (1 - q))
    else:
        in_tail = found.payoff._replace(direction=-1, at=(1 - found.overshoot) / q, beyond=1 / q)
    payoffs = (found.payoff._replace(at=1 / found.atom), in_tail)
    solved = found.shrunk.book if found.shrunk else inner
    chunks = Runner().map(lambda chunk: partial(allocate, solved, found.solver, payoffs, chunk), inner.draws)
    sums = reduce(Sums.add, chunks)
    if found.shrunk and found.giants_in_tail:
        excess = found.shrunk.expected_excess() * in_tail.beyond * inner.draws
        sums.by_life[1, found.shrunk.giants] += excess.sum(axis=1)
        sums.by_factor[1] += excess.sum(axis=0)
    notes = judged(found.total, inner, q).notes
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

    The variables ``intensity``, ``weights`` and ``variances`` have the dims of the portfolio's own, and risk
    groups add ``group_intensity`` and ``group_weights``. A weight is changed alone, so moving weight between
    two factors has the difference of their derivatives. Over draws the measure is the predictive one, and
    the sum along ``draw`` is the effect of the same change in all. `contributions` describes the options.
    Any warnings stay in ``attrs["notes"]``.
    """
    one_of("measure", measure, "expected_shortfall", "quantile")
    inner = book_of(book)
    inner = replace(inner, chances=parse_chances(chances, inner.draws))
    found = _prepare(inner, q, unit, method, tail)
    solver = found.solver
    notes = judged(found.total, inner, q, can_change=False).notes
    warn(notes)
    if measure == "quantile":
        scale = solver.unit / found.atom * (not found.is_lowest)
        payoff = found.payoff._replace(at=scale * found.overshoot, beyond=scale)
    elif tail == "upper":
        payoff = found.payoff._replace(slope=solver.unit / (1 - q))
    else:
        payoff = found.payoff._replace(direction=-1, slope=-solver.unit / q)
    chunks = Runner().map(lambda chunk: partial(differentiate, solver, payoff, chunk), inner.draws)
    slopes = [of_draw for chunk in chunks for of_draw in chunk]
    if found.shrunk and found.giants_in_tail:
        for draw, slope in enumerate(slopes):
            slope.by_cause[:] += found.shrunk.excess_slopes(draw) * abs(payoff.slope) / solver.unit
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


class _AtRisk(NamedTuple):
    """A `payoff` of 0 at the quantile of the `total`, its `atom`, and the share of that above the level.

    The `solver` is that of the `shrunk` book, if there is one. `is_lowest` says that the grid starts there.
    """

    solver: Solver
    total: Distribution
    payoff: Payoff
    overshoot: float
    atom: float
    is_lowest: bool
    shrunk: Shrunk | None
    giants_in_tail: bool


def _prepare(book: Book, q: float, unit: float | None, method: Method | None, tail: Tail) -> _AtRisk:
    one_of("tail", tail, "upper", "lower")
    level = np.array(one_level(q))
    solver = Solver.plan(book, unit, method)
    total = mix(solver, Runner(), book.chances).predictive
    giants_in_tail = (solver.giant > 0) == (tail == "upper")
    solved = total
    shrunk = None
    if (near := near_of(total)) and near.locate(level).inside:
        length = near.grid.unit * (len(near.grid.piece.values) + 1)
        shrunk = Shrunk(book, np.array(solver.absent), length)
        solver = Solver.plan(shrunk.book, near.grid.unit, "fourier")
        solved = mix(solver, Runner(), book.chances).predictive
    solved.expected_shortfall(level, tail)  # refuses a level that the grid cannot serve
    grid = grid_of(solved)
    index, overshoot = grid.locate(level)
    return _AtRisk(
        solver=solver,
        total=total,
        payoff=Payoff(grid.piece.first + int(index), limits=grid.piece.limits),
        overshoot=float(overshoot),
        atom=float(solved.pmf[index]),
        is_lowest=index == 0,
        shrunk=shrunk,
        giants_in_tail=giants_in_tail,
    )
