"""A fit as one NetCDF file. ``docs/reference/saved-format.md`` describes the layout."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from mortality_ppl import notes
from mortality_ppl.common.files import (
    Kind,
    atomic_write,
    protecting_inputs,
    refuse_to_replace,
    without_folders,
)
from mortality_ppl.common.verdict import COLUMNS, Convergence
from mortality_ppl.data.withheld import labels_of, rough_exposure
from mortality_ppl.errors import DataError
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.projection.base import Projection
from mortality_ppl.storage.codec import encode

# --------------------
# Two checksums of a saved fit.
#
# One covers the file's bytes, and follows them, where HDF5 does not look. It finds damage before HDF5 reads
# anything, which could hang on it. A tool that rewrites the file drops that one, and then the checksum of the
# content, which is an attribute, takes over.

ATTRIBUTE = "format_checksum"
_MARK = b"mortality-ppl sha256 "
_SEAL = len(_MARK) + 64


def seal(content: bytes | memoryview) -> bytes:
    """What follows the file's own bytes."""
    return _MARK + hashlib.sha256(content).hexdigest().encode()


def is_sealed(path: Path) -> bool:
    """Whether it has a seal. If that is broken, it raises."""
    with path.open("rb") as file:
        head = file.read(48)
        size = path.stat().st_size - _SEAL
        # HDF5's header says where its file ends, at a place that depends on the header's version.
        place = 28 if head[8:9] in (b"\2", b"\3") else 40
        file.seek(max(size, 0))
        stored = file.read()
        if not stored.startswith(_MARK) and int.from_bytes(head[place : place + 8], "little") != size:
            return False
        file.seek(0)
        digest = hashlib.sha256()
        while chunk := file.read(min(2**24, size - file.tell())):
            digest.update(chunk)
    if stored != _MARK + digest.hexdigest().encode():
        raise DataError(f"{path}: the file is damaged: it no longer matches its checksum. Use another copy.")
    return True


def of_content(tree: xr.DataTree) -> str:
    """Of every value, label and attribute, whichever types and order NetCDF gives them back in."""
    digest = hashlib.sha256()
    for node in sorted(tree.subtree, key=lambda each: each.path):
        group = node.to_dataset(inherit=False)
        digest.update(_text([node.path, _attributes(group.attrs)]))
        for name, variable in sorted(group.variables.items(), key=lambda item: str(item[0])):
            digest.update(_text([name, variable.dims, variable.shape, _attributes(variable.attrs)]))
            if variable.dtype.kind in "biuf":
                values = variable.values.astype("<f8")
                digest.update(np.where(np.isnan(values), np.nan, values).tobytes())
            else:
                digest.update(_text(variable.values.ravel().tolist()))
    return digest.hexdigest()


def _attributes(attrs: dict[Any, Any]) -> dict[str, list[Any]]:
    return {str(name): np.ravel(value).tolist() for name, value in attrs.items() if name != ATTRIBUTE}


def _text(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, default=str).encode()


# --------------------
# A fit as one NetCDF file. ``docs/reference/saved-format.md`` describes the layout.

FORMAT = "mortality-ppl fit"
FORMAT_VERSION = 4
_SHAREABLE = ("posterior", "sample_stats", "standard_errors", "estimates", "expected_trend", "pairs")
SHARED_GROUPS = ("posterior", "sample_stats", "convergence")
KINDS = ("AdditiveModel", "LeeCarter", "AgePeriodCohort", "LiLeeMember", "Stack")


def _saved_as_converged(path: Path) -> bool | None:
    """The verdict in a file, or None if that is no whole saved fit."""

    def converged(group: Any) -> bool:
        if "populations" in group.attrs:
            return all(converged(x) for name, x in group.groups.items() if name.startswith("member_"))
        return not json.loads(group["convergence"].attrs["json"])["problems"]

    with contextlib.suppress(OSError, KeyError, RuntimeError, TypeError, ValueError):
        is_sealed(path)  # HDF5 must not see damaged bytes
        with h5netcdf.File(path, "r", phony_dims="access") as file:
            if file.attrs.get("format") == FORMAT:
                return converged(file)
    return None


SAVED_FIT = Kind("a saved fit", lambda path: _saved_as_converged(path) is not None)


def save(fit: Projection, path: str | os.PathLike[str], with_data: bool | None, force: bool) -> None:
    write(as_tree(fit, with_data), path, fit.convergence.converged, force)


def write(tree: xr.DataTree, path: str | os.PathLike[str], converged: bool, force: bool) -> None:
    # HDF5 does not survive a failed write to disk, so the file is put together in memory.
    tree.attrs[ATTRIBUTE] = of_content(tree)
    content = tree.to_netcdf(engine="h5netcdf")
    try:
        with protecting_inputs(force):
            if not converged and os.path.isfile(path) and _saved_as_converged(Path(path)):
                refuse_to_replace(path, "it holds a converged fit, and this one has NOT converged")
            with atomic_write(path, SAVED_FIT) as temporary:
                _write(temporary, content)
    except OSError as error:
        problem = error.args[0] if isinstance(error, FileExistsError) else str(error)
        raise type(error)(notes.Note(problem, _rescued(content))) from error


