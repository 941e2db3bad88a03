"""The lives of a book, placed in a fit or a life table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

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
        everyone, married = np.arange(len(book)), np.flatnonzero(column(book, "spouse_share") > 0)
        classes, since = _classes(book, fit), _durations(book, fit)
        # Cover that has yet to start has a negative duration, so that its select period begins with it.
        wait = int(np.ceil(max(-since.min(), 0))) if fit.select_years else 0
        classes_and_durations = (len(fit.classes) or 1, wait + fit.select_years + 1)
        shape = (len(fit.data.deaths["sex"]), MAX_AGE + 1, *classes_and_durations)
        # A spouse was not selected, and is taken to be in the annuitant's class.
        people = [("", everyone, since), ("spouse_", married, np.full(len(book), np.inf))]
        keys, shares = [], []
        for who, rows, duration in people:
            sex, age = _placed(book, who, rows, fit, extrapolate)
            ages, durations, share = _corners(age, duration[rows] + wait, fit.select_years + wait)
            keys.append(np.ravel_multi_index((sex[:, None], ages, classes[rows, None], durations), shape))
            shares.append(share)
        cells = np.unique(np.concatenate([key[share > 0] for key, share in zip(keys, shares, strict=True)]))
        own, spouse = (np.searchsorted(cells, key) for key in keys)
        pair = (own[married, :, None] * len(cells) + spouse[:, None]).reshape(-1, 9)
        joint = (shares[0][married, :, None] * shares[1][:, None]).reshape(-1, 9)
        pairs = np.unique(pair[joint > 0])

        def matrix(rows: np.ndarray, statuses: np.ndarray, share: np.ndarray) -> Any:
            i, j = np.nonzero(share)
            size = (len(book), len(cells) + len(pairs))
            return sparse.csr_array((share[i, j], (rows[i], statuses[i, j])), size)

        sex, age, risk_class, duration = np.unravel_index(cells, shape)
        return cls(
            sex,
            age,
            risk_class,
            duration - wait,
            np.column_stack(np.divmod(pairs, len(cells))),
            matrix(everyone, own, shares[0]),
            matrix(married, spouse, shares[1]),
            matrix(married, len(cells) + np.searchsorted(pairs, pair), joint),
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
        for kind, since in np.ndindex(len(fit.classes) or 1, fit.select_years + 1):
            variant = fit.variant(kind, since)
            for i, (_, q) in enumerate(
                yearly_mortality(variant, calendar, rule=None, closure=closure, max_age=top)
            ):
                for time, part in ((i, 1 - moment.part), (i - 1, moment.part)):
                    if part and 0 <= time < years:
                        now = (self.risk_class == kind) & (
                            np.clip(self.duration + time, 0, fit.select_years) == since
                        )
                        ages = np.clip(self.age[now] + time - lowest, 0, q.shape[-1] - 1)
                        surviving[time][:, now] *= (
                            1 - q.reshape(-1, *q.shape[2:])[:, self.sex[now], ages]
                        ) ** part
        return np.subtract(1, surviving.transpose(1, 2, 0), order="C")


def survival(q: np.ndarray) -> np.ndarray:
    """The probabilities of being alive at times 0, 1, ..., from q along the last axis."""
    alive = np.ones((*q.shape[:-1], q.shape[-1] + 1))
    np.subtract(1, q, out=alive[..., 1:])
    return np.cumprod(alive, axis=-1, out=alive)


def _corners(age: np.ndarray, duration: np.ndarray, select: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three whole ages and durations for each life, and their shares.

    They are the corners of the triangle that holds it. So a life that entered at a whole age mixes only cells
    that entered at that age.
    """
    (x, f), (d, g) = (np.divmod(np.round(each, 9), 1) for each in (age, np.clip(duration, 0, select)))
    ages = np.minimum(np.column_stack([x, x + (f >= g), x + 1]), MAX_AGE)
    durations = np.minimum(np.column_stack([d, d + (f < g), d + 1]), select)
    shares = np.column_stack([1 - np.maximum(f, g), np.abs(f - g), np.minimum(f, g)])
    return ages.astype(int), durations.astype(int), np.where(shares > 1e-8, shares, 0.0)


def _placed(
    book: Policies, who: str, rows: np.ndarray, fit: Projection, extrapolate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The position of each one's sex, and the age. ``who`` is the prefix of their columns."""
    if not len(rows):
        return np.zeros(0, int), np.zeros(0)
    sexes, (ages, widths) = fit.data.deaths["sex"].values.tolist(), age_groups(fit.data)
    sex, age = pd.Index(sexes).get_indexer(book.table[f"{who}sex"]), column(book, f"{who}age", np.nan)
    chosen, lowest, end = np.isin(np.arange(len(book)), rows), ages[0], ages[-1] + widths[-1]
    refuse_rows(book, chosen & (sex < 0), f"the rates cover only {' and '.join(sexes)} lives")
    refuse_rows(book, chosen & ~(age < MAX_AGE + 1), f"the {who}age is above {MAX_AGE}")
    covered_from = age + np.maximum(-column(book, "duration"), 0)
    if (outside := chosen & ((covered_from < lowest - 1e-9) | (age >= end))).any():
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
