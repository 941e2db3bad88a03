"""Tables of records, such as policies, whose columns only their headers can name."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from mortality_ppl.data.mortality import Span
from mortality_ppl.data.tables.grid import Grid, as_grid
from mortality_ppl.data.tables.labels import as_code
from mortality_ppl.data.tables.sources import Opened, Workbook, open_source
from mortality_ppl.data.tables.table import Declared, Table, Window
from mortality_ppl.data.tables.words import FOOTNOTE, header_key
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, state

type Source = str | os.PathLike[str] | pd.DataFrame | Opened
type Columns = Mapping[str, Sequence[str]]

TITLE_ROWS = 60
FOOTER_ROWS = 2000


class Options(TypedDict, total=False):
    """What settles a file that could be read in two ways. `read_data` documents them."""

    columns: Mapping[str, str] | None
    recode: Mapping[str, Mapping[Any, str]] | None
    decimal: str | None
    encoding: str | None
    sheet: str | Mapping[str, str] | None


class CountOptions(Options, total=False):
    """For deaths and exposure, also which of them are wanted."""

    years: Span | None
    ages: Span | None
    covid: bool
    population_on: str | None
    age_reached: str | None
    units: Mapping[str, float] | None


@dataclass(frozen=True)
class Names:
    """Our name for each header: the user's choices, and the usual spellings."""

    chosen: dict[str, str]
    usual: dict[str, str]

    @classmethod
    def of(cls, columns: Columns, role: str, options: Options) -> Names:
        allowed = (CountOptions if role in ("deaths", "exposure") else Options).__annotations__
        if unknown := sorted(set(options) - set(allowed)):
            raise TypeError(f"no option {unknown}; there are {list(allowed)}")
        given = dict(options.get("columns") or {})
        if all(theirs in columns for theirs in given.values()) and not set(given) <= set(columns):
            given = {ours: theirs for theirs, ours in given.items()}  # as pandas' rename has it
        if unknown := [ours for ours in given if ours not in columns]:
            problem = f"There is no column to be read as {unknown}. Our names are {', '.join(columns)}. Pass"
            raise DataError(Note(problem, Option("columns", {"our name": "your header"}), "."))
        usual = {spelling: ours for ours, others in columns.items() for spelling in (ours, *others)}
        return cls({header_key(theirs): ours for ours, theirs in given.items()}, usual)

    def ours(self, header: str) -> str | None:
        return self.chosen.get(key := header_key(header)) or self.usual.get(key)

    def assigned(self, name: str, headers: Mapping[int, str]) -> dict[int, str]:
        """The user's choice comes first, then our own name, then a usual spelling if there is only one."""
        keys = {j: header_key(header) for j, header in headers.items()}
        taken = {self.chosen[key] for key in keys.values() if key in self.chosen}
        found: dict[int, str] = {}
        for j, key in keys.items():
            ours = self.chosen.get(key) or self.usual.get(key, key)
            if key not in self.chosen and (ours in taken or (ours != key and ours in keys.values())):
                ours = f"your {key}" if ours == key else key
            if ours in found.values() and ours in self.usual.values():
                first = next(headers[i] for i in found if found[i] == ours)
                problem = f"{name}: the column {ours!r} appears twice. Choose one, as in"
                raise DataError(Note(problem, Option("columns", {ours: first}), "."))
            found[j] = f"column {j + 1}" if ours in found.values() else ours
        return found

    def require_chosen(self, name: str, headers: Iterable[str]) -> None:
        if absent := sorted(set(self.chosen) - set(map(header_key, headers))):
            problem = f"{name}: there is no such header as {absent}, which the option"
            raise DataError(Note(problem, Option("columns"), "names."))


def read_table(source: Source, role: str, columns: Columns, options: Options | None = None) -> Table:
    """``columns`` has our names, each with its other spellings. ``role`` names a DataFrame or a sheet."""
    options = options or {}
    names = Names.of(columns, role, options)
    opened = open_source(source, options.get("encoding"), role)
    sheet = _sheet(opened, role, options.get("sheet"), names) if isinstance(opened, Workbook) else None
    grid = as_grid(opened, sheet, options.get("decimal"))
    if grid.head is None:
        heading, header, table = _body(grid, names)
    else:
        heading, table = "", grid.table
        header = [next(filter(None, column[::-1]), "") for column in zip(*grid.head, strict=True)]
        index = table.cells.index
        # Notes name rows, and an index may hold ids.
        if role in ("policies", "lives") and (index.name or not pd.api.types.is_integer_dtype(index)):
            table = table.with_cells(table.cells.reset_index(drop=True))
    headers = {j: text for j, text in enumerate(header) if text or (table.cells[j] != "").any()}
    ours = names.assigned(table.name, headers)
    if not (is_count := role in ("deaths", "exposure")):  # those two share their options
        names.require_chosen(table.name, header)
    return replace(
        table,
        cells=recoded(table.cells[list(ours)].rename(columns=ours), options.get("recode") or {}),
        known=tuple(columns),
        title=" ".join([heading.replace("\n", " "), *filter(names.ours, header)]),
        heading=heading,
        headers={ours[j]: text for j, text in headers.items()},
        window=Window.of(options),
        declared=Declared.of(options) if is_count else Declared(),
    )


