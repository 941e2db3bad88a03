"""A table of numbers in any layout: find its block of numbers, and take what surrounds it as labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortality_ppl.data.tables import groups, words
from mortality_ppl.data.tables.dimensions import DIMS, NUMBER, REST, completed, found_in, kind, regularity
from mortality_ppl.data.tables.grid import Grid
from mortality_ppl.data.tables.labels import as_code
from mortality_ppl.data.tables.numbers import is_marker
from mortality_ppl.data.tables.reading import FOOTER_ROWS, Names, as_title, between
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError

VALUE = "value"
WRITTEN = "as written"
_SAMPLE = 300
_MOST_LABELS = 2000

type Rows = list[list[str]]


@dataclass(frozen=True, eq=False)
class Layout:
    """``labels`` has a column for each of the rows' dimensions, and ``values`` is the block of numbers.

    ``across`` has a row for each column of values: its dimensions, what else each row of its header says,
    and its header as `WRITTEN`.
    """

    labels: Table
    values: pd.DataFrame
    across: pd.DataFrame

    def __contains__(self, dim: str) -> bool:
        return dim in self.labels or dim in self.across

    @property
    def headings(self) -> list[str]:
        return [name for name in self.across if name not in (*DIMS, WRITTEN)]

    def long(self, chosen: np.ndarray | slice = slice(None)) -> Table:
        """One `VALUE` a row, from the ``chosen`` columns."""
        across, size = self.across[chosen], len(self.values)
        across = across.loc[:, [name not in DIMS or across[name].any() for name in across]]
        across = across.replace({dim: {"": "total"} for dim in DIMS})
        place = np.repeat(np.arange(len(across)), size)
        added = {name: across[name].array.take(place) for name in across}
        added[VALUE] = pd.concat([self.values[j] for j in across.index]).array
        return self.labels.with_cells(pd.concat([self.labels.cells] * len(across)).assign(**added))

    def __str__(self) -> str:
        found = [
            f"{name or 'a column'} {way} ({groups.listed(part[name].unique(), 4)})"
            for way, part in (("down", self.labels.cells), ("across", self.across.drop(columns=WRITTEN)))
            for name in part
        ]
        return (
            f"It has {len(self.values):,} row(s) of {len(self.across):,} number(s), with {'; '.join(found)}."
        )


def find_layout(
    grid: Grid, names: Names, is_measure: Callable[[str], bool], recode: Mapping[str, Mapping]
) -> Layout:
    """``is_measure`` says whether a header names numbers that the reader knows, such as deaths."""
    table, head, sections = grid.table, grid.head, pd.DataFrame()
    if head is None:
        start, end = _block(grid)
        title, head = _title_and_head(table.name, grid.rows(0, start), grid.rows(start, start + _SAMPLE))
        table = between(grid, head, start, end)
        table, sections = _without_sections(table, grid.rows(max(start - len(head) - 1, 0), start), title)
        table = replace(table, heading=as_title(title))
    declared = {as_code(str(label)): dim for dim in DIMS for label in recode.get(dim, ()) if label != ""}
    return _Columns(table, head, names, is_measure, declared).layout(sections)


# --------------------
# The rows: title, header, numbers and footer.


def _numbers(row: Sequence[str]) -> dict[int, str]:
    """By column. A row's first cell is a label."""
    return {j: x for j, x in list(filter(lambda cell: cell[1], enumerate(row)))[1:] if NUMBER.fullmatch(x)}


def _usual(rows: Rows) -> list[str]:
    """Each column's commonest kind of cell. The later rows win a tie, as they are no header."""
    found = []
    for column in zip(*rows[::-1], strict=True):
        counts = Counter(x for x in map(kind, column) if x not in ("", "total"))
        found.append(max(counts, key=lambda x: counts[x] / (1 + (x == "text")), default=""))
    return found


