"""Life expectancies and life tables, on a period or a cohort basis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.survival import MAX_AGE, infant_years
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.notes import keep, keeps_notes
from mortality_ppl.projection.base import Projection, checked_years
from mortality_ppl.projection.by_population import for_each_population
from mortality_ppl.projection.closure import Closure, table_ages
from mortality_ppl.projection.cut import Change, Cut, Cuts, checked_parts
from mortality_ppl.projection.given import ClosureSource, as_basis, as_closure, require_closed
from mortality_ppl.projection.intervals import check_level, summarise
from mortality_ppl.projection.observed import Columns, Observed, observed_table
from mortality_ppl.projection.single_ages import Rule, choose_rule, rates_of, resting_on, yearly_mortality

Basis = Literal["cohort", "period"]

_RADIX = 100_000
_KINDS = {False: "curtate", True: "complete"}


@dataclass(frozen=True, eq=False)
class Projected:
    """A ``fit``, and the conventions that turn its rates into life tables."""

    fit: Projection
    rule: Rule | None
    closure: Closure
    max_age: int

    @property
    def ages(self) -> np.ndarray:
        return table_ages(self.fit, self.max_age)

    @property
    def first_age(self) -> int:
        """The lowest fitted one. A portfolio's fit also has its reference's ages below that."""
        return min(int(self.fit.data.deaths["age"][0]), self.max_age - 1)

    @property
    def chosen_rule(self) -> Rule:
        return choose_rule(self.fit, self.rule or ("uniform-deaths" if self._states_q else None))

    @property
    def conventions(self) -> dict[str, Any]:
        """The attributes by which a result says how it was made."""
        return {
            "converged": int(resting_on(self.fit, self.closure).convergence.converged),
            "rule": self.chosen_rule,
            "closure": self.closure if isinstance(self.closure, str) else "another table",
            "simulated": int(self.fit.data.simulated),
        }

    @property
    def _states_q(self) -> bool:
        """A life table's q stand as they are, and the rule gives its m."""
        return self.fit.final_age is not None

    def period(self, year: int) -> Columns:
        return next(self._periods(checked_years(self.fit, year)))

    def table(self, year: int, basis: Basis, age: int | None) -> Columns:
        """Of those who are aged ``age`` in ``year``."""
        first = self.period(year).from_age(self.first_age if age is None else age)
        if basis == "period":
            return first
        later = checked_years(self.fit, year) + np.arange(1, len(first.ages))
        skipped = len(self.ages) - len(first.ages)
        for elapsed, period in enumerate(self._periods(later), 1):
            for own, given in ((first.m, period.m), (first.a, period.a), (first.q, period.q)):
                own[..., elapsed] = given[..., skipped + elapsed]
        return first

    def expectancy(self, year: int, basis: Basis, complete: bool) -> np.ndarray:
        """At every age at the start of ``year``: (chain, draw, sex, age)."""
        if basis == "period":
            return self.period(year).expectancy(complete)
        ages = len(self.ages)
        alive = np.ones(())
        total = np.zeros(())
        for elapsed, period in enumerate(self._periods(checked_years(self.fit, year) + np.arange(ages))):
            if not elapsed:
                alive = np.ones_like(period.q)
                total = np.zeros_like(period.q)
            q = period.q[..., elapsed:]
            alive = alive[..., : ages - elapsed]
            if complete:
                total[..., : ages - elapsed] += alive * q * period.a[..., elapsed:]
            alive = alive * (1 - q)
            total[..., : ages - elapsed] += alive
        return total

    def _periods(self, years: np.ndarray) -> Iterator[Columns]:
        ages = self.ages
        rule = self.chosen_rule
        to_q = None if self._states_q else rule
        for rates, q in yearly_mortality(
            self.fit, years, rule=to_q, closure=self.closure, max_age=self.max_age
        ):
            m = rates_of(np.minimum(rates, 1 - 1e-12), rule) if self._states_q else rates
            a = np.full_like(m, 0.5)
            if rule == "constant-force":
                force = np.maximum(m, 1e-4)
                a = 1 / force - 1 / np.expm1(force)
            if ages[0] == 0:
                a[..., 0] = infant_years(m[..., 0], self.fit.data.deaths["sex"].values)
            if self._states_q and rule != "q=m":
                a = np.where(q < 1, a, 0.5)
                m = q / (1 - (1 - a) * q)
            yield Columns(ages, np.ones(len(ages)), m, a, q)


