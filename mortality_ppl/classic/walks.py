"""The time series that carry the period and cohort indices into the future.

Innovations are correlated between all indices, sexes and causes, as those of the past were.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Walk(NamedTuple):
    """A multivariate random walk with drift over ``span`` years. Its steps are drift + ``root`` z."""

    drift: np.ndarray
    root: np.ndarray
    span: int

    @classmethod
    def of(cls, index: np.ndarray, seen: np.ndarray) -> Walk:
        """From indices (series, year). A step over years that were not ``seen`` has as many variances."""
        at = np.flatnonzero(seen)
        gaps, steps = np.diff(at), np.diff(index[:, at])
        drift = steps.sum(axis=1) / gaps.sum()
        surprises = (steps - drift[:, None] * gaps) / np.sqrt(gaps)
        return cls(drift, covariance_root(surprises, len(gaps) - 1), int(gaps.sum()))

    @property
    def step_sd(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def drift_errors(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """(draw, series)."""
        return rng.standard_normal((draws, len(self.drift))) @ self.root.T / np.sqrt(self.span)


def covariance_root(surprises: np.ndarray, freedom: int) -> np.ndarray:
    """The symmetric root of the covariance of (series, time), which may have more series than times."""
    axes, sizes, _ = np.linalg.svd(surprises / np.sqrt(max(freedom, 1)), full_matrices=False)
    return (axes * sizes) @ axes.T


def cohort_process(
    gamma: np.ndarray, integrated: bool, rng: np.random.Generator, draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws (draw, 3) of c, p₁ and p₂ in γ = c + p₁ γ₋₁ + p₂ γ₋₂ + ε, and the past ε, by least squares.

    ``integrated`` is an ARIMA(1, 1, 0) with drift, and otherwise it is an AR(2) with a mean.
    """
    values, lags = (np.diff(gamma), 1) if integrated else (gamma, 2)
    before = [values[lags - lag : -lag] for lag in range(1, lags + 1)]
    design, target = np.column_stack([np.ones(len(values) - lags), *before]), values[lags:]
    inverse = np.linalg.pinv(design)
    best = inverse @ target
    surprises = target - design @ best
    spread = np.sqrt(surprises @ surprises / max(len(target) - len(best), 1))
    drawn = best + spread * rng.standard_normal((draws, len(target))) @ inverse.T
    # An explosive draw is shrunk until its largest root is 0.98.
    first, second = drawn[:, 1], drawn[:, 2] if lags == 2 else np.zeros(draws)
    gap = np.emath.sqrt(first**2 + 4 * second)
    shrink = 0.98 / np.maximum(np.maximum(np.abs(first + gap), np.abs(first - gap)) / 2, 0.98)
    first, second = first * shrink, second * shrink**2
    slopes = (1 + first, -first) if integrated else (first, second)
    return np.column_stack([drawn[:, 0], *slopes]), surprises