def _block(grid: Grid) -> tuple[int, int]:
    """The position of the first row of data, and that after the last."""
    top = grid.rows(0, _SAMPLE)
    if not (numeric := [row for row in top if _numbers(row)]):
        raise DataError(f"{grid.table.name}: found no rows of numbers with labels.")
    usual, size = _usual(numeric), np.median([sum(map(bool, row)) for row in numeric])
    last = max(_numbers(numeric[-1]))
    dims = [j for j, x in enumerate(usual) if x in DIMS and (j < last or x == "sex")]
    ages = {j: [NUMBER.fullmatch(row[j]) for row in numeric if kind(row[j]) == "age"] for j in dims}
    bare = [j for j, own in ages.items() if 2 * sum(map(bool, own)) > len(own)]

    def labelled(row: Sequence[str]) -> bool:
        alike = (kind(row[j]) == usual[j] and (j not in bare or NUMBER.fullmatch(row[j])) for j in dims)
        return any(alike) if dims else bool(_numbers(row))

    def holds_data(row: Sequence[str]) -> bool:
        first, *rest = filter(None, row)
        if words.FOOTNOTE.match(first) or (
            len(rest) == 1 and re.search(r"[a-z]{2} \w+ ", rest[0] + " ") and row[last]
        ):
            return False
        return labelled(row) or bool(_numbers(row)) or (len(rest) > 1 and all(map(is_marker, rest)))

    is_data = [holds_data(row) and not _is_axis(top, i, usual) for i, row in enumerate(top)]
    whole = (
        i for i, row in enumerate(top) if _numbers(row) and labelled(row) and sum(map(bool, row)) > size / 2
    )
    start = next((i for i in whole if is_data[i]), 0)
    while start and is_data[start - 1]:
        start -= 1
    bottom = grid.rows(first := max(start, len(grid.table) - FOOTER_ROWS), None)
    end = next(
        (i for i in range(len(bottom), 0, -1) if labelled(bottom[i - 1]) and holds_data(bottom[i - 1])), 0
    )
    while end < len(bottom) and holds_data(bottom[end]):
        end += 1
    return start, first + end


def _is_axis(top: Rows, i: int, usual: Sequence[str]) -> bool:
    """Whether a row's numbers are years or ages across the top."""
    filled = [j for j, cell in enumerate(top[i]) if cell]
    numbers = {j: top[i][j] for j in filled if NUMBER.fullmatch(top[i][j])}
    if len(kinds := set(map(kind, numbers.values()))) != 1 or (dim := kinds.pop()) not in DIMS:
        return False
    stub = {j: kind(top[i][j]) for j in range(min(numbers))}
    own = stub | {j: "sex" for j in filled if kind(top[i][j]) == "sex"}
    if not stub or any(found == usual[j] in DIMS for j, found in own.items()):
        return False
    if not any(row[max(numbers)] for row in top[:i]):
        return True
    order = np.diff([int(as_code(x)) for x in dict.fromkeys(numbers.values())])
    is_unlike = not any(stub.values()) or any(usual[j] in DIMS and x != "total" for j, x in stub.items())
    is_placed = any(usual[j] == dim for j in stub if stub[j] != "total") or any(
        kind(x) == dim for row in top[:i] for x in row[len(stub) :]
    )
    above = [top[i - 1][j] for j in numbers]
    is_spanned = (
        len(order)
        and set(abs(order)) <= {1, 4, 5, 10}
        and not is_placed
        and (not all(above) or len(set(above)) < len(above))
    )
    return bool(((order > 0).all() or (dim == "year" and (order < 0).all())) and (is_unlike or is_spanned))


def _title_and_head(name: str, above: Rows, body: Rows) -> tuple[Rows, Rows]:
    first = min(j for row in body for j, cell in enumerate(row) if cell)
    title: Rows = []
    head: Rows = []
    for row in above[::-1]:
        filled, beyond = [x for x in row if x], [x for x in row[first + 1 :] if x]
        has_header = any(any(each[first + 1 :]) for each in head)
        if len(filled) == 1:  # it labels the columns, names the rows' labels, or is a title
            is_head = (kind(filled[0]) in DIMS and bool(beyond)) or (not has_header and bool(row[first]))
            is_head |= not has_header and all(sum(map(bool, each)) == 1 for each in above)
        else:
            is_head = not has_header or len(beyond) > 1 or not row[first] or kind(row[first]) in DIMS
        (head if is_head else title).insert(0, row)
    if not any(any(row[first + 1 :]) for row in head):
        raise DataError(f"{name}: found no header above its numbers.")
    return title, head


