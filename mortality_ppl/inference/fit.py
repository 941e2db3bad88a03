"""The result of fitting a model."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.display import as_html
from mortality_ppl.inference.forecaster import Forecaster, Years
from mortality_ppl.model.design import Design
from mortality_ppl.model.surface import Surface


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Forecaster):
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

    model: Any

    @cached_property
    def _design(self) -> Design:
        return Design(self.model)

    @cached_property
    def _surface(self) -> Surface:
        return Surface(self._design, self.posterior)

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "idata": self.idata, "convergence": self.convergence}

    @property
    def method(self) -> str:
        """How it was fitted: nuts, metropolis, laplace, mode or moments."""
        return str(self.idata.attrs.get("method", "given"))

    @property
    def standard_errors(self) -> xr.Dataset:
        """For the mode, from the curvature, and NaN at a boundary; for draws, their standard deviation."""
        self.convergence.warn()
        if "standard_errors" in self.idata:
            return self.idata["standard_errors"].to_dataset()
        if self._draws == 1:
            raise ValueError("this estimate has no standard errors: use optimize() or sample()")
        return self.posterior.std(("chain", "draw"), ddof=1)

    def rates(self, years: Years = None) -> xr.DataArray:
        """Death rates a year, with every factor at its mean: (chain, draw, year, sex, age).

        They are central rates m under the Poisson likelihood and probabilities q under the Binomial.
        ``years`` may lie beyond the data, whose years are the default; ``inf`` gives the long-term limit.
        """
        years = self._years(years)
        return self._label("rate", self._surface.rates(years), years)

    def weights(self, years: Years = None) -> xr.DataArray:
        """The share of each cause in the death rate: (chain, draw, year, sex, age, cause)."""
        years = self._years(years)
        return self._label("weight", self._surface.weights(years), years)

    def variances(self) -> xr.DataArray:
        """σ² for each cause, which is 0 for a cause without a factor: (chain, draw, cause)."""
        self.convergence.warn()
        posterior = self.posterior
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], 0)
        sigma = posterior["sigma"].values if self.model.factors else np.zeros(shape)
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], "cause": list(self.model.causes)}
        return xr.DataArray(sigma**2 @ self._design.loading.T, coords, tuple(coords), name="variance")

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write one NetCDF file that `load` reads. An old file is replaced only once the new one is whole.

        ``data=False`` leaves out the deaths and exposure. Rates, life tables and losses need neither.
        """
        from mortality_ppl.inference.storage import save

        save(self, path, data)

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        drawn = f", {sizes['chain']} chains of {sizes['draw']:,} draws" if sizes["draw"] > 1 else ""
        return f"Fit ({self.method}{drawn})\n{self.convergence}\n{self.model}"

    def _repr_html_(self) -> str:
        rows = {}
        for name, variable in self.posterior.data_vars.items():
            means = variable.values.mean(axis=(0, 1))
            rows[name] = {"values": means.size, "lowest mean": means.min(), "highest mean": means.max()}
        scores = self.convergence.table.groupby(lambda label: label.partition("[")[0])
        worst = scores.agg({"r_hat": "max", "ess_bulk": "min"}).round({"r_hat": 3, "ess_bulk": 0})
        table = pd.DataFrame.from_dict(rows, "index").join(worst).dropna(axis="columns", how="all")
        return as_html(repr(self), table, converged=self.convergence.converged)
