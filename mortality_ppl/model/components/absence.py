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
    """``in_use`` is (year, cause). After the data it stays as in the last year."""

    in_use: np.ndarray

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Offset]:
        nearest = np.minimum(years_since(data, years), 0) - 1
        return [Offset(np.where(self.in_use[nearest], 0.0, ABSENT), by_cause=True)]
