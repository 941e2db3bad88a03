"""The reader for the raw files of the WHO Mortality Database."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mortality_ppl.data.container.ages import age_label
from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.records import Records, parse_records
from mortality_ppl.data.readers.tidy import COLUMNS, Counts, plain_records
from mortality_ppl.data.tables import icd
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import Source, read_table
from mortality_ppl.data.tables.sources import Frame, Opened, Text, open_source
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note, reader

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
_TOTALS = ("AAA", "1000")
_KEYS: dict[str, tuple[str, ...]] = dict.fromkeys(("country", "year", "sex", "frmat"), ())


@reader
def read_who(
    deaths: Source | Sequence[Source], population: Counts, *, country: int | str | None
) -> MortalityData:
    """Read one country from the ICD-10 parts, zipped or not, with WHO's population or any other exposure.

    ``country`` is WHO's code, or a name if the file of country codes lies beside the deaths. The causes
    are the paper's ten chapters and "other". The age groups are those that every year has.
    """
    parts = list(deaths) if isinstance(deaths, list | tuple) else [deaths]
    opened = [open_source(part) for part in parts]
    if not opened or not all(is_who(part, "Deaths") for part in opened):
        raise DataError(
            f"{opened[0].name if opened else deaths}: not WHO's file of deaths. Give the deaths, then the "
            "population."
        )
    code = _code(country, Path(opened[0].name).parent)
    counts = _deaths(_national(opened, code))
    lived = open_source(population) if isinstance(population, str | os.PathLike) else None
    if lived is not None and is_who(lived, "Pop"):
        table = _national([lived], code)
        person_years = _records(table, _by_age(table, "pop"), "exposure")
    else:
        person_years = plain_records(lived or population, "exposure", {})
    years, covered = counts.rows["year"], counts.rows["year"].isin(person_years.rows["year"])
    if not covered.any():
        raise DataError(
            f"{person_years.table.name}: no population of country {code} for {years.min()} to "
            f"{years.max()}. Give another exposure."
        )
    if not covered.all():
        note(
            f"{counts.table.name}: left out {', '.join(map(str, years[~covered].unique()))}, for want of a "
            "population."
        )
    return assemble(counts.take(covered), person_years.take(person_years.rows["year"].isin(years)))


def is_who(opened: Opened, kind: str = "") -> bool:
    return isinstance(opened, Text) and bool(
        re.match(rf"Country,Admin1,.*Frmat,(IM_Frmat,)?{kind}", opened.text[:200], re.I)
    )


def _code(country: int | str | None, folder: Path) -> str:
    if country is None:
        raise DataError(
            Note(
                "WHO's files hold many countries: choose one, by code or name, with",
                python="the option country.",
                shell="--country.",
            )
        )
    if str(country).isdigit():
        return str(country)
    lists = sorted(folder.glob("*country_codes*"))
    if not lists:
        raise DataError(f"No file of country codes is in {folder}: put it there, or give the country's code.")
    table = read_table(lists[0], "countries", {"country": (), "name": ()})
    table.expect(("country", "name"))
    names = table.cells["name"]
    if (found := names.str.lower() == str(country).lower()).sum() != 1:
        near = "; ".join(names[names.str.lower().str.contains(str(country).lower()[:4], regex=False)][:8])
        hint = f" It has {near}." if near else ""
        raise DataError(f"{table.name}: no country {country!r}.{hint}")
    return str(table.cells["country"][found].iloc[0])


def _national(parts: Sequence[Opened], code: str) -> Table:
    """The country's rows, without those for its regions. The others are blanked, to keep the line numbers."""
    tables = []
    for part in parts:
        assert isinstance(part, Text)
        header, *lines = part.text.splitlines()
        kept = [line if line.startswith(f"{code},,,") else "" for line in lines]
        if any(kept):
            tables.append(read_table(Text(part.name, "\n".join([header, *kept])), "WHO", _KEYS))
    name = " or ".join(part.name for part in parts)
    if not tables:
        raise DataError(f"{name}: no national rows for country {code}.")
    table = Table(name, pd.concat([table.cells for table in tables]).fillna(""), ".")
    table.expect(tuple(_KEYS), list(table.cells))
    return table


def _deaths(table: Table) -> Records:
    table.expect(("list", "cause"), list(table.cells))
    kind, cause = table.cells["list"], table.cells["cause"]
    table.refuse(
        ~kind.isin(["101", "103", "104", "10M"]),
        "only the ICD-10 lists 101, 103, 104 and 10M can be read",
        "list",
    )
    table.refuse_duplicates(table.cells[["year", "sex", "cause"]])
    names = (
        cause.map(icd.chapter)
        .mask(kind == "101", cause.map(_CONDENSED))
        .mask(cause.isin(_TOTALS), ALL_CAUSES)
    )
    table = table.with_cells(table.cells.assign(cause=names.array)[names.notna().to_numpy()])
    return _records(table, _by_age(table, "deaths"), "deaths")


def _by_age(table: Table, prefix: str) -> pd.DataFrame:
    """A column for each age group that all rows with a known sex have, and one for unknown ages."""
    names = [f"{prefix}{i}" for i in range(2, 27)]
    table.expect(names, list(table.cells))
    values = np.column_stack([parse_numbers(table, name, allow_blank=True) for name in names])
    known = (table.cells["sex"] != "9").to_numpy()
    table.refuse(np.isnan(values[:, 0]) & known, "this row has no breakdown by age", "frmat")
    (starts,) = np.nonzero(~np.isnan(values[known, :-1]).any(axis=0))
    groups = map(age_label, _AGES[starts], np.append(np.diff(_AGES[starts]), np.inf))
    return pd.DataFrame(
        np.add.reduceat(np.nan_to_num(values), [*starts, len(_AGES)], axis=1), columns=[*groups, "unknown"]
    )


def _records(table: Table, counts: pd.DataFrame, value: str) -> Records:
    dims = ["year", "sex", "cause"] if value == "deaths" else ["year", "sex"]
    keys = table.cells[dims].replace({"sex": _SEXES})
    if value == "deaths":
        # A cause without a row had no deaths.
        wide = counts.groupby([keys[name].to_numpy() for name in keys]).sum().unstack(fill_value=0).stack()
    else:
        table.refuse_duplicates(keys)
        wide = counts.set_axis(pd.MultiIndex.from_frame(keys))
    long = wide.rename_axis(index=list(keys), columns="age").stack().rename(value).reset_index()
    lines = (
        pd.Series(table.cells.index, pd.MultiIndex.from_frame(keys[["year", "sex"]]))
        .groupby(level=[0, 1])
        .first()
    )
    long.index = pd.Index(lines[pd.MultiIndex.from_frame(long[["year", "sex"]])].to_numpy())
    return parse_records(read_table(Frame(table.name, long), value, COLUMNS), value)
