"""The reader for curves of interest rates."""

from __future__ import annotations

import re
from numbers import Real
from typing import Unpack

import numpy as np
import pandas as pd

from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import Options, Source, read_table
from mortality_ppl.data.tables.sources import Workbook, open_source
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, reader

_COLUMNS = {
    "maturity": ("term", "tenor", "year", "years"),
    "rate": ("spot", "spot_rate", "yield", "zero_rate", "rate (%)", "spot_rate (%)"),
}
_EIOPA = {False: "RFR_spot_no_VA", True: "RFR_spot_with_VA"}
LOWEST_RATE, HIGHEST_RATE = -0.1, 0.5
RATE_RANGE = f"a rate must lie between {LOWEST_RATE:g} and {HIGHEST_RATE:g}: write 2% as 0.02"


@reader
def read_curve(
    source: Source,
    *,
    country: str | None = None,
    volatility_adjustment: bool = False,
    **options: Unpack[Options],
) -> pd.Series:
    """Annually compounded spot rates by maturity in years.

    ``source`` is a table with the columns maturity and rate (``0.02`` or ``2%``), or EIOPA's workbook of
    term structures. There ``country`` is a name or a code, by default "Euro".
    """
    opened = open_source(source, options.get("encoding"), "curve")
    if isinstance(opened, Workbook) and _EIOPA[False] in opened.sheets:
        sheet = options.get("sheet") or _EIOPA[volatility_adjustment]
        if sheet not in opened.sheets or (volatility_adjustment and sheet != _EIOPA[True]):
            raise DataError(
                Note(
                    f"{opened.name}: give",
                    python=f"volatility_adjustment, or one sheet of {opened.sheets}.",
                    shell=f"a workbook with the sheet {sheet}, or leave out --volatility-adjustment.",
                )
            )
        return _eiopa(opened, country or "Euro", sheet)
    if country or volatility_adjustment:
        raise DataError(
            Note(
                f"{opened.name}: this is not EIOPA's workbook, so leave out",
                python="country and volatility_adjustment.",
                shell="--country and --volatility-adjustment.",
            )
        )
    table = read_table(opened, "curve", _COLUMNS, options)
    table.expect(("maturity", "rate"))
    maturity, rate = parse_numbers(table, "maturity"), parse_numbers(table, "rate", signed=True, percent=True)
    if re.search("%|per ?cent", table.title.lower()) and not table.cells["rate"].str.endswith("%").any():
        # Excel holds a cell that shows 2% as 0.02.
        table.refuse(
            np.full(len(rate), np.abs(rate).max() <= HIGHEST_RATE),
            "the heading says per cent, but the rates may be fractions: write 2% in each cell, or 0.02 under "
            "a heading without it",
        )
        rate = rate / 100
    table.refuse((maturity <= 0) | (maturity > 1000), "maturity is a number of years above 0", "maturity")
    table.refuse((rate < LOWEST_RATE) | (rate > HIGHEST_RATE), RATE_RANGE, "rate")
    table.refuse_duplicates(pd.DataFrame({"maturity": maturity}))
    return pd.Series(rate, pd.Index(maturity, name="maturity"), name="rate").sort_index()


def _eiopa(book: Workbook, country: str, sheet: str) -> pd.Series:
    rows = book.values(sheet)
    top = next((i for i, row in enumerate(rows[:-1]) if "Euro" in row), None)
    if top is None:
        raise DataError(f"{book.name}: the sheet {sheet} has no row of countries.")
    first = rows[top].index("Euro")
    names = {i: str(name) for i, name in enumerate(rows[top]) if i >= first and name}
    found = [
        i
        for i, name in names.items()
        if country.lower() in (name.lower(), str(rows[top + 1][i]).split("_")[0].lower())
    ]
    if not found:
        raise DataError(f"{book.name}: no curve for {country!r}. It has {', '.join(names.values())}.")
    rates = {float(row[first - 1]): row[found[0]] for row in rows[top:] if isinstance(row[first - 1], Real)}
    if not rates or not all(isinstance(rate, Real) for rate in rates.values()):
        raise DataError(f"{book.name}: the sheet {sheet} has no complete curve for {country}.")
    return pd.Series(rates, name="rate", dtype=float).rename_axis("maturity")
