"""The reader for plain tables of deaths and exposure, in any layout."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import BOTH_SEXES, MortalityData, age_label, data_facts
from mortality_ppl.data.readers import conventions, grouped
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.eurostat import eurostat_records, is_eurostat
from mortality_ppl.data.readers.hmd import hmd_records, is_hmd
from mortality_ppl.data.readers.measures import counts_in, measure_of, suitability
from mortality_ppl.data.readers.records import Records, one_for_each_cell, parse_records
from mortality_ppl.data.tables import labels, statements, words
from mortality_ppl.data.tables.dimensions import DIMS
from mortality_ppl.data.tables.doubts import settling
from mortality_ppl.data.tables.groups import Grouping
from mortality_ppl.data.tables.layout import Layout
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import CountOptions, Options, Source, read_table, recoded
from mortality_ppl.data.tables.sheets import Content, read_layouts, stacked
from mortality_ppl.data.tables.sources import Text, open_source
from mortality_ppl.data.tables.table import Declared, Table, Window
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, reader, state

type Counts = Source | xr.DataArray | xr.Dataset | Mapping[str, Source]

COLUMNS = {
    "year": words.YEAR_HEADERS,
    "sex": words.SEX_HEADERS,
    "age": (*words.AGE_GROUP_HEADERS, *words.AGE_HEADERS),
    "cause": words.CAUSE_HEADERS,
    "deaths": words.DEATH_HEADERS,
    "exposure": (*words.EXPOSURE_HEADERS, *words.POPULATION_HEADERS),
}


def described(data: MortalityData) -> str:
    facts = data_facts(data)
    return "; ".join(f"{name} {facts[name]}" for name in ("years", "sexes", "ages", "causes", "deaths"))


@shows_progress("Reading")
@settling(described)
@reader
def read_csv(
    deaths: Counts, exposure: Counts | None = None, **options: Unpack[CountOptions]
) -> MortalityData:
    """Read plain tables, from CSV, Excel, Parquet, DataFrames or xarray.

    Parameters
    ----------
    deaths
        Deaths by year, sex, age and, optionally, cause, in any layout. Tables that do not name their sex or
        their year are given as ``{"female": ..., "male": ...}``.
    exposure
        Likewise, with exposure in person-years. Leave it out if ``deaths`` holds it too.
    **options
        As for `read_data`.

    Returns
    -------
    MortalityData
        Deaths (year, sex, age, cause) and person-years (year, sex, age).

    Raises
    ------
    DataError
        For a negative or unreadable value, a duplicate row, overlapping age groups or deaths without
        exposure, naming the file and the row. Missing cells are masked, with a note.

    Examples
    --------
    >>> cells = pd.DataFrame({"year": 2024, "sex": ["f", "m"], "age": "85+"})
    >>> float(mp.read_csv(cells.assign(deaths=[980, 700]), cells.assign(exposure=7000)).deaths.sum())
    1680.0
    """
    return from_tables(plain_tables(deaths, exposure, options, Grouping()))


def plain_tables(
    deaths: Counts, exposure: Counts | None, options: CountOptions, grouping: Grouping
) -> grouped.Tables:
    """Both as one value a row, with only the rows that ``grouping`` wants."""
    simulated = isinstance(deaths, xr.Dataset | xr.DataArray) and bool(deaths.attrs.get("simulated"))
    if exposure is None and isinstance(deaths, xr.Dataset) and {"deaths", "exposure"} <= set(deaths):
        deaths, exposure = deaths["deaths"], deaths["exposure"]
    layouts = _layouts(deaths, "deaths", options, grouping)
    table = _table(layouts, "deaths", options, grouping, alone=exposure is None)
    simulated |= "simulated" in table and bool(labels.matches(table, "simulated", "true|yes|1").any())
    if exposure is not None:
        lived = _opened(exposure, "exposure", options, grouping)
    else:
        if "exposure" not in table.also_holds and ", sheet " in table.name:
            layouts = _layouts(deaths, "exposure", options, grouping)
        lived = _table(layouts, "exposure", options, grouping, alone=True)
    return grouped.narrowed(grouped.Tables(table, lived, simulated), grouping, options.get("recode") or {})


def from_tables(tables: grouped.Tables, total: tuple[str, ...] = ()) -> MortalityData:
    """One population, added up over the columns in ``total``."""
    counts, lived = _records(tables.deaths, "deaths", total), tables.exposure
    person_years = lived if isinstance(lived, Records) else _records(lived, "exposure", total)
    grouped.check_same_parts(counts, person_years, total)
    if isinstance(lived, Table):
        conventions.check_ages(tables.deaths, lived)
    data = assemble(grouped.added_up(counts, "deaths"), grouped.added_up(person_years, "exposure"))
    return replace(data, exposure=data.to_dataset()["exposure"], simulated=True) if tables.simulated else data


def plain_records(
    source: Counts | Table, role: str, options: CountOptions, country: int | str | None = None
) -> Records:
    """The deaths or the exposure, from a plain table, Eurostat's or the Human Mortality Database's."""
    found = source if isinstance(source, Table) else _opened(source, role, options, Grouping(), country)
    return found if isinstance(found, Records) else _records(found, role)


def _opened(
    source: Counts, role: str, options: CountOptions, grouping: Grouping, country: int | str | None = None
) -> Table | Records:
    if not isinstance(source, xr.Dataset | xr.DataArray | Mapping):
        source = open_source(source, options.get("encoding"), role)
        if is_hmd(source):
            return hmd_records(source, role, options)[0]
        if isinstance(source, Text) and is_eurostat(source):
            return eurostat_records(source, role, country, options)
    return plain_table(source, role, options, grouping)


def _records(table: Table, role: str, total: tuple[str, ...] = ()) -> Records:
    convention = conventions.convention_of(table, role)
    if role == "exposure" and "cause" in table:  # which repeats it
        table = table.with_cells(table.cells[~table.cells.drop(columns="cause").duplicated().to_numpy()])
    records = parse_records(conventions.with_both_ends(table, convention.day), role)
    records = grouped.with_groups(records, total)
    if role == "exposure" and "cause" in table:
        records = one_for_each_cell(records)
    if role == "exposure":
        conventions.check_population(records, convention.day)
    return conventions.converted(records, role, convention)


def read_comparability(path: Source, **options: Unpack[Options]) -> dict[str, float]:
    """Read the comparability factors of a change of coding, for `MortalityData.rescale`.

    Parameters
    ----------
    path
        A table with the columns cause and factor.
    **options
        ``columns``, ``recode``, ``decimal``, ``encoding`` and ``sheet``, as for `read_data`.

    Returns
    -------
    dict
        The factor by cause.

    Examples
    --------
    >>> mp.read_comparability(pd.DataFrame({"cause": ["mental"], "factor": [0.78]}))
    {'mental': 0.78}
    """
    table = read_table(path, "comparability", {"cause": COLUMNS["cause"], "factor": ()}, options)
    table.expect(("cause", "factor"))
    causes, factors = labels.parse_causes(table), parse_numbers(table, "factor")
    table.refuse(factors == 0, "factor must be above zero", "factor")
    table.refuse_duplicates(pd.DataFrame({"cause": causes}))
    return dict(zip(causes.tolist(), factors.tolist(), strict=True))


def _columns(grouping: Grouping) -> dict[str, tuple[str, ...]]:
    """A header that names the groups is no spelling of ours, even if it is "population"."""
    named = grouping.columns
    if own := [column for column in named if column in grouped.OWN_COLUMNS]:
        problem = f"{own[0]!r} is one of the data's own columns, not one of groups such as regions. Use"
        choices = Note(Option("years"), ",", Option("ages"), "or", Option("merge_causes"))
        raise DataError(Note(problem, choices, ", or select a sex."))
    usual = COLUMNS | {"birth_year": words.BIRTH_YEAR_HEADERS}
    usual = {ours: tuple(x for x in spellings if x not in named) for ours, spellings in usual.items()}
    return usual | dict.fromkeys(named, ())


def plain_table(source: Counts, role: str, options: CountOptions, grouping: Grouping) -> Table:
    """One value a row, with a year, a sex and an age."""
    return _table(_layouts(source, role, options, grouping), role, options, grouping, alone=False)


def _layouts(source: Counts, role: str, options: CountOptions, grouping: Grouping) -> list[Layout]:
    if isinstance(source, xr.DataArray | xr.Dataset):
        if "age_width" in source.coords and source["age_width"].dims == ("age",):
            ages = map(age_label, source["age"].values.tolist(), source["age_width"].values.tolist())
            source = source.drop_vars("age_width").assign_coords(age=list(ages))
        source = (source.rename(role) if isinstance(source, xr.DataArray) else source).to_dataframe()

    def is_measure(header: str) -> bool:
        return bool(measure_of(header, loosely=True)) and words.header_key(header) not in grouping.columns

    content = Content(role, _columns(grouping), is_measure, partial(suitability, role), statements.year_in)
    parts = source if isinstance(source, Mapping) else {"": source}
    if not parts:
        raise DataError(f"Give the {role} as one table with a sex, or as {{'female': ..., 'male': ...}}.")
    opened = {str(label): open_source(part, options.get("encoding"), role) for label, part in parts.items()}
    return [x for label, part in opened.items() for x in read_layouts(part, content, options, label)]


def _table(
    layouts: list[Layout], role: str, options: CountOptions, grouping: Grouping, *, alone: bool
) -> Table:
    """The layouts are ``alone`` if they must hold both the deaths and the exposure."""
    tables = []
    for layout in layouts:
        _require_dims(layout)
        table = counts_in(layout, role, grouping, alone)
        table = replace(table, window=Window.of(options), declared=Declared.of(options))
        new = {name: x for name, x in (options.get("recode") or {}).items() if name not in layout}
        tables.append(table.with_cells(recoded(table.cells, new)))
    table = stacked([_with_point(x, role) for x in tables] if len(tables) > 1 else tables)
    if len({conventions.convention_of(part, role) for part in tables}) > 1:
        raise DataError(f"{table.name}: their titles state different units, dates or ages. Make them agree.")
    for part in ("week", "month", "quarter"):
        if part in table and table.cells[part].nunique() > 1:
            raise DataError(
                f"{table.name}: it holds {role} by {part}, and the model needs whole calendar years."
            )
    if "sex" not in table:
        state(f"{table.name}: it names no sex, so it is taken to be of both together.")
        table = table.with_cells(table.cells.assign(sex=BOTH_SEXES))
    if role == "deaths" or not alone:
        table.expect((*DIMS, role), ("cause", "simulated", *grouping.columns))
    return table


def _require_dims(layout: Layout) -> None:
    table = layout.labels
    if missing := [dim for dim in ("year", "age") if dim not in layout]:
        year = Option("recode", {"year": {"": "your year"}})
        remedy = Note(", or give all rows one year with", year) if missing[0] == "year" else ""
        problem = f"{table.name}: found no {' and no '.join(missing)}. {layout} Name its column with"
        raise DataError(Note(problem, Option("columns", {missing[0]: "your header"}), remedy, "."))


def _with_point(table: Table, role: str) -> Table:
    """Each part may have a decimal mark of its own."""
    values = pd.Series(parse_numbers(table, role, allow_missing=True), table.cells.index)
    text = np.where(values.notna(), values.astype(str), table.cells[role])
    return replace(table, cells=table.cells.assign(**{role: text}), decimal=".", doubtful=frozenset())
