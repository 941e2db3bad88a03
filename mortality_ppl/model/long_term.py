"""An expert's long-term rate of improvement.

It moves the forecast, and not the fit. In the year h after the data, the mean change of the log rate becomes

    (1 − b(h)) × the model's mean change + b(h) × log(1 − rate × taper(age)),

where b rises smoothly from 0 to 1 over the stated years. Every draw is moved alike, so the bands stay.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.readers.long_term import LARGEST_RATE
from mortality_ppl.model.components.base import Component, Draws
from mortality_ppl.model.grid import data_years, typical_ages
from mortality_ppl.model.noise import Noise, Stream
from mortality_ppl.model.terms import Offset, Term
from mortality_ppl.model.trend import Trend
from mortality_ppl.notes import Note, Option

type Rates = float | Mapping | pd.Series | xr.DataArray

HORIZON = 125
"""For how many years the model's mean change is kept with a fit. The last of them stands for all later."""
_LISTED_AGES = 6


@dataclass(frozen=True, kw_only=True)
class TrendWithLongTerm(Trend):
    """A trend family whose forecasts take a long-term rate. `StochasticTrend` documents the fields."""

    long_term_rate: Rates | None = None
    long_term_sd: float = 0.0
    long_term_years: int = 20
    long_term_taper: Sequence[float] = (85, 110)

    def __post_init__(self) -> None:
        if self.long_term_rate is not None:
            object.__setattr__(self, "long_term_rate", _checked_rates(self.long_term_rate))
        elif self.long_term_sd:
            raise ValueError("long_term_sd is the spread of a long_term_rate: give that too")
        if not 0 <= self.long_term_sd < LARGEST_RATE:
            raise _refusal(
                Option("long_term_sd"), f"is a yearly rate, such as 0.0025, not {self.long_term_sd!r}"
            )
        if not isinstance(self.long_term_years, int | np.integer) or not 1 <= self.long_term_years <= 100:
            raise _refusal(
                Option("long_term_years"),
                f"must be a whole number from 1 to 100, not {self.long_term_years!r}",
            )
        taper = np.atleast_1d(self.long_term_taper).tolist()
        if taper and not (len(taper) == 2 and None not in taper and 0 <= taper[0] < taper[1]):
            raise _refusal(
                Option("long_term_taper"),
                f"is two rising ages, such as (85, 110), or () for none, not {self.long_term_taper!r}",
            )
        object.__setattr__(self, "long_term_taper", tuple(taper))

    @property
    def notes(self) -> tuple[Note, ...]:
        """What every forecast under this trend says of its long-term rate."""
        if self.long_term_rate is None:
            return ()
        return (Note(f"The long-term improvement is {in_words(self)}.", caution=False),)


@dataclass(frozen=True, eq=False)
class LongTerm(Component):
    """``expected`` is the model's mean change in the `HORIZON` years after the data: (year, sex, age)."""

    trend: TrendWithLongTerm
    expected: np.ndarray

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Offset]:
        ahead = np.maximum(years - data_years(data)[-1], 0).astype(int)
        later = np.arange(ahead.max())
        gap = (
            target(self.trend, data, typical_ages(data))
            - self.expected[np.minimum(later, len(self.expected) - 1)]
        )
        moves = weights(self.trend, 1 + later)[:, None, None] * gap
        return [Offset(np.concatenate([np.zeros((1, *gap.shape[1:])), moves.cumsum(axis=0)])[ahead])]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        """The expert's own doubt: one error of the rate in each draw.

        No year of data reveals it, so a future without later surprises has none.
        """
        if np.isfinite(noise.random_years):
            return []
        error = self.trend.long_term_sd * noise.once(Stream.LONG_TERM, 1)
        reached = weights(self.trend, noise.years - data_years(data)[-1]).cumsum()
        return [Term(error, reached, _taper(self.trend, typical_ages(data)))]


def is_set(trend: Trend) -> TypeGuard[TrendWithLongTerm]:
    return isinstance(trend, TrendWithLongTerm) and trend.long_term_rate is not None


def weights(trend: TrendWithLongTerm, ahead: np.ndarray) -> np.ndarray:
    """b, so many years after the data. It starts and ends level."""
    way = np.clip(ahead / trend.long_term_years, 0, 1)
    return way**2 * (3 - 2 * way)


