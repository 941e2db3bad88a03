"""The reader for the text files of the Human Mortality Database."""

import re
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.readers import conventions
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.records import Records, parse_records
from mortality_ppl.data.tables.layout import VALUE
from mortality_ppl.data.tables.reading import CountOptions, Source
from mortality_ppl.data.tables.sheets import Content, read_layouts
from mortality_ppl.data.tables.sources import Opened, Text, open_source
from mortality_ppl.data.tables.statements import JANUARY
from mortality_ppl.data.tables.table import Declared, Window
from mortality_ppl.errors import DataError
from mortality_ppl.notes import reader, state

_TITLE = re.compile(
    r"(?P<place>.*?),\s*(?P<kind>deaths|exposure|death rates|population|life tables)\b(?P<rest>.*)", re.I
)
_HEADER = re.compile(r"(?:^|[\r\n])[ \t]*year[ \t]+age[ \t]+female[ \t]+male\b", re.I)
_KEYS = ["year", "sex", "age"]


@shows_progress("Reading")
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

    paired = counts.rows.merge(
        person_years.rows.drop_duplicates(_KEYS), "left", _KEYS, suffixes=("", "_lived")
    )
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
    if not is_hmd(opened := open_source(path)):
        raise DataError(
            f"{opened.name}: no line with the header 'Year Age Female Male Total', so this is not a file of "
            "the Human Mortality Database. For other tables use read_data."
        )
    (layout,) = read_layouts(
        opened, Content(role, {"year": (), "age": ()}, lambda header: False), {"decimal": "."}
    )
    short = (layout.values == "").any(axis=1)
    layout.labels.refuse(short, "it does not have a value for each column")
    place, kind = _check_title(layout.labels.heading, opened.name, role)
    day = JANUARY if kind == "population" else None
    table = replace(layout.long(), window=Window.of(options), declared=Declared.of(options))
    table = conventions.with_both_ends(table, day)
    cells = table.cells.rename(columns={VALUE: role})
    sign = cells["year"].str.extract("([+-]?)$")[0]
    cells["year"] = cells["year"].str.rstrip("+-")
    # A territory changes on 1 January, so the year itself is lived in the new one.
    is_old = (sign == "-") & cells["year"].isin(cells["year"][sign != "-"])
    records = parse_records(table.with_cells(cells.assign(side=sign.array)[~is_old]), role, published=True)
    rows = records.rows.fillna({"width": 1}).assign(before=records.table.cells["side"].array == "-")
    records = (
        conventions.person_years(Records(records.table, rows), day) if day else replace(records, rows=rows)
    )
    if changed := sorted({x for x in cells["year"][is_old] if table.window.holds_year(np.int64(x))}):
        state(f"{table.name}: the territory changed in {', '.join(changed)}.")
    if day and changed:  # the year before a change ends with the count of the old territory
        old = parse_records(table.with_cells(cells[is_old]), role)
        old.table.refuse_duplicates(old.rows[_KEYS])
        change = (old.rows.set_index(_KEYS)["value"] - rows.set_index(_KEYS)["value"]).dropna()
        ends = pd.MultiIndex.from_frame(records.rows[_KEYS].assign(year=records.rows["year"] + 1))
        records.rows["value"] += change.reindex(ends, fill_value=0).to_numpy() / 2
    return records, place


def _check_title(title: str, name: str, role: str) -> tuple[str, str]:
    """Refuse a file of another kind, since all kinds share their columns. Returns the place and the kind."""
    match = _TITLE.match(title.strip())
    if match is None:
        return "", ""
    kind = match["kind"].lower()
    if kind != role and (kind, role) != ("population", "exposure"):
        raise DataError(f"{name}: its title says {kind}, not {role}. Give the deaths, then the exposures.")
    if "cohort" in match["rest"].lower():
        raise DataError(f"{name}: its years are years of birth. Give the period file.")
    return match["place"].strip(), kind
