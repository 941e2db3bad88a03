"""What the rows and columns of a life table mean, whatever its layout: one rate a row."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortality_ppl.data.readers import life_table_rates as said
from mortality_ppl.data.readers.life_table_rates import KEYS, MEASURES, Written
from mortality_ppl.data.readers.soa import is_soa, soa_table
from mortality_ppl.data.tables import groups, labels, words
from mortality_ppl.data.tables.ages import parse_ages
from mortality_ppl.data.tables.layout import VALUE, WRITTEN, Layout
from mortality_ppl.data.tables.numbers import rough_numbers
from mortality_ppl.data.tables.reading import Names, Options
from mortality_ppl.data.tables.sheets import Content, read_layouts, stacked
from mortality_ppl.data.tables.sources import Opened, Text
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import FROM_A_FAILED_FIT, ConvergenceWarning, DataError
from mortality_ppl.notes import Note, Option, note, state

_COLUMNS = {
    "year": ("base_year", *words.YEAR_HEADERS),
    "birth_year": words.BIRTH_YEAR_HEADERS,
    "sex": words.SEX_HEADERS,
    "age": ("x", "age_x", "attained_age", *words.AGE_HEADERS, *words.AGE_GROUP_HEADERS),
    "entry_age": ("issue_age", "age_at_entry", "select_age", "[x]", "age [x]"),
    "risk_class": ("class",),
    "smoker": ("smoker_status",),
    **dict.fromkeys(("duration", "q", "m", "qx", "mx", "lx", "qy", "nqx", "male", "female"), ()),
    **dict.fromkeys(("value", "improvement"), ()),
}
_DERIVED = re.compile(
    r"n?[dpt]x?|sx|n?ax?|[dp]y|n|\d*[a-z]\(x\)|.*[_ ](lower|upper)|level|total|.*\[.\(x\)\].*"
)
_OF_OUR_EXPORT = "e_complete"
_ROW_KEYS = (*KEYS, "entry_age")
_HEADING = "heading"

type Where = Mapping[str, list[str]]


@dataclass(frozen=True)
class Found:
    """A table's rates, and any improvements that stand beside them."""

    rates: Written
    scale: Written | None = None


def long_form(opened: Opened, options: Options, where: Where, scale: bool) -> Found:
    """A ``scale`` holds improvements."""
    if is_soa(opened):
        assert isinstance(opened, Text)
        written = soa_table(opened, str(options.get("sheet") or ""), scale)
        return Found(replace(written, table=_kept(written.table, where)))
    content = Content("life", _COLUMNS, _is_measure, _suitability, said.base_year_in)
    layouts = read_layouts(opened, content, options)
    if all(len(each.headings) < 2 and "sex" not in each.across for each in layouts):
        headers = (x for each in layouts for x in (*each.labels.headers.values(), *each.across[WRITTEN]))
        Names.of(_COLUMNS, "life", options).require_chosen(opened.name, headers)
    table = _kept(stacked([_headed(layout) for layout in layouts]), where)
    if "converged" in table and labels.matches(table, "converged", "false|0").any():
        note(FROM_A_FAILED_FIT, ConvergenceWarning)
    if (classes := labels.parse_classes(table)) is not None:
        cells = table.cells.drop(columns="smoker", errors="ignore")
        table = table.with_cells(cells.assign(risk_class=classes))
    table = _latest_period(table)
    meanings = _meanings(table, scale)
    measures, beside = set(meanings["measure"]), None
    if "improvement" in measures:
        if scale:
            return Found(Written(_rates(table, meanings, "improvement")))
        # Beside a table's rates, the year is the rates' and not the improvements'.
        own = replace(table, cells=table.cells.drop(columns="year", errors="ignore"), title="")
        rates = _rates(own, meanings, "improvement")
        beside = Written(rates, negative_means="rise" if "year" in rates else None)
    if "l" in measures and (said.unit_in_title(table.title) or 0) >= 10_000:
        table = replace(table, title=said.without_unit(table.title))  # that is where the survivors start
    names_deaths = re.search("mortality|death|life table", table.title, re.I)
    if (other := said.other_content_in(table.title)) and not names_deaths:
        problem = f"its title speaks of {other!r}, not of deaths. If they are deaths, say so"
        raise DataError(f"{table.name}: {problem}.")
    is_full_table = bool(measures & {"l", "e"}) or {"m", "q"} <= measures
    names_nqx = bool(re.search("[n5]qx|probabilit", " ".join(meanings.index), re.I))
    rates = _rates(table, meanings, next(x for x in MEASURES if x in measures))
    return Found(Written(rates, said.is_abridged(table.title) or is_full_table or names_nqx), beside)


def _is_measure(header: str) -> bool:
    if not header or header[0].isdigit():
        return False
    return _meaning(header) is not None or bool(_DERIVED.fullmatch(header.lower()))


def _suitability(text: str) -> int:
    found = {said.measure_in(line) or (_meaning(line) or {}).get("measure") for line in text.splitlines()}
    return -next((i for i, measure in enumerate(MEASURES) if measure in found), 0)


