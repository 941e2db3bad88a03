"""Health scenarios for one year."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import numpy as np

from mortality_ppl.data.mortality import ALL_CAUSES
from mortality_ppl.data.withheld import require_counts
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.forecasts import cause_mask, future_exposure, year_model
from mortality_ppl.projection.populations import members_of


@dataclass(frozen=True)
class Scenario:
    """What happens to the population's deaths in the year.

    A cause's deaths N = multiple × ρ fix its factor at λ = (σ⁻² − 1 + N) / (σ⁻² + ρ), the paper's estimate,
    where ρ is the number expected in all the fitted populations. The other factors stay random.

    Parameters
    ----------
    deaths
        Multiples by cause: ``{"neoplasms": 0.75}`` is a fall of 25%. "all" stands for every cause not named.
        A cause without a factor takes its multiple as it is.
    excess
        A pandemic's extra death probability: one for all, or by lowest age, as in ``{0: 0.001, 65: 0.01}``.
    literal
        Fix the factors at the multiples themselves. The paper's formula puts part of the change down to
        chance, which is most of it in a small population.
    """

    deaths: Mapping[str, float] = field(default_factory=dict)
    _: KW_ONLY
    excess: float | Mapping[int, float] = 0.0
    literal: bool = False

    def __post_init__(self) -> None:
        for cause, multiple in self.deaths.items():
            if not isinstance(multiple, Real) or not 0 <= float(multiple) < np.inf:
                raise ValueError(
                    f"deaths of {cause} need a multiple, such as 0.75 for a fall of 25%, not {multiple!r}"
                )
        if not all(0 <= extra < 1 for extra in _steps(self).values()):
            raise ValueError(f"excess is a death probability, such as 0.0015, not {self.excess!r}")


def excess_at(scenario: Scenario, ages: np.ndarray) -> np.ndarray:
    steps = _steps(scenario)
    return np.array([0.0, *steps.values()])[np.searchsorted(list(steps), ages, side="right")]


def fixed_factors(scenario: Scenario, fit: Projection, year: int) -> np.ndarray:
    """λ as (draw, cause), and NaN where it stays random."""
    first = members_of(fit)[0]
    causes = first.data.deaths["cause"].values
    multiples = np.full(len(causes), scenario.deaths.get(ALL_CAUSES, np.nan), dtype=float)
    for cause, multiple in scenario.deaths.items():
        if cause != ALL_CAUSES:
            multiples[cause_mask(first, cause)] = multiple
    if scenario.literal or not scenario.deaths:
        return np.tile(multiples, (fit.draws, 1))
    expected = sum(_expected_deaths(member, year, causes) for member in members_of(fit))
    variance = fit.variances().values.reshape(fit.draws, -1)
    load = variance * expected
    estimate = np.maximum(1 - variance + multiples * load, 0) / (1 + load)
    return np.where(variance > 0, estimate, multiples)


def _expected_deaths(fit: Projection, year: int, causes: np.ndarray) -> np.ndarray:
    """(draw, cause), in one population."""
    require_counts(fit.data, "Unless it is literal, a scenario")
    expected, _ = year_model(fit, future_exposure(fit, year)[0], 0.0)
    return expected.sum(axis=(1, 2))[:, fit.data.deaths.indexes["cause"].get_indexer(causes)]


def _steps(scenario: Scenario) -> dict[int, float]:
    """The excess by lowest age, in rising order."""
    if isinstance(scenario.excess, Mapping):
        return dict(sorted(scenario.excess.items()))
    return {0: scenario.excess}
