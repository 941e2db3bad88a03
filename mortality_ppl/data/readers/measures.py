"""Which of a table's numbers are deaths, and which exposure, beside any rates and other measures."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mortality_ppl.data.tables import labels, statements, words
from mortality_ppl.data.tables.dimensions import DIMS
from mortality_ppl.data.tables.groups import Grouping, code_of, listed
from mortality_ppl.data.tables.layout import VALUE, WRITTEN, Layout
from mortality_ppl.data.tables.numbers import rough_sums
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, state

type Measures = dict[str, str | None]

_OTHER = {"deaths": "exposure", "exposure": "deaths"}
_MOST_MEASURES = 200
_MEASURES = {
    **dict.fromkeys(("deaths", *words.DEATH_HEADERS), "deaths"),
    **dict.fromkeys(("exposure", *words.EXPOSURE_HEADERS, *words.POPULATION_HEADERS), "exposure"),
    **dict.fromkeys(("", "nr", "counts", "people", "person", "personen", "personnes", "units"), "count"),
    **dict.fromkeys(words.VALUE_HEADERS, "count"),
}


@lru_cache(maxsize=4096)
def measure_of(label: str, loosely: bool = False) -> str | None:
    """Deaths, exposure, a rate or some count. Read ``loosely``, the label may have other words too."""
    if words.RATE.search(label.lower()):
        return "rate"
    found = _MEASURES.get(statements.bare_header(label)) if len(label) > 2 or label in ("dx", "NR") else None
    if found or not loosely:
        return found
    is_exposure = statements.names_population(label) or "exposure" in label.lower()
    return "deaths" if statements.names_deaths(label) else "exposure" if is_exposure else None


def suitability(role: str, text: str) -> int:
    """Of a sheet. One that says nothing may hold more of the same, so it is as good as one for the role."""
    found = {measure_of(line, loosely=True) for line in text.splitlines()}
    return -1 if role not in found and found & {"rate", _OTHER[role]} else 0


def counts_in(layout: Layout, role: str, grouping: Grouping, alone: bool) -> Table:
    """The rows that hold the ``role``. A layout is ``alone`` if it must hold both deaths and exposure."""
    layout = _with_causes(layout, grouping)
    name, other = layout.labels.name, _OTHER[role]
    found: dict[str, Measures] = {}
    # The columns are chosen before the rows, so that only their numbers are copied.
    chosen = np.ones(len(layout.across), bool)
    for column in layout.names_besides(*DIMS, "cause", *grouping.apart):
        is_across = column in layout.across
        if not (measures := _measures(layout.distinct(column), role, is_across)):
            continue
        found[column] = measures
        holding = _holding(name, measures, role, grouping.where.get(column), is_across, alone)
        if is_across:
            chosen &= layout.across[column].isin(holding).to_numpy()
        elif column not in grouping.where:
            kept = layout.labels.cells[column].isin(holding)
            rows = layout.labels.with_cells(layout.labels.cells[kept])
            layout = replace(layout, labels=rows, values=layout.values[kept])
    if not chosen.any():
        raise DataError(f"{name}: found no counts of {role}. {layout}")
    table = layout.long(chosen)
    held = {measure for measures in found.values() for measure in measures.values()}
    if not held & {role, "count"} and words.RATE.search(table.heading.lower()):
        raise DataError(f"{name}: its title says that it holds rates, and the model needs counts of {role}.")
    if alone and role not in held and "exposure" not in held:
        if pair := _by_size(table, role, table.cells.columns.difference([*DIMS, "cause", VALUE, WRITTEN])):
            table, held = pair, set(_OTHER)
        elif role == "exposure" and measure_of(name.partition(", sheet ")[2] + table.heading, True) != role:
            raise _no_exposure(name)
    said = [label for column in found if column in table for label in table.cells[column].unique()]
    headers = {
        role: "\n".join([*table.cells[WRITTEN].unique(), *said]),
        other: "\n".join(x for x in layout.across[WRITTEN].unique() if measure_of(x, True) == other),
    }
    # The other file's headings have the same numbers, so ``where`` may not be meant for these.
    meant = [x for x in grouping.columns if not x.startswith("heading") or len(layout.distinct(x)) > 1]
    spent = [x for x in {*found, *layout.headings} - {"cause", *meant} if x in table]
    cells = table.cells.drop(columns=[WRITTEN, *(x for x in spent if table.cells[x].nunique() == 1)])
    table = replace(table, headers={**table.headers, **headers}, also_holds=frozenset({other} & held))
    return table.with_cells(cells.rename(columns={VALUE: role}))


def _measures(own: list[str], role: str, is_header: bool) -> Measures:
    """Each label's measure, if any has one. Only a header may say it among other words."""
    found = {label: measure_of(label) for label in own} if len(own) < _MOST_MEASURES else {}
    if is_header and role not in found.values():
        found = {label: measure_of(label, loosely=True) for label in found}
    return found if any(found.values()) else {}


