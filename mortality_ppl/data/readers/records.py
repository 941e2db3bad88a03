"""A table's rows as years, sexes, ages and values, without its totals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import note

_DIMS = ("year", "sex", "age")


@dataclass(frozen=True, eq=False)
class Records:
    """One parsed row for each row of ``table``.

    ``rows`` has the columns year, sex, age, width (NaN where the label gave none), value (NaN where
    missing) and, for deaths, cause.
    """

    table: Table
    rows: pd.DataFrame

    @property
    def keys(self) -> list[str]:
        return [name for name in (*_DIMS, "cause") if name in self.rows]

    def take(self, mask: ArrayLike) -> Records:
        kept = np.asarray(mask)
        return Records(self.table.with_cells(self.table.cells[kept]), self.rows[kept].reset_index(drop=True))


def parse_records(table: Table, column: str) -> Records:
    """``column`` is "deaths" or "exposure".

    Totals and rows of unknown age or sex are left out, with notes.
    """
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
            _compare(table, dim, table.cells[list(_DIMS)].assign(value=values, **causes), alone, part)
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


def _compare(table: Table, dim: str, rows: pd.DataFrame, total: np.ndarray, part: np.ndarray) -> None:
    keys = [name for name in rows if name not in (dim, "value")]
    stated, summed = (rows[mask].groupby(keys)["value"].sum() for mask in (total, part))
    whole, parts = stated.sum(), summed.reindex(stated.index).sum()
    text = f"{table.name}: left out the totals over {dim}, which would count twice."
    if abs(whole - parts) > 1e-3 * whole:
        text += f" They come to {whole:,.0f}, but their parts to {parts:,.0f}."
    note(text)
