"""Least-squares estimates of the trends from crude rates: the first step of matching of moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import laplace_quantile, log_laplace_cdf, log_softmax
from mortality_ppl.model.trend import ArctanTrend, Clock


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
    alpha, beta = fit_line(clock, laplace_quantile(crude), present * used, fallback=-4.0)
    values = {"alpha": alpha, "beta": beta}
    log_expected = (np.log(exposed) + log_laplace_cdf(alpha + beta * clock))[..., None]
    if design.contrasts:
        clock = design.weight_clock(years)[..., None]
        lines = fit_line(clock, np.log(np.where(deaths > 0, deaths, 0.5)) - log_expected, seen, fallback=-2.0)
        reference = design.placement.sum(axis=0) == 0
        values["u"], values["v"] = ((x - x[..., reference]) @ design.placement.T for x in lines)
        log_expected = log_expected + log_softmax((values["u"] + values["v"] * clock) @ design.placement)
    return Regression(values, seen * np.exp(log_expected))


def fit_line(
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
