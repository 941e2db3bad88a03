"""Bands for the death rates that will be observed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mortality_ppl.common.chance import draw_factors
from mortality_ppl.common.seeds import choose_seed
from mortality_ppl.fitting.projection.base import Projection, Years, central, central_rates
from mortality_ppl.forecast.deaths import (
    Exposure,
    cause_mask,
    count_distribution,
    exposure_in,
    steer,
    year_model,
)
from mortality_ppl.forecast.intervals import check_level
from mortality_ppl.notes import keeps_notes

SOURCES = ("chance and factors", "trend", "parameters")
_SIMULATIONS = 4000


@keeps_notes
def forecast_rates(
    fit: Projection,
    exposure: Exposure = None,
    *,
    years: Years = None,
    level: float = 0.9,
    causes: str | Sequence[str] | None = None,
    growth: float = 0.0,
    exact: bool = False,
    seed: int | None = None,
) -> xr.Dataset:
    """The crude death rates to come, with their band and where its width comes from.

    `predict_deaths` documents ``exposure``, ``years`` and ``growth``. The band is simulated, or with
    ``exact`` it is computed by `ecrp` for each cell and draw, which takes a second for every two thousand or
    so of those.

    Returns
    -------
    mean, lower, median, upper : (year, sex, age)
        Deaths per person-year from ``causes``. The band holds the share ``level`` of outcomes.
    margin_lower, margin_upper : (year, sex, age)
        The security margins that the band implies: its limits as q = 1 − exp(−m), relative to the mean's.
    share : (year, sex, age, source)
        The band's width with the mean parameters and no change of trend; what ``growth`` or a random
        trend adds; and what the draws' parameters add, each as a share of the whole width.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(200, seed=1)
    >>> band = mp.forecast_rates(fit, years=range(2012, 2022), seed=1).sel(year=2021, sex="male", age=65)
    >>> bool(band["lower"] < band["median"] < band["upper"])
    True
    """
    check_level(level)
    exposure, chosen = exposure_in(fit, exposure, years), cause_mask(fit, causes)
    steer(fit, exposure["year"].values, "rates" if chosen.all() else "causes")
    levels, seed = np.array([(1 - level) / 2, 0.5, (1 + level) / 2]), choose_seed(seed)
    means, limits = np.empty(exposure.shape), np.empty((len(SOURCES), 3, *exposure.shape))
    calm = central(fit)
    for i, cells in enumerate(exposure):
        expected, variance = (x[..., chosen] for x in year_model(fit, cells, growth))
        plain = fit.variances().values.mean(axis=(0, 1))[None, chosen]
        means[i], total = expected.sum(axis=-1).mean(axis=0), expected.sum(axis=-1, keepdims=True)
        average = expected.mean(axis=0, keepdims=True)
        usual = _expected_total(calm, cells, chosen)
        surprise = np.divide(total, usual, out=np.ones_like(total), where=total > 0)
        wandering = average * surprise / surprise.mean(axis=0) if fit.wanders else average
        stages = ((average, plain), (wandering, variance.mean(axis=0)[None]), (expected, variance))
        for j, (deaths, of_factors) in enumerate(stages):
            rng = None if exact else np.random.default_rng([seed, i])
            # Each cell has a band of its own, so its own noise can join the factor.
            limits[j, :, i] = _quantiles(deaths, of_factors + fit.cell_noise**2, levels, rng)
    person_years = exposure.where(exposure > 0)
    mean, lower, median, upper = (person_years.copy(data=x) / person_years for x in (means, *limits[-1]))
    widths = np.minimum.accumulate((limits[:, 2] - limits[:, 0])[::-1])[::-1]
    share = np.diff(widths, axis=0, prepend=0) / np.where(widths[-1] > 0, widths[-1], np.nan)
    result = xr.Dataset({"mean": mean, "lower": lower, "median": median, "upper": upper})
    for name in ("lower", "upper"):
        result[f"margin_{name}"] = np.expm1(-result[name]) / np.expm1(-mean) - 1
    result["share"] = ((*exposure.dims, "source"), np.moveaxis(share, 0, -1))
    attrs = {
        "level": level,
        "growth": growth,
        "seed": seed,
        "total": int(chosen.all()),
        "causes": fit.data.deaths["cause"].values[chosen].tolist(),
    }
    attrs |= {"simulated": int(fit.data.simulated), "converged": int(fit.convergence.converged)}
    return result.assign_coords(source=list(SOURCES)).assign_attrs(attrs)


def _expected_total(fit: Projection, exposure: xr.DataArray, chosen: np.ndarray) -> np.ndarray:
    """One year's deaths of the ``chosen`` causes, as (draw, sex, age, 1)."""
    if not chosen.all():
        return year_model(fit, exposure, 0.0)[0][..., chosen].sum(axis=-1, keepdims=True)
    # The causes' shares are most of the work, and they add up to 1.
    grid = fit.data.deaths.indexes
    sexes = grid["sex"].get_indexer(exposure["sex"].values)
    ages = grid["age"].get_indexer(exposure["age"].values)
    rates = central_rates(fit, int(exposure["year"])).reshape(fit.draws, len(grid["sex"]), -1)
    return (rates[:, sexes][..., ages] * np.nan_to_num(exposure.values))[..., None]


def _quantiles(
    expected: np.ndarray, variance: np.ndarray, levels: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Of the deaths as (level, sex, age), from (draw, sex, age, cause) and (draw, cause). No rng is exact."""
    variance = np.broadcast_to(variance, (len(expected), variance.shape[1]))
    if rng is None:
        cells = np.moveaxis(expected.reshape(len(expected), -1, expected.shape[-1]), 1, 0)
        found = [count_distribution(cell, variance).predictive.quantile(levels) for cell in cells]
        return np.transpose(found).reshape(len(levels), *expected.shape[1:3])
    draws = np.tile(np.arange(len(expected)), -(-_SIMULATIONS // len(expected)))
    counts = rng.poisson(np.einsum("dsac,dc->dsa", expected[draws], draw_factors(rng, variance[draws])))
    return np.quantile(counts, levels, axis=0, method="inverted_cdf")
