"""Estimates from the crude rates: starting values, and the first steps of matching of moments."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import arctan_clock, laplace_quantile, log_laplace_cdf, log_softmax
from mortality_ppl.model.trend import ArctanTrend, Clock

_LARGE_SIGMA = 0.05


@dataclass(frozen=True)
class Regression:
    """α, β, u and v by name, and the deaths (year, sex, age, cause) that they lead one to expect."""

    values: dict[str, np.ndarray]
    expected: np.ndarray


def regress(design: Design) -> Regression:
    """Regress F⁻¹(crude rate) and the log counts by cause on the arctangent clock.

    A count of 0 has no logarithm and enters as ½. ζ and η stay at their given values, and a model
    with another trend family gets the default clock.
    """
    deaths, seen, exposure = design.counts
    years = design.years.astype(float)[:, None, None]
    trend = design.spec.trend
    clock = Clock.of(trend if isinstance(trend, ArctanTrend) else ArctanTrend(), design.data)(years)
    present = exposure > 0
    exposed = np.where(present, exposure, 1.0)
    total = deaths.sum(axis=-1)
    crude = np.minimum(np.where(total > 0, total, 0.5) / exposed, 0.95)
    # A masked cause leaves the total too low, so such a year serves only where too few are complete.
    complete = seen.min(axis=-1)
    used = np.where(complete.sum(axis=0) > 2, complete, seen.max(axis=-1))
    alpha, beta = _fit_line(clock, laplace_quantile(crude), present * used, fallback=-4.0)
    values = {"alpha": alpha, "beta": beta}
    log_expected = (np.log(exposed) + log_laplace_cdf(alpha + beta * clock))[..., None]
    if design.contrasts:
        clock = design.weight_clock(years)[..., None]
        lines = _fit_line(
            clock, np.log(np.where(deaths > 0, deaths, 0.5)) - log_expected, seen, fallback=-2.0
        )
        reference = design.placement.sum(axis=0) == 0
        values["u"], values["v"] = ((x - x[..., reference]) @ design.placement.T for x in lines)
        log_expected = log_expected + log_softmax((values["u"] + values["v"] * clock) @ design.placement)
    return Regression(values, seen * np.exp(log_expected))


def _fit_line(
    x: np.ndarray, y: np.ndarray, used: np.ndarray, fallback: float
) -> tuple[np.ndarray, np.ndarray]:
    """Intercept and slope along the first axis; level where under three points would leave a wild slope."""
    count = used.sum(axis=0)
    x_mean, y_mean = ((used * z).sum(axis=0) / np.maximum(count, 1e-9) for z in (x, y))
    spread = (used * (x - x_mean) ** 2).sum(axis=0)
    slope = np.divide(
        (used * (x - x_mean) * y).sum(axis=0),
        spread,
        out=np.zeros(spread.shape),
        where=(used > 0).sum(axis=0) > 2,
    )
    return np.where(count > 0, y_mean - slope * x_mean, fallback), slope


def _search_clocks(design: Design) -> dict[str, np.ndarray]:
    """The best ζ and η of a grid for each sex, and φ and ψ for each cause, with the lines that they give.

    Their posterior has several modes. From a fixed start, Australian men get one whose improvement never
    fades, with a far lower density and eight more years of life.
    """
    deaths, seen, exposure = design.counts
    years = design.years.astype(float)
    trend = design.spec.trend
    start: dict[str, np.ndarray] = {}
    if isinstance(trend, ArctanTrend) and trend.estimate and trend.zeta is None:
        total = deaths.sum(axis=-1) * seen.min(axis=-1)
        crude = np.minimum(np.maximum(total, 0.5) / np.maximum(exposure, 1e-9), 0.95)
        found = _search(years, Clock.of(trend, design.data).t0, laplace_quantile(crude), total, (0, 2), -4.0)
        start |= dict(zip(("alpha", "beta", "zeta", "eta"), found, strict=True))
    if "phi" in design.parameters and design.weight_trend.zeta is None:
        own = deaths @ design.placement.T
        reference = deaths[..., design.placement.sum(axis=0) == 0]
        ratio = np.log((own + 0.5) / (reference + 0.5))
        weight = own * reference / (own + reference + 1)
        u, v, phi, psi = _search(years, design.weight_clock.t0, ratio, weight, (0, 1, 2), 0.0)
        start |= {"u": u, "v": v, "phi": phi[0, 0], "psi": psi[0, 0]}
    return start


def _search(
    years: np.ndarray, t0: float, y: np.ndarray, weight: np.ndarray, pooled: tuple[int, ...], fallback: float
) -> np.ndarray:
    """Intercept, slope, ζ and η with the least weighted squares, summed over the ``pooled`` axes."""
    span = years[-1] - years[0] + 1
    year = years.reshape(-1, *[1] * (y.ndim - 1))
    best = np.zeros((4, *y.shape[1:]))
    least = np.full(y.shape[1:], np.inf)
    for zeta, eta in product(np.linspace(years[0], years[-1], 9), np.array([0.5, 1, 2, 4]) / span):
        clock = arctan_clock(year, zeta, eta, t0)
        line = _fit_line(clock, y, weight, fallback)
        loss = (weight * (y - line[0] - line[1] * clock) ** 2).sum(axis=pooled, keepdims=True)[0]
        best = np.where(loss < least, np.broadcast_arrays(*line, zeta, eta), best)
        least = np.minimum(loss, least)
    return best


def starting_values(design: Design) -> dict[str, np.ndarray]:
    """Moment estimates by parameter name, from which the search for the mode begins."""
    regression = regress(design)
    start: dict[str, np.ndarray] = {
        name: regression.values[name] for name in ("alpha", "u", "v") if name in regression.values
    }
    start |= design.trend.start(regression.values)
    for name, parameter in design.parameters.items():
        if parameter.start is not None:
            start[name] = np.full(design.shape(parameter.dims), parameter.start)
    start |= _search_clocks(design)
    # Under a stochastic trend, departures from a line say little about σ, and its prior is the better start.
    if design.factors and not design.trend.stochastic:
        deaths, expected = design.factor_deaths, design.by_factor(regression.expected)
        excess = ((deaths - expected) ** 2 - expected).sum(axis=0) / np.maximum((expected**2).sum(axis=0), 1)
        start["variance"] = np.clip(excess, 0.01**2, 0.5**2)
        start["sigma"] = np.sqrt(start["variance"])
    elif design.factors and design.stochastic_shares:
        start["sigma"] = _large_sigmas(design, regression.expected)
    return start


def _large_sigmas(design: Design, expected: np.ndarray) -> np.ndarray:
    """σ where a cause's good and bad years are unmistakable, and NaN for the prior's centre elsewhere.

    From a small σ the search would give such years to a path, and end in a lesser mode. A factor, unlike a
    path, makes successive changes undo each other: their covariance is −σ².
    """
    deaths, expected = design.factor_deaths, design.by_factor(expected)
    ratios = np.divide(deaths + 1, expected + 1, out=np.ones(deaths.shape), where=expected > 0)
    changes = np.diff(np.log(ratios), axis=0)
    variance = -(changes[1:] * changes[:-1]).mean(axis=0) - 1 / (1 + expected.mean(axis=0))
    large = (variance > _LARGE_SIGMA**2) & (expected > 0).all(axis=0)
    return np.sqrt(np.where(large, variance, np.nan))
