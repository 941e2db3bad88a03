"""Where to start the search for a trend's ζ and η.

Their posterior has several modes. From a fixed start, Australian men get one whose improvement never
fades, with a far lower density and eight more years of life.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import arctan_clock, laplace_quantile
from mortality_ppl.model.regression import fit_line
from mortality_ppl.model.trend import ArctanTrend, Clock


def search_bends(design: Design) -> dict[str, np.ndarray]:
    """The best ζ and η of a grid for each sex, and φ and ψ for each cause, with the lines that they give."""
    deaths, seen, exposure = design.counts
    years = design.years.astype(float)
    trend = design.spec.trend
    start: dict[str, np.ndarray] = {}
    if isinstance(trend, ArctanTrend) and trend.estimate and trend.zeta is None:
        total = deaths.sum(axis=-1) * seen.min(axis=-1)
        crude = np.minimum(np.maximum(total, 0.5) / np.maximum(exposure, 1e-9), 0.95)
        found = _search(years, Clock.of(trend, design.data).t0, laplace_quantile(crude), total, (0, 2), -4.0)
        start |= dict(zip(("alpha", "beta", "zeta", "eta"), found, strict=True))
    if "phi" in design.parameters and design.spec.weight_trend.zeta is None:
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
        line = fit_line(clock, y, weight, fallback)
        loss = (weight * (y - line[0] - line[1] * clock) ** 2).sum(axis=pooled, keepdims=True)[0]
        best = np.where(loss < least, np.broadcast_arrays(*line, zeta, eta), best)
        least = np.minimum(loss, least)
    return best
