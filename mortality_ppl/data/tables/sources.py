"""What a file is, judged by its bytes: text, a workbook or a typed table, packed or not."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from mortality_ppl.common.files import record_input
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, state

MAX_FILE_BYTES = 250_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 50_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"%PDF": "a PDF document, not a table",
}
_UNCALCULATED = re.compile(rb'(?<!t="str")><f>[^<]*</f>(<v ?/>|<v></v>)?</c>')
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_WEB_PAGE = re.compile(
    r"\s*(<\?xml[^>]*>\s*|<!--.*?-->\s*)*<(!doctype|html|head|body|meta|script|form)\b", re.I | re.S
)


@dataclass(frozen=True, eq=False)
class Text:
    """``numbers`` has each line's number in the file, where the text is a part of one."""

    name: str
    text: str
    numbers: Sequence[int] | None = None

    def line_number(self, position: int) -> int:
        """For a position that counts from 1."""
        return position if self.numbers is None else self.numbers[position - 1]

    def divided(self, key_of: Callable[[int, str], str | None]) -> dict[str, Text]:
        """The lines that have each key, under the header. ``key_of`` takes a line's number and its text."""
        lines = self.text.splitlines()
        numbers: dict[str, list[int]] = {}
        for number, line in enumerate(lines[1:], 2):
            if line.strip() and (key := key_of(number, line)) is not None:
                numbers.setdefault(key, [1]).append(number)
        return {
            key: Text(f"{self.name} (country {key})", "\n".join(lines[i - 1] for i in own), own)
            for key, own in numbers.items()
        }


@dataclass(frozen=True, eq=False)
class Frame:
    name: str
    frame: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Workbook:
    name: str
    content: bytes

    @property
    def sheets(self) -> list[str]:
        if not self._book.worksheets:
            raise DataError(f"{self.name}: it has no sheet that can be read. Save it as .xlsx or CSV.")
        return [sheet.title for sheet in self._book.worksheets]

    def values(self, sheet: str) -> list[tuple[Any, ...]]:
        """Every row from the first, all of one length. A formula that has no value yet stays as text."""
        rows = self._rows(self._book, sheet)
        if self._formulas is None:
            return rows
        return [
            tuple(formula if value is None else value for value, formula in zip(*pair, strict=True))
            for pair in zip(rows, self._rows(self._formulas, sheet), strict=True)
        ]

    def _rows(self, book: Any, sheet: str) -> list[tuple[Any, ...]]:
        with _damaged(self.name, "workbook"):
            page = book[sheet]
            page.reset_dimensions()  # the stated ones are often wrong
            rows, width = [], 0
            for row in page.iter_rows(values_only=True):
                rows.append(row)
                width = max(width, len(row))
                check_size(self.name, len(rows) * width, MAX_CELLS, "cells")
        return [(*row, *[None] * (width - len(row))) for row in rows]

    @cached_property
    def _book(self) -> Any:
        return self._load(data_only=True)

    @cached_property
    def _formulas(self) -> Any:
        """The workbook as written, if a program saved it without calculating."""
        with _damaged(self.name, "workbook"), zipfile.ZipFile(io.BytesIO(self.content)) as archive:
            pages = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
            return self._load(data_only=False) if any(map(_UNCALCULATED.search, pages)) else None

    def _load(self, data_only: bool) -> Any:
        import openpyxl

        with _damaged(self.name, "workbook"):
            return openpyxl.load_workbook(io.BytesIO(self.content), read_only=True, data_only=data_only)


type Opened = Text | Frame | Workbook


