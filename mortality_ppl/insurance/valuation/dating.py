"""The valuation date, and a book's dates as times from it."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortality_ppl.data.policies import (
    DATES,
    Policies,
    calendar_time,
    describe_rows,
    has_second_life,
    refuse_rows,
    years_between,
)
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, state
from mortality_ppl.projection.base import Projection, checked_years
from mortality_ppl.projection.populations import is_simulated

type Date = str | datetime.date | np.datetime64

_WRITTEN_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class ValuationDate:
    """The valuation lies this ``fraction`` of the way through ``year``.

    A table for any year may need no ``date``. ``given`` is False for a date that we chose.
    """

    date: datetime.date | None
    year: int
    fraction: float
    given: bool

    @classmethod
    def of(
        cls, fit: Projection, year: int | None, date: Date | None, curve_date: Date | None = None
    ) -> ValuationDate:
        if year is None and date is None:
            date = curve_date
        if year is not None and not isinstance(year, int | np.integer):
            raise ValueError(f"year must be one whole calendar year, such as 2030, not {year!r}")
        if date is None:
            return cls._start_of(fit, year)
        if year is not None:
            raise ValueError("give a year or a valuation date, not both")
        if not isinstance(date, datetime.date | np.datetime64) and not _WRITTEN_DATE.fullmatch(str(date)):
            raise ValueError(f"the valuation date must be written as 2026-12-31, not {date!r}")
        day = pd.Timestamp(date)
        time = calendar_time(day)
        year = int(checked_years(fit, int(time))[0])
        return cls(day.date(), year, fraction=time % 1, given=True)

    @classmethod
    def _start_of(cls, fit: Projection, year: int | None) -> ValuationDate:
        given = year is not None
        now = datetime.date.today().year
        if not (given or fit.timeless or is_simulated(fit)) and fit.next_year < now:
            year_end = datetime.date(now - 1, 12, 31)
            text = f"The valuation is at the latest year end, {year_end}. For another date, pass"
            state(text, Option("valuation_date"), ".")
            return cls(year_end, now, fraction=0.0, given=False)
        year = int(checked_years(fit, fit.next_year if year is None else year)[0])
        date = datetime.date(year, 1, 1) if given or not fit.timeless else None
        return cls(date, year, fraction=0.0, given=given)


def at_date(date: datetime.date | None) -> str:
    return "at any date, as the table has no years" if date is None else f"at {date}"


def year_from(date: datetime.date | None) -> str:
    return "in any year, as the table has none" if date is None else f"in the year from {date}"


def dated(book: Policies, as_of: ValuationDate) -> Policies:
    """The same book with its ages, durations, deferrals and terms in years from the valuation date."""
    if not any(name in book.table for name in DATES):
        return book
    if not as_of.given:
        if _dates_only_repeat_ages(book):
            return book
        problem = f"{book.source} has dates, so it needs the valuation's, as in"
        raise DataError(Note(problem, Option("valuation_date", "2026-12-31"), "."))
    now = pd.Timestamp(as_of.date)
    table = book.table.copy()
    since = {name: years_between(table[name], now) for name in DATES if name in table}
    if "start_date" in since:
        _set_start(table, since["start_date"])
    for name, column in (("birth_date", "age"), ("spouse_birth_date", "spouse_age")):
        if name in since:
            refuse_rows(book, since[name] < 0, f"{name} is after the valuation date")
            differs = np.abs(since[name] - table[column]) > 1.01
            problem = Note(
                f"{column} and {name} differ by over a year at {as_of.date}. Check the valuation date, or "
                "pass over the column that is wrong, as in",
                Option("ignore", [column]),
            )
            refuse_rows(book, differs, problem)
            table[column] = np.where(np.isnan(since[name]), table[column], since[name])
    if "end_date" in since:
        _set_term(table, -since["end_date"])
    refuse_rows(book, table["age"].isna(), "the age needs start_date or birth_date")
    ended = (table["term"] == 0) & (book.table["term"] != 0) & (table["product"] != "whole_life")
    if ended.any():
        state(f"{describe_rows(book, ended)}: ended by {as_of.date}, so valued at 0.")
    paying = (table["product"] == "annuity") & (table["deferral"] == 0) & (table["premium"] > 0)
    refuse_rows(book, paying, "an annuity in payment has no premium")
    return replace(book, table=table)


def _dates_only_repeat_ages(book: Policies) -> bool:
    """Whether the book can be valued without a date, as it also has each age."""
    table = book.table
    if "start_date" in table or "end_date" in table or table["age"].isna().any():
        return False
    if "spouse_age" not in table:
        return True
    return bool(table.loc[has_second_life(book), "spouse_age"].notna().all())


def _set_term(table: pd.DataFrame, until_end: np.ndarray) -> None:
    """Set the term from the years until the end. It runs from today, or from a later start."""
    until_start = np.where(table["deferral"] > 0, table["deferral"], -table.get("duration", 0.0))
    left = np.maximum(until_end - np.fmax(until_start, 0), 0)
    table["term"] = np.where(np.isnan(left), table["term"], left)


def _set_start(table: pd.DataFrame, since: np.ndarray) -> None:
    """Set the duration, term and age from the years ``since`` the start. A later annuity is deferred."""
    table["duration"] = np.where(np.isnan(since), table.get("duration", np.nan), since)
    later = (table["product"] == "annuity") & (table["deferral"] == 0) & (since < 0)
    table["deferral"] = np.where(later, -since, table["deferral"])
    if "policy_term" in table:
        table["term"] = (table["policy_term"] - table["duration"].clip(lower=0)).clip(lower=0)
    if "age_at_entry" in table:
        table["age"] = (table["age_at_entry"] + since).clip(lower=0).fillna(table["age"])
