"""The lives of a book, placed in a fit or a life table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mortality_ppl.data.container.mortality import age_groups
from mortality_ppl.data.container.policies import Policies, column, describe_rows, refuse_rows
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.single_ages import Closure, table_ages, yearly_mortality
from mortality_ppl.insurance.valuation.dating import Moment
from mortality_ppl.notes import Note, Option, note

MAX_AGE = 120


class _People(NamedTuple):
    """The policyholders or the spouses. Each has a row of the book; the rest are positions or years."""

    rows: np.ndarray
    sex: np.ndarray
    age: np.ndarray
    risk_class: np.ndarray
    duration: np.ndarray


class _Mixtures(NamedTuple):
    """For each of some ``rows`` of the book, the ``keys`` of a few statuses, and its ``shares`` of them."""

    rows: np.ndarray
    keys: np.ndarray
    shares: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return self.keys[self.shares > 0]

    def numbered(self, known: np.ndarray, first: int = 0) -> _Mixtures:
        """With each key replaced by its position among the ``known`` ones, counted from ``first``."""
        return self._replace(keys=first + np.searchsorted(known, self.keys))

    def matrix(self, size: tuple[int, int]) -> Any:
        person, corner = np.nonzero(self.shares)
        places = (self.rows[person], self.keys[person, corner])
        return sparse.csr_array((self.shares[person, corner], places), size)


@dataclass(frozen=True, eq=False)
class Lives:
    """A *cell* has one ``sex``, whole ``age``, ``risk_class`` and whole ``duration``, each as a number.

    A *status* is that a life in a cell is alive, or, after all the cells, that both of one of the ``pairs``
    of cells are. ``own``, ``spouse`` and ``both`` are sparse, (policy, status): a life between two birthdays
    is a mixture of the cells on either side.
    """

    sex: np.ndarray
    age: np.ndarray
    risk_class: np.ndarray
    duration: np.ndarray
    pairs: np.ndarray
    own: Any
    spouse: Any
    both: Any

    @classmethod
    def of(cls, book: Policies, fit: Projection, extrapolate: bool) -> Lives:
        """Refuse other sexes or classes and, unless told to ``extrapolate``, ages outside the rates."""
        holders, spouses = _people(book, fit, extrapolate)
        # Cover that has yet to start has a negative duration, so that its select period begins with it.
        wait = int(np.ceil(max(-holders.duration.min(), 0))) if fit.select_years else 0
        shape = (len(fit.data.deaths["sex"]), MAX_AGE + 1, len(fit.classes) or 1, wait + fit.select_years + 1)
        own = _corners(holders, wait, shape)
        spouse = _corners(spouses, wait, shape)

        cells = np.unique(np.concatenate([own.used, spouse.used]))
        own = own.numbered(cells)
        spouse = spouse.numbered(cells)
        both = _couples(own, spouse, len(cells))
        pairs = np.unique(both.used)
        both = both.numbered(pairs, first=len(cells))

        sex, age, risk_class, duration = np.unravel_index(cells, shape)
        size = (len(book), len(cells) + len(pairs))
        return cls(
            sex=sex,
            age=age,
            risk_class=risk_class,
            duration=duration - wait,
            pairs=np.column_stack(np.divmod(pairs, len(cells))),
            own=own.matrix(size),
            spouse=spouse.matrix(size),
            both=both.matrix(size),
        )

    @property
    def cells(self) -> int:
        return len(self.age)

    def in_groups(self, values: xr.DataArray) -> np.ndarray:
        """One year's (chain, draw, year, sex, age, ...) as (draw, cell, ...), from the nearest age group."""
        group = np.maximum(np.searchsorted(values["age"].values, self.age, side="right") - 1, 0)
        return values.values.reshape(-1, *values.shape[3:])[:, self.sex, group]

    def probabilities(self, fit: Projection, moment: Moment, years: int, closure: Closure) -> np.ndarray:
        """q along each cohort: (draw, cell, time). A year that spans two calendar years takes from both."""
        lowest = table_ages(fit, MAX_AGE)[0]
        # The table need not be closed for ages that nobody reaches in time.
        top = int(np.clip(self.age.max() + years, lowest + 1, MAX_AGE))
        calendar = moment.year + np.arange(years + (moment.part > 0))
        surviving = np.ones((years, fit.draws, self.cells))
        for risk_class, duration in np.ndindex(len(fit.classes) or 1, fit.select_years + 1):
            variant = fit.variant(risk_class, duration)
            tables = yearly_mortality(variant, calendar, rule=None, closure=closure, max_age=top)
            for elapsed, (_, table) in enumerate(tables):
                q = table.reshape(-1, *table.shape[2:])
                # This calendar year holds the start of one year from the valuation, and the end of the last.
                for time, part in ((elapsed, 1 - moment.part), (elapsed - 1, moment.part)):
                    if not part or not 0 <= time < years:
                        continue
                    durations = np.clip(self.duration + time, 0, fit.select_years)
                    chosen = (self.risk_class == risk_class) & (durations == duration)
                    ages = np.clip(self.age[chosen] + time - lowest, 0, q.shape[-1] - 1)
                    surviving[time][:, chosen] *= (1 - q[:, self.sex[chosen], ages]) ** part
        return np.subtract(1, surviving.transpose(1, 2, 0), order="C")


