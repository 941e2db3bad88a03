"""One reader for every format."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.eurostat import eurostat_pair, is_eurostat
from mortality_ppl.data.readers.grim import is_grim, read_grim
from mortality_ppl.data.readers.hcd import is_hcd, read_hcd
from mortality_ppl.data.readers.hmd import is_hmd, read_hmd
from mortality_ppl.data.readers.tidy import Counts, described, from_tables, plain_records, plain_tables
from mortality_ppl.data.readers.who import is_who, read_who
from mortality_ppl.data.readers.wonder import is_wonder, read_wonder
from mortality_ppl.data.tables.doubts import settling
from mortality_ppl.data.tables.groups import Grouping
from mortality_ppl.data.tables.reading import CountOptions, Source
from mortality_ppl.data.tables.sources import Text, open_source
from mortality_ppl.data.tables.table import Declared
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, reader

_PUBLISHERS = {
    "WHO": is_who,
    "GRIM": is_grim,
    "WONDER": is_wonder,
    "HCD": is_hcd,
    "Eurostat": is_eurostat,
    "HMD": is_hmd,
}
_NOT_READ = {
    r"^\W?(country_?code|popcode)\W+(area\W+)?year\W+week\b": (
        "it holds the weekly deaths of the Short-term Mortality Fluctuations (STMF), and the model needs "
        "whole years. Take the Human Mortality Database's period files."
    ),
    r"^\s*year\s+age\s+cohort\b": (
        "it holds Lexis triangles, by age and year of birth. Take the period file 1x1 or 5x1."
    ),
    r"^\s*year\s+age\s+mx\s+qx\b": "it is a life table, and the model needs counts of deaths.",
}


@shows_progress("Reading")
@settling(described)
@reader
def read_data(
    deaths: Counts | Sequence[Source],
    exposure: Counts | None = None,
    *,
    country: int | str | None = None,
    where: Mapping[str, Any] | None = None,
    total: str | Sequence[str] | None = None,
    **options: Unpack[CountOptions],
) -> MortalityData:
    """Read deaths and exposure in any known format, recognised by its content.

    The formats are those of `read_csv`, `read_hmd`, `read_hcd`, `read_grim`, `read_wonder` and `read_who`,
    and Eurostat's. Whatever is assumed or left out is in the result's ``notes``, and what is odd gives a
    `DataWarning` too.

    Parameters
    ----------
    deaths, exposure
        Files, DataFrames or xarray objects. Leave out the exposure if the deaths' table holds it too.
    country
        For WHO's and Eurostat's files.
    where
        Keep the rows with a label, or with any of a list, in a column of a plain table: ``{"decile": 1}``.
    total
        Add up over such a column, or several. `read_populations` keeps the groups apart.
    **options
        Any of those below.
    years, ages
        Those wanted, as for `MortalityData.select`. What lies outside them then neither blocks nor coarsens
        them.
    covid
        Where the causes come as ICD-10 codes, COVID-19 is a cause of its own. False puts it in "other".
    population_on
        The day on which a plain table's population was counted: "1-january", "mid-year" or "31-december". A
        year's exposure is the mean of its two ends. By default it is what the file says, or else mid-year.
    age_reached
        Which plain tables go by the age reached in the year: "deaths", "exposure", "both" or "neither". They
        are turned into ages last birthday. By default it is what each file says, or else neither.
    units
        What 1 stands for in a plain table: ``{"exposure": 1000}``. By default it is what the file says.
    columns
        Your headers by our names: ``{"age": "Wiek"}``.
    recode
        Labels to replace, by column: ``{"sex": {1: "male", 2: "female"}}``.
    decimal
        "." or ",", where numbers such as 1,234 leave doubt.
    encoding
        The code page of a file that is neither Unicode nor Windows-1252.
    sheet
        The sheet of a workbook that has several tables; or one for each sex or year,
        ``{"male": "Table 4", "female": "Table 5"}``, or for the deaths and the exposure.

    Returns
    -------
    MortalityData
        Deaths (year, sex, age, cause) and person-years (year, sex, age).

    Examples
    --------
    >>> rows = pd.DataFrame({"year": 2024, "sex": "f", "age": ["80-84", "85+"], "deaths": [410, 980]})
    >>> mp.read_data(rows.assign(exposure=[8000, 7000])).age_labels
    ['80-84', '85+']
    """
    files = open_files(deaths, exposure, options)
    grouping = Grouping.of(where, total)
    if not grouping.columns:
        return read_files(files, country, options)
    if country is not None:
        raise DataError(
            Note("Give", Option("country"), "without", Option("where"), "or", Option("total"), ".")
        )
    tables = plain_tables(files.plain(), files.exposure, options, grouping)
    return in_spans(from_tables(tables, grouping.total), options)


def in_spans(data: MortalityData, options: CountOptions) -> MortalityData:
    """The reader has kept to the years and ages wanted; this says where the data fall short of them."""
    if options.get("years") is None and options.get("ages") is None:
        return data
    return data.select(years=options.get("years"), ages=options.get("ages"))


@dataclass(frozen=True, eq=False)
class Files:
    """The deaths' ``parts`` and the exposure, opened if they are files. A plain table has no publisher."""

    parts: list[Any]
    exposure: Any
    publisher: str | None

    @property
    def has_countries(self) -> bool:
        return self.publisher in ("WHO", "Eurostat")

    def plain(self) -> Counts:
        """The deaths, which must be a plain table for their rows to have groups."""
        name = self.parts[0] if _is_folder(self.parts[0]) else getattr(self.parts[0], "name", "")
        if self.has_countries:
            problem = f"{name}: Eurostat's and WHO's files are divided by country alone. Choose with"
            raise DataError(Note(problem, Option("country"), "."))
        if self.publisher:
            raise DataError(f"{name}: only a plain table can be chosen from, added up or split by a column.")
        return self.parts[0]


