"""What changes one year's deaths: a scenario that the user fixes, and the chance of the next pandemic."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import numpy as np

from mortality_ppl.data.mortality import ALL_CAUSES
from mortality_ppl.data.withheld import require_counts
from mortality_ppl.insurance.valuation.assumptions import Pandemic
from mortality_ppl.notes import Note, Option, keep
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.forecasts import cause_mask, future_exposure, year_model
from mortality_ppl.projection.populations import members_of

_SEVERITIES = 200
_GOLDEN = (5**0.5 - 1) / 2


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

    Examples
    --------
    >>> table = pd.DataFrame({"age": [60, 61], "q": [0.01, 0.011]})
    >>> book = pd.DataFrame({"sex": ["m"], "age": 60, "product": "term", "benefit": 1000, "count": 500})
    >>> round(mp.portfolio_loss(table, book, scenario=mp.Scenario(excess=0.002)).predictive.mean())
    6000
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
    """The scenario's extra death probability at these ages."""
    steps = _steps(scenario)
    return np.array([0.0, *steps.values()])[np.searchsorted(list(steps), ages, side="right")]


def fixed_factors(scenario: Scenario, fit: Projection, year: int) -> np.ndarray:
    """The value λ at which the scenario fixes each factor, as (draw, cause). NaN stays random."""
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
    """The year's expected deaths in one population: (draw, cause)."""
    require_counts(fit.data, "Unless it is literal, a scenario")
    expected, _ = year_model(fit, future_exposure(fit, year)[0], 0.0)
    return expected.sum(axis=(1, 2))[:, fit.data.deaths.indexes["cause"].get_indexer(causes)]


def _steps(scenario: Scenario) -> dict[int, float]:
    """The excess by lowest age, in rising order."""
    if isinstance(scenario.excess, Mapping):
        return dict(sorted(scenario.excess.items()))
    return {0: scenario.excess}


@dataclass(frozen=True)
class PandemicYears:
    """The pandemic years that stand beside ``draws`` ordinary ones.

    Each takes one of the ordinary draws and the mean severity of one of many equally likely slices. So
    the pandemic has exactly its own probability and mean, however few the draws are.
    """

    pandemic: Pandemic
    draws: int

    @classmethod
    def of(cls, given: Pandemic | bool | None, fit: Projection) -> PandemicYears | None:
        """For the option ``pandemic``, or None without one. By default a stochastic trend has one."""
        if given is False or (given is None and not fit.stochastic):
            return None
        pandemic = given if isinstance(given, Pandemic) else Pandemic()
        if not pandemic.frequency:
            return None
        text = (
            f"The next pandemic is included: a chance of {100 * pandemic.frequency:g}% in the year, and on "
            f"average {100 * pandemic.relative:g}% more deaths and "
            f"{1000 * pandemic.absolute:g} more in a thousand lives."
        )
        keep([Note(text, "Leave it out with", Option("pandemic", False), ".", caution=False)])
        return cls(pandemic, fit.draws)

    @property
    def rows(self) -> np.ndarray:
        """The ordinary draw behind each pandemic year, spread evenly and unrelated to the severity."""
        return (np.arange(_SEVERITIES) * _GOLDEN % 1 * self.draws).astype(int)

    def parameters(self, parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The pandemic years' intensity (q), weights and variances, from those of the ordinary draws."""
        # Each slice lies between two probabilities p of a worse one, and ∫ s dp = p (1 − log p).
        worse = np.linspace(1, 1e-300, _SEVERITIES + 1)
        severity = -_SEVERITIES * np.diff(worse * (1 - np.log(worse)))[:, None]
        own = {name: values[self.rows] for name, values in parameters.items()}
        surviving = (1 - own["intensity"]) ** (1 + severity * self.pandemic.relative)
        return own | {"intensity": 1 - surviving * np.exp(-severity * self.pandemic.absolute)}

    def with_ordinary(self, parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The parameters of the ordinary draws, and then those of the pandemic years."""
        own = self.parameters(parameters)
        return {name: np.concatenate([parameters[name], own[name]]) for name in own}

    @property
    def chances(self) -> np.ndarray:
        """The probability of each draw of `with_ordinary`."""
        frequency = self.pandemic.frequency
        ordinary = np.full(self.draws, (1 - frequency) / self.draws)
        return np.append(ordinary, np.full(_SEVERITIES, frequency / _SEVERITIES))
