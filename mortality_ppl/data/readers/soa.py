"""The Society of Actuaries' tables from mort.soa.org, as XTbML or as its CSV export."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from xml.etree import ElementTree

import pandas as pd

from mortality_ppl.data.tables.reading import split_text
from mortality_ppl.data.tables.sources import Opened, Text
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note


@dataclass
class _Part:
    """One of a file's tables. Each of its ``values`` is (age, place on the second axis, rate), as text."""

    description: str = ""
    axes: list[str] = field(default_factory=list)
    scaling: str = "0"
    values: list[tuple[str, str, str]] = field(default_factory=list)


def is_soa(opened: Opened) -> bool:
    return isinstance(opened, Text) and bool(re.search(r"<XTbML|^\"?Table Name:", opened.text[:300]))


def soa_table(opened: Text, wanted: str | None, scale: bool) -> Table:
    """With the columns age and q, and any of sex, year and duration. A ``scale`` holds improvements."""
    title, content, parts = (_xml if "<XTbML" in opened.text[:300] else _csv)(opened)
    if ("scale" in content.lower()) != scale:
        raise DataError(
            f"{opened.name}: it holds {content!r}, not {'an improvement scale' if scale else 'death rates'}."
        )
    select = len(parts) == 2 and parts[0].axes[1:] == ["duration"] and len(parts[1].axes) == 1
    chosen = (
        parts if select else [part for part in parts if (wanted or "").lower() in part.description.lower()]
    )
    if not select and len(chosen) != 1:
        listed = "; ".join(part.description for part in parts)
        raise DataError(
            Note(
                f"{opened.name}: choose one of its tables ({listed}) by some words of its name, with",
                Option("sheet", "those words"),
                ".",
            )
        )
    cells = pd.concat([_cells(opened.name, part, select) for part in chosen], ignore_index=True)
    title += " " + chosen[0].description
    if len(sexes := set(re.findall(r"\b(?:fe)?male\b", title.lower()))) == 1:
        cells["sex"] = sexes.pop()
    if re.search(r"\bALB\b|last birthday", title, re.I):
        note(f"{opened.name}: the rates are by age last birthday. Give such ages, with no age_basis.")
    return Table(opened.name, cells, ".")


def _cells(name: str, part: _Part, select: bool) -> pd.DataFrame:
    if part.axes not in (["age"], ["age", "year"], ["age", "duration"]) or part.scaling not in ("", "0"):
        raise DataError(
            f"{name}: only unscaled tables by age, and by year or duration, are read; it has {part.axes}."
        )
    cells = pd.DataFrame(part.values, columns=["age", "second", "q"], dtype=str).query("q != ''")
    second = cells.pop("second")
    if part.axes[1:] == ["year"]:
        return cells.assign(year=second)
    if part.axes[1:] == ["duration"]:
        if not select or not (second + cells["age"]).str.isdigit().all():
            raise DataError(f"{name}: a select table needs whole ages and durations, and its ultimate table.")
        # Its rows are by age at entry, and its first policy year is 1 or 0.
        since = second.astype(int) - second.astype(int).min()
        return cells.assign(age=(cells["age"].astype(int) + since).astype(str), duration=since.astype(str))
    return cells.assign(duration="ultimate") if select else cells


def _xml(opened: Text) -> tuple[str, str, list[_Part]]:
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
                place = (row.get("t", ""), cell.get("t", "")) if len(axes) > 1 else (cell.get("t", ""), "")
                part.values.append((*place, (cell.text or "").strip()))
        parts.append(part)
    return root.findtext("*/TableName", ""), root.findtext("*/ContentType", ""), parts


def _csv(opened: Text) -> tuple[str, str, list[_Part]]:
    facts: dict[str, str] = {}
    parts: list[_Part] = []
    across: list[str] = []
    for _, row in split_text(opened, ","):
        key, *rest = [cell.strip() for cell in row] if len(row) > 1 else ["", ""]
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
    return facts.get("Table Name:", ""), facts.get("Content Type:", ""), parts
