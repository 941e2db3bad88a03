"""The many layouts of a life table, each brought to one rate a row."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from mortality_ppl.data.readers.soa import is_soa, soa_table
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.headers import TITLE_ROWS
from mortality_ppl.data.tables.reading import Options, read_table, split_text
from mortality_ppl.data.tables.sources import Opened, Text, Workbook
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import FROM_A_FAILED_FIT, ConvergenceWarning, DataError
from mortality_ppl.notes import Note, Option, note

MEASURES = ("q", "m", "l")
KEYS = ("sex", "year", "age", "risk_class", "duration")

_COLUMNS = {
    "year": ("base_year",),
    "sex": labels.SEX_HEADERS,
    "age": ("x", "age_x", "attained_age"),
    "entry_age": ("issue_age", "age_at_entry", "select_age", "[x]", "age [x]"),
    "risk_class": ("class",),
    "smoker": ("smoker_status",),
    "duration": (),
    "qx": ("q_x",),
    "mx": ("m_x",),
    **dict.fromkeys(("q", "m", "qy", "lx", "male", "female", "improvement"), ()),
}
_DERIVED = r"[dept]x?|ax|[dep]y|.*_(lower|upper)|level"
_Q = re.compile(r"qx|.*\[q\(x\)\]")
_PERIOD = re.compile(r"\d{4}(?: ?[-–/] ?\d{2,4})?")

type Grid = Sequence[tuple[int, list[str]]]


def long_form(opened: Opened, options: Options, scale: bool = False) -> tuple[Table, Table | None]:
    """The rates, in a column named by one of `MEASURES`, beside some `KEYS`; and any improvements with them.

    For a ``scale`` the improvements stand in the column q.
    """
    if is_soa(opened):
        assert isinstance(opened, Text)
        return soa_table(opened, options.get("sheet"), scale), None
    if not scale and not options.get("columns") and (found := _published(opened, options)):
        return found, None
    table = read_table(opened, "life", _COLUMNS, options)
    if "converged" in table:
        if table.cells["converged"].str.lower().isin(["false", "0"]).any():
            note(FROM_A_FAILED_FIT, ConvergenceWarning)
        table = table.with_cells(table.cells.drop(columns="converged"))
    if "smoker" in table and table.cells["smoker"].str.fullmatch(r"0?[.,]\d+").any():
        table = table.with_cells(table.cells.rename(columns={"smoker": "q_smoker"}))  # rates, not labels
    if (classes := labels.parse_classes(table)) is not None:
        table = table.with_cells(
            table.cells.drop(columns="smoker", errors="ignore").assign(risk_class=classes)
        )
    table.require(["entry_age" if "entry_age" in table else "age"])
    improving = [name for name in table.cells if re.fullmatch(r"improvements?([ _]?\d{4})?", name)]
    keys = [name for name in (*KEYS, "entry_age") if name in table]
    if not improving:
        return _lengthened(table, keys), None
    cells = table.cells[[*(name for name in keys if name != "year" or scale), *improving]]
    cells = cells.rename(columns={name: "q " + re.sub(r"\D", "", name) for name in improving})
    scale_of = _lengthened(table.with_cells(cells), [name for name in keys if name in cells])
    return (
        (scale_of, None)
        if scale
        else (_lengthened(table.with_cells(table.cells.drop(columns=improving)), keys), scale_of)
    )


def _lengthened(table: Table, keys: list[str]) -> Table:
    """Each header that is no key may name a measure, a sex, a class, a duration or a year."""
    others = [name for name in table.cells if name not in keys]
    paired = {"f", "w"} & set(others) and "m" in others
    found = {name: _meaning("male" if paired and name == "m" else name, others) for name in others}
    if unknown := [
        name for name, meaning in found.items() if not meaning and not re.fullmatch(_DERIVED, name)
    ]:
        note(f"{table.name}: ignored the columns {', '.join(map(repr, unknown))}.")
    measure = next((m for m in MEASURES if any(x.get("measure") == m for x in found.values())), None)
    if measure is None:
        table.require(["q"])
    chosen = {name: x for name, x in found.items() if x.get("measure") == measure}
    if {"q", "qx"} <= set(chosen) or {"m", "mx"} <= set(chosen):
        del chosen[f"{measure}x"]
    said = [set(x) - {"measure"} for x in chosen.values()]
    if any(each != said[0] or each & set(keys) for each in said):
        raise DataError(
            f"{table.name}: cannot tell how the columns {', '.join(map(repr, chosen))} go together."
        )
    parts = [
        table.cells[keys].assign(
            **{key: x[key] for key in said[0]}, **{str(measure): table.cells[name].array}
        )
        for name, x in chosen.items()
    ]
    return _by_attained_age(table.with_cells(pd.concat(parts)), across="duration" in said[0])


def _meaning(header: str, headers: Sequence[str]) -> dict[str, str]:
    """Empty unless every word of the header is understood."""
    found, header = {"measure": "q"}, re.sub("non[ _]smoker", "nonsmoker", header)
    numbered = all(each.isdigit() or "ult" in each for each in headers)
    if select := re.fullmatch(r"(?:dur[a-z]*[ _]?|q\[x\]\+?|year )(\d{1,2})?(\+?)", header):
        return found | {"duration": "ultimate" if select[2] else select[1] or "0"}
    if numbered and header.isdigit() and len(header) < 3:
        return found | {"duration": header}
    words = re.findall(r"[^\W_]+", header)
    for word in words:
        if re.fullmatch("[qml][xy]?", word) and (word != "m" or len(words) == 1):
            found["measure"] = word[0]
            if word[1:] and f"{word[0]}y" in headers:
                found["sex"] = "male" if word[1] == "x" else "female"
        elif word in labels.SEX_LABELS:
            found["sex"] = labels.SEX_LABELS[word]
        elif word in labels.SMOKING:
            found["risk_class"] = labels.SMOKING[word]
        elif re.fullmatch(r"(1[89]|2[0-2])\d\d", word):
            found["year"] = word
        elif word in ("ultimate", "ult"):
            found["duration"] = "ultimate"
        elif word not in ("rate", "rates"):
            return {}
    return found if words else {}


def _by_attained_age(table: Table, across: bool) -> Table:
    """With durations from 0. In a row by age at entry, the ultimate rate is that after the select years."""
    cells = table.cells
    if "duration" not in table:
        table.refuse([("entry_age" in table)] * len(table), "a table by age at entry needs durations")
        return table
    text = cells["duration"].str.lower()
    ultimate = (text.str.startswith("ult") | text.str.endswith("+")).to_numpy()
    table.refuse(~(ultimate | text.str.isdigit()), "duration must be whole years, or ultimate", "duration")
    since = pd.to_numeric(text.mask(ultimate), errors="coerce").astype(float)
    since = (since - since.min()).fillna(since.max() - since.min() + 1).fillna(0).astype(int)
    if "entry_age" in table:
        entry = labels.parse_ages(table.with_cells(cells.assign(age=cells["entry_age"])))[0]
        cells = cells.drop(columns="entry_age").assign(age=(entry + since).astype(str))
    elif across:
        text = (
            f"{table.name}: the select table's rows are read as attained ages. If they are ages at entry, "
            "pass"
        )
        note(Note(text, Option("columns", {"entry_age": "your header"}), ".", caution=False))
    return table.with_cells(cells.assign(duration=since.astype(str).array))


def _published(opened: Opened, options: Options) -> Table | None:
    """The Human Mortality Database's text, or the blocks of sexes side by side of ONS and Destatis."""
    if isinstance(opened, Workbook):
        periods = sorted((name for name in opened.sheets if _PERIOD.fullmatch(name.strip())), reverse=True)
        sheet = options.get("sheet") or (periods or opened.sheets)[0]
        if sheet not in opened.sheets:
            return None
        rows = [
            (i, ["" if x is None else str(x).strip() for x in row])
            for i, row in enumerate(opened.values(sheet), 1)
        ]
        found = _blocks(f"{opened.name}, sheet {sheet}", rows, ".")
        if found and len(periods) > 1 and not options.get("sheet"):
            note(Note(f"{opened.name}: took its latest table, {sheet}, of {len(periods)}.", caution=False))
        return found
    if not isinstance(opened, Text):
        return None
    if re.search(r"^\s*Year\s+Age\s+mx\s+qx\s", opened.text[:2000], re.M):
        return _hmd(opened)
    head = opened.text[:5000]
    if re.search(r"qx.*qx|q\(x\)\]", head):
        delimiter = max(";\t,", key=head.count if "[q(x)]" not in head else ";".count)
        rows = [(i, [cell.strip() for cell in row]) for i, row in split_text(opened, delimiter)]
        return _blocks(opened.name, rows, options.get("decimal"))
    return None


