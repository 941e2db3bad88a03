"""Two checksums of a saved fit.

One covers the file's bytes, and follows them, where HDF5 does not look. It finds damage before HDF5 reads
anything, which could hang on it. A tool that rewrites the file drops that one, and then the checksum of the
content, which is an attribute, takes over.
"""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.errors import DataError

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
