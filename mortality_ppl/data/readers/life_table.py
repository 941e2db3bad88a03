"""A published life table."""

from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.container.names import SEXES
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.reading import Options, Source, read_table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import reader

_ANY_YEAR = 2000
_COLUMNS = {
    "year": (),
    "sex": labels.SEX_HEADERS,
    "age": ("x",),
    "q": (),
    "qx": ("q_x",),
    "m": (),
    "mx": ("m_x",),
}


@reader
def read_life_table(source: Source, **options: Unpack[Options]) -> xr.DataArray:
    """Death probabilities q as (year, sex, age), from a file or DataFrame.

    The columns are age (single years), one of q, qx, m and mx, and optionally sex and year. A central
    rate gives q = 1 − exp(−m). A table without sex serves both, and one without year every year.
    """
    table = read_table(source, "life", _COLUMNS, options)
    column = next((name for name in ("q", "qx", "m", "mx") if name in table), "q")
    table.expect(("age", column), ("sex", "year", "q", "qx", "m", "mx", "l", "lx", "dx", "e", "ex"))
    age, width = labels.parse_ages(table)
    table.refuse((width > 1) & (width < np.inf), "a life table needs single years of age", "age")
    values = parse_numbers(table, column)
    table.refuse(values > (1 if "q" in column else 10), f"{column} is too high; is it per thousand?", column)
    keys = pd.DataFrame(
        {
            "year": parse_integers(table, "year", 1500, 2500) if "year" in table else _ANY_YEAR,
            "sex": labels.parse_sexes(table) if "sex" in table else "female",
            "age": age,
        }
    )
    table.refuse_duplicates(keys[[name for name in keys if name in table]])
    q = pd.Series(values if "q" in column else -np.expm1(-values), pd.MultiIndex.from_frame(keys)).to_xarray()
    q = q.reindex({dim: np.arange(keys[dim].min(), keys[dim].max() + 1) for dim in ("year", "age")})
    if q.isnull().any():
        gap = dict(zip(q.dims, q.to_series().isna().idxmax(), strict=True))
        raise DataError(
            f"{table.name}: no row for {', '.join(f'{k} {v}' for k, v in gap.items() if k in table)}."
        )
    q = q if "sex" in table else q.isel(sex=[0, 0]).assign_coords(sex=list(SEXES))
    return q.assign_coords(sex=q["sex"].values.astype(str)).rename("death_probability")


def as_life_table(source: xr.DataArray | Source) -> xr.DataArray:
    """An array of q by age, and perhaps by year and sex, gets the same checks as a file."""
    if isinstance(source, xr.DataArray):
        return read_life_table(source.reset_coords(drop=True).to_dataframe("q"))
    return read_life_table(source)
