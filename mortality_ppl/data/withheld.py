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

    shares: np.ndarray
    in_use: np.ndarray
    with_data: np.ndarray
    loadings: np.ndarray
    volatilities: np.ndarray
    spikes: list[int]
    jumps: list[int]
    rough_exposure: np.ndarray | None
    """(sex, age), if a portfolio's fit kept it."""
    reason: str

    def __init__(self, labels: xr.Dataset, reason: str = _SAVED_WITHOUT) -> None:
        dims = ("year", "sex", "age", "cause")
        deaths = xr.DataArray(
            np.full([labels.sizes[dim] for dim in dims], np.nan), labels.coords, dims, "deaths"
        )
        exposure = deaths.isel(cause=0, drop=True).rename("exposure")
        known = {"simulated": bool(labels.attrs["simulated"]), "shares": labels["age_share"].values}
        known["in_use"] = (
            labels["in_use"].values > 0 if "in_use" in labels else np.ones(deaths.shape[::3], bool)
        )
        known["with_data"] = (
            labels["with_data"].values > 0 if "with_data" in labels else np.ones(deaths.shape[1:3], bool)
        )
        for name, saved in (("loadings", "loading"), ("volatilities", "volatility")):
            known[name] = labels[saved].values if saved in labels else np.ones(labels.sizes["cause"])
        for name in ("spike", "jump"):
            known[f"{name}s"] = labels["year"].values[labels[name] > 0].tolist() if name in labels else []
        known["rough_exposure"] = labels["rough_exposure"].values if "rough_exposure" in labels else None
        reason = _OF_A_PORTFOLIO if "rough_exposure" in labels else reason
        vars(self).update(
            known, deaths=deaths, exposure=exposure, _raw_exposure=exposure, notes=(), reason=reason
        )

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
    if isinstance(data, Withheld) and data.rough_exposure is not None:
        return data.rough_exposure
    require_counts(data, purpose)
    values = data.exposure.values
    latest = len(values) - 1 - np.isfinite(values[::-1]).argmax(axis=0)
    return np.take_along_axis(values, latest[None], axis=0)[0]


def rough_exposure(data: MortalityData) -> dict[str, xr.Variable]:
    """The last exposure in whole person-years, as a variable to save. A fraction can be one life's date.

    Within each ten years of age, the ages with few lives share their total evenly.
    """
    if isinstance(data, Withheld):
        kept = data.rough_exposure
        return {} if kept is None else {"rough_exposure": xr.Variable(("sex", "age"), kept)}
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
        return data.shares
    deaths = np.nansum(data.deaths.values, axis=(0, 3)) + 1
    return np.exp(np.round(np.log(deaths / deaths.sum()), 1))


def ages_with_data(data: MortalityData) -> np.ndarray:
    """(sex, age): False with no exposure, and from the age above 90 at which few deaths are left."""
    if isinstance(data, Withheld):
        return data.with_data
    later = np.cumsum(np.nansum(data.deaths.values, axis=(0, 3))[:, ::-1], axis=1)[:, ::-1]
    known = data.observed.any(("year", "cause")).values
    ample = known & ((later >= _UNMISTAKABLE) | (data.deaths["age"].values <= _VERY_OLD))
    return np.where(ample.any(axis=1, keepdims=True), ample, True)


def cause_loadings(data: MortalityData) -> np.ndarray:
    return data.loadings if isinstance(data, Withheld) else estimate_loadings(data)


def cause_volatilities(data: MortalityData) -> np.ndarray:
    return data.volatilities if isinstance(data, Withheld) else estimate_volatilities(data)


def spike_years(data: MortalityData) -> list[int]:
    """The unusual years that an ordinary one has followed. Until then one may be a break in the data."""
    if isinstance(data, Withheld):
        return data.spikes
    unusual = unusual_years(data)
    years = data.deaths["year"].values[data.observed.any(("sex", "age", "cause")).values]
    return [year for year in unusual if year < max(set(years) - set(unusual))]


def jump_years(data: MortalityData) -> list[int]:
    return data.jumps if isinstance(data, Withheld) else share_jumps(data, causes_in_use(data))


def causes_in_use(data: MortalityData) -> np.ndarray:
    """(year, cause): False for a cause with no death at all, and before it starts or after it ends.

    Saved fits rest on this rule: never change it.
    """
    if isinstance(data, Withheld):
        return data.in_use
    deaths, counted = np.nansum(data.deaths.values, axis=(1, 2)), data.observed.any(("sex", "age")).values
    in_use = np.tile(deaths.any(axis=0) | ~counted.any(axis=0) | ~deaths.any(), (len(deaths), 1))
    for k in np.flatnonzero(deaths.any(axis=0)):
        first, last = np.flatnonzero(deaths[:, k])[[0, -1]]
        if deaths[first : last + 1, k].mean() >= _UNMISTAKABLE:
            in_use[:first, k] = not counted[:first, k].any()
            in_use[last + 1 :, k] = not counted[last + 1 :, k].any()
    return in_use | ~in_use.any(axis=1, keepdims=True)
