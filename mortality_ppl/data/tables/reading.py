"""From a file or DataFrame to a `Table` of text."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from mortality_ppl.data.mortality import Span
from mortality_ppl.data.tables.headers import (
    TITLE_ROWS,
    Columns,
    Names,
    Rows,
    find_body,
    header_key,
    rename_columns,
)
from mortality_ppl.data.tables.labels import as_code
from mortality_ppl.data.tables.sources import Frame, Opened, Text, Workbook, open_source
from mortality_ppl.data.tables.table import Declared, Table, Window
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option

type Source = str | os.PathLike[str] | pd.DataFrame | Opened

_DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
_TWO_WAYS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


class Options(TypedDict, total=False):
    """What settles a file that could be read in two ways. `read_data` documents them."""

    columns: Mapping[str, str] | None
    recode: Mapping[str, Mapping[Any, str]] | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


class CountOptions(Options, total=False):
    """For deaths and exposure, also which of them are wanted."""

    years: Span | None
    ages: Span | None
    covid: bool
    population_on: str | None
    age_reached: str | None
    units: Mapping[str, float] | None


def read_table(source: Source, role: str, columns: Columns, options: Options | None = None) -> Table:
    """``columns`` has our names, each with its other spellings. ``role`` names a DataFrame or a sheet."""
    options = options or {}
    allowed = (CountOptions if role in ("deaths", "exposure") else Options).__annotations__
    if unknown := set(options) - set(allowed):
        raise TypeError(f"no option {sorted(unknown)}; there are {list(allowed)}")
    if options.get("decimal") not in (None, ".", ","):
        raise DataError(
            Note(
                f"The decimal mark cannot be {options['decimal']!r}. Pass",
                Option("decimal", "."),
                "or",
                Option("decimal", ","),
                ".",
            )
        )
    opened, given = open_source(source, options.get("encoding"), role), dict(options.get("columns") or {})
    names = Names.of(columns, given)
    typed = _Typed(options.get("decimal"))
    if isinstance(opened, Frame):
        name, cells, title, usually_point = opened.name, typed.frame(opened.frame, names), "", True
        is_numbered = cells.index.name is None and pd.api.types.is_integer_dtype(cells.index)
        if role in ("policies", "lives") and not is_numbered:  # notes name rows, and the index may hold ids
            cells = cells.reset_index(drop=True)
    elif isinstance(opened, Workbook):
        name, rows = _sheet(opened, role, options.get("sheet"), names, typed)
        (cells, title), usually_point = find_body(name, rows, names, "cell"), False
    else:
        delimiter = _delimiter(opened, names)
        name, usually_point = opened.name, delimiter == ","
        cells, title = find_body(name, split_text(opened, delimiter), names, _DELIMITERS[delimiter])
    is_count = role in ("deaths", "exposure")
    if is_count:
        names = names.with_described(cells.columns)
    stated = " ".join([title.replace("\n", " "), *(header for header in cells if names.ours(header))])
    # Deaths and exposure share their options, so each may lack the other's column.
    if not is_count and (absent := set(names.chosen) - set(map(header_key, cells))):
        raise DataError(
            Note(
                f"{name}: there is no such header as {sorted(absent)}, which the option",
                Option("columns"),
                "names.",
            )
        )
    # The user's choice of a header comes last, and so wins.
    ranked = sorted(cells.columns, key=lambda x: (header_key(x) in names.chosen, header_key(x) in columns))
    headers = {names.ours(header) or header_key(header): header for header in ranked}
    return Table(
        name,
        recoded(rename_columns(name, cells, names), options.get("recode") or {}),
        typed.decimal,
        usually_point,
        tuple(columns),
        stated,
        typed.doubtful(usually_point),
        Window.of(options),
        heading=title,
        headers=headers,
        declared=Declared.of(options) if is_count else Declared(),
        from_workbook=isinstance(opened, Workbook),
    )


def recoded(cells: pd.DataFrame, recode: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    for column, changes in recode.items():
        if column in cells:
            key = str.lower if column == "cause" else as_code  # in ICD-9, 250.0 is a part of 250
            lookup = {key(str(old)): str(new) for old, new in changes.items()}
            found = {label: lookup.get(key(label), label) for label in cells[column].unique()}
            cells = cells.assign(**{column: cells[column].map(found)})
    return cells


def split_text(opened: Text, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # pandas' reader has no line numbers, and pads a short row or shifts a long one without a word.
    reader = csv.reader(
        io.StringIO(opened.text, newline=""), delimiter=delimiter, strict=True, skipinitialspace=True
    )
    try:
        for record in reader:
            yield opened.line_number(reader.line_num), record
    except csv.Error as error:
        line = opened.line_number(reader.line_num)
        raise DataError(f"{opened.name}, row {line}: not valid CSV ({error}).") from error


class _Typed:
    """Writes typed cells as text. A fraction among them sets the decimal mark, but not for text cells."""

    def __init__(self, decimal: str | None) -> None:
        self.given = self.decimal = decimal
        self.two_ways: set[str] = set()

    def doubtful(self, usually_point: bool) -> frozenset[str]:
        guessed = self.decimal != self.given
        return frozenset(text for text in self.two_ways if guessed and ("," in text or not usually_point))

    def text(self, value: Any) -> str:
        if isinstance(value, str) and _TWO_WAYS.fullmatch(value.strip()):
            self.two_ways.add(value.strip())
        if isinstance(value, (float, np.floating)):
            if value != value or value.is_integer():
                return "" if value != value else f"{value:.0f}"
            self.decimal = self.decimal or "."
            return str(value).replace(".", self.decimal)
        return "" if value is None or value is pd.NA or value is pd.NaT else str(value)

    def frame(self, frame: pd.DataFrame, names: Names) -> pd.DataFrame:
        if isinstance(frame.columns, pd.MultiIndex):
            raise DataError("The table's columns have several levels. Stack it to one value a row.")
        headers = [self.text(column) for column in frame.columns]
        columns, index = [frame.iloc[:, i] for i in range(len(headers))], frame.index
        matrix = all(header[:1].isdigit() for header in headers) and not isinstance(index, pd.MultiIndex)
        for level, name in enumerate(index.names):
            if (name is not None and str(name) not in headers) or (
                matrix and not index.equals(pd.RangeIndex(len(index)))
            ):
                headers.insert(level, str(name or ""))
                columns.insert(level, index.get_level_values(level))
        text = {}
        for i, column in enumerate(columns):
            try:
                codes, values = pd.factorize(column)
            except TypeError:
                codes, values = pd.factorize(column.astype(str))
            distinct = np.asarray(values)
            # Python's own numbers become text several times as fast as NumPy's.
            plain = distinct.tolist() if distinct.dtype in (np.float64, np.int64) else distinct
            text[i] = np.array([*map(self.text, plain), ""], dtype=object)[codes]
        return pd.DataFrame(text, index.to_flat_index(), dtype=str).set_axis(headers, axis=1)


def _sheet(book: Workbook, role: str, wanted: str | None, names: Names, typed: _Typed) -> tuple[str, Rows]:
    def rows(sheet: str) -> list[tuple[int, list[str]]]:
        return [(line, [typed.text(x) for x in row]) for line, row in enumerate(book.values(sheet), 1)]

    def header(sheet: str) -> set[str | None]:
        best = max((row for _, row in rows(sheet)[:TITLE_ROWS]), key=names.score, default=[])
        return set(map(names.ours, best)) - {None} if names.score(best) > 2 else set()

    if wanted is not None:
        found = [sheet for sheet in book.sheets if sheet.lower() == wanted.lower()]
    elif len(found := book.sheets) > 1:
        named = [sheet for sheet in found if role in (header_key(sheet), names.ours(sheet))]
        headers = {sheet: header(sheet) for sheet in found if sheet in named or not names.ours(sheet)}
        # A sheet with much the same columns as the one named for the role may hold more of its rows.
        alike = [sheet for sheet, own in headers.items() if any(len(own & headers[x]) > 2 for x in named)]
        found = list({*named, *alike}) or [sheet for sheet, own in headers.items() if own]
    if len(found) != 1:
        raise DataError(
            Note(
                f"{book.name}: choose one of its sheets, {', '.join(book.sheets)}, with",
                Option("sheet", "its name"),
                ".",
            )
        )
    return f"{book.name}, sheet {found[0]}" if len(book.sheets) > 1 else book.name, rows(found[0])


def _delimiter(opened: Text, names: Names) -> str:
    lines = [line.strip(" ") for line in opened.text[:200_000].splitlines() if line.strip()][:TITLE_ROWS]

    def best(delimiter: str) -> float:
        """The best header's score, which counts for little unless the rows below are as long as it."""
        rows = [
            next(csv.reader([line[:50_000]], delimiter=delimiter, skipinitialspace=True)) for line in lines
        ]
        scores = [0.0]
        for i, row in enumerate(rows):
            below = [len(other) == len(row) for other in rows[i + 1 : i + 6]]
            share = sum(below) / max(len(below), 1)
            if delimiter != " " or share > 0.5:  # any title has spaces
                scores.append(names.score(row) * (0.2 + share))
        return max(scores)

    return max(_DELIMITERS, key=best)
