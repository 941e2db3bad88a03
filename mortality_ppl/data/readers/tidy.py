"""The reader for plain tables: one value a row, or a matrix."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack

import pandas as pd
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.readers import conventions, grouped
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.eurostat import eurostat_pair, eurostat_records, is_eurostat
from mortality_ppl.data.readers.hmd import hmd_records, is_hmd
from mortality_ppl.data.readers.records import Records, one_for_each_cell, parse_records, wanted
from mortality_ppl.data.tables import labels, measures, shapes, words
from mortality_ppl.data.tables.groups import Grouping
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import CountOptions, Options, Source, read_table, recoded
from mortality_ppl.data.tables.sources import Text, Workbook, open_source
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, reader, state

type Counts = Source | xr.DataArray | xr.Dataset | Mapping[str, Source]

COLUMNS = {
    "year": ("period", "time_period", "time", *words.YEAR_HEADERS),
    "sex": words.SEX_HEADERS,
    "age": (*words.AGE_GROUP_HEADERS, *words.AGE_HEADERS),
    "cause": words.CAUSE_HEADERS,
    "deaths": words.DEATH_HEADERS,
    "exposure": (*words.EXPOSURE_HEADERS, *words.POPULATION_HEADERS),
}
_CELL = ("year", "sex", "age")
_DASHES = ("-", "–", "—")
_DESTATIS = re.compile(r"GENESIS|Tabelle: [0-9]{5}-")


@reader
def read_csv(
    deaths: Counts, exposure: Counts | None = None, **options: Unpack[CountOptions]
) -> MortalityData:
    """Read plain tables, from CSV, Excel, Parquet, DataFrames or xarray.

    Parameters
    ----------
    deaths
        Columns year, sex, age, deaths and, optionally, cause. The years, ages or sexes may instead run
        across the top. Tables without a sex are given as ``{"female": ..., "male": ...}``.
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
    if not isinstance(deaths, xr.Dataset | xr.DataArray | Mapping):
        deaths = open_source(deaths, options.get("encoding"), "deaths")
    table = plain_table(deaths, "deaths", options, grouping)
    simulated = simulated or (
        "simulated" in table and bool(labels.matches(table, "simulated", "true|yes|1").any())
    )
    if exposure is None and "exposure" not in table:
        has_sheets = isinstance(deaths, Workbook) and len(deaths.sheets) > 1 and not options.get("sheet")
        if not has_sheets and "exposure" not in table.also_holds:
            raise DataError(
                f"{table.name}: it has no column of exposure or population, so give that file too."
            )
        exposure = deaths
    lived = None if exposure is None else _opened(exposure, "exposure", options, grouping)
    return grouped.narrowed(grouped.Tables(table, lived, simulated), grouping, options.get("recode") or {})


def from_tables(tables: grouped.Tables, total: tuple[str, ...] = ()) -> MortalityData:
    """One population, added up over the columns in ``total``."""
    counts = _records(tables.deaths, "deaths", total)
    lived = tables.deaths if tables.exposure is None else tables.exposure
    person_years = lived if isinstance(lived, Records) else _records(lived, "exposure", total)
    grouped.check_same_parts(counts, person_years, total)
    if isinstance(lived, Table):
        conventions.check_ages(tables.deaths, lived)
    data = assemble(grouped.added_up(counts, "deaths"), grouped.added_up(person_years, "exposure"))
    return replace(data, exposure=data.to_dataset()["exposure"], simulated=tables.simulated)


def from_eurostat(
    deaths: Counts, exposure: Counts | Table, options: CountOptions, country: int | str | None = None
) -> MortalityData:
    """Where either file is Eurostat's, or both are."""
    if (
        isinstance(deaths, Text)
        and isinstance(exposure, Text)
        and is_eurostat(deaths)
        and is_eurostat(exposure)
    ):
        return assemble(*eurostat_pair(deaths, exposure, country, options), mask_gaps=True)
    return assemble(
        plain_records(deaths, "deaths", options, country),
        plain_records(exposure, "exposure", options, country),
    )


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
    measures.refuse_rates(table, role)
    convention = conventions.convention_of(table, role)
    records = parse_records(conventions.with_both_ends(table, convention.day), role)
    records = grouped.with_groups(records, total)
    if role == "exposure" and "cause" in table:
        records = one_for_each_cell(records)
    if role == "exposure" and convention.day is None:
        conventions.note_mid_year(table)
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
        raise DataError(
            Note(
                f"{own[0]!r} is one of the data's own columns, not one of groups such as regions. Use",
                Option("years"),
                ",",
                Option("ages"),
                "or",
                Option("merge_causes"),
                ", or select a sex.",
            )
        )
    usual = {ours: tuple(x for x in spellings if x not in named) for ours, spellings in COLUMNS.items()}
    return usual | dict.fromkeys(named, ())


