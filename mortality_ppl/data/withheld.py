"""The data of a fit that was saved without them."""

from __future__ import annotations

import numpy as np
import xarray as xr

from mortality_ppl.data.mortality import MortalityData


class Withheld(MortalityData):
    """Labels only. Deaths and exposure are NaN, and whatever needs them says so."""

    _withheld = True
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

    def to_dataset(self) -> xr.Dataset:
        return self.labels_of(self)

    def _age_shares(self) -> np.ndarray:
        return self._shares
