"""The log-likelihood of the predictors, and its gradient. `model.likelihood` has the formulas.

Every form is Σ N log μ + h(μ), with μ the expected deaths. So the gradient by log μ is N − λ μ, where
λ = −∂h/∂μ is the factor that the data imply, or under the Binomial the survivors over their expectation.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mortality_ppl.inference._kernel.compiling import (
    exponentials,
    inner,
    log_complements,
    logarithms,
    stirling_error,
)
from mortality_ppl.model import likelihood
from mortality_ppl.model.anchor import TIGHTNESS, Anchor
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import conjugate_scale, log_exposure

_NO_RATE = -50.0  # a log rate at which no death is expected
_LOG_2 = math.log(2.0)
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Cells(NamedTuple):
    """``deaths`` and ``exposure`` are (cause, cell). ``survivors`` (cell) is empty unless it is Binomial."""

    deaths: np.ndarray
    exposure: np.ndarray
    totals: np.ndarray
    survivors: np.ndarray
    constant: float


class Factors(NamedTuple):
    """By factor: its ``cause``, and the position of its ``spread``, whose ``power`` is σ².

    ``deaths``, the positions of ``explicit`` factors, the ``rough`` ρ that standardises those, and the
    anchor's ``errors`` are (year, factor). Those and ``anchor`` (2, year) are empty where not used.
    """

    cause: np.ndarray
    spread: np.ndarray
    power: float
    deaths: np.ndarray
    explicit: np.ndarray
    rough: np.ndarray
    anchor: np.ndarray
    errors: np.ndarray


def pack_cells(design: Design) -> Cells:
    """With a first axis of populations, which `of_population` takes away."""
    each = [_cells(member) for member in design.members.values()]
    deaths, exposure, totals, survivors, constants = map(np.array, zip(*each, strict=True))
    return Cells(deaths, exposure, totals, survivors, float(constants.mean()))


@inner
def of_population(cells: Cells, i: int) -> Cells:
    return Cells(cells.deaths[i], cells.exposure[i], cells.totals[i], cells.survivors[i], cells.constant)


def _cells(design: Design) -> Cells:
    """A cell's weight scales its deaths and its exposure. The constant is all that no rate moves."""
    deaths, seen, exposure = design.counts
    weights = design.cell_weights
    nothing = np.full(deaths.shape, _NO_RATE)
    if design.binomial:
        survivors = (weights[..., 0] * (exposure - deaths.sum(axis=-1))).ravel()
        height = likelihood.binomial(deaths, nothing, seen, exposure, design.cell_noise[..., 0])
    else:
        survivors = np.zeros(0)
        offset = log_exposure(design.counts)
        height = likelihood.poisson_cells(deaths, nothing + offset, seen, design.cell_noise)
        seen = weights * seen * np.exp(offset)
    deaths = weights * deaths
    totals = deaths.sum(axis=-1)
    by_cause = [x.reshape(totals.size, -1).T.copy() for x in (deaths, seen)]
    return Cells(
        by_cause[0], by_cause[1], totals.ravel(), survivors, float(height.sum() - _NO_RATE * totals.sum())
    )


def pack_factors(design: Design, positions: Mapping[str, np.ndarray]) -> Factors:
    none = np.zeros((0, 0))
    spread = positions.get("variance", positions.get("sigma", np.zeros(0, np.int64)))
    explicit = positions.get("lambda", none.astype(np.int64))
    rough = conjugate_scale(design).expected if explicit.size else none
    anchor = Anchor(design).measure if design.spec.anchor_factors and design.factors else (none, none)
    return Factors(
        np.array([design.causes.index(name) for name in design.factors], np.int64),
        spread,
        1.0 if "variance" in positions else 2.0,
        design.factor_deaths,
        explicit,
        rough,
        np.ascontiguousarray(anchor[0]),
        np.ascontiguousarray(anchor[1]),
    )


