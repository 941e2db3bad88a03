"""The future of each draw of a `StochasticTrend`.

A draw holds one standard normal, ``future``, whose bits seed all its future innovations. So its path
is the same in every call, for any set of years, and after thinning or saving. Saved fits rest on the order
in which the innovations are used here and in the callers: never change it.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.special import ndtri

from mortality_ppl.model.wandering.layout import Layout

# The mode has ``future`` = 0, give or take the optimiser's error, and should have the central path.
_CENTRAL = 1e-4


class Stream(IntEnum):
    """Each part of the model has random numbers of its own."""

    PATHS = 0
    COHORT_GAP = 1
    COMMON_YEARS = 2
    EXCESS = 3
    SHARES = 4
    SHARE_EXCESS = 5


def normals(seeds: np.ndarray, stream: Stream, years: int, width: int, random_years: float) -> np.ndarray:
    """(draw, 1 + year, width), and 0 after ``random_years``. The first row is for what the data leave open.

    They come from raw bits, whose stream NumPy keeps the same across releases, unlike that of its normals.
    """
    noise, rows = np.zeros((len(seeds), 1 + years, width)), int(1 + min(years, random_years))
    # Giving one generator each key in turn is five times as quick as making one for each.
    generator = np.random.Philox(key=int(stream) << 64)
    start: Any = generator.state
    for row, seed in zip(noise, seeds.astype(np.float64), strict=True):
        if abs(seed) > _CENTRAL:
            start["state"]["key"][0] = seed.view(np.uint64)
            generator.state = start
            row[:rows] = generator.random_raw((rows, width)) >> np.uint64(12)
    drawn = np.abs(seeds) > _CENTRAL
    noise[drawn, :rows] = ndtri((noise[drawn, :rows] + 0.5) * 2.0**-52)
    return noise


def next_steps(
    layout: Layout, path: np.ndarray, level_sd: np.ndarray, slope_sd: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The steps (draw, year, series) that continue ``path`` (draw, wave, series); two normals a series.

    A path may hold only the slow waves. The data then say nothing of the others.
    """
    series, (spectrum, axes) = path.shape[-1], layout.waves
    # Each wave of the past is a level part plus a slope part; given their sum the last slope is normal.
    prior = spectrum[:, None] * slope_sd[:, None] ** 2
    share, known = prior / (prior + level_sd[:, None] ** 2), path.shape[1]
    share[:, known:] = 0.0
    slope = axes[-1, :known] @ (share[:, :known] * path)
    slope += np.sqrt(axes[-1] ** 2 @ (prior * (1 - share))) * noise[:, 0, :series]
    steps = level_sd[:, None] * noise[:, 1:, :series]
    for year in range(steps.shape[1]):
        slope = layout.persistence * slope + slope_sd * noise[:, 1 + year, series : 2 * series]
        steps[:, year] += slope
    return steps


def accumulate(steps: np.ndarray, kept: np.ndarray | float) -> np.ndarray:
    """Levels from steps (draw, year, series), in place, where the part ``kept`` of a level lasts a year."""
    for year in range(1, steps.shape[1]):
        steps[:, year] += kept * steps[:, year - 1]
    return steps


def accumulated(years: np.ndarray, kept: float) -> np.ndarray:
    """What `accumulate` makes of a step of 1 a year, so many years after the data. In the past all lasts."""
    return years if kept == 1 else np.where(years > 0, (1 - kept ** np.maximum(years, 0)) / (1 - kept), years)


class Ahead[T]:
    """A simulation that goes as far as it has been asked for."""

    def __init__(self, simulate: Callable[[int], T]) -> None:
        self._simulate = simulate
        self._known: tuple[int, T] | None = None

    def up_to(self, horizon: int) -> T:
        """At least ``horizon`` years. Life tables ask for one more at a time, so the length doubles."""
        if self._known is None or self._known[0] < horizon:
            length = max(12, horizon, 2 * self._known[0] if self._known else 0)
            self._known = (length, self._simulate(length))
        return self._known[1]
