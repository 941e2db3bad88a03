"""The paper's closed-form estimates of the factors and their variances, given the expected deaths."""

from __future__ import annotations

import numpy as np

from mortality_ppl.model.bends import search_bends
from mortality_ppl.model.design import Design
from mortality_ppl.model.regression import regress

_ROUGH = 0.05


def starting_values(design: Design) -> dict[str, np.ndarray]:
    """Moment estimates by parameter name, from which the search for the mode begins."""
    regression = regress(design)
    start: dict[str, np.ndarray] = {
        name: regression.values[name] for name in ("alpha", "u", "v") if name in regression.values
    }
    start |= design.trend.start(regression.values)
    for name, parameter in design.parameters.items():
        if parameter.start is not None:
            start[name] = np.full(design.shape(parameter.dims), parameter.start)
    start |= search_bends(design)
    # Where paths wander, departures from a line say little about σ, and its prior is the better start.
    if design.factors and not design.trend.wanders:
        deaths, expected = factor_totals(design, regression.expected)
        excess = ((deaths - expected) ** 2 - expected).sum(axis=0) / np.maximum((expected**2).sum(axis=0), 1)
        start["variance"] = np.clip(excess, 0.01**2, 0.5**2)
        start["sigma"] = np.sqrt(start["variance"])
    elif design.factors and design.wandering_shares:
        start["sigma"] = _rough_factors(design, regression.expected)
    return start


def _rough_factors(design: Design, expected: np.ndarray) -> np.ndarray:
    """σ where a cause's good and bad years are unmistakable, and NaN for the prior's centre elsewhere.

    From a small σ the search would give such years to a path, and end in a lesser mode. A factor, unlike a
    path, makes successive changes undo each other: their covariance is −σ².
    """
    deaths, expected = factor_totals(design, expected)
    ratios = np.divide(deaths + 1, expected + 1, out=np.ones(deaths.shape), where=expected > 0)
    changes = np.diff(np.log(ratios), axis=0)
    variance = -(changes[1:] * changes[:-1]).mean(axis=0) - 1 / (1 + expected.mean(axis=0))
    rough = (variance > _ROUGH**2) & (expected > 0).all(axis=0)
    return np.sqrt(np.where(rough, variance, np.nan))


def factor_totals(design: Design, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Observed and expected deaths over sexes and ages, ending in (year, factor)."""
    return design.factor_deaths, design.by_factor(expected)
