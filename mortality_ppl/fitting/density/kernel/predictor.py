"""The predictors: row 0 is F⁻¹ of the death rate, and row 1 + k the score of cause k.

Each row is level + slope T(year) + its linear terms, over the cells (year, group) in one flat axis. A
group is a sex and age.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mortality_ppl.fitting.density.kernel.compiling import inner
from mortality_ppl.fitting.density.kernel.vector_math import arctangents
from mortality_ppl.model.design import Design
from mortality_ppl.model.terms import Term


class Predictor(NamedTuple):
    """``lines`` is (row, [level, slope, ζ, η], group), as positions; one past the end of x stands for 0.

    ``clocks`` (row, year) is T where it is fixed, and ``origins`` (row) is t₀. ``offset`` (cell)
    is added to row 0, and ``by_cause`` (row, year) to the others. Each row of ``terms`` is
    the predictor's row; the shapes of left and right; their starts in ``matrices``; and the starts of the
    coefficients' positions and of the cells in ``indices``, the latter −1 for none.
    """

    lines: np.ndarray
    clocks: np.ndarray
    origins: np.ndarray
    years: np.ndarray
    offset: np.ndarray
    by_cause: np.ndarray
    terms: np.ndarray
    matrices: np.ndarray
    indices: np.ndarray


def pack_predictor(design: Design, positions: Mapping[str, np.ndarray]) -> Predictor:
    grid, years = design.data.exposure.shape, design.years.astype(float)
    rows = 1 + len(design.causes) if design.contrasts else 1
    lines = np.full((rows, 4, grid[1] * grid[2]), design.size)
    clocks, origins = (
        np.tile(design.weight_clock(years), (rows, 1)),
        np.full(rows, design.weight_clock.t0, float),
    )
    lines[0, 0] = positions["alpha"].ravel()
    if clock := design.trend.clock():
        clocks[0], origins[0] = clock(years), clock.t0
        for i, name in enumerate(("beta", "zeta", "eta"), 1):
            if name in positions:
                lines[0, i] = positions[name].ravel()
    for k, cause in enumerate(design.contrasts):
        for i, name in enumerate(("u", "v", "phi", "psi")):
            if name in positions:
                lines[1 + design.causes.index(cause), i] = positions[name][..., k].ravel()
    offset, by_cause = np.broadcast_to(design.trend.offset(), grid).flatten(), np.zeros((rows, len(years)))
    by_cause[1:] = np.transpose(design.shares.offset())
    return Predictor(lines, clocks, origins, years, offset, by_cause, *_pack_terms(design, positions))


def _pack_terms(
    design: Design, positions: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    terms = [*(design.trend.terms() or ()), *design.shares.terms()]
    if design.spec.cohort:
        born = design.years[:, None, None] - design.data.deaths["age"].values - design.cohorts[0]
        cells = np.broadcast_to(born, design.data.exposure.shape).ravel()
        terms.append(Term("gamma_contrasts", design.cohort_basis, np.ones((1, 1)), cells=cells))
    table, matrices, indices = [], [np.zeros(0)], [np.zeros(0, np.int64)]

    def stored(store: list[np.ndarray], array: np.ndarray) -> int:
        store.append(array.ravel())
        return sum(map(len, store[:-1]))

    # Terms that differ in their left matrix alone make one product.
    alike: dict[tuple, list[Term]] = {}
    for term in terms:
        alike.setdefault((term.cause, id(term.right), id(term.cells)), []).append(term)
    for same in alike.values():
        term, left = same[0], np.hstack([each.left for each in same])
        at = np.concatenate([np.atleast_1d(positions[each.name])[each.part] for each in same], axis=None)
        starts = [stored(matrices, left), stored(matrices, term.right), stored(indices, at)]
        starts.append(-1 if term.cells is None else stored(indices, term.cells))
        table.append([0 if term.cause is None else 1 + term.cause, *left.shape, *term.right.shape, *starts])
    return (
        np.array(table, np.int64).reshape(-1, 9),
        np.concatenate(matrices),
        np.concatenate(indices).astype(np.uint64),
    )


@inner
def predict(model: Predictor, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predictors (row, cell), and for `pull_back` the estimated clocks (row, cell)."""
    (rows, _, groups), years = model.lines.shape, len(model.years)
    result, bent = np.empty((rows, years * groups)), np.empty((rows, years * groups))
    level, slope, since = np.empty(groups), np.empty(groups), np.empty(years + 2)
    for row in range(rows):
        for j in range(groups):
            level[j], slope[j] = values[model.lines[row, 0, j]], values[model.lines[row, 1, j]]
        if model.lines[row, 2, 0] == len(values) - 1:
            for t in range(years):
                out, clock = result[row, t * groups :], model.clocks[row, t]
                for j in range(groups):
                    out[j] = level[j] + slope[j] * clock
            continue
        for j in range(groups):
            zeta, eta = values[model.lines[row, 2, j]], values[model.lines[row, 3, j]]
            for t in range(years):
                since[t] = eta * (model.years[t] - zeta)
            since[years], since[years + 1] = (
                eta * (model.origins[row] - zeta),
                eta * (model.origins[row] - 1 - zeta),
            )
            angles = arctangents(since)
            unit = 1 / (angles[years] - angles[years + 1])
            for t in range(years):
                clock = (angles[t] - angles[years]) * unit
                result[row, t * groups + j], bent[row, t * groups + j] = level[j] + slope[j] * clock, clock
    for cell in range(years * groups):
        result[0, cell] += model.offset[cell]
    for row in range(1, rows):
        for t in range(years):
            for j in range(groups if model.by_cause[row, t] else 0):
                result[row, t * groups + j] += model.by_cause[row, t]
    for term in model.terms:
        left, right, at = _factors(model, term)
        coefficients, out = np.empty(len(at)), result[term[0]]
        for i in range(len(at)):
            coefficients[i] = values[at[i]]
        product = ((left @ coefficients.reshape((term[2], term[3]))) @ right).ravel()
        if term[8] < 0:
            for cell in range(len(out)):
                out[cell] += product[cell]
        else:
            cells = model.indices[term[8] :]
            for cell in range(len(out)):
                out[cell] += product[cells[cell]]
    return result, bent


