"""The many layouts of a life table, each brought to one rate a row."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.readers import life_table_rates as words
from mortality_ppl.data.readers.life_table_rates import KEYS, MEASURES, Written
from mortality_ppl.data.readers.soa import is_soa, soa_table
from mortality_ppl.data.tables import groups, labels
from mortality_ppl.data.tables.headers import TITLE_ROWS
from mortality_ppl.data.tables.reading import Options, read_table, split_text
from mortality_ppl.data.tables.sources import Frame, Opened, Text, Workbook
from mortality_ppl.data.tables.table import Table
from mortality_ppl.data.tables.words import AGE_GROUP_HEADERS, AGE_HEADERS, YEAR_HEADERS
from mortality_ppl.errors import FROM_A_FAILED_FIT, ConvergenceWarning, DataError
from mortality_ppl.notes import Note, Option, note, state

# --------------------
# Life tables in the layouts of the Human Mortality Database, the ONS and Destatis.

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
            state(f"{opened.name}: took its latest table, {sheet}, of {len(periods)}.")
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
        state(f"{name}: took its latest table, {latest}, of {len(periods)}.")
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


# --------------------
# What must be settled before a life table's header is read: its sheets, and its symbols' capitals.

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
        filled = [str(cell) for cell in row if cell != ""]
        if len(filled) > 1:
            break
        lines += filled
    return " ".join(lines)


def with_distinct_symbols(opened: Opened) -> Opened:
    """Headers are read in lower case, where the years lived, Lx, would pass for the survivors, lx."""
    if isinstance(opened, Workbook):
        return _DistinctWorkbook(opened.name, opened.book)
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


# --------------------
# The many layouts of a life table, each brought to one rate a row.

_COLUMNS = {
    "year": ("base_year", "ref_date", "time_period", *YEAR_HEADERS),
    "birth_year": ("year_of_birth", "cohort", "generation", "yob"),
    "sex": labels.SEX_HEADERS,
    "age": ("x", "age_x", "attained_age", *AGE_HEADERS, *AGE_GROUP_HEADERS),
    "entry_age": ("issue_age", "age_at_entry", "select_age", "[x]", "age [x]"),
    "risk_class": ("class",),
    "smoker": ("smoker_status",),
    "duration": (),
    "qx": ("q_x", "q(x)"),
    "mx": ("m_x", "m(x)"),
    "lx": ("l_x", "l(x)"),
    "value": ("obs_value",),
    **dict.fromkeys(("q", "m", "qy", "nqx", "male", "female", "improvement"), ()),
}
_DERIVED = r"n?[dept]x?|n?ax?|e_complete|[dep]y|n|[0-9]*[a-z]\(x\)|capital.*|.*_(lower|upper)|level|total"
_IMPROVEMENT = r"improvements?([ _]?\d{4})?"
_OF_A_FULL_TABLE = {"lx", "ex", "e(x)", "nqx", OF_OUR_EXPORT}
_ROW_KEYS = (*KEYS, "entry_age")

type Where = Mapping[str, list[str]]


@dataclass(frozen=True)
class Found:
    """A table's rates, and any improvements that stand beside them."""

    rates: Written
    scale: Written | None = None


def long_forms(opened: Opened, options: Options, where: Where, scale: bool) -> list[Found]:
    """One for the file, or one for each sex's sheet."""
    if is_soa(opened):
        assert isinstance(opened, Text)
        written = soa_table(opened, options.get("sheet"), scale)
        return [Found(replace(written, table=_kept(written.table, where)))]
    if isinstance(opened, Workbook) and not options.get("sheet") and (sheets := sheets_by_sex(opened)):
        return [_long_form(opened, options | {"sheet": sheet}, where, scale) for sheet in sheets]
    return [_long_form(opened, options, where, scale)]


