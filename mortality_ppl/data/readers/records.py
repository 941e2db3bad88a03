"""A table's rows as years, sexes, ages and values, without its totals."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortality_ppl.data.mortality import ALL_CAUSES, BOTH_SEXES, SEXES
from mortality_ppl.data.tables import labels, words
from mortality_ppl.data.tables.ages import age_groups, parse_ages
from mortality_ppl.data.tables.dimensions import DIMS, kind
from mortality_ppl.data.tables.groups import listed
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.table import Table, Window
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, state

_MANY_UNKNOWN = 0.05
_DESTATIS = re.compile(r"GENESIS|Tabelle: [0-9]{5}-")


@dataclass(frozen=True, eq=False)
class Records:
    """One parsed row for each row of ``table``.

    ``rows`` has the columns year, sex, age, width (NaN where the label gave none), value (NaN where
    missing) and, for deaths, cause. Rows that are still to be added up have a group too, and periods
    of several years have their length as pooled.
    """

    table: Table
    rows: pd.DataFrame

    @property
    def keys(self) -> list[str]:
        return [name for name in (*DIMS, "cause", "group") if name in self.rows]

    def take(self, mask: ArrayLike) -> Records:
        kept = np.asarray(mask)
        return Records(self.table.with_cells(self.table.cells[kept]), self.rows[kept].reset_index(drop=True))


def wanted(table: Table, columns: Sequence[str]) -> Table:
    """Without other years, and without whatever is no number in the ``columns`` at other ages."""
    if table.window == Window():
        return table
    codes, found = pd.factorize(table.cells["year"])
    year = pd.to_numeric(found.str.extract(r"^(\d{4})")[0]).to_numpy(float, na_value=np.nan)[codes]
    cells = table.cells[table.window.holds_year(year)]
    if cells.empty:
        span = f"{np.nanmin(year):.0f} to {np.nanmax(year):.0f}"
        raise DataError(f"{table.name}: it has {span}, and none of the years wanted.")
    codes, found = pd.factorize(cells["age"])
    inside = table.window.holds_age(age_groups(list(found))[codes, 0])
    kept = {x: cells[x].where(inside | cells[x].str.fullmatch(r"[0-9][0-9., ]*"), "") for x in columns}
    return table.with_cells(cells.assign(**kept))


def parse_records(table: Table, column: str, *, published: bool = False) -> Records:
    """``column`` is "deaths" or "exposure".

    Totals are left out, with a warning if they differ from their parts. What has no age or no sex is spread
    pro rata. A ``published`` format has its own units, dates and ages.
    """
    if published:
        table.declared.refuse(table.name, column)
    table = _without_grand_total(wanted(table, [column]), column)
    values = parse_numbers(table, column, allow_missing=True)
    for dim in DIMS:
        table = _with_known_labels(table, dim, values)
    causes = {"cause": labels.parse_causes(table)} if column == "deaths" else {}
    totals = {dim: labels.matches(table, dim, labels.TOTAL) for dim in DIMS}
    if is_persons := (totals["sex"] | labels.matches(table, "sex", labels.UNKNOWN)).all():
        totals["sex"] = ~totals["sex"]
    part = ~np.logical_or.reduce(list(totals.values()))
    part &= ~_subtotals(table, values)
    dashes = np.isnan(values)
    dashes[dashes] = table.cells[column][dashes].str.fullmatch("[-–—]+")
    are_zero = bool(_DESTATIS.search(table.heading))
    for dim in DIMS:
        if totals[dim].all():
            raise DataError(f"{table.name}: it has only totals over {dim}, and no {column} by {dim}.")
        if totals[dim].any() and (dim != "year" or table.window.years == Window().years):
            alone = totals[dim] & (sum(totals.values()) == 1)
            cells = table.cells[list(DIMS)].assign(value=values, dash=dashes, **causes)
            are_zero |= _compare(table, dim, cells, alone, part)
    if dashes.any() and are_zero:
        state(f"{table.name}: a dash was read as 0, as its totals or its publisher show.")
        values[dashes] = 0
    elif column == "deaths" and not published:
        found = table.cells[column][dashes].unique()
        zero, missing = (Option("recode", {column: dict.fromkeys(found, x)}) for x in (0, "NA"))
        table.refuse(dashes, Note("a dash may mean no deaths, or no value. Pass", zero, "or", missing))

    def parsed(chosen: np.ndarray, dims: Sequence[str]) -> pd.DataFrame:
        own = table.with_cells(table.cells[chosen])
        first, pooled = labels.parse_years(own)
        own.refuse(pooled != pooled[0], "this period is not as long as the first. Keep one length", "year")
        rows = {"year": first + (pooled - 1) // 2} | ({"pooled": pooled} if pooled[0] > 1 else {})
        if "sex" in dims:
            rows["sex"] = np.full(len(own), BOTH_SEXES, object) if is_persons else labels.parse_sexes(own)
        if "age" in dims:
            rows["age"], rows["width"] = parse_ages(own)
        return pd.DataFrame(rows | {name: x[chosen] for name, x in {"value": values, **causes}.items()})

    no_sex, no_age = (part & labels.matches(table, dim, labels.UNKNOWN) for dim in ("sex", "age"))
    part &= ~(no_sex | no_age)
    if not part.any():
        raise DataError(f"{table.name}: no row has a known year, sex and age.")
    rows = parsed(part, DIMS)
    unknown = {("sex",): no_age & ~no_sex, ("age",): no_sex & ~no_age, (): no_sex & no_age}
    lost = [parsed(x & (values > 0), dims) for dims, x in unknown.items() if (values[x] > 0).any()]
    if lost:
        amount = _sum(pd.concat(lost))
        text = f"{table.name}: {amount:,.0f} {column} of unknown age or sex were spread pro rata."
        note(Note(text, caution=amount > _MANY_UNKNOWN * _sum(rows)))
        rows["value"] += sum(_pro_rata(rows, each) for each in lost)
    return Records(table.with_cells(table.cells[part]), rows)


def computed_records(table: Table, by_age: pd.DataFrame, column: str, window: Window) -> Records:
    """Counts worked out from a publisher's ``table``. Each is named by a row of its year and sex."""
    cells = by_age.rename_axis(columns="age").stack().rename(column).reset_index().astype(str).fillna("")
    first = table.cells[["year", "sex"]].drop_duplicates().reset_index(names="row")
    cells = cells.merge(first, "left").set_index("row")
    return parse_records(Table(table.name, cells, ".", window=window), column, published=True)


