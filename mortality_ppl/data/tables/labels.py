"""Columns of text to sexes, ages and causes. Each distinct label is parsed once."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.mortality import ALL_CAUSES, OLDEST_AGE, OTHER
from mortality_ppl.data.tables import icd, words
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, Option

SEX_HEADERS = words.SEX_HEADERS
SEX_LABELS = words.SEXES
YES_OR_NO = dict.fromkeys(("yes", "y", "true", "1"), True) | dict.fromkeys(("no", "n", "false", "0"), False)
SMOKING = {
    **dict.fromkeys(("smoker", "smokers", "s", "sm"), "smoker"),
    **dict.fromkeys(("nonsmoker", "nonsmokers", "ns"), "nonsmoker"),
}
TOTAL = words.TOTAL
UNKNOWN = words.UNKNOWN
PERIOD = r"[0-9]{4} ?[-–/] ?[0-9]{2,4}"

_YEARS = re.compile(r"\b(years?|yrs?|of age|old|aged?)\b|^y_?(?=[0-9lg])|(?<=[0-9])(years?|yrs?|y)\b")
_N = r"([0-9]{1,3})(?:[.,]0+)?"
_SINGLE, _SPAN = re.compile(_N), re.compile(rf"{_N} ?(?:[-–—−‐‑_]|to) ?{_N}")
_OPEN = re.compile(rf"{_N} ?(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up))|(?:>=|≥|ge) ?{_N}")
_BELOW = re.compile(rf"{_N} ?(?:below|(?:to|-) ?(?:under|less than|<)) ?{_N}")
_UNDER = re.compile(rf"(?:<|under|less than|lt) ?{_N}")
_INTERVAL = re.compile(rf"\[{_N}, ?(?:{_N}|inf)\)")
_INFANTS = (
    r"([io]n )?(1st|first) year( of life)?|infants?|(under|less than) one year|moins d['’]un an|"
    r"menos de un año"
)
_MONTH = "(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = (
    rf"[0-9]+[-./ ]+{_MONTH}.*|{_MONTH}[-./ ]+[0-9]+|[0-9]+[-./][0-9]+[-./][0-9]+.*|[0-9]+/[0-9]+|"
    rf"[345][0-9]{{4}}"
)


def matches(table: Table, column: str, pattern: str) -> np.ndarray:
    """Which rows' labels are, in any letter case, of this form."""
    codes, labels = pd.factorize(table.cells[column])
    return np.array([bool(re.fullmatch(pattern, label.lower())) for label in labels], bool)[codes]


def as_code(label: str) -> str:
    """In lower case, and 12 for 12.0: a column of whole numbers with a blank is often saved as decimals."""
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", label.lower())


def parse_choice(table: Table, column: str, choices: Mapping[str, Any], wanted: str) -> np.ndarray:
    """What ``choices`` has for each row. Its keys are in lower case, with _ for spaces and hyphens."""
    codes, labels = pd.factorize(table.cells[column])
    found = np.array([choices.get(re.sub("[ -]", "_", as_code(label))) for label in labels], object)
    unknown = np.array([value is None for value in found], bool)
    if unknown.any():
        theirs, ours = labels[unknown.argmax()][:40], next(filter(None, choices))
        problem = Note(
            f"{column} must be {wanted}. Translate other labels, as in",
            Option("recode", {column: {theirs: ours}}),
        )
        table.refuse(unknown[codes], problem, column)
    return found[codes]


def parse_sexes(table: Table, column: str = "sex") -> np.ndarray:
    """Either "female" or "male" for each row."""
    table.refuse(
        matches(table, column, "[0-9]([.,]0)?"),
        Note(
            f"{column} is a code, and sources differ on which is which. Say so, as in",
            Option("recode", {column: {1: "male", 2: "female"}}),
        ),
        column,
    )
    used = {label.lower() for label in table.cells[column].unique()}
    # M is a woman in Spanish, and V a woman in Dutch but a man in Spanish.
    initials = {"k": "female"} | ({} if "m" in used else {"h": "male"})
    spanish = Option("recode", {column: {"H": "male", "M": "female"}})
    dutch = Option("recode", {column: {"V": "female", "M": "male"}})
    for letter, remedy in (("h", spanish), ("v", dutch)):
        if letter in used and letter not in initials:
            problem = Note(
                f"{column} is an initial, whose meaning depends on the language. Say which, as in", remedy
            )
            table.refuse(matches(table, column, letter), problem, column)
    return parse_choice(table, column, {"female": "female"} | SEX_LABELS | initials, "female or male")


def class_name(label: str) -> str:
    """A risk class in one spelling."""
    return SMOKING.get(re.sub("[ _-]", "", label.lower()), label.lower())


