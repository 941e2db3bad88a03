"""Columns of text to numbers, whichever way the decimals and thousands are marked."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortality_ppl.data.tables import words
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, Option

_SUPPRESSED = r"suppressed|confidential|n\.?p\.?|\*+|[cx]|\[[cx]\]|(<=?|≤) ?[0-9]+"
_POINT = r"[+-]?(([0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+)(\.[0-9]*)?|\.[0-9]+)(e[+-]?[0-9]+)?"
_FORMS = {".": _POINT, ",": _POINT.replace("(,", "(@").replace(r"\.", ",").replace("@", r"\.")}
_SPACED = r"[+-]?[1-9][0-9]{0,2}([ '’][0-9]{3})+([.,][0-9]+)?"
_LABELS = ("id", "life_id", "birth_date", "start_date", "end_date", "group", "cause", "sex")


def parse_numbers(
    table: Table,
    column: str,
    *,
    allow_missing: bool = False,
    allow_blank: bool = False,
    signed: bool = False,
    percent: bool = False,
) -> np.ndarray:
    """Finite floats, not negative unless ``signed``.

    NaN stands for what is missing where that is allowed; only ``allow_missing`` takes suppressed cells.
    """
    codes, text = _distinct(table, column)
    scale = np.ones(len(text))
    if percent:
        scale[text.str.endswith("%").to_numpy(bool)] = 0.01
        text = text.str.removesuffix("%").str.strip()
    hidden = (text.str.fullmatch(_SUPPRESSED) | text.isin(words.FAILED_LOOKUP)).to_numpy(bool) & allow_missing
    missing = text.isin(words.MISSING).to_numpy() | hidden
    fits = _fits(text)
    mark = table.decimal or _proven(fits)
    doubtful = fits["."] & fits[","] & text.str.contains("[.,]").to_numpy(bool)
    # The first answer is the one that is tried, and counts are mostly whole.
    are_thousands = column in ("deaths", "exposure", "l") and text[doubtful].str.contains(r"\.").any()
    first, second = (Option("decimal", x) for x in (",." if are_thousands else ".,"))
    problem = Note(f"{column} is ambiguous: thousands or decimals? Pass", first, "or", second)
    table.refuse(text.isin(table.doubtful).to_numpy()[codes], problem, column)
    if mark is None and doubtful.any():
        numeric = [name for name in table.known if name in table and name not in _LABELS]
        others = {_proven(_fits(_distinct(table, name)[1])) for name in numeric} - {None}
        mark = others.pop() if len(others) == 1 else None
        doubtful &= text.str.contains("," if table.usually_point else "[.,]").to_numpy(bool)
        table.refuse(doubtful[codes] & (mark is None), problem, column)
    mark = mark or "."
    other = "," if mark == "." else "."
    problem = Note(f"{column} is not a number with the decimal mark {mark!r}")
    table.refuse((fits[other] & ~fits[mark])[codes], problem, column)
    table.refuse(~(fits[mark] | missing)[codes], f"{column} is not a number", column)
    table.refuse(missing[codes] & (not (allow_missing or allow_blank)), f"{column} is missing")
    plain = text.str.replace(other, "", regex=False).str.replace(",", ".", regex=False).to_numpy(object)
    values = (np.where(fits[mark], plain, "nan").astype(float) * scale)[codes]
    table.refuse(np.abs(values) > 1e18, f"{column} is too large", column)
    table.refuse((values < 0) & (not signed), f"{column} is negative", column)
    return values


def parse_integers(table: Table, column: str, lowest: int, highest: int) -> np.ndarray:
    """Whole numbers within inclusive limits."""
    values = parse_numbers(table, column)
    bad = (values % 1 != 0) | (values < lowest) | (values > highest)
    table.refuse(bad, f"{column} must be a whole number from {lowest} to {highest}", column)
    return values.astype(np.int64)


def rough_numbers(table: Table, column: str) -> np.ndarray:
    """NaN for whatever is no number. For comparing sums, where an error is for later."""
    codes, text = _distinct(table, column)
    mark = table.decimal or _proven(_fits(text)) or "."
    text = text.str.replace("," if mark == "." else ".", "").str.replace(",", ".")
    return pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)[codes]


def rough_sums(table: Table, column: str, by: str) -> pd.Series:
    """For each label of ``by``, the smallest first."""
    return pd.Series(rough_numbers(table, column)).groupby(table.cells[by].array).sum().sort_values()


def is_marker(text: str) -> bool:
    """Whether it stands for a number that is missing or suppressed."""
    lower = text.lower()
    return lower in (*words.MISSING, *words.FAILED_LOOKUP) or bool(re.fullmatch(_SUPPRESSED, lower))


def with_settled_mark(table: Table, columns: tuple[str, ...]) -> Table:
    """With the decimal mark that these columns prove, so that a part of the table is read as the whole is."""
    marks = {_proven(_fits(_distinct(table, name)[1])) for name in columns if name in table} - {None}
    return replace(table, decimal=marks.pop()) if table.decimal is None and len(marks) == 1 else table


def _distinct(table: Table, column: str) -> tuple[np.ndarray, pd.Series]:
    """Each row's code, and each distinct text without a currency sign or spaces between its thousands."""
    codes, labels = pd.factorize(table.cells[column])
    text = pd.Series(labels).str.lower().str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
    text = text.str.replace("−", "-").str.replace("^[€$£¥] ?| ?[€$£¥]$", "", regex=True)
    spaced = text.str.fullmatch(_SPACED)
    if spaced.any():
        joined = text[spaced].str.replace("[ '’]", "", regex=True)
        text = text.mask(spaced, joined)
    return codes, text


def _fits(text: pd.Series) -> dict[str, np.ndarray]:
    return {mark: text.str.fullmatch(form).to_numpy(bool) for mark, form in _FORMS.items()}


def _proven(fits: dict[str, np.ndarray]) -> str | None:
    """The mark that more of the numbers need, if any does."""
    point, comma = (fits["."] & ~fits[","]).sum(), (fits[","] & ~fits["."]).sum()
    return None if point + comma == 0 else "." if point >= comma else ","
