"""The reader for the raw files of the WHO Mortality Database."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import ALL_CAUSES, OTHER, MortalityData, Span, age_label
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.records import Records, computed_records
from mortality_ppl.data.readers.tidy import Counts, plain_records
from mortality_ppl.data.tables import icd
from mortality_ppl.data.tables.icd import COVID, chapter_or_covid
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.reading import CountOptions, Source, read_table
from mortality_ppl.data.tables.sources import Opened, Text, open_source
from mortality_ppl.data.tables.table import Table, Window
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, reader, state

# The lowest ages of the columns 2 to 25. A blank column belongs to the one before it; 26 is unknown ages.
_AGES = np.array([0, 1, 2, 3, 4, *range(5, 100, 5)])
_SEXES = {"1": "male", "2": "female", "9": "unknown"}
# The chapters among the nested items of the condensed list, 101.
_CONDENSED = dict(
    zip(
        ("1001", "1026", "1051", "1055", "1058", "1064", "1072", "1078", "1084", "1095"),
        icd.CHAPTERS,
        strict=True,
    )
)
_LISTS = ("101", "103", "104", "10M")
_TOTALS = ("AAA", "1000")
_KEYS: dict[str, tuple[str, ...]] = dict.fromkeys(("country", "year", "sex", "frmat"), ())


@shows_progress("Reading")
@reader
def read_who(
    deaths: Source | Sequence[Source],
    population: Counts,
    *,
    country: int | str | None,
    years: Span | None = None,
    ages: Span | None = None,
    covid: bool = True,
) -> MortalityData:
    """Read one country from the WHO Mortality Database.

    The causes are the paper's ten chapters, COVID-19 and "other". A year with another list of causes, no ages
    or no population is left out, with a note.

    Parameters
    ----------
    deaths
        The ICD-10 parts, zipped or not.
    population
        WHO's population, or any other exposure.
    country
        WHO's code, or a name if the file of country codes lies beside the deaths.
    years, ages, covid
        As for `read_data`. The age groups are those that every year has, so fewer years can make them finer.

    Returns
    -------
    MortalityData
        Deaths (year, sex, age, cause) and person-years (year, sex, age).

    Examples
    --------
    >>> mp.read_who("morticd10_part5.zip", "mort_pop.zip", country=4210)  # doctest: +SKIP
    """
    parts = list(deaths) if isinstance(deaths, list | tuple) else [deaths]
    opened = [open_source(part) for part in parts]
    if not opened or not all(is_who(part, "Deaths") for part in opened):
        raise DataError(
            f"{opened[0].name if opened else deaths}: not WHO's file of deaths. Give the deaths, then the "
            "population."
        )
    code = _code(country, Path(opened[0].name).parent)
    options: CountOptions = {"years": years, "ages": ages}
    window = Window.of(options)
    table = _national(opened, code)
    table.require(["list", "cause", "deaths1"])
    table = _kept(table, window.holds_year(parse_integers(table, "year", 1500, 2500)), "in the years wanted")
    lists = f"from the ICD-10 lists {', '.join(_LISTS)}"
    table = _kept(table, table.cells["list"].isin(_LISTS), lists, "as the causes are not from an ICD-10 list")
    table = _with_ages(table, "deaths")
    lived = open_source(population) if isinstance(population, str | os.PathLike | Text) else None
    if lived is not None and is_who(lived, "Pop"):
        people = _national([lived], code)
        people = people.with_cells(people.cells[people.cells["year"].isin(table.cells["year"])])
        if not len(people):
            span = " to ".join(dict.fromkeys(table.cells["year"].agg(["min", "max"])))
            raise DataError(
                f"{lived.name}: no population of country {code} for {span}. Give another exposure."
            )
        people = _with_ages(people, "pop")
        covered = table.cells["year"].isin(people.cells["year"])
        table = _kept(table, covered, "with a population", "for want of a population")
        people.refuse_duplicates(people.cells[["year", "sex"]])
        person_years = computed_records(people, _by_age(people, "pop", ["year", "sex"]), "exposure", window)
    else:
        person_years = plain_records(lived or population, "exposure", options)
    counts = _deaths(table, covid, window)
    used = person_years.rows["year"].isin(counts.rows["year"])
    return assemble(counts, person_years.take(used) if used.any() else person_years)


def _kept(table: Table, usable: Any, wanted: str, reason: str = "") -> Table:
    """The ``usable`` rows. A note gives the ``reason`` for the years that are lost."""
    kept = table.cells[np.asarray(usable)]
    if kept.empty:
        raise DataError(f"{table.name}: the country has no rows {wanted}.")
    if reason and (lost := sorted(set(table.cells["year"]) - set(kept["year"]))):
        state(f"{table.name}: left out {', '.join(lost)}, {reason}.")
    return table.with_cells(kept)


def _with_ages(table: Table, prefix: str) -> Table:
    table.require([f"{prefix}2"])
    cells = table.cells
    ageless = cells["year"][(cells[f"{prefix}2"] == "") & (cells["sex"] != "unknown")]
    return _kept(table, ~cells["year"].isin(ageless), "by age", "for want of a breakdown by age")


def is_who(opened: Opened, kind: str = "") -> bool:
    return isinstance(opened, Text) and bool(
        re.match(rf"Country,Admin1,.*Frmat,(IM_Frmat,)?{kind}", opened.text[:200], re.I)
    )


def _code(country: int | str | None, folder: Path) -> str:
    if country is None:
        problem = "WHO's files hold many countries: choose one, by code or name, with the option"
        raise DataError(Note(problem, Option("country"), "."))
    if (name := str(country).lower()).isdigit():
        return name
    if (table := _names(folder)) is None:
        raise DataError(f"No file of country codes is in {folder}: put it there, or give the country's code.")
    names = table.cells["name"]
    if (found := names.str.lower() == name).sum() != 1:
        near = "; ".join(names[names.str.lower().str.contains(name[:4], regex=False)][:8])
        hint = f" It has {near}." if near else ""
        raise DataError(f"{table.name}: no country {country!r}.{hint}")
    return str(table.cells["country"][found].iloc[0])


def by_country(opened: Text, wanted: str = "") -> dict[str, Text]:
    """The national lines of each country, or of the ``wanted`` one alone, by its code."""
    national = re.compile(f"({wanted or '[^,]+'}),,,")
    return opened.divided(lambda _, line: (found := national.match(line)) and found[1])


def country_codes(opened: Text, available: list[str], wanted: list[str]) -> dict[str, str]:
    """Codes by name: those ``wanted``, or else all, under their names if the file of codes is there."""
    folder = Path(opened.name).parent
    if wanted:
        return {name: _code(name, folder) for name in wanted}
    names = _names(folder)
    known = {} if names is None else dict(zip(names.cells["country"], names.cells["name"], strict=True))
    codes = {known.get(code, code): code for code in available}
    # As in "United Kingdom, Scotland".
    if parts := [name for name in codes if "," in name and name.partition(",")[0] in codes]:
        text = f"{opened.name}: left out {'; '.join(parts)}, as parts of others. To read one, name it with"
        state(text, Option("country"), ".")
    return {name: code for name, code in codes.items() if name not in parts}


def _names(folder: Path) -> Table | None:
    lists = sorted(folder.glob("*country_codes*"))
    if not lists:
        return None
    table = read_table(lists[0], "countries", {"country": (), "name": ()})
    table.expect(("country", "name"))
    return table


def _national(parts: Sequence[Opened], code: str) -> Table:
    own = [text for part in parts if isinstance(part, Text) for text in by_country(part, code).values()]
    tables = [read_table(text, "WHO", _KEYS, {"recode": {"sex": _SEXES}}) for text in own]
    name = " or ".join(part.name for part in parts)
    if not tables:
        raise DataError(f"{name}: no national rows for country {code}.")
    table = Table(name, pd.concat([table.cells for table in tables]).fillna(""), ".")
    table.expect(tuple(_KEYS), list(table.cells))
    return table


def _deaths(table: Table, covid: bool, window: Window) -> Records:
    kind, cause = table.cells["list"], table.cells["cause"]
    table.refuse_duplicates(table.cells[["year", "sex", "cause"]])
    names = (
        cause.map(chapter_or_covid)
        .mask(kind == "101", cause.map(_CONDENSED))
        .mask(cause.isin(_TOTALS), ALL_CAUSES)
    )
    if not covid:
        names = names.replace(COVID, OTHER)
    table = table.with_cells(table.cells.assign(cause=names.array)[names.notna().to_numpy()])
    keys = ["year", "sex", "cause"]
    # A cause without a row had no deaths.
    counts = _by_age(table, "deaths", keys).groupby(keys).sum().unstack(fill_value=0).stack()
    return computed_records(table, counts, "deaths", window)


def _by_age(table: Table, prefix: str, keys: list[str]) -> pd.DataFrame:
    """A column for each age group that all rows of a known sex have, for unknown ages, and for the total."""
    names = [f"{prefix}{i}" for i in range(2, 27)]
    table.require([f"{prefix}1", *names])
    values = np.column_stack([parse_numbers(table, name, allow_blank=True) for name in names])
    known = (table.cells["sex"] != "unknown").to_numpy()
    (starts,) = np.nonzero(~np.isnan(values[known, :-1]).any(axis=0))
    groups = map(age_label, _AGES[starts], np.append(np.diff(_AGES[starts]), np.inf))
    sums = np.add.reduceat(np.nan_to_num(values), [*starts, len(_AGES)], axis=1)
    counts = pd.DataFrame(sums, pd.MultiIndex.from_frame(table.cells[keys]), [*groups, "unknown"])
    return counts.assign(total=parse_numbers(table, f"{prefix}1", allow_blank=True))
