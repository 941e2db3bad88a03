"""Good and bad years that all causes share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Draws
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.noise import Noise, Stream
from mortality_ppl.model.priors import Parameter, spread
from mortality_ppl.model.terms import Latent, Term


@dataclass(frozen=True, eq=False)
class CommonYear(Component):
    """An independent normal effect of each year, at all ages."""

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {"common_sd": spread(0.02, 0.6)}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {"common_year": Latent(("year",), sd="common_sd")}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        return [Term("common_year", years[:, None] == data_years(data))]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        effects = draws["common_sd"][:, None] * noise.of_stream(Stream.COMMON_YEARS, 1)[:, 1:, 0]
        return [Term(effects, np.eye(len(noise.years)))]
