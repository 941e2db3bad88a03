"""Columns of text to dates. An order of day and month, or a century, is never guessed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from mortality_ppl.data.tables import words
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, state

_TIME = re.compile(r"(t|,? +|:)\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$")
_NUMBERS = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_YEAR_FIRST = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[.,]0+|t[\d.+z]+)?")
_YEAR_LAST = re.compile(r"(\d\d)(\d\d)((?:19|20)\d\d)")  # 19 and 20 are no months, so the two never clash
_SERIAL = re.compile(r"(\d{3,5}|2958465)(?:[.,]\d+)?")
_DAYS = re.compile(r"(-?\d{1,5})(?:[.,]\d+)?")
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|del?|den)\b")
_EXCEL_ORIGIN = date(1899, 12, 30).toordinal()
_YEARS = range(1800, 2200)
_NEVER = 9000  # systems write "no end" as 9999-12-31
_LONGEST_LIFE = 115
# How many years before and after today a year of two digits can lie. The other columns are past events.
_REACH = {"start_date": (85, 50), "end_date": (30, 85)}
_PAST_EVENT = (90, 9)


@dataclass(frozen=True)
class DateOptions:
    """``century`` has, by column, the first of the hundred years in which its two-digit years lie.

    A bare number counts days from the ``origin``.
    """

    dayfirst: bool | None = None
    century: Mapping[str, int] | None = None
    origin: str | None = None


class _Written(NamedTuple):
    """A date's numbers. In the forms "slashes" and "stops", day and month stand as written, unsettled."""

    form: Literal["blank", "unreadable", "plain", "named", "serial", "slashes", "stops"]
    year: int = -1
    month: int = 0
    day: int = 0


def parse_dates(table: Table, columns: Sequence[str], options: DateOptions) -> dict[str, np.ndarray]:
    """Those of ``columns`` that are there, with NaT for a blank. They share one order of day and month."""
    if not (names := [name for name in columns if name in table]):
        return {}
    centuries = _centuries(table, options, names)
    written = {name: _written(table, name, options.origin) for name in names}
    dayfirst = _proven_order(pd.concat(written.values())) if options.dayfirst is None else options.dayfirst
    dates: dict[str, np.ndarray] = {}
    # Births come last, since the other dates tell their century.
    for name in sorted(names, key=lambda name: name == "birth_date"):
        _note_excel(table, name, written[name])
        parts = _in_order(table, name, written[name], dayfirst)
        if (parts["year"].between(0, 99)).any():
            parts["year"] = _with_century(table, name, parts["year"].to_numpy(), centuries.get(name), dates)
        dates[name] = _assembled(table, name, parts)
    return {name: dates[name] for name in names}


def parse_day(given: Any) -> pd.Timestamp:
    """A study's first or last day, which must leave no doubt."""
    written = _split(given) if isinstance(given, str) else _Written("unreadable")
    either_way = written.form in ("slashes", "stops") and written.day != written.month
    if 0 <= written.year < 100 or (either_way and max(written.day, written.month) <= 12):
        raise DataError(f"The day {given!r} can be read in two ways. Write it as 2015-12-31.")
    return pd.Timestamp(given)


def _written(table: Table, name: str, origin: str | None) -> pd.DataFrame:
    """Each row's `_Written`."""
    codes, labels = pd.factorize(table.cells[name])
    zero = None if origin is None else parse_day(origin).toordinal()
    parts = pd.DataFrame([_split(label, zero) for label in labels]).iloc[codes]
    problem = Note(
        f"{name} is a bare number, and programs count days from different dates. For Excel's pass",
        Option("date_origin", "1899-12-30"),
        ". SAS and Stata count from 1960-01-01, and R from 1970-01-01",
    )
    serial = (parts["form"] == "serial") & (parts["year"] < _NEVER)
    negative = table.cells[name].str.startswith("-").to_numpy() & (parts["form"] == "unreadable")
    table.refuse((serial | negative) & (origin is None and not table.from_workbook), problem, name)
    return parts


def _split(label: str, origin: int | None = None) -> _Written:
    if origin is not None and (found := _DAYS.fullmatch(label)):
        day = date.fromordinal(origin + int(found[1]))
        return _Written("plain", day.year, day.month, day.day)
    if words.is_missing(label):
        return _Written("blank")
    text = _TIME.sub("", " ".join(label.lower().split()))
    if found := _NUMBERS.fullmatch(text):
        first, mark, second, third = found.groups()
        if len(first) == 4:
            return _Written("plain", int(first), int(second), int(third))
        if len(third) in (2, 4):
            return _Written("stops" if mark == "." else "slashes", _year(third), int(second), int(first))
    if found := _YEAR_LAST.fullmatch(text):
        return _Written("slashes", int(found[3]), int(found[2]), int(found[1]))
    if found := _YEAR_FIRST.fullmatch(text):
        return _Written("plain", _year(found[1]), int(found[2]), int(found[3]))
    if (found := _SERIAL.fullmatch(text)) and int(found[1]) not in _YEARS:
        day = date.fromordinal(_EXCEL_ORIGIN + int(found[1]))
        return _Written("serial", day.year, day.month, day.day)
    return _with_month_name(text)


def _year(digits: str) -> int:
    """Below 100 only if it was written with two digits."""
    return -1 if len(digits) == 4 and int(digits) < 100 else int(digits)


