"""The predictors: row 0 is F⁻¹ of the death rate, and row 1 + k the score of cause k.

Each row is level + slope T(year) + its linear terms, over the cells (year, group) in one flat axis. A
group is a sex and age.
"""

from __future__ import annotations

import math

import numpy as np

from mortality_ppl.fitting.density.kernel.compiling import inner
from mortality_ppl.fitting.density.kernel.packing import ETA, LEVEL, SLOPE, ZETA, Predictor
from mortality_ppl.fitting.density.kernel.vector_math import arctangents


@inner
def predict(model: Predictor, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    for i in range(len(model.products)):
        product = model.products[i]
        left, right, at = _factors(model, i)
        coefficients = np.empty(len(at))
        for j in range(len(at)):
            coefficients[j] = values[at[j]]
        effect = ((left @ coefficients.reshape((product.bases, product.patterns))) @ right).ravel()
        out = result[product.row]
        if product.cells < 0:
            for cell in range(len(out)):
                out[cell] += effect[cell]
        else:
            cells = model.indices[product.cells :]
            for cell in range(len(out)):
                out[cell] += effect[cells[cell]]
    return result, bent


@inner
def pull_back(
    model: Predictor, values: np.ndarray, bent: np.ndarray, by_predictor: np.ndarray, gradient: np.ndarray
) -> None:
    """Add to ``gradient``, by the values, what follows from the gradient by the predictors."""
    for row in range(len(model.lines)):
        if _is_bent(model, row, values):
            _pull_back_bent(model, row, values, bent[row], by_predictor[row], gradient)
        else:
            _pull_back_straight(model, row, by_predictor[row], gradient)
    for i in range(len(model.products)):
        product = model.products[i]
        left, right, at = _factors(model, i)
        given = by_predictor[product.row]
        if product.cells >= 0:
            gathered = np.zeros(product.height * product.width)
            cells = model.indices[product.cells :]
            for cell in range(len(given)):
                gathered[cells[cell]] += given[cell]
            given = gathered
        by_coefficient = (left.T @ (given.reshape((product.height, product.width)) @ right.T)).ravel()
        for j in range(len(at)):
            gradient[at[j]] += by_coefficient[j]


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
def _factors(model: Predictor, i: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A product's left and right matrices, and the positions of its coefficients."""
    product = model.products[i]
    left = model.matrices[product.left :][: product.height * product.bases]
    right = model.matrices[product.right :][: product.patterns * product.width]
    return (
        left.reshape((product.height, product.bases)),
        right.reshape((product.patterns, product.width)),
        model.indices[product.coefficients :][: product.bases * product.patterns],
    )
