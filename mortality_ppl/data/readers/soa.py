"""The Society of Actuaries' tables from mort.soa.org, as XTbML or as its CSV export."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from mortality_ppl.data.readers import life_table_rates as words
from mortality_ppl.data.readers.life_table_rates import Written
from mortality_ppl.data.tables.grid import split_text
from mortality_ppl.data.tables.sources import Opened, Text
from mortality_ppl.data.tables.table import Table
from mortality_ppl.data.tables.words import is_blend, sex_in, sexes_in
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, state

_MORTALITY = re.compile(r"mortality|cso|life table|group life|^$", re.I)
_OLDEST_AGE = 200
_LONG_SELECTION = 5
_OLD_AGE = 60


@dataclass
class _Part:
    """One of a file's tables. Each of its ``values`` is (age, place on the second axis, rate), as text."""

    description: str = ""
    axes: list[str] = field(default_factory=list)
    scaling: str = "0"
    values: list[tuple[str, str, str]] = field(default_factory=list)

    @property
    def ages(self) -> list[int]:
        return sorted({int(age) for age, _, _ in self.values})

    @property
    def columns(self) -> set[str]:
        return {place for _, place, _ in self.values}


@dataclass(frozen=True)
class _File:
    title: str
    content: str
    description: str
    comments: str
    parts: list[_Part]


def is_soa(opened: Opened) -> bool:
    return isinstance(opened, Text) and bool(re.search(r"<XTbML|^\"?Table Name:", opened.text[:300]))


def soa_table(opened: Text, wanted: str | None, scale: bool) -> Written:
    """A ``scale`` holds improvements. ``wanted`` is one of the file's tables: its number, or some words."""
    name = opened.name
    file = (_xml if "<XTbML" in opened.text[:300] else _csv)(opened)
    _check_content(name, file, scale)
    for part in file.parts:
        _tidy(name, part)
    parts = _chosen(name, file.parts, wanted)
    title = " ".join([file.title, file.description, parts[0].description])
    if not scale and (other := words.other_content_in(f"{file.title} {parts[0].description}")):
        raise DataError(f"{name}: its title speaks of {other!r}, so it does not hold yearly death rates.")
    for part in parts:
        if part.axes not in (["age"], ["age", "year"], ["age", "duration"]) or part.scaling not in ("", "0"):
            raise DataError(
                f"{name}: only unscaled tables by age, and by year or duration, are read; it has {part.axes}."
            )
    cells = _select(name, parts) if _is_select(parts) else _aggregate(name, parts, scale)
    if "year" in cells and not scale and re.search("is the year of birth|by year of birth", file.comments):
        cells = cells.rename(columns={"year": "birth_year"})
    if sex := _sex(name, [file.title, parts[0].description, file.description]):
        cells["sex"] = sex
    # The values are fractions whatever unit the title gives to the printed table.
    if "population" in file.content.lower():  # its deaths were counted so, and its rates run from exact ages
        title = re.sub(r"(?i)last birthday|age last|\bALB\b", "", title)
    stated = words.without_unit(title)
    return Written(Table(name, cells, ".", title=stated), words.is_abridged(title), negative_means="fall")


def _check_content(name: str, file: _File, scale: bool) -> None:
    if not ("scale" in file.content.lower() if scale else _MORTALITY.search(file.content)):
        wanted = "an improvement scale" if scale else "death rates from all causes"
        raise DataError(f"{name}: its ContentType is {file.content!r}, not {wanted}.")
    if not file.parts:
        raise DataError(f"{name}: it holds no table.")


def _tidy(name: str, part: _Part) -> None:
    """Drop the blanks, and mend the axes' names where the values belie them."""
    part.values = [value for value in part.values if value[2]]
    if not part.values or not all((age + place).isdigit() and age for age, place, _ in part.values):
        raise DataError(f"{name}: each of its tables needs rates, at whole ages, years and durations.")
    part.axes = ["duration" if re.fullmatch("du.?ation", axis) else axis for axis in part.axes]
    if part.axes == ["year", "age"] and part.ages[-1] < _OLDEST_AGE < min(int(x or 0) for x in part.columns):
        part.axes.reverse()