def _table(source: Counts, role: str, options: CountOptions, grouping: Grouping) -> Table:
    if isinstance(source, Mapping):
        return _by_sex(
            {str(sex): _table(part, role, options, grouping) for sex, part in source.items()}, role
        )
    if isinstance(source, xr.DataArray | xr.Dataset):
        source = shapes.as_frame(source, role)
    opened = open_source(source, options.get("encoding"), role)
    sheets = opened.sheets if isinstance(opened, Workbook) and not options.get("sheet") else []
    if sexes := [name for name in sheets if name.strip().lower() in labels.SEX_LABELS]:
        return _by_sex(
            {x.strip(): _table(opened, role, {**options, "sheet": x}, grouping) for x in sexes}, role
        )
    table = read_table(opened, role, _columns(grouping), options)
    for part in ("week", "month", "quarter"):
        if part in table and table.cells[part].nunique() > 1:
            raise DataError(
                f"{table.name}: it holds {role} by {part}, and the model needs whole calendar years."
            )
    if role not in table and measures.RATE.search(table.title.lower()) and not _has_measures(table):
        raise DataError(
            f"{table.name}: its title says that it holds rates, and the model needs counts of {role}."
        )
    long = shapes.lengthen(measures.with_values(shapes.with_named_labels(table), role), role)
    made = {name: labels for name, labels in (options.get("recode") or {}).items() if name not in table}
    long = shapes.with_plain_years(long.with_cells(recoded(long.cells, made)))
    return _with_dashes(measures.of_role(long, role, grouping.columns), role) if role in long else long


def _has_measures(table: Table) -> bool:
    return any(table.cells[name].nunique() > 1 for name in measures.HEADERS if name in table)


def _with_dashes(table: Table, role: str) -> Table:
    """A dash is 0 in the tables of Destatis. Elsewhere it may as well be a missing value."""
    dashes = table.cells[role].isin(_DASHES).to_numpy()
    if not dashes.any():
        return table
    if _DESTATIS.search(table.heading):
        state(f"{table.name}: a dash was read as 0, as GENESIS means it.")
        return table.with_cells(table.cells.assign(**{role: table.cells[role].mask(dashes, "0")}))
    if role == "deaths" and all(name in table for name in ("year", "age")):
        inside = wanted(table, [role])
        found = inside.cells[role].isin(_DASHES)
        zero, missing = (
            Option("recode", {role: dict.fromkeys(inside.cells[role][found], x)}) for x in (0, "NA")
        )
        inside.refuse(found, Note("a dash may mean no deaths, or no value. Pass", zero, "or", missing))
    return table


def _by_sex(tables: dict[str, Table], role: str) -> Table:
    """One table. The numbers are parsed first, as each part may have its own decimal mark."""
    parts = []
    for sex, table in tables.items():
        own = shapes.with_titles_sex(table).cells.get("sex", ())
        stated = {labels.SEX_LABELS.get(x.lower()) for x in [sex, *set(own)]}
        if len(stated) > 1:
            raise DataError(
                f"{table.name}: it is given as the {role} of {sex!r}, and has rows of another sex."
            )
        counts = {
            name: parse_numbers(table, name, allow_missing=True)
            for name in ("deaths", "exposure")
            if name in table
        }
        parts.append(table.cells.assign(sex=sex, **{name: x.astype(str) for name, x in counts.items()}))
    if not parts:
        raise DataError(f"Give the {role} as one table with a sex, or as {{'female': ..., 'male': ...}}.")
    name = " or ".join(dict.fromkeys(table.name for table in tables.values()))
    for column in {"deaths", "exposure"} & set(table.cells):
        if len({conventions.convention_of(part, column) for part in tables.values()}) > 1:
            raise DataError(f"{name}: their titles state different units, dates or ages. Make them agree.")
    return replace(table, name=name, cells=pd.concat(parts).fillna(""), decimal=".", doubtful=frozenset())


def plain_table(source: Counts, role: str, options: CountOptions, grouping: Grouping) -> Table:
    """One value a row, with the columns that its role needs."""
    table = shapes.with_titles_sex(_table(source, role, options, grouping))
    other = "exposure" if role == "deaths" else "deaths"
    if role not in table and other in table:
        raise DataError(
            f"{table.name}: it has {other} and no {role}. Are the files swapped? Give the deaths first."
        )
    if role not in table and (rates := [name for name in table.cells if measures.RATE.search(name)]):
        raise DataError(
            f"{table.name}: its column {rates[0]!r} holds rates, and the model needs counts of {role}."
        )
    extra = [column for column in ("simulated", *measures.HEADERS, *grouping.columns) if column in table]
    table.expect((*_CELL, role), ("cause", other, *extra))
    return table
