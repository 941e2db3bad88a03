"""The population and its deaths in the years to come, by the cohort-component method.

Every birthday, birth and move falls at mid-year. So a cohort lives half a year at each of two ages.
"""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed, draw_factors, with_noise
from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData, age_groups
from mortality_ppl.data.readers.demography import Numbers, as_array
from mortality_ppl.errors import DataError
from mortality_ppl.notes import keeps_notes, state
from mortality_ppl.projection import flows
from mortality_ppl.projection.base import Projection, Years, checked_years, warn_of_ranges
from mortality_ppl.projection.closure import Closure, can_close, covered_ages
from mortality_ppl.projection.given import ClosureSource, as_closure
from mortality_ppl.projection.intervals import check_level, summarise
from mortality_ppl.projection.populations import GroupFit, as_group, require_matching_draws
from mortality_ppl.projection.single_ages import group_of, yearly_mortality

TOP_AGE = 110
"""The projection's open age, where the fit's last group is open."""

_MOST_VALUES = 125_000_000  # of the deaths, by default
_YEARS_AT_ONCE = 8
_FACTORS, _NOISE, _CHANCE, _CAUSES = range(4)  # the streams of random numbers
_PARTS = ("growth", "ageing", "risk")

type Given = Numbers | Mapping[str, Numbers] | None