def survival(q: np.ndarray) -> np.ndarray:
    """The probabilities of being alive at times 0, 1, ..., from q along the last axis."""
    alive = np.ones((*q.shape[:-1], q.shape[-1] + 1))
    np.subtract(1, q, out=alive[..., 1:])
    return np.cumprod(alive, axis=-1, out=alive)


def _people(book: Policies, fit: Projection, extrapolate: bool) -> tuple[_People, _People]:
    """The policyholders and the spouses."""
    classes = _classes(book, fit)
    durations = _durations(book, fit)
    everyone = np.arange(len(book))
    sex, age = _placed(book, "", everyone, fit, extrapolate)
    holders = _People(everyone, sex, age, classes, durations)
    # A spouse was not selected, and is taken to be in the annuitant's class.
    married = np.flatnonzero(column(book, "spouse_share") > 0)
    sex, age = _placed(book, "spouse_", married, fit, extrapolate)
    return holders, _People(married, sex, age, classes[married], np.full(len(married), np.inf))


def _corners(people: _People, wait: int, shape: tuple[int, ...]) -> _Mixtures:
    """Three cells for each life, as places in an array of this ``shape``: (sex, age, class, duration).

    They are the corners of the triangle of whole ages and durations that holds the life. So a life that
    entered at a whole age mixes only cells that entered at that age.
    """
    ultimate = shape[-1] - 1
    age, age_part = _whole_and_part(people.age)
    duration, duration_part = _whole_and_part(np.clip(people.duration + wait, 0, ultimate))
    birthday_first = age_part >= duration_part
    ages = np.column_stack([age, age + birthday_first, age + 1])
    durations = np.column_stack([duration, duration + ~birthday_first, duration + 1])
    larger = np.maximum(age_part, duration_part)
    smaller = np.minimum(age_part, duration_part)
    shares = np.column_stack([1 - larger, larger - smaller, smaller])
    cells = (
        people.sex[:, None],
        np.minimum(ages, MAX_AGE),
        people.risk_class[:, None],
        np.minimum(durations, ultimate),
    )
    return _Mixtures(people.rows, np.ravel_multi_index(cells, shape), np.where(shares > 1e-8, shares, 0.0))


def _whole_and_part(years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole, part = np.divmod(np.round(years, 9), 1)
    return whole.astype(int), part


def _couples(own: _Mixtures, spouse: _Mixtures, cells: int) -> _Mixtures:
    """Each of an annuitant's three cells with each of the spouse's. The key is own × ``cells`` + spouse."""
    married = spouse.rows
    keys = own.keys[married, :, None] * cells + spouse.keys[:, None]
    shares = own.shares[married, :, None] * spouse.shares[:, None]
    return _Mixtures(married, keys.reshape(-1, 9), shares.reshape(-1, 9))


def _placed(
    book: Policies, who: str, rows: np.ndarray, fit: Projection, extrapolate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The position of each one's sex, and the age. ``who`` is the prefix of their columns."""
    if not len(rows):
        return np.zeros(0, int), np.zeros(0)
    sexes = fit.data.deaths["sex"].values.tolist()
    ages, widths = age_groups(fit.data)
    lowest = ages[0]
    end = ages[-1] + widths[-1]
    sex = pd.Index(sexes).get_indexer(book.table[f"{who}sex"])
    age = column(book, f"{who}age", np.nan)
    chosen = np.isin(np.arange(len(book)), rows)
    refuse_rows(book, chosen & (sex < 0), f"the rates cover only {' and '.join(sexes)} lives")
    refuse_rows(book, chosen & ~(age < MAX_AGE + 1), f"the {who}age is above {MAX_AGE}")
    covered_from = age + np.maximum(-column(book, "duration"), 0)
    outside = chosen & ((covered_from < lowest - 1e-9) | (age >= end))
    if outside.any():
        span = f"{lowest} and over" if np.isinf(end) else f"{lowest} to {end - 1:.0f}"
        problem = (
            f"{describe_rows(book, outside)}: {who}age {age[outside][0]:.4g} is outside the rates' ages, "
            f"{span}."
        )
        rule = f"lives under {lowest} the rate at {lowest}, and older ones the closure's"
        if not extrapolate:
            advice = f"{problem} Fit more ages, or give {rule}, with"
            raise DataError(Note(advice, Option("extrapolate", True), "."))
        note(f"{problem} Extrapolating, which gives {rule}.")
    return sex[rows], age[rows]


def _classes(book: Policies, fit: Projection) -> np.ndarray:
    if not fit.classes:
        if "risk_class" in book.table and book.table["risk_class"].nunique() > 1:
            note(
                f"{book.source} has risk classes and the rates have none, so all classes take the same rates."
            )
        return np.zeros(len(book), int)
    found = pd.Index(fit.classes).get_indexer(book.table.get("risk_class", np.full(len(book), "")))
    refuse_rows(book, found < 0, f"the table needs a risk_class, one of {', '.join(fit.classes)}")
    return found


def _durations(book: Policies, fit: Projection) -> np.ndarray:
    unknown = np.isnan(column(book, "duration", np.nan))
    if fit.select_years and unknown.any():
        note(
            f"{describe_rows(book, unknown)}: no duration or start date, so taken as just selected. If they "
            "have been in force for longer, their mortality is too low."
        )
    return column(book, "duration")
