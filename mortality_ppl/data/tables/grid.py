"""A file, a sheet or a DataFrame as a grid of text."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.tables.sources import MAX_CELLS, Frame, Opened, Text, Workbook, check_size
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option

_TWO_WAYS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GLUED = re.compile(r"[\t;|]\S|,[^\d\s]|[^\d\s],\S")
# R's write.table quotes the names of its rows, and gives them no header.
_ROW_NAMES = re.compile(r'("[^"\n]*"[ \t]?)+\r?\n"')
_SAMPLE = 300


@dataclass(frozen=True, eq=False)
class Grid:
    """``table`` has numbered columns, and no blank row. Only a DataFrame knows its header's rows."""

    table: Table
    head: list[list[str]] | None = None

    def rows(self, first: int | None, last: int | None) -> list[list[str]]:
        return self.table.cells.iloc[first:last].to_numpy().tolist()


def as_grid(opened: Opened, sheet: str | None = None, decimal: str | None = None) -> Grid:
    if decimal not in (None, ".", ","):
        marks = Option("decimal", "."), "or", Option("decimal", ",")
        raise DataError(Note(f"The decimal mark cannot be {decimal!r}. Pass", *marks, "."))
    name, head, typed = opened.name, None, _Typed(decimal)
    if isinstance(opened, Text):
        usually_point = (delimiter := _delimiter(opened.text)) == ","
        cells = split_text(opened, delimiter)
    elif usually_point := isinstance(opened, Frame):
        head, cells = typed.with_head(opened.frame)
    else:
        assert isinstance(opened, Workbook)
        name += f", sheet {sheet}" if len(opened.sheets) > 1 else ""
        rows = opened.values(sheet or opened.sheets[0])
        cells = typed.frame(pd.DataFrame(rows, range(1, len(rows) + 1), dtype=object))
    cells = pd.DataFrame({j: cells[j].str.strip().array for j in cells}, cells.index, copy=False)
    if not (filled := np.any([cells[j].array != "" for j in cells], axis=0)).any():
        raise DataError(f"{name}: there are no rows of data.")
    table = Table(
        name,
        cells if filled.all() else cells[filled],
        typed.decimal,
        usually_point,
        doubtful=typed.doubtful(usually_point),
        from_workbook=isinstance(opened, Workbook),
    )
    return Grid(table, head)


