"""The joint distribution of two totals over the same events.

A pair of sizes (i, j) becomes the one size i + n j, where n points hold the first total. Either engine then
gives the joint probabilities as one long row, to be cut into rows of n.
"""

from dataclasses import dataclass, fields

import numpy as np
import xarray as xr
from scipy import sparse

from ecrp._book import Book, Parameters
from ecrp._checks import Caution, Method, notes_as_attrs, one_of, warn
from ecrp._engines.fourier import Fourier
from ecrp._engines.panjer import Panjer
from ecrp._grid.lattice import Compound, Lattice
from ecrp._grid.tail_bounds import MAX_POINTS, tail_bound
from ecrp._grid.unit import AverageDraw, round_numbers
from ecrp._poisson_check import PoissonCheck
from ecrp.portfolio import Portfolio, book_of

_STEPS = 2000  # on each axis, at most, where the unit is not given


def aggregate_joint(
    first: Portfolio,
    second: Portfolio,
    units: tuple[float | None, float | None] = (None, None),
    method: Method | None = None,
) -> xr.DataArray:
    """The joint distribution of two totals over the same events.

    Given an event and its cause, the two random losses and their rounding are independent.

    Parameters
    ----------
    first, second
        Portfolios that differ only in `loss`, `shift` and `sign`: make one from the other with
        `dataclasses.replace`.
    units
        Each axis's step, in money. By default each has at most 2,000 points.
    method
        As for `aggregate`. The default is "fourier", as the recursion is slow on so long a grid.

    Returns
    -------
    DataArray
        P(first total = x, second total = y), with the dims (first, second) labelled in money. Any warnings
        stay in ``attrs["notes"]``.

    Examples
    --------
    >>> claims, count = (ecrp.Portfolio(intensity=[1.0], loss=[loss]) for loss in (100, 1))
    >>> round(ecrp.aggregate_joint(claims, count).sel(first=200, second=2).item(), 3)
    0.184
    """
    if not (isinstance(first, Portfolio) and isinstance(second, Portfolio)):
        raise TypeError("aggregate_joint takes two Portfolios")
    one_of("method", method or "fourier", "panjer", "fourier")
    _check_same_events(book_of(first), book_of(second))
    first_unit, second_unit = units
    x = _Axis.plan(book_of(first), first_unit, one_sign=method == "panjer")
    y = _Axis.plan(book_of(second), second_unit, one_sign=method == "panjer")
    if x.points * y.points > MAX_POINTS:
        raise ValueError(
            f"the grid has {x.points:,} × {y.points:,} points, above {MAX_POINTS:,}: use larger units"
        )
    compounds = _pairs(book_of(first).parameters, x, y)
    start = x.low + x.points * y.low
    points = x.points * y.points
    if method == "panjer":
        row = Panjer(1.0, start + points - 1).evaluate(compounds, 0).values[start:]
    else:
        engine = Fourier.on_grid(compounds, start, points)
        row = engine.to_pmf(engine.evaluate(compounds, 0)).values[:points]
    coords = {"first": x.values(book_of(first)), "second": y.values(book_of(second))}
    pmf = row.reshape(y.points, x.points).T[:: x.direction, :: y.direction]
    return xr.DataArray(pmf, coords, tuple(coords), "probability", notes_as_attrs(x.notes + y.notes))


@dataclass(frozen=True)
class _Axis:
    """One total's lattice and its stretch of the grid, mirrored if `direction` is −1."""

    lattice: Lattice
    direction: int
    low: int
    points: int
    notes: tuple[str, ...]

    @classmethod
    def plan(cls, book: Book, unit: float | None, one_sign: bool) -> "_Axis":
        earlier: list[Caution] = []
        if unit is None:
            average = AverageDraw(book, None)
            fine = average.automatic("fourier")
            earlier = average.notes
            points = average.cost(fine, "fourier").points
            unit = fine.unit
            if points > _STEPS:
                unit = next(round_numbers(2.5 * fine.unit * points / _STEPS, 1))
        average = AverageDraw(book, None)
        lattice = average.lattice(unit, "fourier")
        check = PoissonCheck.of(book, average.moments(lattice).variance, can_change=False)
        poisson = check(0.995) if check else None
        notes = (*earlier, *average.notes, *filter(None, [poisson]))
        warn(notes)
        compounds = lattice.compounds(book.parameters, 0)
        if one_sign and lattice.sizes.min(initial=0) < 0 < lattice.sizes.max(initial=0):
            raise ValueError("Panjer's recursion needs losses of one sign: use method='fourier'")
        direction = -1 if lattice.sizes.max(initial=0) <= 0 else 1
        ends = [direction * tail_bound(compound, side) for compound in compounds for side in (1, -1)]
        return cls(lattice, direction, int(min(ends)), int(max(ends) - min(ends)) + 1, notes)

    def values(self, book: Book) -> np.ndarray:
        steps = self.direction * (self.low + np.arange(self.points))
        return book.shifts(0).total + self.lattice.unit * steps[:: self.direction]

    def events(self, cause: int) -> sparse.csr_array:
        """The distribution of an event's size: (size, cell)."""
        counts = self.lattice.counts[min(cause, len(self.lattice.counts) - 1)]
        return sparse.csr_array(self.lattice.by_size(sparse.csr_array(counts)))


def _pairs(parameters: Parameters, x: _Axis, y: _Axis) -> list[Compound]:
    by_cause = parameters.by_cause(0)
    sizes = []
    rates = []
    causes = []
    for cause, intensity in enumerate(by_cause.T):
        both = ((x.events(cause) * intensity) @ y.events(cause).T).tocoo()
        first = x.direction * x.lattice.sizes[both.row]
        second = y.direction * y.lattice.sizes[both.col]
        sizes.append(first + x.points * second)
        rates.append(both.data)
        causes.append(np.full(both.nnz, cause))
    distinct, index = np.unique(np.concatenate(sizes), return_inverse=True)
    shape = (by_cause.shape[1], len(distinct))
    table = sparse.coo_array((np.concatenate(rates), (np.concatenate(causes), index)), shape).toarray()
    table[:, distinct == 0] = 0.0
    return [
        Compound(distinct, loadings.T @ table, parameters.variances[0], probability)
        for loadings, probability in zip(parameters.loadings, parameters.probabilities, strict=True)
    ]


def _check_same_events(a: Book, b: Book) -> None:
    names = [field.name for field in fields(Parameters)]
    differing = [n for n in names if not np.array_equal(getattr(a.parameters, n), getattr(b.parameters, n))]
    if [group.tolist() for group in a.groups] != [group.tolist() for group in b.groups]:
        differing.append("groups")
    if differing:
        raise ValueError(f"the portfolios differ in {differing[0]}: only loss, shift and sign may differ")