def target(trend: TrendWithLongTerm, data: MortalityData, ages: np.ndarray) -> np.ndarray:
    """The long-term change of the log rate a year: (sex, age)."""
    rates = xr.DataArray(trend.long_term_rate)
    rows = []
    for sex in data.deaths["sex"].values:
        if "sex" in rates.dims and sex not in rates["sex"].values:
            raise _refusal(Option("long_term_rate"), f"has no rate for the sex {sex}")
        own = rates.sel(sex=sex) if "sex" in rates.dims else rates
        if "age" in own.dims:
            rows.append(np.interp(ages, own["age"].values, own.values))
        else:
            rows.append(np.full(len(ages), own.item()))
    return np.log1p(-np.array(rows) * _taper(trend, ages))


def in_words(trend: TrendWithLongTerm) -> str:
    rates = xr.DataArray(trend.long_term_rate)
    if "sex" in rates.dims:
        text = " and ".join(f"{_by_age(rates.sel(sex=sex))} for {sex}s" for sex in rates["sex"].values)
    else:
        text = _by_age(rates)
    if trend.long_term_sd:
        text += f", give or take {_per_cent(trend.long_term_sd)}"
    text += f", reached over {trend.long_term_years} years"
    if trend.long_term_taper:
        text += ", and falling to none from age {:g} to {:g}".format(*trend.long_term_taper)
    return text


def _by_age(rates: xr.DataArray) -> str:
    lowest = _per_cent(rates.values.min())
    highest = _per_cent(rates.values.max())
    if lowest == highest:
        return f"{lowest} a year"
    if rates.size > _LISTED_AGES:
        return f"{lowest} to {highest} a year by age"
    each = [f"{_per_cent(rate)} at {age:g}" for age, rate in rates.to_series().items()]
    return f"by age ({', '.join(each)})"


def _per_cent(rate: float) -> str:
    """With two decimals, or the three that a rate such as 1.125% needs."""
    return f"{100 * rate:.3f}".removesuffix("0") + "%"


def _refusal(option: Option, problem: str) -> ValueError:
    return ValueError(Note(option, problem))


def _taper(trend: TrendWithLongTerm, ages: np.ndarray) -> np.ndarray:
    return np.interp(ages, trend.long_term_taper, [1.0, 0.0]) if trend.long_term_taper else np.ones(len(ages))


def _checked_rates(given: Rates) -> float | xr.DataArray:
    """One number, or numbers labelled by sex, by age or by both."""
    try:
        rates = float(given) if isinstance(given, Real) else _labelled(given)
    except (TypeError, ValueError) as error:
        raise _refusal(
            Option("long_term_rate"),
            "is a number, or numbers by sex or age, such as {'female': 0.0125, 'male': 0.015} "
            f"or {{60: 0.015, 90: 0.01}}, not {given!r}",
        ) from error
    if not np.size(rates) or not (np.abs(rates) < LARGEST_RATE).all():
        raise _refusal(
            Option("long_term_rate"),
            "is a yearly rate of improvement between -0.1 and 0.1, such as 0.015 for 1.5%, "
            f"with none missing, not {given!r}",
        )
    return rates


def _labelled(given: Any) -> xr.DataArray:
    if isinstance(given, Mapping) and given and all(isinstance(rates, Mapping) for rates in given.values()):
        by_sex = {sex: pd.Series(_with_numeric_ages(rates)) for sex, rates in given.items()}
        given = pd.concat(by_sex, names=["sex", "age"])
    elif isinstance(given, Mapping):
        given = pd.Series(_with_numeric_ages(given))
    if isinstance(given, pd.Series) and set(given.index.names) == {"sex", "age"} and given.notna().all():
        # Each sex may have its own ages.
        table = given.unstack("sex").sort_index()
        given = table.interpolate("index", limit_direction="both").unstack()
    if isinstance(given, pd.Series):
        if given.index.names == [None]:
            given = given.rename_axis("age" if given.index.dtype.kind in "iuf" else "sex")
        given = given.to_xarray()
    if not isinstance(given, xr.DataArray) or not set(given.dims) <= {"sex", "age"} & set(given.indexes):
        raise ValueError("the rates are not labelled by sex or age")
    if not all(labels.is_unique for labels in given.indexes.values()):
        raise ValueError("a sex or an age is given twice")
    rates = given.reset_coords(drop=True).astype(float)
    return rates.sortby("age") if "age" in rates.dims else rates


def _with_numeric_ages(rates: Mapping) -> dict:
    """The keys of a TOML or JSON table are texts."""
    return {int(key) if str(key).isdecimal() else key: rate for key, rate in rates.items()}