def publisher_of(source: Any) -> str | None:
    if _is_folder(source):
        return "GRIM"
    return next((name for name, is_theirs in _PUBLISHERS.items() if is_theirs(source)), None)


def _is_folder(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).is_dir()


def open_files(deaths: Counts | Sequence[Source], exposure: Counts | None, options: CountOptions) -> Files:
    def opened(source: Any, role: str) -> Any:
        if isinstance(source, str | os.PathLike) and not (role == "deaths" and _is_folder(source)):
            source = open_source(source, options.get("encoding"), role)
        for sign, what in _NOT_READ.items():
            if isinstance(source, Text) and re.search(sign, source.text[:2000], re.I | re.M):
                raise DataError(f"{source.name}: {what}")
        return source

    parts = [opened(part, "deaths") for part in (deaths if isinstance(deaths, list | tuple) else [deaths])]
    publisher = publisher_of(parts[0]) if parts else None
    if len(parts) != 1 and publisher not in ("GRIM", "WHO"):
        raise DataError("Only GRIM's workbooks and WHO's parts can be read several at a time.")
    if exposure is None and publisher not in (None, "GRIM", "WONDER"):
        raise DataError(f"{parts[0].name}: this format needs two files. Give the deaths, then the exposure.")
    if exposure is not None and publisher == "GRIM":
        raise DataError(
            "GRIM workbooks hold their own population. Give them as one folder or list, with no exposure."
        )
    return Files(parts, opened(exposure, "exposure"), publisher)


def read_files(files: Files, country: int | str | None, options: CountOptions) -> MortalityData:
    """One population, by the reader for its publishers."""
    deaths, exposure = files.parts[0], files.exposure
    publishers = files.publisher, publisher_of(exposure)
    if country is not None and not (files.has_countries or "Eurostat" in publishers):
        problem = "These deaths are not from WHO's or Eurostat's files."
        raise DataError(Note(problem, "Leave out the option", Option("country"), "."))
    match publishers:
        case "WHO", _:
            Declared.of(options).refuse(deaths.name, "deaths", "exposure")
            chosen: Any = {name: x for name, x in options.items() if name in ("years", "ages", "covid")}
            data = read_who(files.parts, exposure, country=country, **chosen)
        case "GRIM", _:
            data = read_grim(files.parts if len(files.parts) > 1 else deaths, **options)
        case "WONDER", _:
            data = read_wonder(deaths, exposure, **options)
        case "HCD", _:
            data = read_hcd(deaths, exposure, **options)
        case "HMD", "HMD":
            data = read_hmd(deaths, exposure, **options)
        case "Eurostat", "Eurostat":
            data = assemble(*eurostat_pair(deaths, exposure, country, options), mask_gaps=True)
        case ("HMD" | "Eurostat", _) | (_, "Eurostat"):
            counts = plain_records(deaths, "deaths", options, country)
            data = assemble(counts, plain_records(exposure, "exposure", options, country))
        case _:
            data = from_tables(plain_tables(deaths, exposure, options, Grouping()))
    return in_spans(data, options)
