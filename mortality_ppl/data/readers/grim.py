"""The reader for the GRIM workbooks of the Australian Institute of Health and Welfare."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.records import Records, parse_records
from mortality_ppl.data.readers.tidy import COLUMNS
from mortality_ppl.data.tables import icd
from mortality_ppl.data.tables.dimensions import DIMS
from mortality_ppl.data.tables.grid import Grid, as_grid
from mortality_ppl.data.tables.layout import VALUE, find_layout
from mortality_ppl.data.tables.reading import CountOptions, Names, Source, read_table
from mortality_ppl.data.tables.sources import Frame, Opened, Workbook, open_source
from mortality_ppl.errors import DataError
from mortality_ppl.notes import note, reader, state

_TITLE = re.compile(r"(.+?) *\(ICD-10 (.+)\)")


@shows_progress("Reading")
@reader
def read_grim(workbooks: Source | Iterable[Source], **options: Unpack[CountOptions]) -> MortalityData:
    """Read the Australian Institute of Health and Welfare's GRIM books, over the years that they all have.

    The paper's ten chapters get its short names. The exposure is the mid-year population.

    Parameters
    ----------
    workbooks
        One for each cause, or a folder of them. With the one for all causes, "other" is all causes less the
        chosen ones.
    **options
        As for `read_data`.

    Returns
    -------
    MortalityData
        Deaths (year, sex, age, cause) and person-years (year, sex, age).

    Examples
    --------
    >>> mp.read_grim("grim", years=(1987, 2011))  # doctest: +SKIP
    """
    sources: list[Any] = [workbooks]
    if isinstance(workbooks, str | os.PathLike) and Path(workbooks).is_dir():
        sources = sorted(Path(workbooks).glob("[!~.]*.xls[xm]"))
    elif isinstance(workbooks, Iterable) and not isinstance(workbooks, str):
        sources = list(workbooks)
    if not sources:
        raise DataError(f"{workbooks}: there is no GRIM workbook to read.")
    deaths, populations, codes = {}, {}, {}
    for book in map(open_source, sources):
        if not isinstance(book, Workbook) or not is_grim(book):
            raise DataError(f"{book.name}: not a GRIM workbook, with the sheets Deaths and Populations.")
        cause, codes[book.name] = _cause(book.name, book.values("Deaths"))
        if cause in deaths:
            raise DataError(f"{book.name}: a second workbook for {cause}.")
        deaths[cause] = _by_sex(book, "Deaths", "deaths").assign(cause=cause)
        populations[book.name] = _by_sex(book, "Populations", "exposure")
    if pair := icd.overlap(f"{name} (ICD-10 {code})" for name, code in codes.items()):
        raise DataError(f"{pair[0]} and {pair[1]} overlap, so deaths would count twice.")
    name = next(iter(codes)) if len(codes) == 1 else "the GRIM workbooks"
    years = set.intersection(*(set(frame["year"]) for frame in deaths.values()))
    if not years:
        raise DataError(f"{name} have no year in common.")
    if any(set(frame["year"]) - years for frame in deaths.values()):
        state(f"{name}: kept {min(years)} to {max(years)}, the years that every cause has.")
    if ALL_CAUSES not in deaths:
        note(
            f"{name}: without the workbook for all causes there is no 'other', and the rates are of these "
            "causes alone."
        )
    (first, exposure), *rest = ((key, frame[frame["year"].isin(years)]) for key, frame in populations.items())
    for key, frame in rest:
        if frame.to_numpy().tolist() != exposure.to_numpy().tolist():
            raise DataError(f"{first} and {key} have different populations: take workbooks of one release.")
    counts = pd.concat(deaths.values())
    return assemble(
        _records(name, counts[counts["year"].isin(years)], "deaths", options),
        _records(first, exposure, "exposure", options),
    )


def is_grim(opened: Opened) -> bool:
    if not isinstance(opened, Workbook) or not {"Deaths", "Populations"} <= set(opened.sheets):
        return False
    return any("ICD-10" in str(cell) for row in opened.values("Deaths")[:2] for cell in row)


def _cause(name: str, rows: list[list[Any]]) -> tuple[str, str]:
    """The cause's name and codes, from the title."""
    title = next((found for row in rows[:2] for cell in row if (found := _TITLE.match(str(cell)))), None)
    if title is None:
        raise DataError(f"{name}: the sheet Deaths has no title such as 'All neoplasms (ICD-10 C00–D48)'.")
    chapters = {"–".join(span): chapter for chapter, span in icd.CHAPTERS.items()} | {"all": ALL_CAUSES}
    return chapters.get(title[2].replace("-", "–"), title[1]), title[2]


def _by_sex(book: Workbook, sheet: str, role: str) -> pd.DataFrame:
    """The counts of males and females, over the years that are filled in."""
    table = as_grid(book, sheet).table
    # The standard populations stand above the sexes, and a year without counts still has its rows.
    cells = table.cells[(table.cells == "Males").any(axis=1).cummax()]
    cells = cells[[not re.fullmatch(r"(\d{4})\1*", "".join(row)) for row in cells.to_numpy()]]
    layout = find_layout(Grid(table.with_cells(cells)), Names.of(COLUMNS, role, {}), lambda _: False, {})
    (found := layout.long()).require(DIMS)
    rows = found.cells[[*DIMS, VALUE]].rename(columns={VALUE: role}).query("sex in ['Males', 'Females']")
    counted = (rows[role] != "") & (rows["age"] != "Total")
    return rows[counted.groupby([rows["year"].array, rows["sex"].array]).transform("any").to_numpy()]


def _records(name: str, frame: pd.DataFrame, value: str, options: CountOptions) -> Records:
    return parse_records(read_table(Frame(name, frame), value, COLUMNS, options), value, published=True)
