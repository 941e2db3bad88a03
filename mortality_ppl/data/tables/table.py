"""A table of text that remembers the row each value came from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortality_ppl.data.mortality import span_limits
from mortality_ppl.data.tables.statements import DECEMBER, JANUARY, MID_YEAR
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, state

NAMED_ROWS = 3
_CHOICES = {
    Option("population_on"): (JANUARY, MID_YEAR, DECEMBER),
    Option("age_reached"): ("deaths", "exposure", "both", "neither"),
}


@dataclass(frozen=True)
class Window:
    """The years and ages that are wanted, inclusive. What lies outside must not stand in their way."""

    years: tuple[float, float] = (-np.inf, np.inf)
    ages: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Window:
        return cls(*(span_limits(dim, options.get(f"{dim}s")) for dim in ("year", "age")))

    def holds_year(self, year: Any) -> Any:
        """True too for NaN, which is left to be refused."""
        return ~((year < self.years[0]) | (year > self.years[1]))

    def holds_age(self, age: Any) -> Any:
        return ~((age < self.ages[0]) | (age > self.ages[1]))


@dataclass(frozen=True)
class Declared:
    """What the user says of the deaths and the exposure, in place of their files. See `read_data`."""

    population_on: str | None = None
    age_reached: str | None = None
    units: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Declared:
        for option, choices in _CHOICES.items():
            if (choice := options.get(option.name)) not in (None, *choices):
                raise DataError(Note(option, f"must be one of {', '.join(choices)}, not {choice!r}."))
        given = options.get("units") or {}
        units = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce")
        if not set(units.index) <= {"deaths", "exposure"} or not units.between(0, np.inf, "neither").all():
            problem = f"The units cannot be {given!r}. Give positive numbers, as in"
            raise DataError(Note(problem, Option("units", {"deaths": 1, "exposure": 1000}), "."))
        units = {role: float(units[role]) for role in units.index}
        return cls(options.get("population_on"), options.get("age_reached"), units)

    def refuse(self, name: str, *roles: str) -> None:
        """For a publisher's format, which has its own conventions."""
        given = {
            Option("population_on"): self.population_on and "exposure" in roles,
            Option("age_reached"): self.age_reached in (*roles, "both"),
            Option("units"): any(self.units.get(role, 1) != 1 for role in roles),
        }
        for option in filter(given.get, given):
            problem = f"{name}: its publisher fixes the units, dates and ages of its counts. Leave out"
            raise DataError(Note(problem, option, "."))


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as stripped text under lower-case headers.

    The index of ``cells`` is the line number in the file, or the index of the DataFrame that was given.
    ``decimal`` is the decimal mark if it is known, and ``usually_point`` whether 1.234 needs no proof.
    ``known`` are the reader's own columns, ``title`` has their headers and all above them as written, and
    ``doubtful`` the text cells of a workbook that its numbers do not settle.
    ``heading`` has only the lines above the header, and ``headers`` each header as written, by our name.
    ``also_holds`` are the measures that were left out.
    """

    name: str
    cells: pd.DataFrame
    decimal: str | None = None
    usually_point: bool = True
    known: tuple[str, ...] = ()
    title: str = ""
    doubtful: frozenset[str] = frozenset()
    window: Window = Window()
    heading: str = ""
    headers: Mapping[str, str] = field(default_factory=dict)
    also_holds: frozenset[str] = frozenset()
    declared: Declared = field(default_factory=Declared)
    from_workbook: bool = False

    def __contains__(self, column: str) -> bool:
        return column in self.cells.columns

    def __len__(self) -> int:
        return len(self.cells)

    def with_cells(self, cells: pd.DataFrame) -> Table:
        return replace(self, cells=cells)

    def require(self, required: Sequence[str]) -> None:
        if missing := [column for column in required if column not in self]:
            problem = f"{self.name}: no column {', '.join(map(repr, missing))}."
            needs = f"It needs the columns {', '.join(required)} and has {', '.join(self.cells)[:200]}."
            remedy = Option("columns", {missing[0]: "your header"})
            raise DataError(Note(problem, needs, "Name yours with", remedy, "."))

    def expect(self, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        """Refuse a table that lacks a required column, and name those that will not be read."""
        self.require(required)
        if unused := [column for column in self.cells.columns if column not in (*required, *optional)]:
            state(f"{self.name}: ignored the columns {', '.join(map(repr, unused))}.")

    def refuse(self, bad: ArrayLike, problem: str, column: str | None = None) -> None:
        """Raise if any row is ``bad``, naming the first few and quoting their values in ``column``.

        ``problem`` has no full stop. It is a `Note` where it names an option.
        """
        positions = np.flatnonzero(bad)
        if not positions.size:
            return
        rows = [
            f"row {self.cells.index[i]}" + (f" ({self.cells[column].iloc[i][:40]!r})" if column else "")
            for i in positions[:NAMED_ROWS]
        ]
        more = f" and {positions.size - NAMED_ROWS:,} more" if positions.size > NAMED_ROWS else ""
        where = f"{self.name}, {', '.join(rows)}{more}:"
        raise DataError(Note(where, problem, "."))

    def refuse_duplicates(self, keys: pd.DataFrame, remedy: str = "") -> None:
        """Raise if two rows have the same ``keys``, naming both."""
        repeats = np.flatnonzero(keys.duplicated())
        if repeats.size:
            key = keys.iloc[repeats[0]]
            first = np.flatnonzero((keys == key).all(axis=1))[0]
            what = ", ".join(f"{column} {value}" for column, value in key.items())
            both = self.cells.iloc[[first, repeats[0]]]
            differing = both.columns[both.nunique() > 1]
            hint = f"They differ in {', '.join(differing)}." if len(differing) else ""
            problem = f"{self.name}, row {both.index[1]}: a duplicate of row {both.index[0]} ({what})."
            raise DataError(Note(problem, hint, remedy))
