"""The file of a saved fit: a tree as NetCDF, written whole or not at all, and guarded by two checksums.

One covers the file's bytes, and follows them, where HDF5 does not look. It finds damage before HDF5 reads
anything, which could hang on it. A tool that rewrites the file drops that one, and then the checksum of the
content, which is an attribute, takes over.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from mortality_ppl import notes
from mortality_ppl.common.files import Kind, atomic_write, protecting_inputs, refuse_to_replace
from mortality_ppl.errors import DataError

FORMAT = "mortality-ppl fit"
FORMAT_VERSION = 4
_CHECKSUM = "format_checksum"
_MARK = b"mortality-ppl sha256 "
_SEAL = len(_MARK) + 64
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAX_BYTES = 8_000_000_000
_MAX_COORDINATE_BYTES = 50_000_000


def _saved_as_converged(path: Path) -> bool | None:
    """The verdict in a file, or None if that is no whole saved fit."""

    def converged(group: Any) -> bool:
        if "populations" in group.attrs:
            return all(converged(x) for name, x in group.groups.items() if name.startswith("member_"))
        return not json.loads(group["convergence"].attrs["json"])["problems"]

    with contextlib.suppress(OSError, KeyError, RuntimeError, TypeError, ValueError):
        _is_sealed(path)  # HDF5 must not see damaged bytes
        with h5netcdf.File(path, "r", phony_dims="access") as file:
            if file.attrs.get("format") == FORMAT:
                return converged(file)
    return None


SAVED_FIT = Kind("a saved fit", lambda path: _saved_as_converged(path) is not None)


def read(path: Path) -> xr.DataTree:
    """The tree in a file, once it is known to be a whole saved fit of a format that this release reads."""
    stored, sealed = _read(path)
    try:
        version = int(stored.attrs["format_version"])
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path}: the saved fit is incomplete or damaged ({error}).") from error
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path}: its format version is {version}, newer than {FORMAT_VERSION}. Upgrade mortality-ppl."
        )
    if version > 1 and not sealed and stored.attrs.get(_CHECKSUM) != _content_checksum(stored):
        raise DataError(
            f"{path}: the saved fit is damaged or was changed: its content no longer matches its checksum."
        )
    return stored


def write(tree: xr.DataTree, path: str | os.PathLike[str], converged: bool, force: bool) -> None:
    # HDF5 does not survive a failed write to disk, so the file is put together in memory.
    tree.attrs[_CHECKSUM] = _content_checksum(tree)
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


def _read(path: Path) -> tuple[xr.DataTree, bool]:
    """The file's content, and whether its bytes have been checked."""
    try:
        with path.open("rb") as file:
            signature = file.read(len(_HDF5))
    except OSError as error:
        raise DataError(f"{path}: cannot be read: {error.strerror}.") from error
    if signature != _HDF5:
        raise DataError(
            f"{path}: {'not a saved fit, which is a NetCDF-4 file' if signature else 'the file is empty'}."
        )
    try:
        sealed = _is_sealed(path)
        _check_header(path)
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as opened:
            return opened.load(), sealed
    except DataError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise DataError(f"{path}: the file is cut short or damaged ({error}).") from error


def _check_header(path: Path) -> None:
    """Before xarray opens the file, which already loads its coordinates and its texts."""
    with h5netcdf.File(path, "r", phony_dims="access") as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise DataError(f"{path}: a NetCDF file, but not a fit saved by mortality-ppl.")
        sizes = list(_sizes(file))
    if sum(size for size, is_coordinate in sizes if is_coordinate) > _MAX_COORDINATE_BYTES:
        raise DataError(f"{path}: too large, with over {_MAX_COORDINATE_BYTES:,} bytes of coordinates.")
    if sum(size for size, _ in sizes) > _MAX_BYTES:
        raise DataError(f"{path}: too large, at over {_MAX_BYTES:,} bytes unpacked.")


def _sizes(group: h5netcdf.Group) -> Iterator[tuple[int, bool]]:
    """Each variable's bytes, and whether it is a coordinate, in the group and all beneath it."""
    for name, variable in group.variables.items():
        each = max(np.dtype(variable.dtype).itemsize, 1)
        yield math.prod(variable.shape) * each, name in variable.dimensions
    for child in group.groups.values():
        yield from _sizes(child)


def _write(path: Path, content: memoryview) -> None:
    with path.open("wb") as file:
        file.writelines([content, _seal(content)])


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


def _seal(content: bytes | memoryview) -> bytes:
    """What follows the file's own bytes."""
    return _MARK + hashlib.sha256(content).hexdigest().encode()


def _is_sealed(path: Path) -> bool:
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


def _content_checksum(tree: xr.DataTree) -> str:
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
    return {str(name): np.ravel(value).tolist() for name, value in attrs.items() if name != _CHECKSUM}


def _text(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, default=str).encode()
