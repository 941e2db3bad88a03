"""From a PyMC model to draws, and from draws to the ArviZ tree of a fit."""

from __future__ import annotations

import secrets
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.model.arrays import Array
from mortality_ppl.model.likelihood import realised_factors
from mortality_ppl.model.specification import Specification
from mortality_ppl.model.surface import sampled_rates, sampled_weights

_CHUNK = 2**21  # cells times draws held at once


def choose_seed(seed: int | None) -> int:
    """The given seed or a fresh one, which the fit records so that any run can be repeated."""
    if seed is None:
        return secrets.randbits(31)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return int(seed)


def expected_deaths(spec: Specification, posterior: xr.Dataset) -> Iterator[np.ndarray]:
    """E m w as (chain, draw, year, sex, age, cause), 0 where masked, a few draws at a time."""
    _, seen, exposure = spec._counts
    years = spec.data.deaths["year"].values
    step = max(1, _CHUNK // (seen.size * posterior.sizes["chain"]))
    for first in range(0, posterior.sizes["draw"], step):
        part = posterior.isel(draw=slice(first, first + step))
        expected = sampled_weights(spec, part, years)
        expected *= (exposure * sampled_rates(spec, part, years))[..., None]
        expected *= seen
        yield expected


def expected_by_factor(spec: Specification, posterior: xr.Dataset) -> np.ndarray:
    """ρ, the expected deaths over sexes and ages: (chain, draw, year, factor)."""
    parts = [expected.sum(axis=(-3, -2)) @ spec._loading for expected in expected_deaths(spec, posterior)]
    return np.concatenate(parts, axis=1)


def factor_precisions(spec: Specification, model: pm.Model) -> Array:
    """How precisely a year's deaths give the level of each large cause, through its factor's noise."""
    deaths = spec._factor_deaths.mean(axis=0)
    (large,) = np.nonzero(deaths > 0.15 * deaths.sum())
    if spec.explicit_factors or not len(large):
        return None
    return 1 / (model["sigma"][large] ** 2 + 1 / deaths[large])


def with_factors(spec: Specification, posterior: xr.Dataset, rng: np.random.Generator | None) -> xr.Dataset:
    """Add the realised factors: draws from their conjugate posterior, or without ``rng`` its mean."""
    if not spec.factors or "lambda" in posterior:
        return posterior
    expected, variance = expected_by_factor(spec, posterior), posterior["sigma"].values[:, :, None] ** 2
    return assign_factors(spec, posterior, realised_factors(rng, spec._factor_deaths, expected, variance))


def assign_factors(spec: Specification, posterior: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    posterior = posterior.assign_coords(year=spec.data.deaths["year"].values)
    return posterior.assign({"lambda": (("chain", "draw", "year", "factor"), values)})


def tree(spec: Specification, groups: Mapping[str, xr.Dataset], **attrs: Any) -> xr.DataTree:
    """The ArviZ tree with these groups and the data, and what is needed to repeat the run."""
    versions = {
        f"{name}_version".replace("-", "_"): version(name) for name in ("mortality-ppl", "pymc", "numpy")
    }
    root = xr.Dataset(attrs={**attrs, **versions, "simulated": int(spec.data.simulated)})
    return xr.DataTree.from_dict({"/": root, **groups, **data_groups(spec)})


def data_groups(spec: Specification) -> dict[str, xr.Dataset]:
    return {
        "observed_data": spec.data.deaths.to_dataset(name="deaths").copy(deep=True),
        "constant_data": spec.data.exposure.to_dataset(name="exposure").copy(deep=True),
    }


def hard_parameters(spec: Specification) -> dict[str, str]:
    """By parameter, what in the data or the model may keep it from converging."""
    deaths, seen, _ = spec._counts
    grid, found = spec.data.deaths, {}
    sparse = np.argwhere(deaths.sum(axis=0) < 5)
    if len(sparse):
        sex, age, cause = sparse[0]
        found["alpha"] = (
            f"The data are sparse: {len(sparse)} series have under five deaths in all, the first being "
            f"{grid['sex'].values[sex]}, age {spec.data.age_labels[age]}, {spec.causes[cause]}. "
            "Use group_ages, merge_causes or smoothing."
        )
    if spec.factors and (years := int(seen.any(axis=(1, 2, 3)).sum())) < 10:
        found["sigma"] = f"{years} years say little about the factors' variances: give sigma a tighter prior."
    if spec.priors == "flat":
        found["variance"] = "Flat priors can leave the posterior improper: try the default priors."
    found["zeta"] = found["phi"] = (
        "Data say little about where a trend bends: smooth zeta and eta, or fix them."
    )
    return found
