"""Long tables whose one column of values holds several measures, such as deaths, population and rates."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

from mortality_ppl.data.tables import statements, words
from mortality_ppl.data.tables.groups import listed
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, state

HEADERS = (
    *("measure", "measure_name", "metric", "metric_name", "variable", "indicator", "statistic", "statistics"),
    *("contents", "series", "element", "unit", "units", "uom", "scalar_factor", "merkmal", "einheit"),
    *("mesure", "indicateur", "unité", "medida", "unidad", "onderwerp", "eenheid", "tabellinnehåll", "enhet"),
)
RATE = re.compile(r"(^|[^a-z])(rates?|mx|qx|percent(age)?|taux|tasas?)($|[^a-z])|per.?1|ziffer")

VALUES: tuple[str, ...] = (
    *("value", "values", "val", "obs_value", "count", "number", "wert", "anzahl", "valeur", "nombre"),
    *("valor", "waarde", "aantal", "värde", "antal", "indhold"),
)
_ROLES = dict.fromkeys(("deaths", *words.DEATH_HEADERS), "deaths")
_ROLES |= dict.fromkeys(("exposure", *words.EXPOSURE_HEADERS, *words.POPULATION_HEADERS), "exposure")
_COUNTS = ("", "nr", "count", "counts", "people", "person", "personen", "personnes", "aantal", "units")


def with_values(table: Table, role: str) -> Table:
    """A column such as "value" is the ``role``, where no column has that name."""
    found = [name for name in VALUES if name in table]
    if len(found) != 1 or "deaths" in table or "exposure" in table:
        return table
    return table.with_cells(table.cells.rename(columns={found[0]: role}))


def of_role(table: Table, role: str, chosen: Collection[str]) -> Table:
    """The rows that hold counts of the ``role``. The user has ``chosen`` from some columns already."""
    for column in HEADERS:
        if column in table and column not in chosen:
            table = _rows_of(table, role, column)
    return table


def refuse_rates(table: Table, role: str) -> None:
    for column in HEADERS:
        if column in table and role not in table.headers:
            rates = [label for label in table.cells[column].unique() if RATE.search(label.lower())]
            problem = f"it holds rates, and the model needs counts of {role}"
            table.refuse(table.cells[column].isin(rates), problem, column)


def _rows_of(table: Table, role: str, column: str) -> Table:
    bare = {label: statements.bare_header(label) for label in table.cells[column].unique()}
    roles = {label: _ROLES[name] for label, name in bare.items() if name in _ROLES}
    counts = [label for label, name in bare.items() if name in _COUNTS and not roles]
    kept = counts or [label for label in roles if roles[label] == role]
    if kept and len(kept) < len(bare):
        state(f"{table.name}: took the {role} from the rows of {column} {listed(kept)}.")
        held = table.also_holds | set(roles.values())
        return replace(table, cells=table.cells[table.cells[column].isin(kept).to_numpy()], also_holds=held)
    if kept or role in table.headers:
        return table
    problem = f"{table.name}: its {column} is {listed(bare)}, and the model needs counts of {role}."
    if roles:
        raise DataError(f"{problem} Are the files swapped? Give the deaths first.")
    if possible := [label for label in bare if not RATE.search(label.lower())]:
        remedy = Option("where", {column: possible[0]})
        raise DataError(Note(problem, "If one of these is such a count, choose it, as in", remedy, "."))
    raise DataError(problem)
