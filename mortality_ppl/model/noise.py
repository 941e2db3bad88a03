"""The random numbers behind each draw's future.

A draw holds one standard normal, ``future``, whose bits seed all its future shocks. So its path is the same
in every call, for any set of years, and after thinning or saving. Saved fits rest on the order in which the
numbers are used, here and in the components: never change it.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from mortality_ppl.common.kernels import philox_uniforms

SEED = "future"

# The mode has ``future`` = 0, give or take the optimiser's error, and should have the central path.
_CENTRAL = 1e-4
_SHORTEST = 12  # years


def other_seeds(seeds: np.ndarray, number: int) -> np.ndarray:
    """Seeds of unrelated futures, for each ``number`` from 1 on. Seeds that were equal stay so."""
    return seeds.astype(np.float64) * (1 + number * 2.0**-20)


class Stream(IntEnum):
    """Each built-in component has random numbers of its own. Other components' streams are above 2³²."""

    PATHS = 0
    COHORT_GAP = 1
    COMMON_YEARS = 2
    EXCESS = 3
    SHARES = 4
    SHARE_EXCESS = 5
    COHORTS = 6
    SHARE_SHAPES = 7
    PASSING = 8
    LONG_TERM = 9
    TILT = 10
    RIPPLES = 11
    SLOW_GAP = 12
    SHARE_YEARS = 14
    BROAD_SHAPES = 15
    SEX_GAP = 16


class Noise:
    """Standard normals for some draws, in the calendar ``years`` that follow the data.

    They are 0 after the first ``random_years``, and for the mode, which gives the expected future.
    """

    def __init__(self, seeds: np.ndarray, years: np.ndarray, random_years: float, stream: int = 0) -> None:
        self.years = years
        self.random_years = random_years
        self.sign = 1.0
        self._seeds = seeds.astype(np.float64)
        self._next_stream = stream
        self._drawn: dict[tuple[int, int, int], np.ndarray] = {}  # shared with the mirror

    def mirrored(self) -> Noise:
        """The same numbers with the other sign."""
        mirror = copy(self)
        mirror.sign = -self.sign
        return mirror

    def normals(self, width: int = 1) -> np.ndarray:
        """(draw, year, width). Each call gives new numbers."""
        self._next_stream += 1
        return self.of_stream(self._next_stream, width)[:, 1:]

    def of_stream(self, stream: int, width: int) -> np.ndarray:
        """(draw, 1 + year, width). The first row is for what the data leave open."""
        noise = np.zeros((len(self._seeds), 1 + len(self.years), width))
        rows = int(1 + min(len(self.years), self.random_years))
        noise[:, :rows] = self._rows(stream, rows, width)
        return noise

    def once(self, stream: int, width: int) -> np.ndarray:
        """(draw, width): the first row of `of_stream`."""
        return self._rows(stream, 1, width)[:, 0]

    def _rows(self, stream: int, rows: int, width: int) -> np.ndarray:
        """From raw bits, whose stream NumPy keeps the same across releases, unlike that of its normals."""
        if (key := (int(stream), rows, width)) not in self._drawn:
            noise = philox_uniforms(self._seeds.view(np.uint64), int(stream), rows * width)
            noise[np.abs(self._seeds) <= _CENTRAL] = 0.5
            self._drawn[key] = ndtri(noise, out=noise).reshape(len(noise), rows, width)
        return self.sign * self._drawn[key]


class Ahead[T]:
    """A simulation that goes as far as it has been asked for."""

    def __init__(self, simulate: Callable[[int], T]) -> None:
        self._simulate = simulate
        self._length = 0

    def up_to(self, horizon: int) -> T:
        """At least ``horizon`` years. Life tables ask for one more at a time, so the length doubles."""
        if self._length < max(horizon, 1):
            length = max(_SHORTEST, horizon, 2 * self._length)
            self._known = self._simulate(length)
            self._length = length
        return self._known
