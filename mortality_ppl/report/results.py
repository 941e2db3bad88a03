"""Tables of results as JSON, CSV or Excel, each with what its reader must know."""

from __future__ import annotations

import hashlib
import json
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import openpyxl
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

from mortality_ppl.common.files import Kind, atomic_write, first_bytes, record_input, without_folders

if TYPE_CHECKING:
    from mortality_ppl.common.verdict import Convergence
    from mortality_ppl.insurance.capital.solvency import Capital
    from mortality_ppl.insurance.losses.portfolio import PortfolioLoss

type _Path = str | os.PathLike[str]
type _Tables = Mapping[str, pd.DataFrame]


def input_files(given: Mapping[str, object]) -> pd.DataFrame:
    """The name and SHA-256 of each input that is a file. A rate, an object or a pipe has neither."""
    rows = {}
    for role, source in given.items():
        if isinstance(source, str | os.PathLike) and os.path.isfile(source):
            record_input(source)
            with open(source, "rb") as file:
                rows[role] = (Path(source).name, hashlib.file_digest(file, "sha256").hexdigest())
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="input"), ["file", "sha256"])


def _holds_results(path: Path) -> bool:
    """Every file of results says whether they are simulated, and has their notes."""
    if zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as file:
                sheets = re.findall(rb'<sheet [^>]*?name="([^"]*)"', file.read(65536))
        except (KeyError, RuntimeError, zipfile.BadZipFile):
            return False
        return sheets[:1] == [b"results"] and sheets[-1] == b"about"
    start = first_bytes(path, 2**22)
    is_json = start.startswith(b"{")
    names = re.findall(rb'\n  "(\w+)":', start) if is_json else start.splitlines()[0].split(b",")
    return {b"simulated", b"notes"} <= set(names)


RESULTS = Kind("a file of results", _holds_results)


def check_format(path: _Path) -> None:
    """Refuse a name that `write_results` could not choose a format for."""
    if Path(path).suffix.lower() not in (".json", ".csv", ".xlsx"):
        raise ValueError(f"Cannot write {path}: the name must end in .xlsx, .json or .csv.")


def caveats(simulated: bool, convergence: Convergence) -> dict[str, Any]:
    return {"simulated": simulated, "converged": convergence.converged, "verdict": str(convergence)}


def loss_facts(losses: PortfolioLoss) -> dict[str, Any]:
    return {
        "year": losses.year,
        "valuation_date": losses.valuation_date and str(losses.valuation_date),
        "events": losses.events,
        **caveats(losses.simulated, losses.convergence),
        "draws": losses.draws,
        "parameter_risk": losses.draws > 1,
        "unit": float(losses.predictive.unit),
        "truncated_mass": losses.predictive.truncated_mass,
        "rounding_variance": losses.predictive.rounding_variance,
    }


def capital_facts(capital: Capital) -> dict[str, Any]:
    return {
        "year": capital.year,
        "valuation_date": capital.valuation_date and str(capital.valuation_date),
        "events": capital.events,
        "scr": capital.scr if capital.is_scr else None,
        "regime": capital.regime,
        "view": capital.view,
        "draws": capital.draws,
        "unit": capital.distribution.unit,
    }


def write_results(
    table: pd.DataFrame, facts: Mapping[str, Any], path: _Path, more: _Tables | None = None
) -> None:
    """In CSV the ``facts`` are repeated on every row. JSON has "measures" by name, or else "rows".

    Each of ``more`` tables is a sheet of a workbook, or a field of JSON. CSV has no room for them.
    """
    more = more or {}
    check_format(path)
    facts = {**facts, "notes": list(map(without_folders, facts["notes"]))}
    if Path(path).suffix.lower() == ".csv":
        flat = {name: " ".join(x) if isinstance(x, list) else x for name, x in facts.items()}
        write_csv(table.assign(**flat).reset_index(), path, RESULTS)
        return
    if Path(path).suffix.lower() == ".xlsx":
        _write_workbook({"results": table, **more}, facts, path)
        return
    body: dict[str, Any] = {}
    if table.index.name == "measure":
        body["measures"] = _with_blanks(table).to_dict("index")
    else:
        more = {"rows": table, **more}
    for name, each in more.items():
        body[name] = _with_blanks(each.reset_index()).to_dict("records")
    with atomic_write(path, RESULTS) as temporary:
        temporary.write_text(
            json.dumps({**facts, **body}, indent=2, allow_nan=False) + "\n", encoding="utf-8"
        )


def _with_blanks(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).where(table.notna(), None)


def _write_workbook(tables: _Tables, facts: Mapping[str, Any], path: _Path) -> None:
    """The sheet "about" has the facts, and a row for each note. No text becomes a formula, number or date."""
    sheets = {}
    for name, table in tables.items():
        cells = _with_blanks(table.reset_index())
        sheets[name] = [cells.columns, *cells.itertuples(index=False)]
    sheets["about"] = [
        (name, x) for name, value in facts.items() for x in (value if isinstance(value, list) else [value])
    ]
    book = openpyxl.Workbook(write_only=True)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for letter in "ABC":
            sheet.column_dimensions[letter].width = 18
        for line in lines:
            sheet.append([_cell(sheet, value) for value in line])
    with atomic_write(path, RESULTS) as temporary:
        book.save(temporary)


def _cell(sheet: Any, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
    cell.data_type, cell.number_format = "s", "@"
    return cell


def write_csv(table: pd.DataFrame, path: _Path, kind: Kind) -> None:
    """Without the index. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return (
            f"'{value}"
            if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
            else value
        )

    text = {name: table[name].map(inert) for name in table if not pd.api.types.is_numeric_dtype(table[name])}
    with atomic_write(path, kind) as temporary:
        table.assign(**text).rename(columns=inert).to_csv(temporary, index=False, lineterminator="\n")
