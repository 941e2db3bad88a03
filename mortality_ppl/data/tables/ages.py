"""Labels of ages in any language, and the one set of rules for their groups."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from mortality_ppl.data.mortality import OLDEST_AGE, age_label
from mortality_ppl.data.tables import words
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, Option

_YEARS = re.compile(r"\b(years?|yrs?|of age|old|aged?)\b|^y_?(?=[0-9lg])|(?<=[0-9])(years?|yrs?|y)\b")
_N = r"([0-9]{1,3})(?:[.,]0{1,2})?"
_SINGLE, _SPAN = re.compile(_N), re.compile(rf"{_N} ?(?:[-–—−‐‑_]|to) ?{_N}")
_OPEN = re.compile(rf"{_N} ?(?:\+|[-–]|plus|(?:and|or|&) (?:over|older|above|more|up))|(?:>=|≥|ge) ?{_N}")
_BELOW = re.compile(rf"{_N} ?(?:below|(?:to|-) ?(?:under|less than|<)) ?{_N}")
_UNDER = re.compile(rf"(?:<|under|less than|lt) ?{_N}")
_INTERVAL = re.compile(rf"\[{_N}, ?(?:{_N}|inf)\)")
_INFANTS = (
    r"([io]n )?(1st|first) year( of life)?|infants?|(under|less than) one year|moins d['’]un an|"
    "meno(re)?s de un año"
)
_MONTH = "(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    rf"\d+[-./ ]+{_MONTH}.*|{_MONTH}[-./ ]+\d+|\d+[-./]\d+[-./]\d+.*|\d+/\d+|[345]\d{{4}}", re.I
)
# One or two numbers among words that we do not know, but not those of a code, a share or part of a year.
_FOREIGN = re.compile(r"(\D+ |[<>≤])?(\d{1,3})(?:([^\d.,:]{1,12})(\d{1,3}))?(\D*)")
_NO_AGE = re.compile(r"%|\b(days?|weeks?|months?|tage?|monate?|jours?|mois|d[ií]as?|mes(es|i)?)\b", re.I)
# A last group with a bare age is closed below the first of these, and open from the second.
_DOUBTFUL_GROUPS = (75, 95)


@lru_cache(maxsize=4096)
def age_group(label: str) -> tuple[float, float]:
    """The lowest age and the width, from a label in words that we know. NaN twice for any other."""
    if re.fullmatch(_INFANTS, label.lower()):
        return 0, 1
    is_words = label[:1].isalpha() and label[1:2] != "_"  # as in under_5, but not 5_9 or Y_GE85
    text = words.age_in_english(label.replace("_", " ") if is_words else label)
    text = " ".join(_YEARS.sub(" ", text).split())
    text = text.replace("_and_", " and ").replace("_to_", " to ").replace("_plus", "+")
    if found := _SINGLE.fullmatch(text):
        return int(found[1]), np.nan
    if found := _SPAN.fullmatch(text):
        return int(found[1]), int(found[2]) - int(found[1]) + 1
    if found := _BELOW.fullmatch(text) or _INTERVAL.fullmatch(text):
        return int(found[1]), int(found[2]) - int(found[1]) if found[2] else np.inf
    if found := _OPEN.fullmatch(text):
        return int(found[1] or found[2]), np.inf
    if found := _UNDER.fullmatch(text):
        return 0, int(found[1])
    return np.nan, np.nan


def may_be_age(label: str) -> bool:
    """Also for a range, or a number with a short word after it, in a language that we do not know."""
    if age_group(label)[0] <= OLDEST_AGE:
        return True
    if not (found := _foreign(label)):
        return False
    if found[4]:
        return int(found[2]) < int(found[4]) <= OLDEST_AGE and max(len(found[1] or ""), len(found[5])) < 8
    return not found[1] and bool(re.fullmatch(r"[ -]?([^\W\d]{2,6}|[^\W\da-zA-Z])\.?", found[5]))


def age_groups(labels: Sequence[str]) -> np.ndarray:
    """(label, 2), as `age_group`. Words that we do not know get their meaning from the other labels."""
    groups = np.array([age_group(label) for label in labels], float).reshape(-1, 2)
    foreign = {i: found for i, x in enumerate(labels) if np.isnan(groups[i, 0]) and (found := _foreign(x))}
    for i, found in foreign.items():
        groups[i] = int(found[2]), int(found[4]) - int(found[2]) + 1 if found[4] else np.nan
    starts, widths = groups.T
    # Where each range ends with the age at which the next begins, it stops short of that age.
    ranges = np.flatnonzero((widths > 1) & (widths < np.inf))
    if len(ranges) > 1 and np.isin((starts + widths - 1)[ranges], starts).sum() >= max(len(ranges) - 1, 2):
        widths[ranges] -= 1
    wordiness = np.array([len(re.sub(r"[\d\s–-]", "", label)) for label in labels])
    for i in (i for i, found in foreign.items() if not found[4]):
        others = (np.arange(len(labels)) != i) & ~np.isnan(starts)
        between = others & (starts > np.nanmin(starts)) & (starts < np.nanmax(starts))
        if not others.any() or wordiness[i] <= wordiness[between if between.any() else others].max():
            continue
        age, first = starts[i], starts[others].min()
        end = (starts + np.nan_to_num(widths, nan=1, posinf=0))[others].max()
        if 0 < age <= first <= age + 1 and age < end - 1:
            groups[i] = 0, first
        elif age >= end - 1:
            groups[i] = max(age, end), np.inf
        elif age:
            groups[i] = np.nan
    return groups


def parse_ages(table: Table, column: str = "age") -> tuple[np.ndarray, np.ndarray]:
    """Each row's lowest age and width in years: 5 for ``50-54``, inf for ``85+`` and NaN for ``50``."""
    codes, labels = pd.factorize(table.cells[column])
    if dates := [label for label in labels if _DATE.fullmatch(label)]:
        problem = "age is a date: Excel turns groups such as 5-9 and 10-14 into dates. Restore them, or pass"
        remedy = Option("recode", {column: {label: _undated(label) for label in dates[:6]}})
        table.refuse(labels.isin(dates)[codes], Note(problem, remedy), column)
    lowest, width = age_groups(list(labels))[codes].T
    remedy = Option("recode", {column: {x[:40]: "your ages" for x in labels[codes[np.isnan(lowest)][:1]]}})
    problem = Note("age is not a label such as 50, 50-54 or 85+. Translate it with", remedy)
    table.refuse(np.isnan(lowest), problem, column)
    table.refuse(width <= 0, "the age group ends before it starts", column)
    table.refuse(lowest > OLDEST_AGE, f"age is above {OLDEST_AGE}", column)
    return lowest.astype(np.int64), width


