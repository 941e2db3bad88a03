"""From interest rates to discount factors."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from mortality_ppl.data.readers.curve import HIGHEST_RATE, LOWEST_RATE, RATE_RANGE, read_curve, warn_if_high
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.errors import DataWarning
from mortality_ppl.notes import note

type Discount = float | pd.Series | Mapping[float, float] | Sequence[float] | np.ndarray | Source


def as_rates(discount: Discount) -> Discount:
    """The curve in a file or table; rates themselves stay as they are."""
    return read_curve(discount) if isinstance(discount, str | os.PathLike | pd.DataFrame) else discount


def discount_factors(discount: Discount, years: int, steps: int = 1) -> np.ndarray:
    """D(0, t), ``steps`` times a year up to ``years``. Forward rates are level between maturities, and
    after.
    """
    times = np.arange(years * steps + 1) / steps
    discount = as_rates(discount)
    flat = isinstance(discount, Real)
    curve = pd.Series([discount] if flat else discount, dtype=float)
    if not isinstance(discount, pd.Series | Mapping):
        curve.index = curve.index + 1
    curve = curve.sort_index()
    if curve.empty or not curve.between(LOWEST_RATE, HIGHEST_RATE).all():
        raise ValueError(f"discount: {RATE_RANGE}")
    if (
        curve.index.dtype.kind not in "iuf"
        or not 0 < curve.index[0] <= curve.index[-1] <= 1000
        or curve.index.has_duplicates
    ):
        raise ValueError("discount: index the curve by distinct maturities in years, above 0")
    if not getattr(discount, "attrs", None):
        warn_if_high("discount", curve)
    maturities = np.append(0.0, curve.index)
    logs = -maturities * np.append(0.0, np.log1p(curve))
    if not flat and years > maturities[-1]:
        note(
            f"The curve ends at {maturities[-1]:g} years; its last forward rate is kept up to {years}.",
            DataWarning,
        )
    slope = (logs[-1] - logs[-2]) / (maturities[-1] - maturities[-2])
    return np.exp(np.interp(times, maturities, logs) + slope * np.maximum(times - maturities[-1], 0))
