"""The first three moments of a total, with its variance split by source."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecrp._checks import Floats

SOURCES = ("chance", "factors", "parameters", "rounding")


class Moments(NamedTuple):
    """In money. `third` is the third central moment."""

    mean: float
    chance: float
    factors: float
    parameters: float
    rounding: float
    third: float

    @property
    def variance(self) -> float:
        return self.chance + self.factors + self.parameters + self.rounding

    @classmethod
    def mix(cls, parts: Sequence["Moments"], probabilities: Floats | None, source: str) -> "Moments":
        """The mixture's moments. The variance between the parts is put down to `source`."""
        if len(parts) == 1:
            return parts[0]
        table = np.array(parts)
        columns = cls(*table.T)
        mixed = cls(*np.average(table, axis=0, weights=probabilities).tolist())
        gap = columns.mean - mixed.mean
        within = columns.variance
        between = float(np.average(gap**2, weights=probabilities))
        skew = float(np.average(gap**3 + 3 * gap * within, weights=probabilities))
        return mixed._replace(**{source: getattr(mixed, source) + between}, third=mixed.third + skew)