@shows_progress("Life expectancy")
@for_each_population
@keeps_notes
def life_expectancy(
    fit: Projection | MortalityData | xr.DataArray | Source,
    year: int | Iterable[int],
    *,
    basis: Basis = "period",
    rule: Rule | None = None,
    closure: ClosureSource = "converging",
    max_age: int = MAX_AGE,
    complete: bool = True,
    without: Cuts | None = None,
    grouped: bool | None = None,
    level: float = 0.9,
) -> xr.DataArray:
    """The life expectancy at every age: by default the complete period one of ``year``.

    That is e = T / l, the figure that statistical offices publish.

    Parameters
    ----------
    fit
        A fit, its ``rates`` or their mean over the draws, a life table, or observed data. Rates do not tell
        how the ages above them improve, so in years far ahead they give less than the fit does. A life table
        must reach age 79, or end with a q of 1. Observed data give one draw, on a period basis, and are
        closed by their open age group; they take no ``rule``, ``closure`` or ``max_age``. A group's fit, or
        data by name, give the answer for each population.
    year
        One calendar year, or several. In pooled data it stands for the period that holds it.
    basis
        "period" keeps the rates of ``year``; "cohort" follows each life from its start through later years.
    rule
        q from the central rate m: "constant-force" is 1 − exp(−m), "uniform-deaths" m / (1 + m/2), and "q=m"
        the paper's. By default the first for a Poisson fit, and a Binomial fit's own q. A life table keeps
        its q, and the rule gives its m: by default "uniform-deaths".
    closure
        Above the last fitted age, or within an open group. With "converging", logit m runs straight to the
        value that all populations share at 105, and its error is in the draws. An all-cause fit or a life
        table that reaches higher ages supplies its own rates. "kannisto" continues the fit's own top ages,
        and "constant" keeps the last rate.
    max_age
        The age at which q is 1.
    complete
        False gives the curtate expectancy, which counts only whole years and is about half a year less.
    without
        Causes to remove, or by cause the part of its rate that goes, as in ``{"neoplasms": 0.25}``. The
        causes are taken as independent.
    grouped
        True gives the data's age groups, and False single ages. By default observed data keep their groups,
        and a fit has single ages.
    level
        For observed data, the probability of Chiang's interval, in the coordinates ``lower`` and ``upper``.

    Returns
    -------
    xarray.DataArray
        Years as (chain, draw, sex, age), where ``age`` is an exact age. After the draw, several
        populations give a dim "population", and several years a dim "year".

    Examples
    --------
    >>> table = pd.DataFrame({"age": [90, 91, 92], "q": [0.2, 0.5, 1.0]})
    >>> round(mp.life_expectancy(table, 2030).sel(sex="female", age=90).item(), 2)
    1.7
    """
    check_level(level)
    years = _years(year)
    if isinstance(fit, MortalityData):
        _check_observed(basis, rule, closure, max_age)
        cuts = _removal(without).by_cause(fit)
        tables = [observed_table(fit, each, cuts, grouped is False) for each in years]
        values = np.array([table.columns.expectancy(complete) for table in tables])
        margin = ndtri((1 + level) / 2) * np.sqrt([table.expectancy_variance() for table in tables])
        dims = ("year", "sex", "age")
        coords = {"chain": [0], "draw": [0], "age": tables[0].columns.ages}
        limits = {"lower": (dims, values - margin), "upper": (dims, values + margin)}
        result = _labelled(values[None, None], fit, years, coords).assign_coords(limits)
        attrs: dict[str, Any] = {"basis": "period", "level": level, "simulated": int(fit.simulated)}
    else:
        projected = _projected(fit, basis, without, rule, closure, max_age)
        values = np.stack([projected.expectancy(each, basis, complete) for each in years], axis=2)
        coords = {dim: projected.fit.posterior[dim].values for dim in ("chain", "draw")}
        result = _labelled(values, projected.fit.data, years, coords | {"age": projected.ages})
        if grouped:
            result = result.sel(age=_group_starts(projected, projected.ages))
        attrs = {"basis": str(basis), **projected.conventions}
    result.attrs = attrs | {"expectancy": _KINDS[bool(complete)]}
    return result.isel(year=0, drop=True).assign_attrs(year=years[0]) if _is_one(year) else result


