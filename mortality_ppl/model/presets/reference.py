"""A trend family that follows given rates, for experience that is too sparse to stand alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.curves import Level
from mortality_ppl.model.components.reference import (
    Departure,
    LaterGap,
    ReducedReference,
    Reference,
    WanderingReference,
)
from mortality_ppl.model.grid import typical_ages
from mortality_ppl.model.long_term import TrendWithLongTerm
from mortality_ppl.model.noise import SEED, Noise
from mortality_ppl.model.presets.base import Preset, preset_of
from mortality_ppl.model.priors import Parameter, Prior

_RUN_OFF = (
    "This experience fit holds its reference's whole future among its parameters, so its SCR is a run-off "
    "figure. Fit it anew on a reference whose trend wanders for the one-year view."
)
_NO_TREND_RISK = (
    "The reference is a fixed table, so trend risk is missing: these figures hold only the uncertainty of "
    "the portfolio's level against that table. For longevity risk take a population's wandering fit as the "
    "reference."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReferenceTrend(TrendWithLongTerm):
    """F⁻¹(m) = reference + α + level + shape(sex, age) + drift (t − middle). `experience_model` makes it.

    ``table`` is F⁻¹ of the reference rates as (component, year, sex, age): first their mean, then the
    directions in which they are uncertain, each with a standard normal weight. ``held`` says whether
    years outside the table take the nearest one's rates; if not they are refused.

    The reference itself is the ``life_table`` or the ``population``, whose fit is saved beside the options.
    With a population the table has only the data's years. ``gap_sd`` is None unless the population wanders.

    A fit that was saved in format 1 or 2 has neither. Where its reference wanders, ``ahead`` has further
    directions, whose weights each draw simulates. The first of them are what the population's next year of
    data reveals; ``signals`` turns the weights of the table's directions and of those into that news.
    """

    table: xr.DataArray
    held: bool
    length: float
    ahead: xr.DataArray | None = None
    signals: np.ndarray | None = None
    fades_with_age: bool = False
    life_table: xr.DataArray | None = None
    population: Any = field(default=None, metadata={"saved_apart": True})
    gap_sd: float | None = None

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {
            "alpha": Parameter(Prior("Normal", mu=0, sigma=0.02)),
            **Departure(self.length).parameters(data),
            **self.reference.parameters(data),
        }

    @property
    def reference(self) -> Reference:
        if self.population is not None:
            return ReducedReference(self.table, held=True)
        if self.ahead is None or self.signals is None:
            return Reference(self.table, self.held)
        return WanderingReference(self.table, self.held, self.ahead, len(self.signals) - len(self.table) + 1)

    def __repr__(self) -> str:
        years = self.table["year"].values
        return f"ReferenceTrend(rates of {years[0]} to {years[-1]}, length={self.length:g})"


@preset_of.register(ReferenceTrend)
class ReferencePreset(Preset[ReferenceTrend]):
    knows_every_age = True

    def __init__(self, trend: ReferenceTrend, data: MortalityData) -> None:
        super().__init__(trend, data)
        self.wanders = trend.ahead is not None or trend.gap_sd is not None
        self.fades_with_age = trend.fades_with_age

    def components(self) -> list[Component]:
        trend = self.trend
        found = [Level(), Departure(trend.length), trend.reference]
        if trend.gap_sd is not None:
            found.append(LaterGap(trend.gap_sd, np.interp(typical_ages(self.data), [70, 100], [1, 1 / 3])))
        return found

    def in_words(self) -> str:
        reference = "a life table" if self.trend.held else "a population's fit"
        paired = ", draw by draw" if self.trend.population is not None else ""
        return f"it follows {reference}{paired}, with its own level, shape by age and drift"

    def start(self, regression: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"alpha": np.zeros_like(regression["alpha"])}

    def signals(self, posterior: xr.Dataset) -> np.ndarray | None:
        reference = self.trend.reference
        if self.trend.signals is None or not isinstance(reference, WanderingReference):
            return None
        seeds = posterior[SEED].values.ravel()
        ahead = reference.weights(Noise(seeds, np.zeros(0), np.inf, 0))
        weights = np.hstack([posterior["reference"].values.reshape(len(seeds), -1), ahead])
        return weights[:, : len(self.trend.signals)] @ self.trend.signals

    def cautions(self, last_year: float, use: str) -> list[str]:
        if self.trend.held:
            return [_NO_TREND_RISK]
        return [_RUN_OFF] if use == "capital" and len(self.trend.table) > 1 and not self.wanders else []
