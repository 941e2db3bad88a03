"""A population's gap to its group: it moves smoothly, and stays bounded."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import Patterns, matern, principal_components, years_since
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter
from mortality_ppl.model.terms import Latent, Term


@dataclass(frozen=True, eq=False, kw_only=True)
class Gap(Component):
    """Σₚ xₚ(t) patternₚ(sex, age), where each x is a stationary Gaussian process with mean 0.

    x is forgotten after about ``length`` years; if that is infinite, it lasts. Its standard deviation is the
    parameter ``name``_sd. In the data's years x is held as its leading principal components, the waves.
    """

    name: str
    patterns: Patterns
    length: float
    sd: Parameter
    stream: int = 0
    by_cause: bool = False

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {f"{self.name}_sd": self.sd}

    def coords(self, data: MortalityData) -> Coords:
        waves = _wave_count(data.deaths.sizes["year"], self.length)
        return {**dict.fromkeys(self._wave_dims, np.arange(waves)), **self.patterns.coords}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        dims = (*["cause"] * self.by_cause, *self._wave_dims, *self.patterns.dims)
        return {self.name: Latent(dims, sd=f"{self.name}_sd")}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        basis = _loadings(years_since(data, years), data.deaths.sizes["year"], self.length)
        return [Term(self.name, basis, self.patterns.values, by_cause=self.by_cause)]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        if math.isinf(self.length):
            return []
        causes = data.deaths.sizes["cause"] if self.by_cause else 1
        normals = noise.of_stream(self.stream, causes * len(self.patterns))[:, 1:]
        normals = normals.reshape(*normals.shape[:2], causes, -1).swapaxes(1, 2)
        sd = draws[f"{self.name}_sd"].reshape(-1, 1, 1, 1)
        root = _future_root(len(noise.years), data.deaths.sizes["year"], self.length)
        return [Term(sd * normals, root, self.patterns.values, by_cause=self.by_cause)]

    def variance(self, sd: np.ndarray) -> np.ndarray:
        """Of the gap, on average over the sexes and ages, for the parameter's draws (draw, 1)."""
        sizes = (self.patterns.values**2).mean(axis=(1, 2))
        return (sd**2 * sizes).sum(axis=1)

    @property
    def _wave_dims(self) -> tuple[str, ...]:
        return () if math.isinf(self.length) else (f"{self.name}_wave",)


def _wave_count(years: int, length: float) -> int:
    """Enough to leave out under a thousandth of the variance."""
    return 1 if math.isinf(length) else min(years, 2 + math.ceil(3 * years / length))


def _loadings(since: np.ndarray, years: int, length: float) -> np.ndarray:
    """(year, wave): the expected x, so many years after the data's last, for a wave of size 1."""
    return matern(since, length, np.arange(1 - years, 1)) @ _wave_weights(years, length)


@cache
def _wave_weights(years: int, length: float) -> np.ndarray:
    variances, axes = principal_components(matern(np.arange(years), length))
    count = _wave_count(years, length)
    return axes[:, :count] / np.sqrt(variances[:count])


@cache
def _future_root(horizon: int, years: int, length: float) -> np.ndarray:
    """A lower triangular root of what the waves leave open in the years after the data."""
    ahead = 1 + np.arange(horizon)
    known = _loadings(ahead, years, length)
    return np.linalg.cholesky(matern(ahead, length) - known @ known.T + 1e-9 * np.eye(horizon))