def _long_form(opened: Opened, options: Options, where: Where, scale: bool) -> Found:
    in_workbook = isinstance(opened, Workbook)
    if not scale and not options.get("columns") and (found := published(opened, options)):
        return Found(
            Written(_latest_period(_kept(found, where)), words.is_abridged(found.title), in_workbook)
        )
    table = read_table(with_distinct_symbols(opened), "life", _COLUMNS, options)
    table = _with_classes(_without_verdict(_kept(table, where)))
    table = _with_title(table, options.get("sheet") or "")
    table, measure = _one_measure(_without_total(_latest_period(table)))
    table = _ages_down(table)
    table.require(["entry_age" if "entry_age" in table else "age"])
    units = _units_of_chosen(options)
    improving = [name for name in table.cells if re.fullmatch(_IMPROVEMENT, words.without_unit(name))]
    beside = None
    if improving:
        beside = Written(_improvements(table, improving, units, scale), in_workbook=in_workbook)
        if not scale and "year" in beside.table:  # as `base_table` writes them
            beside = replace(beside, negative_means="rise")
    if scale:
        return Found(beside or Written(_lengthened(_only_rate(table), "q", units), in_workbook=in_workbook))
    table = table.with_cells(table.cells.drop(columns=improving))
    _refuse_other_content(table, measure)
    abridged = bool(measure or words.is_abridged(table.title) or _OF_A_FULL_TABLE & set(table.cells))
    grouped = "nqx" in table or words.is_abridged(table.title) or _has_groups(table)
    if "lx" in table and (words.unit_in_title(table.title) or 0) >= 10_000:
        table = replace(table, title=words.without_unit(table.title))  # that is where the survivors start
    rates = _lengthened(table, measure or words.measure_in(table.title) or "q", units)
    return Found(Written(rates, abridged and grouped, in_workbook), beside)


def _kept(table: Table, where: Where) -> Table:
    for column, wanted in where.items():
        if column not in table:
            text = f"{table.name}: it has the columns {', '.join(table.cells)}, and not {column!r}, named by"
            raise DataError(Note(text, Option("where"), "."))
        table = groups.chosen(table, column, wanted)
        if column not in _ROW_KEYS and len(wanted) == 1:
            label = table.cells[column].iloc[0]  # it may be a measure or a unit
            table = replace(table, cells=table.cells.drop(columns=column), title=f"{table.title} {label}")
    return table


def _without_verdict(table: Table) -> Table:
    if "converged" in table and table.cells["converged"].str.lower().isin(["false", "0"]).any():
        note(FROM_A_FAILED_FIT, ConvergenceWarning)
    return table.with_cells(table.cells.drop(columns="converged", errors="ignore"))


def _with_classes(table: Table) -> Table:
    if "smoker" in table and table.cells["smoker"].str.fullmatch(r"0?[.,]\d+").any():
        table = table.with_cells(table.cells.rename(columns={"smoker": "q_smoker"}))  # rates, not labels
    if (classes := labels.parse_classes(table)) is None:
        return table
    return table.with_cells(table.cells.drop(columns="smoker", errors="ignore").assign(risk_class=classes))


def _with_title(table: Table, sheet: str) -> Table:
    """With the sex and the year that only the title or the sheet's name gives."""
    cells = table.cells
    said = set().union(*(_meaning(name, list(cells), "q") for name in cells), cells)
    sex = words.sex_in(f"{table.title} {table.name.partition(', sheet ')[2]}")
    if (sex := sex or labels.SEX_LABELS.get(sheet.lower())) and "sex" not in said and "f" not in said:
        cells = cells.assign(sex=sex)
    if (year := words.base_year_in(table.title)) and not {"year", "birth_year"} & said:
        cells = cells.assign(year=year)
    return table.with_cells(cells)


def _latest_period(table: Table) -> Table:
    """Tables for spans of years, such as 2020/2022, make no yearly series."""
    if "year" not in table or not labels.matches(table, "year", labels.PERIOD).any():
        return table
    periods = table.cells["year"]
    latest = periods.max()
    if periods.nunique() > 1:
        state(f"{table.name}: took its latest table, {latest}, of {periods.nunique()}.")
    return table.with_cells(table.cells[periods == latest].drop(columns="year"))


def _without_total(table: Table) -> Table:
    if "sex" not in table:
        return table
    total = labels.matches(table, "sex", labels.TOTAL)
    return table.with_cells(table.cells.drop(columns="sex") if total.all() else table.cells[~total])


def _one_measure(table: Table) -> tuple[Table, str | None]:
    """Where a column names each row's measure, the rows of the best one."""
    for column in table.cells.columns.difference([*_ROW_KEYS, "value"], sort=False):
        named = {label: words.measure_in(label) for label in table.cells[column].unique()[:50]}
        measure = next((each for each in MEASURES if each in named.values()), None)
        if measure is None:
            continue
        cells = table.cells[table.cells[column].map(named) == measure]
        units = [name for name in cells if name in ("unit", "uom")]
        stated = [label for name in (column, *units) for label in cells[name].unique()]
        cells = cells.drop(columns=[column, *units])
        if "value" in cells:  # the rest is the publisher's bookkeeping, or tells populations apart
            _refuse_other_dimension(table.with_cells(cells), ["value"])
            cells = cells[[name for name in cells if name in (*_ROW_KEYS, "value")]]
        title = " ".join([words.without_unit(table.title), *stated])
        return replace(table, cells=cells, title=title), measure
    return table, None


