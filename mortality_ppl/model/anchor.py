"""Keeping the realised factors around 1.

Scaling a cause's weight down and its factors up changes the likelihood only through the softmax's
normaliser. Where the trend cannot follow the data, the posterior uses that to bend the rates, and
the factors come out at 0.2 or 10 in every year. Forecasts take them as 1, and miss by as much.
With one cause the factor can take up a part of the trend in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import Array
from mortality_ppl.model.regression import regress
from mortality_ppl.model.surface import expected_by_factor

TIGHTNESS = 0.3  # of a standard error


@dataclass(frozen=True)
class Anchor:
    """The mean and the slope, over the years, of each factor's observed less expected deaths."""

    design: Design

    def _scores(self, expected: Array) -> Array:
        """Mean and slope in standard errors, as (..., 2, factor), given ρ as (..., year, factor)."""
        basis, scale = self.measure
        return basis @ ((self.design.factor_deaths - expected) / scale)

    def log_prior(self, expected: Array) -> Array:
        return -0.5 * ((self._scores(expected) / TIGHTNESS) ** 2).sum()

    def drifting(self, posterior: xr.Dataset, limit: float) -> list[str]:
        """The factors beyond ``limit``, where the rates or the weights are free to trade against them."""
        design = self.design
        priors = self.design.spec.priors
        chosen = set() if isinstance(priors, str) else set(priors or ())
        if (
            not design.factors
            or design.stochastic_shares
            or len(design.years) < 6
            or chosen & {"alpha", "beta", "u", "v"}
        ):
            return []
        expected = expected_by_factor(design, posterior).mean(axis=(0, 1))
        beyond = np.abs(self._scores(expected)).max(axis=0) > limit
        return [name for name, out in zip(design.factors, beyond, strict=True) if out]

    @cached_property
    def measure(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the slope as rows (2, year), and a year's standard error (year, factor)."""
        deaths = self.design.factor_deaths
        loading = self.design.loading
        rough = regress(self.design).expected.sum(axis=(1, 2)) @ loading
        seen = rough > 0
        rough = np.maximum(rough, 1.0)
        basis = np.linalg.qr(np.vander(np.arange(len(deaths), dtype=float), 2, increasing=True))[0].T
        ratio = seen * (deaths / rough - 1)
        residual = ((ratio - basis.T @ basis @ ratio) ** 2).sum(axis=0) / max(len(deaths) - 2, 1)
        return basis, rough * np.sqrt(np.maximum(residual, (seen / rough).mean(axis=0) + 1e-12))
