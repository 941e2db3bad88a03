"""A table's rows as years, sexes, ages and values, without its totals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortality_ppl.data.mortality import ALL_CAUSES
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.table import Table, Window
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note

_DIMS = ("year", "sex", "age")
_MANY_UNKNOWN = 0.05


@dataclass(frozen=True, eq=False)
class Records:
    """One parsed row for each row of ``table``.

    ``rows`` has the columns year, sex, age, width (NaN where the label gave none), value (NaN where
    missing) and, for deaths, cause. Rows that are still to be added up have a group too.
    """

    table: Table
    rows: pd.DataFrame

    @property
    def keys(self) -> list[str]:
        return [name for name in (*_DIMS, "cause", "group") if name in self.rows]

    def take(self, mask: ArrayLike) -> Records:
        kept = np.asarray(mask)
        return Records(self.table.with_cells(self.table.cells[kept]), self.rows[kept].reset_index(drop=True))


def wanted(table: Table, columns: Sequence[str]) -> Table:
    """Without other years, and without whatever is no number in the ``columns`` at other ages."""
    if table.window == Window():
        return table
    year = pd.to_numeric(table.cells["year"].str.extract(r"^(\d{4})")[0]).to_numpy(float, na_value=np.nan)
    cells = table.cells[table.window.holds_year(year)]
    if cells.empty:
        raise DataError(
            f"{table.name}: it has {np.nanmin(year):.0f} to {np.nanmax(year):.0f}, and none of the years "
            "wanted."
        )
    inside = table.window.holds_age(
        cells["age"].map(lambda label: labels.age_group(label)[0]).to_numpy(float)
    )
    readable = {name: cells[name].str.fullmatch(r"[0-9][0-9., ]*").to_numpy(bool) for name in columns}
    return table.with_cells(
        cells.assign(**{name: cells[name].where(inside | ok, "") for name, ok in readable.items()})
    )


def parse_records(table: Table, column: str, *, published: bool = False) -> Records:
    """``column`` is "deaths" or "exposure".

    Totals are left out, with a warning if they differ from their parts. What has no age or no sex is spread
    pro rata. A ``published`` format has its own units, dates and ages.
    """
    if published:
        table.declared.refuse(table.name, column)
    table = _without_grand_total(wanted(table, [column]), column)
    problem = "year is a period of several years, and the model needs each calendar year apart"
    table.refuse(labels.matches(table, "year", labels.PERIOD), problem, "year")
    values = parse_numbers(table, column, allow_missing=True)
    causes = {"cause": labels.parse_causes(table)} if column == "deaths" else {}
    totals = {dim: labels.matches(table, dim, labels.TOTAL) for dim in _DIMS}
    part = ~np.logical_or.reduce(list(totals.values()))
    for dim in _DIMS:
        if totals[dim].all():
            raise DataError(
                f"{table.name}: it has only totals over {dim}, and the model needs {column} by {dim}."
            )
        if totals[dim].any() and (dim != "year" or table.window.years == Window().years):
            alone = totals[dim] & (sum(totals.values()) == 1)
            _compare(table, dim, table.cells[list(_DIMS)].assign(value=values, **causes), alone, part)

    def parsed(chosen: np.ndarray, dims: Sequence[str]) -> pd.DataFrame:
        own = table.with_cells(table.cells[chosen])
        rows = {"year": parse_integers(own, "year", 1500, 2500)}
        if "sex" in dims:
            rows["sex"] = labels.parse_sexes(own)
        if "age" in dims:
            rows["age"], rows["width"] = labels.parse_ages(own)
        return pd.DataFrame(
            rows | {"value": values[chosen]} | {name: x[chosen] for name, x in causes.items()}
        )

    no_sex, no_age = (part & labels.matches(table, dim, labels.UNKNOWN) for dim in ("sex", "age"))
    part &= ~(no_sex | no_age)
    if not part.any():
        raise DataError(f"{table.name}: no row has a known year, sex and age.")
    rows = parsed(part, _DIMS)
    unknown = {("sex",): no_age & ~no_sex, ("age",): no_sex & ~no_age, (): no_sex & no_age}
    lost = [parsed(x & (values > 0), dims) for dims, x in unknown.items() if (values[x] > 0).any()]
    if lost:
        amount = _sum(pd.concat(lost))
        text = f"{table.name}: {amount:,.0f} {column} of unknown age or sex were spread pro rata."
        note(Note(text, caution=amount > _MANY_UNKNOWN * _sum(rows)))
        rows["value"] += sum(_pro_rata(rows, each) for each in lost)
    return Records(table.with_cells(table.cells[part]), rows)


def _sum(rows: pd.DataFrame) -> float:
    """Of the total of all causes, where it stands beside them."""
    if "cause" in rows and (rows["cause"] == ALL_CAUSES).any():
        rows = rows[rows["cause"] == ALL_CAUSES]
    return float(rows["value"].sum())


def _pro_rata(rows: pd.DataFrame, unknown: pd.DataFrame) -> pd.Series:
    """Each row's share of the ``unknown`` rows, which lack a sex, an age or both."""
    keys = [name for name in (*_DIMS, "cause") if name in unknown]
    value = rows["value"].fillna(0)

    def summed(values: pd.Series, by: Sequence[str]) -> pd.Series:
        return values.groupby([rows[name] for name in by]).transform("sum")

    amount = rows[keys].join(unknown.groupby(keys)["value"].sum(), on=keys)["value"].fillna(0)
    # A cause that has no other deaths follows all causes.
    weight = value.where(summed(value, keys) > 0, summed(value, _DIMS) * rows["value"].notna())
    share = (weight / summed(weight, keys)).fillna(0)
    if "cause" not in rows:
        return share * amount
    # A total takes what its causes took, so that they still add up, and then whatever they left.
    is_total = rows["cause"] == ALL_CAUSES
    taken = (share * amount).mask(is_total, 0)
    of_causes = summed(taken, _DIMS) * (value / summed(value, [*_DIMS, "cause"])).fillna(0)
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
    exposure.table.refuse(
        differs, "the exposure differs from that of an earlier row for this year, sex and age", "exposure"
    )
    return Records(exposure.table, rows.assign(value=first)).take(~rows.duplicated([*exposure.keys, "width"]))


def _without_grand_total(table: Table, column: str) -> Table:
    """The row at the foot of a spreadsheet, with the word Total and no other label."""
    keys = [name for name in (*_DIMS, "cause") if name in table]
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


def _compare(table: Table, dim: str, rows: pd.DataFrame, total: np.ndarray, part: np.ndarray) -> None:
    keys = [name for name in rows if name not in (dim, "value")]
    stated = rows[total].groupby(keys)["value"].sum(min_count=1)
    parts = rows[part].groupby(keys)["value"].agg(["sum", "count", "size"]).reindex(stated.index)
    # A part that is missing explains a shortfall, and each may have been rounded.
    gap, slack = stated - parts["sum"], 1e-3 * stated + np.sqrt(parts["size"])
    off = (gap < -slack) | ((gap > slack) & (parts["count"] == parts["size"]))
    if off.any():
        note(
            f"{table.name}: {off.sum():,} total(s) over {dim} (first: {', '.join(map(str, off.idxmax()))}) "
            f"come to {stated[off].sum():,.0f}, but their parts to {parts['sum'][off].sum():,.0f}."
        )