def _without_sections(table: Table, top: Rows, title: Rows) -> tuple[Table, pd.DataFrame]:
    """A lone cell, such as "Males" among ages, labels the rows below it. ``top`` may hold the first."""
    cells = table.cells
    lone = ((cells != "").sum(axis=1) == 1).to_numpy()
    if not lone.any() or lone.all():
        return table, pd.DataFrame()
    usual = _usual(cells[~lone].head(_SAMPLE).to_numpy().tolist())
    found = {}
    for line, row in zip(cells.index[lone], cells[lone].to_numpy().tolist(), strict=True):
        j, label = next((j, x) for j, x in enumerate(row) if x)
        if kind(label) != usual[j] and not (kind(label) == "total" and (cells[j] == "").mean() > 0.4):
            found[line] = label
    if not found:
        return table, pd.DataFrame()
    first = [label for row in (*title[-2:], *top) if sum(map(bool, row)) == 1 for label in filter(None, row)]
    labels = pd.Series([*first, *found.values()], [*range(-len(first), 0), *found], dtype=str)
    # Each kind of heading is a dimension of its own, and a total is one of the sexes if any is.
    kinds = labels.map(kind).replace("total", "sex" if "sex" in set(map(kind, labels)) else "text")
    rows = cells.index.difference(list(found))
    sections = {
        f"section {i + 1}": own.reindex(rows, method="ffill").fillna("")
        for i, (_, own) in enumerate(labels.groupby(kinds, sort=False))
        if own.index[-1] > 0
    }
    return table.with_cells(cells.loc[rows]), pd.DataFrame(sections)


# --------------------
# The columns: labels and values.