def _subtotals(table: Table, values: np.ndarray) -> np.ndarray:
    """The rows of an age group, such as 0-4 beside 0 and 1-4, that is everywhere the sum of finer ones."""
    codes, ages = pd.factorize(table.cells["age"])
    starts, widths = age_groups(list(ages)).T
    ends, found = np.minimum(starts + np.fmax(widths, 1), 1000), np.zeros(len(ages), bool)
    for i in np.argsort(ends - starts):
        parts = (starts >= starts[i]) & (ends <= ends[i]) & ~found & (ages != ages[i])
        if parts.sum() > 1:
            rows = pd.DataFrame({"whole": values * (codes == i), "parts": values * parts[codes]})
            sums = rows.groupby([table.cells[dim].array for dim in ("year", "sex")]).sum()
            found[i] = sums["whole"].any() and np.allclose(sums["whole"], sums["parts"], rtol=1e-3)
    if found.any():
        state(f"{table.name}: left out the ages {listed(ages[found])}, as totals of others.")
    return found[codes]


def _with_known_labels(table: Table, dim: str, values: np.ndarray) -> Table:
    """A word that we do not know is a total if it holds as much as the rest.

    It is the unknown if it holds little, and the rest leave no sex or age for it.
    """
    codes, found = pd.factorize(table.cells[dim])
    strays = [x for x in found if kind(x) == "text" and not re.search(r"\d", x)]
    if not strays:
        return table
    sums = pd.Series(np.bincount(codes, np.nan_to_num(values)), found)[[kind(x) != "total" for x in found]]
    meanings = {x: "total" for x in strays if len(sums) > 2 and sums[x] >= 0.99 * (sums.sum() - sums[x]) > 0}
    sums, strays = sums.drop(list(meanings)), [x for x in strays if x not in meanings]
    starts, widths = age_groups(list(found)).T
    has_all_ages = np.fmax(widths, 1)[~np.isinf(widths) & (starts >= 0)].sum() in starts[np.isinf(widths)]
    is_whole = words.sexes_in(" ".join(found)) == set(SEXES) if dim == "sex" else has_all_ages
    # A label that is mistyped in one row leaves a hole among the others.
    is_whole &= len(set(np.bincount(codes)[[kind(x) == dim for x in found]])) == 1
    if len(strays) == 1 and is_whole and sums[strays[0]] <= _MANY_UNKNOWN * sums.sum():
        meanings[strays[0]] = "unknown"
    for label, meaning in meanings.items():
        state(f"{table.name}: by its numbers, the {dim} {label!r} is the {meaning}.")
    return table.with_cells(table.cells.replace({dim: meanings}))


