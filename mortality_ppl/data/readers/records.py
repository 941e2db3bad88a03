"""A table's rows as years, sexes, ages and values, without its totals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.table import Table, Window
from mortality_ppl.errors import DataError
from mortality_ppl.notes import note

_DIMS = ("year", "sex", "age")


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


def parse_records(table: Table, column: str, *, totals_expected: bool = False) -> Records:
    """``column`` is "deaths" or "exposure".

    Totals and rows of unknown age or sex are left out, with notes. Totals that are ``totals_expected`` in the
    format get one only if they differ from their parts.
    """
    if totals_expected:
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
        if totals[dim].any():
            alone = totals[dim] & (sum(totals.values()) == 1)
            _compare(
                table,
                dim,
                table.cells[list(_DIMS)].assign(value=values, **causes),
                alone,
                part,
                totals_expected,
            )
    for dim in ("age", "sex"):
        if (unknown := part & labels.matches(table, dim, labels.UNKNOWN)).any():
            whole = unknown & (causes["cause"] == ALL_CAUSES) if causes else unknown
            if amount := np.nansum(values[whole if whole.any() else unknown]):
                note(f"{table.name}: left out {amount:,.10g} {column} of unknown {dim}, which lowers rates.")
            part &= ~unknown
    if not part.any():
        raise DataError(f"{table.name}: no row has a known year, sex and age.")
    table = table.with_cells(table.cells[part])
    age, width = labels.parse_ages(table)
    rows = {"year": parse_integers(table, "year", 1500, 2500), "sex": labels.parse_sexes(table), "age": age}
    rows |= {"width": width, "value": values[part], **{name: x[part] for name, x in causes.items()}}
    return Records(table, pd.DataFrame(rows))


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
    text = f"{table.name}, row {table.cells.index[foot.argmax()]}: left out the total of {column}."
    if stated and abs(stated - parts) > 1e-3 * stated:
        text += f" It says {stated:,.0f}, but the rows come to {parts:,.0f}."
    note(text)
    return table.with_cells(table.cells[~foot])


def _compare(
    table: Table, dim: str, rows: pd.DataFrame, total: np.ndarray, part: np.ndarray, expected: bool
) -> None:
    keys = [name for name in rows if name not in (dim, "value")]
    stated = rows[total].groupby(keys)["value"].sum(min_count=1)
    parts = rows[part].groupby(keys)["value"].agg(["sum", "count", "size"]).reindex(stated.index)
    # A part that is missing explains a shortfall, and each may have been rounded.
    gap, slack = stated - parts["sum"], 1e-3 * stated + np.sqrt(parts["size"])
    off = (gap < -slack) | ((gap > slack) & (parts["count"] == parts["size"]))
    text = f"{table.name}: left out the totals over {dim}, which would count twice."
    if off.any():
        first = ", ".join(map(str, off.idxmax()))
        note(
            f"{text} {off.sum():,} of them (first: {first}) come to {stated[off].sum():,.0f}, but their "
            f"parts to {parts['sum'][off].sum():,.0f}."
        )
    elif not expected:
        note(text)
