"""The reader for the text files of the Human Mortality Database."""

import re
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from mortality_ppl.data.mortality import ALL_CAUSES, SEXES, MortalityData
from mortality_ppl.data.readers import conventions
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.records import Records, wanted
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.reading import CountOptions, Source
from mortality_ppl.data.tables.sources import Opened, Text, open_source
from mortality_ppl.data.tables.statements import JANUARY
from mortality_ppl.data.tables.table import Declared, Table, Window
from mortality_ppl.errors import DataError
from mortality_ppl.notes import note, reader, state

_TITLE = re.compile(
    r"(?P<place>.*?),\s*(?P<kind>deaths|exposure|death rates|population|life tables)\b(?P<rest>.*)", re.I
)
_HEADER = re.compile(r"(?:^|[\r\n])[ \t]*year[ \t]+age[ \t]+female[ \t]+male\b", re.I)
LEXIS = "it holds Lexis triangles, by age and year of birth. Take the period file 1x1 or 5x1."


@reader
def read_hmd(deaths: Source, exposure: Source, **options: Unpack[CountOptions]) -> MortalityData:
    """Read the Human Mortality Database's period files, such as Deaths_1x1.txt and Exposures_1x1.txt.

    Ages may be single (1x1) or grouped (5x1), and the title lines may be absent. The one cause is
    "all", and the Total column is never counted. A year with a change of territory is taken as after
    the change (``1959+``, not ``1959-``).

    Parameters
    ----------
    deaths, exposure
        The two files.
    **options
        As for `read_data`.

    Returns
    -------
    MortalityData
        Deaths (year, sex, age, cause) and person-years (year, sex, age).

    Raises
    ------
    DataError
        As `read_csv` does, and for files that are swapped, of two populations, or not period deaths
        and exposures. Cells with ``.`` are masked, with a note.

    Examples
    --------
    >>> mp.read_hmd("Deaths_1x1.txt", "Exposures_1x1.txt", ages=(50, None))  # doctest: +SKIP
    """
    counts, place = hmd_records(deaths, "deaths", options)
    person_years, other_place = hmd_records(exposure, "exposure", options)
    names = f"{counts.table.name} and {person_years.table.name}"
    if place and other_place and place.lower() != other_place.lower():
        raise DataError(f"{names} are of two populations: {place} and {other_place}.")

    keys = ["year", "sex", "age"]
    paired = counts.rows.merge(person_years.rows.drop_duplicates(keys), "left", keys, suffixes=("", "_lived"))
    counts.table.refuse(
        paired["before"] == paired["before_lived"].map({True: False, False: True}),
        f"{person_years.table.name} has this year only on the other side of a change of territory",
        "year",
    )
    return assemble(counts, person_years)


def is_hmd(opened: Opened) -> bool:
    return isinstance(opened, Text) and bool(_HEADER.search(opened.text[:5000]))


def hmd_records(path: Source, role: str, options: CountOptions) -> tuple[Records, str]:
    """One record for each row and sex, and the population that the title names."""
    title, table = _split(open_source(path))
    Declared.of(options).refuse(table.name, role)
    place = _check_title(title, table.name, role)
    day = (
        JANUARY if (found := _TITLE.match(title.strip())) and found["kind"].lower() == "population" else None
    )
    if "cohort" in table:
        raise DataError(f"{table.name}: {LEXIS}")
    table.expect(("year", "age", *SEXES), ("total",))
    table = wanted(
        conventions.with_both_ends(replace(table, window=Window.of(options)), day),
        [name for name in (*SEXES, "total") if name in table],
    )
    text = table.cells["year"]
    table.refuse(
        text.str.fullmatch(r"\d+-\d+"), "periods of several years cannot be used; take 1x1 or 5x1", "year"
    )
    bare = Table(table.name, table.cells.assign(year=text.str.replace(r"[+-]$", "", regex=True)))
    year = parse_integers(bare, "year", 1500, 2500)
    before = text.str.endswith("-").to_numpy(bool)
    # A territory changes on 1 January, so the year itself is lived in the new one.
    kept = ~(before & np.isin(year, year[~before]))
    if not kept.all():
        changed = ", ".join(map(str, np.unique(year[~kept])))
        state(f"{table.name}: the territory changed in {changed}.")
    age, width = labels.parse_ages(table)
    cells = pd.DataFrame({"year": year, "age": age, "width": np.where(np.isnan(width), 1, width)})
    rows = [
        cells.assign(sex=sex, before=before, value=parse_numbers(table, sex, allow_missing=True))
        for sex in SEXES
    ]
    if "total" in table:
        stated, summed = (
            parse_numbers(table, "total", allow_missing=True)[kept],
            sum(each["value"][kept] for each in rows),
        )
        if (off := np.abs(stated - summed) > 1.01 + 1e-3 * stated).any():
            line = table.cells.index[kept][np.argmax(off)]
            note(
                f"{table.name}: in {off.sum():,} row(s) (first: row {line}) the sexes do not add up to the "
                "Total."
            )
    doubled = table.with_cells(pd.concat([table.cells[kept]] * len(rows)))
    both = pd.concat([each[kept] for each in rows], ignore_index=True)
    records = Records(doubled, both.assign(cause=ALL_CAUSES) if role == "deaths" else both)
    if day:
        records = conventions.person_years(records, day)
        # The year before a change ends with the count of the old territory.
        keys = ["year", "sex", "age"]
        table.with_cells(table.cells[~kept]).refuse_duplicates(cells[~kept][["year", "age"]])
        old = pd.concat(each[~kept] for each in rows).set_index(keys)["value"]
        change = old - both.set_index(keys)["value"].reindex(old.index)
        ends = pd.MultiIndex.from_frame(records.rows[keys].assign(year=records.rows["year"] + 1))
        records.rows["value"] += change.reindex(ends, fill_value=0).to_numpy() / 2
    return records, place


def _split(opened: Opened) -> tuple[str, Table]:
    """The text above the header, and the table below it."""
    name, lines = opened.name, opened.text.splitlines() if isinstance(opened, Text) else []
    rows = {number: line.split() for number, line in enumerate(lines, 1) if line.strip()}
    start = next((n for n, row in rows.items() if [word.lower() for word in row[:2]] == ["year", "age"]), 0)
    if not start:
        raise DataError(
            f"{name}: no line with the header 'Year Age Female Male Total', so this is not a file of the "
            "Human Mortality Database. For other tables use read_data."
        )
    header = [word.lower() for word in rows[start]]
    if len(set(header)) < len(header):
        raise DataError(f"{name}, row {start}: a column appears twice.")
    body = {number: row for number, row in rows.items() if number > start}
    if not body:
        raise DataError(f"{name}: there are no rows of data.")
    for number, row in body.items():
        if len(row) != len(header):
            raise DataError(f"{name}, row {number}: {len(row)} values where the header has {len(header)}.")
    cells = pd.DataFrame(list(body.values()), index=list(body), columns=header, dtype=str)
    return " ".join(lines[: start - 1]), Table(name, cells)


def _check_title(title: str, name: str, role: str) -> str:
    """Refuse a file of another kind, since all kinds share their columns. Returns the population."""
    match = _TITLE.match(title.strip())
    if match is None:
        return ""
    kind = match["kind"].lower()
    if kind != role and (kind, role) != ("population", "exposure"):
        raise DataError(f"{name}: its title says {kind}, not {role}. Give the deaths, then the exposures.")
    if "cohort" in match["rest"].lower():
        raise DataError(f"{name}: its years are years of birth. Give the period file.")
    return match["place"].strip()
