"""Test statistics for many series at once. Arrays are (year, series), with NaN where masked.

Each check repeats its tests on hundreds of simulated tables, too many for one library call a series.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.special


class Dependence(NamedTuple):
    """Each is (series, series)."""

    covariance: np.ndarray
    correlation: np.ndarray


def covariances(series: np.ndarray) -> Dependence:
    """Sample covariances and correlations, each over the years that the pair shares."""
    seen = np.isfinite(series).astype(float)
    x = np.nan_to_num(series)
    count = seen.T @ seen
    sums = x.T @ seen
    with np.errstate(divide="ignore", invalid="ignore"):
        products = x.T @ x - sums * sums.T / count
        squares = (x**2).T @ seen - sums**2 / count
        return Dependence(products / (count - 1), products / np.sqrt(squares * squares.T))


def critical_correlation(years: np.ndarray, level: float) -> np.ndarray:
    """The |R| above which the two-sided t-test, with ``years`` − 2 degrees of freedom, rejects."""
    freedom = np.maximum(np.arange(years.max() + 1) - 2, 1)
    t = scipy.special.stdtrit(freedom, 1 - level / 2)
    return (t / np.sqrt(freedom + t**2))[years]


def breusch_godfrey(series: np.ndarray, orders: int) -> np.ndarray:
    """n R² as (series, order) for orders 1 to ``orders``, about a constant mean.

    Lags before the first year or in a masked one are 0, as in R's ``lmtest::bgtest``.
    """
    seen = np.isfinite(series).T
    errors = np.nan_to_num(series - np.nanmean(series, axis=0)).T
    design = np.zeros((*errors.shape, orders + 1))
    design[..., 0] = 1
    for lag in range(1, orders + 1):
        design[:, lag:, lag] = errors[:, :-lag]
    # The regressions are nested, so one QR decomposition serves every order.
    basis, triangle = np.linalg.qr(design * seen[..., None])
    useful = np.abs(np.diagonal(triangle, axis1=1, axis2=2)) > 1e-12
    explained = np.cumsum(useful * np.einsum("st,stp->sp", errors, basis) ** 2, axis=1)[:, 1:]
    return explained * (seen.sum(axis=1) / np.maximum((errors**2).sum(axis=1), 1e-300))[:, None]


def gamma_distance(series: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The Kolmogorov–Smirnov distance of each series from the gamma distribution with mean 1."""
    cdf = scipy.special.gammainc(1 / variance, np.sort(series, axis=0) / variance)
    count = np.isfinite(series).sum(axis=0)
    rank = np.arange(len(series))[:, None]
    return np.nanmax(np.maximum((rank + 1) / count - cdf, cdf - rank / count), axis=0)


def tail_share(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """The Monte Carlo p-value along the first axis, which is never 0."""
    return (1 + (simulated >= observed).sum(axis=0)) / (1 + len(simulated))


def standardise(observed: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both in standard deviations of the simulated values from their mean."""
    centre = simulated.mean(axis=0)
    scale = np.maximum(simulated.std(axis=0), 1e-12)
    return (observed - centre) / scale, (simulated - centre) / scale
