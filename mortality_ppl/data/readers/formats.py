"""One reader for every format."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.eurostat import is_eurostat
from mortality_ppl.data.readers.grim import is_grim, read_grim
from mortality_ppl.data.readers.hcd import is_hcd, read_hcd
from mortality_ppl.data.readers.hmd import LEXIS, is_hmd, read_hmd
from mortality_ppl.data.readers.tidy import (
    Counts,
    described,
    from_eurostat,
    from_tables,
    plain_records,
    plain_tables,
    read_csv,
)
from mortality_ppl.data.readers.who import is_who, read_who
from mortality_ppl.data.readers.wonder import is_wonder, read_wonder
from mortality_ppl.data.tables.doubts import settling
from mortality_ppl.data.tables.groups import Grouping
from mortality_ppl.data.tables.reading import CountOptions, Source
from mortality_ppl.data.tables.sources import Opened, Text, open_source
from mortality_ppl.data.tables.table import Declared
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, reader

_NOT_READ = {
    r"^\W?(country_?code|popcode)\W+(area\W+)?year\W+week\b": (
        "it holds the weekly deaths of the Short-term Mortality Fluctuations (STMF), and the model needs "
        "whole years. Take the Human Mortality Database's period files."
    ),
    r"^\s*year\s+age\s+cohort\b": LEXIS,
    r"^\s*year\s+age\s+mx\s+qx\b": "it is a life table, and the model needs counts of deaths.",
}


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
    if grouping.columns and country is None:
        tables = plain_tables(files.plain(), files.exposure, options, grouping)
        return in_spans(from_tables(tables, grouping.total), options)
    if grouping.columns:
        raise DataError(
            Note("Give", Option("country"), "without", Option("where"), "or", Option("total"), ".")
        )
    return in_spans(_read(files, country, options), options)


def in_spans(data: MortalityData, options: CountOptions) -> MortalityData:
    """The reader has kept to the years and ages wanted; this says where the data fall short of them."""
    if options.get("years") is None and options.get("ages") is None:
        return data
    return data.select(years=options.get("years"), ages=options.get("ages"))


@dataclass(frozen=True, eq=False)
class Files:
    """``deaths`` is as it was given, and ``parts`` has its files, opened. A folder or a frame has none."""

    deaths: Any
    parts: list[Opened]
    exposure: Counts | None

    @property
    def is_folder(self) -> bool:
        return isinstance(self.deaths, str | os.PathLike) and Path(self.deaths).is_dir()

    @property
    def texts(self) -> list[Text]:
        return [each for each in (*self.parts, self.exposure) if isinstance(each, Text)]

    @property
    def has_countries(self) -> bool:
        return bool(self.parts) and (is_who(self.parts[0]) or is_eurostat(self.parts[0]))

    def needed_exposure(self) -> Counts:
        return _needed(self.exposure, self.parts[0])

    def plain(self) -> Counts:
        """The deaths, which must be a plain table for their rows to have groups."""
        if self.has_countries:
            problem = f"{self.parts[0].name}: Eurostat's and WHO's files are divided by country alone."
            raise DataError(Note(problem, "Choose with", Option("country"), "."))
        published = any(test(part) for part in self.parts for test in (is_grim, is_hcd, is_hmd, is_wonder))
        if published or self.is_folder or len(self.parts) > 1:
            name = self.parts[0].name if self.parts else self.deaths
            raise DataError(f"{name}: only a plain table can be chosen from, added up or split by a column.")
        return self.parts[0] if self.parts else self.deaths


def open_files(deaths: Counts | Sequence[Source], exposure: Counts | None, options: CountOptions) -> Files:
    parts = []
    is_file = isinstance(deaths, Text) or (
        isinstance(deaths, str | os.PathLike) and not Path(deaths).is_dir()
    )
    if isinstance(deaths, list | tuple) or is_file:
        sources = deaths if isinstance(deaths, list | tuple) else [deaths]
        parts = [open_source(source, options.get("encoding"), "deaths") for source in sources]
    if isinstance(exposure, str | os.PathLike):
        exposure = open_source(exposure, options.get("encoding"), "exposure")
    files = Files(deaths, parts, exposure)
    for text, (sign, what) in itertools.product(files.texts, _NOT_READ.items()):
        if re.search(sign, text.text[:2000], re.I | re.M):
            raise DataError(f"{text.name}: {what}")
    return files


def _read(files: Files, country: int | str | None, options: CountOptions) -> MortalityData:
    deaths = files.deaths
    parts = files.parts
    exposure = files.exposure
    texts = files.texts
    if parts and is_who(parts[0]):
        Declared.of(options).refuse(parts[0].name, "deaths", "exposure")
        chosen: Any = {name: value for name, value in options.items() if name in ("years", "ages", "covid")}
        return read_who(parts, _needed(exposure, parts[0]), country=country, **chosen)
    if country is not None and not any(map(is_eurostat, texts)):
        problem = "These deaths are not from WHO's or Eurostat's files."
        raise DataError(Note(problem, "Leave out the option", Option("country"), "."))
    if files.is_folder or (parts and is_grim(parts[0])):
        if exposure is not None:
            raise DataError(
                "GRIM workbooks hold their own population. Give them as one folder or list, with no exposure."
            )
        return read_grim(parts or deaths, **options)
    if not parts:
        return read_csv(deaths, exposure, **options)
    if len(parts) > 1:
        raise DataError("Only GRIM's workbooks and WHO's parts can be read several at a time.")
    (opened,) = parts
    if is_wonder(opened):
        return read_wonder(opened, exposure, **options)
    if is_hcd(opened):
        return read_hcd(opened, _needed(exposure, opened), **options)
    if any(map(is_eurostat, texts)):
        return from_eurostat(opened, _needed(exposure, opened), options, country)
    if not is_hmd(opened):
        return read_csv(opened, exposure, **options)
    lived = _needed(exposure, opened)
    if isinstance(lived, Text) and is_hmd(lived):
        return read_hmd(opened, lived, **options)
    return assemble(plain_records(opened, "deaths", options), plain_records(lived, "exposure", options))


def _needed(exposure: Counts | None, deaths: Opened) -> Counts:
    if exposure is None:
        raise DataError(f"{deaths.name}: this format needs two files. Give the deaths, then the exposure.")
    return exposure