class _Columns:
    """Sorts the columns into ``labels``, by our name for each, and ``numeric`` ones, which may be values."""

    def __init__(
        self,
        table: Table,
        head: Rows,
        names: Names,
        is_measure: Callable[[str], bool],
        declared: dict[str, str],
    ) -> None:
        self.table, self.names, self.is_measure, self.declared = table, names, is_measure, declared
        self.cells = cells = table.cells
        self.head = head
        self.headers = {j: next(filter(None, (row[j] for row in head[::-1])), "") for j in cells}
        sample = cells.iloc[np.unique(np.linspace(0, len(cells) - 1, _SAMPLE).astype(int))]
        self.numeric: list[int] = []
        text = []
        for j, header in self.headers.items():
            found = [x for x in sample[j].tolist() if x] or cells[j][cells[j] != ""].head(_SAMPLE).tolist()
            numbers = sum(bool(NUMBER.fullmatch(x)) for x in found)
            is_numeric = 2 * (numbers + sum(map(is_marker, found))) >= len(found) > 0
            is_headed = is_measure(names.ours(header) or header) or kind(header) in DIMS
            if names.ours(header) and not is_headed:
                text.append(j)
            elif (is_numeric and (numbers or is_headed)) or (
                found and self.numeric and kind(header) in DIMS and head[-1][j]
            ):
                self.numeric.append(j)
            elif found:
                text.append(j)
        # A corner's header may name the labels beside it, and not those below.
        for j in text:
            if (dim := names.usual.get(words.header_key(self.headers[j]))) in DIMS:
                below = {kind(x) for x in sample[j]}
                if dim not in below and any(kind(x) == dim for row in head for x in row[j + 1 :]):
                    self.headers[j] = ""
                    if all(map(NUMBER.fullmatch, filter(None, sample[j]))):
                        self.numeric = sorted([j, *self.numeric])
        text = [j for j in text if j not in self.numeric]
        # Blocks side by side each repeat the labels.
        text = [j for j in text if not self._repeats(j, text)]
        self.labels = {
            x or f"column {j + 1}": j
            for j, x in names.assigned(table.name, {j: self.headers[j] for j in text}).items()
        }

    def layout(self, sections: pd.DataFrame) -> Layout:
        self._name_by_values()
        self._name_bare_numbers()
        self.numeric = [j for j in self.numeric if not self._repeats(j, self.labels.values())]
        across = self._across()
        down = self._filled_down().join(sections) if len(sections) else self._filled_down()
        down = self._with_parts(down, [dim for dim in self._wanted() if dim not in across])
        if set(DIMS) & set(across):  # flags stand among the numbers
            among = [
                x
                for x, j in self.labels.items()
                if j > across.index[0] and x not in self.names.usual.values()
            ]
            down = down.drop(columns=[x for x in among if x in down and down[x].str.len().max() <= 2])
        if across.empty:
            raise DataError(
                f"{self.table.name}: found no column of values. It has {groups.listed(self.labels)}."
            )
        headers = {name: self.headers[j] for name, j in self.labels.items()}
        title = " ".join([self.table.heading.replace("\n", " "), *headers.values()])
        labels = replace(self.table, cells=down, title=title, headers=headers)
        return Layout(labels, self.cells[across.index], across)

    def _wanted(self) -> list[str]:
        """An entry_age or a birth_year stands for its dimension."""
        known = [name for name in self.labels if name in self.names.usual.values()]
        return [dim for dim in DIMS if not any(name.endswith(dim) for name in known)]

    def _repeats(self, j: int, others: Collection[int]) -> bool:
        same = (i for i in others if i < j and self.headers[i] == self.headers[j])
        return any(self.cells[i].equals(self.cells[j]) for i in same)

    def _distinct(self, column: pd.Series) -> list[str]:
        return [x for x in column.unique()[:_MOST_LABELS].tolist() if kind(x) not in ("", "total")]

    def _name_by_values(self) -> None:
        for dim in self._wanted():
            scores = {}
            for name in (name for name in self.labels if name not in self.names.usual.values()):
                labels = self._distinct(self.cells[self.labels[name]])
                found = sum(dim in x for x in found_in(labels, [dim], self.declared, together=False))
                if found and 2 * found >= len(labels) + (dim != "sex"):
                    scores[name] = found
            if scores:
                self.labels[dim] = self.labels.pop(max(scores, key=scores.__getitem__))

    def _name_bare_numbers(self) -> None:
        """Years, ages and coded sexes under a header that says nothing. The last numbers are values."""
        for dim in self._wanted():
            scores = {}
            for j in self.numeric[:-1]:
                header, column = self.headers[j], self.cells[j]
                if any(kind(cell) == dim for row in self.head for cell in row[: j + 1]):
                    break
                if self.is_measure(header) or len(found_in([header], DIMS, {}, together=True)[0]) > 1:
                    continue
                if dim == "sex":
                    found = [self.declared.get(as_code(x)) == dim for x in self._distinct(column)]
                    score = (1.0, 0) if 2 * sum(found) > len(found) else None
                else:
                    score = regularity(column, dim)
                if score:
                    is_serial = score[1] == len(column) and as_code(column.iloc[0]) == "0" and not header
                    scores[j] = (not is_serial, *score)
            if scores:
                self.numeric.remove(j := max(scores, key=scores.__getitem__))
                self.labels[dim] = j

    def _levels(self) -> dict[str, list[str]]:
        """Each row of the header over the numeric columns, by name. A blank repeats the label before it."""
        rows = [
            list(row)
            for row in self.head
            if any(row[min(self.numeric, default=0) :]) or len(set(row)) > 2 or kind(max(row)) in DIMS
        ]
        begins = np.zeros(len(self.headers), bool)
        for row in rows[:-1]:
            own = np.array(row) != ""
            for j in np.flatnonzero(~own & ~begins)[int(not own[0]) :]:
                row[j] = row[j - 1]
            begins |= own
        levels: dict[str, list[str]] = {}
        for row in rows:
            stub = [(j, row[j]) for j in range(min(self.numeric, default=0)) if row[j]]
            given = stub[-1][1] if stub and stub[-1][1] != self.headers[stub[-1][0]] else ""
            name = words.header_key(given) if kind(given) == "text" else f"heading {len(levels) + 1}"
            name = self.names.ours(name) or name
            if any(cells := [row[j] for j in self.numeric]):
                levels[f"heading {len(levels) + 1}" if name in (*levels, *self.labels, *DIMS) else name] = (
                    cells
                )
        return levels

    def _across(self) -> pd.DataFrame:
        """Numeric columns that prove to be labels join those."""
        levels = self._levels()
        written = [" ".join(dict.fromkeys(filter(None, x))) for x in zip(*levels.values(), strict=True)]
        chosen = self.names.chosen
        levels = {name: [chosen.get(words.header_key(x), x) for x in own] for name, own in levels.items()}
        parts = {name: [{REST: x} for x in own] for name, own in levels.items()}
        wanted = self._wanted()
        for together in (False, True):
            for name in reversed(levels):
                found = found_in([x[REST] for x in parts[name]], wanted, self.declared, together=together)
                counts = Counter(dim for each in found for dim in each)
                dims = [x for x in wanted if counts[x] > (together and x != "year" and len(found) > 1)]
                if dims:
                    found = found_in([x[REST] for x in parts[name]], dims, self.declared, together=together)
                    parts[name] = [old | new for old, new in zip(parts[name], found, strict=True)]
                    wanted = [dim for dim in wanted if dim not in dims]
        placed = [any(len(own[i]) > 1 for own in parts.values()) for i in range(len(written))]
        measures = [any(self.is_measure(own[i][REST]) for own in parts.values()) for i in range(len(written))]
        # What stands under the same label as the first of those, or is a total, belongs with them.
        for row in levels.values() if any(placed) else ():
            first = row[placed.index(True)] if len(set(row)) > 1 else ""
            placed = [x or y == first != "" or kind(y) == "total" for x, y in zip(placed, row, strict=True)]
        kept = self._values(placed, measures)
        across = {WRITTEN: [written[i] for i in kept]}
        for name, own in parts.items():
            frame = completed([own[i] for i in kept], [measures[i] for i in kept])
            across |= {x or name: frame[x].tolist() for x in frame if frame[x].any()}
        values = [self.numeric[i] for i in kept]
        for j in sorted(set(self.numeric) - set(values)):
            name = words.header_key(self.headers[j])
            self.labels[name if name and name not in (*self.labels, *across) else f"column {j + 1}"] = j
        return pd.DataFrame(across, values, dtype=str)

    def _values(self, placed: list[bool], measures: list[bool]) -> list[int]:
        """The positions of the numeric columns that are no codes. The ``placed`` have a year, sex or age."""
        places = range(len(placed))
        if any(placed):
            return [i for i in places if measures[i] or i >= placed.index(True)]
        if general := [
            i for i in places if words.header_key(self.headers[self.numeric[i]]) in words.VALUE_HEADERS
        ]:
            return [i for i in places if i in general or measures[i]]
        last = max((j for name, j in self.labels.items() if name in DIMS), default=-1)
        unknown = [j for j, known in zip(self.numeric, measures, strict=True) if not known]
        unknown = unknown if any(measures) else unknown[:-1]
        codes = [j for j in unknown if j < last < self.numeric[-1]]
        if rest := [j for j in unknown if j not in codes]:
            keys = pd.concat([self._filled_down(), self.cells[codes]], axis=1)
            codes += map(int, groups.dividing_columns(keys, self.cells[rest]))
        return [i for i in places if self.numeric[i] not in codes]

    def _filled_down(self) -> pd.DataFrame:
        """Where a column gives each label only once, its blanks repeat it, until an outer label changes."""
        found: dict[str, pd.Series] = {}
        begins = np.zeros(len(self.cells), bool)
        for name, j in sorted(self.labels.items(), key=lambda each: each[1]):
            column = self.cells[j]
            blank = (column == "").to_numpy()
            if blank.any() and j < self.numeric[-1]:
                for outer in found.values():
                    begins |= (outer != outer.shift()).to_numpy()
                again = ((column == column.shift()) & ~blank).to_numpy() & ~begins
                column = column if again.any() else column.mask(blank & ~begins).ffill().fillna("")
            found[name] = column
        return pd.DataFrame({name: x.array for name, x in found.items()}, self.cells.index, copy=False)

    def _with_parts(self, down: pd.DataFrame, wanted: list[str]) -> pd.DataFrame:
        """With the dimensions of the sections, and those that a column runs together, as in "Men 80-84"."""
        for name in [name for name in down if name not in self.names.usual.values()] * bool(wanted):
            own = found_in(self._distinct(down[name]), wanted, self.declared, together=True)
            share = 0.3 if name.startswith("section") else 0.8
            if dims := [dim for dim in wanted if sum(dim in x for x in own) > max(share * len(own), 1)]:
                codes, labels = pd.factorize(down[name])
                parts = completed(found_in(list(labels), dims, self.declared, together=True))
                down = down.drop(columns=name).assign(
                    **{x or name: parts[x].array.take(codes) for x in parts if parts[x].any()}
                )
                wanted = [dim for dim in wanted if dim not in dims]
        return down
