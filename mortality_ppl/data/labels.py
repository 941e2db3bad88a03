"""Columns of text to numbers, sexes, ages and causes. Each distinct label is parsed once."""

import re

import numpy as np
import pandas as pd

from mortality_ppl.data.table import Table

SEXES = ("female", "male")
ALL_CAUSES = "all"
OLDEST_AGE = 150

_SEX_LABELS = {"f": "female", "female": "female", "m": "male", "male": "male"}
_MISSING = ("", ".", "na", "n/a", "nan", "null")
_TOTALS = (ALL_CAUSES, "all causes", "total")
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_AGE = re.compile(r"([0-9]{1,3})(?:\.0)?(?:\s*(\+)|\s*[-–]\s*([0-9]{1,3}))?")


def parse_numbers(table: Table, column: str, *, allow_missing: bool = False) -> np.ndarray:
    """Finite, non-negative floats; NaN for a missing value where that is allowed."""
    codes, labels = pd.factorize(table.cells[column])
    text = pd.Series(labels).str.lower()
    missing, valid = text.isin(_MISSING).to_numpy(), text.str.fullmatch(_NUMBER).to_numpy(bool)
    table.refuse(~(valid | missing)[codes], f"{column} is not a number", column)
    if not allow_missing:
        table.refuse(missing[codes], f"{column} is missing")
    values = np.where(valid, text.to_numpy(object), "nan").astype(float)[codes]
    table.refuse(np.isinf(values), f"{column} is too large", column)
    table.refuse(values < 0, f"{column} is negative", column)
    return values


def parse_integers(table: Table, column: str, lowest: int, highest: int) -> np.ndarray:
    """Whole numbers within inclusive limits."""
    values = parse_numbers(table, column)
    bad = (values % 1 != 0) | (values < lowest) | (values > highest)
    table.refuse(bad, f"{column} must be a whole number from {lowest} to {highest}", column)
    return values.astype(np.int64)


def parse_sexes(table: Table) -> np.ndarray:
    """Either "female" or "male" for each row."""
    sexes = table.cells["sex"].str.lower().map(_SEX_LABELS)
    table.refuse(sexes.isna(), "sex must be female or male (or f or m)", "sex")
    return sexes.to_numpy(object)


def parse_ages(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's lowest age and width in years: 5 for ``50-54``, inf for ``85+`` and NaN for ``50``."""
    codes, labels = pd.factorize(table.cells["age"])
    lowest, width = np.array([_age(label) for label in labels], dtype=float)[codes].T
    table.refuse(np.isnan(lowest), "age is not a label such as 50, 50-54 or 85+", "age")
    table.refuse(width <= 0, "the age group ends before it starts", "age")
    table.refuse(lowest > OLDEST_AGE, f"age is above {OLDEST_AGE}", "age")
    return lowest.astype(np.int64), width


def _age(label: str) -> tuple[float, float]:
    match = _AGE.fullmatch(label)
    if match is None:
        return np.nan, np.nan
    lowest, is_open, highest = match.groups()
    return int(lowest), np.inf if is_open else int(highest) - int(lowest) + 1 if highest else np.nan


def parse_causes(table: Table) -> np.ndarray:
    """Each row's cause as written, but for "other" and "all", which the model knows by name."""
    if "cause" not in table:
        return np.full(len(table), ALL_CAUSES, dtype=object)
    causes = table.cells["cause"]
    folded = causes.str.lower()
    table.refuse(causes == "", "cause is missing")
    total = folded.isin(_TOTALS)
    if not total.all():
        table.refuse(total, "a total beside its causes would count deaths twice; remove these rows", "cause")
    causes = causes.mask(total, ALL_CAUSES).mask(folded == "other", "other")
    first_spelling = causes.groupby(folded.to_numpy()).transform("first").to_numpy(object)
    names = causes.to_numpy(object)
    table.refuse(names != first_spelling, "an earlier row has this cause in another letter case", "cause")
    return names
