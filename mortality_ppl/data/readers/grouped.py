"""Deaths and exposure whose rows belong to groups: keep some, add them up, or split them.

Whatever is done to the deaths is done to the exposure, so that both stay those of the same lives.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortality_ppl.data.readers.assemble import lacks_only_zeros, total_among
from mortality_ppl.data.readers.measures import measure_of
from mortality_ppl.data.readers.records import Records, wanted
from mortality_ppl.data.tables import groups, labels
from mortality_ppl.data.tables.groups import Grouping
from mortality_ppl.data.tables.numbers import rough_numbers, rough_sums, with_settled_mark
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, state

OWN_COLUMNS = ("year", "sex", "age", "cause", "deaths", "exposure", "simulated")
_CELL = ("year", "sex", "age", "cause")


@dataclass(frozen=True, eq=False)
class Tables:
    """``exposure`` is already parsed where it is no plain table."""

    deaths: Table
    exposure: Table | Records
    simulated: bool = False

    @property
    def both(self) -> list[Table]:
        return [self.deaths, self.exposure.table if isinstance(self.exposure, Records) else self.exposure]

    def having(self, column: str) -> list[Table]:
        return [table for table in self.both if column in table]

    def lacking(self, column: str) -> list[Table]:
        return [table for table in self.both if column not in table]

    def changed(self, column: str, change: Callable[[Table], Table]) -> Tables:
        """With ``change`` made to each table that has the column."""
        deaths = change(self.deaths) if column in self.deaths else self.deaths
        if isinstance(self.exposure, Table) and column in self.exposure:
            return replace(self, deaths=deaths, exposure=change(self.exposure))
        return replace(self, deaths=deaths)


def narrowed(tables: Tables, grouping: Grouping, recode: Mapping[str, Mapping]) -> Tables:
    """The rows that are wanted, without totals that would count twice. Each cell then has one row a group."""
    for column in grouping.columns:
        if not tables.having(column):
            has = ", ".join(tables.deaths.cells)
            raise DataError(f"{tables.deaths.name}: no column {column!r}. It has {has[:200]}.")
        tables = tables.changed(column, lambda table: with_settled_mark(table, ("deaths", "exposure")))
    for column, kept in grouping.where.items():
        tables = _only(_labelled(tables, column), column, kept, recode.get(column, {}).get(""))
    for column in grouping.apart:
        tables = _without_totals(_labelled(tables, column), column)
        if column not in grouping.where:
            tables = _without_unnamed_total(tables, column)
        _check_same_groups(tables, column, is_split=column == grouping.by)
    for table in (tables.deaths, tables.exposure):
        if isinstance(table, Table):
            _refuse_divided(table, tables, grouping)
    return tables


def split(tables: Tables, column: str) -> dict[str, Tables]:
    """Each group's tables by its name. `narrowed` has checked that both tables have the group."""
    names = groups.names_in(tables.deaths, column)
    deaths = groups.split(tables.deaths, column)
    lived = groups.split(tables.exposure, column) if isinstance(tables.exposure, Table) else {}
    unknown = [
        x for x in deaths if groups.UNKNOWN.fullmatch(x) and not _has_exposure(lived.get(x, deaths[x]))
    ]
    known = [code for code in deaths if code not in unknown]
    for part in (deaths[code] for code in unknown):
        year = pd.to_numeric(part.cells["year"], errors="coerce")
        problem = Note(
            "these deaths have no exposure, and without them the groups' rates are too low. Share them out,",
            "or leave them out with",
            Option("where", {column: [names[code] for code in known]}),
        )
        part.refuse(part.cells["deaths"].str.contains("[1-9]") & part.window.holds_year(year), problem)
    return {names[code]: Tables(deaths[code], lived[code], tables.simulated) for code in known}


def with_groups(records: Records, columns: tuple[str, ...]) -> Records:
    """With a column "group", which tells apart the rows that are to be added up."""
    present = [column for column in columns if column in records.table]
    if not present:
        return records
    codes = zip(*(groups.codes_in(records.table, column) for column in present), strict=True)
    return Records(records.table, records.rows.assign(group=[" / ".join(each) for each in codes]))


