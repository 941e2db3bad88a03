"""Given rates, with the directions in which they are uncertain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.noise import Noise, Stream
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import AnyTerm, Offset, Term


@dataclass(frozen=True, eq=False)
class Reference(Component):
    """`ReferenceTrend` documents the fields."""

    table: xr.DataArray
    held: bool

    def coords(self, data: MortalityData) -> Coords:
        return {"component": np.arange(1, len(self.table))}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        if len(self.table) == 1:
            return {}
        return {"reference": Parameter(Prior("Normal", mu=0, sigma=1), ("component",))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[AnyTerm]:
        rows = self.rows(years)
        found: list[AnyTerm] = [Offset(rows[0])]
        if len(rows) > 1:
            found.append(Term("reference", np.moveaxis(rows[1:], 0, -1)))
        return found

    def rows(self, years: np.ndarray) -> np.ndarray:
        """The table at these years."""
        first, last = self.table["year"].values[[0, -1]]
        if not self.held and ((years < first) | (years > last)).any():
            raise ValueError(f"this fit holds its reference population's rates for {first} to {last} only")
        return self.table.values[:, (np.clip(years, first, last) - first).astype(int)]


@dataclass(frozen=True, eq=False)
class ReducedReference(Reference):
    """A population's fit in the data's years. The portfolio's fit adds the rest, and all other years."""

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[AnyTerm]:
        known = self.table["year"].values
        if not np.isin(data_years(data), known).all():
            raise ValueError(f"this model was made for data of {known[0]} to {known[-1]}: make it anew")
        return super().terms(data, years)


@dataclass(frozen=True, eq=False)
class WanderingReference(Reference):
    """In a fit that was saved in format 1 or 2, the reference's future as further directions, ``ahead``.

    The first ``news`` of them are what the population's next year of data reveals.
    """

    ahead: xr.DataArray
    news: int

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        first, last = self.table["year"].values[[0, -1]]
        directions = self.ahead.values[:, np.minimum(noise.years, last) - first]
        return [Term(self.weights(noise), np.moveaxis(directions, 0, -1))]

    def weights(self, noise: Noise) -> np.ndarray:
        """(draw, direction). A future with few random years has the news, and no later surprise."""
        weights = noise.once(Stream.PATHS, len(self.ahead))
        if np.isfinite(noise.random_years):
            weights[:, self.news if noise.random_years > 0 else 0 :] = 0.0
        return weights
