"""A design's terms as the flat arrays that the compiled predictor reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mortality_ppl.model.design import Design
from mortality_ppl.model.terms import Line, Offset, Term

LEVEL, SLOPE, ZETA, ETA = range(4)

# left (height, bases) @ coefficients (bases, patterns) @ right (patterns, width) is added to a row. The last
# four fields are starts: of left and right in `Predictor.matrices`, and of the coefficients' positions and
# the cells in `Predictor.indices`. The start of the cells is −1 where the product is the table itself.
_FIELDS = ("row", "height", "bases", "patterns", "width", "left", "right", "coefficients", "cells")
_PRODUCT = np.dtype([(name, np.int64) for name in _FIELDS])


class Predictor(NamedTuple):
    """``lines`` is (row, [level, slope, ζ, η], group), as positions; one past the end of x stands for 0.

    ``clocks`` (row, year) is T where it is fixed, and ``origins`` (row) is t₀. ``offset`` (cell) is added to
    row 0, and ``by_cause`` (row, year) to the others.
    """

    lines: np.ndarray
    clocks: np.ndarray
    origins: np.ndarray
    years: np.ndarray
    offset: np.ndarray
    by_cause: np.ndarray
    products: np.ndarray
    matrices: np.ndarray
    indices: np.ndarray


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
        *_flattened(_merged(products)),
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


def _merged(products: list[_Product]) -> list[_Product]:
    """Products that differ in their left matrix alone make one."""
    alike: dict[tuple, list[_Product]] = {}
    for product in products:
        if product.coefficients.size:
            alike.setdefault((product.row, product.right.tobytes(), id(product.cells)), []).append(product)
    return [
        replace(
            same[0],
            left=np.hstack([product.left for product in same]),
            coefficients=np.vstack([product.coefficients for product in same]),
        )
        for same in alike.values()
    ]


def _flattened(products: list[_Product]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last three fields of a `Predictor`."""
    matrices = [np.zeros(0)]
    indices = [np.zeros(0, np.int64)]

    def stored(store: list[np.ndarray], array: np.ndarray) -> int:
        store.append(array.ravel())
        return sum(map(len, store[:-1]))

    table = [
        (
            product.row,
            *product.left.shape,
            *product.right.shape,
            stored(matrices, product.left),
            stored(matrices, product.right),
            stored(indices, product.coefficients),
            -1 if product.cells is None else stored(indices, product.cells),
        )
        for product in products
    ]
    return np.array(table, _PRODUCT), np.concatenate(matrices), np.concatenate(indices).astype(np.uint64)
