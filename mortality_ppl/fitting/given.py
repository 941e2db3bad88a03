"""What a user brings back from PyMC: a graph that they have changed, or their own draws of it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import DATA, is_surface
from mortality_ppl.notes import note


def check_graph(design: Design, graph: pm.Model) -> None:
    if not set(design.free) <= set(graph.named_vars):
        raise ValueError("graph must come from this model's build()")
    _compare_data(design, {data.name: data.eval() for data in graph.data_vars if data.name in DATA})


def given_groups(design: Design, idata: xr.DataTree) -> dict[str, xr.Dataset]:
    """Every group of these draws, without the posterior's rates and weights."""
    groups = {name: group.to_dataset() for name, group in idata.children.items()}
    posterior = groups.get("posterior", xr.Dataset())
    if missing := [name for name in design.free if name not in posterior]:
        raise ValueError(f"these are not draws of this model: they lack {', '.join(missing)}")
    surfaces = [name for name, values in posterior.items() if is_surface(str(name), values.dims[2:])]
    groups["posterior"] = posterior.drop_vars(surfaces)
    constant = groups.get("constant_data", xr.Dataset())
    if "mask" in constant:  # the graph's data, and not those of another fit
        data = {name: constant[name].values for name in DATA if name in constant}
        if "deaths" in groups.get("observed_data", ()):
            data["observed_deaths"] = groups["observed_data"]["deaths"].values
        _compare_data(design, data)
    return groups


def _compare_data(design: Design, data: Mapping[str, np.ndarray]) -> None:
    own = dict(zip(DATA, design.counts, strict=True))
    if changed := [name for name, values in data.items() if not np.array_equal(values, own[name])]:
        note(
            f"The graph's data differ from the model's, in {', '.join(changed)}. The draws follow the "
            "graph's data. The realised factors, the checks and the saved data follow the model's."
        )
