"""The lives of a book: which population's rates each takes, its rating, and its cells in those rates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ecrp import compiled
from mortality_ppl.data.policies import (
    Policies,
    column,
    describe_rows,
    has_second_life,
    label_key,
    label_positions,
    life_numbers,
    refuse_rows,
)
from mortality_ppl.data.survival import MAX_AGE
from mortality_ppl.errors import DataError
from mortality_ppl.insurance.valuation.assumptions import Assumptions, Segments
from mortality_ppl.notes import Note, Option, state
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.closure import covered_ages
from mortality_ppl.projection.populations import GroupFit, members_of


def population_numbers(book: Policies, fit: Projection) -> np.ndarray:
    """For each row, the position of its population among the fit's members."""
    if not isinstance(fit, GroupFit):
        _check_one_population(book)
        return np.zeros(len(book), int)
    names = list(fit)
    listed = ", ".join(names)
    if "population" not in book.table:
        problem = Note(
            f"{book.source} has no column population, and the rates are those of {listed}.",
            "Read the policies with",
            Option("columns", {"population": "your header"}),
            ", or, if all are in one population, with",
            Option("assume", {"population": names[0]}),
            ".",
        )
        raise DataError(problem)
    given = book.table["population"].to_numpy()
    refuse_rows(book, given == "", f"the population is missing; give one of {listed}")
    found = label_positions(names, given)
    if (found < 0).any():
        unknown = given[found < 0][0]
        refuse_rows(book, given == unknown, f"there is no population {unknown!r}; the rates have {listed}")
    moved = found != found[life_numbers(book)]
    refuse_rows(book, moved, "an earlier row has the same life_id, and another population")
    return found


def _check_one_population(book: Policies) -> None:
    labels = book.table["population"].unique() if "population" in book.table else ()
    if (count := len({label_key(label) for label in labels if label})) > 1:
        problem = (
            f"{book.source} has {count} populations and the rates have one. For each population's own, give "
            "the whole of a joint fit. If these rates are meant for all, read the policies with"
        )
        raise DataError(Note(problem, Option("ignore", ["population"]), "."))


# --------------------
# The multipliers of each life's mortality, as a few levels that cells can share.

_MOST_EXACT = 12
_SPACING = 1.15


class _Ratings(NamedTuple):
    """The rising ``levels``, and each policy's place among them: 0.5 is between the first two."""

    levels: np.ndarray
    own: np.ndarray
    spouse: np.ndarray


def ratings_of(book: Policies, assumptions: Assumptions, segments: Segments) -> _Ratings:
    """A multiplier rates the first life, and a spouse's the second, whether it is a column or assumed."""
    married = has_second_life(book)
    own = segments.each("mortality_multiplier") * column(book, "mortality_multiplier", 1)
    if assumptions.by_sex:
        segments = Segments.of(book, assumptions, "spouse_sex")
    spouse = segments.each("spouse_mortality_multiplier") * column(book, "spouse_mortality_multiplier", 1)
    if (own[married] != 1).any() and (spouse[married] == 1).all():
        state("Only first lives are rated, as there is no spouse_mortality_multiplier.")
    levels = np.union1d(own, spouse[married])
    needed = int(np.ceil(np.log(levels[-1] / levels[0]) / np.log(_SPACING))) + 1
    if len(levels) > max(needed, _MOST_EXACT):
        text = (
            f"{book.source} has {len(levels):,} mortality multipliers. Survival is interpolated between "
            f"{needed} of them, which moves a policy's benefits by up to about 0.2%."
        )
        state(text)
        levels = np.geomspace(levels[0], levels[-1], needed)
    places = np.arange(len(levels))
    return _Ratings(levels, np.interp(own, levels, places), np.interp(spouse, levels, places))


@compiled
def fill_survival(
    alive: np.ndarray,
    first_year: np.ndarray,
    q: np.ndarray,
    cohort: np.ndarray,
    multiplier: np.ndarray,
    apart: bool,
) -> None:
    """Fill ``alive`` (draw, cell, time) and the ``first_year``'s q from q (cohort, time, draw) × multiplier.

    Each cell has a ``cohort``. A death that is certain stays so. Any other in the first year may be kept
    ``apart``, so that the curve is given that the year is survived.
    """
    for cell in range(len(cohort)):
        own = q[cohort[cell]]
        for draw in range(len(alive)):
            alive[draw, cell, 0] = left = 1.0
            for t in range(len(own)):
                rated = min(own[t, draw] * multiplier[cell], 1.0) if own[t, draw] < 1 else 1.0
                if not t:
                    first_year[draw, cell] = rated
                if t or not apart or rated == 1:
                    left *= 1 - rated
                alive[draw, cell, t + 1] = left


