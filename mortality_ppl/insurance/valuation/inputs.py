"""The door for interest rates: a public function turns a rate, a list or a file into a `Curve` here, once."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from mortality_ppl.data.readers.curve import HIGHEST_RATE, LOWEST_RATE, RATE_RANGE, read_curve, warn_if_high
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.insurance.valuation.discount import Curve
from mortality_ppl.notes import keeps_notes

type Discount = float | pd.Series | Mapping[float, float] | Sequence[float] | np.ndarray | Source | Curve

_LONGEST_MATURITY = 1000


@keeps_notes
def as_curve(discount: Discount) -> Curve:
    if isinstance(discount, Curve):
        return discount
    if isinstance(discount, str | os.PathLike | pd.DataFrame):
        discount = read_curve(discount)
    flat = isinstance(discount, Real)
    rates = pd.Series([discount] if flat else discount, dtype=float)
    if not isinstance(discount, pd.Series | Mapping):
        rates.index = rates.index + 1
    rates = rates.sort_index()
    _check(rates)
    if not getattr(discount, "attrs", None):  # a reader has given its own warnings
        warn_if_high("discount", rates)
    return Curve(rates.index.to_numpy(float), rates.to_numpy(), flat)


def _check(rates: pd.Series) -> None:
    if rates.empty or not rates.between(LOWEST_RATE, HIGHEST_RATE).all():
        raise ValueError(f"discount: {RATE_RANGE}")
    maturities = rates.index
    numeric = maturities.dtype.kind in "iuf"
    if (
        not numeric
        or maturities.has_duplicates
        or not 0 < maturities[0] <= maturities[-1] <= _LONGEST_MATURITY
    ):
        raise ValueError("discount: index the curve by distinct maturities in years, above 0")
