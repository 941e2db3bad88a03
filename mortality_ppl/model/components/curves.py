"""The level α by sex and age, and the paper's fixed curves: β T(t) in the rate, u + v T(t) in the shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data.mortality import OTHER, MortalityData
from mortality_ppl.model.components.base import Component, Coords
from mortality_ppl.model.formulas import laplace_quantile
from mortality_ppl.model.grid import age_widths, matern, typical_ages
from mortality_ppl.model.priors import Correlated, Parameter, Prior
from mortality_ppl.model.terms import Line
from mortality_ppl.model.trend import ArctanTrend, Clock, bend_parameters

_SHARE_LEVEL = Parameter(Prior("Normal", mu=0, sigma=3), ("sex", "age", "contrast"))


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


@dataclass(frozen=True, eq=False)
class Curve(Component):
    """β T(t). T is 0 in the year t₀, so α is that year's level, and is centred on a usual table."""

    trend: ArctanTrend

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        # Each sex's table may be off by a factor of e, and each age by as much again. Were the ages
        # independent, their pulls on the level, which the factors leave loose, would add up.
        covariance = 1 + np.eye(data.deaths.sizes["age"])
        sd = np.sqrt(np.diag(covariance))
        level = Correlated(
            Prior("Normal", mu=np.log(2 * usual_rates(data)), sigma=sd),
            between_sexes=np.eye(data.deaths.sizes["sex"]),
            between_ages=covariance / np.outer(sd, sd),
        )
        return {"alpha": level, **self.trend.parameters(data)}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Line]:
        clock = Clock.of(self.trend, data)
        if self.trend.estimate:
            return [Line(slope="beta", clock=clock, zeta="zeta", eta="eta")]
        return [Line(slope="beta", clock=clock)]


@dataclass(frozen=True, eq=False)
class ShareCurve(Component):
    """The reference cause's u and v are 0."""

    trend: ArctanTrend

    def coords(self, data: MortalityData) -> Coords:
        return {"contrast": contrasts(data)}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        slope = Parameter(Prior("Normal", mu=0, sigma=0.1), _SHARE_LEVEL.dims)
        found = {"u": _SHARE_LEVEL, "v": slope}
        if bend := bend_parameters(self.trend, data, ("contrast",)):
            found |= {"phi": bend["zeta"], "psi": bend["eta"]}
        return found

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Line]:
        zeta, eta = ("phi", "psi") if self.trend.estimate else (None, None)
        return [Line("u", "v", Clock.of(self.trend, data), zeta, eta, placement(data))]


@dataclass(frozen=True, eq=False)
class ShareLevel(Component):
    """u alone, for shares that other components move."""

    def coords(self, data: MortalityData) -> Coords:
        return {"contrast": contrasts(data)}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {"u": _SHARE_LEVEL}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Line]:
        return [Line("u", placement=placement(data))]


def contrasts(data: MortalityData) -> tuple[str, ...]:
    """All causes but the reference."""
    causes = [str(cause) for cause in data.deaths["cause"].values]
    reference = OTHER if OTHER in causes else causes[0]
    return tuple(cause for cause in causes if cause != reference)


def placement(data: MortalityData) -> np.ndarray:
    """The 0/1 matrix (contrast, cause)."""
    names = np.array(contrasts(data), dtype=object)
    return (names[:, None] == data.deaths["cause"].values).astype(float)
