"""The luck of the simulated futures along each cohort, and the Monte Carlo error that is left without it."""

from __future__ import annotations

import numpy as np

from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.balancing import batch_means, luck
from mortality_ppl.insurance.valuation.dating import Moment
from mortality_ppl.insurance.valuation.lives import MAX_AGE, Population, survival
from mortality_ppl.insurance.valuation.values import Values

_FEWEST_DRAWS = 4


def cohort_luck(population: Population, moment: Moment, years: int) -> np.ndarray | None:
    """`luck` as (batch, cell, time)."""
    found = luck(population.fit, moment.year + np.arange(years + 1), np.arange(MAX_AGE + 1))
    if found is None:
        return None
    times = np.arange(years)
    sexes = population.sex[:, None]
    ages = np.minimum(population.age[:, None] + times, MAX_AGE)
    return (1 - moment.part) * found[:, times, sexes, ages] + moment.part * found[:, times + 1, sexes, ages]


def best_estimate_error(
    fit: Projection, values: Values, moment: Moment, totals: np.ndarray, curves: np.ndarray
) -> float:
    """The standard error of the mean of ``totals``, whose mean survival ``curves`` are (status, time).

    Each batch of consecutive draws gives a best estimate, with its own luck taken off. Their spread allows
    for a Markov chain's autocorrelation. With under four draws it is NaN.
    """
    if fit.draws < _FEWEST_DRAWS:
        return np.nan
    estimates = batch_means(totals)
    alive = curves[: values.lives.cells]
    before = alive[:, :-1]
    surviving = np.divide(alive[:, 1:], before, out=np.zeros_like(before), where=before > 0)
    balanced = np.repeat(surviving[None], len(estimates), axis=0)
    for population in values.lives.populations(fit):
        chance = cohort_luck(population, moment, values.years)
        if chance is not None:
            balanced[:, population.cells] **= np.exp(chance.mean(axis=0) - chance)
    estimates += values.totals(survival(1 - balanced))
    return float(estimates.std(ddof=1) / np.sqrt(len(estimates)))
