"""The data of a fit that was saved without them."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.errors import DataError


class Withheld(MortalityData):
    """Labels only. Deaths and exposure are NaN, and whatever needs them says so."""

    _shares: np.ndarray

    def __init__(self, labels: xr.Dataset) -> None:
        dims = ("year", "sex", "age", "cause")
        deaths = xr.DataArray(
            np.full([labels.sizes[dim] for dim in dims], np.nan), labels.coords, dims, "deaths"
        )
        exposure = deaths.isel(cause=0, drop=True).rename("exposure")
        known = {"simulated": bool(labels.attrs["simulated"]), "_shares": labels["age_share"].values}
        vars(self).update(known, deaths=deaths, exposure=exposure, _raw_exposure=exposure, notes=())

    @staticmethod
    def labels_of(data: MortalityData) -> xr.Dataset:
        attrs = {"simulated": int(data.simulated), "withheld": 1}
        return xr.Dataset({"age_share": (("sex", "age"), data._age_shares())}, data.deaths.coords, attrs)

    @property
    def observed(self) -> xr.DataArray:
        self._require("This")

    def to_dataset(self) -> xr.Dataset:
        return self.labels_of(self)

    def __repr__(self) -> str:
        return "\n  ".join([*self._outline(), "deaths and exposure were left out when the fit was saved"])

    def _require(self, purpose: str) -> NoReturn:
        raise DataError(f"{purpose} needs the deaths and exposure, and this fit was saved without its data.")

    def _age_shares(self) -> np.ndarray:
        return self._shares

    def _derive(self, deaths: xr.DataArray, exposure: xr.DataArray, *notes: str) -> MortalityData:
        self._require("This")
