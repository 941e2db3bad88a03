"""A table of numbers in any layout: find its block of numbers, and take what surrounds it as labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortality_ppl.data.tables import groups, words
from mortality_ppl.data.tables.dimensions import DIMS, NUMBER, REST, completed, found_in, kind, regularity
from mortality_ppl.data.tables.grid import Grid
from mortality_ppl.data.tables.labels import YEAR, as_code
from mortality_ppl.data.tables.numbers import is_marker
from mortality_ppl.data.tables.reading import FOOTER_ROWS, Names, as_title, between
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option

VALUE = "value"
WRITTEN = "as written"
_SAMPLE = 300
_MOST_LABELS = 2000
_MARK = re.compile(r" ?(\[note \d+\]|\([a-df-oq-z]\))$|^\[(?=[^,]*\]$)|\]$")
_FLAGGED = re.compile(rf"(?!{YEAR} )\d[\d,.]* (\([a-z]\)|[a-z*])")
_CODED = re.compile(r"(?:\w+:|\d{1,3}\+?) (.+)")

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

    def distinct(self, name: str) -> list[str]:
        part = self.across if name in self.across else self.labels.cells
        return part[name].unique().tolist() if name in part else []

    @property
    def headings(self) -> list[str]:
        return [name for name in self.across if name not in (*DIMS, WRITTEN)]

    def names_besides(self, *others: str) -> list[str]:
        return [name for name in (*self.headings, *self.labels.cells) if name not in others]

    def long(self, chosen: np.ndarray | slice = slice(None)) -> Table:
        """One `VALUE` a row, from the ``chosen`` columns."""
        across, size = self.across[chosen], len(self.values)
        place = np.repeat(np.arange(len(across)), size)
        added = {name: across[name].array.take(place) for name in across if name not in DIMS}
        for dim in (x for x in DIMS if x in across and any(across[x])):
            added[dim] = pd.array([x or "total" for x in across[dim]], str).take(place)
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
        above = grid.rows(0, start)
        title, head = _title_and_head(table.name, above, grid.rows(start, start + _SAMPLE))
        table = replace(between(grid, head, start, end), heading=as_title(title))
        table, sections = _without_sections(table, title)
    declared = {as_code(str(label)): dim for dim in DIMS for label in recode.get(dim, ()) if label != ""}
    return _Columns(table, head, names, is_measure, declared).layout(sections)


# --------------------
# The rows: title, header, numbers and footer.


def _filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in row if cell]


def _numbers(row: Sequence[str]) -> list[int]:
    """Their columns. A row's first cell is a label."""
    return [j for j in [j for j, cell in enumerate(row) if cell][1:] if NUMBER.fullmatch(row[j])]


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
    usual, size = _usual(numeric), np.median([len(_filled(row)) for row in numeric])
    last = _numbers(numeric[-1])[-1]
    dims = [j for j, x in enumerate(usual) if x in DIMS and (j < last or x == "sex")]
    ages = {j: [NUMBER.fullmatch(row[j]) for row in numeric if kind(row[j]) == "age"] for j in dims}
    bare = [j for j, own in ages.items() if 2 * sum(map(bool, own)) > len(own)]

    def labelled(row: Sequence[str]) -> bool:
        alike = (kind(row[j]) == usual[j] and (j not in bare or NUMBER.fullmatch(row[j])) for j in dims)
        return any(alike) if dims else bool(_numbers(row))

    def holds_data(row: Sequence[str]) -> bool:
        first, *rest = _filled(row)
        is_note = words.FOOTNOTE.match(first) and kind(first.lstrip("*# ")) not in DIMS
        is_prose = len(rest) == 1 and row[last] and re.search(r"[a-z]{2} \w+( |$)", rest[0])
        is_numbered_note = is_prose and (first.isdigit() or kind(first) not in DIMS)
        is_withheld = len(rest) > 1 and all(map(is_marker, rest))
        has_values = _numbers(row) or is_withheld or _FLAGGED.fullmatch(row[last])
        return not (is_note or is_numbered_note) and (labelled(row) or bool(has_values))

    is_data = [holds_data(row) and not _is_axis(top, i, usual) for i, row in enumerate(top)]
    is_whole = (_numbers(row) and labelled(row) and len(_filled(row)) > size / 2 for row in top)
    start = next((i for i, whole in enumerate(is_whole) if whole and is_data[i]), 0)
    while start and is_data[start - 1]:
        start -= 1
    bottom = grid.rows(first := max(start, len(grid.table) - FOOTER_ROWS), None)
    end = len(bottom)
    while end and not (labelled(bottom[end - 1]) and holds_data(bottom[end - 1])):
        end -= 1
    while end < len(bottom) and holds_data(bottom[end]):
        end += 1
    return start, first + end


