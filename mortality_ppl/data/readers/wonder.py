"""The reader for exports from CDC WONDER."""

from __future__ import annotations

import re
from typing import Unpack

import numpy as np
import pandas as pd

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import ALL_CAUSES, BOTH_SEXES, OTHER, MortalityData
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.records import one_for_each_cell, parse_records
from mortality_ppl.data.readers.tidy import Counts, plain_records
from mortality_ppl.data.tables import icd
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import CountOptions, Source, read_table
from mortality_ppl.data.tables.sources import Opened, Text, open_source
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import note, reader, state

_COLUMNS = {
    "notes": (),
    "deaths": (),
    "exposure": ("population",),
    "sex": ("gender",),
    "year": (),
    "age": (),
    "cause": (),
}
_FOOTER = re.compile(r'^"?---"?[\t,]*\r?$', re.M)
_GROUPINGS = {"age": r"(single|five|ten)_year_age.*", "cause": r".*(cause|icd|mechanism|intent).*"}


@shows_progress("Reading")
@reader
def read_wonder(
    export: Source, exposure: Counts | None = None, **options: Unpack[CountOptions]
) -> MortalityData:
    """Read an export from CDC WONDER.

    Suppressed cells are estimated, as are hidden rows unless the footer shows that they are zeros. Of the
    nested 113 and 130 cause lists, the causes marked # are kept, and the rest is "other".

    Parameters
    ----------
    export
        It is grouped by year, sex, age and, optionally, one list of causes. Without years or sexes it is of
        those that its footer names, pooled.
    exposure
        In place of its Population column.
    **options
        As for `read_data`.

    Returns
    -------
    MortalityData
        Deaths (year, sex, age, cause) and person-years (year, sex, age).

    Examples
    --------
    >>> mp.read_wonder("Underlying Cause of Death.txt")  # doctest: +SKIP
    """
    opened = open_source(export, options.get("encoding"), "deaths")
    if not isinstance(opened, Text):
        raise DataError(f"{opened.name}: not a text export from CDC WONDER.")
    body, footer, *_ = *_FOOTER.split(opened.text, maxsplit=1), ""
    # With its Notes blank, a row that begins with a cause marked # would pass for a footnote.
    body = re.sub(r'^(?:"")?(?=[\t,].*\w)', "data", body, flags=re.M)
    table = read_table(Text(opened.name, body), "deaths", _COLUMNS, CountOptions(decimal=".") | options)
    table = _tidy(table, footer)
    table.declared.refuse(table.name, "deaths", *(["exposure"] if exposure is None else []))
    deaths = parse_records(table, "deaths")
    if exposure is not None:
        person_years = plain_records(exposure, "exposure", options)
    elif "exposure" not in table:
        raise DataError(f"{table.name}: it has no Population, so give the exposure too.")
    else:
        once = table.cells[["year", "sex", "age", "exposure"]].drop_duplicates()  # each cause repeats it
        person_years = one_for_each_cell(parse_records(table.with_cells(once), "exposure"))
        known = person_years.rows.groupby("age")["value"].count() > 0
        if not known.all():
            lost = ~deaths.rows["age"].isin(known.index[known])
            table.refuse(np.full(len(table), lost.all()), "there is no population", "exposure")
            state(
                f"{table.name}: left out the ages from {known.idxmin()} that have no population. "
                "Ten-year age groups have it up to 85+."
            )
            deaths, person_years = (
                x.take(x.rows["age"].isin(known.index[known])) for x in (deaths, person_years)
            )
    zeros = "Show Zero Values: False" in footer and "Show Suppressed: True" in footer
    if ALL_CAUSES not in set(deaths.rows["cause"]):
        note(f"{table.name}: it has no total of all causes, so the rates are only of those listed.")
    return assemble(deaths, person_years, absent=0.0 if zeros else np.nan)


def is_wonder(opened: Opened) -> bool:
    return isinstance(opened, Text) and bool(re.match(r'"?Notes"?[\t,].*Code.*Deaths', opened.text[:5000]))


