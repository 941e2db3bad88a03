"""The time series of Li and Lee's model: a random walk with drift for K, and an AR(1) for each κ."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortality_ppl.classic.base import HORIZON, SERIES

POPULATION = "population"
HIGHEST_SLOPE = 0.98


class Process(NamedTuple):
    """y(t) = intercept + slope y(t − 1) + sd ε(t), by least squares. The intercept's error is sd / √span.

    ``centre`` is the mean of the y(t − 1), about which the slope's error turns the line. ``surprises``
    (year) are the past ε, scaled to length 1, and 0 where there is none. Several series may be stacked.
    """

    intercept: Any
    slope: Any
    sd: Any
    span: Any
    surprises: np.ndarray
    slope_error: Any = 0.0
    centre: Any = 0.0


def random_walk(index: np.ndarray) -> Process:
    """A step over years in which ``index`` is NaN has as many variances."""
    at = np.flatnonzero(np.isfinite(index))
    gaps = np.diff(at)
    steps = np.diff(index[at])
    drift = steps.sum() / gaps.sum()
    surprises = np.zeros(len(index))
    surprises[at[1:]] = (steps - drift * gaps) / np.sqrt(gaps)
    sd = np.linalg.norm(surprises) / np.sqrt(len(gaps) - 1)
    return Process(drift, 1.0, sd, gaps.sum(), _unit(surprises))


def autoregression(index: np.ndarray) -> Process:
    """From the pairs of successive years. The slope is held within ±0.98, so that it is stationary."""
    at = np.flatnonzero(np.isfinite(np.diff(index)))
    surprises = np.zeros(len(index))
    if not len(at):
        return Process(0.0, 0.0, 0.0, 1, surprises)
    centre = index[at].mean()
    before = index[at] - centre
    after = index[at + 1]
    slope = np.clip(before @ after / (before @ before), -HIGHEST_SLOPE, HIGHEST_SLOPE)
    surprises[at + 1] = after - after.mean() - slope * before
    sd = np.linalg.norm(surprises) / np.sqrt(len(at) - 2)
    intercept = after.mean() - slope * centre
    return Process(intercept, slope, sd, len(at), _unit(surprises), sd / np.linalg.norm(before), centre)


def futures(estimates: xr.Dataset, draws: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
    """The estimates with their time series and no gaps in K and kappa, and draws of the future.

    "future" is the sum of K's innovations. "own_path" is κ, from the first year that ends any κ's estimates.
    """
    years = estimates.sizes["year"]
    common = estimates["K"].values.reshape(-1, years)
    own = estimates["kappa"].values.reshape(-1, years)
    processes = [*map(random_walk, common), *map(autoregression, own)]
    fitted = Process(*map(np.array, zip(*processes, strict=True)))
    # Years that two series do not share add nothing to their correlation.
    axes, sizes, _ = np.linalg.svd(fitted.surprises, full_matrices=False)
    root = (axes * sizes).T * fitted.sd

    def innovations() -> np.ndarray:
        return rng.standard_normal((draws, len(root))) @ root

    walks = slice(len(common))
    others = slice(len(common), None)
    slope = fitted.slope + fitted.slope_error * rng.standard_normal((draws, len(processes)))
    slope[:, others] = slope[:, others].clip(-HIGHEST_SLOPE, HIGHEST_SLOPE)
    intercept = (
        fitted.intercept - (slope - fitted.slope) * fitted.centre + innovations() / np.sqrt(fitted.span)
    )

    filled = np.array([_filled(index) for index in own])
    ends = years - 1 - np.isfinite(own[:, ::-1]).argmax(axis=1)
    start = ends.min()
    path = np.empty((years - start + HORIZON, draws, len(own)), np.float32)
    future = np.empty((HORIZON, draws, len(common)), np.float32)
    path[0] = filled[:, start]
    for step, year in enumerate(range(start + 1, years + HORIZON), 1):
        shocks = innovations()
        path[step] = intercept[:, others] + slope[:, others] * path[step - 1] + shocks[:, others]
        if year < years:
            path[step] = np.where(year <= ends, filled[:, year], path[step])
        else:
            future[year - years] = shocks[:, walks]

    def labelled(values: np.ndarray, index: str, *leading: str) -> xr.Variable:
        """The last axis holds the series of this index."""
        like = estimates[index].isel(year=0)
        return xr.Variable((*leading, *like.dims), np.reshape(values, (*values.shape[:-1], *like.shape)))

    posterior = xr.Dataset(
        {
            "drift": labelled(intercept[:, walks], "K", "draw"),
            "future": labelled(future.cumsum(axis=0), "K", "ahead", "draw"),
            "own_slope": labelled(slope[:, others], "kappa", "draw"),
            "own_limit": labelled(intercept[:, others] / (1 - slope[:, others]), "kappa", "draw"),
            "own_path": labelled(path, "kappa", "step", "draw"),
        },
        {"draw": np.arange(draws), **{dim: estimates[dim].values for dim in (POPULATION, *SERIES)}},
    )
    completed = estimates.assign(
        K=labelled(np.array([_filled(index) for index in common]).T, "K", "year").transpose(..., "year"),
        kappa=labelled(filled.T, "kappa", "year").transpose(..., "year"),
        step_sd=labelled(fitted.sd[walks], "K"),
        slope=labelled(fitted.slope[others], "kappa"),
        intercept=labelled(fitted.intercept[others], "kappa"),
        own_sd=labelled(fitted.sd[others], "kappa"),
    )
    return completed, posterior.expand_dims(chain=[0]).transpose(POPULATION, "chain", "draw", *SERIES, ...)


def _filled(index: np.ndarray) -> np.ndarray:
    """Straight lines across the gaps, level beyond the ends, and 0 if there is no estimate at all."""
    at = np.flatnonzero(np.isfinite(index))
    return np.interp(np.arange(len(index)), at, index[at]) if len(at) else np.zeros(len(index))


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(float(np.linalg.norm(vector)), 1e-300)
