"""The predictors: row 0 is F⁻¹ of the death rate, and row 1 + k the score of cause k.

Each row is level + slope T(year) + its linear terms, over the cells (year, group) in one flat axis. A
group is a sex and age.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mortality_ppl.inference._kernel.compiling import arctangents, exponentials, inner, logarithms
from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import NEWTON_STEPS
from mortality_ppl.model.terms import Line, Offset, Term

# --------------------
# A design's terms as the flat arrays that the compiled predictor reads.

LEVEL, SLOPE, ZETA, ETA = range(4)

# Each coefficient, ``at`` a position in x, adds a ``length`` of `Predictor.matrices` to the series over the
# years of its pattern. ``basis`` and ``series`` are where the two runs start.
_COLUMN = np.dtype([(name, np.uint64) for name in ("at", "length", "basis", "series")])

# series (patterns, height)ᵀ @ right (patterns, width) is added to a row. The last three fields are starts: of
# the series, of right in `Predictor.matrices`, and of the cells in `Predictor.cells`. The start of the cells
# is −1 where the product is the table itself.
_FIELDS = ("row", "height", "patterns", "width", "series", "right", "cells")
_PRODUCT = np.dtype([(name, np.int64) for name in _FIELDS])


_SETTLED = 1e-22  # the sum of squares of a Newton step that is lost in rounding


class Predictor(NamedTuple):
    """``lines`` is (row, [level, slope, ζ, η], group), as positions; one past the end of x stands for 0.

    ``clocks`` (row, year) is T where it is fixed, and ``origins`` (row) is t₀. ``offset`` (cell) is added to
    row 0, and ``by_cause`` (row, year) to the others. ``loadings`` and ``usual_change`` (cell)
    are the design's. ``runs`` (population, [columns, products], [start, stop]) say which are each one's.
    """

    lines: np.ndarray
    clocks: np.ndarray
    origins: np.ndarray
    years: np.ndarray
    offset: np.ndarray
    by_cause: np.ndarray
    loadings: np.ndarray
    usual_change: np.ndarray
    runs: np.ndarray
    columns: np.ndarray
    products: np.ndarray
    matrices: np.ndarray
    cells: np.ndarray
    series: int


@dataclass(frozen=True)
class _Product:
    """``cells`` gives, for each cell of the table, the element of the product that it takes."""

    row: int
    left: np.ndarray
    coefficients: np.ndarray
    right: np.ndarray
    cells: np.ndarray | None


def pack_predictor(design: Design, positions: Mapping[str, np.ndarray]) -> Predictor:
    """``positions`` are those of one population's values."""
    years, sexes, ages = design.data.exposure.shape
    rows = 1 + len(design.causes) if design.contrasts else 1
    products = [
        [x for term in member.terms if isinstance(term, Term) for x in _products(design, term, positions)]
        for member in ([design.template] if design.alike else design.members.values())
    ]
    runs, *flattened = _flattened(products)
    predictor = Predictor(
        np.full((rows, 4, sexes * ages), design.template.size),
        np.zeros((rows, years)),
        np.zeros(rows),
        design.years.astype(float),
        np.zeros(years * sexes * ages),
        np.zeros((rows, years)),
        design.loadings,
        np.broadcast_to(design.usual_change(design.years), (years, sexes, ages)).flatten(),
        runs.repeat(len(design.members) // len(runs), axis=0),
        *flattened,
    )
    for term in design.terms:
        if isinstance(term, Line):
            _enter_line(predictor, term, positions)
        elif isinstance(term, Offset) and term.by_cause:
            predictor.by_cause[1:] += term.values.T
        elif isinstance(term, Offset):
            predictor.offset[:] += np.broadcast_to(term.values, (years, sexes, ages)).ravel()
    return predictor


def _enter_line(predictor: Predictor, line: Line, positions: Mapping[str, np.ndarray]) -> None:
    rows = np.zeros(1, int) if line.placement is None else 1 + line.placement.argmax(axis=1)
    for slot, name in ((LEVEL, line.level), (SLOPE, line.slope), (ZETA, line.zeta), (ETA, line.eta)):
        if name is not None:
            predictor.lines[rows, slot] = positions[name].reshape(-1, len(rows)).T
    if line.clock is not None:
        predictor.clocks[rows] = line.clock(predictor.years)
        predictor.origins[rows] = line.clock.t0


def _products(design: Design, term: Term, positions: Mapping[str, np.ndarray]) -> list[_Product]:
    """One for the rate, or one for each cause."""
    grid = design.data.exposure.shape
    name = str(term.coefficients)
    left = term.basis.reshape(-1, term.basis.shape[-1])
    right = np.broadcast_to(term.patterns, (len(term.patterns), *grid[1:])).reshape(len(term.patterns), -1)
    cells = None
    if term.basis.shape[1:3] != (1, 1):
        # Cells with the same basis, as those of one cohort have, share a row.
        left, row = np.unique(left, axis=0, return_inverse=True)
        right, column = np.unique(right, axis=1, return_inverse=True)
        cells = (row.reshape(term.basis.shape[:3]) * right.shape[1] + column.reshape(grid[1:])).ravel()
    if name in design.contrasted:
        left = left @ design.contrasted[name].basis
        name = design.sampled_name(name)
    rows = range(1, 1 + len(design.causes)) if term.by_cause else range(1)
    at = positions[name].reshape(len(rows), left.shape[1], len(right))
    moving = right.any(axis=1)
    return [
        _Product(row, left, own[:, moving], right[moving], cells) for row, own in zip(rows, at, strict=True)
    ]


class _Store:
    """Arrays laid end to end. One that comes again is not stored again."""

    def __init__(self, dtype: type) -> None:
        self._dtype = dtype
        self._starts: dict[bytes, int] = {}
        self._size = 0

    def start_of(self, array: np.ndarray) -> int:
        key = np.asarray(array, self._dtype).tobytes()
        if key not in self._starts:
            self._starts[key] = self._size
            self._size += array.size
        return self._starts[key]

    def joined(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._starts), self._dtype).copy()


