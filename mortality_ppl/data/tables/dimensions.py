"""Which labels are years, sexes or ages, judged by their values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from mortality_ppl.data.mortality import OLDEST_AGE
from mortality_ppl.data.tables import words
from mortality_ppl.data.tables.ages import age_group, may_be_age
from mortality_ppl.data.tables.labels import PERIOD, YEAR, as_code, plain_year

DIMS = ("year", "sex", "age")
REST = ""
NUMBER = re.compile(r"[-+−]?[€$£¥]? ?(\d[\d.,\s'’]*|[.,]\d+)(e[-+]?\d+)? ?%?", re.I)
_INITIALS = set("fwmhkv")
_IN_TEXT = re.compile(rf"(?<![\d.,])({PERIOD}|{YEAR})(?![\d]|[.,]\d)\**")


@lru_cache(maxsize=16384)
def kind(label: str) -> str:
    """One of `DIMS`; "total" for a total or the unknown; "number", "text", or "" for a blank."""
    lower = label.lower()
    if not label or plain_year(label):
        return label and "year"
    if NUMBER.fullmatch(label):
        return "age" if re.fullmatch(r"\d{1,3}", x := as_code(label)) and int(x) <= OLDEST_AGE else "number"
    if lower in words.SEXES:
        return "sex"
    if re.fullmatch(f"{words.TOTAL}|{words.UNKNOWN}", lower):
        return "total"
    return "age" if may_be_age(label) and not words.sexes_in(label) else "text"


def found_in(
    labels: Sequence[str], wanted: Collection[str], declared: Mapping[str, str], *, together: bool
) -> list[dict[str, str]]:
    """For each label, its part of each ``wanted`` dimension, and the `REST`.

    A label is of one dimension, or if ``together`` it may run several into one text. ``declared`` has the
    dimension of each label that the user recodes.
    """
    tokens = [re.findall(r"[^\W\d_]+", label.lower()) for label in labels]
    # An initial alone may be something else: m is also a death rate.
    initials = _INITIALS & {word for each in tokens for word in each}
    sexes = (set(words.SEXES) - _INITIALS) | (initials if len(initials) > 1 else set())
    if words.sexes_in(" ".join(labels)):
        sexes -= _INITIALS

    def parts(label: str) -> dict[str, str]:
        dim = declared.get(as_code(label)) or ("sex" if label.lower() in sexes else kind(label))
        is_lone_initial = label.lower() in _INITIALS - sexes and as_code(label) not in declared
        if dim in wanted and not is_lone_initial:
            return {dim: label, REST: ""}
        return _run_together(label, wanted, sexes) if together else {REST: label}

    return [parts(label) for label in labels]


def _run_together(label: str, wanted: Collection[str], sexes: Collection[str]) -> dict[str, str]:
    found, text = {}, label
    if "year" in wanted and len(years := _IN_TEXT.findall(text)) == 1:
        found["year"], text = years[0], _IN_TEXT.sub(" ", text)
    text = re.sub(r";|(?<!\d)_|_(?!\d)|(?<=^[a-zA-Z])(?=\d)", " ", text)
    named = [word for word in re.findall(r"[^\W\d_]+", text) if word.lower() in sexes]
    if "sex" in wanted and len(named) == 1:
        found["sex"], text = named[0], re.sub(rf"(?<![^\W\d]){named[0]}(?![^\W\d])", " ", text)
    pieces = [piece.strip(",;:()") for piece in text.split()][:12]
    spans = [(i, j) for i in range(len(pieces)) for j in range(i + 1, len(pieces) + 1)] * ("age" in wanted)
    for i, j in sorted(spans, key=lambda span: span[0] - span[1]):
        if age_group(age := " ".join(pieces[i:j]).strip(" -"))[0] <= OLDEST_AGE:
            found["age"], text = age, " ".join(pieces[:i] + pieces[j:])
            break
    return found | {REST: " ".join(re.sub(r"\(\s*\)", "", text).split()).strip(" ,;:-–/") if found else label}


def completed(parts: list[dict[str, str]], measures: Sequence[bool] = ()) -> pd.DataFrame:
    """A row for each label. One that lacks a dimension, such as a total, takes its own words for it.

    Those that name ``measures`` are not divided by that dimension, and get a blank.
    """
    dims = [dim for dim in DIMS if any(dim in each for each in parts)]
    whole = [each for each in parts if set(dims) <= set(each)]
    rests = {each[REST] for each in whole}
    # Words that go with only one age are part of it, as in "85 i więcej".
    ages = Counter(rest for rest, _ in {(each[REST], each["age"]) for each in whole if "age" in dims})
    rests, rows = {rest for rest in ages if ages[rest] > 1} or rests, []
    for i, each in enumerate(parts):
        if (is_partial := not set(dims) <= set(each)) or each[REST] not in rests:
            shared = max((rest for rest in rests if rest in each[REST]), key=len, default="")
            shared = each[REST] if not shared and i < len(measures) and measures[i] else shared
            own = " ".join(dict.fromkeys(each[REST].replace(shared, "").strip(" ,;:_-–/()").split()))
            age = {} if is_partial else {"age": f"{each['age']} {own}".strip()}
            each = dict.fromkeys(dims, own) | each | {REST: shared} | age
        rows.append(each)
    return pd.DataFrame(rows, columns=[*dims, REST], dtype=str)


def regularity(column: pd.Series, dim: str) -> tuple[float, int] | None:
    """How well a column of bare numbers serves as years or as ages; None if it cannot."""
    counts = column.value_counts()
    counts = counts[[bool(NUMBER.fullmatch(label)) for label in counts.index]] if len(counts) < 1000 else None
    if counts is None or counts.empty or any(kind(label) != dim for label in counts.index):
        return None
    values = np.unique([int(as_code(label)) for label in counts.index])
    steps = np.diff(values)
    usual = np.isin(steps, (1, 5, 10) if dim == "year" else (1, 4, 5, 10))
    # Codes and serial numbers start at 1.
    if 5 * usual.sum() < 4 * len(steps) or (dim == "age" and (len(values) < 2 or values[0] == 1)):
        return None
    return round(counts.median() / counts.max(), 1), len(values)
