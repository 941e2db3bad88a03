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


def counted_once(table: Table, lives: Histories, amounts: np.ndarray | None) -> tuple[Histories, np.ndarray]:
    """With their weights. One life's rows may follow each other. Where they overlap, only amounts add up."""
    weight = np.ones(len(table)) if amounts is None else amounts
    key = next((name for name in ("life_id", "id") if name in table), None)
    if key is None:
        _note_identical(table, lives.dead)
        return lives, weight
    if not table.cells[key].duplicated().any():
        return lives, weight
    person = _persons(table, key, lives)
    died = pd.Series(np.where(lives.dead, lives.left, np.inf)).groupby(person).transform("min").to_numpy()
    problem = f"another row with this {key} has the life die earlier. Give all its rows the same death"
    table.refuse(lives.left > died + EDGE, problem, key)
    covered = _covered_until(person, lives)
    overlapping = lives.entered < covered - EDGE
    if not overlapping.any():
        return lives, weight
    text = f"{table.name}: {overlapping.sum():,} row(s) repeat the {key} of a life at risk."
    note(Note(text, "Each life's time and its death are counted once.", caution=False))
    if amounts is None:
        entered = np.maximum(lives.entered, covered)
        dead = (lives.left >= died - EDGE) & (lives.left > entered)
        return replace(lives, entered=entered, dead=dead), weight
    if "id" in table:
        repeated = lives.entered < _covered_until(_persons(table, "id", lives), lives) - EDGE
        problem = "the id is repeated, so its amount would count twice. Delete the row, or give it its own id"
        table.refuse(repeated, problem, "id")
    return _spells(person, lives, died, amounts)


def _spells(
    person: np.ndarray, lives: Histories, died: np.ndarray, amounts: np.ndarray
) -> tuple[Histories, np.ndarray]:
    """Each life's time, cut wherever a policy begins or ends, and the amount in force in each part."""
    left = np.where(lives.left >= died - EDGE, died, lives.left)
    rows = pd.DataFrame({"person": person, "row": np.arange(len(person))})
    events = pd.concat(
        rows.assign(time=time, policies=sign, amount=sign * amounts)
        for time, sign in ((lives.entered, 1), (left, -1))
    ).sort_values(["person", "time"], ignore_index=True)
    own = events.groupby("person")
    until = own["time"].shift(-1).to_numpy()
    kept = ((own["policies"].cumsum() > 0) & (until > events["time"])).to_numpy()
    row = own["row"].transform("first").to_numpy()[kept]
    spells = replace(
        lives.take(row),
        entered=events["time"].to_numpy()[kept],
        left=until[kept],
        dead=until[kept] == died[row],
    )
    return spells, own["amount"].cumsum().to_numpy()[kept]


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