def _flattened(populations: list[list[_Product]]) -> tuple[Any, ...]:
    """The last six fields of a `Predictor`, from the products of each population."""
    matrices = _Store(np.float64)
    cells = _Store(np.uint64)
    columns, tables, series = zip(*(_packed(each, matrices, cells) for each in populations), strict=True)
    counts = np.array([list(map(len, pair)) for pair in zip(columns, tables, strict=True)])
    runs = np.stack([counts.cumsum(axis=0) - counts, counts.cumsum(axis=0)], axis=-1)
    return (
        runs,
        np.concatenate(columns),
        np.concatenate(tables),
        matrices.joined(),
        cells.joined(),
        max(series),
    )


def _packed(products: list[_Product], matrices: _Store, cells: _Store) -> tuple[np.ndarray, np.ndarray, int]:
    """Its columns, products and length of series. All that a row has over the same cells is one product."""
    alike: dict[tuple[int, int], list[_Product]] = {}
    for product in products:
        if product.coefficients.size:
            alike.setdefault((product.row, id(product.cells)), []).append(product)
    columns = []
    table = []
    series = 0
    for same in alike.values():
        first = same[0]
        height = len(first.left)
        right, pattern_of = np.unique(np.vstack([each.right for each in same]), axis=0, return_inverse=True)
        starts = iter(series + height * pattern_of)
        for product in same:
            columns += _columns(product, [next(starts) for _ in product.right], matrices)
        own_cells = -1 if first.cells is None else cells.start_of(first.cells)
        table.append((first.row, height, *right.shape, series, matrices.start_of(right), own_cells))
        series += height * len(right)
    return np.array(columns, _COLUMN), np.array(table, _PRODUCT), series


def _columns(product: _Product, starts: list[int], matrices: _Store) -> list[tuple[int, int, int, int]]:
    """A `_COLUMN` for each coefficient, without the zeros at either end of its basis."""
    found = []
    for basis, positions in zip(product.left.T, product.coefficients, strict=True):
        if len(used := np.flatnonzero(basis)):
            run = basis[used[0] : used[-1] + 1]
            stored = matrices.start_of(run)
            found += [
                (at, len(run), stored, start + used[0]) for at, start in zip(positions, starts, strict=True)
            ]
    return found


# --------------------
# The predictors: row 0 is F⁻¹ of the death rate, and row 1 + k the score of cause k.