def _refuse_other_dimension(table: Table, values: Sequence[str]) -> None:
    keys = [name for name in _ROW_KEYS if name in table]
    if not keys:
        return
    if columns := groups.dividing_columns(table.cells[keys], table.cells.drop(columns=[*keys, *values])):
        found = groups.listed(table.cells[columns[0]].unique())
        text = f"{table.name}: it has a table for each {columns[0]} ({found}). Choose one, as in"
        raise DataError(
            Note(text, Option("where", {name: table.cells[name].iloc[0] for name in columns}), ".")
        )


def _ages_down(table: Table) -> Table:
    """From a column for each age."""
    if "age" in table or "entry_age" in table:
        return table
    ages = [name for name in table.cells if not np.isnan(labels.age_group(name.replace("_", " "))[0])]
    if len(ages) < 2:
        return table
    table = table.with_cells(table.cells[(table.cells[ages] != "").any(axis=1)])
    rest = table.cells.drop(columns=ages)
    years = [name for name in rest if rest[name].str.fullmatch(r"(1[6-9]|2[0-2])\d\d").all()]
    if len(years) == 1 and not {"year", "birth_year"} & set(rest):
        rest = rest.rename(columns={years[0]: "birth_year" if words.is_by_birth(years[0]) else "year"})
    parts = [rest.assign(age=name.replace("_", " "), value=table.cells[name].array) for name in ages]
    return table.with_cells(pd.concat(parts))


def _has_groups(table: Table) -> bool:
    """Labels such as 5-9, or an abridged table's 0, 1, 5, 10. Our own export gives only the lowest ages."""
    if "age" not in table:
        return False
    age, width = labels.parse_ages(table)
    if OF_OUR_EXPORT in table:
        return bool((np.diff(np.unique(age)) > 1).any())
    return bool(((width > 1) & (width < np.inf)).any()) or np.unique(age)[:4].tolist() == [0, 1, 5, 10]


def _refuse_other_content(table: Table, measure: str | None) -> None:
    other = words.other_content_in(table.title)
    if other and not measure and not re.search("mortality|death|life table", table.title, re.I):
        raise DataError(
            f"{table.name}: its title speaks of {other!r}, not of deaths. If they are deaths, say so."
        )


def _units_of_chosen(options: Options) -> dict[str, int]:
    """The unit in each header that the user has given one of our names, in either order."""
    pairs = list((options.get("columns") or {}).items())
    pairs += [(theirs, ours) for ours, theirs in pairs]
    return {ours: unit for ours, theirs in pairs if (unit := words.unit_in(str(theirs)))}


def _improvements(table: Table, improving: list[str], units: dict[str, int], scale: bool) -> Table:
    """Beside a table's rates, the year is the rates' and not the improvements'."""
    keys = [name for name in _ROW_KEYS if name in table and (scale or name != "year")]
    renamed = {name: re.sub("improvements?", "q ", name) for name in improving}
    cells = table.cells[[*keys, *improving]].rename(columns=renamed)
    units = {renamed[name]: units[name] for name in improving if name in units}
    return _lengthened(replace(table, cells=cells, title=table.title if scale else ""), "q", units)


def _only_rate(table: Table) -> Table:
    """A scale's one column of numbers is its rate, whatever its header."""
    others = [name for name in table.cells if name not in _ROW_KEYS]
    numeric = [name for name in others if table.cells[name].str.fullmatch(r"[-+−0-9.,eE %]*").all()]
    if len(numeric) != 1 or any(_meaning(name, others, "q") for name in others):
        return table
    header = numeric[0]
    cells = table.cells.rename(columns={header: f"q per {unit}" if (unit := words.unit_in(header)) else "q"})
    if "sex" not in cells and (sex := words.sex_in(header)):
        cells["sex"] = sex
    return table.with_cells(cells)


