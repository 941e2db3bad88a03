"""What must be settled before a life table's header is read: its sheets, and its symbols' capitals."""

import re
from typing import Any

from mortality_ppl.data.readers import life_table_words as words
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.headers import TITLE_ROWS
from mortality_ppl.data.tables.sources import Frame, Opened, Text, Workbook

OF_OUR_EXPORT = "e_complete"
"""A column that only `life_table` writes."""
_CAPITAL = re.compile(r"(?<![\w(])n?[LDAM](\(x\)|_?x\b)")


def sheets_by_sex(book: Workbook) -> list[str]:
    """The women's sheet and the men's, or none. Among several, those whose titles speak of q."""
    if len(book.sheets) < 2 or any(re.fullmatch(labels.PERIOD, sheet.strip()) for sheet in book.sheets):
        return []
    titles = {sheet: _title(book, sheet) for sheet in book.sheets}
    found = []
    for sex in ("female", "male"):
        own = [
            sheet
            for sheet, title in titles.items()
            if sex == (labels.SEX_LABELS.get(sheet.lower()) or words.sex_in(f"{sheet} {title}"))
        ]
        if len(own) > 1:
            own = [sheet for sheet in own if words.measure_in(titles[sheet]) == "q"]
        if len(own) != 1:
            return []
        found += own
    return found


def _title(book: Workbook, sheet: str) -> str:
    """The texts above the first row that has several cells."""
    lines = []
    for row in book.values(sheet)[:TITLE_ROWS]:
        filled = [str(cell) for cell in row if cell is not None]
        if len(filled) > 1:
            break
        lines += filled
    return " ".join(lines)


def with_distinct_symbols(opened: Opened) -> Opened:
    """Headers are read in lower case, where the years lived, Lx, would pass for the survivors, lx."""
    if isinstance(opened, Workbook):
        return _DistinctWorkbook(opened.name, opened.content)
    if isinstance(opened, Frame):
        if opened.frame.columns.nlevels > 1:
            return opened
        return Frame(opened.name, opened.frame.set_axis(_distinct_row(tuple(opened.frame.columns)), axis=1))
    lines = opened.text.splitlines(keepends=True)
    top = [_distinct(line, line) for line in lines[:TITLE_ROWS]]
    return Text(opened.name, "".join(top + lines[TITLE_ROWS:]), opened.numbers)


class _DistinctWorkbook(Workbook):
    def values(self, sheet: str) -> list[tuple[Any, ...]]:
        rows = super().values(sheet)
        return [*(tuple(_distinct_row(row)) for row in rows[:TITLE_ROWS]), *rows[TITLE_ROWS:]]


def _distinct_row(row: tuple[Any, ...]) -> list[Any]:
    line = " ".join(map(str, row))
    return [_distinct(cell, line) if isinstance(cell, str) else cell for cell in row]


def _distinct(text: str, line: str) -> str:
    """A capital alone on its line may be just how someone types."""
    if OF_OUR_EXPORT in line:
        text = re.sub(r"\bL\b", "capital_L", text)
    return _CAPITAL.sub(lambda found: f"capital_{found[0]}" if found[0].lower() in line else found[0], text)