@inner
def predict(model: Predictor, population: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predictors (row, cell), and for `pull_back` the estimated clocks (row, cell)."""
    rows, _, groups = model.lines.shape
    years = len(model.years)
    result = np.empty((rows, years * groups))
    bent = np.empty((rows, years * groups))
    for row in range(rows):
        if _is_bent(model, row, values):
            _bent_line(model, row, values, result[row], bent[row])
        else:
            _straight_line(model, row, values, result[row])
    for cell in range(years * groups):
        result[0, cell] += model.offset[cell]
    for row in range(1, rows):
        for t in range(years):
            for j in range(groups if model.by_cause[row, t] else 0):
                result[row, t * groups + j] += model.by_cause[row, t]
    runs = model.runs[population]
    series = _series(model.columns[runs[0, 0] : runs[0, 1]], model.matrices, values, model.series)
    for i in range(runs[1, 0], runs[1, 1]):
        product = model.products[i]
        own = series[product.series :][: product.patterns * product.height]
        effect = (own.reshape((product.patterns, product.height)).T @ _right(model, i)).ravel()
        out = result[product.row]
        if product.cells < 0:
            for cell in range(len(out)):
                out[cell] += effect[cell]
        else:
            cells = model.cells[product.cells :]
            for cell in range(len(out)):
                out[cell] += effect[cells[cell]]
    return result, bent


@inner
def pull_back(
    model: Predictor,
    population: int,
    values: np.ndarray,
    bent: np.ndarray,
    by_predictor: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add to ``gradient``, by the values, what follows from the gradient by the predictors."""
    for row in range(len(model.lines)):
        if _is_bent(model, row, values):
            _pull_back_bent(model, row, values, bent[row], by_predictor[row], gradient)
        else:
            _pull_back_straight(model, row, by_predictor[row], gradient)
    by_series = np.empty(model.series)
    runs = model.runs[population]
    for i in range(runs[1, 0], runs[1, 1]):
        product = model.products[i]
        given = by_predictor[product.row]
        if product.cells >= 0:
            gathered = np.zeros(product.height * product.width)
            cells = model.cells[product.cells :]
            for cell in range(len(given)):
                gathered[cells[cell]] += given[cell]
            given = gathered
        own = by_series[product.series :][: product.patterns * product.height]
        table = given.reshape((product.height, product.width))
        np.dot(_right(model, i), table.T, own.reshape((product.patterns, product.height)))
    _pull_back_series(model.columns[runs[0, 0] : runs[0, 1]], model.matrices, by_series, gradient)


@inner
def load(model: Predictor, predictors: np.ndarray) -> np.ndarray:
    """Move the scores as `with_common_move` does. It returns their exponentials."""
    causes = len(model.loadings)
    count = predictors.shape[1]
    groups = model.lines.shape[2]
    total = predictors[0] - model.usual_change
    rates = exponentials(predictors.ravel()[count:]).reshape((causes, count))
    whole = np.empty(count)
    move = np.empty(count)
    for step in range(NEWTON_STEPS):
        whole[:] = 0.0
        move[:] = 0.0
        for k in range(causes):
            for n in range(count):
                whole[n] += rates[k, n]
                move[n] += rates[k, n] * model.loadings[k]
        logs = logarithms(whole)
        for j in range(0 if step else groups):  # the last year comes last
            offset = logs[count - groups + j] - total[count - groups + j]
            for n in range(j, count, groups):
                total[n] += offset
        size = 0.0
        for n in range(count):
            move[n] = (total[n] - logs[n]) * whole[n] / move[n]
            size += move[n] * move[n]
        if size < _SETTLED:
            break
        for k in range(causes):
            for n in range(count):
                predictors[1 + k, n] += model.loadings[k] * move[n]
        rates = exponentials(predictors.ravel()[count:]).reshape((causes, count))
    return rates


@inner
def unload(model: Predictor, shares: np.ndarray, by_predictor: np.ndarray) -> None:
    """From the gradient by the predictors after `load` to that by those before it, at the exact g."""
    causes, count = shares.shape
    groups = model.lines.shape[2]
    by_total = np.zeros(count)
    mean_loading = np.zeros(count)
    for k in range(causes):
        for n in range(count):
            by_total[n] += model.loadings[k] * by_predictor[1 + k, n]
            mean_loading[n] += model.loadings[k] * shares[k, n]
    for n in range(count):
        by_total[n] /= mean_loading[n]
    for first in range(count - groups, -1, -groups):
        for j in range(groups):
            by_total[count - groups + j] -= by_total[first + j]
    for n in range(count):
        by_predictor[0, n] += by_total[n]
    for k in range(causes):
        for n in range(count):
            by_predictor[1 + k, n] -= shares[k, n] * by_total[n]


@inner
def _series(columns: np.ndarray, matrices: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Each pattern's size in each year, end to end."""
    series = np.zeros(size)
    for i in range(len(columns)):
        value = values[columns[i].at]
        start = columns[i].series
        basis = columns[i].basis
        for t in range(columns[i].length):
            series[start + t] += value * matrices[basis + t]
    return series


@inner
def _pull_back_series(
    columns: np.ndarray, matrices: np.ndarray, by_series: np.ndarray, gradient: np.ndarray
) -> None:
    for i in range(len(columns)):
        start = columns[i].series
        basis = columns[i].basis
        total = 0.0
        for t in range(columns[i].length):
            total += by_series[start + t] * matrices[basis + t]
        gradient[columns[i].at] += total


@inner
def _is_bent(model: Predictor, row: int, values: np.ndarray) -> bool:
    return model.lines[row, ZETA, 0] != len(values) - 1


@inner
def _straight_line(model: Predictor, row: int, values: np.ndarray, out: np.ndarray) -> None:
    groups = model.lines.shape[2]
    level = np.empty(groups)
    slope = np.empty(groups)
    for j in range(groups):
        level[j] = values[model.lines[row, LEVEL, j]]
        slope[j] = values[model.lines[row, SLOPE, j]]
    for t in range(len(model.years)):
        year = out[t * groups :]
        clock = model.clocks[row, t]
        for j in range(groups):
            year[j] = level[j] + slope[j] * clock


@inner
def _bent_line(model: Predictor, row: int, values: np.ndarray, out: np.ndarray, clocks: np.ndarray) -> None:
    groups = model.lines.shape[2]
    years = len(model.years)
    since = np.empty(years + 2)
    for j in range(groups):
        level = values[model.lines[row, LEVEL, j]]
        slope = values[model.lines[row, SLOPE, j]]
        zeta = values[model.lines[row, ZETA, j]]
        eta = values[model.lines[row, ETA, j]]
        for t in range(years):
            since[t] = eta * (model.years[t] - zeta)
        since[years] = eta * (model.origins[row] - zeta)
        since[years + 1] = eta * (model.origins[row] - 1 - zeta)
        angles = arctangents(since)
        unit = 1 / (angles[years] - angles[years + 1])
        for t in range(years):
            clock = (angles[t] - angles[years]) * unit
            clocks[t * groups + j] = clock
            out[t * groups + j] = level + slope * clock


@inner
def _pull_back_straight(model: Predictor, row: int, given: np.ndarray, gradient: np.ndarray) -> None:
    groups = model.lines.shape[2]
    by_level = np.zeros(groups)
    by_slope = np.zeros(groups)
    for t in range(len(model.years)):
        year = given[t * groups :]
        clock = model.clocks[row, t]
        for j in range(groups):
            by_level[j] += year[j]
            by_slope[j] += year[j] * clock
    for j in range(groups):
        gradient[model.lines[row, LEVEL, j]] += by_level[j]
        gradient[model.lines[row, SLOPE, j]] += by_slope[j]


@inner
def _pull_back_bent(
    model: Predictor,
    row: int,
    values: np.ndarray,
    clocks: np.ndarray,
    given: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """T = (A(t) − A(t₀)) / (A(t₀) − A(t₀ − 1)), and each A changes by 1 / (1 + η² (t − ζ)²)."""
    groups = model.lines.shape[2]
    for j in range(groups):
        zeta = values[model.lines[row, ZETA, j]]
        eta = values[model.lines[row, ETA, j]]
        now = model.origins[row] - zeta
        before = now - 1
        at_now = 1 / (1 + (eta * now) ** 2)
        at_before = 1 / (1 + (eta * before) ** 2)
        by_level = by_slope = turn = reach = 0.0
        for t in range(len(model.years)):
            since = model.years[t] - zeta
            weight = given[t * groups + j]
            by_level += weight
            by_slope += weight * clocks[t * groups + j]
            turn += weight / (1 + (eta * since) ** 2)
            reach += weight * since / (1 + (eta * since) ** 2)
        scale = values[model.lines[row, SLOPE, j]] / (math.atan(eta * now) - math.atan(eta * before))
        turn -= by_level * at_now + by_slope * (at_now - at_before)
        reach -= by_level * now * at_now + by_slope * (now * at_now - before * at_before)
        gradient[model.lines[row, LEVEL, j]] += by_level
        gradient[model.lines[row, SLOPE, j]] += by_slope
        gradient[model.lines[row, ZETA, j]] -= eta * scale * turn
        gradient[model.lines[row, ETA, j]] += scale * reach


@inner
def _right(model: Predictor, i: int) -> np.ndarray:
    product = model.products[i]
    right = model.matrices[product.right :][: product.patterns * product.width]
    return right.reshape((product.patterns, product.width))
