"""The slope and relative indices of inequality, over populations that lie in order on a scale."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.populations import check_order
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.errors import DataError
from mortality_ppl.model.design import POPULATION
from mortality_ppl.notes import keeps_notes, state
from mortality_ppl.projection.base import Projection, Years, checked_years, nearest_exposure
from mortality_ppl.projection.life_tables import life_expectancy
from mortality_ppl.projection.populations import GroupFit, is_simulated
from mortality_ppl.projection.standardised import standardised_rates

_UNITS = {"standardised_rate": "deaths a year per 100,000", "life_expectancy": "years"}


@keeps_notes
def inequality_indices(
    fits: GroupFit,
    years: Years = None,
    *,
    measure: Literal["standardised_rate", "life_expectancy"] = "standardised_rate",
    cause: str | None = None,
    standard: str | Mapping[int, float] | pd.Series = "esp2013",
    sizes: Mapping[str, float] | pd.Series | None = None,
) -> xr.Dataset:
    """The slope and relative indices of inequality, draw by draw, in the past and the future.

    The populations are lined up in their order from rank 0 to rank 1, each as wide as its share of the people
    and placed at its middle. The slope index is the slope of the measure on the rank, by least squares with
    those shares as weights. The relative index is exp of that slope for the measure's logarithm. So they are
    the difference and the ratio of the far end of the last population to the near end of the first.

    Parameters
    ----------
    fits
        Of several populations in the order of their scale, as from ``CoherentModel(deciles, ordered=True)``.
    years
        By default those of the data. They may lie beyond them.
    measure
        The rate of `standardised_rates`, or the complete period life expectancy at the data's lowest age.
    cause
        One cause's standardised rate. By default that of all causes.
    standard
        As for `standardised_rates`.
    sizes
        Each population's number of people, or share of them. By default its exposure in that year and sex.
        Forecasts keep the last.

    Returns
    -------
    xarray.Dataset
        "slope" and "relative" as (chain, draw, year, sex). The slope is in deaths a year per 100,000, or in
        years of life. With no inequality they are 0 and 1.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[]).select(ages=(80, None))
    >>> thirds = {f"third {i}": data.rescale({"other": 1 + i / 10}, before=2012) for i in (1, 2, 3)}
    >>> fits = mp.CoherentModel(thirds, ordered=True).sample(seed=1, sampler="laplace")
    >>> mp.inequality_indices(fits, [2011, 2030])["relative"].dims
    ('chain', 'draw', 'year', 'sex')
    """
    if not isinstance(fits, GroupFit):
        raise TypeError(f"inequality needs the fit of several populations, not a {type(fits).__name__}")
    if measure not in _UNITS:
        raise ValueError(f"measure must be one of {list(_UNITS)}, not {measure!r}")
    check_order(list(fits))
    first = next(iter(fits.values()))
    chosen = checked_years(first, years)
    causes = first.data.deaths["cause"].values.tolist()
    if cause is not None and (measure == "life_expectancy" or cause not in causes):
        raise ValueError(f"cause is for the standardised rate, and one of {causes}, unlike {cause!r}")

    def measured(fit: Projection) -> xr.DataArray:
        if measure == "life_expectancy":
            lowest = fit.data.deaths["age"].values[0]
            # Year by year, since only one age is kept.
            each = [life_expectancy(fit, [year]).sel(age=lowest, drop=True).copy() for year in chosen]
            return xr.concat(each, "year")
        return (
            standardised_rates(fit, chosen, standard=standard)
            .sel(cause=[cause] if cause else causes)
            .sum("cause")
        )

    shares = _shares(fits, chosen, sizes)
    values = xr.concat([measured(fit) for fit in fits.values()], POPULATION, join="exact")
    rank = shares.cumsum(POPULATION) - shares / 2 - 0.5
    weights = shares * rank / (shares * rank**2).sum(POPULATION)
    state(f"The indices compare the end of the scale at {list(fits)[-1]} with that at {next(iter(fits))}.")
    slope = xr.dot(values, weights, dim=POPULATION).drop_attrs().assign_attrs(units=_UNITS[measure])
    relative = np.exp(xr.dot(np.log(values), weights, dim=POPULATION)).drop_attrs()
    attrs = {
        "measure": measure,
        "simulated": int(is_simulated(fits)),
        "converged": int(fits.convergence.converged),
    }
    return xr.Dataset({"slope": slope, "relative": relative}, attrs=attrs).transpose(
        "chain", "draw", "year", "sex"
    )


def _shares(fits: GroupFit, years: np.ndarray, sizes: Mapping[str, float] | pd.Series | None) -> xr.DataArray:
    """Of the people: (population, year, sex), or by population alone if the ``sizes`` are given."""
    if sizes is not None:
        given = pd.Series(sizes, dtype=float).rename(str).reindex(list(fits))
        if (bad := ~(np.isfinite(given) & (given > 0))).any():
            raise ValueError(f"sizes needs a number above 0 for the population {given.index[bad][0]}")
        return xr.DataArray(given.to_numpy() / given.sum(), dims=POPULATION)
    if not all(has_counts(fit.data) for fit in fits.values()):
        raise DataError("This fit was saved without its data, so give the populations' sizes.")
    each = [
        xr.DataArray(
            nearest_exposure(fit.data, years).sum(axis=-1),
            {"year": years, "sex": fit.data.deaths["sex"].values},
        )
        for fit in fits.values()
    ]
    people = xr.concat(each, POPULATION, join="exact")
    return people / people.sum(POPULATION)