def _is_axis(top: Rows, i: int, usual: Sequence[str]) -> bool:
    """Whether a row's numbers are years or ages across the top."""
    numbers = {j: cell for j, cell in enumerate(top[i]) if NUMBER.fullmatch(cell)}
    if len(kinds := set(map(kind, numbers.values()))) != 1 or (dim := kinds.pop()) not in DIMS:
        return False
    stub = list(map(kind, top[i][: min(numbers)]))
    own = (j for j, cell in enumerate(top[i]) if j < len(stub) or kind(cell) == "sex")
    if any(kind(top[i][j]) == usual[j] in DIMS for j in own):  # it has a row's labels
        return False
    is_first = not any(row[max(numbers)] for row in top[:i])  # so nothing else could be the header
    if is_first or not stub:
        return is_first and (bool(stub) or kind(top[i][-1]) == "text")
    steps = np.diff([int(as_code(x)) for x in dict.fromkeys(numbers.values())])
    is_ordered = (steps > 0).all() or (dim == "year" and (steps < 0).all())
    is_regular = len(steps) > 0 and set(abs(steps)) <= {1, 4, 5, 10}
    down = [usual[j] for j, found in enumerate(stub) if found != "total"]
    lacks_labels = not any(stub) or any(x in DIMS for x in down)
    is_elsewhere = dim in down or any(kind(x) == dim for row in top[:i] for x in row[len(stub) :])
    above = [top[i - 1][j] for j in numbers]
    is_spanned = not all(above) or len(set(above)) < len(above)
    return bool(is_ordered and (lacks_labels or (is_regular and is_spanned and not is_elsewhere)))


def _title_and_head(name: str, above: Rows, body: Rows) -> tuple[Rows, Rows]:
    first = min(j for row in body for j, cell in enumerate(row) if cell)
    of_sections = {kind(_filled(row)[0]) for row in body if len(_filled(row)) == 1}
    title: Rows = []
    head: Rows = []
    for row in above[::-1]:
        filled, beyond = _filled(row), _filled(row[first + 1 :])
        has_header = any(any(each[first + 1 :]) for each in head)
        if len(filled) > 1:
            is_head = not has_header or len(beyond) > 1 or not row[first] or kind(row[first]) in DIMS
        elif not has_header and all(len(_filled(each)) == 1 for each in above):
            is_head = True
        elif kind(filled[0]) in of_sections & set(DIMS):
            is_head = False
        else:  # it may label the columns, or name the rows' labels
            is_head = kind(filled[0]) in DIMS if beyond else not has_header
        (head if is_head else title).insert(0, row)
    if not any(any(row[first + 1 :]) for row in head):
        raise DataError(f"{name}: found no header above its numbers.")
    return title, head


