"""A reference's rates, and a portfolio's departure from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import data_years, matern_root
from mortality_ppl.model.noise import Noise, Stream
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import AnyTerm, Offset, Term

_GAP_YEARS = 60.0


@dataclass(frozen=True, eq=False)
class Reference(Component):
    """Given rates, and the directions in which they are uncertain: `ReferenceTrend`'s ``table``."""

    table: xr.DataArray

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
        """The table at these years, or at its nearest ones."""
        first, last = self.table["year"].values[[0, -1]]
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
class Departure(Component):
    """level + shape(sex, age) + drift (t − middle), where the shape is smooth over ``length`` years of age.

    The drift stops with the data: nothing says that the gap to the reference goes on growing.
    """

    length: float

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {
            "level": Parameter(Prior("Normal", mu=0, sigma=0.3), ()),
            "shape": Parameter(Prior("Normal", mu=0, sigma=0.15)),
            "drift": Parameter(Prior("Normal", mu=0, sigma=0.005), ()),
        }

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        _, sexes, ages = data.exposure.shape
        own = data_years(data)
        always = np.ones(len(years))
        shapes = np.kron(np.eye(sexes), matern_root(data.deaths["age"].values, self.length).T)
        return [
            Term("level", always),
            Term("drift", np.clip(years, own[0], own[-1]) - own.mean()),
            Term("shape", always, shapes.reshape(-1, sexes, ages)),
        ]


@dataclass(frozen=True, eq=False)
class LaterGap(Component):
    """x(t) − x(last year) after the data, for a smooth, stationary x with this ``sd``, times ``pattern``.

    x is forgotten after about 60 years, like a `CoherentModel`'s slow gap. It is assumed and not fitted,
    since a portfolio's few years cannot show so slow a move.
    """

    sd: float
    pattern: np.ndarray

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        """x and its slope follow a recursion, whose x has the Matérn 3/2 correlations.

        No single year of data reveals the move, so a future without later surprises has none.
        """
        if np.isfinite(noise.random_years):
            return []
        speed = np.sqrt(3) / _GAP_YEARS
        step = np.exp(-speed) * np.array([[1 + speed, speed], [-speed, 1 - speed]])
        root = np.linalg.cholesky(np.eye(2) - step @ step.T)
        states = noise.of_stream(Stream.SLOW_GAP, 2)
        for year in range(len(noise.years)):
            states[:, year + 1] = states[:, year] @ step.T + states[:, year + 1] @ root.T
        moves = self.sd * (states[:, 1:, 0] - states[:, :1, 0])
        return [Term(moves, np.eye(len(noise.years)), self.pattern)]