def _chosen(name: str, parts: list[_Part], wanted: str | None) -> list[_Part]:
    whole = len(parts) == 1 or _is_select(parts) or _is_in_pieces(parts)
    wanted = str(wanted or "").lower()
    named = [part for number, part in enumerate(parts, 1) if wanted == str(number)]
    named = named or [part for part in parts if wanted in part.description.lower()]
    if len(named) == 1:
        return named
    if whole and named:
        return parts
    listed = "; ".join(f"{number}: {part.description}" for number, part in enumerate(parts, 1))
    text = f"{name}: choose one of its tables ({listed}) by its number or some words of its name, as in"
    raise DataError(Note(text, Option("sheet", "1"), "."))


def _is_select(parts: list[_Part]) -> bool:
    """Select rates, and then the ultimate ones."""
    if len(parts) < 2 or len(parts[-1].columns) > 1:
        return False
    one_year = "select" in parts[0].description.lower() and "ultimate" in parts[-1].description.lower()
    return all(part.axes[1:] == ["duration"] for part in parts[:-1]) or (len(parts) == 2 and one_year)


def _is_in_pieces(parts: list[_Part]) -> bool:
    """An abridged table has a part for each width of its groups."""
    if any(part.axes != ["age"] for part in parts):
        return False
    follow = all(early.ages[-1] < late.ages[0] for early, late in pairwise(parts))
    return follow and bool((np.diff(parts[-1].ages) > 1).any())


def _frame(parts: list[_Part]) -> pd.DataFrame:
    values = [value for part in parts for value in part.values]
    return pd.DataFrame(values, columns=["age", "second", "q"], dtype=str)


def _aggregate(name: str, parts: list[_Part], scale: bool) -> pd.DataFrame:
    cells = _frame(parts)
    second = cells.pop("second")
    if parts[0].axes[1:] == ["year"]:
        cells["year"] = second
    elif second.nunique() > 1:
        raise DataError(f"{name}: these are select rates, which need their ultimate table.")
    # Nothing but the numbers shows that a table holds survivors: they start at 1 or more, and fall.
    by_age = pd.to_numeric(cells["q"], errors="coerce").groupby(cells["age"].astype(int)).max()
    if not scale and by_age.iloc[0] >= 1 and by_age.iloc[0] == by_age.max() > by_age.iloc[-1]:
        state(f"{name}: its values are read as survivors.")
        return cells.rename(columns={"q": "l"})
    return cells


def _select(name: str, parts: list[_Part]) -> pd.DataFrame:
    """By attained age, with durations from 0."""
    select = _frame(parts[:-1])
    ultimate = _frame(parts[-1:])
    age = select["age"].astype(int)
    if (np.diff(np.unique(age)) > 1).any():
        text = f"{name}: its select rates are for groups of ages at entry. For its ultimate rates alone, pass"
        raise DataError(Note(text, Option("sheet", str(len(parts))), "."))
    since = select["second"].replace("", "0").astype(int)
    since -= since.min()  # the first policy year is 1 or 0
    if parts[0].ages == parts[-1].ages and _continues_each_row(
        select[since == since.max()], ultimate, since.max() + 1
    ):
        years = since.max() + 1
        state(f"{name}: its ultimate rates are by age at entry, so each is for {years} years later.")
        ultimate["age"] = (ultimate["age"].astype(int) + years).astype(str)
    # The CMI's q[x-t]+t has a row for each attained age. Other rows are by age at entry.
    if "[x-t]" not in parts[0].description:
        _warn_if_attained(name, select["q"], age, since)
        age += since
    select = select.assign(age=age.astype(str), duration=since.astype(str))
    return pd.concat([select, ultimate.assign(duration="ultimate")], ignore_index=True).drop(columns="second")