def _without_sections(table: Table, title: Rows) -> tuple[Table, pd.DataFrame]:
    """A lone "Males" among ages, or "Sex:" and "Males", labels the rows below. The title has the first."""
    cells = table.cells
    sizes = sum(cells[j].array != "" for j in cells)
    lone = (sizes == 1) | ((sizes == 2) & cells[0].str.endswith(":").to_numpy())
    if not lone.any() or lone.all():
        return table, pd.DataFrame()
    usual = _usual(cells[~lone].head(_SAMPLE).to_numpy().tolist())
    found = {}
    for line, row in zip(cells.index[lone], cells[lone].to_numpy().tolist(), strict=True):
        j = row.index(label := _filled(row)[0])
        if kind(label) != usual[j] and not (kind(label) == "total" and (cells[j] == "").mean() > 0.4):
            found[line] = _filled(row)
    rows = cells.index.difference(list(found))
    first = {i: own for i, own in enumerate(map(_filled, title), -len(title)) if len(own) <= 2}
    labels = pd.Series({i: own[-1] for i, own in (first | found).items()}, dtype=str)
    # Each key, or else each kind of label, is a dimension. A total is one of the sexes if any is.
    kinds = labels.map(kind).replace("total", "sex" if "sex" in set(map(kind, labels)) else "text")
    kinds.update({i: own[0] for i, own in (first | found).items() if len(own) == 2})
    sections = [own for _, own in labels.groupby(kinds, sort=False) if own.index[-1] > 0]
    down = {f"section {i}": own.reindex(rows, method="ffill").fillna("") for i, own in enumerate(sections, 1)}
    return table.with_cells(cells.loc[rows]), pd.DataFrame(down)


# --------------------
# The columns: labels and values.


def _bare(column: pd.Series) -> pd.Series:
    """Years, sexes and ages without a code, as in "1: Males", or a mark, as in "2021 [note 3]"."""
    codes, labels = pd.factorize(column)
    if len(labels) > _MOST_LABELS:
        return column
    bare = [_MARK.sub("", label) for label in labels]
    coded = [
        found[1] for found in map(_CODED.fullmatch, bare) if found and kind(found[1]) in (*DIMS, "total")
    ]
    bare = coded if len(set(coded)) == len(bare) else bare
    bare = [new if kind(new) in (*DIMS, "total") else old for old, new in zip(labels, bare, strict=True)]
    return column if bare == list(labels) else pd.Series(pd.array(bare, str).take(codes), column.index)