def _holding(
    name: str, measures: Measures, role: str, wanted: list[str] | None, is_header: bool, alone: bool
) -> list[str]:
    """The labels whose numbers are, or may be, counts of the ``role``."""
    if wanted:
        measures = {x: y for x, y in measures.items() if code_of(x) in map(code_of, wanted)} or measures
    by_rank = [[role], ["count"] if is_header else ["count", None], [None], [_OTHER[role]] * bool(wanted)]
    kept = next(filter(None, ([x for x in measures if measures[x] in each] for each in by_rank)), [])
    if kept and (others := [x for x in measures if x and not measures[x] and x not in kept]):
        state(f"{name}: took the {role} from {listed(kept)}, and left out {listed(others)}.")
    is_swapped = _OTHER[role] in measures.values() and not wanted
    if kept and measures[kept[0]]:
        return kept
    if kept and (
        alone or not is_swapped
    ):  # beside an unknown measure, the deaths will tell if it is exposure
        return kept + [x for x in measures if role == "exposure" and measures[x] == "deaths"]
    if not is_swapped:
        raise DataError(f"{name}: it holds rates ({listed(measures)}), and the model needs counts of {role}.")
    if alone and role == "exposure":
        raise _no_exposure(name)
    problem = f"{name}: it has {listed(measures)}, and no {role}."
    raise DataError(f"{problem} Are the files swapped? Give the deaths first.")


def _no_exposure(name: str) -> DataError:
    problem = f"{name}: it has no column of exposure or population. Give that file too, or name it with"
    return DataError(Note(problem, Option("columns", {"exposure": "your header"}), "."))


def _with_causes(layout: Layout, grouping: Grouping) -> Layout:
    if "cause" in layout:
        return layout
    columns = {name: layout.distinct(name)[:500] for name in layout.names_besides(*DIMS, *grouping.columns)}
    by_labels = [name for name, own in columns.items() if labels.are_causes("", own)]
    by_header = [name for name in columns if labels.are_causes(name, [])]
    renamed = dict.fromkeys([*by_labels, *by_header][:1], "cause")
    table = layout.labels.with_cells(layout.labels.cells.rename(columns=renamed))
    return replace(layout, labels=table, across=layout.across.rename(columns=renamed))


def _by_size(table: Table, role: str, columns: Iterable[str]) -> Table | None:
    """Of two measures in words that we do not know, the deaths are the far fewer, and the older."""
    for column in (x for x in columns if table.cells[x].nunique() == 2):
        sums = rough_sums(table, VALUE, column)
        pair = dict(zip(_OTHER, sums.index, strict=True))
        if sums.iloc[1] < 2 * sums.iloc[0]:
            continue
        ages = labels.mean_ages(table, column, VALUE).reindex(sums.index)
        if not ages.iloc[0] > ages.iloc[1] + 0.5:
            problem = f"{table.name}: it does not say which numbers are deaths, and which exposure. Pass"
            raise DataError(Note(problem, Option("columns", pair), "or give the exposure's file too."))
        state(f"{table.name}: by their numbers, {pair['deaths']!r} is deaths, and the other is exposure.")
        return table.with_cells(table.cells[table.cells[column] == pair[role]].drop(columns=column))
    return None