def _headed(layout: Layout) -> Table:
    """One value a row, with all that its header or its row says of the measure as one heading."""
    if "age" not in layout and "entry_age" not in layout:
        problem = f"{layout.labels.name}: found no ages. {layout} Name their column with"
        raise DataError(Note(problem, Option("columns", {"age": "your header"}), "."))
    levels = [x for x in layout.headings if x not in _ROW_KEYS]
    across = layout.across.drop(columns=levels)
    across[_HEADING] = [" ".join(filter(None, row)) for row in layout.across[levels].to_numpy().tolist()]
    table = replace(layout, across=across).long()
    cells = table.cells
    for column in layout.labels.cells.columns.difference(_ROW_KEYS, sort=False):
        if any(map(said.measure_in, cells[column].unique()[:50])):
            units = [x for x in cells if x in ("unit", "uom")]
            written = cells[column].str.cat(cells[units], " ") if units else cells[column]
            cells = cells.assign(**{_HEADING: cells[column], WRITTEN: written}).drop(columns=[column, *units])
            headers = {**table.headers, _HEADING: column}
            return replace(table, cells=cells, title=said.without_unit(table.title), headers=headers)
    return table


def _kept(table: Table, where: Where) -> Table:
    for column, wanted in where.items():
        column = _HEADING if column == table.headers.get(_HEADING) else column
        if column not in table:
            text = f"{table.name}: it has the columns {', '.join(table.cells)}, and not {column!r}, named by"
            raise DataError(Note(text, Option("where"), "."))
        table = groups.chosen(table, column, wanted)
        if column not in (*_ROW_KEYS, _HEADING) and len(wanted) == 1:
            label = table.cells[column].iloc[0]  # it may be a unit
            table = replace(table, cells=table.cells.drop(columns=column), title=f"{table.title} {label}")
    return table


def _latest_period(table: Table) -> Table:
    """Tables for spans of years, such as 2020/2022, make no yearly series."""
    if "year" not in table or not labels.matches(table, "year", labels.PERIOD).any():
        return table
    periods = table.cells["year"]
    if periods.nunique() > 1:
        state(f"{table.name}: took its latest table, {periods.max()}, of {periods.nunique()}.")
    return table.with_cells(table.cells[periods == periods.max()].drop(columns="year"))


def _meanings(table: Table, scale: bool) -> pd.DataFrame:
    """A row for each heading that is understood: its measure, and any sex, class, duration or year."""
    headings = table.cells[_HEADING].unique().tolist()
    found = {x: _meaning(x, headings) for x in headings}
    if "q" in found:  # the user's own choice
        found.pop("qx", None)
    derived = [x for x in found if _DERIVED.fullmatch(x.lower()) or found.get(x.lower())]
    unknown = [x for x in found if found[x] is None and x not in derived]
    if not any(x is not None and x.get("measure") != "e" for x in found.values()):
        found[heading := _likely(table, unknown or headings, scale)] = {} if scale else {"measure": "l"}
        unknown = [x for x in unknown if x != heading]
    if unknown and _HEADING not in table.headers:
        values = rough_numbers(table, VALUE)[table.cells[_HEADING].isin(unknown)]
        text = f"{table.name}: ignored the columns {', '.join(map(repr, unknown))}."
        note(Note(text, caution=bool(((values > 0) & (values < 1)).any())))
    # A file's name is the last thing to say what its bare numbers are.
    in_name = re.search(r"(?<![a-z])n?([qml])x(?![a-z])", os.path.basename(table.name))
    usual = said.measure_in(table.title) or (in_name[1] if in_name and not scale else "q")
    named = {x: {"measure": usual} | meaning for x, meaning in found.items() if meaning is not None}
    if any(x.get("measure") == usual for x in found.values() if x):
        named = {x: meaning for x, meaning in named.items() if found[x]}
    return pd.DataFrame.from_dict(named, "index", dtype=str)


def _likely(table: Table, headings: list[str], scale: bool) -> str:
    """Where no heading is understood: a scale's only one, or that of numbers which fall from a radix."""
    values = pd.Series(rough_numbers(table, VALUE)).groupby(table.cells[_HEADING].array)
    if scale and len(headings) == 1:
        return headings[0]
    for heading in headings:
        own = values.get_group(heading).dropna().to_numpy()
        if own.size > 2 and own[0] in (1e3, 1e4, 1e5, 1e6) and (np.diff(own) < 0).mean() > 0.8:
            state(f"{table.name}: by its numbers, {heading!r} holds the survivors.")
            return heading
    likely = values.median()[headings].fillna(np.inf).idxmin()
    problem = f"{table.name}: it has {groups.listed(headings)}, and no column 'q'. For a chance of dying pass"
    q, m = (Option("columns", {measure: likely}) for measure in "qm")
    raise DataError(Note(problem, q, ", and for a central rate", m, "."))


