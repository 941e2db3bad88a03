"""A life table's columns, and the period table of observed deaths with Chiang's variances.

Age is the last axis throughout, and sex the one before.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortality_ppl.data.mortality import MortalityData, age_groups, periods
from mortality_ppl.data.survival import MAX_AGE, infant_years, stationary_population, survival
from mortality_ppl.data.withheld import require_counts
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note, state
from mortality_ppl.projection.closure import converge
from mortality_ppl.projection.graduation import graduate

_FEWEST_DEATHS = 5  # in the open group
_POOLED_FROM = 80
_REFUSED_BELOW = 60
_ROUGH_BELOW = 75
_TRUSTED_FROM = 85  # an open group from this age on is closed by 1 / m, as publishers do
_THIN = 20  # deaths in the open group
_GRADUATED = 6  # top groups, so that the sparse young ones cannot disturb the closure
_RISE = 0.095  # of an adult's log death rate, a year of age


@dataclass(frozen=True, eq=False)
class Columns:
    """The table of a radix of 1. Nobody outlives its last row, where ``q`` is 1.

    Attributes
    ----------
    ages, widths
        Each row's lowest age and its width in years, which is infinite for an open group.
    m, q
        The central death rate, and the probability of dying within the row.
    a
        The mean years lived within the row by those who die in it.
    """

    ages: np.ndarray
    widths: np.ndarray
    m: np.ndarray
    a: np.ndarray
    q: np.ndarray

    @cached_property
    def alive(self) -> np.ndarray:
        """l, the survivors at the start of each row."""
        return survival(self.q[..., :-1])

    @property
    def dying(self) -> np.ndarray:
        """d."""
        return self.alive * self.q

    @property
    def lived(self) -> np.ndarray:
        """L, the person-years in each row."""
        return self.alive * self._years_each

    @cached_property
    def complete(self) -> np.ndarray:
        """e = T / l, the mean years left to live."""
        return self._summed(self._years_each)

    @cached_property
    def curtate(self) -> np.ndarray:
        """The mean whole years left to live. In a wider row, those who die leave half a year uncounted."""
        return self._summed(np.where(self.widths == 1, 1 - self.q, self._years_each - self.q / 2))

    def expectancy(self, complete: bool) -> np.ndarray:
        return self.complete if complete else self.curtate

    def from_age(self, age: int | None) -> Columns:
        if age is not None and (not isinstance(age, int | np.integer) or age not in self.ages):
            single = (self.widths[:-1] == 1).all()
            allowed = f"a whole number from {self.ages[0]} to {self.ages[-1]}"
            raise ValueError(
                f"age must be {allowed if single else f'one of {self.ages.tolist()}'}, not {age!r}"
            )
        rows = self.ages >= (age or 0)
        return Columns(
            self.ages[rows], self.widths[rows], self.m[..., rows], self.a[..., rows], self.q[..., rows]
        )

    def grouped(self, starts: np.ndarray) -> Columns:
        """The same lives in wider rows that begin at these ages. The last is open."""
        first = np.searchsorted(self.ages, starts)
        widths = np.append(np.diff(starts), np.inf)
        alive = np.maximum(self.alive[..., first], 1e-300)
        dying = np.add.reduceat(self.dying, first, axis=-1)
        lived = np.maximum(np.add.reduceat(self.lived, first, axis=-1), 1e-300)
        by_survivors = np.nan_to_num(widths, posinf=0.0) * (alive - dying)
        a = (lived - by_survivors) / np.maximum(dying, 1e-300)
        return Columns(starts, widths, dying / lived, a, dying / alive)

    @property
    def _years_each(self) -> np.ndarray:
        """The mean years that one who enters a row lives in it."""
        return np.nan_to_num(self.widths, posinf=0.0) * (1 - self.q) + self.a * self.q

    def _summed(self, each: np.ndarray) -> np.ndarray:
        """x(age) = each(age) + (1 − q(age)) x(the next age)."""
        values = each.copy()
        for row in reversed(range(len(self.ages) - 1)):
            values[..., row] += (1 - self.q[..., row]) * values[..., row + 1]
        return values


@dataclass(frozen=True, eq=False)
class Observed:
    """One year's ``columns`` (sex, age), the ``deaths`` behind each row, and each cause's ``shares``."""

    columns: Columns
    deaths: np.ndarray
    shares: np.ndarray

    def q_variance(self) -> np.ndarray:
        """q² (1 − q) / deaths."""
        q = self.columns.q
        return np.divide(q**2 * (1 - q), self.deaths, out=np.zeros_like(q), where=self.deaths > 0)

    def expectancy_variance(self) -> np.ndarray:
        """Chiang's, and for the open group that of 1 / m (Silcocks, Jenner and Reza, 2001)."""
        table = self.columns
        at_stake = table.widths[:-1] - table.a[..., :-1] + table.complete[..., 1:]
        variance = self.q_variance()
        variance[..., :-1] *= at_stake**2
        variance[..., -1] = table.complete[..., -1] ** 2 / self.deaths[..., -1]
        for row in reversed(range(len(table.ages) - 1)):
            variance[..., row] += (1 - table.q[..., row]) ** 2 * variance[..., row + 1]
        return variance


