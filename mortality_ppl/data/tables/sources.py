"""What a file is, judged by its bytes: text, a workbook or a typed table, packed or not."""

from __future__ import annotations

import gzip
import io
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, Token
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, CellError, SheetTypeEnum

from mortality_ppl.common.files import as_text, record_input
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, collecting, keep

MAX_FILE_BYTES = 250_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 50_000_000

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_UNCALCULATED = re.compile(rb'(?<!t="str")><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')
_WEB_PAGE = re.compile(
    r"\s*(<\?xml[^>]*>\s*|<!--.*?-->\s*)*<(!doctype|html|head|body|meta|script|form)\b", re.I | re.S
)


@dataclass(frozen=True, eq=False)
class Text:
    """``numbers`` has each line's number in the file, where the text is a part of one."""

    name: str
    text: str
    numbers: Sequence[int] | None = None

    def divided(self, key_of: Callable[[int, str], str | None]) -> dict[str, Text]:
        """The lines that have each key, under the header. ``key_of`` takes a line's number and its text."""
        lines = self.text.splitlines()
        numbers = self.numbers or range(1, len(lines) + 1)
        places: dict[str, list[int]] = {}
        for i, line in enumerate(lines[1:], 1):
            if (key := key_of(numbers[i], line)) is not None:
                places.setdefault(key, [0]).append(i)
        return {
            key: Text(self.name, "\n".join(lines[i] for i in own), [numbers[i] for i in own])
            for key, own in places.items()
        }


@dataclass(frozen=True, eq=False)
class Frame:
    name: str
    frame: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Workbook:
    name: str
    book: CalamineWorkbook

    @property
    def sheets(self) -> list[str]:
        return [sheet.name for sheet in self.book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]

    def values(self, sheet: str) -> list[list[Any]]:
        """Every row from the first, all of one length. A blank is "", and an error is its text."""
        with _damaged(self.name, "workbook"):
            page = self.book.get_sheet_by_name(sheet, load_merged_cells=False)
            check_size(self.name, math.prod(page.end or ()), MAX_CELLS, "cells")
            rows = page.to_python(skip_empty_area=False, preserve_errors=True)
        return [[x.value if isinstance(x, CellError) else x for x in row] for row in rows]


type Opened = Text | Frame | Workbook

_opened: ContextVar[dict[tuple[str, str | None], tuple[Opened, dict[str, None]]]] = ContextVar("opened")


def open_source(source: Any, encoding: str | None = None, role: str = "given") -> Opened:
    """``role`` names a DataFrame in messages."""
    if isinstance(source, Text | Frame | Workbook):
        return source
    if isinstance(source, pd.DataFrame | pd.Series):
        return Frame(f"the {role} table", pd.DataFrame(source))
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a file's name or a DataFrame, not a {type(source).__name__}")
    name, opened = os.fspath(source), _opened.get({})
    if (name, encoding) not in opened:
        with collecting() as said:
            opened[name, encoding] = _open(name, encoding), said
    keep(opened[name, encoding][1])
    return opened[name, encoding][0]


@contextmanager
def opening_once() -> Iterator[bool]:
    """Each file is read once in the block, as a pipe must be. Yields whether no such block is around it."""
    token = _opened.set(_opened.get({}))
    try:
        yield token.old_value is Token.MISSING
    finally:
        _opened.reset(token)


def _open(name: str, encoding: str | None) -> Opened:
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
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            for sheet in (member for member in members if member.filename.startswith("xl/worksheets/")):
                _check_sheet(name, archive.read(sheet))
            return raw
        if len(members) != 1:
            raise DataError(f"{name}: holds {len(members)} files. Unpack it, or save it as .xlsx or CSV.")
        with archive.open(members[0]) as member:
            content = member.read(members[0].file_size)
    if content.startswith(b"PK\x03\x04"):
        raise DataError(f"{name}: holds a workbook or another archive. Unpack it first.")
    return content


def _check_sheet(name: str, xml: bytes) -> None:
    """The library would read a formula without a value as a blank, and fill the space up to a far cell."""
    if b"<f>" in xml and (found := _UNCALCULATED.search(xml)):
        formula = found[1].decode(errors="replace")
        raise DataError(
            f"{name}: the formula ={formula} was never calculated. Open the workbook and save it."
        )
    far = {*re.findall(rb' r="([A-Z]{2,3})[0-9]+"[^>/]*>', xml)} or {b"Z"}
    width = max(sum((letter - 64) * 26**i for i, letter in enumerate(column[::-1])) for column in far)
    rows = re.findall(rb' r="[A-Z]+([0-9]{4,})"[^>/]*>', xml if width > 26 else xml[-2000:])
    check_size(name, width * max(map(int, rows), default=0), MAX_CELLS, "cells")


def _identify(name: str, raw: bytes, encoding: str | None) -> Opened:
    if raw.startswith(_WORKBOOKS):
        with _damaged(name, "workbook"):
            return Workbook(name, CalamineWorkbook.from_filelike(io.BytesIO(raw)))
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
    if raw.startswith(b"%PDF"):
        raise DataError(f"{name}: this is a PDF document, not a table.")
    text = as_text(name, raw, encoding).rstrip("\x1a")
    if not text or text.isspace():
        raise DataError(f"{name}: the file is empty.")
    if _WEB_PAGE.match(text[:2000]):
        raise DataError(
            f"{name}: this is a web page, probably a login page saved in place of the data. Log in and "
            "download it again."
        )
    return Text(name, text)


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
    """The libraries fail on a broken file in too many ways to list."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"{name}: the {what} is cut short, damaged or locked ({error}).") from error
