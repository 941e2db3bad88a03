"""Death rates on a standard population."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import BOTH_SEXES, MortalityData, age_groups, periods
from mortality_ppl.data.withheld import require_counts
from mortality_ppl.errors import DataError
from mortality_ppl.notes import keeps_notes, state
from mortality_ppl.projection.base import (
    Years,
    central_rates,
    checked_years,
    nearest_exposure,
    warn_of_ranges,
)
from mortality_ppl.projection.by_population import for_each_population
from mortality_ppl.projection.causes import Subject, ages_of, data_of, labelled, labels_of
from mortality_ppl.projection.observed import period_of

_PER = 100_000
# By name: the lowest ages, of which the last is open, and their weights.
_STANDARDS = {
    # Eurostat's revision of 2013.
    "esp2013": (
        [0, 1, *range(5, 100, 5)],
        "1000 4000 5500 5500 5500 6000 6000 6500 7000 7000 7000 7000 6500 6000 5500 5000 4000 2500 "
        "1500 800 200",
    ),
    # The World Health Organization's, of the world from 2000 to 2025.
    "who": (
        [*range(0, 105, 5)],
        "8860 8690 8600 8470 8220 7930 7610 7150 6590 6040 5370 4550 3720 2960 2210 1520 910 440 150 40 5",
    ),
    # The United States' standard million of 2000.
    "us2000": (
        [0, 1, *range(5, 90, 5)],
        "13818 55317 72533 73032 72169 66478 64529 71044 80762 81851 72118 62716 48454 38793 34264 31773 "
        "26999 17842 15508",
    ),
}


@shows_progress("Standardising")
@for_each_population
@keeps_notes
def standardised_rates(
    subject: Subject,
    years: Years = None,
    *,
    standard: str | Mapping[int, float] | pd.Series = "esp2013",
    by_sex: bool = True,
) -> xr.DataArray:
    """Death rates on a standard age structure.

    Where the data's groups are finer than the standard's they are merged, and where they are wider the
    standard's weights are. Data that cover some ages only are standardised on those, with a note.

    Parameters
    ----------
    subject
        Observed data or a fit. Several populations add a dim "population".
    years
        By default those of the data, or the middle years of its periods. A fit reaches beyond them.
    standard
        "esp2013" for Europe, "who" for the world, or "us2000". Or your own weights by lowest age, of which
        the last is open.
    by_sex
        False gives both sexes together, as the sex "total": at each age, their deaths over their exposure. A
        forecast keeps the last mix of the sexes.

    Returns
    -------
    xarray.DataArray
        Deaths a year per 100,000 as (year, sex, cause). The causes add up to the rate of all causes. A fit's
        values have the chain and the draw in front. Observed ones have the coordinate ``standard_error``, of
        the Poisson counts.

    Examples
    --------
    >>> mp.standardised_rates(mp.simulate_population(seed=1, causes=["mental"]), standard="who").dims
    ('year', 'sex', 'cause')
    """
    data = data_of(subject)
    starts, weights = _weights(data, _standard(standard))
    attrs = {"standard": standard if isinstance(standard, str) else "your own", "per": _PER}
    attrs["ages"] = ages_of(data)
    labels = labels_of(subject, ("sex", "cause"))
    if not by_sex:
        if (sexes := labels["sex"].tolist()) != [BOTH_SEXES] and len(sexes) == 1:
            raise DataError(f"Rates of both sexes together need both, and these data are only {sexes[0]}.")
        labels["sex"] = np.array([BOTH_SEXES])
    if isinstance(subject, MortalityData):
        chosen, rates, variance = _observed(subject, years, starts, weights, by_sex)
        result = labelled(subject, "standardised_rate", rates, {"year": chosen} | labels, **attrs)
        return result.assign_coords(standard_error=(result.dims, np.sqrt(variance)))
    chosen = checked_years(subject, years)
    warn_of_ranges(subject, chosen, "causes")
    exposure = np.ones((len(chosen), *data.exposure.shape[1:]))
    if len(starts) < data.deaths.sizes["age"] or not by_sex:
        require_counts(data, "Merging the fit's sexes, or its age groups into the standard's,")
        exposure = nearest_exposure(data, chosen) + 1e-12
    merged = np.searchsorted(starts, np.arange(exposure.shape[-1]), side="right") - 1
    by_age = exposure * (weights / _merged(exposure, starts, by_sex))[..., merged]
    each_year = [
        np.einsum("cdtsa,cdtsak->cdtsk", own * central_rates(subject, year), subject.weights(year).values)
        for year, own in zip(chosen, by_age, strict=True)
    ]
    rates = np.concatenate(each_year, axis=2)
    rates = rates if by_sex else rates.sum(axis=3, keepdims=True)
    return labelled(subject, "standardised_rate", rates, {"year": chosen} | labels, **attrs)


def _merged(counts: np.ndarray, starts: np.ndarray, by_sex: bool) -> np.ndarray:
    """Counts (year, sex, age, ...), added up in the groups that begin at ``starts``."""
    counts = np.add.reduceat(counts, starts, axis=2)
    return counts if by_sex else counts.sum(axis=1, keepdims=True)


def _observed(
    data: MortalityData, years: Years, starts: np.ndarray, weights: np.ndarray, by_sex: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The years, the rates and their variances. They are NaN where a group has no rate."""
    require_counts(data, "Standardising observed rates")
    known = periods(data).index.to_numpy()
    chosen = known if years is None else np.atleast_1d(years if np.isscalar(years) else list(years))
    table = data.to_dataset().sel(year=[period_of(data, year) for year in chosen])
    deaths = _merged(table["deaths"].where(table["exposure"] != 0, 0).values, starts, by_sex)
    exposure = _merged(table["exposure"].values, starts, by_sex)
    each = (weights / np.where(exposure > 0, exposure, np.nan))[..., None]
    rates = (each * deaths).sum(axis=2)
    if (gaps := np.isnan(rates).any(axis=(1, 2))).any():
        state(
            f"In {gaps.sum()} year(s), the first being {chosen[gaps][0]}, an age group has no rate, so "
            "those are NaN."
        )
    return chosen, rates, (each**2 * deaths).sum(axis=2)


