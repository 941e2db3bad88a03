"""Any answer for one population, given for each of several under a dim or an index level "population"."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import pandas as pd
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.notes import Note, as_attrs, collecting, is_caution, notes_of
from mortality_ppl.projection.base import Projection

POPULATION = "population"
_ALIKE = ("chain", "draw", "sex", "age", "cause", "at_age", "ages")


def for_each_population[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Let the first argument hold several populations. Any other that does is split in the same way."""
    first = next(iter(inspect.signature(function).parameters))

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        members = populations_in(args[0] if args else kwargs.get(first))
        if members is None:
            return function(*args, **kwargs)
        results = {}
        with collecting():  # so that a warning comes once, and not once for each
            for name in members:
                own = {key: _own(value, name) for key, value in kwargs.items()}
                results[name] = function(*(_own(value, name) for value in args), **own)
        return gathered(results)

    return wrapper


def populations_in(given: object) -> dict[str, Any] | None:
    """Fits, data or arrays by name. None for one population, as for a life table's files or arrays by sex."""
    if isinstance(given, xr.DataArray) and POPULATION in given.dims:
        return {name: given.sel({POPULATION: name}, drop=True) for name in given[POPULATION].values.tolist()}
    if isinstance(given, Mapping) and any(isinstance(x, Projection | MortalityData) for x in given.values()):
        return dict(given)
    return None


def require_one_population(given: object) -> None:
    """Refuse a group's fit, or an answer by population."""
    if isinstance(given, Projection) and isinstance(given, Mapping):
        raise TypeError(f"this needs the fit of one population: choose one of {', '.join(given)}")
    if isinstance(given, pd.DataFrame) and POPULATION in given.index.names:
        raise ValueError(f"this needs one population: choose it, as in .loc[{given.index[0][0]!r}]")
    if isinstance(given, xr.DataArray | xr.Dataset) and POPULATION in given.dims:
        first = given[POPULATION].values.tolist()[0]
        raise ValueError(f"this needs one population: choose it, as in .sel(population={first!r})")


def _own(given: Any, name: str) -> Any:
    if (members := populations_in(given)) is None:
        return given
    if name not in members:
        raise ValueError(f"an argument has the populations {list(members)}, and lacks {name!r}")
    return members[name]


def gathered(results: Mapping[str, Any]) -> Any:
    """Tables or labelled arrays as one. An attribute that differs is by name in a table, and else a list."""
    attrs: dict[Any, Any] = {}
    is_table = isinstance(next(iter(results.values())), pd.DataFrame)
    for key in dict.fromkeys(key for each in results.values() for key in each.attrs):
        own = {name: each.attrs.get(key, "") for name, each in results.items()}
        first, *others = values = list(own.values())
        if key in ("notes", "cautions"):
            continue
        if key in ("simulated", "converged"):
            attrs[key] = any(values) * 1 if key == "simulated" else min(x for x in (*values, 1) if x != "")
        elif all(value == first for value in others):
            attrs[key] = first
        else:
            attrs[key] = own if is_table else list(map(str, values))
    notes = gathered_notes(results)
    if is_table:
        result = pd.concat(results, names=[POPULATION])
        result.attrs = attrs | ({"notes": list(notes)} if notes else {})
    else:
        result = stacked(results)
        result.attrs = attrs | as_attrs(notes)
    return result


def stacked(arrays: Mapping[str, Any], *, keep_shared: bool = False) -> Any:
    """The new dim follows the chain and the draw. Years that a population lacks are NaN.

    With ``keep_shared``, a Dataset's variables that are the same for all do not get the dim.
    """
    (first_name, first), *others = arrays.items()
    for name, other in others:
        if unlike := [key for key in _ALIKE if _labels(first, key) != _labels(other, key)]:
            what = {"chain": "draws", "sex": "sexes", "at_age": "ages", "ages": "ages"}.get(unlike[0])
            raise ValueError(
                f"{first_name} and {name} differ in their {what or unlike[0] + 's'}, so one array cannot "
                "hold both. Take one population at a time."
            )
    whole = xr.concat(
        list(arrays.values()),
        pd.Index(list(arrays), name=POPULATION),
        data_vars="different" if keep_shared else "all",
        coords="different",
        compat="equals",
        join="outer",
    )
    return whole.transpose("chain", "draw", POPULATION, ..., missing_dims="ignore")


def _labels(array: xr.DataArray | xr.Dataset, key: str) -> object:
    return set(array.indexes[key]) if key in array.indexes else array.attrs.get(key)


def gathered_notes(members: Mapping[str, Any]) -> tuple[str, ...]:
    """Those that all have, and then each one's own, under its name."""
    each = {name: notes_of(member) for name, member in members.items()}
    common = set.intersection(*map(set, each.values()))
    own = [
        Note(f"{name}:", text, caution=is_caution(text))
        for name, notes in each.items()
        for text in notes
        if text not in common
    ]
    return (*(text for text in next(iter(each.values())) if text in common), *own)
