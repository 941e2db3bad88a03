"""The period and cohort effects of an additive model's fit."""

from __future__ import annotations

import numpy as np
import xarray as xr

from mortality_ppl.data.container.withheld import age_shares
from mortality_ppl.fitting.projection.base import Projection, Years, checked_years
from mortality_ppl.model.components.birth_years import BirthYears
from mortality_ppl.model.components.cohorts import Cohorts
from mortality_ppl.model.design import Design
from mortality_ppl.model.surface import Surface


def effects(fit: Projection, design: Design, surface: Surface, years: Years) -> xr.Dataset:
    """`Fit.effects`."""
    years = checked_years(fit, years)
    data = fit.data
    shares = age_shares(data) / age_shares(data).sum(axis=1, keepdims=True)
    cohorts = [each for each in design.rate_components if isinstance(each, Cohorts | BirthYears)]

    def level(year: int) -> np.ndarray:
        logs = np.log(fit.rates(year).values) - surface.effect(cohorts, np.array([year]))
        return (logs * shares).sum(axis=-1)

    period = np.concatenate([level(year) for year in years], axis=2) - level(fit.next_year - 1)
    coords = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    found = xr.Dataset(
        {"period": (("chain", "draw", "year", "sex"), period)},
        {**coords, "year": years, "sex": data.deaths["sex"].values},
        {"simulated": int(data.simulated)},
    )
    draws = {str(name): variable.values for name, variable in fit.posterior.data_vars.items()}
    for each in cohorts:
        if isinstance(each, BirthYears):
            own = fit.posterior["gamma"].rename(cohort="birth") * xr.ones_like(found["sex"], dtype=float)
        else:
            values = each.by_birth(data, draws)[..., None] * (each.sizes * shares).sum(axis=-1)
            labels = {**coords, "birth": design.coords["birth"], "sex": found["sex"]}
            own = xr.DataArray(values, labels, tuple(labels))
        found["cohort"] = (
            found["cohort"] + own.reindex_like(found, fill_value=0) if "cohort" in found else own
        )
    return found
