"""From interest rates to discount factors."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np

from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note

_STALE_DAYS = 31


@dataclass(frozen=True, eq=False)
class Curve:
    """Annually compounded spot ``rates`` at rising ``maturities`` in years. A ``flat`` one has no end.

    ``basic`` is the same without the volatility adjustment, if it has one.
    """

    maturities: np.ndarray
    rates: np.ndarray
    flat: bool
    notes: tuple[str, ...] = ()
    currency: str | None = None
    date: datetime.date | None = None
    basic: Curve | None = None

    def check(self, currency: str | None, date: datetime.date | None) -> None:
        """Against the book's currency and the valuation's date, as far as they are known."""
        if currency and self.currency and currency != self.currency:
            problem = f"The book is in {currency}, and the curve for {self.currency}. Choose its curve with"
            raise DataError(Note(problem, Option("country"), "."))
        if date and self.date and abs((date - self.date).days) > _STALE_DAYS:
            raise DataError(
                Note(
                    f"The curve is that of {self.date}, and the valuation is at {date}. Give that day's "
                    "curve, or to use this one all the same, read it with",
                    Option("curve_date", str(date)),
                    ".",
                )
            )

    def factors(self, years: int, steps: int = 1) -> np.ndarray:
        """D(0, t), ``steps`` times a year up to ``years``.

        Forward rates are level between maturities, and after the last.
        """
        times = np.arange(years * steps + 1) / steps
        maturities = np.append(0.0, self.maturities)
        log_factors = -maturities * np.append(0.0, np.log1p(self.rates))
        last = maturities[-1]
        last_slope = (log_factors[-1] - log_factors[-2]) / (last - maturities[-2])
        if not self.flat and years > last:
            forward = np.expm1(-last_slope)
            text = f"The curve ends at {last:g} years, and then keeps its last forward rate, {forward:.2%}."
            note(Note(text, caution=False))
        beyond = np.maximum(times - last, 0)
        return np.exp(np.interp(times, maturities, log_factors) + last_slope * beyond)
