"""The reader for policies."""

from typing import Unpack

import numpy as np
import pandas as pd

from mortality_ppl.data.container.names import OLDEST_AGE
from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.reading import Options, Source, read_table
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, note, reader

PRODUCTS = ("term", "whole_life", "endowment", "annuity")

_COLUMNS = {
    "id": ("policy_id", "policy_number", "policy_no"),
    "sex": labels.SEX_HEADERS,
    "age": ("attained_age", "current_age"),
    "benefit": ("sum_assured", "sum_insured", "face_amount"),
    "product": (),
    "term": ("remaining_term",),
    "count": ("policy_count",),
    "premium": ("annual_premium",),
    "deferral": ("deferment",),
    "group": (),
    "age_at_entry": ("entry_age", "issue_age"),
    "policy_term": (),
    "duration_months": ("duration_mth",),
}
_SPELLINGS = {
    "wholelife": "whole_life",
    "term_life": "term",
    "immediate_annuity": "annuity",
    "deferred_annuity": "annuity",
}
_LARGEST_COUNT = 10**10


def as_policies(policies: Policies | Source) -> Policies:
    return policies if isinstance(policies, Policies) else read_policies(policies)


@reader
def read_policies(source: Source, **options: Unpack[Options]) -> Policies:
    """Read policies from CSV, Excel, Parquet or a DataFrame. `read_data` documents the options.

    The columns are sex, age (whole years at the valuation date) and benefit (money for each life), and
    optionally id, product, term (the years left), count (identical lives), premium (a year, for each life),
    deferral (years before an annuity starts) and group (any label). In place of age and term, model points
    may have age_at_entry, policy_term and duration_months.

    Raises
    ------
    DataError
        For a value that is missing, negative or unreadable, or a repeated id, naming the file and the row.
    """
    text = read_table(source, "policies", _COLUMNS, options)
    at_entry = "age" not in text and "age_at_entry" in text
    dated = ("age_at_entry", "duration_months") if at_entry else ("age",)
    term = "policy_term" if at_entry or ("term" not in text and "duration_months" in text) else "term"
    text.refuse(
        np.full(len(text), "policy_term" in text and term == "term" and "term" not in text),
        Note(
            "policy_term needs duration_months; if it is the years left, pass",
            python="columns={'term': 'policy_term'}",
            shell="--column term=policy_term",
        ),
    )
    text.refuse(
        np.full(len(text), at_entry and "term" in text),
        "beside age_at_entry, name the whole term policy_term",
    )
    elapsed = _elapsed(text) if term == "policy_term" and "duration_months" in text else 0
    optional = ["id", "product", term, "count", "premium", "deferral", "group"]
    if term == "policy_term":
        optional.append("duration_months")
    text.expect(("sex", *dated, "benefit"), optional)
    years = _years(text, term)
    table = pd.DataFrame(
        {
            "id": _ids(text),
            "sex": labels.parse_sexes(text),
            "age": parse_integers(text, dated[0], 0, OLDEST_AGE) + (elapsed if at_entry else 0),
            "benefit": parse_numbers(text, "benefit"),
            "product": _products(text, years),
            "term": years,
            "count": parse_integers(text, "count", 0, _LARGEST_COUNT) if "count" in text else 1,
            "premium": np.nan_to_num(parse_numbers(text, "premium", allow_blank=True))
            if "premium" in text
            else 0.0,
            "deferral": np.nan_to_num(_years(text, "deferral")).astype(int),
        }
    )
    _check_contracts(text, table, term)
    table["term"] = (table["term"] - elapsed).clip(lower=0)
    if ended := int(((table["term"] == 0) & (table["product"] != "whole_life")).sum()):
        note(f"{text.name}: {ended:,} policies have reached the end of their term, and count as 0.")
    if "group" in text:
        table["group"] = text.cells["group"].to_numpy(object)
    return Policies(table, text.name, text.cells.index, "product" not in text and bool(np.isnan(years).any()))


def _check_contracts(text: Table, table: pd.DataFrame, term: str) -> None:
    annuity, deferred = table["product"] == "annuity", table["deferral"] > 0
    text.refuse(
        (table["term"] == 0) & table["product"].isin(["term", "endowment"]), f"{term} must be 1 or more", term
    )
    text.refuse(
        (table["term"] == 0) & (annuity | (table["premium"] > 0)),
        f"a {term} of 0 could mean ended or for life: leave it blank for life, or leave out what has ended",
        term,
    )
    text.refuse(deferred & ~annuity, "only an annuity can have a deferral", "deferral")
    text.refuse(
        deferred & (term == "policy_term"),
        "give a deferred annuity by its age, and the deferral that is left",
    )
    if "product" in text:
        named = text.cells["product"].str.lower().str.startswith("deferred").to_numpy()
        text.refuse(named & ~deferred, "a deferred annuity needs its deferral, in years", "product")
    text.refuse(
        annuity & ~deferred & (table["premium"] > 0), "an annuity in payment has no premium", "premium"
    )


def _elapsed(text: Table) -> np.ndarray:
    """Completed years in force."""
    months = parse_numbers(text, "duration_months", signed=True)
    text.refuse(np.abs(months) > 12 * OLDEST_AGE, "duration_months is too large", "duration_months")
    if future := int((months < 0).sum()):
        note(f"{text.name}: {future:,} policies start in the future, and are valued as starting now.")
    return (np.maximum(months, 0) // 12).astype(int)


def _years(text: Table, column: str) -> np.ndarray:
    if column not in text:
        return np.full(len(text), np.nan)
    years = parse_numbers(text, column, allow_blank=True)
    bad = (years % 1 > 0) | (years > OLDEST_AGE)
    text.refuse(bad, f"{column} must be a whole number of years, at most {OLDEST_AGE}", column)
    return years


def _products(text: Table, years: np.ndarray) -> np.ndarray:
    if "product" not in text:
        return np.where(np.isnan(years), "whole_life", "term").astype(object)
    products = text.cells["product"].str.lower().str.replace(r"[ -]", "_", regex=True).replace(_SPELLINGS)
    problem = Note(
        f"product must be one of {', '.join(PRODUCTS)}. Translate your own names, as in",
        python="recode={'product': {'TA': 'term'}}",
        shell="--recode product:TA=term",
    )
    text.refuse(~products.isin(PRODUCTS), problem, "product")
    return products.to_numpy(object)


def _ids(text: Table) -> np.ndarray:
    if "id" not in text:
        return np.arange(1, len(text) + 1).astype(str)
    text.refuse(text.cells["id"] == "", "id is missing")
    text.refuse_duplicates(text.cells[["id"]])
    return text.cells["id"].to_numpy(object)
