"""Good and bad years, which leave nothing behind."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter
from mortality_ppl.model.terms import Latent, Scale, ScaledLatent, Term


@dataclass(frozen=True, eq=False)
class Years(Component):
    """An independent normal effect of each year, times a ``pattern`` over the ages.

    The variable is ``name``_year, and its standard deviation ``name``_sd, which may be by cause. With a
    ``dim`` there are several patterns, as (pattern, sex, age), and each has its own effects.
    ``roughness`` multiplies the variance in each of the data's years.
    """

    name: str
    sd: Parameter
    stream: int
    pattern: np.ndarray | float = 1.0
    by_cause: bool = False
    dim: str | None = None
    roughness: np.ndarray | float = 1.0

    def coords(self, data: MortalityData) -> Coords:
        return {} if self.dim is None else {self.dim: np.arange(self._count)}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {f"{self.name}_sd": self.sd}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        element = np.arange(data.deaths.sizes["cause"])[:, None] if self.sd.dims else np.array(0)
        dims = ("cause", "year") if self.by_cause else ("year", *self.coords(data))
        weight = np.reshape(self.roughness, (-1, *[1] * len(self.coords(data))))
        return {f"{self.name}_year": ScaledLatent(dims, parts=(Scale(f"{self.name}_sd", element, weight),))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        return [self._term(f"{self.name}_year", years[:, None] == data_years(data))]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        width = data.deaths.sizes["cause"] if self.by_cause else self._count
        normals = noise.of_stream(self.stream, width)[:, 1:]
        effects = draws[f"{self.name}_sd"].reshape(len(normals), 1, -1) * normals
        return [self._term(effects.mT if self.by_cause else effects, np.eye(len(noise.years)))]

    @property
    def _count(self) -> int:
        return 1 if self.dim is None else len(np.asarray(self.pattern))

    def _term(self, coefficients: str | np.ndarray, basis: np.ndarray) -> Term:
        return Term(coefficients, basis, np.asarray(self.pattern), by_cause=self.by_cause)
