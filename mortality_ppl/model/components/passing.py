"""A cause that came with a pandemic, and may stay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Draws
from mortality_ppl.model.noise import Noise, Stream
from mortality_ppl.model.terms import Term

# No table says how much of a new cause lasts. The median is a tenth, and in one draw in 16 all of it stays.
_LASTING_MEDIAN = 0.1
_LASTING_LOG_SD = 1.5


@dataclass(frozen=True, eq=False)
class Passing(Component):
    """After the data, each of the ``causes`` (a mask) fades towards a part of its last share."""

    causes: np.ndarray
    fading: float

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        normals = noise.once(Stream.PASSING, len(self.causes))
        lasting = np.minimum(_LASTING_MEDIAN * np.exp(_LASTING_LOG_SD * normals), 1.0)[..., None]
        left = lasting + (1 - lasting) * self.fading ** (1.0 + np.arange(len(noise.years)))
        return [Term(np.log(left) * self.causes[:, None], np.eye(len(noise.years)), by_cause=True)]