def _meaning(heading: str, others: Collection[str] = ()) -> dict[str, str] | None:
    """None unless the heading names a measure, or every word of it is understood."""
    if heading != heading.lower() and heading.lower() in others:  # Lx beside lx is the years lived
        return None
    text = said.without_unit(heading).replace("_", " ")
    if re.search(r"life expectancy|\[e\(x\)\]|\(ex\)", text) and not said.is_no_measure(text):
        return {"measure": "e"}
    if measure := said.measure_in(heading):
        is_of_men = heading == f"{measure}x" and f"{measure}y" in others
        return {"measure": measure, "sex": "male"} if is_of_men else {"measure": measure}
    if select := re.fullmatch(r"(?:dur[a-z]* ?|q\[x\]\+?|year |(?=\d))(\d{1,2})?(\+?)", text):
        return {"duration": "ultimate" if select[2] else select[1] or "0"}
    text = re.sub(r"\b[n5]?([qmle])[( ]?([xy])\b", r"\1\2", re.sub("non.?smoker", "nonsmoker", text))
    found = {}
    for word in re.findall(r"[^\W_]+", text):
        if re.fullmatch("[qmle][xy]?", word):
            found["measure"] = word[0]
            if word[1:] and f"{word[0]}y" in map(said.without_unit, others):
                found["sex"] = "male" if word[1] == "x" else "female"
        elif word in labels.SMOKING:
            found["risk_class"] = labels.SMOKING[word]
        elif re.fullmatch(labels.YEAR, word):
            found["year"] = word
        elif word in ("ultimate", "ult"):
            found["duration"] = "ultimate"
        elif word in ("improvement", "improvements"):
            found["measure"] = "improvement"
        elif word not in ("rate", "rates", *words.VALUE_HEADERS, "obs"):
            return {"measure": "other"} if heading == _OF_OUR_EXPORT else None
    return found


def _rates(table: Table, meanings: pd.DataFrame, measure: str) -> Table:
    """The keys and the ``measure``, with its unit, and the same lives' m and e where the table has them."""

    def rows_of(measure: str) -> pd.DataFrame:
        own = meanings[meanings["measure"] == measure].drop(columns="measure").dropna(axis=1, how="all")
        if own.isna().any(axis=None) or set(own) & set(table.cells):
            columns = groups.listed(own.index)
            raise DataError(f"{table.name}: cannot tell how the columns {columns} go together.")
        return table.cells[table.cells[_HEADING].isin(own.index)].join(own, _HEADING)

    cells = _of_each_sex(rows_of(measure))
    keys = [name for name in _ROW_KEYS if name in cells]
    others = cells.drop(columns=[*keys, VALUE, WRITTEN])
    if columns := groups.dividing_columns(cells[keys], others):
        tables = f"a table for each {columns[0]} ({groups.listed(cells[columns[0]].unique())})"
        remedy = Option("where", {name: cells[name].iloc[0] for name in columns})
        raise DataError(Note(f"{table.name}: it has {tables}. Choose one, as in", remedy, "."))
    if unused := [x for x in others if x not in (_HEADING, "converged")]:
        state(f"{table.name}: ignored the columns {', '.join(map(repr, unused))}.")
    units = {x: str(said.unit_in(x) or 1) for x in cells[WRITTEN].unique()}
    name = measure if measure in MEASURES else "q"
    found = cells[keys].assign(per=cells[WRITTEN].map(units).array, **{name: cells[VALUE].array})
    for other in {"m", "e"} & set(meanings["measure"]) if measure in ("q", "l") else ():
        beside = rows_of(other)
        if set(keys) <= set(beside) and not said.unit_in(beside[WRITTEN].iloc[0]):
            values = beside.drop_duplicates(keys).set_index(keys)[VALUE].rename(f"beside_{other}")
            found = found.join(values, keys).fillna("")
    table = replace(table, headers={**table.headers, name: cells[_HEADING].iloc[0]})
    return _by_attained_age(table.with_cells(found), across="duration" in meanings)


def _of_each_sex(cells: pd.DataFrame) -> pd.DataFrame:
    """Any other label beside women and men is that of both, and is kept only where it stands alone."""
    if "sex" not in cells:
        return cells
    found = cells["sex"].value_counts()
    sexes = found[[x.lower() in words.SEXES for x in found.index]]
    both = [x for x in found.index if re.fullmatch(f"{labels.TOTAL}|unisex", x.lower())]
    if len(found) == 3 and len(sexes) == 2 and found.nunique() == 1:  # a mistyped sex has fewer rows
        both = [x for x in found.index if x and x not in sexes]
    return cells.drop(columns="sex") if len(both) == len(found) else cells[~cells["sex"].isin(both)]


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
        entry = parse_ages(table, "entry_age")[0]
        cells = cells.drop(columns="entry_age").assign(age=(entry + since).astype(str))
    elif across:
        text = f"{table.name}: the select table's rows are read as attained ages. If they are ages at entry,"
        state(text, "pass", Option("columns", {"entry_age": table.headers.get("age", "age")}), ".")
    return table.with_cells(cells.assign(duration=since.astype(str).array))
