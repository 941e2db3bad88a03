"""Data that have labels and no counts: those of a fit that was saved without them, or of a life table."""

from __future__ import annotations

import itertools
from typing import NoReturn

import numpy as np
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.outliers import estimate_loadings, estimate_volatilities, share_jumps, unusual_years
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option

_UNMISTAKABLE = 10  # deaths a year, beside which a year with none is no chance
_VERY_OLD = 90
_SAVED_WITHOUT = "this fit was saved without its data"
_OF_A_PORTFOLIO = Note("a portfolio's fit holds them only if it was saved with", Option("data", True))
_FEW_LIVES = 10  # person-years
_POOLED_AGES = 10


class Withheld(MortalityData):
    """Labels only. Deaths and exposure are NaN, and whatever needs them says so, with the ``reason``."""

    labels: xr.Dataset
    reason: str

    def __init__(self, labels: xr.Dataset, reason: str = _SAVED_WITHOUT) -> None:
        dims = ("year", "sex", "age", "cause")
        deaths = xr.DataArray(
            np.full([labels.sizes[dim] for dim in dims], np.nan), labels.coords, dims, "deaths"
        )
        exposure = deaths.isel(cause=0, drop=True).rename("exposure")
        vars(self).update(
            deaths=deaths,
            exposure=exposure,
            _raw_exposure=exposure,
            simulated=bool(labels.attrs["simulated"]),
            labels=labels,
            reason=_OF_A_PORTFOLIO if "rough_exposure" in labels else reason,
        )

    def saved(self, name: str, *dims: str) -> np.ndarray:
        """A variable of `labels_of`, or ones where a life table or an older file lacks it."""
        if name in self.labels:
            return self.labels[name].values
        return np.ones([self.labels.sizes[dim] for dim in dims])

    def years_of(self, event: str) -> list[int]:
        return self.labels["year"].values[self.labels[event] > 0].tolist() if event in self.labels else []

    @property
    def observed(self) -> NoReturn:
        self.refuse("This")

    def to_dataset(self) -> xr.Dataset:
        return labels_of(self).assign(rough_exposure(self))

    def refuse(self, purpose: str) -> NoReturn:
        raise DataError(Note(f"{purpose} needs the deaths and exposure, and", self.reason, "."))

    def _derive(self, deaths: xr.DataArray, exposure: xr.DataArray, *notes: str) -> NoReturn:
        self.refuse("This")


def has_counts(data: MortalityData) -> bool:
    return not isinstance(data, Withheld)


def require_counts(data: MortalityData, purpose: str) -> None:
    if isinstance(data, Withheld):
        data.refuse(purpose)


def labels_of(data: MortalityData) -> xr.Dataset:
    attrs = {"simulated": int(data.simulated), "withheld": 1}
    outline = {
        "age_share": (("sex", "age"), age_shares(data)),
        "with_data": (("sex", "age"), ages_with_data(data).astype("int8")),
        "in_use": (("year", "cause"), causes_in_use(data).astype("int8")),
        "loading": ("cause", cause_loadings(data)),
        "volatility": ("cause", cause_volatilities(data)),
        "spike": ("year", np.isin(data.deaths["year"], spike_years(data)).astype("int8")),
        "jump": ("year", np.isin(data.deaths["year"], jump_years(data)).astype("int8")),
    }
    return xr.Dataset(outline, data.deaths.coords, attrs)


def latest_exposure(data: MortalityData, purpose: str) -> np.ndarray:
    """(sex, age): the last known exposure, or what a portfolio's saved fit kept of it."""
    if isinstance(data, Withheld) and "rough_exposure" in data.labels:
        return data.saved("rough_exposure")
    require_counts(data, purpose)
    values = data.exposure.values
    latest = len(values) - 1 - np.isfinite(values[::-1]).argmax(axis=0)
    return np.take_along_axis(values, latest[None], axis=0)[0]


def rough_exposure(data: MortalityData) -> dict[str, xr.Variable]:
    """The last exposure in whole person-years, as a variable to save. A fraction can be one life's date.

    Within each ten years of age, the ages with few lives share their total evenly.
    """
    if isinstance(data, Withheld):
        return {name: data.labels[name].variable for name in ["rough_exposure"] if name in data.labels}
    exact = np.nan_to_num(latest_exposure(data, "This"))
    rough, bands = exact.round(), data.deaths["age"].values // _POOLED_AGES
    for sex, band in itertools.product(range(len(exact)), np.unique(bands)):
        if (few := (bands == band) & (exact[sex] < _FEW_LIVES)).any():
            total = exact[sex, few].sum()
            rough[sex, few] = max(total.round(), 1) / few.sum() if total else np.nan
    return {"rough_exposure": xr.Variable(("sex", "age"), rough)}


def age_shares(data: MortalityData) -> np.ndarray:
    """Each (sex, age)'s share of the deaths, above 0, and too rough to give the counts away."""
    if isinstance(data, Withheld):
        return data.saved("age_share", "sex", "age")
    deaths = np.nansum(data.deaths.values, axis=(0, 3)) + 1
    return np.exp(np.round(np.log(deaths / deaths.sum()), 1))


def ages_with_data(data: MortalityData) -> np.ndarray:
    """(sex, age): False with no exposure, and from the age above 90 at which few deaths are left."""
    if isinstance(data, Withheld):
        return data.saved("with_data", "sex", "age") > 0
    later = np.cumsum(np.nansum(data.deaths.values, axis=(0, 3))[:, ::-1], axis=1)[:, ::-1]
    known = data.observed.any(("year", "cause")).values
    ample = known & ((later >= _UNMISTAKABLE) | (data.deaths["age"].values <= _VERY_OLD))
    return np.where(ample.any(axis=1, keepdims=True), ample, True)


def cause_loadings(data: MortalityData) -> np.ndarray:
    return data.saved("loading", "cause") if isinstance(data, Withheld) else estimate_loadings(data)


def cause_volatilities(data: MortalityData) -> np.ndarray:
    return data.saved("volatility", "cause") if isinstance(data, Withheld) else estimate_volatilities(data)


def spike_years(data: MortalityData) -> list[int]:
    """The unusual years that an ordinary one has followed. Until then one may be a break in the data."""
    if isinstance(data, Withheld):
        return data.years_of("spike")
    unusual = unusual_years(data)
    years = data.deaths["year"].values[data.observed.any(("sex", "age", "cause")).values]
    return [year for year in unusual if year < max(set(years) - set(unusual))]


def jump_years(data: MortalityData) -> list[int]:
    return data.years_of("jump") if isinstance(data, Withheld) else share_jumps(data, causes_in_use(data))


def causes_in_use(data: MortalityData) -> np.ndarray:
    """(year, cause): False for a cause with no death at all, and before it starts or after it ends.

    Saved fits rest on this rule: never change it.
    """
    if isinstance(data, Withheld):
        return data.saved("in_use", "year", "cause") > 0
    deaths, counted = np.nansum(data.deaths.values, axis=(1, 2)), data.observed.any(("sex", "age")).values
    in_use = np.tile(deaths.any(axis=0) | ~counted.any(axis=0) | ~deaths.any(), (len(deaths), 1))
    for k in np.flatnonzero(deaths.any(axis=0)):
        first, last = np.flatnonzero(deaths[:, k])[[0, -1]]
        if deaths[first : last + 1, k].mean() >= _UNMISTAKABLE:
            in_use[:first, k] = not counted[:first, k].any()
            in_use[last + 1 :, k] = not counted[last + 1 :, k].any()
    return in_use | ~in_use.any(axis=1, keepdims=True)