def _write(path: Path, content: memoryview) -> None:
    with path.open("wb") as file:
        file.writelines([content, seal(content)])


def _rescued(content: memoryview) -> str:
    """Keep the draws in the folder for temporary files, and say where."""
    with contextlib.suppress(OSError):
        handle, name = tempfile.mkstemp(".nc", "mortality-ppl-fit-")
        os.close(handle)
        try:
            _write(Path(name), content)
            return f"The fit was saved as {name} instead: move it from there."
        except OSError:
            os.unlink(name)
    return ""


def as_tree(fit: Projection, data: bool | None) -> xr.DataTree:
    """What the file holds, but for its checksums. With ``data=None`` only a portfolio's data are left out."""
    trend = getattr(fit.model, "trend", None)
    with_data = not (isinstance(trend, ReferenceTrend) or fit.data.personal) if data is None else data
    kind = next((each.__name__ for each in type(fit.model).__mro__ if each.__name__ in KINDS), None)
    if kind is None:
        raise TypeError(f"cannot save a {type(fit.model).__name__}: a saved fit holds one of {KINDS}")
    stored = fit.idata.drop_nodes(
        [name for name in fit.idata.children if not (with_data or name in _SHAREABLE)]
    ).copy()
    stored.attrs = {**stored.attrs, "format": FORMAT, "format_version": FORMAT_VERSION, "format_kind": kind}
    held = fit.data.to_dataset() if with_data else labels_of(fit.data)
    if data is None and not with_data:
        held = held.assign(rough_exposure(fit.data))
    if "notes" in held.attrs:
        held.attrs["notes"] = json.dumps(list(map(without_folders, fit.data.notes)))
    stored["data"] = held
    stored["specification"] = _specification(fit.model)
    stored["convergence"] = _verdict(fit.convergence, with_data)
    kept = map(without_folders, _notes(fit, data is None or data))
    stored["notes"] = xr.Dataset({"json": np.array(notes.to_json(kept), dtype=object)})
    if population := getattr(trend, "population", None):
        stored["reference"] = as_tree(population.fit, data)
    if kind == "Stack":
        for i, name in enumerate(fit.idata["estimates"].coords["model"].values):
            if member := fit.members.get(name):  # type: ignore[attr-defined]
                stored[f"member_{i}"] = as_tree(member, data)
    return stored


def populations_as_tree(fits: Mapping[str, Projection], model: Any, with_data: bool | None) -> xr.DataTree:
    """Each population is laid out like a whole file, less what all have in common, which is saved once."""
    members = [as_tree(fit, with_data) for fit in fits.values()]
    first = members[0]
    attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "format_kind": type(model).__name__}
    stored = xr.DataTree(xr.Dataset(attrs=attrs | {"populations": json.dumps(list(fits))}))
    stored["specification"] = _specification(model)
    for group in [name for name in SHARED_GROUPS if name in first]:
        own = [member[group].to_dataset() for member in members]
        same = [
            name for name in own[0] if all(name in each and each[name].equals(own[0][name]) for each in own)
        ]
        stored[group] = own[0][same]
        for member, each in zip(members, own, strict=True):
            rest = [name for name in each if name not in same]
            member[group] = each[rest].assign_attrs(each.attrs)
    for i, member in enumerate(members):
        stored[f"member_{i}"] = member
    return stored


def _specification(model: Any) -> xr.Dataset:
    fields = [field.name for field in dataclasses.fields(model) if field.name not in ("data", "models")]
    options = json.dumps({name: encode(getattr(model, name)) for name in fields})
    return xr.Dataset({"json": np.array(options, dtype=object)})


def _verdict(verdict: Convergence, with_data: bool) -> xr.Dataset:
    advice = verdict.advice if with_data else verdict.advice[:1]  # the rest can name sparse cells
    facts = {
        "divergences": verdict.divergences,
        "problems": verdict.problems,
        "advice": advice,
        "advice_in_flags": [notes.saved_parts(text) for text in advice],
        "approximation": verdict.approximation,
        "statement": verdict.statement,
        "bfmi": verdict.bfmi,
        "cut_short": verdict.cut_short,
    }
    table = {column: ("parameter", verdict.table[column].to_numpy(float)) for column in COLUMNS}
    return xr.Dataset(
        table, {"parameter": np.array(verdict.table.index, dtype=str)}, {"json": json.dumps(facts)}
    )


def _notes(fit: Projection, with_data: bool) -> list[str]:
    """The verdict is saved apart. Notes on the data can give counts away, so they go with the data."""
    kept = [text for text in notes.notes_of(fit) if text != fit.convergence.note]
    if with_data or not fit.data.notes:
        return kept
    gone = (
        f"The data had {len(fit.data.notes)} note(s), which were left out with them when the fit was saved."
    )
    return [gone, *(text for text in kept if text not in fit.data.notes)]
