"""How fast the factors' variances must grow for the paper's forecasts to hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.optimize

from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.forecast.deaths import year_model
from mortality_ppl.forecast.origins import split
from mortality_ppl.model.likelihood import gamma_mixing
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.trend import PAPERS_TREND
from mortality_ppl.notes import Note

_LARGEST = 50.0


def estimate_growth(
    model: AdditiveModel, origins: Sequence[int] | None = None, *, horizon: int = 10
) -> float:
    """The d in σ²(1 + d h)² under which the model's own forecasts, h years ahead, are most likely.

    The model is fitted by its mode to the years up to each origin. With those parameters fixed, d maximises
    the likelihood of the next ``horizon`` years of its data. By default four origins span the later half.

    It is for a fixed curve, such as ``trend=mp.ArctanTrend()``.
    """
    if not isinstance(model, AdditiveModel):
        raise TypeError(f"expected an AdditiveModel, not {type(model).__name__}")
    # The default trend is refused too: a d for the paper's curve would then widen this model's forecasts.
    if isinstance(model.trend, StochasticTrend):
        text = "The stochastic trend's bands widen by themselves, and need no growth."
        raise ValueError(Note(text, "For the paper's model use", PAPERS_TREND, "."))
    if not model.factors:
        raise ValueError("growth widens the common factors, and this model has none")
    years = model.data.deaths["year"].values
    if origins is None:
        origins = np.unique(np.linspace(years[len(years) // 2], years[-1] - 1, 5)[:-1].astype(int)).tolist()
    rows = []
    for origin in origins:
        past, future = split(model.data, origin, horizon, None)
        fit = replace(model, data=past).optimize()
        for ahead, exposure in enumerate(future.exposure, 1):
            deaths = future.deaths.values[ahead - 1]
            expected, variance = (by_draw[0] for by_draw in year_model(fit, exposure, 0.0))
            total = np.nansum(deaths, axis=(0, 1))
            expected_total = np.nansum(expected * np.isfinite(deaths), axis=(0, 1))
            by_cause = np.stack([total, expected_total, variance, np.full_like(variance, ahead)])
            rows.append(by_cause[:, variance > 0])
    deaths, expected, variance, ahead = np.concatenate(rows, axis=1)

    def misfit(growth: float) -> float:
        return -float(gamma_mixing(deaths, expected, variance * (1 + growth * ahead) ** 2).sum())

    found = float(scipy.optimize.minimize_scalar(misfit, bounds=(0, _LARGEST), method="bounded").x)
    if found > 0.99 * _LARGEST:
        raise ValueError("the factors' variances are too near 0 for any growth to cover the forecast errors")
    return found if misfit(found) < misfit(0.0) else 0.0
