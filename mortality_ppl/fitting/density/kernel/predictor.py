"""The predictors: row 0 is F⁻¹ of the death rate, and row 1 + k the score of cause k.

Each row is level + slope T(year) + its linear terms, over the cells (year, group) in one flat axis. A
group is a sex and age.
"""

from __future__ import annotations

import math

import numpy as np

from mortality_ppl.fitting.density.kernel.compiling import inner
from mortality_ppl.fitting.density.kernel.packing import ETA, LEVEL, SLOPE, ZETA, Predictor
from mortality_ppl.fitting.density.kernel.vector_math import arctangents, exponentials
from mortality_ppl.model.formulas import NEWTON_STEPS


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
    series = _series(model.columns, model.matrices, values, model.series)
    for i in range(len(model.products)):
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
    model: Predictor, values: np.ndarray, bent: np.ndarray, by_predictor: np.ndarray, gradient: np.ndarray
) -> None:
    """Add to ``gradient``, by the values, what follows from the gradient by the predictors."""
    for row in range(len(model.lines)):
        if _is_bent(model, row, values):
            _pull_back_bent(model, row, values, bent[row], by_predictor[row], gradient)
        else:
            _pull_back_straight(model, row, by_predictor[row], gradient)
    by_series = np.empty(model.series)
    for i in range(len(model.products)):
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
    _pull_back_series(model.columns, model.matrices, by_series, gradient)


@inner
def load(model: Predictor, predictors: np.ndarray) -> np.ndarray:
    """Move the scores as `with_common_move` does. For `unload` it returns the shares that result."""
    causes = len(model.loadings)
    count = predictors.shape[1]
    groups = model.lines.shape[2]
    total = predictors[0] - model.usual_change
    rates = np.empty((0, 0))
    whole = np.empty(count)
    move = np.empty(count)
    for step in range(NEWTON_STEPS):
        rates = exponentials(predictors.ravel()[count:]).reshape((causes, count))
        whole[:] = 0.0
        move[:] = 0.0
        for k in range(causes):
            for n in range(count):
                whole[n] += rates[k, n]
                move[n] += rates[k, n] * model.loadings[k]
        for j in range(0 if step else groups):  # the last year comes last
            offset = math.log(whole[count - groups + j]) - total[count - groups + j]
            for n in range(j, count, groups):
                total[n] += offset
        for n in range(count):
            move[n] = (total[n] - math.log(whole[n])) * whole[n] / move[n]
        for k in range(causes):
            for n in range(count):
                predictors[1 + k, n] += model.loadings[k] * move[n]
    for k in range(causes):
        for n in range(count):
            rates[k, n] /= whole[n]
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
