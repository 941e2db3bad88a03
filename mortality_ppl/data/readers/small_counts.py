"""Cells that have no count because it is small. Masked, they would bias a rare cause upwards."""

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.notes import Note, note

_COMMON = 20  # deaths, beside which a year with none is no chance
_THRESHOLDS = (3, 11)  # below which publishers suppress a count
_NEAR_THRESHOLD = 5  # so many counts just above it show that there is one
_STEPS = 50


def with_small_counts(
    counts: xr.DataArray, has_row: np.ndarray, lived: np.ndarray, name: str
) -> xr.DataArray:
    """``counts`` and ``has_row`` are (year, sex, age, cause), and ``lived`` is (year, sex, age).

    The file's own counts show what it leaves out: zeros if it has ones and no zero, and whatever is below a
    threshold if they stop short at one.
    """
    values = counts.values
    known = ~np.isnan(values)
    covered = has_row.any(axis=(2, 3), keepdims=True) & has_row.any(axis=(0, 1, 3), keepdims=True)
    holes = ~known & covered & (lived > 0)[..., None]
    is_total = (counts["cause"].values == ALL_CAUSES) & (values.shape[-1] > 1)
    holes[..., is_total] = False
    if not holes.any() or not (values > 0).any():
        return counts
    least = values[values > 0].min()
    has_zeros = bool((values == 0).any())
    if least < _THRESHOLDS[0]:
        holes &= ~has_row & (not has_zeros) & ~_is_common(values, has_row)
        filled = np.where(holes, 0.0, values)
        text = f"it has no row of 0 deaths, so its {holes.sum():,} absent rows are read as 0"
    elif (
        round(least) <= _THRESHOLDS[1] and ((values >= least) & (values < least + 3)).sum() >= _NEAR_THRESHOLD
    ):
        highest = round(least) - 1  # deaths of unknown age may have raised it a little
        estimates = _censored_means(values, holes, lived, int(has_zeros), highest)
        filled = _within_total(np.where(holes, estimates, values), holes, is_total)
        holes &= ~np.isnan(filled)
        text = f"{holes.sum():,} counts below {highest + 1} are withheld, and are estimated from the others"
    else:
        return counts
    if holes.any():
        note(Note(f"{name}: {text}.", caution=False))
    return counts.copy(data=filled)


def lacks_only_zeros(rows: pd.DataFrame, groups: list) -> pd.Series:
    """For rows of deaths by group, whether the groups with no row for that cell evidently had no deaths."""
    value = rows["value"]
    if not 0 < value.min() < _THRESHOLDS[0]:
        return pd.Series(False, rows.index)
    series = [rows[key] for key in ("sex", "age", "cause")]
    cell = [rows["year"], *series]
    named = rows["group"].where(rows["group"].isin(groups))
    common = named.where(value.groupby([rows["group"], *series]).transform("median") >= _COMMON)
    return (
        (named.groupby([rows["year"], rows["sex"]]).transform("nunique") == len(groups))
        & (common.groupby(cell).transform("nunique") == common.groupby(series).transform("nunique"))
        & value.notna().groupby(cell).transform("all")
    )


def _is_common(values: np.ndarray, has_row: np.ndarray) -> np.ndarray:
    """Whether the nearest years with a count have many deaths, once the cause has come into use."""
    nearest = []
    for ordered in (values.copy(), values[::-1].copy()):
        for year in range(1, len(ordered)):
            ordered[year] = np.where(np.isnan(ordered[year]), ordered[year - 1], ordered[year])
        nearest.append(ordered)
    begun = np.logical_or.accumulate(has_row.any(axis=(1, 2), keepdims=True))
    return begun & (np.fmin(nearest[0], nearest[1][::-1]) >= _COMMON)


def _censored_means(
    values: np.ndarray, holes: np.ndarray, lived: np.ndarray, lowest: int, highest: int
) -> np.ndarray:
    """Each hole's Poisson mean given that it lies within the limits; NaN where that is not credible.

    A cause's rate is a level by sex and age times one by year, fitted by EM to the counts and the holes.
    """
    from scipy.stats import poisson

    counted = np.broadcast_to(~np.isnan(values).all(axis=0), values.shape)
    if not lowest:  # an age that is withheld in every year could be anything down to 0
        holes = holes & counted
    exposure = np.where(holes | ~np.isnan(values), np.nan_to_num(lived)[..., None], 0.0)
    filled = np.where(holes, (lowest + highest) / 2, np.nan_to_num(values))
    by_year = np.ones(())
    for _ in range(_STEPS):
        level = filled.sum(axis=0) / np.maximum((exposure * by_year).sum(axis=0), 1e-300)
        expected = np.maximum((exposure * level).sum(axis=(1, 2), keepdims=True), 1e-300)
        by_year = filled.sum(axis=(1, 2), keepdims=True) / expected
        mean = np.maximum((exposure * level * by_year)[holes], 1e-6)
        chance = poisson.cdf(highest, mean) - poisson.cdf(lowest - 1, mean)
        moment = mean * poisson.cdf(highest - 1, mean)
        # A hole among large counts has some other reason, and must not pull them down.
        credible = poisson.cdf(highest, mean) > 1e-3
        filled[holes] = np.where(credible, moment / np.maximum(chance, 1e-300), mean)
    estimates = np.full(values.shape, np.nan)
    below = poisson.cdf(highest, mean[counted[holes]])
    if below.size and below.mean() > 0.05:  # or else the holes fall at random
        estimates[holes] = np.where(credible, filled[holes], np.nan)
    return estimates


def _within_total(values: np.ndarray, holes: np.ndarray, is_total: np.ndarray) -> np.ndarray:
    """The holes share no more than a stated total leaves, and all of it if the causes are complete."""
    if not is_total.any():
        return values
    stated = np.where(holes, 0, values)
    room = stated[..., is_total] - stated[..., ~is_total].sum(axis=-1, keepdims=True)
    whole = room[~holes.any(axis=-1, keepdims=True) & ~np.isnan(room)]
    complete = (whole.size > 0 and (whole < 0.5).all()) & ~np.isnan(room)
    shares = np.where(holes, np.nan_to_num(values, nan=1.0), 0)
    scale = room.clip(0) / np.maximum(shares.sum(axis=-1, keepdims=True), 1e-12)
    return np.where(holes, np.where(complete, shares * scale, values * np.fmin(scale, 1)), values)
