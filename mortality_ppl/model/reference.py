"""A trend family that follows given rates, for experience that is too sparse to stand alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import Term
from mortality_ppl.model.trend import Trend
from mortality_ppl.model.trend_design import Effects, TrendDesign, design_trend
from mortality_ppl.model.wandering.layout import matern_root
from mortality_ppl.projection.base import Use

_STANDARD = Prior("Normal", mu=0, sigma=1)
_RUN_OFF = (
    "An experience fit holds its reference's whole future among its parameters. If the reference's trend "
    "wanders, this SCR is therefore a run-off figure, which can be three times the one-year one."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReferenceTrend(Trend):
    """F⁻¹(m) = reference + α + level + shape(sex, age) + drift (t − middle). `experience_model` makes it.

    ``table`` is F⁻¹ of the reference rates as (component, year, sex, age): first their mean, then the
    directions in which they are uncertain, each with a standard normal weight. ``held`` says whether
    years outside the table take the nearest one's rates; if not they are refused.
    """

    table: xr.DataArray
    held: bool
    length: float

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        found = {
            "alpha": Parameter(Prior("Normal", mu=0, sigma=0.02)),
            "level": Parameter(Prior("Normal", mu=0, sigma=0.3), ()),
            "shape": Parameter(Prior("Normal", mu=0, sigma=0.15)),
            "drift": Parameter(Prior("Normal", mu=0, sigma=0.005), ()),
        }
        return found | ({"reference": Parameter(_STANDARD, ("component",))} if len(self.table) > 1 else {})

    def __repr__(self) -> str:
        years = self.table["year"].values
        return f"ReferenceTrend(rates of {years[0]} to {years[-1]}, length={self.length:g})"


@design_trend.register(ReferenceTrend)
class ReferenceDesign(TrendDesign[ReferenceTrend]):
    def coords(self) -> dict[str, Sequence[Any] | np.ndarray]:
        return {"component": np.arange(1, len(self.trend.table))}

    def start(self, regression: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"alpha": np.zeros_like(regression["alpha"])}

    def effect(self, values: Mapping[str, Array]) -> Array:
        return self._effect(values, self.years)

    def project(self, posterior: xr.Dataset, random_years: float) -> Effects:
        return lambda years: self._effect({name: posterior[name].values for name in self.parameters}, years)

    def cautions(self, last_year: float, use: Use) -> list[str]:
        return [_RUN_OFF] if use == "capital" and "reference" in self.parameters else []

    def offset(self) -> np.ndarray:
        return self.rows(self.years)[0]

    def terms(self) -> list[Term]:
        years, sexes, ages = self.data.exposure.shape
        always, everywhere = np.ones((years, 1)), np.ones((1, sexes * ages))
        found = [
            Term("level", always, everywhere),
            Term("drift", self._elapsed(self.years)[:, None], everywhere),
            Term("shape", always, np.kron(np.eye(sexes), self._shape_root().T)),
        ]
        if "reference" in self.parameters:
            varying = self.rows(self.years)[1:]
            found.append(Term("reference", varying.reshape(len(varying), -1).T, np.ones((1, 1))))
        return found

    def rows(self, years: np.ndarray) -> np.ndarray:
        """The table at these years."""
        first, last = self.trend.table["year"].values[[0, -1]]
        if not self.trend.held and ((years < first) | (years > last)).any():
            raise ValueError(f"this fit holds its reference population's rates for {first} to {last} only")
        return self.trend.table.values[:, (np.clip(years, first, last) - first).astype(int)]

    def _shape_root(self) -> np.ndarray:
        return matern_root(self.data.deaths["age"].values, self.trend.length)

    def _elapsed(self, years: np.ndarray) -> np.ndarray:
        """The drift stops with the data: nothing says that the gap to the reference goes on growing."""
        return np.clip(years, self.years[0], self.years[-1]) - self.years.mean()

    def _effect(self, values: Mapping[str, Array], years: np.ndarray) -> Array:
        rows = self.rows(years)
        common = values["level"][..., None] + values["drift"][..., None] * self._elapsed(years)
        effect = rows[0] + common[..., None, None] + (values["shape"] @ self._shape_root().T)[..., None, :, :]
        if "reference" not in values:
            return effect
        weights = values["reference"]
        varying = weights @ rows[1:].reshape(len(rows) - 1, -1)
        return effect + varying.reshape((*weights.shape[:-1], *rows.shape[1:]))
