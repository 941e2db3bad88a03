"""What a scenario does against its baseline: the deaths avoided, and the years of life expectancy gained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.data.mortality import BOTH_SEXES, age_groups
from mortality_ppl.notes import keeps_notes, state
from mortality_ppl.projection.base import Projection, Years, checked_years
from mortality_ppl.projection.causes import ages_of
from mortality_ppl.projection.cut import taken_apart
from mortality_ppl.projection.forecasts import cause_mask
from mortality_ppl.projection.given import ClosureSource, as_closure
from mortality_ppl.projection.intervals import check_level
from mortality_ppl.projection.life_tables import life_expectancy
from mortality_ppl.projection.people import Given, project_population
from mortality_ppl.projection.populations import as_group, members_of
from mortality_ppl.projection.tables import interval_table


@shows_progress("Comparing the scenario")
@keeps_notes
def compare_scenario(
    scenario: Projection,
    years: Years,
    *,
    baseline: Projection | None = None,
    causes: str | Sequence[str] | None = None,
    age: int | None = None,
    level: float = 0.9,
    population: Given = None,
    births: Given = None,
    fertility: Given = None,
    migration: Given = None,
    closure: ClosureSource = "converging",
    draws: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Set a scenario against its baseline, draw by draw. Where it is the worse, the figures are negative.

    Both populations are aged on with the same good and bad years, and without chance in single lives. Those
    who are spared die later, and those deaths count too: so the deaths avoided in a year fall in the end.

    Parameters
    ----------
    scenario
        From `cut_causes`, for one population or a group.
    years
        The calendar years wanted, all after the data.
    baseline
        Another scenario of the same draws. By default the fit without any change.
    causes
        Whose deaths to count. By default all.
    age
        Whose life expectancy it is. By default the lowest age's.
    level
        The probability that each interval holds.
    population, births, fertility, migration, closure, draws, seed
        As in `project_population`.

    Returns
    -------
    pandas.DataFrame
        A row for each year and sex, after "population" in a group. ``deaths_avoided`` are those of the year,
        and ``cumulative_deaths_avoided`` those of all the years since the data. ``years_gained`` are of
        complete period life expectancy. Each is a mean, with an equal-tailed interval as in
        ``years_gained_lower``. The sex "total" has the deaths of both, and the mean of their gains.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=["mental"])).sample(100, seed=1)
    >>> table = mp.compare_scenario(mp.cut_causes(fit, {"mental": 0.25}, by=2020), [2020, 2030], seed=1)
    >>> bool(table.loc[(2030, "total"), "cumulative_deaths_avoided_lower"] > 0)
    True
    """
    check_level(level)
    baseline = _checked_baseline(scenario, baseline)
    years = np.unique(checked_years(scenario, years))
    if not scenario.next_year <= years[0] <= years[-1] < np.inf:
        raise ValueError(f"a scenario's years are from {scenario.next_year} on, not {years.tolist()}")
    pair = [fit if draws is None else fit.thin(draws) for fit in (baseline, scenario)]
    first, closure, seed = members_of(scenario)[0], as_closure(closure), choose_seed(seed)
    counted = first.data.deaths["cause"].values[cause_mask(first, causes)]

    before, after = (life_expectancy(fit, years, closure=closure) for fit in pair)
    age = int(before["age"][0]) if age is None else age
    if age not in before.indexes["age"]:
        raise ValueError(
            f"age must be from {before['age'].values[0]} to {before['age'].values[-1]}, not {age!r}"
        )
    gained = (after - before).sel(age=age, drop=True)

    inputs: dict[str, Any] = {
        "population": population,
        "births": births,
        "fertility": fertility,
        "migration": migration,
    }
    every_year = range(scenario.next_year, years[-1] + 1)
    before, after = (
        project_population(fit, every_year, closure=closure, chance=False, seed=seed, **inputs)["deaths"]
        .sum("age")
        .sel(cause=counted)
        .sum("cause")
        for fit in pair
    )
    avoided = before - after
    if np.isfinite(age_groups(first.data)[1][-1]):
        state(f"Only deaths at the fit's ages, {ages_of(first.data)}, are counted.")

    measures = {
        "deaths_avoided": _with_total(avoided, "sum"),
        "cumulative_deaths_avoided": _with_total(
            avoided.cumsum("year").assign_coords(year=every_year), "sum"
        ),
        "years_gained": _with_total(gained, "mean"),
    }
    parts = [
        interval_table(values.sel(year=years), level).set_axis(
            [name, f"{name}_lower", f"{name}_upper"], axis=1
        )
        for name, values in measures.items()
    ]
    table = pd.concat(parts, axis=1).assign(level=level)
    table.attrs = {"at_age": int(age), "causes": counted.tolist(), "seed": seed}
    table.attrs["simulated"] = int(any(fit.data.simulated for fit in members_of(scenario)))
    table.attrs["converged"] = int(scenario.convergence.converged)
    return table


def _checked_baseline(scenario: Projection, baseline: Projection | None) -> Projection:
    if not isinstance(scenario, Projection) or not isinstance(baseline, Projection | None):
        raise TypeError("a scenario and its baseline are fits, as from cut_causes")
    if baseline is None:
        baseline, changes = taken_apart(scenario)
        if not changes:
            raise ValueError("this fit is no scenario: make one with cut_causes, or give a baseline")
        return baseline
    ours, theirs = as_group(scenario), as_group(baseline)
    if list(ours) != list(theirs) or not all(ours[x].posterior.equals(theirs[x].posterior) for x in ours):
        raise ValueError(
            "a scenario and its baseline need the same draws: make both from one fit, thinned alike"
        )
    return baseline


def _with_total(values: xr.DataArray, how: str) -> xr.DataArray:
    if values.sizes["sex"] == 1:
        return values
    return xr.concat([values, getattr(values, how)("sex").expand_dims(sex=[BOTH_SEXES])], "sex")
