"""Causes that start late, end early or pass with a pandemic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.grid import years_since
from mortality_ppl.model.terms import Offset

ABSENT = -40.0
"""The score of a cause in a year in which it is not in use."""


@dataclass(frozen=True, eq=False)
class Absence(Component):
    """``in_use`` is (year, cause). After the data, a ``passing`` cause shrinks by ``fading`` a year."""

    in_use: np.ndarray
    passing: np.ndarray
    fading: float

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Offset]:
        since = years_since(data, years)
        scores = np.where(self.in_use[np.minimum(since, 0) - 1], 0.0, ABSENT)
        faded = np.outer(np.maximum(since, 0), self.passing) * np.log(max(self.fading, 1e-9))
        return [Offset(np.maximum(scores + faded, ABSENT), by_cause=True)]
