"""The paper's closed-form estimates of the factors and their variances, given the expected deaths."""

from __future__ import annotations

import numpy as np

from mortality_ppl.model.bends import search_bends
from mortality_ppl.model.design import Design
from mortality_ppl.model.regression import regress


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
    return start


def factor_totals(design: Design, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Observed and expected deaths over sexes and ages, ending in (year, factor)."""
    return design.factor_deaths, design.by_factor(expected)
