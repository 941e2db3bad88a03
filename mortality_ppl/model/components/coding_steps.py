"""A step in the causes' shares at each change of their coding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Coords
from mortality_ppl.model.grid import Patterns
from mortality_ppl.model.terms import Latent, Term

_STEP_SD = 0.3


@dataclass(frozen=True, eq=False)
class CodingSteps(Component):
    """``changes`` are the first years under a new coding. The step belongs to the years before each."""

    changes: np.ndarray
    patterns: Patterns

    def coords(self, data: MortalityData) -> Coords:
        return {"coding_change": self.changes, **self.patterns.coords}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {"share_step": Latent(("cause", "coding_change", *self.patterns.dims))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        before = years[:, None] < self.changes
        return [Term("share_step", _STEP_SD * before, self.patterns.values, by_cause=True)]