def _with_month_name(text: str) -> _Written:
    match re.findall(r"\d+|[^\W\d_]+", _FILLERS.sub(" ", words.unaccented(text))):
        case [year, month, day] if len(year) == 4 and year.isdecimal():
            pass
        case [day, month, year] if day.isdecimal():
            pass
        case [month, day, year]:
            pass
        case _:
            return _Written("unreadable")
    number = words.month_number(month)
    if number is None or not re.fullmatch(r"\d\d? (\d\d){1,2}", f"{day} {year}"):
        return _Written("unreadable")
    return _Written("named", _year(year), number, int(day))


def _proven_order(parts: pd.DataFrame) -> bool | None:
    """Whether the day comes first, if some date shows it. With full stops it always does."""
    if (parts["form"] == "stops").any():
        return True
    parts = parts[parts["form"] == "slashes"]
    # 15-03-14 proves nothing, as its year could stand first.
    if (parts["day"] > 12).any() and (parts["year"] > 31).any():
        return True
    return False if (parts["month"] > 12).any() and (parts["day"] <= 12).all() else None


def _in_order(table: Table, name: str, parts: pd.DataFrame, dayfirst: bool | None) -> pd.DataFrame:
    unsettled = parts["form"].isin(["slashes", "stops"])
    problem = f"{name} seems to start with a year of two digits. Write it with four, as in 1960-12-31"
    table.refuse(unsettled & (parts["day"] > 31) & (parts["year"] < 32), problem, name)
    if dayfirst is None:
        question = Note(
            f"{name} could have the day or the month first. If its year is last, pass",
            Option("dayfirst", True),
            "or",
            Option("dayfirst", False),
        )
        table.refuse(unsettled & ((parts["day"] != parts["month"]) | (parts["year"] < 32)), question, name)
    swapped = (unsettled & (not dayfirst)).to_numpy()
    day = np.where(swapped, parts["month"], parts["day"])
    month = np.where(swapped, parts["day"], parts["month"])
    order = "day" if dayfirst else "month"
    problem = f"{name} is not a date with the {order} first. All of a file's dates need the same order"
    table.refuse(unsettled & (month > 12) & (day <= 12), problem, name)
    return parts.assign(day=day, month=month)


def _note_excel(table: Table, name: str, parts: pd.DataFrame) -> None:
    typed = parts[parts["form"].isin(["plain", "serial"]) & (parts["year"] < _NEVER)]
    text = parts[parts["form"].isin(["slashes", "stops"])]
    left_as_text = len(text) and (text[["day", "month"]].max(axis=1) > 12).all()
    if left_as_text and (typed["day"] <= 12).all() and (typed["day"] != typed["month"]).any():
        note(
            f"{table.name}: {name} has two forms, which part at the 12th of the month. A spreadsheet may "
            "have swapped the day and the month of the dates up to the 12th: check them against the source."
        )


def _centuries(table: Table, options: DateOptions, columns: list[str]) -> dict[str, int]:
    given = options.century or {}
    for name, year in given.items() if isinstance(given, Mapping) else [("", given)]:
        if name not in columns or not re.fullmatch(r"(18|19|20)\d\d", str(year)):
            problem = f"{table.name}: a century needs one of {', '.join(columns)}, and a year, as in"
            raise DataError(Note(problem, Option("century", {columns[0]: 1900}), "."))
    return {name: int(year) for name, year in given.items()}


def _with_century(
    table: Table, name: str, year: np.ndarray, century: int | None, others: Mapping[str, np.ndarray]
) -> np.ndarray:
    short = (year >= 0) & (year < 100)
    earliest, latest = (century, century + 99) if century else _possible_years(name, others)
    early = earliest + (year - earliest) % 100
    doubtful = short & (early + 100 <= latest)
    if doubtful.any():
        problem = Note(
            f"the century of {name} is in doubt. Give the first of the hundred years that it lies in: for "
            f"{early[doubtful][0]} pass",
            Option("century", {name: int(early[doubtful].min())}),
            f", and for {early[doubtful][0] + 100}",
            Option("century", {name: int(early[doubtful].max()) + 1}),
        )
        table.refuse(doubtful, problem, name)
    span = f"{early[short].min()} to {early[short].max()}"
    state(f"{table.name}: the two-digit years of {name} are read as {span}.")
    return np.where(short, early, year)


def _possible_years(name: str, others: Mapping[str, np.ndarray]) -> tuple[np.ndarray | int, np.ndarray | int]:
    """The earliest and the latest, for all rows or for each."""
    today = date.today().year
    if not name.endswith("birth_date"):
        before, after = _REACH.get(name, _PAST_EVENT)
        return today - before, today + after
    starts = ("entry_date", "issue_date", "start_date") if name == "birth_date" else ()
    entered = next((pd.DatetimeIndex(others[x]).year.to_numpy(float) for x in starts if x in others), np.nan)
    latest = np.fmin(entered, today).astype(int)
    # The lives of a book are alive today, and those of a study were at their entry.
    alive = today if "start_date" in others else latest
    return alive - _LONGEST_LIFE, latest


def _assembled(table: Table, name: str, parts: pd.DataFrame) -> np.ndarray:
    blank = (parts["form"] == "blank") | (parts["year"] > _NEVER)
    fields = parts[["year", "month", "day"]].reset_index(drop=True)
    possible = fields["year"].between(_YEARS[0], _YEARS[-1]) & (fields["day"] <= 31) & (fields["month"] <= 12)
    parsed = pd.to_datetime(fields.where(possible), errors="coerce").to_numpy()
    bad = np.isnat(parsed) & ~blank.to_numpy()
    problem = f"{name} is not a date such as 1960-12-31. Correct it, or if it means no date, pass"
    remedy = Option("recode", {name: {table.cells[name].iloc[bad.argmax()]: "NA"}})
    table.refuse(bad, Note(problem, remedy), name)
    return parsed
