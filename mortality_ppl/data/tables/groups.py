"""Columns that divide a table's lives into groups, such as regions or deciles."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.tables import words
from mortality_ppl.data.tables.table import Table
from mortality_ppl.data.tables.words import header_key
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option

# Narrower than the words for ages and sexes, since T, U and NS are codes of regions.
TOTAL = re.compile(
    r"(grand |sub)?totals?([ _:(].*)?|.*[ _(]total\)?|all([ _].*)?|overall|both|_t|" + words.TOTAL_WORDS
)
UNKNOWN = re.compile(
    rf"(unk|unknown|not (stated|known|specified|reported)|unspecified|missing|{words.UNKNOWN_WORDS})([ _].*)?"
)


@dataclass(frozen=True)
class Grouping:
    """The rows to keep, the columns to add up, and the column to split by. Headers are in lower case."""

    where: Mapping[str, list[str]] = field(default_factory=dict)
    total: tuple[str, ...] = ()
    by: str | None = None

    @classmethod
    def of(cls, where: object, total: object, by: str | None = None) -> Grouping:
        if not isinstance(where, Mapping | None):
            raise TypeError(f"where must map a column to its label, such as {{'decile': 1}}, not {where!r}")
        if not isinstance(by, str | None):
            raise TypeError(f"by must be the name of one column, not {by!r}")
        kept = {header_key(column): as_texts(wanted) for column, wanted in (where or {}).items()}
        if empty := [column for column, wanted in kept.items() if not wanted]:
            raise ValueError(f"where gives no label for {empty[0]!r}")
        found = cls(kept, tuple(dict.fromkeys(map(header_key, as_texts(total)))), by and header_key(by))
        if found.by in found.total:
            raise ValueError(f"the column {found.by!r} cannot be both added up and split by")
        return found

    @property
    def apart(self) -> list[str]:
        """The columns in which two rows for one cell may differ."""
        return [*self.total, *([self.by] if self.by else [])]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.where, *self.apart]))


def as_texts(given: Any) -> list[str]:
    """None, one label or several, as a list."""
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(label).strip() for label in (given if several else [given])]


def name_of(label: str) -> str:
    """12 for 12.0: a column of whole numbers is often saved as decimals."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", " ".join(label.split()))


def code_of(label: str) -> str:
    """What all spellings of a label share: 1, 01 and 1.0 are one, and so are North and NORTH."""
    plain = unicodedata.normalize("NFKC", name_of(label)).casefold()
    return re.sub(r"^0+(?=\d+$)", "", plain)


def codes_in(table: Table, column: str) -> np.ndarray:
    positions, labels = pd.factorize(table.cells[column])
    return np.array([code_of(label) for label in labels], object)[positions]


def names_in(table: Table, column: str) -> dict[str, str]:
    """Each group's name by its code, in the file's order and first spelling."""
    names: dict[str, str] = {}
    for label in table.cells[column].unique():
        names.setdefault(code_of(label), name_of(label))
    return names


def rows_like(table: Table, column: str, pattern: re.Pattern[str]) -> np.ndarray:
    matching = [code for code in names_in(table, column) if pattern.fullmatch(code)]
    return pd.Index(codes_in(table, column)).isin(matching)


def listed(names: Iterable[str], shown: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:shown]) + (f" and {len(names) - shown:,} more" if len(names) > shown else "")


def chosen(table: Table, column: str, wanted: Sequence[str]) -> Table:
    """The rows that have one of the ``wanted`` labels. Each label must be there."""
    names = names_in(table, column)
    if absent := [label for label in wanted if code_of(label) not in names]:
        raise DataError(f"{table.name}: no row has {column} {absent[0]!r}. It has {listed(names.values())}.")
    return table.with_cells(table.cells[pd.Index(codes_in(table, column)).isin(map(code_of, wanted))])


def split(table: Table, column: str) -> dict[str, Table]:
    """Each group's rows by its code. Messages about a part name its group."""
    names = names_in(table, column)
    return {
        str(code): replace(table, cells=cells, name=f"{table.name} ({column} {names[str(code)]})")
        for code, cells in table.cells.groupby(codes_in(table, column), sort=False)
    }


def dividing_columns(keys: pd.DataFrame, others: pd.DataFrame) -> list[str]:
    """Those of the ``others`` that tell apart the rows with the same ``keys``. A serial number is none."""
    if others.columns.empty or not keys.duplicated().any():
        return []
    most = keys.value_counts().max()
    sizes = others.nunique()
    found = []
    for column in sizes[sizes <= 2 * most].sort_values(ascending=False, kind="stable").index:
        finer = keys.assign(**{str(column): others[column].array})
        if finer.duplicated().sum() < keys.duplicated().sum():
            found.append(column)
            keys = finer
    return found


def remedies(table: Table, columns: list[str], grouping: Grouping, *, can_split: bool) -> Note:
    """The ways to read a table that has several rows for a cell, which differ in ``columns``."""
    ordinary = ~np.logical_or.reduce([rows_like(table, x, TOTAL) | (table.cells[x] == "") for x in columns])
    example = table.cells.iloc[int(np.argmax(ordinary))]
    where = {column: labels[0] if len(labels) == 1 else labels for column, labels in grouping.where.items()}
    where |= {column: name_of(example[column]) for column in columns}
    keep = ["Keep one group with", Option("where", where), "."]
    add = ["Add the groups up with", _total([*grouping.total, *columns]), "."]
    # The first answer is the one to follow, and only the sum matches an exposure that is not divided.
    are_measures = columns[0].startswith("heading")
    parts: list[Any] = keep + add if can_split or are_measures else add + keep
    if can_split and grouping.by is None:
        parts += ["Or keep them apart with", Option("by", columns[0])]
        if rest := [*grouping.total, *columns[1:]]:
            parts += ["and", _total(rest)]
        parts.append(", which read_populations and the command fit take.")
    return Note(*parts)


def _total(columns: list[str]) -> Option:
    return Option("total", columns[0] if len(columns) == 1 else columns)
