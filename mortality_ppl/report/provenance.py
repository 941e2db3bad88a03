"""Which files a result rests on."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from mortality_ppl.common.files import record_input


def input_files(given: Mapping[str, object]) -> pd.DataFrame:
    """The name and SHA-256 of each input that is a file. A rate, an object or a pipe has neither."""
    rows = {}
    for role, source in given.items():
        if isinstance(source, str | os.PathLike) and os.path.isfile(source):
            record_input(source)
            with open(source, "rb") as file:
                rows[role] = (Path(source).name, hashlib.file_digest(file, "sha256").hexdigest())
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="input"), ["file", "sha256"])
