"""The reader for curves of interest rates."""

from __future__ import annotations

import re
from numbers import Real
from typing import Unpack

import numpy as np
import pandas as pd

from mortality_ppl.data.tables.dates import parse_day
from mortality_ppl.data.tables.doubts import settling
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import Options, Source, read_table
from mortality_ppl.data.tables.sources import Workbook, open_source
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, reader, state

_COLUMNS = {
    "maturity": ("term", "tenor", "year", "years"),
    "rate": ("spot", "spot_rate", "yield", "zero_rate", "zero_spot", "rate (%)", "spot_rate (%)"),
}
_EIOPA = {False: "RFR_spot_no_VA", True: "RFR_spot_with_VA"}
LOWEST_RATE, HIGHEST_RATE = -0.1, 0.5
HIGH_RATE = 0.1
_RATE_UNITS = {"fraction": 1, "percent": 100}
# By EIOPA's codes. The other countries in its workbook use the euro.
_OWN_CURRENCIES = (
    "GBP USD CHF BGN CZK DKK HUF ISK NOK PLN RON SEK RUB AUD BRL CAD CLP CNY COP HKD INR JPY MYR MXN NZD SGD "
    "ZAR KRW TWD THB TRY"
)
_CURRENCIES = {code[:2]: code for code in _OWN_CURRENCIES.split()} | {"UK": "GBP", "LI": "CHF"}
RATE_RANGE = f"a rate must lie between {LOWEST_RATE:g} and {HIGHEST_RATE:g}: write 2% as 0.02"


@settling(lambda curve: f"a rate of {curve.iloc[0]:.3%} at {curve.index[0]:g} year(s)")
@reader
def read_curve(
    source: Source,
    *,
    country: str | None = None,
    volatility_adjustment: bool = False,
    currency: str | None = None,
    rate_unit: str | None = None,
    curve_date: str | None = None,
    **options: Unpack[Options],
) -> pd.Series:
    """Read a curve of interest rates.

    Parameters
    ----------
    source
        A table with the columns maturity and rate (``0.02`` or ``2%``), or EIOPA's workbook.
    country
        In EIOPA's workbook, a name or a code.
    volatility_adjustment
        Whether to take EIOPA's curve with it.
    currency
        Such as "GBP". It chooses EIOPA's curve if no country is given. By default that is the euro's.
    rate_unit
        "percent" or "fraction", for a table's bare numbers. Any above 0.1 need it.
    curve_date
        The day that the curve is for, in place of the one that EIOPA gives. It is the default valuation date.
    **options
        ``columns``, ``recode``, ``decimal``, ``encoding`` and ``sheet``, as for `read_data`.

    Returns
    -------
    pandas.Series
        Annually compounded spot rates, as fractions, by maturity in years.

    Examples
    --------
    >>> mp.read_curve(pd.DataFrame({"maturity": [1, 10], "rate": ["2%", "2.5%"]})).tolist()
    [0.02, 0.025]
    """
    if rate_unit not in (None, *_RATE_UNITS):
        raise ValueError(f"rate_unit is percent or fraction, not {rate_unit!r}")
    dated = {"date": str(parse_day(curve_date).date())} if curve_date else {}
    opened = open_source(source, options.get("encoding"), "curve")
    if isinstance(opened, Workbook) and _EIOPA[False] in opened.sheets:
        sheet = str(options.get("sheet") or _EIOPA[volatility_adjustment])
        if sheet not in opened.sheets or (volatility_adjustment and sheet != _EIOPA[True]):
            problem = f"{opened.name}: it has the sheets {opened.sheets}."
            remedy = f"Give a workbook with the sheet {sheet}, or change the option"
            raise DataError(Note(problem, remedy, Option("volatility_adjustment"), "."))
        curve = _eiopa(opened, country, currency or "EUR", sheet)
        if sheet == _EIOPA[True]:
            state("The curve includes the volatility adjustment.")
            basic = _eiopa(opened, country, currency or "EUR", _EIOPA[False])
            curve.attrs["adjustment"] = (curve - basic).dropna().to_dict()
        curve.attrs |= dated
        return curve
    if country or volatility_adjustment:
        problem = f"{opened.name}: this is not EIOPA's workbook, so leave out"
        raise DataError(Note(problem, Option("country"), "and", Option("volatility_adjustment"), "."))
    table = _tenors_down(read_table(opened, "curve", _COLUMNS, options))
    table.expect(("maturity", "rate"))
    maturity, rate = _maturities(table), _rates(table, rate_unit)
    table.refuse((rate < LOWEST_RATE) | (rate > HIGHEST_RATE), RATE_RANGE, "rate")
    table.refuse_duplicates(pd.DataFrame({"maturity": maturity}))
    table.refuse(np.full(len(rate), not maturity.any()), "there is no maturity above 0", "maturity")
    curve = pd.Series(rate, pd.Index(maturity, name="maturity"), name="rate")[maturity > 0].sort_index()
    curve.attrs = {"rate_unit": "fraction", **dated}
    return curve


