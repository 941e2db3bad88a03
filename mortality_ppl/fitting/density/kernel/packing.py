"""A design's terms as the flat arrays that the compiled predictor reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mortality_ppl.model.design import Design
from mortality_ppl.model.terms import Line, Offset, Term

LEVEL, SLOPE, ZETA, ETA = range(4)

# Each coefficient, ``at`` a position in x, adds a ``length`` of `Predictor.matrices` to the series over the
# years of its pattern. ``basis`` and ``series`` are where the two runs start.
_COLUMN = np.dtype([(name, np.uint64) for name in ("at", "length", "basis", "series")])

# series (patterns, height)ᵀ @ right (patterns, width) is added to a row. The last three fields are starts: of
# the series, of right in `Predictor.matrices`, and of the cells in `Predictor.cells`. The start of the cells
# is −1 where the product is the table itself.
_FIELDS = ("row", "height", "patterns", "width", "series", "right", "cells")
_PRODUCT = np.dtype([(name, np.int64) for name in _FIELDS])


class Predictor(NamedTuple):
    """``lines`` is (row, [level, slope, ζ, η], group), as positions; one past the end of x stands for 0.

    ``clocks`` (row, year) is T where it is fixed, and ``origins`` (row) is t₀. ``offset`` (cell) is added to
    row 0, and ``by_cause`` (row, year) to the others. ``loadings`` and ``usual_change`` (cell)
    are the design's.
    """

    lines: np.ndarray
    clocks: np.ndarray
    origins: np.ndarray
    years: np.ndarray
    offset: np.ndarray
    by_cause: np.ndarray
    loadings: np.ndarray
    usual_change: np.ndarray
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
    years, sexes, ages = design.data.exposure.shape
    rows = 1 + len(design.causes) if design.contrasts else 1
    products = [
        product
        for term in design.terms
        if isinstance(term, Term)
        for product in _products(design, term, positions)
    ]
    predictor = Predictor(
        np.full((rows, 4, sexes * ages), design.size),
        np.zeros((rows, years)),
        np.zeros(rows),
        design.years.astype(float),
        np.zeros(years * sexes * ages),
        np.zeros((rows, years)),
        design.loadings,
        np.broadcast_to(design.usual_change(design.years), (years, sexes, ages)).flatten(),
        *_flattened(products),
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


def _flattened(products: list[_Product]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """The last five fields of a `Predictor`. All that a row has over the same cells makes one product."""
    alike: dict[tuple[int, int], list[_Product]] = {}
    for product in products:
        if product.coefficients.size:
            alike.setdefault((product.row, id(product.cells)), []).append(product)
    matrices = _Store(np.float64)
    cells = _Store(np.uint64)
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
    return np.array(columns, _COLUMN), np.array(table, _PRODUCT), matrices.joined(), cells.joined(), series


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