def split_text(opened: Text, delimiter: str) -> pd.DataFrame:
    """By row number, as a spreadsheet counts. A short row ends in blanks."""
    text = _with_hyphens(opened.text)
    bare = re.sub(rf'"(?<![^{delimiter}\r\n]")[^"]*"', "q", text).replace("\r\n", "\n").replace("\r", "\n")
    lines = bare.split("\n")
    width = 1 + max(map(str.count, lines, repeat(delimiter)))
    check_size(opened.name, len(lines) * width, MAX_CELLS, "cells")
    options = {"dtype": str, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    try:
        cells = pd.read_csv(io.StringIO(text), sep=delimiter, names=range(width), index_col=False, **options)
    except ValueError as error:
        raise DataError(f"{opened.name}: not valid CSV ({error}).") from error
    cells.index = pd.RangeIndex(1, len(cells) + 1) if opened.numbers is None else opened.numbers[: len(cells)]
    if delimiter.isspace() and _ROW_NAMES.match(text) and cells.iloc[0, -1] == "" != cells.iloc[1, -1]:
        cells.iloc[0] = ["", *cells.iloc[0, :-1]]
        return cells
    if delimiter == " ":
        sizes = (cells != "").sum(axis=1).to_numpy()
        has_words = [bool(re.search(r"[^\W\d]", line)) for line in lines[: len(cells)]]
        short = (sizes > 1) & (sizes < np.bincount(sizes, sizes > 0).argmax()) & ~np.array(has_words)
        Table(opened.name, cells).refuse(short, "a number is missing, and spaces do not show which. Write NA")
    top = cells.head(_SAMPLE).to_numpy().tolist()
    if count := _title_rows(lines[: len(top)], [sum(map(bool, row)) for row in top], delimiter):
        cells.iloc[:count] = ""
        cells.iloc[:count, 0] = [f"{delimiter.strip()} ".join(filter(None, row)) for row in top[:count]]
    return cells


def _title_rows(lines: list[str], sizes: list[int], delimiter: str) -> int:
    """How many of the first rows are sentences, which their commas or spaces have cut up."""
    if delimiter == " ":
        usual = max(sizes[::-1], key=lambda size: sizes.count(size) * bool(size))
        return next((i for i in range(len(sizes) - 1) if sizes[i] == sizes[i + 1] == usual), 0)
    first = next((i for i, x in enumerate(lines) if delimiter == "," and re.search(r",[^\s,]|^,", x)), 0)
    return first - 1 if first and sizes[first - 1] >= sizes[first] > 1 else first


def _delimiter(text: str) -> str:
    """The one that leaves the most lines in whole cells. Spaces count only if no other divides a header."""
    unquoted = re.sub(r'"[^"]*"', lambda quoted: re.sub(r"\W", "", quoted[0]), text[:200_000])
    lines = unquoted.splitlines()[:_SAMPLE]

    def score(delimiter: str) -> float:
        rows = [line.split(delimiter) for line in lines if delimiter in line]
        has_word = any(not re.search(r"\d", cell) for row in rows for cell in row)
        has_number = any(re.fullmatch(r"[-+\d.,/ %]+", cell) for row in rows for cell in row)
        is_common = len(rows) >= len(lines) / (2 if has_word else 1)
        if len(rows) < 2 or not (is_common or (has_word and has_number)):
            return 0
        return sum(1 - sum(bool(_GLUED.search(cell)) for cell in row) / len(row) for row in rows)

    best = max("\t;|,", key=score)
    return best if score(best) else " " if sum(" " in line.strip() for line in lines) > 1 else ","


def _with_hyphens(text: str) -> str:
    """A soft hyphen is nothing within a word, and a dash elsewhere."""
    return re.sub(r"(?<=[^\W\d])\xad(?=[^\W\d])", "", text).replace("\xad", "-") if "\xad" in text else text


class _Typed:
    """Writes typed cells as text. A fraction among them sets the decimal mark, but not for text cells."""

    def __init__(self, decimal: str | None) -> None:
        self.given = self.decimal = decimal
        self.two_ways: set[str] = set()

    def doubtful(self, usually_point: bool) -> frozenset[str]:
        guessed = self.decimal != self.given
        return frozenset(text for text in self.two_ways if guessed and ("," in text or not usually_point))

    def text(self, value: Any) -> str:
        if isinstance(value, str):
            if _TWO_WAYS.fullmatch(value.strip()):
                self.two_ways.add(value.strip())
            return _with_hyphens(value)
        if isinstance(value, (float, np.floating)):
            if value != value or value.is_integer():
                return "" if value != value else f"{value:.0f}"
            self.decimal = self.decimal or "."
            return str(value).replace(".", self.decimal)
        return "" if value is None or value is pd.NA or value is pd.NaT else str(value)

    def frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        text = {}
        for j, (_, column) in enumerate(frame.items()):
            try:
                codes, values = pd.factorize(column)
            except TypeError:
                codes, values = pd.factorize(column.astype(str))
            distinct = np.asarray(values)
            # Python's own numbers become text several times as fast as NumPy's.
            plain = distinct.tolist() if distinct.dtype in (np.float64, np.int64) else distinct
            text[j] = pd.array([*map(self.text, plain), ""], dtype=str).take(codes)
        return pd.DataFrame(text, frame.index.to_flat_index())

    def with_head(self, frame: pd.DataFrame) -> tuple[list[list[str]], pd.DataFrame]:
        """The header's rows and the cells, with those levels of the index that are labels."""
        index, columns = frame.index, frame.columns
        levels = [[self.text(x).strip() for x in columns.get_level_values(i)] for i in range(columns.nlevels)]
        is_matrix = all(x[:1].isdigit() for x in levels[-1]) and not index.equals(pd.RangeIndex(len(index)))
        kept = [i for i, x in enumerate(index.names) if (str(x) not in levels[-1] if x else is_matrix)]
        labels = pd.DataFrame({i: index.get_level_values(i).array for i in kept}, index)
        cells = self.frame(pd.concat([labels, frame], axis=1) if kept else frame)
        names = [self.text(index.names[i]) for i in kept]
        if not kept or not any(columns.names):
            return [*([""] * len(kept) + x for x in levels[:-1]), names + levels[-1]], cells
        blanks = [""] * (len(kept) - 1)
        head = [[*blanks, self.text(x), *row] for x, row in zip(columns.names, levels, strict=True)]
        return [*head, names + [""] * len(columns)], cells
