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
from mortality_ppl.model.components.reference import Departure, LaterGap, ReducedReference, Reference
from mortality_ppl.model.grid import typical_ages
from mortality_ppl.model.long_term import TrendWithLongTerm
from mortality_ppl.model.presets.base import Preset, preset_of
from mortality_ppl.model.priors import Parameter, Prior

NO_TREND_RISK = (
    "The reference is a fixed table, so trend risk is missing: these figures hold only the uncertainty of "
    "the portfolio's level against that table. For longevity risk take a population's stochastic fit as the "
    "reference."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReferenceTrend(TrendWithLongTerm):
    """F⁻¹(m) = reference + α + level + shape(sex, age) + drift (t − middle). `experience_model` makes it.

    ``table`` is F⁻¹ of the reference rates as (component, year, sex, age): first their mean, then the
    directions in which they are uncertain, each with a standard normal weight.

    The reference itself is the ``life_table``, or the ``population``: a fit, which is saved beside the
    options. With that the table has only the data's years. ``gap_sd`` is None unless the population's trend
    is stochastic.
    """

    table: xr.DataArray
    length: float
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
        return Reference(self.table) if self.population is None else ReducedReference(self.table)

    def __repr__(self) -> str:
        years = self.table["year"].values
        return f"ReferenceTrend(rates of {years[0]} to {years[-1]}, length={self.length:g})"


@preset_of.register(ReferenceTrend)
class _ReferencePreset(Preset[ReferenceTrend]):
    knows_every_age = True

    def __init__(self, trend: ReferenceTrend, data: MortalityData) -> None:
        super().__init__(trend, data)
        self.stochastic = trend.gap_sd is not None
        self.fades_with_age = trend.fades_with_age

    def components(self) -> list[Component]:
        trend = self.trend
        found = [Level(), Departure(trend.length), trend.reference]
        if trend.gap_sd is not None:
            found.append(LaterGap(trend.gap_sd, np.interp(typical_ages(self.data), [70, 100], [1, 1 / 3])))
        return found

    def in_words(self) -> str:
        reference = "a life table" if self.trend.population is None else "a population's fit, draw by draw"
        return f"it follows {reference}, with its own level, shape by age and drift"

    def start(self, regression: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"alpha": np.zeros_like(regression["alpha"])}

    def cautions(self, last_year: float, use: str) -> list[str]:
        return [NO_TREND_RISK] if self.trend.population is None else []