def parse_classes(table: Table) -> np.ndarray | None:
    """From the column risk_class, or smoker, or both."""
    parts = [table.cells["risk_class"].map(class_name).to_numpy(object)] if "risk_class" in table else []
    if "smoker" in table:
        answers = {key: "smoker" if yes else "nonsmoker" for key, yes in YES_OR_NO.items()}
        answers = SMOKING | answers | {"non_smoker": "nonsmoker", "": ""}
        parts.append(parse_choice(table, "smoker", answers, "smoker or nonsmoker"))
    return parts[0] + " " + parts[1] if len(parts) == 2 else parts[0] if parts else None


def parse_ages(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's lowest age and width in years: 5 for ``50-54``, inf for ``85+`` and NaN for ``50``."""
    if (dates := matches(table, "age", _DATE)).any():
        guesses = {label: _undated(label) for label in table.cells["age"][dates].unique()[:6]}
        problem = "age is a date: Excel turns groups such as 5-9 and 10-14 into dates. Restore them, or pass"
        table.refuse(dates, Note(problem, Option("recode", {"age": guesses})), "age")
    codes, labels = pd.factorize(table.cells["age"])
    lowest, width = np.array([age_group(label) for label in labels], dtype=float)[codes].T
    table.refuse(np.isnan(lowest), "age is not a label such as 50, 50-54 or 85+", "age")
    table.refuse(width <= 0, "the age group ends before it starts", "age")
    table.refuse(lowest > OLDEST_AGE, f"age is above {OLDEST_AGE}", "age")
    return lowest.astype(np.int64), width


def _undated(label: str) -> str:
    """The usual age group that Excel would have turned into this date."""
    numbers = {int(x) % 100 for x in re.findall("[0-9]+", label)}
    months = {"jan": 1, "apr": 4, "may": 5, "mai": 5, "sep": 9, "oct": 10, "okt": 10}
    numbers |= {number for name, number in months.items() if name in label.lower()}
    usual = [f"{first}-{last}" for first, last in ((10, 14), (5, 9), (1, 4)) if {first, last} <= numbers]
    return usual[0] if usual else "its ages"


@lru_cache(maxsize=4096)
def age_group(label: str) -> tuple[float, float]:
    """NaN twice if the label is no age."""
    if re.fullmatch(_INFANTS, label.lower()):
        return 0, 1
    text = words.age_in_english(
        label.replace("_", " ") if label[:1].isalpha() and label[1:2] != "_" else label
    )
    text = " ".join(_YEARS.sub(" ", text).split())
    text = text.replace("_and_", " and ").replace("_to_", " to ").replace("_plus", "+")
    if found := _SINGLE.fullmatch(text):
        return int(found[1]), np.nan
    if found := _SPAN.fullmatch(text):
        return int(found[1]), int(found[2]) - int(found[1]) + 1
    if found := _BELOW.fullmatch(text):
        return int(found[1]), int(found[2]) - int(found[1])
    if found := _OPEN.fullmatch(text):
        return int(found[1] or found[2]), np.inf
    if found := _UNDER.fullmatch(text):
        return 0, int(found[1])
    if found := _INTERVAL.fullmatch(text):
        return int(found[1]), int(found[2]) - int(found[1]) if found[2] else np.inf
    return np.nan, np.nan


def _is_total(cause: str) -> bool:
    """However it is dressed: "All-cause", "Total:", "All causes (a)", "All Causes (A00-Y89)"."""
    plain = re.sub(r"\(([a-z0-9]|all causes)\)|\ba00 ?[-–] ?[yz][0-9]{2}\b", "", cause.lower())
    bare = " ".join(re.findall(r"[^\W_]+", plain))
    return len(bare) > 1 and bool(
        re.fullmatch(f"{TOTAL}|overall|(total )?all causes?( mortality| deaths)?", bare)
    )


def _plain(cause: str) -> str:
    """Without the differences that the eye passes over."""
    return re.sub(r"[\s_\-–—]+", " ", unicodedata.normalize("NFKC", cause).casefold()).strip(" .")


def parse_causes(table: Table) -> np.ndarray:
    """Each row's cause as written, in one spelling.

    A total is "all"; "other" and the chapters are lower case.
    """
    if "cause" not in table:
        return np.full(len(table), ALL_CAUSES, dtype=object)
    table.refuse(table.cells["cause"] == "", "cause is missing")
    codes, labels = pd.factorize(table.cells["cause"])
    spellings = {_plain(label): " ".join(label.split()) for label in sorted(labels)}
    spellings |= {name: name for name in (*icd.CHAPTERS, OTHER)}
    names = [ALL_CAUSES if _is_total(label) else spellings[_plain(label)] for label in labels]
    causes = np.array(names, dtype=object)[codes]
    if pair := icd.overlap(set(names)):
        table.refuse(
            causes == pair[1], f"this cause overlaps {pair[0]!r}, so deaths would count twice", "cause"
        )
    return causes