def _sum(rows: pd.DataFrame) -> float:
    """Of the total of all causes, where it stands beside them."""
    if "cause" in rows and (rows["cause"] == ALL_CAUSES).any():
        rows = rows[rows["cause"] == ALL_CAUSES]
    return float(rows["value"].sum())


def _pro_rata(rows: pd.DataFrame, unknown: pd.DataFrame) -> pd.Series:
    """Each row's share of the ``unknown`` rows, which lack a sex, an age or both."""
    keys = [name for name in (*DIMS, "cause") if name in unknown]
    value = rows["value"].fillna(0)

    def summed(values: pd.Series, by: Sequence[str]) -> pd.Series:
        return values.groupby([rows[name] for name in by]).transform("sum")

    amount = rows[keys].join(unknown.groupby(keys)["value"].sum(), on=keys)["value"].fillna(0)
    # A cause that has no other deaths follows all causes.
    weight = value.where(summed(value, keys) > 0, summed(value, DIMS) * rows["value"].notna())
    share = (weight / summed(weight, keys)).fillna(0)
    if "cause" not in rows:
        return share * amount
    # A total takes what its causes took, so that they still add up, and then whatever they left.
    is_total = rows["cause"] == ALL_CAUSES
    taken = (share * amount).mask(is_total, 0)
    of_causes = summed(taken, DIMS) * (value / summed(value, [*DIMS, "cause"])).fillna(0)
    return taken.mask(is_total, of_causes + share * (amount - summed(taken, keys[:-1])).clip(lower=0))


def year_spans(years: list[int]) -> str:
    """As "1990 to 1993, 1998"."""
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def one_for_each_cell(exposure: Records) -> Records:
    """Exposure that a table of deaths repeats for every cause."""
    rows = exposure.rows
    first = rows.groupby([*exposure.keys, "width"], dropna=False)["value"].transform("first")
    differs = (rows["value"] != first) & rows["value"].notna()
    problem = "the exposure differs from that of an earlier row for this year, sex and age"
    exposure.table.refuse(differs, problem, "exposure")
    return Records(exposure.table, rows.assign(value=first)).take(~rows.duplicated([*exposure.keys, "width"]))


def _without_grand_total(table: Table, column: str) -> Table:
    """The row at the foot of a spreadsheet, with the word Total and no other label."""
    keys = [name for name in (*DIMS, "cause") if name in table]
    if not any((table.cells[name].array == "").any() for name in keys):
        return table
    named = sum(labels.matches(table, name, labels.TOTAL + "|totals?:|sum").astype(int) for name in keys)
    foot = (named == 1) & ((table.cells[keys] != "").sum(axis=1) == 1).to_numpy()
    if not foot.any() or foot.all():
        return table
    values = parse_numbers(table, column, allow_missing=True)
    stated, parts = np.nansum(values[foot]), np.nansum(values[~foot])
    if stated and abs(stated - parts) > 1e-3 * stated and table.window == Window():
        text = f"{table.name}, row {table.cells.index[foot.argmax()]}: the total of {column}"
        note(f"{text} says {stated:,.0f}, but the rows come to {parts:,.0f}.")
    return table.with_cells(table.cells[~foot])


def _compare(table: Table, dim: str, rows: pd.DataFrame, total: np.ndarray, part: np.ndarray) -> bool:
    """Warn of totals that differ from their parts. Returns whether they show that a dash is 0."""
    keys = [name for name in rows if name not in (dim, "value", "dash")]
    stated = rows[total].groupby(keys)["value"].sum(min_count=1)
    groups = rows[part].groupby(keys)
    parts = groups["value"].agg(["sum", "count", "size"]).join(groups["dash"].sum()).reindex(stated.index)
    # A part that is missing explains a shortfall, and each may have been rounded.
    gap, slack = stated - parts["sum"], 1e-3 * stated + np.sqrt(parts["size"])
    off = (gap < -slack) | ((gap > slack) & (parts["count"] == parts["size"]))
    if off.any():
        note(
            f"{table.name}: {off.sum():,} total(s) over {dim} (first: {', '.join(map(str, off.idxmax()))}) "
            f"come to {stated[off].sum():,.0f}, but their parts to {parts['sum'][off].sum():,.0f}."
        )
    shown = gap[(parts["dash"] > 0) & (parts["count"] + parts["dash"] == parts["size"])].dropna()
    return bool(len(shown) and (shown.abs() < 0.5).mean() > 0.9)