# --------------------
# The cells, and each policy's mixture of them.

_NO_END = 1000


class _People(NamedTuple):
    """The policyholders or the spouses. Each has a row of the book; the rest are positions or years."""

    rows: np.ndarray
    population: np.ndarray
    sex: np.ndarray
    age: np.ndarray
    risk_class: np.ndarray
    duration: np.ndarray
    rating: np.ndarray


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

    def matrix(self, size: tuple[int, int]) -> sparse.csr_array:
        person, corner = np.nonzero(self.shares)
        places = (self.rows[person], self.keys[person, corner])
        return sparse.csr_array((self.shares[person, corner], places), size)


@dataclass(frozen=True, eq=False)
class Population:
    """Those ``cells`` of a book's `Lives` that take their rates from one ``fit``."""

    fit: Projection
    cells: slice
    sex: np.ndarray
    age: np.ndarray
    risk_class: np.ndarray
    duration: np.ndarray

    def weights(self, year: int, causes: np.ndarray) -> np.ndarray:
        """The shares of the ``causes`` as (draw, cell, cause), from the nearest age group."""
        weights = self.fit.weights(year).sel(cause=causes)
        group = np.maximum(np.searchsorted(weights["age"].values, self.age, side="right") - 1, 0)
        return weights.values.reshape(-1, *weights.shape[3:])[:, self.sex, group]


@dataclass(frozen=True, eq=False)
class Lives:
    """A *cell* has one ``population``, ``sex``, ``age``, ``risk_class``, ``duration`` and ``multiplier``.

    Each is a number, and the cells are sorted by them in that order. Ages and durations are whole.

    A *status* is that a life in a cell is alive, or, after all the cells, that both of one of the ``pairs``
    of cells are. The first of a pair need live only to the time in ``pair_ends``, such as a retirement.
    ``own`` and ``spouse`` are sparse, (policy, status): a life between two birthdays is a mixture of the
    cells on either side. So are the ``legs`` that `payments` describes, in which a share may be negative.
    """

    population: np.ndarray
    sex: np.ndarray
    age: np.ndarray
    risk_class: np.ndarray
    duration: np.ndarray
    multiplier: np.ndarray
    pairs: np.ndarray
    pair_ends: np.ndarray
    own: sparse.csr_array
    spouse: sparse.csr_array
    legs: tuple[sparse.csr_array, ...]

    @classmethod
    def of(
        cls, book: Policies, fit: Projection, extrapolate: bool, ratings: _Ratings, contracts: np.ndarray
    ) -> Lives:
        """Refuse other sexes or classes and, unless told to ``extrapolate``, ages outside the rates."""
        holders, spouses = _people(book, fit, extrapolate, ratings)
        # Cover that has yet to start has a negative duration, so that its select period begins with it.
        members = members_of(fit)
        select_years = max(member.select_years for member in members)
        wait = int(np.ceil(max(-holders.duration.min(), 0))) if select_years else 0
        sexes = max(member.data.deaths.sizes["sex"] for member in members)
        classes = max(len(member.classes) or 1 for member in members)
        shape = (len(members), sexes, MAX_AGE + 1, classes, wait + select_years + 1, len(ratings.levels))
        own = _corners(holders, wait, shape)
        spouse = _corners(spouses, wait, shape)

        cells = np.unique(np.concatenate([own.used, spouse.used]))
        own = own.numbered(cells)
        spouse = spouse.numbered(cells)
        both = _couples(own, spouse, len(cells))
        retired = _until_retirement(both, contracts)
        pairs = np.unique(np.concatenate([both.used, retired.used]))
        couples, pair_ends = np.divmod(pairs, _NO_END + 1)

        population, sex, age, risk_class, duration, rating = np.unravel_index(cells, shape)
        size = (len(book), len(cells) + len(pairs))
        own_matrix = own.matrix(size)
        spouse_matrix = spouse.matrix(size)
        both_matrix = both.numbered(pairs, first=len(cells)).matrix(size)
        retired_matrix = retired.numbered(pairs, first=len(cells)).matrix(size)
        return cls(
            population=population,
            sex=sex,
            age=age,
            risk_class=risk_class,
            duration=duration - wait,
            multiplier=ratings.levels[rating],
            pairs=np.column_stack(np.divmod(couples, len(cells))),
            pair_ends=pair_ends,
            own=own_matrix,
            spouse=spouse_matrix,
            legs=_legs(own_matrix, spouse_matrix, both_matrix, retired_matrix, contracts),
        )

    @property
    def cells(self) -> int:
        return len(self.age)

    def populations(self, fit: Projection) -> list[Population]:
        """The fit's populations in which the book has lives."""
        members = members_of(fit)
        found = []
        for number in np.unique(self.population):
            cells = slice(*np.searchsorted(self.population, [number, number + 1]))
            population = Population(
                fit=members[number],
                cells=cells,
                sex=self.sex[cells],
                age=self.age[cells],
                risk_class=self.risk_class[cells],
                duration=self.duration[cells],
            )
            found.append(population)
        return found

    def weights(self, fit: Projection, year: int) -> np.ndarray:
        """The causes' shares of the year's deaths: (draw, cell, cause)."""
        causes = fit.variances()["cause"].values
        return np.hstack([population.weights(year, causes) for population in self.populations(fit)])