def _lengthened(table: Table, usual: str, units: dict[str, int]) -> Table:
    """Each header that is no key may name a measure, a unit, a sex, a class, a duration or a year.

    ``usual`` is the measure where a header names none.
    """
    keys = [name for name in _ROW_KEYS if name in table]
    others = [name for name in table.cells if name not in keys]
    paired = {"f", "w"} & set(others) and "m" in others
    found = {name: _meaning("male" if paired and name == "m" else name, others, usual) for name in others}
    if unknown := [
        name for name, meaning in found.items() if not meaning and not re.fullmatch(_DERIVED, name)
    ]:
        has_rates = any(table.cells[name].str.fullmatch(r"0?[.,]\d+").any() for name in unknown)
        note(Note(f"{table.name}: ignored the columns {', '.join(map(repr, unknown))}.", caution=has_rates))
    measure = next((m for m in MEASURES if any(x.get("measure") == m for x in found.values())), None)
    if measure is None:
        table.require(["q"])
    _refuse_other_dimension(table, [name for name in others if name not in unknown])
    chosen = {name: x for name, x in found.items() if x.get("measure") == measure}
    if {"q", "qx"} <= set(chosen) or {"m", "mx"} <= set(chosen):
        del chosen[f"{measure}x"]
    if len(chosen) > 1:
        chosen.pop("value", None)
    said = [set(x) - {"measure"} for x in chosen.values()]
    if any(each != said[0] or each & set(keys) for each in said):
        raise DataError(
            f"{table.name}: cannot tell how the columns {', '.join(map(repr, chosen))} go together."
        )
    parts = []
    for name, meaning in chosen.items():
        columns: dict[str, Any] = {key: meaning[key] for key in said[0]}
        columns["per"] = str(units.get(name) or words.unit_in(name) or 1)
        columns[str(measure)] = table.cells[name].array
        columns |= _beside(table, meaning, found)
        parts.append(table.cells[keys].assign(**columns))
    return _by_attained_age(table.with_cells(pd.concat(parts)), across="duration" in said[0])


def _beside(table: Table, meaning: dict[str, str], found: dict[str, dict[str, str]]) -> dict[str, Any]:
    """The same lives' m and e, where the table has them. They say how long its open group lives."""
    columns = {}
    for name, own in found.items():
        as_q = re.sub(r"(?<![a-z])e(?=[(_]?[xy](?![a-z])|$)|life[ _]expectancy", "q", name)
        if own == meaning | {"measure": "m"} and not words.unit_in(name):
            columns["beside_m"] = table.cells[name].array
        elif as_q != name and _meaning(as_q, list(found), "q") == meaning | {"measure": "q"}:
            columns["beside_e"] = table.cells[name].array
    return columns


def _meaning(header: str, headers: Sequence[str], usual: str) -> dict[str, str]:
    """Empty unless every word of the header is understood."""
    found = {"measure": usual}
    if words.unit_in(header):
        header = words.without_unit(header)
    header = re.sub("non[ _]smoker", "nonsmoker", header)
    header = re.sub(r"\b[n5]?([qml])[(_]?([xy])\b", r"\1\2", header)
    numbered = all(each.isdigit() or "ult" in each for each in headers)
    if select := re.fullmatch(r"(?:dur[a-z]*[ _]?|q\[x\]\+?|year )(\d{1,2})?(\+?)", header):
        return found | {"duration": "ultimate" if select[2] else select[1] or "0"}
    if numbered and header.isdigit() and len(header) < 3:
        return found | {"duration": header}
    parts = re.findall(r"[^\W_]+", header)
    for word in parts:
        if re.fullmatch("[qml][xy]?", word) and (word != "m" or len(parts) == 1):
            found["measure"] = word[0]
            if word[1:] and f"{word[0]}y" in map(words.without_unit, headers):
                found["sex"] = "male" if word[1] == "x" else "female"
        elif word in labels.SEX_LABELS:
            found["sex"] = labels.SEX_LABELS[word]
        elif word in labels.SMOKING:
            found["risk_class"] = labels.SMOKING[word]
        elif re.fullmatch(r"(1[89]|2[0-2])\d\d", word):
            found["year"] = word
        elif word in ("ultimate", "ult"):
            found["duration"] = "ultimate"
        elif word not in ("rate", "rates", "value"):
            return {}
    return found if parts else {}


def _by_attained_age(table: Table, across: bool) -> Table:
    """With durations from 0. In a row by age at entry, the ultimate rate is that after the select years."""
    cells = table.cells
    if "duration" not in table:
        table.refuse([("entry_age" in table)] * len(table), "a table by age at entry needs durations")
        return table
    text = cells["duration"].str.lower()
    ultimate = (text.str.startswith("ult") | text.str.endswith("+")).to_numpy()
    table.refuse(~(ultimate | text.str.isdigit()), "duration must be whole years, or ultimate", "duration")
    since = pd.to_numeric(text.mask(ultimate), errors="coerce").astype(float)
    since = (since - since.min()).fillna(since.max() - since.min() + 1).fillna(0).astype(int)
    if "entry_age" in table:
        entry = labels.parse_ages(table.with_cells(cells.assign(age=cells["entry_age"])))[0]
        cells = cells.drop(columns="entry_age").assign(age=(entry + since).astype(str))
    elif across:
        text = (
            f"{table.name}: the select table's rows are read as attained ages. If they are ages at entry, "
            "pass"
        )
        state(text, Option("columns", {"entry_age": "your header"}), ".")
    return table.with_cells(cells.assign(duration=since.astype(str).array))
