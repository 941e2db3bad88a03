"""The reader for what a projection of the population is given: people, births, fertility and migration."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.tables import labels, statements, words
from mortality_ppl.data.tables.ages import bare_widths, parse_ages
from mortality_ppl.data.tables.dimensions import DIMS
from mortality_ppl.data.tables.layout import VALUE, WRITTEN
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.data.tables.sheets import Content, read_layouts, stacked
from mortality_ppl.data.tables.sources import open_source
from mortality_ppl.errors import DataError
from mortality_ppl.notes import state

type Numbers = float | Mapping[int, float] | pd.Series | xr.DataArray | Source

_COLUMNS = {"year": words.YEAR_HEADERS, "sex": words.SEX_HEADERS, "age": words.AGE_HEADERS}


def as_array(given: Numbers, name: str) -> xr.DataArray:
    """With any of the dims year, sex and age, whose groups have an ``age_width``. An array may have draws."""
    if isinstance(given, Real):
        given = xr.DataArray(float(given))
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series) and given.index.names == [None]:
        given = given.rename_axis("")
    array = given if isinstance(given, xr.DataArray) else _read(given, name)
    if other := [dim for dim in array.dims if dim not in (*DIMS, "chain", "draw")]:
        raise DataError(f"The {name} may have the dims chain, draw, year, sex and age, and not {other[0]}.")
    if unlabelled := [dim for dim in DIMS if dim in array.dims and dim not in array.coords]:
        raise DataError(f"The {name} has no labels for its {unlabelled[0]}.")
    if not np.isfinite(array).all() or (name != "migration" and (array < 0).any()):
        raise DataError(f"The {name} has a value that is missing, infinite or negative.")
    array = array.astype(float).sortby([dim for dim in DIMS if dim in array.dims])
    if "age" not in array.dims:
        return array
    widths = bare_widths(array["age"].values.astype(int))
    stated = array["age_width"].values if "age_width" in array.coords else widths
    return array.assign_coords(age_width=("age", np.where(np.isnan(stated), widths, stated)))


def _read(source: Source | pd.Series, name: str) -> xr.DataArray:
    if isinstance(source, pd.Series):
        if source.index.names == [""]:
            is_year = pd.to_numeric(source.index, errors="coerce").min() >= 1500
            source = source.rename_axis(
                "year" if is_year else "sex" if words.sexes_in(str(source.index)) else "age"
            )
        source = source.rename(name).reset_index()
    content = Content(name, _COLUMNS, lambda header: words.header_key(header) in (name, *words.VALUE_HEADERS))
    table = stacked([layout.long() for layout in read_layouts(open_source(source, role=name), content, {})])
    dims = [dim for dim in DIMS if dim in table]
    for dim in dims:
        total = labels.matches(table, dim, labels.TOTAL)
        table = table.with_cells(table.cells.drop(columns=dim) if total.all() else table.cells[~total])
    rows = pd.DataFrame({name: parse_numbers(table, VALUE, signed=name == "migration")})
    for unit in statements.units_in("\n".join([table.heading, *table.cells[WRITTEN].unique()])):
        state(f"{table.name}: multiplied the {name} by {unit:,.0f}, the unit that it states.")
        rows[name] *= unit
    if "year" in table:
        first, pooled = labels.parse_years(table)
        table.refuse(
            pooled > 1, f"give the {name} of single years, which are joined by straight lines", "year"
        )
        rows["year"] = first
    if "sex" in table:
        rows["sex"] = labels.parse_sexes(table)
    if "age" in table:
        rows["age"], rows["age_width"] = parse_ages(table)
    if not (dims := [dim for dim in DIMS if dim in rows]):
        raise DataError(f"{table.name}: found no year, sex or age beside the {name}.")
    table.refuse_duplicates(rows[dims])
    array = rows.set_index(dims)[name].to_xarray()
    if "age" in dims:
        array = array.assign_coords(age_width=("age", rows.groupby("age")["age_width"].first().to_numpy()))
    return array