def _people(book: Policies, fit: Projection, extrapolate: bool, ratings: _Ratings) -> tuple[_People, _People]:
    """The policyholders and the spouses."""
    population = population_numbers(book, fit)
    married = has_second_life(book)
    classes = np.zeros(len(book), int)
    sex = np.zeros(len(book), int)
    spouse_sex = np.zeros(len(book), int)
    members = members_of(fit)
    for number in np.unique(population):
        member = members[number]
        chosen = population == number
        classes[chosen] = _classes(book, chosen, member)
        sex[chosen] = _sex_positions(book, "", chosen, member, extrapolate)
        spouse_sex[chosen & married] = _sex_positions(book, "spouse_", chosen & married, member, extrapolate)
    rows = np.arange(len(book))
    holders = _People(
        rows, population, sex, column(book, "age"), classes, column(book, "duration"), ratings.own
    )
    # A spouse was not selected, and is taken to be in the annuitant's population and class.
    ultimate = np.full(len(book), np.inf)
    spouses = _People(
        rows, population, spouse_sex, column(book, "spouse_age"), classes, ultimate, ratings.spouse
    )
    return holders, _People(*(values[married] for values in spouses))


def _corners(people: _People, wait: int, shape: tuple[int, ...]) -> _Mixtures:
    """Three cells for each life, as places in an array of this ``shape``, whose axes are a cell's numbers.

    They are the corners of the triangle of whole ages and durations that holds the life. So a life that
    entered at a whole age mixes only cells that entered at that age. A rating between two levels
    doubles the cells.
    """
    ultimate = shape[-2] - 1
    age, age_part = _whole_and_part(people.age)
    duration, duration_part = _whole_and_part(np.clip(people.duration + wait, 0, ultimate))
    rating, rating_part = _whole_and_part(people.rating)
    birthday_first = age_part >= duration_part
    ages = np.column_stack([age, age + birthday_first, age + 1])
    durations = np.column_stack([duration, duration + ~birthday_first, duration + 1])
    larger = np.maximum(age_part, duration_part)
    smaller = np.minimum(age_part, duration_part)
    shares = np.column_stack([1 - larger, larger - smaller, smaller])
    cells = (
        people.population[:, None],
        people.sex[:, None],
        np.minimum(ages, MAX_AGE),
        people.risk_class[:, None],
        np.minimum(durations, ultimate),
        rating[:, None],
    )
    keys = np.ravel_multi_index(cells, shape)
    if rating_part.any():
        keys = np.hstack([keys, keys + 1])
        shares = np.hstack([shares * (1 - rating_part[:, None]), shares * rating_part[:, None]])
    return _Mixtures(people.rows, keys, np.where(shares > 1e-8, shares, 0.0))


