"""The scores that a study keeps on disk. Each has a checksum, and names the code that made it."""

import hashlib
import json
from collections.abc import Iterable
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from mortality_ppl.common.files import atomic_write
from mortality_ppl.notes import Note, note

type Record = dict[str, Any]

_LIBRARIES = ("numba", "numpy", "pymc", "pytensor", "scipy")


def code_digest(packages: Iterable[Path]) -> str:
    """Of the packages' source, and of the versions of the libraries that compute."""
    digest = hashlib.sha256(" ".join(map(version, _LIBRARIES)).encode())
    for package in packages:
        for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("[!.]*.py")):
            digest.update(name.encode())
            digest.update((package / name).read_text(encoding="utf-8").encode())
    return digest.hexdigest()


# On import, since the files may change under a process that is running.
CODE = code_digest(Path(str(files(name))) for name in ("mortality_ppl", "ecrp"))


def keep_record(folder: Path, key: str, record: Record) -> None:
    with atomic_write(folder / f"{key}.json") as temporary:
        temporary.write_text(json.dumps(record | {"checksum": _checksum(key, record)}), encoding="utf-8")


def kept_records(folder: Path, keys: Iterable[str]) -> dict[str, Record]:
    """Those that are whole, and that this code made. A note counts the others."""
    found = {key: _read(path, key) for key in keys if (path := folder / f"{key}.json").exists()}
    whole = {key: record for key, record in found.items() if record is not None}
    current = {key: record for key, record in whole.items() if record["code"] == CODE}
    if damaged := len(found) - len(whole):
        note(
            Note(
                f"The kept scores of {damaged:,} fit(s) have no valid checksum, and are made again.",
                caution=False,
            )
        )
    if outdated := len(whole) - len(current):
        text = f"The kept scores of {outdated:,} fit(s) came from other code, and are made again."
        note(Note(text, caution=False))
    return current


def _read(path: Path, key: str) -> Record | None:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict):
        return None
    stated = record.pop("checksum", None)
    return record if stated == _checksum(key, record) else None


def _checksum(key: str, record: Record) -> str:
    return hashlib.sha256(json.dumps([key, record]).encode()).hexdigest()
