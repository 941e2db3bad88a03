"""Life tables in the layouts of the Human Mortality Database, the ONS and Destatis."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from mortality_ppl.data.readers import life_table_words as words
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.headers import TITLE_ROWS
from mortality_ppl.data.tables.reading import Options, split_text
from mortality_ppl.data.tables.sources import Opened, Text, Workbook
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note

_Q = re.compile(r"qx|.*\[q\(x\)\]")
_PERIOD = re.compile(r"\d{4}(?: ?[-–/] ?\d{2,4})?")

type Grid = Sequence[tuple[int, list[str]]]


def published(opened: Opened, options: Options) -> Table | None:
    """The Human Mortality Database's text, or the blocks of sexes side by side of ONS and Destatis."""
    if isinstance(opened, Workbook):
        periods = sorted((name for name in opened.sheets if _PERIOD.fullmatch(name.strip())), reverse=True)
        sheet = options.get("sheet") or (periods or opened.sheets)[0]
        if sheet not in opened.sheets:
            return None
        rows = [
            (i, ["" if x is None else str(x).strip() for x in row])
            for i, row in enumerate(opened.values(sheet), 1)
        ]
        found = _blocks(f"{opened.name}, sheet {sheet}", rows, ".")
        if found and len(periods) > 1 and not options.get("sheet"):
            note(Note(f"{opened.name}: took its latest table, {sheet}, of {len(periods)}.", caution=False))
        return found
    if not isinstance(opened, Text):
        return None
    if re.search(r"^\s*Year\s+Age\s+mx\s+qx\s", opened.text[:2000], re.M):
        return _hmd(opened)
    head = opened.text[:5000]
    if re.search(r"qx.*qx|q\(x\)\]", head):
        delimiter = max(";\t,", key=head.count if "[q(x)]" not in head else ";".count)
        rows = [(i, [cell.strip() for cell in row]) for i, row in split_text(opened, delimiter)]
        return _blocks(opened.name, rows, options.get("decimal"))
    return None


def _hmd(opened: Text) -> Table:
    lines = opened.text.splitlines()
    start = next(i for i, line in enumerate(lines) if line.split()[:2] == ["Year", "Age"])
    rows = {i: line.split() for i, line in enumerate(lines[start + 1 :], start + 2) if line.strip()}
    if short := [i for i, row in rows.items() if len(row) != len(lines[start].split())]:
        raise DataError(f"{opened.name}, row {short[0]}: it does not have a value for each column.")
    cells = pd.DataFrame(
        [(row[0], row[1], row[3]) for row in rows.values()], list(rows), ["year", "age", "q"], str
    )
    title = " ".join(lines[:start])
    if sex := words.sex_in(title):
        cells["sex"] = sex
    return Table(
        opened.name, cells, ".", title=f"{title} abridged" if cells["age"].str.contains("-").any() else title
    )


def _blocks(name: str, rows: Grid, decimal: str | None) -> Table | None:
    """Each column of q belongs to the last sex named above it, at or before its place."""
    sexes: dict[int, str] = {}
    for position, (_, row) in enumerate(rows[:TITLE_ROWS]):
        places = [i for i, cell in enumerate(row) if _Q.fullmatch(cell.lower())]
        if places and sexes and min(sexes) <= places[0]:
            if len(places) == 1 and "year" in map(str.lower, row):
                return None  # one plain table under a title
            body = rows[position + 1 :]
            break
        sexes = {
            i: cell for i, cell in enumerate(row) if len(cell) > 1 and cell.lower() in labels.SEX_LABELS
        } or sexes
    else:
        return None
    periods = [(row[0], i) for i, (_, row) in enumerate(body) if row and _PERIOD.fullmatch(row[0])]
    if len(periods) > 1:
        latest, start = max(periods)
        body = body[start : min((i for _, i in periods if i > start), default=None)]
        note(Note(f"{name}: took its latest table, {latest}, of {len(periods)}.", caution=False))
    aged = [(line, row) for line, row in body if len(row) > places[-1] and labels.age_group(row[0])[0] >= 0]
    found = [
        (row[0], sexes[max(i for i in sexes if i <= place)], row[place])
        for place in places
        for _, row in aged
    ]
    if not found:
        raise DataError(f"{name}: there are no rows that begin with an age.")
    cells = pd.DataFrame(found, [line for line, _ in aged] * len(places), ["age", "sex", "q"], str)
    # Only a cell's own words: the other columns' headers have units of their own.
    title = " ".join(row[0] for _, row in rows[:position] if row and not any(row[1:]))
    return Table(name, cells, decimal, title=title)
