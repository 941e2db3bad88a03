"""Columns of text to dates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, Option

_YEAR_FIRST = r"^(\d{4})[-/.]?(\d{1,2})[-/.]?(\d{1,2})(?:[ T][\d:.+Z]+)?$"
_YEAR_LAST = r"^(\d{1,2})([-/.])(\d{1,2})\2(\d{4})(?: [\d:]+)?$"
_NAMED = r"^(\d{1,2})[- ]([A-Za-z]{3})[a-z]*[- ](\d{4})$"
_MONTHS = {name: i for i, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}  # noqa: SIM905
_BLANK = ("", "NA", "N/A", "NULL", "NAT")
_NEVER = 9000  # systems write "no end" as 9999-12-31


def parse_dates(table: Table, columns: Sequence[str], dayfirst: bool | None) -> dict[str, np.ndarray]:
    """Those of ``columns`` that are there, with NaT for a blank. They share one order of day and month."""
    found = {name: pd.factorize(table.cells[name]) for name in columns if name in table}
    texts = {name: pd.Series(labels, dtype=object) for name, (_, labels) in found.items()}
    parts = {name: text.str.extract(_YEAR_LAST) for name, text in texts.items()}
    if dayfirst is None and parts:
        dayfirst = _proven(pd.concat(parts.values()))
    dates = {}
    for name, text in texts.items():
        codes, (a, b, year) = found[name][0], (parts[name][i].astype(float) for i in (0, 2, 3))
        problem = Note(
            f"{name} could have the day or the month first. Pass",
            Option("dayfirst", True),
            "or",
            Option("dayfirst", False),
        )
        table.refuse(((a != b) & a.notna() & (dayfirst is None)).to_numpy()[codes], problem, name)
        iso, named = text.str.extract(_YEAR_FIRST).astype(float), text.str.extract(_NAMED)
        month = named[1].astype(object).map(lambda x: _MONTHS.get(str(x).lower(), np.nan))
        fields = {
            "year": iso[0].fillna(year).fillna(named[2].astype(float)),
            "month": iso[1].fillna(b if dayfirst else a).fillna(month),
            "day": iso[2].fillna(a if dayfirst else b).fillna(named[0].astype(float)),
        }
        blank = text.str.upper().isin(_BLANK) | (fields["year"] > _NEVER)
        parsed = pd.to_datetime(pd.DataFrame(fields).mask(blank | (fields["year"] < 1800)), errors="coerce")
        table.refuse(
            (parsed.isna() & ~blank).to_numpy()[codes], f"{name} is not a date such as 1960-12-31", name
        )
        dates[name] = parsed.to_numpy()[codes]
    return dates


def _proven(parts: pd.DataFrame) -> bool | None:
    """Whether the day comes first, if some date shows it. With full stops it always does."""
    if (parts[0].astype(float) > 12).any() or (parts[1] == ".").any():
        return True
    return False if (parts[2].astype(float) > 12).any() else None