def _standard(standard: str | Mapping[int, float] | pd.Series) -> pd.Series:
    if isinstance(standard, str):
        if standard not in _STANDARDS:
            raise ValueError(
                f"standard must be one of {list(_STANDARDS)}, or weights by age, not {standard!r}"
            )
        ages, weights = _STANDARDS[standard]
        return pd.Series(np.array(weights.split(), float), ages)
    own = pd.Series(standard, dtype=float)
    if (
        own.index.dtype.kind not in "iu"
        or own.index.has_duplicates
        or not (np.isfinite(own) & (own >= 0)).all()
    ):
        raise ValueError(
            "a standard's weights are numbers from 0 up, by lowest age, such as {50: 3, 65: 2, 80: 1}"
        )
    return own.sort_index()


def _weights(data: MortalityData, standard: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The positions at which the merged groups begin, and their weights, which add up to 100,000."""
    ages, widths = age_groups(data)
    if ages[0] < standard.index[0]:
        raise DataError(
            f"The standard begins at age {standard.index[0]}, and the data at {ages[0]}. Select those."
        )
    starts = np.flatnonzero(np.isin(ages, standard.index) | (ages == ages[0]))
    # The standard's people below each age, spread evenly within a group. The open group counts as five years.
    limits = np.append(standard.index, standard.index[-1] + 5)
    below = np.interp(np.append(ages[starts], ages[-1] + widths[-1]), limits, np.append(0, standard.cumsum()))
    if below[-1] == below[0]:
        raise DataError("The standard has nobody at the data's ages.")
    if (part := (below[-1] - below[0]) / standard.sum()) < 1 - 1e-9:
        text = (
            f"These rates are per 100,000 people of the data's ages, {data.age_labels[0]} to "
            f"{data.age_labels[-1]}, who are {part:.0%} of the standard. They do not "
            "compare with rates of all ages."
        )
        state(text)
    return starts, _PER * np.diff(below) / (below[-1] - below[0])
