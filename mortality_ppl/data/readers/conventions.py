"""Counts as the model needs them: in ones, by age last birthday, and with exposure over the calendar year.

An option comes first, then what the column's header and its measure say, then the title.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortality_ppl.data.readers.records import Records
from mortality_ppl.data.tables import statements
from mortality_ppl.data.tables.statements import DECEMBER, JANUARY, MID_YEAR
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, state

_DAYS = {JANUARY: "1 January", DECEMBER: "31 December"}
# Where the count at the year's other end is found.
_OTHER_YEAR = {JANUARY: 1, DECEMBER: -1}


@dataclass(frozen=True)
class Convention:
    """None stands for what nobody has said. ``day`` is that on which a population was counted."""

    unit: float
    day: str | None
    age_reached: bool | None


def convention_of(table: Table, role: str) -> Convention:
    day = _day(table) if role == "exposure" else None
    return Convention(_unit(table, role), day, _age_reached(table, role))


def with_both_ends(table: Table, day: str | None) -> Table:
    """With a window that lets in the count at the far end of the years wanted."""
    first, last = table.window.years
    years = (first - (day == DECEMBER), last + (day == JANUARY))
    return replace(table, window=replace(table.window, years=years))


def converted(records: Records, role: str, convention: Convention) -> Records:
    if convention.unit != 1:
        records = Records(records.table, records.rows.assign(value=records.rows["value"] * convention.unit))
    # On 31 December the age reached in the year is the age last birthday.
    if convention.age_reached and convention.day != DECEMBER:
        _require_single_ages(records)
        records = _a_year_younger(records) if convention.day == JANUARY else _by_last_birthday(records, role)
    return person_years(records, convention.day) if convention.day in _DAYS else records


def check_ages(deaths: Table, exposure: Table) -> None:
    """Where one goes by the age reached, the other must say. Person-years are in this package's own terms."""
    of_deaths = convention_of(deaths, "deaths")
    of_exposure = convention_of(exposure, "exposure")
    if of_deaths.age_reached and of_exposure.age_reached is None and of_exposure.day not in _DAYS:
        _refuse_unsaid(exposure, "deaths")
    elif of_deaths.age_reached is None and of_exposure.age_reached:
        _refuse_unsaid(deaths, "exposure")
    elif of_deaths.age_reached is None and not _is_person_years(exposure):
        state(f"{deaths.name}: its ages are taken as ages last birthday.")


def check_population(exposure: Records, day: str | None) -> None:
    """A population stands for one year's exposure, and for that of mid-year if nobody has said its day."""
    table = exposure.table
    if _is_person_years(table):
        return
    if "pooled" in exposure.rows and "exposure" not in table.declared.units:
        unit = _unit(table, "exposure")
        mean, summed = (
            Option("units", {"exposure": int(unit * n)}) for n in (exposure.rows["pooled"].iloc[0], 1)
        )
        problem = f"{table.name}: a period's population may be the mean of its years, or their sum. Pass"
        raise DataError(Note(problem, mean, "or", summed, "."))
    if day is None:
        text = f"{table.name}: the population is taken as that of the middle of each year. Otherwise pass"
        state(text, Option("population_on"), ".")


def person_years(population: Records, day: str) -> Records:
    """The mean of the counts at a year's two ends. A year that lacks one is left out."""
    rows = population.rows
    step = _OTHER_YEAR[day]
    whole = (rows["year"] + step).isin(rows["year"])
    if not whole.any():
        problem = f"{population.table.name}: exposure needs the population on {_DAYS[day]} of two years"
        remedy = "To take each count as its year's exposure, pass", Option("population_on", MID_YEAR)
        raise DataError(Note(problem, "in a row.", *remedy, "."))
    other = "next year's" if step > 0 else "previous year's"
    text = f"a year's exposure is the mean of its population on {_DAYS[day]} and the {other}."
    state(f"{population.table.name}: {text}")
    mean = (rows["value"] + _neighbours(population, "year", step)) / 2
    return Records(population.table, rows.assign(value=mean)).take(whole)


def _refuse_unsaid(table: Table, other: str) -> None:
    problem = f"{table.name}: the ages of the {other} are those reached in the year. If its own are too, pass"
    both, one = Option("age_reached", "both"), Option("age_reached", other)
    raise DataError(Note(problem, both, ", and if they are ages last birthday", one, "."))


def _is_person_years(table: Table) -> bool:
    header = table.headers.get("exposure", "").lower()
    title = "" if statements.names_population(header) else table.heading.lower()
    return "years" in header or "exposure" in header + title


