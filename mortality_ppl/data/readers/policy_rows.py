"""What files of policies and of lives share: headers, blanks, rows of totals and one currency."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import permutations

import numpy as np

from mortality_ppl.data.mortality import OLDEST_AGE
from mortality_ppl.data.tables import labels, words
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, Option, state

SHARED_COLUMNS = {
    "id": ("policy_id", "policy_number", "policy_no", "pol_num", "point_id"),
    "life_id": ("insured_id", "person_id"),
    "sex": words.SEX_HEADERS,
    "birth_date": words.BIRTH_HEADERS,
    "status": ("policy_status", "current_status"),
    "currency": ("ccy", "currency_code"),
}
GROUPING_COLUMNS = {"product": ("product_type", "policy_type"), "group": ()}
ISSUE_DATES = ("issue_date", "commencement_date", "inception_date", "cover_start_date", "policy_start_date")
# "NA" may be a region's name, and "none" a class's.
_NAMES = ("id", "group", "population", "risk_class")
_IDENTIFYING = ("birth_date", "age", "age_at_entry", "entry_age", "issue_age", "entry_date", "issue_date")
_CURRENCY = re.compile(r"[€$£¥]")
_SIGNS = {"EUR": "€", "GBP": "£", "JPY": "¥", "CNY": "¥"}


def rewordings(*headers: str) -> tuple[str, ...]:
    """Each header's words in any order, apart or run together, and with or without "of" or "at"."""
    found = list(headers)
    for header in headers:
        own = [word for word in re.findall(r"[^\W_]+", header) if word not in ("of", "at")]
        for link in ([], ["of"], ["at"]) if len(own) > 1 else ():
            found += [gap.join(order) for order in permutations(own + link) for gap in ("_", "")]
    return tuple(header for header in found if not re.match("(no|number)_?of", header))  # a count is no id


def in_any_wording(columns: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
    return {ours: rewordings(ours, *others) for ours, others in columns.items()}


def years(table: Table, column: str) -> np.ndarray:
    """NaN where it is blank or absent."""
    if column not in table:
        return np.full(len(table), np.nan)
    values = parse_numbers(table, column, allow_blank=True)
    table.refuse(values > OLDEST_AGE, f"{column} must be in years, at most {OLDEST_AGE}", column)
    return values


def is_given(table: Table, *columns: str) -> np.ndarray:
    """Which rows have a value in any of the columns."""
    return (table.cells.filter(columns) != "").to_numpy(bool).any(axis=1)


def says_yes(table: Table, column: str) -> np.ndarray:
    """False where it is blank or absent."""
    if column not in table:
        return np.zeros(len(table), bool)
    return labels.parse_choice(table, column, labels.YES_OR_NO | {"": False}, "yes or no").astype(bool)


def with_blanks(table: Table, assumed: Collection[str] = ()) -> Table:
    """With "" for every word for a missing value, such as R's NA.

    In a column whose blanks are ``assumed``, a dash or "none" stays: it says that there is nothing.
    """
    cells = table.cells.copy()
    for name in cells.columns.intersection(list(table.known)).difference(list(_NAMES)):
        missing = [x for x in cells[name].unique().tolist() if not x[:1].isdigit() and words.is_missing(x)]
        if name in assumed:
            missing = [label for label in missing if not re.fullmatch("[-–—]+|none", label.lower())]
        cells[name] = cells[name].mask(cells[name].isin(missing), "")
    return table.with_cells(cells)


def without_totals(table: Table) -> Table:
    """A row of totals describes nobody. It has a word for a total, or it is the last and has no id."""
    cells = table.cells
    total = np.zeros(len(table), bool)
    for names in (["sex"], _IDENTIFYING):
        total |= _lacks(table, names) & any(name in table for name in names)
    if not total.any():
        return table
    total[total] = np.any([_says_total(table.with_cells(cells[total]), name) for name in cells], axis=0)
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
    totals = [_says_total(table, name) | ~is_given(table, name) for name in columns if name in table]
    return np.all(totals, axis=0)


def check_one_currency(table: Table, amounts: Sequence[str]) -> str | None:
    """Amounts are added up, so neither their signs nor a column currency may name two. Gives its code."""
    remedy = "Convert the amounts to one currency, or give each currency a file of its own"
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
    for name in table.cells.filter(amounts):
        for sign in dict.fromkeys(_CURRENCY.findall("".join(table.cells[name].unique().tolist()))):
            seen.append(sign)
            problem = Note(f"amounts in {seen[0]} and in {sign} cannot be added up. {remedy}")
            table.refuse(table.cells[name].str.contains(sign, regex=False) & (sign != seen[0]), problem, name)
    stated = next(iter([*named, *seen]), "")
    return stated if re.fullmatch("[A-Z]{3}", stated) else {"€": "EUR", "£": "GBP"}.get(stated)
