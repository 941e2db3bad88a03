"""Death rates and cause weights from parameter values, symbolic or sampled."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from mortality_ppl.model.arrays import Array
from mortality_ppl.model.formulas import log_laplace_cdf, log_weights
from mortality_ppl.model.specification import Specification


def log_rate(spec: Specification, values: Mapping[str, Array], effect: Array, years: np.ndarray) -> Array:
    """log m = log F(α + effect + γ), ending in (year, sex, age).

    Cohorts born before or after those in the data take the nearest one's γ.
    """
    predictor = values["alpha"][..., None, :, :] + effect + np.zeros((len(years), 1, 1))
    if spec.cohort:
        born = np.clip(years[:, None, None] - spec.data.deaths.age.values, *spec._cohorts[[0, -1]])
        predictor = predictor + values["gamma"][..., (born - spec._cohorts[0]).astype(int)]
    return log_laplace_cdf(predictor)


def log_weight(spec: Specification, values: Mapping[str, Array], years: np.ndarray) -> Array:
    """log w, ending in (year, sex, age, cause)."""
    if not spec._contrasts:
        return np.zeros((len(years), 1, 1, 1))
    bend = [values[name][..., None, None, None, :] for name in ("phi", "psi") if name in values]
    clock = spec.weight_trend._clock(years[:, None, None, None].astype(float), spec.data, *bend)
    return log_weights(
        values["u"][..., None, :, :, :] + values["v"][..., None, :, :, :] * clock, spec._placement
    )


def sampled_rates(spec: Specification, posterior: xr.Dataset, years: np.ndarray) -> np.ndarray:
    """m as (chain, draw, year, sex, age)."""
    effect = spec.trend._project(posterior, years, spec.data)
    return np.exp(log_rate(spec, _arrays(posterior), effect, years))


def sampled_weights(spec: Specification, posterior: xr.Dataset, years: np.ndarray) -> np.ndarray:
    """w as (chain, draw, year, sex, age, cause)."""
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(years), *spec.data.deaths.shape[1:])
    return np.exp(np.broadcast_to(log_weight(spec, _arrays(posterior), years), shape))


def _arrays(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): variable.values for name, variable in posterior.data_vars.items()}