def _hmd(opened: Text) -> Table:
    lines = opened.text.splitlines()
    start = next(i for i, line in enumerate(lines) if line.split()[:2] == ["Year", "Age"])
    rows = {i: line.split() for i, line in enumerate(lines[start + 1 :], start + 2) if line.strip()}
    if short := [i for i, row in rows.items() if len(row) != len(lines[start].split())]:
        raise DataError(f"{opened.name}, row {short[0]}: it does not have a value for each column.")
    cells = pd.DataFrame(
        [(row[0], row[1], row[3]) for row in rows.values()], list(rows), ["year", "age", "q"], str
    )
    sex = re.search(r"\b(males|females)\b", " ".join(lines[:start]).lower())
    return Table(opened.name, cells.assign(sex=sex[0]) if sex else cells, ".")


def _blocks(name: str, rows: Grid, decimal: str | None) -> Table | None:
    """Each column of q belongs to the last sex named above it, at or before its place."""
    sexes: dict[int, str] = {}
    for position, (_, row) in enumerate(rows[:TITLE_ROWS]):
        places = [i for i, cell in enumerate(row) if _Q.fullmatch(cell.lower())]
        if places and sexes and min(sexes) <= places[0]:
            body = rows[position + 1 :]
            break
        sexes = {
            i: cell for i, cell in enumerate(row) if len(cell) > 1 and cell.lower() in labels.SEX_LABELS
        } or sexes
    else:
        return None
    periods = [(row[0], i) for i, (_, row) in enumerate(body) if row and _PERIOD.fullmatch(row[0])]
    if len(periods) > 1:
        latest, start = max(periods)
        body = body[start : min((i for _, i in periods if i > start), default=None)]
        note(Note(f"{name}: took its latest table, {latest}, of {len(periods)}.", caution=False))
    aged = [(line, row) for line, row in body if len(row) > places[-1] and labels.age_group(row[0])[0] >= 0]
    found = [
        (row[0], sexes[max(i for i in sexes if i <= place)], row[place])
        for place in places
        for _, row in aged
    ]
    if not found:
        raise DataError(f"{name}: there are no rows that begin with an age.")
    return Table(
        name, pd.DataFrame(found, [line for line, _ in aged] * len(places), ["age", "sex", "q"], str), decimal
    )
