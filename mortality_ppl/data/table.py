"""Files to tables of text that remember the row each value came from."""

import codecs
import csv
import io
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortality_ppl.errors import DataError, DataWarning

type Source = str | os.PathLike[str] | pd.DataFrame

NAMED_ROWS = 3


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as stripped text under lower-case headers.

    The index of ``cells`` is the line number in the file, or the index of the DataFrame that was given.
    """

    name: str
    cells: pd.DataFrame

    def __contains__(self, column: str) -> bool:
        return column in self.cells.columns

    def __len__(self) -> int:
        return len(self.cells)

    def expect(self, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        """Refuse a table that lacks a required column, and warn of columns that will not be read."""
        found = list(self.cells.columns)
        if missing := [column for column in required if column not in found]:
            raise DataError(
                f"{self.name}: no column {', '.join(map(repr, missing))}. "
                f"It needs the columns {', '.join(required)} and has {', '.join(found)[:200]}."
            )
        if unused := [column for column in found if column not in (*required, *optional)]:
            warnings.warn(
                f"{self.name}: ignored the columns {', '.join(map(repr, unused))}. "
                f"The columns read are {', '.join((*required, *optional))}.",
                DataWarning,
                stacklevel=3,
            )

    def refuse(self, bad: ArrayLike, problem: str, column: str | None = None) -> None:
        """Raise if any row is ``bad``, naming the first few and quoting their values in ``column``."""
        positions = np.flatnonzero(bad)
        if not positions.size:
            return
        rows = [
            f"row {self.cells.index[i]}" + (f" ({self.cells[column].iloc[i][:40]!r})" if column else "")
            for i in positions[:NAMED_ROWS]
        ]
        more = f" and {positions.size - NAMED_ROWS:,} more" if positions.size > NAMED_ROWS else ""
        raise DataError(f"{self.name}, {', '.join(rows)}{more}: {problem}.")

    def refuse_duplicates(self, keys: pd.DataFrame) -> None:
        """Raise if two rows have the same ``keys``, naming both."""
        repeats = np.flatnonzero(keys.duplicated())
        if repeats.size:
            key = keys.iloc[repeats[0]]
            first = np.flatnonzero((keys == key).all(axis=1))[0]
            what = ", ".join(f"{column} {value}" for column, value in key.items())
            raise DataError(
                f"{self.name}, row {self.cells.index[repeats[0]]}: a duplicate of "
                f"row {self.cells.index[first]} ({what})."
            )


def read_table(source: Source, role: str) -> Table:
    """Read a comma-separated file or a DataFrame; ``role`` names a DataFrame in messages."""
    if isinstance(source, pd.DataFrame):
        name, cells = f"the {role} table", source.astype(object).where(source.notna(), "").astype(str)
    else:
        name = os.fspath(source)
        cells = _split(read_text(Path(name)), name)
    cells.columns = pd.Index([str(column).strip().lower() for column in cells.columns])
    if cells.columns.has_duplicates:
        raise DataError(f"{name}: the column {cells.columns[cells.columns.duplicated()][0]!r} appears twice.")
    if cells.empty:
        raise DataError(f"{name}: there are no rows of data.")
    for column in cells.columns:
        cells[column] = cells[column].str.strip()
    return Table(name, cells)


def read_text(path: Path) -> str:
    """The text of a UTF-8 or UTF-16 file."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"{path}: cannot be read: {error.strerror}.") from error
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise DataError(f"{path}: not UTF-8 or UTF-16 text. Save it as CSV in UTF-8.") from error


def _split(text: str, name: str) -> pd.DataFrame:
    # pandas' reader has no line numbers, and pads a short row or shifts a long one without a word.
    reader = csv.reader(io.StringIO(text, newline=""), strict=True, skipinitialspace=True)
    records: list[list[str]] = []
    lines = []
    try:
        for record in reader:
            if not "".join(record).strip():
                continue
            if records and len(record) != len(records[0]):
                raise DataError(
                    f"{name}, row {reader.line_num}: {len(record)} comma-separated values "
                    f"where the header has {len(records[0])}."
                )
            records.append(record)
            lines.append(reader.line_num)
    except csv.Error as error:
        raise DataError(f"{name}, row {reader.line_num}: not valid CSV ({error}).") from error
    if not records:
        raise DataError(f"{name}: the file is empty.")
    return pd.DataFrame(records[1:], index=lines[1:], columns=records[0], dtype=str)
