"""The paper's fixed curves: β T(t) in the death rate, and u + v T(t) in the causes' scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.names import OTHER
from mortality_ppl.model.components.base import Component, Coords
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import Line
from mortality_ppl.model.trend import ArctanTrend, Clock, bend_parameters

_SHARE_LEVEL = Parameter(Prior("Normal", mu=0, sigma=3), ("sex", "age", "contrast"))


@dataclass(frozen=True, eq=False)
class Curve(Component):
    trend: ArctanTrend

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return self.trend.parameters(data)

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Line]:
        clock = Clock.of(self.trend, data)
        if self.trend.estimate:
            return [Line(slope="beta", clock=clock, zeta="zeta", eta="eta")]
        return [Line(slope="beta", clock=clock)]


@dataclass(frozen=True, eq=False)
class ShareCurve(Component):
    """``slope_sd`` is that of v's default prior. The reference cause's u and v are 0."""

    trend: ArctanTrend
    slope_sd: float = 0.1

    def coords(self, data: MortalityData) -> Coords:
        return {"contrast": contrasts(data)}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        slope = Parameter(Prior("Normal", mu=0, sigma=self.slope_sd), _SHARE_LEVEL.dims)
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