def check_same_parts(deaths: Records, exposure: Records, columns: tuple[str, ...]) -> None:
    """Both sums must be over the same groups, in the years that are read."""
    tables = (deaths.table, exposure.table)
    shared = tuple(
        column
        for column in columns
        if all(column in x and not groups.rows_like(x, column, groups.TOTAL).all() for x in tables)
    )
    if not shared:
        return
    deaths = with_groups(deaths, shared)
    exposure = with_groups(exposure, shared)
    for own, other in ((deaths, exposure), (exposure, deaths)):
        group = own.rows["group"]
        unknown = [name for name in group.unique() if _is_unknown(name)]
        problem = (
            f"{other.table.name} has nothing for this {' and '.join(shared)}, so the sums would not match"
        )
        own.table.refuse(~group.isin([*other.rows["group"].unique(), *unknown]), problem, shared[0])


def added_up(records: Records, role: str) -> Records:
    """The sum over the column "group". It is missing where a group is, unless that is the unknown one."""
    if "group" not in records.rows:
        return records
    records.table.refuse_duplicates(records.rows[records.keys])
    rows = records.rows.drop(columns="group")
    cell = [*(key for key in records.keys if key != "group"), "width"]
    named = [group for group in records.rows["group"].unique() if not _is_unknown(group)]
    rows["present"] = records.rows["group"].isin(named) & rows["value"].notna()
    grouped = rows.groupby(cell, dropna=False)
    whole = grouped["present"].transform("sum") == len(named)
    if role == "deaths":
        whole |= lacks_only_zeros(records.rows, named)
    first = ~rows.duplicated(cell)
    rows = rows.assign(value=grouped["value"].transform("sum").where(whole)).drop(columns="present")
    return Records(records.table, rows).take(first)


def _without_unnamed_total(tables: Tables, column: str) -> Tables:
    """Such as the nation among its regions."""
    last = tables.having(column)[-1]
    amounts = [
        _by_group(table, column, role)
        for table in tables.having(column)
        for role in ("deaths", "exposure")
        if role in table
    ]
    remedy = Note("List the groups that you want with", Option("where"), ".")
    if (code := total_among(amounts, f"{last.name}: {column}", remedy)) is None:
        return tables
    return tables.changed(column, lambda x: x.with_cells(x.cells[groups.codes_in(x, column) != code]))


def _by_group(table: Table, column: str, role: str) -> pd.DataFrame:
    """A column for each group's code. Numbers that are not plain are passed over."""
    values = pd.Series(rough_numbers(table, role))
    cells = [table.cells[name].to_numpy() for name in ("year", "sex", "age")]
    return values.groupby([groups.codes_in(table, column), *cells]).sum().unstack(0, fill_value=0)


def _is_unknown(group: str) -> bool:
    return any(groups.UNKNOWN.fullmatch(code) for code in group.split(" / "))


def _has_exposure(table: Table) -> bool:
    return "exposure" in table and bool(table.cells["exposure"].str.contains("[1-9]").any())


def _labelled(tables: Tables, column: str) -> Tables:
    """A row without a label is refused, unless it is a total at the foot of the table."""

    def check(table: Table) -> Table:
        blank = (table.cells[column] == "").to_numpy()
        dims = ["year", "sex", "age"]
        total = np.logical_or.reduce([labels.matches(table, dim, labels.TOTAL) for dim in dims])
        # A spreadsheet's total may have added up the groups' codes too.
        foot = total & (blank | (table.cells[dims] == "").any(axis=1).to_numpy())
        remedy = Option("recode", {column: {"": "unknown"}})
        table.refuse(blank & ~foot, Note(f"{column} is blank. Fill it in, or name such rows with", remedy))
        return table.with_cells(table.cells[~foot])

    return tables.changed(column, check)


def _only(tables: Tables, column: str, kept: list[str], stated: object) -> Tables:
    """``stated`` is the group that the user has given to rows without a label."""
    found = tables.changed(column, lambda table: groups.chosen(table, column, kept))
    divided = tables.having(column)[0]
    is_part = len(found.having(column)[0]) < len(divided)
    is_total = all(groups.TOTAL.fullmatch(groups.code_of(label)) for label in kept)
    is_stated = groups.code_of(str(stated)) in map(groups.code_of, kept)
    is_measure = column.startswith("heading") or any(map(measure_of, divided.cells[column].unique()[:50]))
    if tables.lacking(column) and is_part and not (is_total or is_stated or is_measure):
        problem = f"{tables.lacking(column)[0].name}: it has no column {column!r}, so it may be of all groups"
        doubt = f"in {divided.name}. If it is of {groups.listed(kept)} alone, pass"
        raise DataError(Note(problem, doubt, Option("recode", {column: {"": kept[0]}}), "."))
    return found


