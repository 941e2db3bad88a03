"""Finding a table's header among its titles and footnotes, and giving the columns our names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from mortality_ppl.data.tables.sources import MAX_CELLS, check_size
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note

type Columns = Mapping[str, Sequence[str]]
type Rows = Iterable[tuple[int, list[str]]]

TITLE_ROWS = 60
_HARMLESS_UNIT = re.compile(
    r"\s*[(\[](in )?(years?|yrs|number|no\.?|n|count|persons|person.years|[€$£]|eur|usd|gbp)[)\]]$"
)
_FOOTNOTE = re.compile(
    r"(#|\*|©|\([a-z]\)|sources?\b|notes?\b|copyright|generated|extracted|exported).*[ :]", re.I
)
_AXIS = re.compile(r"(1[6-9]|2[01])\d\d|\d+ ?[-–] ?\d+( years)?")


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

    def score(self, row: Sequence[str]) -> float:
        """How much a row looks like the header."""
        keys = [header_key(cell) for cell in row[:500] if cell.strip()]
        known = set(map(self.ours, keys)) - {None}
        axis = sum(bool(_AXIS.fullmatch(key)) for key in keys[1:]) > max(len(keys) - 4, 1)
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
        if sum(bool(cell.strip()) for cell in row) >= 3 and any(cell.strip()[:1].isdigit() for cell in row):
            note(f"{name}, row {line}: left out, as it stands above the header.")
    for line, row in filled:
        body.append((line, row))
        if len(body) % 100_000 == 0:
            check_size(name, len(body) * len(header), MAX_CELLS, "cells")
    while body and _is_footnote(body[-1][1], len(header)):
        line, row = body.pop()
        note(f"{name}, row {line}: left out the footnote {' '.join(row).strip()!r}.")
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
    return cells, " ".join(",".join(row) for _, row in top[:start])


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
