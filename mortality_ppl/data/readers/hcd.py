"""The reader for the Human Cause-of-Death Database."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import ALL_CAUSES, OTHER, MortalityData, age_label
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.records import Records, parse_records
from mortality_ppl.data.readers.tidy import Counts, plain_records
from mortality_ppl.data.tables import icd
from mortality_ppl.data.tables.icd import COVID, chapter_or_covid
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import CountOptions, Source, read_table
from mortality_ppl.data.tables.sources import Opened, Text, open_source
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import note, reader

_SEXES = {"1": "male", "2": "female", "3": "total"}
_COLUMNS: dict[str, tuple[str, ...]] = dict.fromkeys(
    ("country", "year", "sex", "list", "agf", "cause", "total"), ()
)


@shows_progress("Reading")
@reader
def read_hcd(
    deaths: Source,
    exposure: Counts,
    *,
    causes: Mapping[str, Sequence[int | str]] | None = None,
    **options: Unpack[CountOptions],
) -> MortalityData:
    """Read the Human Cause-of-Death Database. The oldest group is the highest that every year has.

    Parameters
    ----------
    deaths
        A file of death counts, such as CZE_d_interm_idr.csv.
    exposure
        The database's own, the Human Mortality Database's or a plain table.
    causes
        Your groups, as in ``{"neoplasms": range(10, 33)}``; the rest go to "other". By default causes keep
        the list's numbers, as text, and the full list's ICD-10 codes become the paper's chapters.
    **options
        As for `read_data`.

    Returns
    -------
    MortalityData
        Deaths (year, sex, age, cause) and person-years (year, sex, age).

    Examples
    --------
    >>> mp.read_hcd("CZE_d_interm_idr.csv", "CZE_e.csv")  # doctest: +SKIP
    """
    table = read_table(deaths, "deaths", _COLUMNS, options)
    if "m0" in table:
        raise DataError(
            f"{table.name}: it holds death rates, and the model needs counts. Take the file with _d_."
        )
    table.require(["year", "sex", "cause", "d0"])
    # S002 and I033 are places in the short and the intermediate list, and no ICD-10 codes.
    listed = "list" in table and not table.cells["list"].str.lower().isin(["full", "orig", "original"]).all()
    listed = listed or ("list" not in table and table.cells["cause"].str.fullmatch("[SIL][0-9]{3}").all())
    counts = _records(table.with_cells(table.cells.assign(cause=_with_total(table, listed))), "deaths")
    lived = (
        open_source(exposure, options.get("encoding"))
        if isinstance(exposure, str | os.PathLike)
        else exposure
    )
    if isinstance(lived, Text) and is_hcd(lived, "e"):
        data = assemble(counts, _records(read_table(lived, "exposure", _COLUMNS, options), "exposure"))
    else:
        data = assemble(counts, plain_records(lived, "exposure", options))
    found_causes = data.deaths["cause"].values.tolist()
    if causes is not None:
        by_number = {code.lstrip("SIL0"): code for code in found_causes if listed}
        merged = {
            name: [by_number.get(str(code), str(code)) for code in codes] for name, codes in causes.items()
        }
        named = {code for codes in merged.values() for code in codes}
        if rest := [code for code in found_causes if code not in named]:
            merged[OTHER] = [*merged.get(OTHER, []), *rest]
    elif not listed and all(re.fullmatch(f"{icd.CODE}|{OTHER}", code) for code in found_causes):
        merged = {}
        for code in found_causes:
            merged.setdefault(chapter_or_covid(code), []).append(code)
        if COVID in merged and not options.get("covid", True):
            merged[OTHER] = [*merged.get(OTHER, []), *merged.pop(COVID)]
    else:
        return data
    data = data.merge_causes(merged)
    return MortalityData.from_dataset(data.to_dataset().sortby("cause"))


def is_hcd(opened: Opened, letters: str = "dme") -> bool:
    return isinstance(opened, Text) and bool(
        re.match(rf".*\bagf\b.*\b[{letters}]0\b", opened.text[:500], re.I)
    )


def _with_total(table: Table, listed: bool) -> pd.Series:
    """The causes, with 0 or S000 as the total, unless the others come to more."""
    causes = table.cells["cause"]
    zero = causes.str.fullmatch("[A-Z]?0+" if listed else "0+")
    if "total" in table and zero.any():
        totals = np.nan_to_num(parse_numbers(table, "total", allow_missing=True))
        if totals[~zero].sum() > 1.01 * totals[zero].sum() and not causes[zero].str.isdigit().all():
            note(
                f"{table.name}: the cause {causes[zero].iloc[0]} is not the sum of the others, and is kept "
                "as a cause."
            )
            return causes
    return causes.mask(zero, ALL_CAUSES)


def _records(table: Table, role: str) -> Records:
    columns = {
        name: found for name in table.cells if (found := re.fullmatch(rf"{role[0]}([0-9]+)(p?)", name))
    }
    table.expect(("year", "sex"), (*_COLUMNS, *columns))
    cells = table.cells.assign(sex=table.cells["sex"].replace(_SEXES))
    year = pd.to_numeric(cells["year"], errors="coerce").to_numpy(float, na_value=np.nan)
    table = table.with_cells(cells[(cells["sex"] != "total") & table.window.holds_year(year)])
    if not table.cells["sex"].isin(["male", "female"]).any():
        raise DataError(f"{table.name}: no row has sex 1 or 2, in the years wanted.")
    groups = _groups(table, {name: (int(found[1]), bool(found[2])) for name, found in columns.items()})
    groups |= {"total": "total"} if "total" in table else {}
    keys = [name for name in ("year", "sex", "cause") if name in table]
    long = table.cells.melt(keys, list(groups), "age", role, ignore_index=False).replace({"age": groups})
    return parse_records(table.with_cells(long), role, published=True)


def _groups(table: Table, columns: dict[str, tuple[int, bool]]) -> dict[str, str]:
    """The label of each column that is used. The others overlap these."""
    filled = [
        name
        for name, (_, is_open) in columns.items()
        if is_open and not table.cells[name].isin([".", ""]).any()
    ]
    if not filled:
        raise DataError(f"{table.name}: no open age group, such as d85p, has a value in every row.")
    top = max(filled, key=columns.__getitem__)
    closed = sorted(
        (age, name) for name, (age, is_open) in columns.items() if not is_open and age < columns[top][0]
    )
    ends = [age for age, _ in closed[1:]] + [columns[top][0]]
    groups = {name: f"{age}-{end - 1}" for (age, name), end in zip(closed, ends, strict=False)}
    return groups | {top: age_label(columns[top][0], float("inf"))}
