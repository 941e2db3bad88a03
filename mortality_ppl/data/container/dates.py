"""Dates as times in years."""

import numpy as np
import pandas as pd


def years_between(first: pd.Series | pd.Timestamp, last: pd.Series | pd.Timestamp) -> np.ndarray:
    """By calendar months, so that an anniversary, or one month's end to another's, is exact. NaT gives
    NaN.
    """
    return (_months(last) - _months(first)) / 12


def calendar_time(date: pd.Timestamp) -> float:
    """2026.5 for the middle of 2026. Both 31 December and 1 January are the turn of the year."""
    return float(np.round(_months(date) / 12 - (date.day_of_year == 1) / 372, 9).item())


def _months(dates: pd.Series | pd.Timestamp) -> np.ndarray:
    """Up to the end of the day. Every month's last day counts as its 31st."""
    days = pd.DatetimeIndex(np.atleast_1d(dates))
    return np.asarray(12.0 * days.year + days.month - 1 + np.where(days.is_month_end, 31, days.day) / 31)
