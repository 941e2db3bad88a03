"""The level α of each sex and age."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.formulas import laplace_quantile
from mortality_ppl.model.grid import age_widths, matern, typical_ages
from mortality_ppl.model.priors import Correlated, Parameter, Prior
from mortality_ppl.model.terms import Line


@dataclass(frozen=True, eq=False)
class Level(Component):
    """Each α is free, under a vague prior."""

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {"alpha": Parameter(Prior("Normal", mu=-4, sigma=4))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Line]:
        return [Line(level="alpha")]


@dataclass(frozen=True, eq=False)
class LifeTableLevel(Level):
    """A prior that looks like human mortality: a usual table, which may be far out, but smoothly so."""

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        ages = typical_ages(data)
        # Populations differ most in the young, whose rates also change fastest from one age to the next.
        smooth = np.interp(ages, [30, 65, 100], [1.2, 0.7, 0.5])
        rough = np.interp(ages, [20, 40, 100, 110], [0.4, 0.07, 0.07, 0.2])
        covariance = np.outer(smooth, smooth) * (0.7 + 0.3 * matern(ages, 30)) + np.diag(rough**2)
        sd = np.sqrt(np.diag(covariance))
        level = Correlated(
            Prior("Normal", mu=laplace_quantile(usual_rates(data)), sigma=sd),
            between_sexes=0.9 + 0.1 * np.eye(data.deaths.sizes["sex"]),
            between_ages=covariance / np.outer(sd, sd),
        )
        return {"alpha": level}


def usual_rates(data: MortalityData) -> np.ndarray:
    """Round death rates (sex, age): a logistic curve, with a floor and with the deaths of infants."""
    ages = typical_ages(data)
    sign = np.where(data.deaths["sex"].values == "male", 1.0, -1.0)[:, None]
    infants = np.where(data.deaths["age"].values == 0, 0.01 / age_widths(data), 0.0)
    odds = 0.0115 * np.exp(0.11 * (ages - 65)) + 0.0006 + infants
    odds = odds * np.exp(sign * np.interp(ages, [0, 20, 70, 105], [0.1, 0.3, 0.3, 0.05]))
    return odds / (1 + odds)
