"""A fit's death probabilities at single ages as one labelled array, for tests to select from."""

import numpy as np
import xarray as xr

from mortality_ppl.data.survival import MAX_AGE
from mortality_ppl.projection.base import checked_years
from mortality_ppl.projection.closure import table_ages
from mortality_ppl.projection.single_ages import yearly_mortality


def single_age_probabilities(fit, years, *, rule=None, closure="converging", max_age=MAX_AGE):
    years = checked_years(fit, years)
    tables = yearly_mortality(fit, years, rule=rule, closure=closure, max_age=max_age)
    coords = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    coords |= {"year": years, "sex": fit.data.deaths["sex"].values, "age": table_ages(fit, max_age)}
    return xr.DataArray(np.stack([q for _, q in tables], axis=2), coords, tuple(coords))