def _without_totals(tables: Tables, column: str) -> Tables:
    def drop(table: Table) -> Table:
        total = groups.rows_like(table, column, groups.TOTAL)
        if not total.any() or total.all():
            return table
        names = groups.names_in(table.with_cells(table.cells[total]), column)
        text = f"{table.name}: left out {column} {groups.listed(names.values())}, as a total."
        if shortfall := _shortfall(table, total):
            note(Note(text, shortfall, "If it is a group, rename it with", Option("recode"), "."))
        else:
            state(text)
        return table.with_cells(table.cells[~total])

    return tables.changed(column, drop)


def _shortfall(table: Table, total: np.ndarray) -> str:
    """Words for a total that its parts do not come to."""
    role = "deaths" if "deaths" in table else "exposure"
    values = pd.to_numeric(table.cells[role], errors="coerce")
    stated, parts = values[total].sum(), values[~total].sum()
    if values[total].isna().any() or abs(stated - parts) <= 1e-3 * stated:
        return ""
    return f"Its {role} come to {stated:,.0f}, but the groups' to {parts:,.0f}."


def _check_same_groups(tables: Tables, column: str, *, is_split: bool) -> None:
    if lacking := tables.lacking(column):
        problem = f"{lacking[0].name}: it has no column {column!r}"
        if is_split:
            remedy = Note(
                "If its header differs, name it with", Option("columns", {column: "your header"}), "."
            )
            raise DataError(Note(f"{problem}, and each population needs its own rows.", remedy))
        state(f"{problem}, so it was taken to be of all the groups together.")
        return
    first, last = tables.having(column)[0], tables.having(column)[-1]
    if not is_split and any(groups.rows_like(table, column, groups.TOTAL).all() for table in (first, last)):
        return  # one file has only the total, which is what the other's rows add up to
    for table, other in ((first, last), (last, first)):
        theirs = groups.names_in(other, column)
        codes = pd.Index(groups.codes_in(table, column))
        # Deaths of an unknown region are among the lives of the known ones.
        excused = groups.rows_like(table, column, groups.UNKNOWN) & (table is first)
        remedy = Note("Match the labels with", Option("recode"), ", or choose groups with", Option("where"))
        problem = Note(f"{other.name} has no row of this {column}. It has {groups.listed(theirs.values())}.")
        table.refuse(~codes.isin(list(theirs)) & ~excused, Note(problem, remedy), column)


def _refuse_divided(table: Table, tables: Tables, grouping: Grouping) -> None:
    """Refuse several rows for one cell, where a column that nobody named tells them apart."""
    others = [name for name in table.cells if name and name not in (*OWN_COLUMNS, *grouping.apart)]
    if not others:
        return
    table = wanted(table, [])
    aside = {dim: labels.matches(table, dim, f"{labels.TOTAL}|{labels.UNKNOWN}") for dim in _CELL[:3]}
    table = table.with_cells(table.cells[~np.any([x & ~x.all() for x in aside.values()], axis=0)])
    keys = table.cells[[name for name in (*_CELL, *grouping.apart) if name in table]]
    if columns := groups.dividing_columns(keys, table.cells[others]):
        remedies = groups.remedies(table, columns, grouping, can_split=not tables.lacking(columns[0]))
        pair = next((x for x in columns if table.cells[x].nunique() <= 3), None)
        if pair and aside["sex"].all():
            sums = rough_sums(table, "deaths" if "deaths" in table else "exposure", pair)
            parts = table.with_cells(table.cells[table.cells[pair].isin(sums.index[:2])])  # a third is both
            sexes = Option("recode", {"sex": labels.likely_sexes(parts, pair)})
            remedies = Note(f"If {pair} is the sex, pass", sexes, ".", remedies)
        elif "deaths" in table and "cause" not in table and tables.lacking(columns[0]):
            header = table.headers.get(columns[0]) or columns[0]
            remedies = Note(remedies, "If they are causes, pass", Option("columns", {"cause": header}), ".")
        table.with_cells(table.cells[[*keys, *columns]]).refuse_duplicates(keys, remedies)