def _warn_if_attained(name: str, text: pd.Series, age: pd.Series, since: pd.Series) -> None:
    """Of two lives of one age, the one selected a year earlier should not have the lower rate."""
    q = pd.to_numeric(text, errors="coerce").set_axis(age)
    first = q[(since == 0).to_numpy()]
    second = q[(since == 1).to_numpy()]
    if not (first.index.is_unique and second.index.is_unique and since.max() == 1):
        return
    old = (second / first.shift(-1)).loc[_OLD_AGE:]
    if (old < 1).sum() >= 3 and (second / first).min() >= 1:
        note(
            f"{name}: its rows are read as ages at entry, yet at high ages q[x]+1 is below q[x+1]. They may "
            "be attained ages: check them against the published table."
        )


def _continues_each_row(last: pd.DataFrame, ultimate: pd.DataFrame, years: int) -> bool:
    """Whether the ultimate rate in a row lies above the row's last select rate.

    By attained age it would be for lives ``years`` − 1 younger, and so much lower.
    """
    rates = [pd.to_numeric(each.set_index("age")["q"], errors="coerce") for each in (ultimate, last)]
    return bool(years >= _LONG_SELECTION and (rates[0] / rates[1]).median() > 1)


def _sex(name: str, titles: list[str]) -> str | None:
    """By the first of the titles that names any."""
    if is_blend(" ".join(titles[:2])):
        state(f"{name}: its rates are a blend of the sexes.")
        return None
    named = [title for title in titles if sexes_in(title)]
    sex = sex_in(named[0]) if named else None
    if sex and set(map(sex_in, named)) - {sex, None}:
        note(f"{name}: its name and its description give different sexes. It is read as for {sex} lives.")
    return sex


def _xml(opened: Text) -> _File:
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", opened.text))
    except ElementTree.ParseError as error:
        raise DataError(f"{opened.name}: the XML is cut short or damaged ({error}).") from error
    parts = []
    for table in root.iter("Table"):
        axes = [axis.findtext("AxisName", "").strip().lower() for axis in table.iter("AxisDef")]
        part = _Part(
            table.findtext("*/TableDescription", ""), axes, table.findtext("*/ScalingFactor", "0").strip()
        )
        for row in table.findall("Values/Axis"):
            for cell in row.iter("Y"):
                place = (row.get("t", ""), cell.get("t", "")) if row.get("t") else (cell.get("t", ""), "")
                part.values.append((place[0].strip(), place[1].strip(), (cell.text or "").strip()))
        parts.append(part)
    tags = ("TableName", "ContentType", "TableDescription", "Comments")
    title, content, description, comments = (root.findtext(f"*/{tag}", "").strip() for tag in tags)
    return _File(title, content, description, comments, parts)


def _csv(opened: Text) -> _File:
    facts: dict[str, str] = {}
    parts: list[_Part] = []
    across: list[str] = []
    for row in split_text(opened, ",").to_numpy().tolist():
        key, *rest = [cell.strip() for cell in [*row, ""]]
        if key.startswith("Table #"):
            parts.append(_Part())
        elif not parts:
            facts[key] = rest[0]
        elif key == "Table Description:":
            parts[-1].description = rest[0]
        elif key == "Scaling Factor:":
            parts[-1].scaling = rest[0]
        elif key.endswith("AxisName:"):
            parts[-1].axes = [name.lower() for name in rest if name]
        elif key == "Row\\Column":
            across = rest
        elif key.isdigit():
            parts[-1].values += [
                (key, place, rate) for place, rate in zip(across, rest, strict=False) if place
            ]
    keys = ("Table Name:", "Content Type:", "Table Description:", "Comments:")
    title, content, description, comments = (facts.get(key, "") for key in keys)
    return _File(title, content, description, comments, parts)
