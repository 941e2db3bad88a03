"""From a fit's rates to one-year death probabilities."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from mortality_ppl.inference.fit import Fit, Years


def death_probabilities(fit: Fit, years: Years = None) -> xr.DataArray:
    """The probability q of dying within a year, with every factor at 1: (chain, draw, year, sex, age).

    A Poisson fit gives central rates m, and q = 1 − exp(−m): the force of mortality is constant within
    the year. A Binomial fit's rates are q already.
    """
    rates = fit.rates(years)
    values = rates.values if fit.model.binomial else -np.expm1(-rates.values)
    return rates.copy(data=values).rename("death_probability")
