"""Tables with years, ages or sexes across the top, and xarray objects, as one value a row."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.container.ages import age_label
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import note


def lengthen(table: Table, value: str) -> Table:
    """A table that has the column ``value`` already, or is of no known shape, stays as it is."""
    if value in table:
        return table
    headers = list(table.cells.columns)
    spelt = {header: header.replace("_", " ") for header in headers}
    # PxWeb puts the name of the measure before each year, and R an X.
    dated = {
        h: m[1] for h in headers if (m := re.fullmatch(r"(?:[^0-9]*[ _]|x)?((?:1[5-9]|2[0-4])[0-9]{2})", h))
    }
    spelt |= dated
    across = {
        "year": [*dated, *(header for header in headers if re.fullmatch(labels.PERIOD, header))],
        "age": [header for header in headers if not np.isnan(labels.age_group(spelt[header])[0])],
        "sex": [header for header in headers if header in labels.SEX_LABELS],
    }
    for dim, found in across.items():
        if found and dim not in table:
            found += [
                header
                for header in headers
                if re.fullmatch(f"{labels.TOTAL}|{labels.UNKNOWN}", spelt[header])
            ]
            if shared := [name for name in ("deaths", "exposure") if name in table]:
                note(f"{table.name}: ignored the column of {shared[0]}, as it is not split by {dim}.")
                table = table.with_cells(table.cells.drop(columns=shared))
            down = {"year": "age", "age": "year"}.get(dim)
            if down and down not in table and headers[0] not in (*found, "sex", "cause"):
                table = table.with_cells(table.cells.rename(columns={headers[0]: down}))
            return melt(table, {header: spelt[header] for header in found}, dim, value)
    return table


def melt(table: Table, across: Mapping[str, str], dim: str, value: str) -> Table:
    """``across`` has the label, along ``dim``, of each column of values."""
    rest = table.cells.drop(columns=list(across))
    parts = [
        rest.assign(**{dim: label, value: table.cells[header].array}) for header, label in across.items()
    ]
    return table.with_cells(pd.concat(parts))


def as_frame(source: xr.DataArray | xr.Dataset, value: str) -> pd.DataFrame:
    if "age_width" in source.coords and source["age_width"].dims == ("age",):
        groups = map(age_label, source["age"].values.tolist(), source["age_width"].values.tolist())
        source = source.drop_vars("age_width").assign_coords(age=list(groups))
    return (source.rename(value) if isinstance(source, xr.DataArray) else source).to_dataframe().reset_index()
