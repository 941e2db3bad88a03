"""Causes that start, stop, fade or are coded anew."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import Patterns, years_since
from mortality_ppl.model.noise import Noise, Stream
from mortality_ppl.model.terms import Latent, Offset, Term

ABSENT = -40.0
"""The score of a cause in a year in which it is not in use."""
# No table says how much of a new cause lasts. The median is a tenth, and in one draw in 16 all of it stays.
_LASTING_MEDIAN = 0.1
_LASTING_LOG_SD = 1.5
_STEP_SD = 0.3


@dataclass(frozen=True, eq=False)
class Absence(Component):
    """A cause has no share unless ``in_use`` (year, cause). After the data that is as in the last year."""

    in_use: np.ndarray

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Offset]:
        nearest = np.minimum(years_since(data, years), 0) - 1
        return [Offset(np.where(self.in_use[nearest], 0.0, ABSENT), by_cause=True)]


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


@dataclass(frozen=True, eq=False)
class CodingSteps(Component):
    """A step in the shares, in the years before each of the ``changes``: the first years of a new coding."""

    changes: np.ndarray
    patterns: Patterns

    def coords(self, data: MortalityData) -> Coords:
        return {"coding_change": self.changes, **self.patterns.coords}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {"share_step": Latent(("cause", "coding_change", *self.patterns.dims))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        before = years[:, None] < self.changes
        return [Term("share_step", _STEP_SD * before, self.patterns.values, by_cause=True)]
