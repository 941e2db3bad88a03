"""The reader for the GRIM workbooks of the Australian Institute of Health and Welfare."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.records import Records, parse_records
from mortality_ppl.data.readers.tidy import COLUMNS
from mortality_ppl.data.tables import icd
from mortality_ppl.data.tables.reading import CountOptions, Source, read_table
from mortality_ppl.data.tables.sources import Frame, Opened, Workbook, open_source
from mortality_ppl.errors import DataError
from mortality_ppl.notes import note, reader, state

_TITLE = re.compile(r"(.+?) *\(ICD-10 (.+)\)")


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
    if isinstance(workbooks, str | os.PathLike) and Path(workbooks).is_dir():
        sources: list[Any] = sorted(
            p for p in Path(workbooks).glob("*.xls[xm]") if not p.name.startswith(("~", "."))
        )
    else:
        sources = (
            list(workbooks)
            if isinstance(workbooks, Iterable) and not isinstance(workbooks, str)
            else [workbooks]
        )
    if not sources:
        raise DataError(f"{workbooks}: there is no GRIM workbook to read.")
    deaths, populations, codes = {}, {}, {}
    for book in map(open_source, sources):
        if not isinstance(book, Workbook) or not is_grim(book):
            raise DataError(f"{book.name}: not a GRIM workbook, with the sheets Deaths and Populations.")
        rows = book.values("Deaths")
        cause, codes[book.name] = _cause(book.name, rows)
        if cause in deaths:
            raise DataError(f"{book.name}: a second workbook for {cause}.")
        deaths[cause] = _blocks(book.name, rows, "deaths").assign(cause=cause)
        populations[book.name] = _blocks(book.name, book.values("Populations"), "exposure")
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


def _blocks(name: str, rows: list[list[Any]], value: str) -> pd.DataFrame:
    """The blocks for males and females, which stand side by side, over the years that are filled in."""
    top = next((i for i, row in enumerate(rows[:-3]) if "Males" in row and "Females" in row), None)
    if top is None:
        raise DataError(f"{name}: found no blocks of {value} for Males and Females.")
    found, lines, header = [], [], rows[top + 2]
    for sex in ("Males", "Females"):
        start = rows[top].index(sex)
        if header[start] != "Year" or "Total" not in header[start:]:
            raise DataError(f"{name}, row {top + 3}: expected Year, the age groups and Total under {sex}.")
        span = slice(start + 1, header.index("Total", start) + 1)
        for line, row in enumerate(rows[top + 3 :], top + 4):
            if isinstance(row[start], float | int) and any(cell not in (None, "") for cell in row[span][:-1]):
                found += [
                    (row[start], sex, age, cell) for age, cell in zip(header[span], row[span], strict=True)
                ]
                lines += [line] * len(header[span])
    return pd.DataFrame(found, lines, ["year", "sex", "age", value], dtype=object)


def _records(name: str, frame: pd.DataFrame, value: str, options: CountOptions) -> Records:
    return parse_records(read_table(Frame(name, frame), value, COLUMNS, options), value, published=True)