def _tenors_down(table: Table) -> Table:
    """From one row with a column for each tenor. The US Treasury's, such as "6 Mo", are its par yields."""
    tenors = [name for name in table.cells if re.fullmatch(r"[\d.]+ ?([dwmy][a-z]*)?", name)]
    if re.search(r"\bpar\b", table.title, re.I) or any(re.fullmatch(r"\d+ (mo|yr)", name) for name in tenors):
        problem = "these are par yields, and a valuation needs spot rates. Take a zero-coupon curve"
        raise DataError(f"{table.name}: {problem}.")
    if "maturity" in table or len(tenors) < 2:
        return table
    table.refuse(np.arange(len(table)) > 0, "this is a second curve. Keep the row of one day")
    cells = table.cells[tenors].melt(var_name="maturity", value_name="rate", ignore_index=False)
    return table.with_cells(cells[cells["rate"] != ""])


def _rates(table: Table, unit: str | None) -> np.ndarray:
    """As fractions."""
    rate = parse_numbers(table, "rate", signed=True, percent=True)
    bare = ~table.cells["rate"].str.endswith("%").to_numpy()
    if unit is not None:
        return np.where(bare, rate / _RATE_UNITS[unit], rate)
    choice = Note("Pass", Option("rate_unit", "percent"), "or", Option("rate_unit", "fraction"))
    if re.search("%|per ?cent", table.title.lower()) and bare.all():
        # Excel holds a cell that shows 2% as 0.02.
        doubt = Note("the heading says per cent, but the rates may be fractions.", choice)
        table.refuse(bare & (np.abs(rate).max() <= HIGHEST_RATE), doubt)
        return rate / 100
    doubt = Note(f"a rate above {HIGH_RATE:g} may be per cent: write 2% as 0.02, or give the unit.", choice)
    table.refuse(bare & (rate > HIGH_RATE), doubt, "rate")
    return rate


def _maturities(table: Table) -> np.ndarray:
    """In years, from numbers or from tenors such as 6M and 10Y."""
    parts = table.cells["maturity"].str.lower().str.extract(r"^(.*?) ?(?:([dwmy])[a-z]*)?$")
    numbers = parse_numbers(table.with_cells(table.cells.assign(maturity=parts[0])), "maturity")
    years = numbers / parts[1].map({"d": 365, "w": 365 / 7, "m": 12}).fillna(1).to_numpy(float)
    problem = "maturity looks like a calendar year: give the years from the valuation date, as in 1, 2, 3"
    table.refuse(years > 1000, problem, "maturity")
    return years


def _eiopa(book: Workbook, country: str | None, currency: str, sheet: str) -> pd.Series:
    rows = book.values(sheet)
    top = next((i for i, row in enumerate(rows[:-1]) if "Euro" in row), None)
    if top is None:
        raise DataError(f"{book.name}: the sheet {sheet} has no row of countries.")
    first = rows[top].index("Euro")
    names = {i: str(name) for i, name in enumerate(rows[top]) if i >= first and name}
    # Each curve has a label such as UK_31_12_2024_OIS_LLP_50.
    codes = {i: str(rows[top + 1][i]).split("_")[0].upper() for i in names}
    if country:
        found = [i for i, name in names.items() if country.upper() in (name.upper(), codes[i])]
    else:
        found = [i for i in names if _CURRENCIES.get(codes[i], "EUR") == currency.upper()]
        found.sort(key=lambda i: codes[i] == "LI")  # the franc's own curve is Switzerland's
    if not found:
        problem = f"{book.name}: no curve for {country or currency!r}. It has {', '.join(names.values())}."
        raise DataError(Note(problem, "Choose one with", Option("country"), "."))
    rates = {float(row[first - 1]): row[found[0]] for row in rows[top:] if isinstance(row[first - 1], Real)}
    if not rates or not all(isinstance(rate, Real) for rate in rates.values()):
        raise DataError(f"{book.name}: the sheet {sheet} has no complete curve for {names[found[0]]}.")
    curve = pd.Series(rates, name="rate", dtype=float).rename_axis("maturity")
    curve.attrs = {"rate_unit": "fraction", "currency": _CURRENCIES.get(codes[found[0]], "EUR")}
    if day := re.search(r"_(\d\d?)_(\d\d?)_(\d{4})(_|$)", str(rows[top + 1][found[0]])):
        curve.attrs["date"] = f"{day[3]}-{day[2]:0>2}-{day[1]:0>2}"
    return curve
