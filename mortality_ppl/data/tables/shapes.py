"""Tables with years, ages or sexes across the top, and xarray objects, as one value a row."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.mortality import age_label
from mortality_ppl.data.tables import labels, statements, words
from mortality_ppl.data.tables.measures import RATE
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import state

_YEAR = "(?:1[5-9]|2[0-4])[0-9]{2}"
_YEAR_HEADER = re.compile(rf"(?:x|(?P<before>[^0-9].*)[ _])?(?P<year>{_YEAR})(?: (?P<after>[^\W\d]{{4}}.*))?")
_TURNS = {
    rf"31[./]12[./]({_YEAR})|12/31/({_YEAR})|({_YEAR})-12-31( 00:00:00)?": "31 December",
    rf"0?1[./]0?1[./]({_YEAR})|({_YEAR})-01-01( 00:00:00)?": "1 January",
    rf"30[./]0?6[./]({_YEAR})|0?1\.0?7\.({_YEAR})|({_YEAR})-(06-30|07-01)( 00:00:00)?": "mid-year",
}


def lengthen(table: Table, value: str) -> Table:
    """A table that has the column ``value`` already, or is of no known shape, stays as it is."""
    if value in table:
        return table
    headers = list(table.cells.columns)
    spelt = {header: header.replace("_", " ") for header in headers}
    # PxWeb puts the name of the measure before or after each year, and R an X before it.
    dated = {h: m for h in headers if (m := _YEAR_HEADER.fullmatch(h))}
    spelt |= {header: found["year"] for header, found in dated.items()}
    days = [header for header in headers if re.fullmatch("|".join(_TURNS), header)]
    across = {
        "year": [*dated, *days, *(header for header in headers if re.fullmatch(labels.PERIOD, header))],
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
                state(f"{table.name}: ignored the column of {shared[0]}, as it is not split by {dim}.")
                table = table.with_cells(table.cells.drop(columns=shared))
            down = {"year": "age", "age": "year"}.get(dim)
            if down and down not in table and headers[0] not in (*found, "sex", "cause"):
                table = table.with_cells(table.cells.rename(columns={headers[0]: down}))
            long = melt(table, {header: spelt[header] for header in found}, dim, value)
            return _with_measures(long, [dated.get(header) for header in found]) if dim == "year" else long
    return table


def _with_measures(long: Table, headers: list[re.Match[str] | None]) -> Table:
    """With a column for the words beside the years, if they name deaths, a population or a rate."""
    said = [(found["before"] or found["after"] or "").replace("_", " ") if found else "" for found in headers]
    text = "\n".join(said)
    if "measure" in long or not (
        statements.names_deaths(text) or statements.names_population(text) or RATE.search(text)
    ):
        return replace(long, heading=f"{long.heading}\n{text}")
    return long.with_cells(long.cells.assign(measure=np.repeat(said, len(long) // len(said))))


def with_named_labels(table: Table) -> Table:
    """Columns without a header are known by what they hold."""
    tests = {
        "sex": lambda label: label.lower() in words.SEXES,
        "year": lambda label: bool(re.fullmatch("|".join([_YEAR, *_TURNS]), label)),
        "age": lambda label: labels.age_group(label)[0] >= 0 and not label.isdigit(),
    }
    for column in [name for name in table.cells if re.fullmatch(r"(column \d+)?", name)]:
        found = table.cells[column].unique()[:200]
        own = [label for label in found if not re.fullmatch(f"{words.TOTAL}|{words.UNKNOWN}|", label.lower())]
        for dim, test in tests.items():
            if dim not in table and sum(map(test, own)) > len(own) / 2:
                table = table.with_cells(table.cells.rename(columns={column: dim}))
                break
    return table


def with_titles_sex(table: Table) -> Table:
    sexes = words.sexes_in(table.heading)
    if "sex" in table or len(sexes) != 1:
        return table
    state(f"{table.name}: all rows are {min(sexes)}, as its title says.")
    return table.with_cells(table.cells.assign(sex=min(sexes)))


def with_plain_years(table: Table) -> Table:
    """Years for dates that are all the same day, such as 31.12.2020. The heading then names that day."""
    for pattern, day in _TURNS.items():
        if "year" in table and labels.matches(table, "year", pattern).all():
            years = table.cells["year"].str.extract(f"({_YEAR})")[0]
            # Programs write a plain year as its 1 January, so a title that names a day comes first.
            heading = table.heading if statements.dates_in(table.heading) else f"{table.heading}\n{day}"
            return replace(table, cells=table.cells.assign(year=years.array), heading=heading)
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
