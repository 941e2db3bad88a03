"""The result of a fit's ``rates``, as a projection again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.data.container.withheld import Withheld
from mortality_ppl.fitting.projection.base import Projection, Use
from mortality_ppl.fitting.projection.verdict import verdict_in
from mortality_ppl.notes import Note, Option, notes_of

_DIMS = ("chain", "draw", "year", "sex", "age")


@dataclass(frozen=True)
class _Given:
    data: MortalityData
    likelihood: str


@dataclass(frozen=True, eq=False, repr=False)
class GivenRates(Projection):
    """It has the given years alone."""

    @classmethod
    def of(cls, rates: xr.DataArray) -> GivenRates:
        rates = rates.expand_dims([dim for dim in _DIMS if dim not in rates.dims]).transpose(*_DIMS)
        coords = {dim: rates[dim].values for dim in _DIMS[2:]} | {"cause": [ALL_CAUSES]}
        shares = {"age_share": (("sex", "age"), np.ones(rates.shape[3:]))}
        labels = xr.Dataset(shares, coords, {"simulated": rates.attrs.get("simulated", 0)})
        limits = np.asarray(rates.attrs["age_limits"], float)
        widths = np.diff(limits)[np.searchsorted(limits, coords["age"])]
        if not np.array_equal(np.diff(coords["age"]), widths[:-1]):
            raise ValueError(
                "these rates skip some ages, and a life table needs all between its first and last"
            )
        labels = labels.assign_coords(age_width=("age", widths))
        model = _Given(Withheld(labels, "rates have neither"), rates.attrs["likelihood"])
        draws = rates.assign_coords({dim: rates[dim].values for dim in _DIMS[:2]}).to_dataset(name="rate")
        return cls(
            model, xr.DataTree.from_dict({"posterior": draws}), verdict_in(rates.attrs), notes=notes_of(rates)
        )

    @property
    def wanders(self) -> bool:
        """Whatever is random in the future is in the draws already."""
        return self.draws > 1

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        return []

    def _rates(self, years: np.ndarray) -> np.ndarray:
        rates = self.posterior["rate"]
        if missing := [year for year in years if year not in rates["year"].values]:
            text = (
                f"These rates lack the year {missing[0]:g}. Give the fit itself, or for one year's rates use"
            )
            raise ValueError(Note(text, Option("basis", "period"), "."))
        return rates.sel(year=years).values


def are_rates(source: object) -> bool:
    """Whether it comes from a fit's ``rates``, perhaps through a selection or a mean over the draws."""
    if not isinstance(source, xr.DataArray) or source.name != "rate" or "age_limits" not in source.attrs:
        return False
    return {"year", "sex", "age"} <= set(source.coords) and set(source.dims) <= set(_DIMS)
