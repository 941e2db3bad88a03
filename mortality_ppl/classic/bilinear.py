"""Estimates of a(age) + b(age) κ(year), with Σb = 1 and Σκ = 0."""

from __future__ import annotations

import numpy as np

type Estimates = tuple[np.ndarray, np.ndarray, np.ndarray]

FEWEST_DEATHS = 30  # at an age whose b is estimated
_ROUNDS = 2000


def least_squares(log_rates: np.ndarray) -> Estimates:
    """From log rates (..., year, age)."""
    a = log_rates.mean(axis=-2)
    left, values, right = np.linalg.svd(log_rates - a[..., None, :], full_matrices=False)
    return normalised(a, right[..., 0, :], left[..., 0] * values[..., :1])


def maximum_likelihood(
    deaths: np.ndarray, exposure: np.ndarray, a: np.ndarray, b: np.ndarray, kappa: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Newton steps for a, κ and b in turn, and whether they settled.

    The counts are Poisson, as (..., year, age). A start of length 1 on a leading axis is shared along it.
    """
    a = a[..., None, :].copy()
    b = b[..., None, :].copy()
    kappa = kappa[..., None].copy()
    for _ in range(_ROUNDS):
        worst = 0.0
        for part, lever in ((a, 1.0), (kappa, b), (b, kappa)):
            shared = tuple(axis for axis, size in enumerate(part.shape) if size == 1)
            expected = exposure * np.exp(a + b * kappa)
            score = ((deaths - expected) * lever).sum(shared, keepdims=True)
            information = (expected * lever**2).sum(shared, keepdims=True) + 1e-12
            step = score / information
            part[...] += step / np.maximum(np.abs(step * lever).max(shared, keepdims=True), 1)
            worst = max(worst, float((score * step).max()))
        if worst < 1e-10:
            break
    return *normalised(a[..., 0, :], b[..., 0, :], kappa[..., 0]), worst < 1e-4


def normalised(a: np.ndarray, b: np.ndarray, kappa: np.ndarray) -> Estimates:
    mean = kappa.mean(axis=-1, keepdims=True)
    total = b.sum(axis=-1, keepdims=True)
    total = np.where(np.abs(total) > 1e-9, total, 1.0)
    return a + b * mean, b / total, (kappa - mean) * total


def sparse_ages(deaths: np.ndarray) -> np.ndarray:
    """From (..., year, age). With a handful of deaths, the likelihood can rise for ever in an age's b."""
    return (deaths.sum(axis=-2) < FEWEST_DEATHS) | ((deaths > 0).sum(axis=-2) < 3)