def recoded(cells: pd.DataFrame, recode: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    for column, changes in recode.items():
        if column in cells:
            key = str.lower if column == "cause" else as_code  # in ICD-9, 250.0 is a part of 250
            lookup = {key(str(old)): str(new) for old, new in changes.items()}
            found = {label: lookup.get(key(label), label) for label in cells[column].unique()}
            cells = cells.assign(**{column: cells[column].map(found)})
    return cells


def named_sheet(book: Workbook, wanted: object) -> str | None:
    return next((x for x in book.sheets if x.strip().lower() == str(wanted).strip().lower()), None)


def choose_sheet(book: Workbook, likely: Sequence[str]) -> DataError:
    problem = f"{book.name}: choose one of its sheets, {', '.join(book.sheets)}, as in"
    return DataError(Note(problem, Option("sheet", likely[0] if likely else "your sheet"), "."))


def between(grid: Grid, head: Sequence[Sequence[str]], start: int, end: int) -> Table:
    """The rows from ``start`` to ``end``, without the header where it comes again, as in joined files."""
    table = grid.table
    if left := len(table) - end:
        state(f"{table.name}, row {table.cells.index[end]}: left out the footnote, of {left:,} row(s).")
    cells = table.cells.iloc[start:end]
    for row in head:
        first = next(j for j, text in enumerate(row) if text)
        if (again := (cells[first] == row[first]).to_numpy()).any():
            cells = cells.drop(cells.index[again][(cells[again] == row).all(axis=1)])
    if cells.empty:
        raise DataError(f"{table.name}: there are no rows of data.")
    width = max(j for row in head for j, text in enumerate(row) if text) + 1
    for j in cells.columns[width:]:
        problem = f"it has {j + 1} values or more, where the header has {width}"
        table.with_cells(cells).refuse(cells[j].str.contains(r"\w\w|\d"), problem)
    return table.with_cells(cells)


def as_title(rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(",".join(filter(None, row)) for row in rows)


def _known(row: Sequence[str], names: Names) -> set[str]:
    return set(filter(None, map(names.ours, row[:500])))


def _body(grid: Grid, names: Names) -> tuple[str, list[str], Table]:
    """The title, the row with most of our names, and the rows between it and any footnotes."""
    top, name, lines = grid.rows(0, TITLE_ROWS), grid.table.name, grid.table.cells.index
    sizes, scores = [sum(map(bool, row)) for row in top], [len(_known(row, names)) for row in top]
    start = int(np.argmax(scores if max(scores) > 1 else np.array(sizes) > max(sizes) / 2))
    for i, row in enumerate(top[:start]):
        if scores[i] > 1 and i < start - 1:
            raise DataError(f"{name}, rows {lines[i]} and {lines[start]}: two headers. Make them one table.")
        if sizes[i] >= 3 and any(cell[:1].isdigit() for cell in row):
            text = f"{name}, row {lines[i]}: left out, as it stands above the header."
            note(Note(text, caution=sizes[i] >= sizes[start]))
    end = len(lines)
    for back, row in enumerate(grid.rows(max(start + 1, end - FOOTER_ROWS), None)[::-1], 1):
        first, *rest = filter(None, row)
        is_short = len(rest) + 1 < sizes[start] and sum(cell[0].isdigit() for cell in rest) < 2
        if (is_short and FOOTNOTE.match(first)) or (not rest and re.search(r"[A-Za-z]{2}.* .* ", first)):
            end = len(lines) - back
        elif rest and not (is_short and first.count(" ") > 1):  # prose, which its commas have cut up
            break
    return as_title(top[:start]), top[start], between(grid, [top[start]], start + 1, end)


def _sheet(book: Workbook, role: str, wanted: object, names: Names) -> str:
    def header(sheet: str) -> set[str]:
        rows = ([str(cell) for cell in row] for row in book.values(sheet)[:TITLE_ROWS])
        best = max((_known(row, names) for row in rows), key=len, default=set())
        return best if len(best) > 1 else set()

    if wanted is not None:
        found = list(filter(None, [named_sheet(book, wanted)]))
    elif len(found := book.sheets) > 1:
        named = [sheet for sheet in found if role in (header_key(sheet), names.ours(sheet))]
        headers = {sheet: header(sheet) for sheet in found if sheet in named or not names.ours(sheet)}
        # A sheet with much the same columns as the one named for the role may hold more of its rows.
        alike = [sheet for sheet, own in headers.items() if any(len(own & headers[x]) > 2 for x in named)]
        found = list(dict.fromkeys(named + alike)) or [sheet for sheet, own in headers.items() if own]
    if len(found) != 1:
        raise choose_sheet(book, found)
    return found[0]
