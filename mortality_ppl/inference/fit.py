"""The result of fitting a model."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.inference.convergence import Convergence
from mortality_ppl.model.surface import sampled_rates, sampled_weights

if TYPE_CHECKING:
    from mortality_ppl.inference.additive import AdditiveModel

type Years = int | Iterable[int] | np.ndarray | xr.DataArray | None


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Posterior draws of a model, or a point estimate as one draw.

    Attributes
    ----------
    model
        The specification, with its data.
    idata
        An ArviZ tree. ``posterior["lambda"]`` holds the realised factors: (chain, draw, year, factor).
    convergence
        The verdict. A fit that has not converged warns wherever it is used.
    """

    model: AdditiveModel
    idata: xr.DataTree
    convergence: Convergence = field(default_factory=Convergence)

    @property
    def data(self) -> MortalityData:
        return self.model.data

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of every parameter."""
        return self.idata["posterior"].to_dataset()

    @property
    def method(self) -> str:
        """How it was fitted: nuts, metropolis, mode or moments."""
        return str(self.idata.attrs.get("method", "given"))

    @property
    def standard_errors(self) -> xr.Dataset:
        """For the mode, from the curvature, and NaN at a boundary; for draws, their standard deviation."""
        self.convergence.warn()
        if "standard_errors" in self.idata:
            return self.idata["standard_errors"].to_dataset()
        if self.posterior.sizes["chain"] * self.posterior.sizes["draw"] == 1:
            raise ValueError("this estimate has no standard errors: use optimize() or sample()")
        return self.posterior.std(("chain", "draw"), ddof=1)

    def rates(self, years: Years = None) -> xr.DataArray:
        """Death rates a year, with every factor at its mean: (chain, draw, year, sex, age).

        They are central rates m under the Poisson likelihood and probabilities q under the Binomial.
        ``years`` may lie beyond the data, whose years are the default; ``inf`` gives the long-term limit.
        """
        years = self._years(years)
        return self._label("rate", sampled_rates(self.model, self.posterior, years), years)

    def weights(self, years: Years = None) -> xr.DataArray:
        """The share of each cause in the death rate: (chain, draw, year, sex, age, cause)."""
        years = self._years(years)
        return self._label("weight", sampled_weights(self.model, self.posterior, years), years)

    def variances(self) -> xr.DataArray:
        """σ² for each cause, which is 0 for a cause without a factor: (chain, draw, cause)."""
        self.convergence.warn()
        posterior = self.posterior
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], 0)
        sigma = posterior["sigma"].values if self.model.factors else np.zeros(shape)
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], "cause": list(self.model.causes)}
        return xr.DataArray(sigma**2 @ self.model._loading.T, coords, tuple(coords), name="variance")

    def thin(self, draws: int) -> Fit:
        """The same fit and verdict with about ``draws`` draws in all, evenly spaced in each chain."""
        if not isinstance(draws, int | np.integer) or draws < 1:
            raise ValueError(f"draws must be a whole number of at least 1, not {draws!r}")
        chains, length = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        kept = min(length, -(-draws // chains))
        return self._select(chain=slice(draws), draw=np.arange(kept) * length // kept)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file that `load` reads. An old file is replaced only once the new one is whole."""
        from mortality_ppl.inference.storage import save

        save(self, path)

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        drawn = f", {sizes['chain']} chains of {sizes['draw']:,} draws" if sizes["draw"] > 1 else ""
        return f"Fit ({self.method}{drawn})\n{self.convergence}\n{self.model}"

    def _select(self, **index: slice | np.ndarray) -> Fit:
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
