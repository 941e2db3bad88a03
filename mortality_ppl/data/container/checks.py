"""Bring arrays of deaths and exposure to the one layout that the models rely on, or refuse them."""

import numpy as np
import xarray as xr

from mortality_ppl.data.container.ages import age_label, infer_widths
from mortality_ppl.data.container.names import SEXES
from mortality_ppl.errors import DataError

DIMS = ("year", "sex", "age", "cause")


def checked_arrays(deaths: xr.DataArray, exposure: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Sorted float copies with gapless years and ``age_width``. Zero exposure is still zero."""
    deaths, exposure = _tidy(deaths, "deaths", DIMS), _tidy(exposure, "exposure", DIMS[:3])
    for dim in DIMS[:3]:
        if odd := np.setxor1d(deaths[dim].values, exposure[dim].values).tolist():
            raise DataError(f"Deaths and exposure differ in {dim}: only one of them has {odd[:5]}.")
    years = np.arange(deaths["year"].values[0], deaths["year"].values[-1] + 1)
    width = ("age", _widths(deaths, exposure))
    if len(years) > deaths.sizes["year"]:
        deaths, exposure = (a.reindex(year=years) for a in (deaths, exposure))
    deaths, exposure = (a.assign_coords(age_width=width) for a in (deaths, exposure))
    exposed = exposure.values[..., None] > 0
    _refuse(deaths, (deaths.values > 0) & ~exposed, "deaths without exposure")
    deaths.values = np.where(exposed, deaths.values, np.nan)
    if np.isnan(deaths.values).all():
        raise DataError("No cell has both deaths and exposure.")
    return deaths, exposure


def _tidy(array: xr.DataArray, name: str, dims: tuple[str, ...]) -> xr.DataArray:
    if not isinstance(array, xr.DataArray) or set(array.dims) != set(dims):
        raise DataError(f"{name} must be a DataArray with the dims {dims}.")
    if array.dtype.kind not in "iuf" or not array.size:
        raise DataError(f"{name} must hold numbers, and at least one.")
    coords: dict = {dim: _labels(array, name, dim) for dim in dims}
    if "age_width" in array.coords:
        if array["age_width"].dims != ("age",):
            raise DataError(f"{name}: age_width must have one value for each age.")
        coords["age_width"] = ("age", array["age_width"].values.astype(float))
    values = array.transpose(*dims).values.astype(float, order="C")
    array = xr.DataArray(values, coords, dims, name)
    if unsorted := [dim for dim in DIMS[:3] if (coords[dim][1:] < coords[dim][:-1]).any()]:
        array = array.sortby(unsorted)
    _refuse(array, array.values < 0, f"negative {name}")
    _refuse(array, array.values == np.inf, f"infinite {name}")
    return array


def _labels(array: xr.DataArray, name: str, dim: str) -> np.ndarray:
    if dim not in array.coords:
        raise DataError(f"{name} has no {dim} coordinate.")
    labels = np.asarray(array[dim].values)
    if dim in ("year", "age"):
        if labels.dtype.kind not in "iuf" or not ((labels >= 0) & (labels < 1e4) & (labels % 1 == 0)).all():
            raise DataError(f"{name}: each {dim} must be a whole number from 0 to 9999.")
        labels = labels.astype(np.int64)
    else:
        labels = np.array([str(label) for label in labels])
    if dim == "sex" and not set(labels) <= set(SEXES):
        raise DataError(f"{name}: sex must be 'female' or 'male', not {labels.tolist()}.")
    distinct, counts = np.unique(labels, return_counts=True)
    if (counts > 1).any():
        raise DataError(f"{name}: {dim} {distinct[counts > 1][0]} appears twice.")
    return labels


def _widths(deaths: xr.DataArray, exposure: xr.DataArray) -> np.ndarray:
    ages = deaths["age"].values
    given = [array["age_width"].values for array in (deaths, exposure) if "age_width" in array.coords]
    if not given:
        return infer_widths(ages)
    widths = given[0]
    if not ((widths >= 1) & (widths == np.floor(widths))).all():
        raise DataError("Each age_width must be a whole number of years, or inf for an open group.")
    if not np.array_equal(widths, given[-1]):
        raise DataError("Deaths and exposure differ in age_width.")
    for i in np.flatnonzero(np.diff(ages) != widths[:-1]):
        fault = "overlap" if ages[i] + widths[i] > ages[i + 1] else "leave a gap"
        first, second = age_label(ages[i], widths[i]), age_label(ages[i + 1], widths[i + 1])
        raise DataError(f"The age groups {first} and {second} {fault}.")
    return widths


def _refuse(array: xr.DataArray, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        first = np.argwhere(bad)[0]
        cell = ", ".join(f"{dim} {array[dim].values[i]}" for dim, i in zip(array.dims, first, strict=True))
        raise DataError(f"Found {problem} in {int(bad.sum()):,} cell(s), first at {cell}.")