def _whole_and_part(years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole, part = np.divmod(np.round(years, 9), 1)
    return whole.astype(int), part


def _couples(own: _Mixtures, spouse: _Mixtures, cells: int) -> _Mixtures:
    """Each of the first life's cells with each of the second's. A key tells the two, and the pair's end."""
    married = spouse.rows
    couples = own.keys[married, :, None] * cells + spouse.keys[:, None]
    shares = own.shares[married, :, None] * spouse.shares[:, None]
    size = (len(married), own.keys.shape[1] * spouse.keys.shape[1])
    return _Mixtures(married, couples.reshape(size) * (_NO_END + 1) + _NO_END, shares.reshape(size))


def _until_retirement(both: _Mixtures, contracts: np.ndarray) -> _Mixtures:
    """The spouse is alive, and the member lived to retire: a mixture of the whole times on either side."""
    split = contracts["split"][both.rows]
    rows = both.rows[split]
    years, part = _whole_and_part(contracts["start"][rows, None])
    keys = both.keys[split] - _NO_END + years
    shares = both.shares[split]
    return _Mixtures(rows, np.hstack([keys, keys + 1]), np.hstack([shares * (1 - part), shares * part]))


def _legs(
    own: sparse.csr_array,
    spouse: sparse.csr_array,
    both: sparse.csr_array,
    retired: sparse.csr_array,
    contracts: np.ndarray,
) -> tuple[sparse.csr_array, ...]:
    """The shares (policy, status) of the legs `LIFE`, `WIDOWED` and `WIDOWED_EARLY`."""

    def only(rows: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
        return (sparse.diags_array(rows.astype(float)) @ matrix).tocsr()

    first_death = contracts["first_death"]
    life = only(~first_death, own) + only(first_death, both)
    widowed = only(~first_death, only(~contracts["split"], spouse) + retired - both)
    return life, widowed, only(contracts["widowed_early"], spouse - retired)


def _sex_positions(
    book: Policies, who: str, chosen: np.ndarray, fit: Projection, extrapolate: bool
) -> np.ndarray:
    """The position of the sex of each ``chosen`` row, whose age is checked. ``who`` prefixes the columns."""
    if not chosen.any():
        return np.zeros(0, int)
    sexes = fit.data.deaths["sex"].values.tolist()
    lowest, end = covered_ages(fit)
    sex = pd.Index(sexes).get_indexer(book.table[f"{who}sex"])
    age = column(book, f"{who}age", np.nan)
    refuse_rows(book, chosen & (sex < 0), f"the rates cover only {' and '.join(sexes)} lives")
    refuse_rows(book, chosen & ~(age < MAX_AGE + 1), f"the {who}age is above {MAX_AGE}")
    covered_from = age + np.maximum(-column(book, "duration"), 0)
    outside = chosen & ((covered_from < lowest - 1e-9) | (age >= end))
    if outside.any():
        span = f"{lowest} and over" if np.isinf(end) else f"{lowest} to {end - 1:.0f}"
        problem = (
            f"{describe_rows(book, outside, ids=True)}: {who}age {age[outside][0]:.4g} is outside the rates' "
            f"ages, {span}."
        )
        rule = f"lives under {lowest} the rate at {lowest}, and older ones the closure's"
        if not extrapolate:
            advice = f"{problem} Fit more ages, or give {rule}, with"
            raise DataError(Note(advice, Option("extrapolate", True), "."))
        text = f"{describe_rows(book, outside)}: the {who}age is outside the rates' ages, {span}."
        state(f"{text} Extrapolating, which gives {rule}.")
    return sex[chosen]


def _classes(book: Policies, chosen: np.ndarray, fit: Projection) -> np.ndarray:
    """The position of each ``chosen`` row's risk class among the fit's."""
    if not fit.classes:
        if "risk_class" in book.table:
            _refuse_classes(book, chosen)
        return np.zeros(chosen.sum(), int)
    found = pd.Index(fit.classes).get_indexer(book.table.get("risk_class", np.full(len(book), "")))
    refuse_rows(book, chosen & (found < 0), f"the table needs a risk_class, one of {', '.join(fit.classes)}")
    return found[chosen]


def _refuse_classes(book: Policies, chosen: np.ndarray) -> None:
    """Rates without classes are for one kind of life, and not for smokers unless they are said to be."""
    given = book.table["risk_class"]
    smokers = given.str.contains(r"(?:^| )smoker$").to_numpy()
    problem = Note(
        "the rates have no classes, so its smoker or risk_class would count for nothing. Give a life table "
        'for each class, as in {"smoker": file, "nonsmoker": file}. If these rates are meant for every '
        "policy, name the column in",
        Option("ignore"),
    )
    refuse_rows(book, chosen & (smokers | (given != given[chosen].iloc[0]).to_numpy()), problem)
