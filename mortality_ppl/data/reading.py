"""From a file or DataFrame to a `Table`: finding the header and giving the columns our names."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from mortality_ppl.data.containers import MAX_CELLS, Frame, Opened, Text, Workbook, check_size, open_source
from mortality_ppl.data.notes import note
from mortality_ppl.data.table import Table
from mortality_ppl.errors import DataError

type Source = str | os.PathLike[str] | pd.DataFrame | Opened
type Columns = Mapping[str, Sequence[str]]
type _Rows = Iterable[tuple[int, list[str]]]

_DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
_TITLE_ROWS = 60
_HARMLESS_UNIT = re.compile(
    r"\s*[(\[](in )?(years?|yrs|number|no\.?|n|count|persons|person.years|[€$£%]|eur|usd|gbp)[)\]]$"
)
_FOOTNOTE = re.compile(
    r"(#|\*|©|\([a-z]\)|sources?\b|notes?\b|copyright|generated|extracted|exported).*[ :]", re.I
)
_SCALE = re.compile(r"\b(thousands|millions)\b|['’(]000s?\b", re.I)
_TWO_WAYS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_AXIS = re.compile(r"(1[6-9]|2[01])\d\d|\d+ ?[-–] ?\d+( years)?")


class Options(TypedDict, total=False):
    """What settles a file that could be read in two ways. `read_data` documents them."""

    columns: Mapping[str, str] | None
    recode: Mapping[str, Mapping[Any, str]] | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


def read_table(source: Source, role: str, columns: Columns, options: Options | None = None) -> Table:
    """``columns`` has our names, each with its other spellings. ``role`` names a DataFrame or a sheet."""
    options = options or {}
    if unknown := set(options) - set(Options.__annotations__):
        raise TypeError(f"no option {sorted(unknown)}; there are {list(Options.__annotations__)}")
    if options.get("decimal") not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {options['decimal']!r}.")
    opened, given = open_source(source, options.get("encoding"), role), dict(options.get("columns") or {})
    names = _Names.of(columns, given)
    typed = _Typed(options.get("decimal"))
    if isinstance(opened, Frame):
        name, cells, title, usually_point = opened.name, typed.frame(opened.frame, names), "", True
    elif isinstance(opened, Workbook):
        name, rows = _sheet(opened, role, options.get("sheet"), names, typed)
        (cells, title), usually_point = _body(name, rows, names, "cell"), False
    else:
        delimiter = _delimiter(opened, names)
        name, usually_point = opened.name, delimiter == ","
        cells, title = _body(name, split_text(opened, delimiter), names, _DELIMITERS[delimiter])
    stated = " ".join([title, *(header for header in cells if names.ours(header))])
    if unit := _SCALE.search(stated):
        note(f"{name}: it mentions {unit[0]!r}, and its numbers were read as they stand, not scaled.")
    # Deaths and exposure share their options, so each may lack the other's column.
    if role not in ("deaths", "exposure") and (absent := set(names.chosen) - set(map(header_key, cells))):
        raise DataError(f"{name}: the option columns names {sorted(absent)}, and there is no such header.")
    cells = _rename(name, cells, names)
    for column, changes in (options.get("recode") or {}).items():
        if column in cells:
            lookup = {str(old).lower(): str(new) for old, new in changes.items()}
            cells[column] = cells[column].str.lower().map(lookup).fillna(cells[column])
    return Table(
        name, cells, typed.decimal, usually_point, tuple(columns), stated, typed.doubtful(usually_point)
    )


def split_text(opened: Text, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # pandas' reader has no line numbers, and pads a short row or shifts a long one without a word.
    reader = csv.reader(
        io.StringIO(opened.text, newline=""), delimiter=delimiter, strict=True, skipinitialspace=True
    )
    try:
        for record in reader:
            yield reader.line_num, record
    except csv.Error as error:
        raise DataError(f"{opened.name}, row {reader.line_num}: not valid CSV ({error}).") from error


def header_key(header: object) -> str:
    return re.sub(r"(?<=[a-z])[\s\-._]+(?=[a-z])", "_", _HARMLESS_UNIT.sub("", str(header).strip().lower()))


@dataclass(frozen=True)
class _Names:
    """Our name for each header: the user's choices, and the usual spellings."""

    chosen: dict[str, str]
    usual: dict[str, str]

    @classmethod
    def of(cls, columns: Columns, given: dict[str, str]) -> _Names:
        if all(theirs in columns for theirs in given.values()) and not set(given) <= set(columns):
            given = {ours: theirs for theirs, ours in given.items()}  # as pandas' rename has it
        if unknown := [ours for ours in given if ours not in columns]:
            raise DataError(
                f"The option columns has {unknown}; its keys are our names: {', '.join(columns)}."
            )
        usual = {spelling: ours for ours, others in columns.items() for spelling in (ours, *others)}
        return cls({header_key(theirs): ours for ours, theirs in given.items()}, usual)

    def ours(self, header: str) -> str | None:
        return self.chosen.get(key := header_key(header)) or self.usual.get(key)

    def score(self, row: Sequence[str]) -> float:
        """How much a row looks like the header."""
        keys = [header_key(cell) for cell in row[:500] if cell.strip()]
        known = set(map(self.ours, keys)) - {None}
        axis = sum(bool(_AXIS.fullmatch(key)) for key in keys[1:]) > max(len(keys) - 4, 1)
        return 0 if len(keys) < 2 else 0.5 + len(known) + axis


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
        if isinstance(value, float | np.floating):
            if value != value or value.is_integer():
                return "" if value != value else f"{value:.0f}"
            self.decimal = self.decimal or "."
            return str(value).replace(".", self.decimal)
        return "" if value is None or value is pd.NA or value is pd.NaT else str(value)

    def frame(self, frame: pd.DataFrame, names: _Names) -> pd.DataFrame:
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
            text[i] = np.array([*map(self.text, np.asarray(values)), ""], dtype=object)[codes]
        return pd.DataFrame(text, index.to_flat_index(), dtype=str).set_axis(headers, axis=1)