@inner
def expect(cells: Cells, predictors: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Σ N log(m w), μ (cause, cell), and the slope of log m by its predictor (cell).

    ``weights`` (cause, cell) come as the exponentials of the scores, and leave as w.
    """
    causes, count = cells.deaths.shape
    logp = cells.constant
    slope = np.empty(count)
    for n in range(count):
        slope[n] = -abs(predictors[0, n])
    rate = exponentials(slope)
    for n in range(count):
        if predictors[0, n] <= 0:
            rate[n] = rate[n] / 2
            slope[n] = 1.0
            logp += cells.totals[n] * (predictors[0, n] - _LOG_2)
        else:
            slope[n] = rate[n] / (2 - rate[n])
            rate[n] = 1 - rate[n] / 2
            logp += cells.totals[n] * math.log(rate[n])
    expected = np.empty((causes, count))
    scale = np.ones(count)
    if causes > 1:
        total = np.zeros(count)
        for k in range(causes):
            for n in range(count):
                total[n] += weights[k, n]
                logp += cells.deaths[k, n] * predictors[1 + k, n]
        logs = logarithms(total)
        for n in range(count):
            logp -= cells.totals[n] * logs[n]
            scale[n] = 1 / total[n]
    for k in range(causes):
        for n in range(count):
            weights[k, n] *= scale[n]
            expected[k, n] = cells.exposure[k, n] * rate[n] * weights[k, n]
    return logp, expected, slope


@inner
def survive(cells: Cells, expected: np.ndarray) -> float:
    """The Binomial's h. It multiplies ``expected`` by λ."""
    logp = 0.0
    dying = np.zeros(len(cells.survivors))
    for k in range(len(expected)):
        for n in range(len(dying)):
            dying[n] += expected[k, n]
    logs = log_complements(dying)
    for n in range(len(dying)):
        logp += cells.survivors[n] * logs[n]
    for k in range(len(expected)):
        for n in range(len(dying)):
            expected[k, n] *= cells.survivors[n] / (1 - dying[n])
    return logp


@inner
def by_year(expected: np.ndarray, years: int) -> np.ndarray:
    """ρ as (year, cause)."""
    groups = expected.shape[1] // years
    totals = np.empty((years, len(expected)))
    for k in range(len(expected)):
        for t in range(years):
            total = 0.0
            part = expected[k, t * groups :]
            for j in range(groups):
                total += part[j]
            totals[t, k] = total
    return totals


@inner
def mix(
    factors: Factors,
    jacobian: float,
    values: np.ndarray,
    totals: np.ndarray,
    expected: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """The Poisson's h, with the factors' own density and their anchor. It multiplies ``expected`` by λ."""
    years = len(factors.deaths)
    logp = 0.0
    groups = expected.shape[1] // years
    for t in range(years):
        for k in range(len(expected)):
            logp -= totals[t, k]
    for f in range(len(factors.cause)):
        k = factors.cause[f]
        spread = values[factors.spread[f]]
        shape = spread**-factors.power
        by_shape = 0.0
        implied = np.empty(years)
        error, error_slope = stirling_error(shape)
        for t in range(years):
            deaths = factors.deaths[t, f]
            rho = totals[t, k]
            after = shape + deaths
            if len(factors.explicit):
                at = factors.explicit[t, f]
                width = after**-0.5
                before = shape + factors.rough[t, f]
                log_factor = math.log(after / before) + width * values[at]
                implied[t] = math.exp(log_factor)
                logp += 0.5 * math.log(shape) - _HALF_LOG_2PI - error + rho * (1 - implied[t])
                logp += shape * (log_factor - math.expm1(log_factor)) + (deaths - 1) * log_factor
                logp += jacobian * (log_factor + math.log(width))
                by_log = after - 1 + jacobian - (shape + rho) * implied[t]
                gradient[at] += by_log * width
                by_shape += 0.5 / shape - error_slope + log_factor - math.expm1(log_factor)
                by_shape += by_log * ((1 - 0.5 * width * values[at]) / after - 1 / before) - jacobian / (
                    2 * after
                )
            else:
                seen = math.log1p(deaths / shape)
                due = math.log1p(rho / shape)
                later, later_slope = stirling_error(after)
                implied[t] = after / (shape + rho)
                logp += (after - 0.5) * seen - deaths + later - error - after * due + rho
                by_shape += seen - due + later_slope - error_slope
                by_shape += (implied[t] * rho - deaths + 0.5 * deaths / after) / shape
        gradient[factors.spread[f]] -= by_shape * factors.power * shape / spread
        for row in factors.anchor:
            score = 0.0
            for t in range(years):
                score += row[t] * (factors.deaths[t, f] - totals[t, k]) / factors.errors[t, f] / TIGHTNESS
            logp -= 0.5 * score * score
            for t in range(years):
                implied[t] -= score * row[t] / factors.errors[t, f] / TIGHTNESS
        for t in range(years):
            part = expected[k, t * groups :]
            factor = implied[t]
            for j in range(groups):
                part[j] *= factor
    return logp


@inner
def residuals(
    cells: Cells, implied: np.ndarray, weights: np.ndarray, slope: np.ndarray, out: np.ndarray
) -> None:
    """The gradient by the predictors, from λ μ."""
    causes, count = implied.shape
    total = cells.totals.copy()
    for k in range(causes):
        for n in range(count):
            total[n] -= implied[k, n]
    for n in range(count):
        out[0, n] = slope[n] * total[n]
    for k in range(len(out) - 1):
        for n in range(count):
            out[1 + k, n] = cells.deaths[k, n] - implied[k, n] - weights[k, n] * total[n]
