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
from mortality_ppl.model.terms import Latent, Term
from mortality_ppl.model.trend import Trend
from mortality_ppl.model.trend_design import Effects, TrendDesign, design_trend
from mortality_ppl.model.wandering.future import Stream, normals
from mortality_ppl.model.wandering.layout import matern_root

_STANDARD = Prior("Normal", mu=0, sigma=1)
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
class ReferenceTrend(Trend):
    """F⁻¹(m) = reference + α + level + shape(sex, age) + drift (t − middle). `experience_model` makes it.

    ``table`` is F⁻¹ of the reference rates as (component, year, sex, age): first their mean, then the
    directions in which they are uncertain, each with a standard normal weight. ``held`` says whether
    years outside the table take the nearest one's rates; if not they are refused.

    Where the reference wanders, ``ahead`` has further directions, whose weights each draw simulates. The
    first of them are what the population's next year of data reveals; ``signals`` turns the weights of the
    table's directions and of those into that news.
    """

    table: xr.DataArray
    held: bool
    length: float
    ahead: xr.DataArray | None = None
    signals: np.ndarray | None = None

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
    knows_every_age = True

    def __init__(self, trend: ReferenceTrend, data: MortalityData) -> None:
        super().__init__(trend, data)
        self.wanders = trend.ahead is not None

    def latents(self) -> dict[str, Latent]:
        return {"future": Latent(())} if self.wanders else {}

    def in_words(self) -> str:
        reference = "a life table" if self.trend.held else "a population's fit"
        wandering = ", and wanders with it" if self.wanders else ""
        return f"it follows {reference}{wandering}, with its own level, shape by age and drift"

    def coords(self) -> dict[str, Sequence[Any] | np.ndarray]:
        return {"component": np.arange(1, len(self.trend.table))}

    def start(self, regression: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"alpha": np.zeros_like(regression["alpha"])}

    def effect(self, values: Mapping[str, Array]) -> Array:
        return self._effect(values, self.years)

    def project(self, posterior: xr.Dataset, random_years: float) -> Effects:
        values = {name: posterior[name].values for name in self.parameters}
        if self.trend.ahead is None:
            return lambda years: self._effect(values, years)
        weights, ahead = self._weights_ahead(posterior, random_years), self.trend.ahead.values
        first = int(self.trend.table["year"][0])
        return lambda years: self._effect(values, years) + np.tensordot(weights, ahead[:, years - first], 1)

    def signals(self, posterior: xr.Dataset) -> np.ndarray | None:
        if self.trend.signals is None:
            return None
        weights = np.dstack([posterior["reference"].values, self._weights_ahead(posterior, np.inf)])
        return weights.reshape(-1, weights.shape[-1])[:, : len(self.trend.signals)] @ self.trend.signals

    def _weights_ahead(self, posterior: xr.Dataset, random_years: float) -> np.ndarray:
        """(chain, draw, direction). A future with few random years has the news, and no later surprise."""
        assert self.trend.ahead is not None
        assert self.trend.signals is not None
        seeds = posterior["future"].values
        weights = normals(seeds.ravel(), Stream.PATHS, 0, len(self.trend.ahead), 0)[:, 0]
        if np.isfinite(random_years):
            weights[:, (len(self.trend.signals) - len(self.trend.table) + 1) * (random_years > 0) :] = 0.0
        return weights.reshape(*seeds.shape, -1)

    def cautions(self, last_year: float, use: str) -> list[str]:
        if self.trend.held:
            return [_NO_TREND_RISK]
        return [_RUN_OFF] if use == "capital" and "reference" in self.parameters and not self.wanders else []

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