def _unit(table: Table, role: str) -> float:
    if role in table.declared.units:
        return table.declared.units[role]
    found, is_shared = statements.units_in(table.headers.get(role, "")), False
    if not found:
        lines = "\n".join(filter(statements.units_in, table.heading.splitlines()))
        found = statements.units_in(lines)
        if role == "deaths":
            found -= {table.declared.units.get("exposure")}
            found -= statements.units_in(table.headers.get("exposure", ""))
        # The title may speak of the other of deaths and exposure. The unit's own line comes first.
        own, other = (statements.names_deaths, statements.names_population)[:: 1 if role == "deaths" else -1]
        is_shared = bool(table.also_holds) or other(lines if own(lines) else table.heading)
    if len(found) > 1 or (found and is_shared):
        example = {"deaths": 1, "exposure": int(min(found))}
        problem = f"{table.name}: it mentions thousands or millions, and does not say of which numbers."
        raise DataError(Note(problem, "Say so, as in", Option("units", example), "."))
    for unit in found:
        state(f"{table.name}: multiplied the {role} by {unit:,.0f}, the unit that it states.")
    return min(found, default=1.0)


def _day(table: Table) -> str | None:
    if table.declared.population_on:
        return table.declared.population_on
    found = statements.dates_in(table.headers.get("exposure", ""))
    if not found and (statements.names_population(table.heading) or not _is_person_years(table)):
        found = statements.dates_in(table.heading)
    if len(found) > 1:
        problem = f"{table.name}: it names several days on which the population may have been counted."
        raise DataError(Note(problem, "Say which, as in", Option("population_on", min(found)), "."))
    return min(found, default=None)


def _age_reached(table: Table, role: str) -> bool | None:
    if table.declared.age_reached:
        return table.declared.age_reached in (role, "both")
    texts = (table.headers.get("age", ""), table.headers.get(role, ""), table.heading)
    return next((found for found in map(statements.is_age_reached, texts) if found is not None), None)


def _neighbours(records: Records, dim: str, step: int) -> np.ndarray:
    """For each row, the value of the row that is ``step`` further along ``dim``, or NaN."""
    keys = records.rows[records.keys]
    records.table.refuse_duplicates(keys)
    if dim == "year":  # an open group is not the single age with which it begins
        keys = keys.assign(width=records.rows["width"].fillna(1))
    values = pd.Series(records.rows["value"].to_numpy(), pd.MultiIndex.from_frame(keys))
    return values.reindex(pd.MultiIndex.from_frame(keys.assign(**{dim: keys[dim] + step}))).to_numpy()


def _require_single_ages(records: Records) -> None:
    rows = records.rows
    steps = np.diff(np.unique(rows["age"]))
    if rows["width"].between(2, 200).any() or not steps.size or steps.min() > 1:
        problem = (
            f"{records.table.name}: its ages are those reached in the year, and only single ages can be "
            "turned into ages last birthday. To read them as they stand, half a year too high, pass"
        )
        raise DataError(Note(problem, Option("age_reached", "neither"), "."))


def _a_year_younger(records: Records) -> Records:
    """On 1 January, those who reach an age in the year are one year younger."""
    state(f"{records.table.name}: its ages are those reached in the year, so one less on 1 January.")
    age = records.rows["age"]
    return Records(records.table, records.rows.assign(age=age - 1)).take(age > 0)


def _by_last_birthday(records: Records, role: str) -> Records:
    """Those who reach age x in a year spend half of it at x - 1, unless they are born in it.

    So age x gets half of x and half of x + 1. An open group starts a year earlier, and keeps all its own.
    """
    rows = records.rows
    is_open = np.isinf(rows["width"])
    top = rows["age"].max()
    records.table.refuse(is_open & (rows["age"] < top), "this age group overlaps another", "age")
    joins_open = (rows["age"] == top - 1) & is_open.any()
    own = rows["value"] * np.where(rows["age"] == 0, 1, 0.5)
    older = _neighbours(records, "age", 1) * np.where(joins_open, 1, 0.5)
    state(
        f"{records.table.name}: its ages are those reached in the year. Half of the {role} at each age "
        f"went to the age below, for ages last birthday to {top - 1}{'+' if is_open.any() else ''}."
    )
    shared = rows.assign(value=own + older, width=np.where(joins_open, np.inf, rows["width"]))
    return Records(records.table, shared).take(rows["age"] < top)