@shows_progress("Life table")
@for_each_population
@keeps_notes
def life_table(
    fit: Projection | MortalityData | xr.DataArray | Source,
    year: int | Iterable[int],
    *,
    basis: Basis = "period",
    age: int | None = None,
    level: float = 0.9,
    rule: Rule | None = None,
    closure: ClosureSource = "converging",
    max_age: int = MAX_AGE,
    complete: bool = True,
    without: Cuts | None = None,
    grouped: bool | None = None,
) -> pd.DataFrame:
    """The life table of 100,000 lives aged exactly ``age`` in ``year``.

    Parameters
    ----------
    fit, year, basis, rule, closure, max_age, complete, without, grouped
        As in `life_expectancy`.
    age
        By default the lowest fitted one.
    level
        The probability that each interval holds.

    Returns
    -------
    pandas.DataFrame
        A row for each sex and age. The columns are the calendar ``year`` of the row's rates; the central rate
        ``m``; the death probability ``q``; the survivors ``l``; the life expectancy ``e`` in years, as
        `life_expectancy` gives it; the mean years ``a`` that the dying live in the row; the deaths ``d``; the
        person-years ``L`` in the row and ``T`` from it on; and ``e_complete`` = T / l.

        For a fit they are posterior means. m, q, l and e have an equal-tailed credible interval, as in
        ``q_lower`` and ``q_upper``. A point estimate has NaN there, and observed data have Chiang's
        intervals. Several years add "year" to the index, and the column becomes ``calendar_year``. Several
        populations add "population" before that.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [90, 91, 92], "q": [0.2, 0.5, 1.0]})
    >>> mp.life_table(table, 2030).loc["female", "l"].round().tolist()[:3]
    [100000.0, 80000.0, 40000.0]
    """
    check_level(level)
    years = _years(year)
    if isinstance(fit, MortalityData):
        _check_observed(basis, rule, closure, max_age)
        cuts = _removal(without).by_cause(fit)
        observed = [observed_table(fit, each, cuts, grouped is False) for each in years]
        sexes = fit.deaths["sex"].values
        tables = [_of_data(table, sexes, age, level, complete) for table in observed]
        attrs: dict[str, Any] = {"basis": "period", "simulated": int(fit.simulated)}
    else:
        projected = _projected(fit, basis, without, rule, closure, max_age)
        sexes = projected.fit.data.deaths["sex"].values
        tables = []
        for each in years:
            columns = projected.table(each, basis, age)
            columns = columns.grouped(_group_starts(projected, columns.ages)) if grouped else columns
            tables.append(_of_draws(columns, sexes, level, complete))
        attrs = {"basis": str(basis), **projected.conventions}
    for each, table in zip(years, tables, strict=True):
        ages = table.index.get_level_values("age")
        elapsed = ages - ages[0] if attrs["basis"] == "cohort" else 0
        table.insert(0, "year" if _is_one(year) else "calendar_year", each + elapsed)
    result = tables[0] if _is_one(year) else pd.concat(tables, keys=years, names=["year"])
    result.attrs = attrs | {"expectancy": _KINDS[bool(complete)]}
    return result


