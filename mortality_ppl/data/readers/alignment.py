"""One set of age groups for deaths and exposure."""

from itertools import pairwise

import numpy as np
import pandas as pd

from mortality_ppl.data.container.ages import age_label
from mortality_ppl.data.readers.records import Records
from mortality_ppl.notes import Note, Option, note

_OPEN_FROM = 99
# A last group with a bare age is closed below the first of these, and open from the second.
_DOUBTFUL_GROUPS = (75, 95)


def align(deaths: Records, exposure: Records) -> tuple[Records, Records, pd.Series]:
    """Both in the finest groups that they share, and those groups' widths by lowest age, without gaps."""
    own, others = _widths(deaths, exposure), _widths(exposure, deaths)
    for records in (deaths, exposure):
        records.table.refuse_duplicates(records.rows[records.keys])
    both = pd.concat([own, others])
    starts, ends = both.index.to_numpy(), both.index.to_numpy() + both.to_numpy()
    edges = np.array([x for x in np.union1d(starts, ends) if not ((starts < x) & (x < ends)).any()])
    groups, merged = {}, False
    for start, end in pairwise(edges):
        parts = [widths[(widths.index >= start) & (widths.index < end)] for widths in (own, others)]
        if len(parts[0]) and len(parts[1]):
            for records, part, other in zip((deaths, exposure), parts, (exposure, deaths), strict=True):
                if (
                    part.index[0] != start
                    or part.sum() != end - start
                    or (np.diff(part.index) != part.iloc[:-1]).any()
                ):
                    records.table.refuse(
                        records.rows["age"].isin(part.index),
                        f"the age group does not match those of {other.table.name}, which need all of "
                        f"{age_label(int(start), end - start)}; label an open group as in 85+",
                        "age",
                    )
            merged |= len(parts[0]) > 1 or len(parts[1]) > 1
        if len(parts[0]) or (len(parts[1]) and own.index[0] < start < own.index[-1]):
            groups[int(start)] = end - start
    if merged:
        text = f"{deaths.table.name} and {exposure.table.name} were summed to the age groups that they share."
        note(Note(text, caution=False))
        deaths, exposure = _summed(deaths, own, edges), _summed(exposure, others, edges)
    for age, following in pairwise(sorted(groups)):
        step = int(groups[age])
        groups |= {start: min(step, following - start) for start in range(age + step, following, step)}
    return deaths, exposure, pd.Series(groups, dtype=float).sort_index()


def _summed(records: Records, widths: pd.Series, edges: np.ndarray) -> Records:
    """A sum that lacks one of its parts is missing."""
    lowest = pd.Series(
        edges[np.searchsorted(edges, widths.index, side="right") - 1].astype(int), widths.index
    )
    rows = records.rows.assign(age=records.rows["age"].map(lowest))
    values = rows.groupby(records.keys)["value"]
    whole = values.transform("count") == rows["age"].map(lowest.value_counts())
    rows["value"] = values.transform("sum").where(whole)
    return Records(records.table, rows).take(~rows.duplicated(records.keys))


def _widths(records: Records, other: Records) -> pd.Series:
    """One file's widths by lowest age. A bare age is a single year unless the bare ages step by more."""
    rows = records.rows
    ages = np.unique(rows["age"])
    width = rows["width"]
    if width.isna().any():
        guess = pd.Series(1.0, index=ages)
        steps = np.diff(ages)
        if steps.size and rows["age"][np.isfinite(width)].nunique() < 2:
            # Capped at the usual step, so that an age missing from the file does not widen its neighbour.
            usual = np.bincount(steps).argmax()
            guess[:] = np.minimum(np.append(steps, usual), usual)
        stated = other.rows.groupby("age")["width"].first().reindex(ages)
        if (guess > 1).any():
            stated = stated.where(stated >= guess)  # the other file may have finer groups
            is_bare = np.isnan(stated.iloc[-1]) and width[rows["age"] == ages[-1]].isna().all()
            if is_bare and _is_open(records, other, ages[-1], guess.iloc[-1]):
                guess.iloc[-1] = np.inf
            if stated[rows["age"][width.isna()].unique()].isna().any() and "cause" in rows:
                last = age_label(
                    ages[-1], width[rows["age"] == ages[-1]].fillna(stated.fillna(guess).iloc[-1]).max()
                )
                text = f"{records.table.name}: its ages are the lowest of groups, the last being {last}."
                note(Note(text, caution=False))
            guess = stated.fillna(guess)
        elif np.isinf(stated.iloc[-1]):
            guess.iloc[-1] = np.inf
        elif (
            ages[-1] >= _OPEN_FROM
            and np.isnan(width[rows["age"] == ages[-1]]).all()
            and (other.rows["age"][np.isinf(other.rows["width"])] < ages[-1]).any()
        ):
            note(
                Note(
                    f"{records.table.name}: its last age, {ages[-1]}, was taken to hold all older lives too.",
                    caution=False,
                )
            )
            guess.iloc[-1] = np.inf
        width = width.fillna(rows["age"].map(guess))
    widths = width.groupby(rows["age"]).first()
    overlaps = (width != rows["age"].map(widths)) | rows["age"].isin(
        ages[:-1][np.diff(ages) < widths.to_numpy()[:-1]]
    )
    records.table.refuse(overlaps, "this age group overlaps another", "age")
    return widths


def _is_open(records: Records, other: Records, age: int, step: float) -> bool:
    """Whether a last group with only its lowest age holds all older lives."""
    is_used = records.table.window.holds_age(age) and (
        "cause" in records.rows or other.rows["age"].max() >= age
    )
    if is_used and _DOUBTFUL_GROUPS[0] <= age < _DOUBTFUL_GROUPS[1]:
        opened, closed = (Option("recode", {"age": {str(age): age_label(age, x)}}) for x in (np.inf, step))
        problem = Note("the last age group may hold all older lives, or not. Pass", opened, "or", closed)
        records.table.refuse(records.rows["age"] == age, problem, "age")
    return age >= _DOUBTFUL_GROUPS[1]
