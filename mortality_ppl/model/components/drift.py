"""A steady yearly change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Coords
from mortality_ppl.model.grid import Patterns, years_since
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import Latent, Term


@dataclass(frozen=True, eq=False)
class Drift(Component):
    """Σₚ coefficientₚ patternₚ (t − T), with T the data's last year.

    The coefficients take the ``prior``, or without one are standard normal. If only the part ``kept`` of
    the drift is left a year later, t − T becomes (1 − keptᵗ⁻ᵀ) / (1 − kept), which levels off.
    """

    name: str
    patterns: Patterns
    prior: Prior | None = None
    kept: float = 1.0
    by_cause: bool = False

    def coords(self, data: MortalityData) -> Coords:
        return self.patterns.coords

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {} if self.prior is None else {self.name: Parameter(self.prior, self._dims)}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {self.name: Latent(self._dims)} if self.prior is None else {}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        basis = self.elapsed(years_since(data, years))
        return [Term(self.name, basis, self.patterns.values, by_cause=self.by_cause)]

    def elapsed(self, since: np.ndarray) -> np.ndarray:
        return since if self.kept == 1 else (1 - self.kept ** since.astype(float)) / (1 - self.kept)

    @property
    def _dims(self) -> tuple[str, ...]:
        return ("cause", *self.patterns.dims) if self.by_cause else self.patterns.dims