def _in_footer(footer: str) -> dict[str, str]:
    """The years and the sex that the query asked for, where one label says it. By default it asks for all."""
    query = dict(re.findall(r'^"?(Year|Gender|Sex|Dataset)[\w/ ]*: (.*?)"?[\t,]*\r?$', footer, re.M))
    found = {}
    if asked := query.get("Year"):
        years = sorted(map(int, asked.split("; "))) if re.fullmatch(r"\d{4}(; \d{4})*", asked) else []
        if years and years[-1] - years[0] == len(years) - 1:
            found["year"] = f"{years[0]}-{years[-1]}" if years[1:] else asked
    elif period := re.search(r"\d{4}-\d{4}", query.get("Dataset", "")):
        found["year"] = period[0]
    if "Dataset" in query:
        sex = query.get("Sex") or query.get("Gender")
        found["sex"] = sex if sex in ("Female", "Male") else BOTH_SEXES
    return found


def _tidy(table: Table, footer: str) -> Table:
    added = {dim: label for dim, label in _in_footer(footer).items() if dim not in table}
    for dim, label in added.items():
        state(f"{table.name}: all rows have the {dim} {label}, as its footer shows.")
    cells = table.cells.assign(**added)
    if any(name.startswith("mcd_") for name in cells):
        raise DataError(
            f"{table.name}: it is grouped by multiple causes (MCD), which count a death under several. Group "
            "it by the underlying cause (UCD)."
        )
    grouped = [name for name in cells if f"{name}_code" in cells and name not in _COLUMNS]
    for dim, pattern in _GROUPINGS.items():
        if dim not in cells and (found := [name for name in grouped if re.fullmatch(pattern, name)]):
            cells = cells.rename(columns={found[0]: dim})
            grouped.remove(found[0])
    if missing := [dim for dim in ("year", "sex", "age", "deaths") if dim not in cells]:
        raise DataError(
            f"{table.name}: this CDC WONDER export has no {' and no '.join(missing)}, so it cannot be "
            "read. Export it again, grouped by Year, Sex, an age grouping and at most one list of causes."
        )
    for name in grouped:
        if cells[name][cells[name] != ""].nunique() > 1:
            raise DataError(f"{table.name}: it is also grouped by {name}. Export just one population.")
        cells = cells[cells[name] != ""]
    total = cells.get("notes", cells["year"]).str.lower() == "total"
    dims = [dim for dim in ("year", "sex", "age", "cause") if dim in cells]
    cells = cells.assign(**{dim: cells[dim].mask(total & (cells[dim] == ""), "total") for dim in dims})
    if (partial := cells["year"].str.contains("partial", case=False)).any():
        table.refuse(np.full(len(table), partial.all()), "it has only a part of a year")
        state(
            f"{table.name}: left out {', '.join(cells['year'][partial].unique())}, whose population is a "
            "whole year's."
        )
        cells = cells[~partial]
    if (provisional := cells["year"].str.contains("(", regex=False)).any():
        state(f"{table.name}: {', '.join(cells['year'][provisional].unique())} may be incomplete.")
        cells = cells.assign(year=cells["year"].str.replace(r" *\(.*", "", regex=True))
    if "cause" in cells:
        if cells["cause"].str.startswith("#").any():
            cells = _ranked(table.with_cells(cells))
        cells = cells.assign(cause=cells["cause"].str.removeprefix("#"))
    return table.with_cells(cells[[name for name in cells if name in _COLUMNS]])


def _ranked(table: Table) -> pd.DataFrame:
    """The causes marked #, and a total for each cell: the file's own, or the sum of its outermost causes."""
    cells, cell = table.cells, ["year", "sex", "age"]
    ranked, stated = cells["cause"].str.startswith("#"), cells["cause"] == "total"
    if (ranked | stated).all():
        return cells
    state(f"{table.name}: its causes are nested, so those marked # are kept, and the rest go to {OTHER!r}.")
    outer = cells[cells["cause"].isin(icd.outermost(cells["cause"][~stated].unique()))]
    deaths = pd.Series(parse_numbers(table.with_cells(outer), "deaths", allow_missing=True), outer.index)
    by_cell = [outer[dim] for dim in cell]
    sums = deaths.groupby(by_cell).transform("sum").mask(deaths.isna().groupby(by_cell).transform("any"))
    totals = outer.assign(cause="total", deaths=sums.map("{:.0f}".format))
    return pd.concat([cells[ranked], pd.concat([cells[stated], totals]).drop_duplicates(cell)])