def _of_draws(columns: Columns, sexes: np.ndarray, level: float, complete: bool) -> pd.DataFrame:
    found: dict[str, Any] = {}
    alive = _RADIX * columns.alive
    for name, draws in {
        "m": columns.m,
        "q": columns.q,
        "l": alive,
        "e": columns.expectancy(complete),
    }.items():
        found |= summarise(name, draws, level)
    further = {
        "a": columns.a,
        "d": _RADIX * columns.dying,
        "L": _RADIX * columns.lived,
        "T": alive * columns.complete,
        "e_complete": columns.complete,
    }
    found["level"] = level
    found |= {name: draws.mean(axis=(0, 1)).ravel() for name, draws in further.items()}
    return pd.DataFrame(found, pd.MultiIndex.from_product([sexes, columns.ages], names=["sex", "age"]))


def _of_data(
    observed: Observed, sexes: np.ndarray, age: int | None, level: float, complete: bool
) -> pd.DataFrame:
    columns = observed.columns.from_age(age)
    rows = np.s_[:, -len(columns.ages) :]
    one_draw = Columns(
        columns.ages, columns.widths, *(x[None, None] for x in (columns.m, columns.a, columns.q))
    )
    table = _of_draws(one_draw, sexes, level, complete)
    q_variance = observed.q_variance()[rows]
    of_log_survival = q_variance / np.maximum(1 - columns.q, 1e-12) ** 2
    variances = {
        "m": columns.m**2 / np.maximum(observed.deaths[rows], 1e-12),
        "q": q_variance,
        "l": (_RADIX * columns.alive) ** 2 * (of_log_survival.cumsum(axis=-1) - of_log_survival),
        "e": observed.expectancy_variance()[rows],
    }
    for name, variance in variances.items():
        margin = ndtri((1 + level) / 2) * np.sqrt(variance.ravel())
        table[f"{name}_lower"] = np.maximum(table[name] - margin, 0)
        table[f"{name}_upper"] = np.minimum(table[name] + margin, {"q": 1, "l": _RADIX}.get(name, np.inf))
    return table


def _projected(
    fit: Projection | xr.DataArray | Source,
    basis: Basis,
    without: Cuts | None,
    rule: Rule | None,
    closure: ClosureSource,
    max_age: int,
) -> Projected:
    if basis not in get_args(Basis):
        raise ValueError(f"basis must be one of {get_args(Basis)}, not {basis!r}")
    projection = as_basis(fit)
    require_closed(projection, max_age)
    if (change := _removal(without)).by_cause(projection.data).any():
        projection = Cut.of(projection, change)
    return Projected(projection, rule, as_closure(closure), max_age)


def _removal(without: Cuts | None) -> Change:
    change = Change(checked_parts(without))
    keep(change.notes)
    return change


def _check_observed(basis: Basis, rule: Rule | None, closure: ClosureSource, max_age: int) -> None:
    if basis != "period":
        raise ValueError(
            f"observed data have no future, so their basis is 'period', not {basis!r}; fit a model"
        )
    if rule is not None or not (isinstance(closure, str) and closure == "converging") or max_age != MAX_AGE:
        raise ValueError(
            "rule, closure and max_age are for fits: observed data are closed by their open group"
        )


def _group_starts(projected: Projected, ages: np.ndarray) -> np.ndarray:
    """The first of these ages, and those at which a group of the data begins or ends."""
    grid = projected.fit.data.deaths
    limits = np.append(grid["age"].values, grid["age"].values + grid["age_width"].values)
    return ages[np.isin(ages, limits) | (ages == ages[0])]


def _labelled(
    values: np.ndarray, data: MortalityData, years: list[int], coords: dict[str, Any]
) -> xr.DataArray:
    coords = coords | {"year": years, "sex": data.deaths["sex"].values}
    return xr.DataArray(values, coords, ("chain", "draw", "year", "sex", "age"), name="life_expectancy")


def _is_one(year: object) -> bool:
    return isinstance(year, int | float | np.number)


def _years(year: Any) -> list[int]:
    given = np.atleast_1d(year if _is_one(year) or not isinstance(year, Iterable) else list(year))
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iuf":
        raise ValueError(f"year must be one calendar year, such as 2030, or several, not {year!r}")
    return [int(each) if np.isfinite(each) and each % 1 == 0 else each for each in given.tolist()]
