"""Finding a table's header among its titles and footnotes, and giving the columns our names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from mortality_ppl.data.tables import statements
from mortality_ppl.data.tables.sources import MAX_CELLS, check_size
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, state

type Columns = Mapping[str, Sequence[str]]
type Rows = Iterable[tuple[int, list[str]]]

TITLE_ROWS = 60
_HARMLESS_UNIT = re.compile(
    r"\s*[(\[](in )?(years?|yrs|number|no\.?|n|count|persons|person.years|[€$£]|eur|usd|gbp)[)\]]$"
)
_FOOTNOTE = re.compile(
    r"(#|\*|©|\([a-z]\)|sources?\b|notes?\b|copyright|generated|extracted|exported|"
    r"quelle|fuente|bron|källa|kilde).*[ :]",
    re.I,
)
_RULE = re.compile(r"[_=-]{3,}|(foot)?notes?:?|sources?:?", re.I)
_AXIS = re.compile(r"(\d\d\.\d\d\.)?(1[6-9]|2[01])\d\d|\d+ ?[-–] ?\d+( years)?")


def header_key(header: object) -> str:
    return re.sub(r"(?<=[a-z])[\s\-._]+(?=[a-z])", "_", _HARMLESS_UNIT.sub("", str(header).strip().lower()))


@dataclass(frozen=True)
class Names:
    """Our name for each header: the user's choices, and the usual spellings."""

    chosen: dict[str, str]
    usual: dict[str, str]

    @classmethod
    def of(cls, columns: Columns, given: dict[str, str]) -> Names:
        if all(theirs in columns for theirs in given.values()) and not set(given) <= set(columns):
            given = {ours: theirs for theirs, ours in given.items()}  # as pandas' rename has it
        if unknown := [ours for ours in given if ours not in columns]:
            raise DataError(
                Note(
                    f"There is no column to be read as {unknown}. Our names are {', '.join(columns)}.",
                    "Pass",
                    Option("columns", {"our name": "your header"}),
                    ".",
                )
            )
        usual = {spelling: ours for ours, others in columns.items() for spelling in (ours, *others)}
        return cls({header_key(theirs): ours for ours, theirs in given.items()}, usual)

    def ours(self, header: str) -> str | None:
        return self.chosen.get(key := header_key(header)) or self.usual.get(key)

    def with_described(self, headers: Iterable[str]) -> Names:
        """Also knowing headers of counts that state a unit or a date, as "Population on 1 January" does."""
        found = {header_key(x): self.usual.get(statements.bare_header(x), "") for x in headers}
        counts = {key: ours for key, ours in found.items() if ours in ("age", "deaths", "exposure")}
        return Names(self.chosen, counts | self.usual)

    def score(self, row: Sequence[str]) -> float:
        """How much a row looks like the header."""
        keys = [header_key(cell) for cell in row[:500] if cell.strip()]
        known = set(map(self.ours, keys)) - {None}
        labels = keys[1:] if row and row[0].strip() else keys
        axis = sum(bool(_AXIS.fullmatch(key)) for key in labels) > max(len(keys) - 4, 1)
        return 0 if len(keys) < 2 else 0.5 + len(known) + axis


def find_body(name: str, rows: Rows, names: Names, separator: str) -> tuple[pd.DataFrame, str]:
    """The rows between the header and any footnotes, and the title above them."""
    # Tuples, which the garbage collector stops visiting: with lists the time grows faster than the rows.
    filled = ((line, tuple(row)) for line, row in rows if "".join(row).strip())
    top = list(islice(filled, TITLE_ROWS))
    if not top:
        raise DataError(f"{name}: the file is empty.")
    scores = [names.score(row) for _, row in top]
    # Among unknown headers a row of data could score highest, by a label such as "male".
    start = scores.index(max(scores)) if max(scores) > 2 else int(np.argmax(np.array(scores) > 0))
    header, body = top[start][1], top[start + 1 :]
    for (line, _), score in zip(top[: max(start - 1, 0)], scores, strict=False):
        if score > 2:
            raise DataError(f"{name}, rows {line} and {top[start][0]}: two headers. Make them one table.")
    for line, row in top[:start]:
        size, full = (sum(bool(cell.strip()) for cell in each) for each in (row, header))
        if size >= 3 and any(cell.strip()[:1].isdigit() for cell in row):
            note(Note(f"{name}, row {line}: left out, as it stands above the header.", caution=size >= full))
    for line, row in filled:
        body.append((line, row))
        if len(body) % 100_000 == 0:
            check_size(name, len(body) * len(header), MAX_CELLS, "cells")
    if footer := body[_footer_start(body, len(header)) :]:
        del body[-len(footer) :]
        state(f"{name}, row {footer[0][0]}: left out the footnote, which has {len(footer):,} row(s).")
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
        [row[:width] for _, row in body], [line for line, _ in body], list(header[:width]), dtype=str
    )
    return cells, "\n".join(",".join(row) for _, row in top[:start])


def _footer_start(body: Sequence[tuple[int, Sequence[str]]], width: int) -> int:
    """A footer begins with a footnote or a rule, and has no row that could be one of data."""
    start = len(body)
    for i in reversed(range(len(body))):
        row = body[i][1]
        filled = [cell.strip() for cell in row if cell.strip()]
        is_lone = len(filled) == 1 and width > 1
        is_short = len(row) < width  # as prose is, which its commas have cut up
        is_marked = (is_lone and _RULE.fullmatch(filled[0])) or (is_short and _FOOTNOTE.match(filled[0]))
        if is_marked or _is_footnote(row, width):
            start = i
        elif not (is_lone or (is_short and filled[0].count(" ") > 1)):
            break
    return start


def _is_footnote(row: Sequence[str], width: int) -> bool:
    filled = [cell.strip() for cell in row if cell.strip()]
    sentence = len(filled) == 1 and bool(re.search(r"[A-Za-z]{2}.* .* ", filled[0]))
    return sentence or (len(filled) < min(width, 3) and bool(_FOOTNOTE.match(filled[0])))


def rename_columns(name: str, cells: pd.DataFrame, names: Names) -> pd.DataFrame:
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
        if not key and ours in columns:
            ours = f"column {i + 1}"
        if ours in columns:
            raise DataError(
                Note(
                    f"{name}: the column {ours!r} appears twice. Choose one with",
                    Option("columns", {ours: "your header"}),
                    ".",
                )
            )
        columns[ours] = values.array
    table = pd.DataFrame(columns, cells.index)
    table = table[(table != "").any(axis=1).to_numpy()]
    if table.empty:
        raise DataError(f"{name}: there are no rows of data.")
    return table
