"""The checked container of policies."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note

# --------------------
# Dates as times in years.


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


# --------------------
# The checked container of policies.

DATES = ("birth_date", "spouse_birth_date", "start_date", "end_date")
PRODUCTS = ("term", "whole_life", "endowment", "annuity")
BEFORE_RETIREMENT = ("deferred", "immediate", "none")
HIGHEST_MULTIPLIER = 20
_NAMED_ROWS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Policies:
    """Policies as `read_policies` returns them.

    Attributes
    ----------
    table
        Columns id (text), sex, age, benefit, product, term (NaN for life), count, premium, deferral, and any
        others that were given; in the order of the source, and indexed from 0. An age or a term that rests on
        a date is NaN until the book is valued.
    source, rows
        The name of the file, and each policy's row in it.
    products_assumed
        Whether the product was told by a header, such as monthly_pension, and not given.
    currency
        The code of the amounts' currency, such as "GBP", if the file gives it.
    notes
        What was assumed in reading them.

    Examples
    --------
    >>> book = mp.simulate_policies(3, seed=1)
    >>> len(book), "benefit" in book.table
    (3, True)
    """

    table: pd.DataFrame
    source: str
    rows: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    products_assumed: bool = False
    notes: tuple[str, ...] = ()
    currency: str | None = None

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        heading = f"Policies({len(self):,} rows, {self.table['count'].sum():,} lives, from {self.source})"
        return "\n".join([heading, *self.notes])


def describe_rows(book: Policies, mask: ArrayLike, *, ids: bool = False) -> str:
    """The file and the first few rows where ``mask`` is true. Only an error has ``ids``: notes are saved."""
    positions = np.flatnonzero(mask)
    named = [
        f"row {book.rows[i]}" + (f" (id {book.table['id'].iloc[i]})" if ids else "")
        for i in positions[:_NAMED_ROWS]
    ]
    more = f" and {positions.size - _NAMED_ROWS:,} more" if positions.size > _NAMED_ROWS else ""
    return f"{book.source}, {', '.join(named) or 'no rows'}{more}"


def refuse_rows(book: Policies, bad: ArrayLike, problem: str) -> None:
    if np.any(bad):
        raise DataError(Note(f"{describe_rows(book, bad, ids=True)}:", problem, "."))


def column(book: Policies, name: str, default: float = 0.0) -> np.ndarray:
    """As numbers, with the ``default`` where it is blank or absent."""
    if name not in book.table:
        return np.full(len(book), float(default))
    values = book.table[name].to_numpy(float)
    return np.where(np.isnan(values), default, values)


def has_second_life(book: Policies) -> np.ndarray:
    """Whether each policy has a spouse's pension, or pays on the first of two deaths."""
    return (column(book, "spouse_share") > 0) | (column(book, "first_death") > 0)


def life_numbers(book: Policies) -> np.ndarray:
    """For each row, the position of the first one with its life_id. A row without one is its own life."""
    rows = np.arange(len(book))
    if "life_id" not in book.table:
        return rows
    codes = pd.factorize(book.table["life_id"])[0]
    return np.where(book.table["life_id"] == "", rows, np.unique(codes, return_index=True)[1][codes])


def check_lives(book: Policies) -> None:
    """Rows with one life_id must describe one person."""
    if "life_id" in book.table:
        first, (age, count) = life_numbers(book), (column(book, name) for name in ("age", "count"))
        sex = book.table["sex"].to_numpy()
        odd = (sex != sex[first]) | (np.abs(age - age[first]) > 1) | (count != count[first])
        refuse_rows(book, odd, "an earlier row has the same life_id, and another sex, age or count")


def label_key(label: object) -> str:
    """The same for labels that differ only in case, in their spaces, or as 1 and 1.0 do."""
    text = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text)


def label_positions(names: Sequence[str], labels: ArrayLike) -> np.ndarray:
    """Each label's position among the ``names``, or −1. The same spelling comes before the same key."""
    places = {label_key(name): i for i, name in enumerate(names)} | {name: i for i, name in enumerate(names)}
    codes, distinct = pd.factorize(np.asarray(labels, object), use_na_sentinel=False)
    return np.array([places.get(label, places.get(label_key(label), -1)) for label in distinct], int)[codes]


def group_labels(book: Policies, by: str | ArrayLike) -> np.ndarray:
    """A column, or the caller's own label for each row."""
    if isinstance(by, str) and by not in book.table:
        raise ValueError(f"cannot group by {by!r}: the policies have {', '.join(book.table)}")
    return book.table[by].to_numpy() if isinstance(by, str) else np.asarray(by)
