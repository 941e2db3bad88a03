"""From a design to its density, and from draws to the ArviZ tree of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.inference._kernel.density import Kernel, is_built_in
from mortality_ppl.inference.chains import Settings
from mortality_ppl.inference.density import Density
from mortality_ppl.inference.graph_coordinates import measure
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.inference.sampling import Located
from mortality_ppl.model.coordinates import Coordinates
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build
from mortality_ppl.model.likelihood import realised_factors
from mortality_ppl.model.regression import starting_values
from mortality_ppl.model.surface import expected_by_factor
from mortality_ppl.notes import Note, Option, note

_PLAIN_GRAPH = (
    "The posterior's mode was not found, so the graph's variables are on their usual scales. "
    "It is the same model, but PyMC's samplers will find it hard."
)


def density_of(design: Design, *, jacobian: bool = True, graph: pm.Model | None = None) -> Density:
    """The compiled kernel where it covers the model, and the PyMC graph elsewhere."""
    if graph is not None or not is_built_in(design):
        return Target(
            build(design) if graph is None else graph, starting_values(design.whole), jacobian=jacobian
        )
    design.check()
    return Kernel(design, starting_values(design.whole), jacobian=jacobian)


def note_general_route(design: Design) -> None:
    """Name what keeps a model off the compiled route, if anything does."""
    if is_built_in(design):
        return

    spec = design.spec

    def is_compiled(**changes: Any) -> bool:
        return is_built_in(Design(replace(spec, **changes)))

    if is_compiled(priors=None):
        chosen = spec.priors if isinstance(spec.priors, Mapping) else {}
        reasons = [
            f"the prior {x} of {name}" for name, x in chosen.items() if not is_compiled(priors={name: x})
        ]
    elif is_compiled(priors=None, components=()):
        general = [x for x in spec.components if not is_compiled(priors=None, components=[x])]
        reasons = [f"the component {type(x).__name__}" for x in general]
    else:
        reasons = [f"the trend {type(spec.trend).__name__}"]
    text = f"The compiled route does not cover {' or '.join(reasons)}."
    note(Note(text, "The general route was taken: it has the same posterior, and is slower.", caution=False))


def search_coordinates(density: Density, designs: dict[str, Design]) -> Coordinates | None:
    """Find the mode, and then `standard_coordinates`."""
    settings = Settings(draws=1, chains=1)
    with one_blas_thread():
        try:
            settings.check_memory(len(density.start))
            located = Located.of(density, designs, settings)
        except ValueError as error:
            note(f"{_PLAIN_GRAPH} The search said: {error}.")
            return None
        return standard_coordinates(located, designs)


def standard_coordinates(located: Located, designs: Mapping[str, Design]) -> Coordinates | None:
    """The coordinates for a graph, or None with a warning if the posterior has no peak at the mode found."""
    try:
        return measure(located.density, located.point, designs)
    except ValueError:
        note(_PLAIN_GRAPH)
        return None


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
    children = dict(groups)
    for name, own in data_groups(design).items():
        # A user's graph may have had data of its own, such as an opinion.
        others = groups.get(name, xr.Dataset()).drop_vars(list(own.variables), errors="ignore")
        children[name] = own.merge(others) if others else own
    return xr.DataTree.from_dict({"/": root, **children})


def data_groups(design: Design) -> dict[str, xr.Dataset]:
    return {
        "observed_data": design.data.deaths.to_dataset(name="deaths").copy(deep=True),
        "constant_data": design.data.exposure.to_dataset(name="exposure").copy(deep=True),
    }


def hard_parameters(design: Design) -> dict[str, str]:
    """By parameter, what in the data or the model may keep it from converging."""
    deaths = design.counts.deaths
    seen = design.counts.seen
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
