"""The future of each draw of a `StochasticTrend`.

A draw holds one standard normal, ``future``, whose bits seed all its future innovations. So its path
is the same in every call, for any set of years, and after thinning or saving.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from mortality_ppl.model.layout import Layout

# The mode has ``future`` = 0, give or take the optimiser's error, and should have the central path.
_CENTRAL = 1e-4
_NAMES = ("future", "path", "level_sd", "slope_sd")


class Future(NamedTuple):
    """For 1, 2, ... years after the data: levels (draw, year, pattern) and cohort steps (draw, year)."""

    levels: np.ndarray
    cohort_steps: np.ndarray


class Futures:
    """The futures of some draws, simulated as far as they have been asked for."""

    def __init__(self, layout: Layout, posterior: xr.Dataset, random_years: float = np.inf) -> None:
        self._layout, self._random_years = layout, random_years
        self._values = [posterior[name].values.reshape(-1, *posterior[name].shape[2:]) for name in _NAMES]
        self._known: Future | None = None

    def up_to(self, horizon: int) -> Future:
        """At least ``horizon`` years. Life tables ask for one more at a time, so the length doubles."""
        if self._known is None or self._known.levels.shape[1] < horizon:
            length = max(16, 2 ** int(np.ceil(np.log2(horizon))))
            self._known = _simulate(self._layout, length, self._random_years, *self._values)
        return self._known


def _simulate(
    layout: Layout,
    horizon: int,
    random_years: float,
    seeds: np.ndarray,
    path: np.ndarray,
    level_sd: np.ndarray,
    slope_sd: np.ndarray,
) -> Future:
    level_sd, slope_sd = level_sd @ layout.movements[1], slope_sd @ layout.movements[1]
    patterns, (spectrum, axes) = path.shape[-1], layout.waves
    # Each wave of the past is a level part plus a slope part; given their sum the last slope is normal.
    prior = spectrum[:, None] * slope_sd[:, None] ** 2
    share = prior / (prior + level_sd[:, None] ** 2)
    # The first row belongs to the last slope, and the others to the years to come.
    noise, rows = np.zeros((len(seeds), 1 + horizon, 2 * patterns + 1)), int(1 + min(horizon, random_years))
    noise[:, :rows] = _normals(seeds, (rows, noise.shape[-1]))
    slope = (
        axes[-1] @ (share * path) + np.sqrt(axes[-1] ** 2 @ (prior * (1 - share))) * noise[:, 0, :patterns]
    )
    steps = level_sd[:, None] * noise[:, 1:, :patterns]
    for year in range(horizon):
        slope = layout.persistence * slope + slope_sd * noise[:, 1 + year, patterns:-1]
        steps[:, year] += slope
    return Future(steps.cumsum(axis=1), noise[:, 1:, -1].copy())


def _normals(seeds: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """From raw bits, whose stream NumPy keeps the same across releases, unlike that of its normals."""
    noise = np.zeros((len(seeds), *shape))
    for row, seed in zip(noise, seeds.astype(np.float64), strict=True):
        if abs(seed) > _CENTRAL:
            bits = np.random.Philox(key=int(seed.view(np.uint64))).random_raw(shape)
            row[:] = ndtri(((bits >> np.uint64(12)) + 0.5) * 2.0**-52)
    return noise
