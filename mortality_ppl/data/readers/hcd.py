"""The reader for the Human Cause-of-Death Database."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Unpack

from mortality_ppl.data.container.ages import age_label
from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.data.container.names import ALL_CAUSES, OTHER
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.records import parse_records
from mortality_ppl.data.readers.tidy import Counts, plain_records
from mortality_ppl.data.tables import icd
from mortality_ppl.data.tables.reading import Options, Source, read_table
from mortality_ppl.data.tables.shapes import melt
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note, reader

_SEXES = {"1": "male", "2": "female", "3": "total"}
_COLUMNS: dict[str, tuple[str, ...]] = dict.fromkeys(
    ("country", "year", "sex", "list", "agf", "cause", "total"), ()
)


@reader
def read_hcd(
    deaths: Source,
    exposure: Counts,
    *,
    causes: Mapping[str, Sequence[int | str]] | None = None,
    **options: Unpack[Options],
) -> MortalityData:
    """Read a file of death counts, such as CZE_d_interm_idr.csv, with HMD's exposure or a plain table's.

    The oldest group is the highest that every year has. Causes keep the list's numbers, as text; the
    full list's ICD-10 codes become the paper's chapters. ``causes`` names your own groups, as in
    ``{"neoplasms": range(10, 33)}``, and the rest go to "other".
    """
    table = read_table(deaths, "deaths", _COLUMNS, options)
    columns = {name: found for name in table.cells if (found := re.fullmatch(r"d([0-9]+)(p?)", name))}
    if "m0" in table:
        raise DataError(
            f"{table.name}: it holds death rates, and the model needs counts. Take the file with _d_."
        )
    table.expect(("year", "sex", "cause", "d0"), (*_COLUMNS, *columns))
    groups = _groups(table, {name: (int(found[1]), bool(found[2])) for name, found in columns.items()})
    if "total" in table:
        groups["total"] = "total"
    cells = table.cells.assign(sex=table.cells["sex"].replace(_SEXES))
    cells["cause"] = cells["cause"].mask(cells["cause"].str.fullmatch("0+"), ALL_CAUSES)
    if not cells["sex"].isin(["male", "female"]).any():
        raise DataError(f"{table.name}: no row has sex 1 or 2.")
    # The rows for both sexes and the column for all ages are part of the format, and need no note.
    long = melt(table.with_cells(cells[cells["sex"] != "total"]), groups, "age", "deaths")
    records = parse_records(long.with_cells(long.cells[["year", "sex", "age", "cause", "deaths"]]), "deaths")
    data = assemble(records, plain_records(exposure, "exposure", options))
    found_causes = data.deaths["cause"].values.tolist()
    if causes is not None:
        merged = {name: [str(code) for code in codes] for name, codes in causes.items()}
        named = {code for codes in merged.values() for code in codes}
        if rest := [code for code in found_causes if code not in named]:
            merged[OTHER] = [*merged.get(OTHER, []), *rest]
    elif all(re.fullmatch(f"{icd.CODE}|{OTHER}", code) for code in found_causes):
        merged = {}
        for code in found_causes:
            merged.setdefault(icd.chapter(code), []).append(code)
    else:
        if len(found_causes) > 20:
            note(
                Note(
                    f"{table.name}: it has {len(found_causes)} causes.",
                    python="Group them with the option causes, or merge_causes.",
                    shell="Add them up with --all-causes, or group them in Python with read_hcd.",
                )
            )
        return data
    data = data.merge_causes(merged)
    return MortalityData.from_dataset(data.to_dataset().sortby("cause"))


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
