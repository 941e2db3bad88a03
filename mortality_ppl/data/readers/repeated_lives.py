"""Lives that have several rows: each is at risk once, and dies once."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, note

EDGE = 1e-9


@dataclass(frozen=True)
class Histories:
    """By row: the sex, the times of birth, entry and exit, and whether the exit is a death."""

    sex: np.ndarray
    born: np.ndarray
    entered: np.ndarray
    left: np.ndarray
    dead: np.ndarray

    def take(self, rows: np.ndarray) -> "Histories":
        return Histories(**{name: values[rows] for name, values in vars(self).items()})


def counted_once(table: Table, lives: Histories, by_amounts: bool) -> Histories:
    """Rows of one life may follow each other. Where they overlap, only their amounts add up."""
    key = next((name for name in ("life_id", "id") if name in table), None)
    if key is None:
        _note_identical(table, lives.dead)
        return lives
    if not table.cells[key].duplicated().any():
        return lives
    person = _persons(table, key, lives)
    died = pd.Series(np.where(lives.dead, lives.left, np.inf)).groupby(person).transform("min").to_numpy()
    problem = f"another row with this {key} has the life die earlier. Give all its rows the same death"
    table.refuse(lives.left > died + EDGE, problem, key)
    covered = _covered_until(person, lives)
    overlapping = lives.entered < covered - EDGE
    if not overlapping.any():
        return lives
    where = f"{table.name}: {overlapping.sum():,} row(s) repeat the {key} of a life at risk"
    where += f" (first: row {table.cells.index[overlapping.argmax()]})."
    if not by_amounts:
        note(f"{where} Each life's time and its death are counted once.")
        entered = np.maximum(lives.entered, covered)
        return replace(lives, entered=entered, dead=(lives.left >= died - EDGE) & (lives.left > entered))
    if "id" in table:
        repeated = lives.entered < _covered_until(_persons(table, "id", lives), lives) - EDGE
        problem = "the id is repeated, so its amount would count twice. Delete the row, or give it its own id"
        table.refuse(repeated, problem, "id")
    note(f"{where} Their amounts all count, as if of separate lives, so intervals will be too narrow.")
    return lives


def _persons(table: Table, key: str, lives: Histories) -> np.ndarray:
    """A number for each. One policy may cover two lives, and whole ages blur a birth by up to a year."""
    blank = table.cells[key].isin(["", "NA"]).to_numpy()
    codes = np.where(blank, -1 - np.arange(len(table)), pd.factorize(table.cells[key])[0])
    sex = pd.factorize(lives.sex)[0]
    order = np.lexsort((lives.born, sex, codes))
    same_key = np.diff(codes[order]) == 0
    blur = EDGE if "birth_date" in table else 1
    alike = (np.diff(sex[order]) == 0) & (np.diff(lives.born[order]) < blur)
    if key == "life_id":
        odd = np.isin(np.arange(len(table)), order[1:][same_key & ~alike])
        table.refuse(odd, "another row has the same life_id, and another sex or birth", key)
    person = np.zeros(len(table), int)
    person[order[1:]] = np.cumsum(~(same_key & alike))
    return person


def _covered_until(person: np.ndarray, lives: Histories) -> np.ndarray:
    """The last exit among the person's rows that entered before this one."""
    rows = pd.DataFrame({"person": person, "entered": lives.entered, "left": lives.left})
    rows = rows.sort_values("entered", kind="stable")
    reached = rows.groupby("person")["left"].cummax()
    return reached.groupby(rows["person"]).shift(fill_value=-np.inf).sort_index().to_numpy()


def _note_identical(table: Table, dead: np.ndarray) -> None:
    """Survivors may be alike by chance, but hardly two lives with the same birth and death."""
    repeated = table.cells.duplicated().to_numpy()
    if not repeated.any():
        return
    deaths = repeated & dead
    first = table.cells.index[(deaths if deaths.any() else repeated).argmax()]
    text = (
        f"{table.name}: {repeated.sum():,} row(s) with {deaths.sum():,} death(s) are the same as an earlier "
        f"one, such as row {first}. Each counts as another life. Add a column life_id to count a life once."
    )
    note(Note(text, caution=bool(deaths.any()) and "birth_date" in table))
