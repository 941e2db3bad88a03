"""From a design to its density, and from draws to the ArviZ tree of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.fitting.density.base import Density
from mortality_ppl.fitting.density.kernel.density import Kernel, is_built_in
from mortality_ppl.fitting.density.target import Target
from mortality_ppl.fitting.moments import starting_values
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build
from mortality_ppl.model.likelihood import realised_factors
from mortality_ppl.model.surface import expected_by_factor
from mortality_ppl.notes import Note, Option


def density_of(design: Design, *, jacobian: bool = True, graph: pm.Model | None = None) -> Density:
    """The compiled kernel where it covers the model, and the PyMC graph elsewhere."""
    if graph is not None and not set(design.free) <= set(graph.named_vars):
        raise ValueError("graph must come from this model's build()")
    if graph is not None or not is_built_in(design):
        return Target(build(design) if graph is None else graph, starting_values(design), jacobian=jacobian)
    design.check()
    return Kernel(design, starting_values(design), jacobian=jacobian)


def with_factors(
    design: Design,
    posterior: xr.Dataset,
    rng: np.random.Generator | None,
    expected: np.ndarray | None = None,
) -> xr.Dataset:
    """Add the realised factors: draws from their conjugate posterior, or without ``rng`` its mean."""
    if not design.factors or "lambda" in posterior:
        return posterior
    expected = expected_by_factor(design, posterior) if expected is None else expected
    variance = posterior["sigma"].values[:, :, None] ** 2
    return assign_factors(design, posterior, realised_factors(rng, design.factor_deaths, expected, variance))


def assign_factors(design: Design, posterior: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    posterior = posterior.assign_coords(year=design.data.deaths["year"].values)
    return posterior.assign({"lambda": (("chain", "draw", "year", "factor"), values)})


def tree(design: Design, groups: Mapping[str, xr.Dataset], **attrs: Any) -> xr.DataTree:
    """The ArviZ tree with these groups and the data, and what is needed to repeat the run."""
    versions = {
        f"{name}_version".replace("-", "_"): version(name) for name in ("mortality-ppl", "pymc", "numpy")
    }
    root = xr.Dataset(attrs={**attrs, **versions, "simulated": int(design.data.simulated)})
    return xr.DataTree.from_dict({"/": root, **groups, **data_groups(design)})


def data_groups(design: Design) -> dict[str, xr.Dataset]:
    return {
        "observed_data": design.data.deaths.to_dataset(name="deaths").copy(deep=True),
        "constant_data": design.data.exposure.to_dataset(name="exposure").copy(deep=True),
    }


def hard_parameters(design: Design) -> dict[str, str]:
    """By parameter, what in the data or the model may keep it from converging."""
    deaths, seen, _ = design.counts
    grid = design.data.deaths
    found: dict[str, str] = {}
    sparse = np.argwhere(deaths.sum(axis=0) < 5)
    if len(sparse):
        sex, age, cause = sparse[0]
        found["alpha"] = Note(
            f"The data are sparse: {len(sparse)} series have under five deaths in all, the first being "
            f"{grid['sex'].values[sex]}, age {design.data.age_labels[age]}, {design.causes[cause]}.",
            "Use",
            Option("group_ages"),
            ",",
            Option("merge_causes"),
            "or",
            Option("smoothing"),
            ".",
        )
    if design.factors and (years := int(seen.any(axis=(1, 2, 3)).sum())) < 10:
        found["sigma"] = f"{years} years say little about the factors' variances: give sigma a tighter prior."
    if design.spec.priors == "flat":
        found["variance"] = "Flat priors can leave the posterior improper: try the default priors."
    found["zeta"] = found["phi"] = (
        "Data say little about where a trend bends: smooth zeta and eta, or fix them."
    )
    return found
