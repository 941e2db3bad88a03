"""A trend family that follows given rates, for experience that is too sparse to stand alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.builder import Builder
from mortality_ppl.model.layout import matern_root
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.trend import Trend

_STANDARD = Prior("Normal", mu=0, sigma=1)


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

    def _start(self, regression: Mapping[str, np.ndarray], data: MortalityData) -> dict[str, np.ndarray]:
        return {"alpha": np.zeros_like(regression["alpha"])}

    def _declare(self, builder: Builder, data: MortalityData) -> Array:
        if len(self.table) > 1:
            builder.add_coords(component=np.arange(1, len(self.table)))
        values = {name: builder.free(name, p) for name, p in self.parameters(data).items() if name != "alpha"}
        return self._effect(values, data.deaths["year"].values, data)

    def _project(self, posterior: xr.Dataset, years: np.ndarray, data: MortalityData) -> np.ndarray:
        return self._effect({name: posterior[name].values for name in self.parameters(data)}, years, data)

    def _rows(self, years: np.ndarray) -> np.ndarray:
        """The table at these years."""
        first, last = self.table["year"].values[[0, -1]]
        if not self.held and ((years < first) | (years > last)).any():
            raise ValueError(f"this fit holds its reference population's rates for {first} to {last} only")
        return self.table.values[:, (np.clip(years, first, last) - first).astype(int)]

    def _effect(self, values: Mapping[str, Array], years: np.ndarray, data: MortalityData) -> Array:
        rows, ages, observed = self._rows(years), data.deaths["age"].values, data.deaths["year"].values
        root = matern_root(ages, self.length)
        # The drift stops with the data: nothing says that the gap to the reference goes on growing.
        elapsed = np.clip(years, observed[0], observed[-1]) - observed.mean()
        common = values["level"][..., None] + values["drift"][..., None] * elapsed
        effect = rows[0] + common[..., None, None] + (values["shape"] @ root.T)[..., None, :, :]
        if "reference" not in values:
            return effect
        weights = values["reference"]
        varying = weights @ rows[1:].reshape(len(rows) - 1, -1)
        return effect + varying.reshape((*weights.shape[:-1], *rows.shape[1:]))
