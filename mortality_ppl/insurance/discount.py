"""Interest rates: reading curves, and the discount factors that follow."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Unpack

import numpy as np
import pandas as pd

from mortality_ppl.data.containers import Workbook, open_source
from mortality_ppl.data.numbers import parse_numbers
from mortality_ppl.data.reading import Options, Source, read_table
from mortality_ppl.errors import DataError, DataWarning, warn

type Discount = float | pd.Series | Mapping[float, float] | Sequence[float] | np.ndarray | Source

_COLUMNS = {
    "maturity": ("term", "tenor", "year", "years"),
    "rate": ("spot", "spot_rate", "yield", "zero_rate", "rate (%)", "spot_rate (%)"),
}
_EIOPA = {False: "RFR_spot_no_VA", True: "RFR_spot_with_VA"}
_LOWEST, _HIGHEST = -0.1, 0.5
_RANGE = f"a rate must lie between {_LOWEST:g} and {_HIGHEST:g}: write 2% as 0.02"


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
            raise DataError(f"{opened.name}: give volatility_adjustment, or one sheet of {opened.sheets}.")
        return _eiopa(opened, country or "Euro", sheet)
    if country or volatility_adjustment:
        raise DataError(
            "country and volatility_adjustment choose a curve in EIOPA's workbook, and this is not it."
        )
    table = read_table(opened, "curve", _COLUMNS, options)
    table.expect(("maturity", "rate"))
    maturity, rate = parse_numbers(table, "maturity"), parse_numbers(table, "rate", signed=True, percent=True)
    if re.search("%|per ?cent", table.title.lower()) and not table.cells["rate"].str.endswith("%").any():
        # Excel holds a cell that shows 2% as 0.02.
        table.refuse(
            np.full(len(rate), np.abs(rate).max() <= _HIGHEST),
            "the heading says per cent, but the rates may be fractions: write 2% in each cell, or 0.02 under "
            "a heading without it",
        )
        rate = rate / 100
    table.refuse((maturity <= 0) | (maturity > 1000), "maturity is a number of years above 0", "maturity")
    table.refuse((rate < _LOWEST) | (rate > _HIGHEST), _RANGE, "rate")
    table.refuse_duplicates(pd.DataFrame({"maturity": maturity}))
    return pd.Series(rate, pd.Index(maturity, name="maturity"), name="rate").sort_index()


def as_rates(discount: Discount) -> Discount:
    """The curve in a file or table; rates themselves stay as they are."""
    return read_curve(discount) if isinstance(discount, str | os.PathLike | pd.DataFrame) else discount


def discount_factors(discount: Discount, years: int) -> np.ndarray:
    """D(0, t) for t = 0 … ``years``. Forward rates are level between maturities, and after the last."""
    times = np.arange(years + 1)
    discount = as_rates(discount)
    flat = isinstance(discount, Real)
    curve = pd.Series([discount] if flat else discount, dtype=float)
    if not isinstance(discount, pd.Series | Mapping):
        curve.index = curve.index + 1
    curve = curve.sort_index()
    if curve.empty or not curve.between(_LOWEST, _HIGHEST).all():
        raise ValueError(f"discount: {_RANGE}")
    if (
        curve.index.dtype.kind not in "iuf"
        or not 0 < curve.index[0] <= curve.index[-1] <= 1000
        or curve.index.has_duplicates
    ):
        raise ValueError("discount: index the curve by distinct maturities in years, above 0")
    maturities = np.append(0.0, curve.index)
    logs = -maturities * np.append(0.0, np.log1p(curve))
    if not flat and years > maturities[-1]:
        warn(
            f"The curve ends at {maturities[-1]:g} years; its last forward rate is kept up to {years}.",
            DataWarning,
        )
    slope = (logs[-1] - logs[-2]) / (maturities[-1] - maturities[-2])
    return np.exp(np.interp(times, maturities, logs) + slope * np.maximum(times - maturities[-1], 0))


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