@inner
def pull_back(
    model: Predictor, values: np.ndarray, bent: np.ndarray, by_predictor: np.ndarray, gradient: np.ndarray
) -> None:
    """Add to ``gradient``, by the values, what follows from the gradient by the predictors."""
    (rows, _, groups), years = model.lines.shape, len(model.years)
    for row in range(rows):
        fixed, sums = model.lines[row, 2, 0] == len(values) - 1, np.zeros((4, groups))
        by_level, by_slope = sums[0], sums[1]
        for t in range(years if fixed else 0):
            given, clock = by_predictor[row, t * groups :], model.clocks[row, t]
            for j in range(groups):
                by_level[j] += given[j]
                by_slope[j] += given[j] * clock
        for j in range(0 if fixed else groups):
            # T = (A(t) − A(t₀)) / (A(t₀) − A(t₀ − 1)), and each A changes by 1 / (1 + η² (t − ζ)²).
            zeta, eta = values[model.lines[row, 2, j]], values[model.lines[row, 3, j]]
            now, before = model.origins[row] - zeta, model.origins[row] - 1 - zeta
            at_now, at_before = 1 / (1 + (eta * now) ** 2), 1 / (1 + (eta * before) ** 2)
            level = slope = turn = reach = 0.0
            for t in range(years):
                since, weight = model.years[t] - zeta, by_predictor[row, t * groups + j]
                level, slope = level + weight, slope + weight * bent[row, t * groups + j]
                turn += weight / (1 + (eta * since) ** 2)
                reach += weight * since / (1 + (eta * since) ** 2)
            scale = values[model.lines[row, 1, j]] / (math.atan(eta * now) - math.atan(eta * before))
            by_level[j], by_slope[j] = level, slope
            sums[2, j] = -eta * scale * (turn - level * at_now - slope * (at_now - at_before))
            sums[3, j] = scale * (reach - level * now * at_now - slope * (now * at_now - before * at_before))
        for i in range(2 if fixed else 4):
            for j in range(groups):
                gradient[model.lines[row, i, j]] += sums[i, j]
    for term in model.terms:
        left, right, at = _factors(model, term)
        given = by_predictor[term[0]]
        if term[8] >= 0:
            gathered, cells = np.zeros(term[1] * term[4]), model.indices[term[8] :]
            for cell in range(len(given)):
                gathered[cells[cell]] += given[cell]
            given = gathered
        by_coefficient = (left.T @ (given.reshape((term[1], term[4])) @ right.T)).ravel()
        for i in range(len(at)):
            gradient[at[i]] += by_coefficient[i]


@inner
def _factors(model: Predictor, term: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A term's left and right matrices, and the positions of its coefficients."""
    left = model.matrices[term[5] : term[5] + term[1] * term[2]].reshape((term[1], term[2]))
    right = model.matrices[term[6] : term[6] + term[3] * term[4]].reshape((term[3], term[4]))
    return left, right, model.indices[term[7] : term[7] + term[2] * term[3]]
