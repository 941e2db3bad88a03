"""What every fitted model offers to forecasts, life tables and valuation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.inference.convergence import Convergence

type Years = int | Iterable[int] | np.ndarray | xr.DataArray | None


@dataclass(frozen=True, eq=False, repr=False)
class Forecaster(ABC):
    """Draws of death rates, cause weights and factor variances. ``model`` has ``data`` and ``likelihood``."""

    model: Any
    idata: xr.DataTree
    convergence: Convergence = field(default_factory=Convergence)

    @property
    def data(self) -> MortalityData:
        return self.model.data

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of every parameter."""
        return self.idata["posterior"].to_dataset()

    @abstractmethod
    def rates(self, years: Years = None) -> xr.DataArray:
        """Death rates a year: (chain, draw, year, sex, age)."""

    @abstractmethod
    def weights(self, years: Years = None) -> xr.DataArray:
        """The share of each cause in the death rate: (chain, draw, year, sex, age, cause)."""

    @abstractmethod
    def variances(self) -> xr.DataArray:
        """σ² for each cause: (chain, draw, cause)."""

    def thin(self, draws: int) -> Self:
        """The same fit and verdict with about ``draws`` draws in all, evenly spaced in each chain."""
        if not isinstance(draws, int | np.integer) or draws < 1:
            raise ValueError(f"draws must be a whole number of at least 1, not {draws!r}")
        chains, length = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        kept = min(length, -(-draws // chains))
        return self._select(chain=slice(draws), draw=np.arange(kept) * length // kept)

    @property
    def _draws(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    @property
    def _wanders(self) -> bool:
        """Whether each draw carries a random future, beside its parameters."""
        return "future" in self.posterior

    @property
    def _next_year(self) -> int:
        return int(self.data.deaths["year"][-1]) + 1

    def _central(self, after: int = 0) -> Self:
        """The same draws, with nothing unexpected in any but the first ``after`` years of their future."""
        if not self._wanders:
            return self
        idata = self.idata.copy()
        idata["posterior"] = self.posterior.assign_attrs(random_years=after)
        return replace(self, idata=idata)

    def _select(self, **index: slice | np.ndarray) -> Self:
        groups = {
            name: group.to_dataset().isel(index, missing_dims="ignore")
            for name, group in self.idata.children.items()
        }
        return replace(self, idata=xr.DataTree.from_dict({"/": xr.Dataset(attrs=self.idata.attrs), **groups}))

    def _years(self, years: Years) -> np.ndarray:
        self.convergence.warn()
        if years is None:
            return self.data.deaths["year"].values
        given = np.atleast_1d(
            years if isinstance(years, np.ndarray | xr.DataArray | float | int | np.number) else list(years)
        )
        if given.ndim != 1 or not given.size or given.dtype.kind not in "iuf":
            raise ValueError(f"years must be one calendar year or a list of them, not {years!r}")
        if (
            bad := ~((given == np.inf) | ((given >= 1000) & (given <= 3000) & (given == np.floor(given))))
        ).any():
            raise ValueError(f"years are whole calendar years, such as 2030, not {given[bad][0]:g}")
        return given.astype(float if np.isinf(given).any() else int)

    def _label(self, name: str, values: np.ndarray, years: np.ndarray) -> xr.DataArray:
        dims = ("chain", "draw", *self.data.deaths.dims)[: values.ndim]
        coords = {"chain": self.posterior["chain"], "draw": self.posterior["draw"], "year": years}
        coords |= {str(dim): self.data.deaths[dim] for dim in dims[3:]}
        return xr.DataArray(values, coords, dims, name=name, attrs={"simulated": int(self.data.simulated)})