@dataclass
class _Columns:
    """Sorts the columns into ``labels``, by our name for each, and ``numeric`` ones, which may be values."""

    table: Table
    head: Rows
    names: Names
    is_measure: Callable[[str], bool]
    declared: dict[str, str]

    def __post_init__(self) -> None:
        self.cells = cells = self.table.cells.copy(deep=False)
        self.headers = {j: next(filter(None, (row[j] for row in self.head[::-1])), "") for j in cells}
        sample = cells.iloc[np.unique(np.linspace(0, len(cells) - 1, _SAMPLE).astype(int))]
        self.numeric: list[int] = []
        text = []
        for j, header in self.headers.items():
            found = _filled(sample[j].tolist()) or cells[j][cells[j] != ""].head(_SAMPLE).tolist()
            if self._is_corner(j, found):
                self.headers[j] = header = ""
            numbers = sum(bool(NUMBER.fullmatch(x)) for x in found)
            is_numeric = 2 * (numbers + sum(map(is_marker, found))) >= len(found) > 0
            is_headed = self.is_measure(self.names.ours(header) or header) or kind(header) in DIMS
            is_among_values = found and self.numeric and kind(self.head[-1][j]) in DIMS
            if self.names.ours(header) and not is_headed:
                text.append(j)
            elif (is_numeric and (numbers or is_headed)) or is_among_values:
                self.numeric.append(j)
            elif found:
                text.append(j)
        for j in text:
            cells[j] = _bare(cells[j])
        text = [j for j in text if not self._repeats(j, text) and not self._is_code(j, text)]
        named = self.names.assigned(self.table.name, {j: self.headers[j] for j in text})
        self.labels = {name or f"column {j + 1}": j for j, name in named.items()}

    def layout(self, sections: pd.DataFrame) -> Layout:
        self._name_by_values()
        self._name_bare_numbers()
        self.numeric = [j for j in self.numeric if not self._repeats(j, self.labels.values())]
        if (across := self._across()).empty:
            found = groups.listed(self.labels)
            raise DataError(f"{self.table.name}: found no column of values. It has {found}.")
        down = self._filled_down().join(sections) if len(sections) else self._filled_down()
        down = self._with_parts(down, [dim for dim in self._wanted() if dim not in across])
        if set(DIMS) & set(across):  # flags stand among the numbers
            among = [x for x in self._unknown(down) if self.labels.get(x, 0) > across.index[0]]
            down = down.drop(columns=[x for x in among if down[x].str.len().max() <= 2])
        headers = {name: self.headers[j] for name, j in self.labels.items()}
        title = " ".join([self.table.heading.replace("\n", " "), *headers.values()])
        labels = replace(self.table, cells=down, title=title, headers=headers)
        return Layout(labels, self.cells[across.index], across)

    def _unknown(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name not in self.names.usual.values()]

    def _wanted(self) -> list[str]:
        """An entry_age or a birth_year stands for its dimension."""
        known = set(self.labels) & set(self.names.usual.values())
        return [dim for dim in DIMS if not any(name.endswith(dim) for name in known)]

    def _is_corner(self, j: int, below: list[str]) -> bool:
        """Whether a header names the labels beside it, and not those below."""
        dim = self.names.usual.get(words.header_key(self.headers[j]))
        beside = (kind(cell) for row in self.head for cell in row[j + 1 :])
        return dim in DIMS and dim not in map(kind, below) and dim in beside

    def _repeats(self, j: int, others: Collection[int]) -> bool:
        """Blocks side by side each repeat the labels, and a year or an age may stand beside its code."""
        header = self.headers[j]
        may_be_code = j in self.numeric and not self.is_measure(header) and kind(header) == "text"
        same = (i for i in others if may_be_code or (i < j and self.headers[i] == header))
        return any(self.cells[i].str.lower().equals(self.cells[j].str.lower()) for i in same)

    def _is_code(self, j: int, others: Collection[int]) -> bool:
        """Whether the next column has the same header, and the same labels in words."""
        if j + 1 not in others or self._repeats(j + 1, [j]):
            return False
        is_twin = self.headers[j].lower() == self.headers[j + 1].lower() != ""
        return is_twin and np.array_equal(*(pd.factorize(self.cells[i])[0] for i in (j, j + 1)))

    def _distinct(self, column: pd.Series) -> list[str]:
        return [x for x in column.unique()[:_MOST_LABELS].tolist() if kind(x) not in ("", "total")]

    def _name_by_values(self) -> None:
        for dim in self._wanted():
            scores = {}
            for name in self._unknown(self.labels):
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
            best = [j for j in scores if scores[j] == max(scores.values())]
            if dim == "year" and len({self.cells[j].iloc[0] for j in best}) > 1:
                first, last = (Option("columns", {dim: self.headers[j]}) for j in best[:2])
                raise DataError(
                    Note(f"{self.table.name}: two columns hold years. Pass", first, "or", last, ".")
                )
            if best:
                self.numeric.remove(best[0])
                self.labels[dim] = best[0]

    def _levels(self) -> dict[str, list[str]]:
        """Each row of the header over the numeric columns, by name. A blank repeats the label before it."""
        first = min(self.numeric, default=0)
        rows = [list(x) for x in self.head if any(x[first:]) or len(set(x)) > 2 or kind(max(x)) in DIMS]
        begins = np.zeros(len(self.headers), bool)
        for row in rows[:-1]:
            own = np.array(row) != ""
            for j in np.flatnonzero(~own & ~begins)[int(not own[0]) :]:
                row[j] = row[j - 1]
            begins |= own
        levels: dict[str, list[str]] = {}
        for row in rows:
            j = max((j for j in range(first) if row[j]), default=0)
            is_named = j < first and kind(row[j]) == "text" and row[j] != self.headers[j]
            name = self.names.ours(row[j]) or words.header_key(row[j])
            if not is_named or name in (*levels, *self.labels, *DIMS):
                name = f"heading {len(levels) + 1}"
            if any(cells := [row[j] for j in self.numeric]):
                levels[name] = cells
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
                # Among other words, a lone sex or age may be chance.
                least = 2 if together and len(found) > 1 else 1
                if dims := [x for x in wanted if counts[x] >= (1 if x == "year" else least)]:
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
        is_general = [words.header_key(self.headers[j]) in words.VALUE_HEADERS for j in self.numeric]
        if any(is_general):
            return [i for i in places if is_general[i] or measures[i]]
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
        for name in self._unknown(down) if wanted else ():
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