def period_of(data: MortalityData, year: int) -> int:
    """The year at which the counts for ``year`` stand: the nearest middle of a period that holds it."""
    known = periods(data)
    holding = known[(known["first"] <= year) & (year <= known["last"]) & float(year).is_integer()]
    if holding.empty:
        labels = known["label"].tolist()
        if data.pooled > 1:
            raise DataError(f"The data have the periods {', '.join(labels)}, and none holds {year}.")
        raise DataError(
            f"The data have the years {labels[0]} to {labels[-1]}, and not {year}. A fit reaches beyond them."
        )
    distance = np.abs(holding.index - year)
    nearest = holding["label"][distance == distance.min()]
    if len(nearest) > 1:
        choices = " or ".join(f"{middle} for {label}" for middle, label in nearest.items())
        raise DataError(f"Two periods hold {year} alike. Give {choices}.")
    if data.pooled > 1:
        middle, label = known.index[-1], known["label"].iloc[-1]
        state(f"The data pool {data.pooled} years, so a year stands for its period, as {middle} for {label}.")
    return int(nearest.index[0])


def period_label(data: MortalityData, year: int) -> str:
    """Such as "2019", or "2018-2020" for pooled data."""
    return str(year) if data.pooled == 1 else periods(data)["label"][period_of(data, year)]


def observed_table(data: MortalityData, year: int, cuts: np.ndarray, single_ages: bool) -> Observed:
    """``cuts`` is the part of each cause's death rate that is taken away."""
    ages, widths = age_groups(data)
    deaths, exposure = _counts(data, year)
    rates = deaths / exposure[..., None]
    m = rates.sum(axis=-1)
    deaths = deaths.sum(axis=-1)
    # A row without deaths has no shares, and needs none.
    shares = np.divide(rates, m[..., None], out=np.zeros_like(rates), where=rates > 0)
    group = np.arange(len(ages))
    positive = np.where(deaths > 0, deaths, 0.5) / exposure
    if np.isinf(widths[-1]):
        m[:, -1] = _open_rate(positive, deaths[:, -1], ages, widths)
        positive = positive[:, :-1]
    else:
        m = np.column_stack([m, _rate_above(positive, ages, widths)])
        deaths = np.column_stack([deaths, deaths[:, -1]])
        group = np.append(group, group[-1])
        ages = np.append(ages, ages[-1] + int(widths[-1]))
        widths = np.append(widths, np.inf)
    within = _within_open_group(positive, m[:, -1], ages, widths) if cuts.any() else None
    if single_ages and (widths[:-1] > 1).any():
        rows = np.append(np.repeat(np.arange(len(ages) - 1), widths[:-1].astype(int)), len(ages) - 1)
        m, deaths = _by_single_age(m, deaths, widths, ages[0], rows)
        group = group[rows]
        ages = np.arange(ages[0], ages[-1] + 1)
        widths = np.append(np.ones(len(ages) - 1), np.inf)
    left = shares[:, group] * (1 - cuts)
    kept = np.where(m > 0, left.sum(axis=-1), 1.0)
    if (kept[:, -1] < 1e-9).any():
        raise DataError(f"Without these causes nobody in the oldest group would die in {year}.")
    remaining = m * kept
    if within is not None:
        # Those who are spared go on to ages with higher rates, so they gain less than 1 / m would give them.
        gain = _expectancy(within * kept[:, -1:]) - _expectancy(within)
        remaining[:, -1] = 1 / (1 / m[:, -1] + gain)
    columns = _columns(ages, widths, remaining, data.deaths["sex"].values)
    return Observed(columns, deaths * kept, left / np.maximum(kept, 1e-300)[..., None])


def _columns(ages: np.ndarray, widths: np.ndarray, m: np.ndarray, sexes: np.ndarray) -> Columns:
    """q = n m / (1 + (n − a) m). Within a wide row, deaths thin out the living as the rate itself rises."""
    n = np.nan_to_num(widths, posinf=1.0)
    tilt = (m - np.where(ages >= 15, _RISE, 0.0)) * n
    tilt = np.where(np.abs(tilt) < 1e-4, 1e-4, tilt)
    a = np.where(n > 1, n * (1 / tilt - 1 / np.expm1(tilt)), 0.5)
    a = np.where((ages == 1) & (n == 4), 1.5, a)
    if ages[0] == 0:
        # Where a group hides the first year, that year still has most of its deaths.
        a[:, 0] = infant_years(m[:, 0], sexes) if n[0] == 1 else 0.12 * n[0]
    longest = 1 / np.maximum(m, 1e-300)
    a = np.where(np.isinf(widths), longest, np.minimum(a, longest))
    q = np.where(np.isinf(widths), 1.0, np.minimum(n * m / (1 + (n - a) * m), 1.0))
    return Columns(ages, widths, m, a, q)


