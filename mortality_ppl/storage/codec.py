"""A model's options as JSON. Reading it runs no code from the file and imports nothing."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.errors import DataError
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.covariate import Covariate, MemberCovariate
from mortality_ppl.model.presets.member import MemberTrend
from mortality_ppl.model.presets.ordered import OrderedTrend
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.priors import Prior, Smoothing
from mortality_ppl.model.trend import ArctanTrend, Trend
from mortality_ppl.storage.released import migrations

_PACKAGE = "mortality_ppl"
_BUILT_IN: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        ArctanTrend,
        StochasticTrend,
        MemberTrend,
        OrderedTrend,
        ReferenceTrend,
        Covariate,
        MemberCovariate,
        *migrations.TRENDS,
    )
}
"""The package's own trends and components that a model may hold. A user's are found once they are defined."""


def encode(value: Any) -> Any:
    """Plain JSON values; everything else becomes an object with a "type"."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | range):
        return [encode(item) for item in value]
    if isinstance(value, np.ndarray):
        return {"type": "array", "values": value.tolist()}
    if isinstance(value, xr.DataArray):
        coords = {name: [coord.dims, coord.values.tolist()] for name, coord in value.coords.items()}
        return {"type": "labelled", "dims": value.dims, "coords": coords, "values": value.values.tolist()}
    if isinstance(value, Mapping):
        return {"type": "mapping", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, Prior):
        return {"type": "Prior", "distribution": value.distribution, "arguments": encode(value.arguments)}
    if isinstance(value, Smoothing | Trend | Component):
        fields = {
            field.name: encode(getattr(value, field.name))
            for field in dataclasses.fields(value)
            if field.init and not field.metadata.get("saved_apart")
        }
        if isinstance(value, Smoothing):
            return {"type": "Smoothing", "fields": fields}
        if loose := [name for name in vars(value) if not hasattr(type(value), name) and name not in fields]:
            raise TypeError(f"cannot save {type(value).__name__}: make {loose} fields of a frozen dataclass")
        return {
            "type": "Trend" if isinstance(value, Trend) else "Component",
            "name": type(value).__name__,
            "module": _module(type(value)),
            "fields": fields,
        }
    raise TypeError(
        f"cannot save a {type(value).__name__}: the fields of a trend or a component are numbers, text, "
        "arrays and mappings"
    )


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "array":
            return np.array(value["values"])
        case "labelled":
            coords = {name: tuple(coord) for name, coord in value["coords"].items()}
            return xr.DataArray(np.array(value["values"]), coords, value["dims"])
        case "mapping":
            return {decode(key): decode(item) for key, item in value["items"]}
        case "Prior":
            return Prior(value["distribution"], **decode(value["arguments"]))
        case "Smoothing" | "Trend" | "Component":
            kind = Smoothing if value["type"] == "Smoothing" else _defined_class(value)
            return kind(**{name: decode(item) for name, item in value["fields"].items()})
    raise ValueError(f"unknown type {value['type']!r}")


def _module(kind: type) -> str:
    """The package's own classes are named by the package alone, so that they can move inside it."""
    return _PACKAGE if kind in _BUILT_IN.values() else kind.__module__


def _defined_class(saved: Mapping[str, Any]) -> type:
    name = saved["name"]
    module = saved["module"]
    if module == _PACKAGE and name in _BUILT_IN:
        return _BUILT_IN[name]
    base, label = (Trend, "trend family") if saved["type"] == "Trend" else (Component, "component")
    named = [kind for kind in _subclasses(base) if kind.__name__ == name]
    # A class may have moved from a notebook to a module; a cell that is run again defines it anew.
    found = [kind for kind in named if kind.__module__ == module] or [
        kind for kind in named if kind.__module__.startswith(f"{_PACKAGE}.") == (module == _PACKAGE)
    ]
    if not found:
        raise DataError(f"it uses the {label} {name} from {module}. Define or import that class first")
    return found[-1]


def _subclasses(kind: type) -> Iterator[type]:
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield child
        yield from _subclasses(child)
