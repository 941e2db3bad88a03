"""What files of policies and of lives share: blanks, rows of totals, statuses and one currency."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from mortality_ppl.data.tables import labels, words
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, Option, state

# "NA" may be a region's name, and "none" a class's.
_NAMES = ("id", "group", "population", "risk_class")
_IDENTIFYING = ("birth_date", "age", "age_at_entry", "entry_age", "issue_age", "entry_date", "issue_date")
_CURRENCY = re.compile(r"[€$£¥]")
_SIGNS = {"EUR": "€", "GBP": "£", "JPY": "¥", "CNY": "¥"}


def with_blanks(table: Table, assumed: Collection[str] = ()) -> Table:
    """With "" for every word for a missing value, such as R's NA.

    In a column whose blanks are ``assumed``, a dash or "none" stays: it says that there is nothing.
    """
    cells = table.cells.copy()
    for name in table.known:
        if name in table and name not in _NAMES:
            labels = [label for label in cells[name].unique().tolist() if label and not label[0].isdigit()]
            missing = list(filter(words.is_missing, labels))
            if name in assumed:
                missing = [label for label in missing if not re.fullmatch("[-–—]+|none", label.lower())]
            if missing:
                cells[name] = cells[name].mask(cells[name].isin(missing), "")
    return table.with_cells(cells)


def without_totals(table: Table) -> Table:
    """A row of totals describes nobody. It has a word for a total, or it is the last and has no id."""
    cells = table.cells
    lacking = [_lacks(table, names) for names in (("sex",), _IDENTIFYING) if any(x in table for x in names)]
    suspects = table.with_cells(cells[np.any(lacking, axis=0)] if lacking else cells[:0])
    if not len(suspects):
        return table
    total = np.zeros(len(table), bool)
    total[np.any(lacking, axis=0)] = np.any([_says_total(suspects, name) for name in cells], axis=0)
    last = table.with_cells(cells[-1:])
    total[-1] |= _lacks(last, ("id", "life_id", "sex", "status", *_IDENTIFYING)).item()
    if not total.any() or total.all():
        return table
    more = f", and {total.sum() - 1:,} more" if total.sum() > 1 else ""
    state(f"{table.name}, row {cells.index[total.argmax()]}: left out a row of totals{more}.")
    return table.with_cells(cells[~total])


def _says_total(table: Table, column: str) -> np.ndarray:
    return labels.matches(table, column, rf"((grand |sub-?)?totals?|sum|{words.TOTAL_WORDS})\b.*")


def _lacks(table: Table, columns: Sequence[str]) -> np.ndarray:
    lacks = np.ones(len(table), bool)
    for name in columns:
        if name in table:
            lacks &= (table.cells[name] == "").to_numpy() | _says_total(table, name)
    return lacks


def check_one_currency(table: Table, amounts: Sequence[str]) -> str | None:
    """Amounts are added up, so neither their signs nor a column currency may name two. Gives its code."""
    remedy = "Convert the amounts to one currency, or give each currency a file of its own"
    seen: list[str] = []
    named: list[str] = []
    if "currency" in table:
        codes = table.cells["currency"].str.upper()
        named = [code for code in codes.unique() if code]
        if len(named) > 1:
            problem = Note(
                f"amounts in {named[0]} and in {named[1]} cannot be added up. {remedy}. If they are "
                "converted already, pass",
                Option("recode", {"currency": dict.fromkeys(named[1:], named[0])}),
            )
            table.refuse(codes == named[1], problem, "currency")
        seen = [_SIGNS[code] for code in named if code in _SIGNS]
    for name in amounts:
        if name not in table:
            continue
        for sign in dict.fromkeys(_CURRENCY.findall("".join(table.cells[name].unique().tolist()))):
            seen.append(sign)
            problem = Note(f"amounts in {seen[0]} and in {sign} cannot be added up. {remedy}")
            table.refuse(table.cells[name].str.contains(sign, regex=False) & (sign != seen[0]), problem, name)
    stated = next(iter([*named, *seen]), "")
    return stated if re.fullmatch("[A-Z]{3}", stated) else {"€": "EUR", "£": "GBP"}.get(stated)