@shows_progress("Projecting")
@keeps_notes
@shows_progress("Projecting the population")
def project_population(
    fit: Projection,
    years: Years,
    *,
    population: Given = None,
    births: Given = None,
    fertility: Given = None,
    migration: Given = None,
    closure: ClosureSource = "converging",
    chance: bool = True,
    draws: int | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Age the population on, at single ages, with each draw's own future and chance.

    Each input is a number, a dict or Series, a table or its file, or a DataArray, which may have draws. Years
    that it skips lie on straight lines, and its last year holds from then on. A group takes a dict of inputs
    by population, or the dim ``population``; only its fertility may be the same for all.

    Parameters
    ----------
    fit
        A fit by any model, of one population or a group.
    years
        The calendar years wanted, all after the data.
    population
        People by sex and age on 1 January after the data. By default they follow from the last exposure.
    births
        Live births a year, perhaps by year and sex. Without them or ``fertility``, as many enter the youngest
        age each year as in the data's last.
    fertility
        Births per woman and year, by her age and perhaps by year.
    migration
        Net arrivals a year, perhaps by year, sex and age. By default nobody migrates.
    closure
        Mortality within an open last group, as for `life_table`.
    chance
        False gives each draw's expected numbers, with its good and bad years but no chance in single lives.
    draws
        Thin the fit to about so many. By default all, unless the deaths would pass 125 million values.
    seed
        The same seed gives the same result, and the same good and bad years to a scenario and its baseline.

    Returns
    -------
    people, exposure, migration : (chain, draw, year, sex, age)
        People on 1 January, person-years, and net arrivals. The ages end at 110+, or with a closed group.
    deaths : (chain, draw, year, sex, age, cause)
        By age at death.
    entrants, leavers : (chain, draw, year, sex)
        Those who are born or reach the youngest age, and who outgrow a closed last group.

    A group adds the dim ``population`` after ``draw``.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> people = mp.project_population(fit, range(2012, 2031), seed=1)
    >>> people["deaths"].shape
    (1, 100, 19, 2, 61, 1)
    """
    years = checked_years(fit, years)
    if not fit.next_year <= years.min() <= years.max() < np.inf:
        raise ValueError(
            f"a projection's years must be from {fit.next_year} on, not {years.min():g} to {years.max():g}"
        )
    if births is not None and fertility is not None:
        raise ValueError("give births or fertility, not both")
    require_matching_draws(group := as_group(fit))
    size = sum(len(years) * x.data.deaths[0, :, 0].size * len(single_ages_of(x)) for x in group.values())
    if draws is None and size * fit.draws > _MOST_VALUES:
        state(f"The projection keeps about {(draws := max(_MOST_VALUES // size, 100)):,} of the draws.")
    fit = fit if draws is None else fit.thin(draws)
    seed = choose_seed(seed)
    given = {"population": population, "births": births, "fertility": fertility, "migration": migration}
    found = {}
    for name, member in as_group(fit).items():
        own = {key: _of_population(fit, name, key, x) for key, x in given.items() if x is not None}
        found[name] = _dataset(Cohorts(member, own, as_closure(closure), chance, seed), years)
    attrs = {"seed": seed, "simulated": int(any(x.data.simulated for x in group.values()))}
    attrs["converged"] = int(fit.convergence.converged)
    if not isinstance(fit, GroupFit):
        return found[""].assign_attrs(attrs)
    together = xr.concat(list(found.values()), pd.Index(list(found), name="population"), join="exact")
    return together.transpose("chain", "draw", ...).assign_attrs(attrs)


def single_ages_of(fit: Projection) -> np.ndarray:
    starts, widths = age_groups(fit.data)
    last = max(TOP_AGE, starts[-1]) if np.isinf(widths[-1]) else starts[-1] + int(widths[-1]) - 1
    return np.arange(starts[0], last + 1)


def stream_of(fit: Projection) -> int:
    """Keeps the chance of a group's populations apart under one seed, and gives a scenario its baseline's."""
    return zlib.crc32(np.nan_to_num(fit.data.exposure.values).tobytes())


def _of_population(fit: Projection, name: str, key: str, given: Any) -> xr.DataArray:
    if isinstance(fit, GroupFit):
        if isinstance(given, xr.DataArray) and "population" in given.dims:
            given = {str(x): given.sel(population=x, drop=True) for x in given["population"].values}
        if isinstance(given, Mapping) and name in (named := {str(x): y for x, y in given.items()}):
            given = named[name]
        elif key != "fertility":
            raise DataError(f"Give the {key} of each population, by its name. There is none for {name!r}.")
    return as_array(given, key)


@dataclass(frozen=True)
class Year:
    """One year's counts as (draw, sex, age), or (draw, sex). ``shares`` are (draw, sex, group, cause)."""

    year: int
    people: np.ndarray
    exposure: np.ndarray
    deaths: np.ndarray
    migration: np.ndarray
    entrants: np.ndarray
    leavers: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class Cohorts:
    """One population's way through the years."""

    fit: Projection
    given: Mapping[str, xr.DataArray]
    closure: Closure
    chance: bool
    seed: int
    growth: float = 0.0

    def until(self, last: int) -> Iterator[Year]:
        fit, given, ages = self.fit, self.given, single_ages_of(self.fit)
        years = np.arange(fit.next_year, last + 1)
        warn_of_ranges(fit, years, "causes")
        rates = self._rates(np.append(years[0] - 1, years), ages)
        people, entrants = self._start(next(rates), ages)
        births = flows.births_of(fit, given["births"]) if "births" in given else None
        fertility = flows.fertility_of(fit, given["fertility"], ages) if "fertility" in given else None
        migration = flows.migration_of(fit, given["migration"], ages) if "migration" in given else None
        is_open = np.isinf(age_groups(fit.data)[1][-1])
        for year, m, weights in zip(years.tolist(), rates, self._weights(years), strict=True):
            rng = self._rng(_CHANCE, year)
            by_cause = self._in_the_year(weights, year)
            whole = by_cause.sum(axis=-1)
            m = np.maximum(m * whole[..., group_of(fit.data, ages)], 1e-12)
            dying = -np.expm1(-m / 2)
            early = self._dead(rng, people, dying)
            left = people - early
            older = np.zeros_like(people)
            older[..., 1:] = left[..., :-1]
            older[..., -1] += left[..., -1] * is_open
            if fertility:  # the mothers are counted at mid-year, before anyone moves
                mothers = (left + older)[:, list(fit.data.deaths["sex"].values).index("female")] / 2
                expected = (fertility.at(year) * mothers).sum(axis=-1, keepdims=True) * flows.sex_ratio(fit)
                born = rng.poisson(expected) if self.chance else expected
            else:
                born = self._whole(rng, np.broadcast_to(births.at(year) if births else entrants, m.shape[:2]))
            older[..., 0] += born
            moved = (
                np.maximum(self._whole(rng, np.broadcast_to(migration.at(year), m.shape)), -older)
                if migration
                else 0 * older
            )
            older += moved
            late = self._dead(rng, older, dying)
            shares = np.divide(by_cause, whole[..., None], out=np.zeros_like(by_cause), where=by_cause > 0)
            leavers = left[..., -1] * (not is_open)
            yield Year(year, people, (people + older) * dying / m, early + late, moved, born, leavers, shares)
            people = older - late

    def by_cause(self, year: int, deaths: np.ndarray, shares: np.ndarray) -> np.ndarray:
        if not self.chance or shares.shape[-1] == 1:
            return deaths[..., None] * (shares if shares.shape[-1] > 1 else 1)
        return self._rng(_CAUSES, year).multinomial(deaths, shares)

    def _start(self, m: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The people, and those who enter each year if nobody says how many. ``m`` is the data's last."""
        if "population" in self.given:
            people = flows.from_population(self.fit, self.given["population"], ages, m)
            entrants = people[..., 0] * np.exp(m[..., 0] / 2)
        else:
            people, entrants = flows.from_exposure(self.fit, m)
        assumed = [] if "migration" in self.given else ["nobody migrates"]
        if {"births", "fertility"} & set(self.given):
            flows.require_infants(ages)
        else:
            enter = f"reach age {ages[0]}" if ages[0] else "are born"
            assumed.append(f"as many {enter} each year as in the data's last")
        if assumed:
            state(f"In the projection {', and '.join(assumed)}.")
        if self.chance:  # rounding the running total keeps the sum
            people = np.diff(np.rint(people.cumsum(axis=-1)), prepend=0).astype(np.int64)
        return people, entrants

    def _rates(self, years: np.ndarray, ages: np.ndarray) -> Iterator[np.ndarray]:
        fit, closure = self.fit, self.closure
        if closure == "converging" and not can_close(fit):
            closure = "constant"
        below = ages[0] - covered_ages(fit)[0]
        for m, _ in yearly_mortality(fit, years, rule=None, closure=closure, max_age=int(ages[-1]) + 1):
            yield m.reshape(fit.draws, *m.shape[2:])[..., below : below + len(ages)]

    def _weights(self, years: np.ndarray) -> Iterator[np.ndarray]:
        if self.fit.stochastic and len(years) > _YEARS_AT_ONCE:
            self.fit.weights(years[-1])  # so that its future is simulated only once
        for some in itertools.batched(years, _YEARS_AT_ONCE):
            weights = self.fit.weights(some).values
            yield from np.moveaxis(weights.reshape(self.fit.draws, *weights.shape[2:]), 1, 0)

    def _in_the_year(self, weights: np.ndarray, year: int) -> np.ndarray:
        """The weights times the causes' factors, which a group shares, and each cell's own noise."""
        fit = self.fit
        variance = (
            fit.variances().values.reshape(fit.draws, -1)
            * (1 + self.growth * (year - fit.next_year + 1)) ** 2
        )
        factors = draw_factors(np.random.default_rng([self.seed, _FACTORS, year]), variance)
        return with_noise(self._rng(_NOISE, year), weights, fit.cell_noise) * factors[:, None, None]

    def _rng(self, stream: int, year: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream, year, stream_of(self.fit)])

    def _dead(self, rng: np.random.Generator, people: np.ndarray, dying: np.ndarray) -> np.ndarray:
        return rng.binomial(people, dying) if self.chance else people * dying

    def _whole(self, rng: np.random.Generator, numbers: np.ndarray) -> np.ndarray:
        """Rounded at random, so that the mean holds."""
        return np.floor(numbers + rng.random(numbers.shape)).astype(np.int64) if self.chance else numbers


def _dataset(cohorts: Cohorts, years: np.ndarray) -> xr.Dataset:
    fit, ages = cohorts.fit, single_ages_of(cohorts.fit)
    coords = {dim: fit.posterior[dim].values for dim in ("chain", "draw")} | {"year": years}
    coords |= {"sex": fit.data.deaths["sex"].values, "age": ages, "cause": fit.data.deaths["cause"].values}
    shape = [len(labels) for labels in coords.values()]
    dims = {"people": 5, "exposure": 5, "migration": 5, "deaths": 6, "entrants": 4, "leavers": 4}
    # A cell's deaths fit in 32 bits, and NumPy adds such numbers up in 64.
    types = {"exposure": float, "deaths": np.int32 if cohorts.chance else float}
    arrays = {
        x: np.empty((fit.draws, *shape[2:n]), types.get(x, int if cohorts.chance else float))
        for x, n in dims.items()
    }
    for year in cohorts.until(int(years.max())):
        for i in np.flatnonzero(years == year.year):
            deaths = cohorts.by_cause(year.year, year.deaths, year.shares[:, :, group_of(fit.data, ages)])
            for name, values in arrays.items():
                values[:, i] = deaths if name == "deaths" else getattr(year, name)
    widths = np.append(np.ones(len(ages) - 1), 1 if np.isfinite(age_groups(fit.data)[1][-1]) else np.inf)
    variables = {x: (tuple(coords)[:n], arrays[x].reshape(shape[:n])) for x, n in dims.items()}
    return xr.Dataset(variables, coords).assign_coords(age_width=("age", widths))


@shows_progress("Decomposing")
@keeps_notes
def decompose_deaths(
    subject: xr.Dataset | MortalityData, start: int, end: int, *, level: float = 0.9
) -> pd.DataFrame:
    """Split the change in each cause's deaths into growth, ageing and risk, by Das Gupta's method.

    Deaths are the population's size, times its shares by sex and age, times their death rates. Each part is
    the effect of changing one of those, on average over every order of the three changes. So they add up.

    Parameters
    ----------
    subject
        The result of `project_population`, or observed data.
    start, end
        Two of its years.
    level
        The probability that each interval holds.

    Returns
    -------
    pandas.DataFrame
        A row for each cause and for "all", under each population of a group. The columns are deaths a year:
        ``start``, ``end``, their ``change``, ``growth``, ``ageing`` and ``risk``. Each is the mean over the
        draws, and has a ``_lower`` and an ``_upper`` limit, which are NaN for observed data.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> parts = mp.decompose_deaths(mp.project_population(fit, [2012, 2040], seed=1), 2012, 2040)
    >>> bool(parts.loc["all", "risk"] < 0)
    True
    """
    check_level(level)
    counts = (
        subject.to_dataset().expand_dims(chain=1, draw=1) if isinstance(subject, MortalityData) else subject
    )
    if lacking := [year for year in (start, end) if year not in counts["year"].values]:
        raise DataError(f"There is no year {lacking[0]}. The last is {counts['year'].values.max()}.")
    counts = counts[["deaths", "exposure"]].sel(year=[start, end])
    deaths, exposure = counts["deaths"].where(counts["exposure"] != 0, 0), counts["exposure"]
    if deaths.isnull().any() or exposure.isnull().any():
        raise DataError(
            f"Some cells of {start} or {end} are masked. Choose other years, or wider age groups."
        )
    if ALL_CAUSES not in deaths["cause"]:
        deaths = xr.concat([deaths, deaths.sum("cause").expand_dims(cause=[ALL_CAUSES])], "cause")
    size = exposure.sum(("sex", "age"))
    rates = deaths / exposure.where(exposure > 0)
    # An age that nobody has in one year takes the other year's rate.
    factors = [size, exposure / size, rates.fillna(rates.mean("year")).fillna(0)]

    def total(changed: tuple[int, ...]) -> xr.DataArray:
        size, shares, rates = (x.isel(year=i, drop=True) for x, i in zip(factors, changed, strict=True))
        return size * (shares * rates).sum(("sex", "age"))

    totals = {changed: total(changed) for changed in itertools.product((0, 1), repeat=3)}
    parts = {"start": totals[0, 0, 0], "end": totals[1, 1, 1], "change": totals[1, 1, 1] - totals[0, 0, 0]}
    for i, name in enumerate(_PARTS):
        signed = (
            x * (2 * changed[i] - 1) / (6 if sum(changed) - changed[i] == 1 else 3)
            for changed, x in totals.items()
        )
        parts[name] = sum(signed, 0 * parts["start"])
    dims = [dim for dim in ("population", "cause") if dim in deaths.dims]
    columns: dict[str, np.ndarray] = {}
    for name, draws in parts.items():
        columns |= summarise(name, draws.transpose("chain", "draw", *dims).values, level)
    index = pd.MultiIndex.from_product([deaths[dim].values for dim in dims], names=dims)
    table = pd.DataFrame(columns, index if len(dims) > 1 else index.get_level_values(0))
    table.attrs = {
        "start": start,
        "end": end,
        "level": level,
        "simulated": int(counts.attrs.get("simulated", 0)),
    }
    return table