def _sheet(book: Workbook, role: str, wanted: str | None, names: _Names, typed: _Typed) -> tuple[str, _Rows]:
    def rows(sheet: str) -> list[tuple[int, list[str]]]:
        return [(line, [typed.text(x) for x in row]) for line, row in enumerate(book.values(sheet), 1)]

    def header(sheet: str) -> set[str | None]:
        best = max((row for _, row in rows(sheet)[:_TITLE_ROWS]), key=names.score, default=[])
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
            f"{book.name}: choose one of its sheets, {', '.join(book.sheets)}, with the option sheet."
        )
    return f"{book.name}, sheet {found[0]}" if len(book.sheets) > 1 else book.name, rows(found[0])


def _delimiter(opened: Text, names: _Names) -> str:
    lines = [line for line in opened.text[:200_000].splitlines() if line.strip()][:_TITLE_ROWS]

    def best(delimiter: str) -> float:
        return max(
            (names.score([cell.strip('" ') for cell in line.split(delimiter)]) for line in lines), default=0
        )

    return max(_DELIMITERS, key=best)


def _body(name: str, rows: _Rows, names: _Names, separator: str) -> tuple[pd.DataFrame, str]:
    """The rows between the header and any footnotes, and the title above them."""
    filled = ((line, row) for line, row in rows if "".join(row).strip())
    top = list(islice(filled, _TITLE_ROWS))
    if not top:
        raise DataError(f"{name}: the file is empty.")
    scores = [names.score(row) for _, row in top]
    # Among unknown headers a row of data could score highest, by a label such as "male".
    start = scores.index(max(scores)) if max(scores) > 2 else int(np.argmax(np.array(scores) > 0))
    header, body = top[start][1], top[start + 1 :]
    for (line, row), score in zip(top[: max(start - 1, 0)], scores, strict=False):
        if score > 2:
            raise DataError(f"{name}, rows {line} and {top[start][0]}: two headers. Make them one table.")
    for line, row in top[:start]:
        if sum(bool(cell.strip()) for cell in row) >= 3 and any(cell.strip()[:1].isdigit() for cell in row):
            note(f"{name}, row {line}: left out, as it stands above the header.")
    for line, row in filled:
        body.append((line, row))
        if len(body) % 100_000 == 0:
            check_size(name, len(body) * len(header), MAX_CELLS, "cells")
    while body and _is_footnote(body[-1][1], len(header)):
        note(f"{name}, row {body[-1][0]}: left out the footnote {' '.join(body.pop()[1]).strip()[:80]!r}.")
    body = [(line, row) for line, row in body if row != header]  # as where files were joined
    width = len(header)
    while (
        width
        and not header[width - 1].strip()
        and all(len(row) < width or not row[width - 1].strip() for _, row in body)
    ):
        width -= 1
    for line, row in body:
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            raise DataError(
                f"{name}, row {line}: {len(row)} {separator}-separated values where the header has {width}."
            )
    cells = pd.DataFrame(
        [row[:width] for _, row in body], [line for line, _ in body], header[:width], dtype=str
    )
    return cells, " ".join(",".join(row) for _, row in top[:start])


def _is_footnote(row: list[str], width: int) -> bool:
    filled = [cell.strip() for cell in row if cell.strip()]
    sentence = len(filled) == 1 and bool(re.search(r"[A-Za-z]{2}.* .* ", filled[0]))
    return sentence or (len(filled) < min(width, 3) and bool(_FOOTNOTE.match(filled[0])))


def _rename(name: str, cells: pd.DataFrame, names: _Names) -> pd.DataFrame:
    """The user's choice comes first, then our own name, then a usual spelling if there is only one."""
    keys, columns = [header_key(column) for column in cells.columns], {}
    taken = {names.chosen[key] for key in keys if key in names.chosen}
    for i, key in enumerate(keys):
        values = cells.iloc[:, i].str.strip()
        ours = names.usual.get(key, key)
        if key in names.chosen:
            ours = names.chosen[key]
        elif ours in taken or (ours != key and ours in keys):
            ours = f"your {key}" if ours == key else key
        if not key and not values.astype(bool).any():
            continue
        if ours in columns:
            raise DataError(f"{name}: the column {ours!r} appears twice. Choose one with the option columns.")
        columns[ours] = values.array
    table = pd.DataFrame(columns, cells.index)
    table = table[(table != "").any(axis=1).to_numpy()]
    if table.empty:
        raise DataError(f"{name}: there are no rows of data.")
    return table