def open_source(source: Any, encoding: str | None = None, role: str = "given") -> Opened:
    """``role`` names a DataFrame in messages."""
    if isinstance(source, Text | Frame | Workbook):
        return source
    if isinstance(source, pd.DataFrame | pd.Series):
        return Frame(f"the {role} table", pd.DataFrame(source))
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a file's name or a DataFrame, not a {type(source).__name__}")
    name = os.fspath(source)
    record_input(name)
    try:
        with Path(name).expanduser().open("rb") as file:
            check_size(name, size := os.fstat(file.fileno()).st_size, MAX_FILE_BYTES, "bytes")
            raw = file.read(-1 if size else MAX_FILE_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise DataError(f"{name}: cannot be read: {error.strerror}.") from error
    check_size(name, len(raw), MAX_FILE_BYTES, "bytes")
    return _identify(name, _unpack(name, raw), encoding)


def check_size(name: str, size: int, limit: int, what: str) -> None:
    if size > limit:
        raise DataError(f"{name}: too large, at over {limit:,} {what}. Keep one population, or fewer causes.")


def _unpack(name: str, raw: bytes) -> bytes:
    """The one file in a zip or gzip archive. A workbook stays packed."""
    if raw.startswith(b"\x1f\x8b"):
        with _damaged(name, "archive"), gzip.open(io.BytesIO(raw)) as file:
            size = 0
            while chunk := file.read(2**24):  # counted first, so that a refusal costs no memory
                check_size(name, size := size + len(chunk), MAX_UNPACKED_BYTES, "bytes unpacked")
            return gzip.decompress(raw)
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with _damaged(name, "archive or workbook"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = [x for x in archive.infolist() if not x.is_dir() and not x.filename.startswith("__MACOSX")]
        check_size(name, sum(member.file_size for member in members), MAX_UNPACKED_BYTES, "bytes unpacked")
        if "[Content_Types].xml" in archive.namelist():
            return raw
        if len(members) != 1:
            raise DataError(f"{name}: holds {len(members)} files. Unpack it, or save it as .xlsx or CSV.")
        with archive.open(members[0]) as member:
            content = member.read(members[0].file_size)
    if content.startswith(b"PK\x03\x04"):
        raise DataError(f"{name}: holds a workbook or another archive. Unpack it first.")
    return content


def _identify(name: str, raw: bytes, encoding: str | None) -> Opened:
    if raw.startswith(b"PK\x03\x04"):
        return Workbook(name, _transitional(name, raw))
    if raw.startswith(b"PAR1"):
        return Frame(name, _parquet(name, raw))
    if raw.startswith(b"\x89HDF"):
        raise DataError(
            Note(
                f"{name}: this is a NetCDF file, perhaps a saved fit.",
                "Open a fit with load, or give it as the first argument of the commands forecast, loss, scr "
                "and report. Open other NetCDF with xarray.",
            )
        )
    for signature, what in _FOREIGN.items():
        if raw.startswith(signature):
            raise DataError(f"{name}: this is {what}.")
    text = _decode(name, raw, encoding).lstrip("\ufeff").rstrip("\x1a")
    if not text or text.isspace():
        raise DataError(f"{name}: the file is empty.")
    if _WEB_PAGE.match(text[:2000]):
        raise DataError(
            f"{name}: this is a web page, probably a login page saved in place of the data. Log in and "
            "download it again."
        )
    return Text(name, text)


def _transitional(name: str, raw: bytes) -> bytes:
    """A workbook in the usual namespaces. Strict Open XML has others, which openpyxl does not know."""
    with _damaged(name, "workbook"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "xl/workbook.xml" not in archive.namelist() or not _STRICT.search(archive.read("xl/workbook.xml")):
            return raw
        usual = io.BytesIO()
        with zipfile.ZipFile(usual, "w") as copy:
            for member in archive.namelist():
                content = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(member))
                copy.writestr(member, content)
    return usual.getvalue()


def _decode(name: str, raw: bytes, encoding: str | None) -> str:
    chosen = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), encoding)
    even, odd = (raw[first:400:2].count(0) for first in (0, 1))
    if chosen is None and max(even, odd) > max(len(raw[:400]) / 4, 8 * min(even, odd)):
        chosen = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError as error:
        raise DataError(f"{encoding!r} is not a text encoding, as 'cp1250' is.") from error
    except UnicodeError as error:
        if chosen:
            raise DataError(f"{name}: not valid {chosen} text ({error}).") from error
        text = raw.decode("cp1252", errors="replace")
        state(
            f"{name}: not UTF-8, so read as Windows-1252. If labels look wrong, name its code page,",
            "as in",
            Option("encoding", "cp1250"),
            ".",
        )
    if "\0" in text:
        raise DataError(f"{name}: not a text file. Give CSV, Excel or Parquet.")
    return text


def _parquet(name: str, raw: bytes) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError as error:
        raise DataError(f"{name}: reading Parquet needs pyarrow. Install mortality-ppl[parquet].") from error
    with _damaged(name, "Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_size(name, file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        size = sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        check_size(name, size, MAX_UNPACKED_BYTES, "bytes unpacked")
        return file.read().to_pandas()


@contextmanager
def _damaged(name: str, what: str) -> Iterator[None]:
    """The libraries fail on a broken file in too many ways to list, and warn of styles that they skip."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"{name}: the {what} is cut short or damaged ({error}).") from error
