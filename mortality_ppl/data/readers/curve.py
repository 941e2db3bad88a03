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
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, reader

_COLUMNS = {
    "maturity": ("term", "tenor", "year", "years"),
    "rate": ("spot", "spot_rate", "yield", "zero_rate", "zero_spot", "rate (%)", "spot_rate (%)"),
}
_EIOPA = {False: "RFR_spot_no_VA", True: "RFR_spot_with_VA"}
LOWEST_RATE, HIGHEST_RATE = -0.1, 0.5
_HIGH_RATE = 0.1
ADJUSTED = Note("The curve includes the volatility adjustment.", caution=False)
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

    Examples
    --------
    >>> mp.read_curve(pd.DataFrame({"maturity": [1, 10], "rate": ["2%", "2.5%"]})).tolist()
    [0.02, 0.025]
    """
    opened = open_source(source, options.get("encoding"), "curve")
    if isinstance(opened, Workbook) and _EIOPA[False] in opened.sheets:
        sheet = options.get("sheet") or _EIOPA[volatility_adjustment]
        if sheet not in opened.sheets or (volatility_adjustment and sheet != _EIOPA[True]):
            raise DataError(
                Note(
                    f"{opened.name}: it has the sheets {opened.sheets}. Give a workbook with the sheet "
                    f"{sheet}, or change the option",
                    Option("volatility_adjustment"),
                    ".",
                )
            )
        if sheet == _EIOPA[True]:
            note(ADJUSTED)
        return _eiopa(opened, country or "Euro", sheet)
    if country or volatility_adjustment:
        raise DataError(
            Note(
                f"{opened.name}: this is not EIOPA's workbook, so leave out",
                Option("country"),
                "and",
                Option("volatility_adjustment"),
                ".",
            )
        )
    table = read_table(opened, "curve", _COLUMNS, options)
    table.expect(("maturity", "rate"))
    maturity, rate = _maturities(table), parse_numbers(table, "rate", signed=True, percent=True)
    if re.search("%|per ?cent", table.title.lower()) and not table.cells["rate"].str.endswith("%").any():
        # Excel holds a cell that shows 2% as 0.02.
        table.refuse(
            np.full(len(rate), np.abs(rate).max() <= HIGHEST_RATE),
            "the heading says per cent, but the rates may be fractions: write 2% in each cell, or 0.02 under "
            "a heading without it",
        )
        rate = rate / 100
    table.refuse((rate < LOWEST_RATE) | (rate > HIGHEST_RATE), RATE_RANGE, "rate")
    table.refuse_duplicates(pd.DataFrame({"maturity": maturity}))
    table.refuse(np.full(len(rate), not maturity.any()), "there is no maturity above 0", "maturity")
    curve = pd.Series(rate, pd.Index(maturity, name="maturity"), name="rate")[maturity > 0].sort_index()
    if not maturity.all():
        note(Note(f"{table.name}: left out maturity 0, which discounts nothing.", caution=False))
    if not table.cells["rate"].str.endswith("%").any():
        warn_if_high(table.name, curve)
    return curve


def warn_if_high(name: str, rates: pd.Series) -> None:
    if (highest := rates.max()) > _HIGH_RATE:
        note(
            f"{name}: rates are read as fractions, so {highest:g} is {100 * highest:g}% interest. If you "
            f"mean {highest:g}%, write {highest / 100:g}."
        )


def _maturities(table: Table) -> np.ndarray:
    """In years, from numbers or from tenors such as 6M and 10Y."""
    parts = table.cells["maturity"].str.lower().str.extract(r"^(.*?) ?(?:([dwmy])[a-z]*)?$")
    numbers = parse_numbers(table.with_cells(table.cells.assign(maturity=parts[0])), "maturity")
    years = numbers / parts[1].map({"d": 365, "w": 365 / 7, "m": 12}).fillna(1).to_numpy(float)
    problem = "maturity looks like a calendar year: give the years from the valuation date, as in 1, 2, 3"
    table.refuse(years > 1000, problem, "maturity")
    return years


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
