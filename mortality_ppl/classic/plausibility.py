"""Whether the rates of a classic fit could be real ones. A likelihood at its maximum does not say so.

Each sex, cause and age is held against the range of its own observed rates. That range is wide where
deaths are few or the past was rough, so noise raises no alarm.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.withheld import has_counts

YEARS_AHEAD = np.array([1, 2, 5, 10, 20, 30])
# How many times a rate may lie outside the observed range. The factors compound after a decade.
_CENTRE_FACTOR = 5.0
_BAND_FACTOR = 200.0
_DECADE = 10
_STANDARD_ERRORS = 4  # a handful of deaths allows a rate far below the observed one
_LOWEST_RATE = 1e-20  # where there are no deaths to go by


class Absurdity(NamedTuple):
    """The worst rate: what it is, its positions in the data, and its year."""

    what: str
    sex: int
    cause: int
    age: int
    year: int
    log_rate: float


def absurdity(data: MortalityData, fitted: np.ndarray, forecast: np.ndarray) -> Absurdity | None:
    """From log rates: ``fitted`` (sex, cause, year, age), and draws of the same in the `YEARS_AHEAD`."""
    years = data.deaths["year"].values
    later = years[-1] + YEARS_AHEAD
    decades = np.maximum(YEARS_AHEAD / _DECADE, 1)[:, None]
    lowest, highest = _observed_range(data)
    lower, median, upper = np.quantile(forecast, [0.05, 0.5, 0.95], axis=0)
    span = _years_of_data(data)
    checks = [
        ("fitted rate", fitted[:, :, span], years[span], np.log(_CENTRE_FACTOR)),
        ("median forecast", median, later, np.log(_CENTRE_FACTOR) * decades),
        ("upper end of the 90% band", upper, later, np.log(_BAND_FACTOR) * decades),
        ("lower end of the 90% band", lower, later, np.log(_BAND_FACTOR) * decades),
    ]
    for what, log_rates, labels, allowed in checks:
        excess = np.maximum(lowest - log_rates, log_rates - highest) / allowed
        excess = np.where(np.isfinite(log_rates), excess, np.inf)
        if excess.max() > 1:
            sex, cause, year, age = map(int, np.unravel_index(excess.argmax(), excess.shape))
            return Absurdity(what, sex, cause, age, int(labels[year]), log_rates[sex, cause, year, age])
    return None


def _years_of_data(data: MortalityData) -> slice:
    """From the first to the last. A group's years can reach far beyond those of one of its populations."""
    if not has_counts(data):
        return slice(None)
    seen = np.flatnonzero(data.observed.any(("sex", "age", "cause")))
    return slice(seen[0], seen[-1] + 1)


def _observed_range(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest log rate that the data show or allow: (sex, cause, 1, age)."""
    if not has_counts(data):
        return np.log([_LOWEST_RATE]), np.zeros(1)
    deaths = data.deaths.values
    exposure = data.exposure.values[..., None]
    counted = np.maximum(deaths, 0.5)
    crude = counted / exposure
    lowest = np.fmin.reduce(crude * np.exp(-_STANDARD_ERRORS / np.sqrt(counted)), axis=0)
    lowest = np.where(np.nansum(deaths, axis=0) > 0, lowest, _LOWEST_RATE)
    highest = np.nan_to_num(np.fmax.reduce(crude, axis=0), nan=1.0)
    return np.log(lowest).mT[:, :, None], np.log(highest).mT[:, :, None]