def _counts(data: MortalityData, year: int) -> tuple[np.ndarray, np.ndarray]:
    """The year's deaths (sex, age, cause) and exposure. Nearly empty top ages share their pooled counts."""
    require_counts(data, "A life table of observed deaths")
    table = data.to_dataset().sel(year=period_of(data, year))
    period = period_label(data, year)
    exposure = table["exposure"].values.copy()
    deaths = np.where(exposure[..., None] == 0, 0.0, table["deaths"].values)
    ages = data.deaths["age"].values
    for i, sex in enumerate(data.deaths["sex"].values):
        later = np.cumsum(deaths[i, ::-1].sum(axis=-1))[::-1]
        sound = np.logical_and.accumulate(exposure[i] > 0) & (later >= _FEWEST_DEATHS)
        top = np.flatnonzero(sound | (ages <= _POOLED_FROM))[-1:].sum()
        if top < len(ages) - 1 and np.isfinite(later[top]) and ages[top + 1] > _POOLED_FROM:
            deaths[i, top:] = deaths[i, top:].mean(axis=0)
            exposure[i, top:] = exposure[i, top:].mean()
            state("The oldest ages have next to no deaths, so they share one death rate.")
        if (bad := ~(exposure[i] > 0) | np.isnan(deaths[i]).any(axis=-1)).any():
            raise DataError(
                f"The data have no death rate for {period}, {sex}, age {data.age_labels[bad.argmax()]}."
            )
        if np.isinf(age_groups(data)[1][-1]) and not deaths[i, -1].any():
            raise DataError(f"The open age group has no {sex} deaths in {period}. Begin it at a lower age.")
    return deaths, exposure


def _open_rate(m: np.ndarray, deaths: np.ndarray, ages: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """By sex, 1 / e in the open group: its own rate, or the closure's where that would mislead.

    1 / m is the expectancy only in a stationary population. A wide open group is mostly younger than that.
    """
    own, start = m[:, -1], ages[-1]
    if not _can_close(ages):
        if start < _TRUSTED_FROM:
            raise DataError(
                f"The open age group {start}+ is too wide for a life table of these data. Give two closed "
                f"groups or more that reach age {_REFUSED_BELOW - 1}, or an open one from {_TRUSTED_FROM} on."
            )
        return own
    closed = 1 / _expectancy(_closure(m[:, :-1], ages[:-1], widths[:-1]))
    if start < _TRUSTED_FROM:
        _note_closure(start)
        return closed
    doubtful = (own < closed / 2) & ((deaths < _THIN) | (own < 0.999 * m[:, -2]))
    if doubtful.any():
        text = f"The death rate at {start}+ is too low to be credible, so the converging closure replaces it."
        state(text)
    return np.where(doubtful, closed, own)


def _within_open_group(closed: np.ndarray, m: np.ndarray, ages: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The rates at its single ages: the closure's, or its own rate ``m`` where mortality does not rise."""
    if not _can_close(ages):
        return m[:, None]
    rising = m > closed[:, -1] * 1.001
    return np.where(rising[:, None], _closure(closed, ages[:-1], widths[:-1]), m[:, None])


def _can_close(ages: np.ndarray) -> bool:
    return ages[-1] >= _REFUSED_BELOW and len(ages) > 2


def _rate_above(m: np.ndarray, ages: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """By sex, the death rate of all who outlive the last age of data with no open group."""
    end = ages[-1] + int(widths[-1])
    if end < _REFUSED_BELOW:
        raise DataError(f"The data end at age {end - 1}, which is too young to close a life table.")
    _note_closure(end)
    return 1 / _expectancy(_closure(m, ages, widths))


def _note_closure(start: int) -> None:
    rough = start < _ROUGH_BELOW
    error = ", which can miss life expectancy by two years or more" if rough else ""
    note(Note(f"Mortality from age {start} on is the converging closure{error}.", caution=rough))


def _closure(m: np.ndarray, ages: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The converging closure's single ages above these closed groups."""
    end = ages[-1] + int(widths[-1])
    top = slice(-_GRADUATED, None)
    last = graduate(m[:, top], widths[top].astype(int), ages[top][0])
    return converge(last, end, max(MAX_AGE + 1 - end, 15), np.zeros(1), np.zeros(1))


def _expectancy(single: np.ndarray) -> np.ndarray:
    """At the first of these single ages. The last rate holds for life."""
    alive, lived = stationary_population(single)
    return lived[:, :-1].sum(axis=-1) + alive[:, -1] / single[:, -1]


def _by_single_age(
    m: np.ndarray, deaths: np.ndarray, widths: np.ndarray, lowest: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth rates that keep each closed group's, and its deaths shared out as the life table has them."""
    if not (deaths > 0).all():
        raise DataError(
            "An age group has no deaths, so no smooth curve fits. Keep the groups, or fit a model."
        )
    single = np.column_stack([graduate(m[:, :-1], widths[:-1].astype(int), lowest), m[:, -1]])
    dying = stationary_population(single)[1] * single
    of_group = np.add.reduceat(dying, np.searchsorted(rows, np.arange(len(widths))), axis=-1)
    return single, dying * (deaths / of_group)[:, rows]