def bare_widths(ages: np.ndarray) -> np.ndarray:
    """For distinct lowest ages, in order. An age that is missing does not widen its neighbour."""
    steps = np.diff(ages)
    usual = 1 if not steps.size else 5 if ages.tolist() == [0, 1, 5] else np.bincount(steps).argmax()
    if ages[:4].tolist() == [0, 1, 5, 10]:
        usual = max(usual, 5)
    return np.minimum(np.append(steps, usual), usual).astype(float)


def is_open(table: Table, rows: np.ndarray, age: int, step: float) -> bool:
    """Whether a last group with only its lowest age holds all older lives. The ``rows`` depend on it."""
    if _DOUBTFUL_GROUPS[0] <= age < _DOUBTFUL_GROUPS[1] and rows.any():
        label = table.cells["age"].iloc[int(rows.argmax())]
        opened, closed = (Option("recode", {"age": {label: age_label(age, x)}}) for x in (np.inf, step))
        problem = Note("the last age group may hold all older lives, or not. Pass", opened, "or", closed)
        table.refuse(rows, problem, "age")
    return age >= _DOUBTFUL_GROUPS[1]


def _foreign(label: str) -> re.Match[str] | None:
    return None if _NO_AGE.search(label) or _DATE.fullmatch(label) else _FOREIGN.fullmatch(label)


def _undated(label: str) -> str:
    """The usual age group that Excel would have turned into this date."""
    numbers = {int(x) % 100 for x in re.findall("[0-9]+", label)}
    months = {"jan": 1, "apr": 4, "may": 5, "mai": 5, "sep": 9, "oct": 10, "okt": 10}
    numbers |= {number for name, number in months.items() if name in label.lower()}
    usual = [f"{first}-{last}" for first, last in ((10, 14), (5, 9), (1, 4)) if {first, last} <= numbers]
    return usual[0] if usual else "your ages"
