"""The reader for policies."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortality_ppl.data.container.names import OLDEST_AGE
from mortality_ppl.data.container.policies import DATES, PRODUCTS, Policies
from mortality_ppl.data.readers.policy_columns import COLUMNS, settle_columns
from mortality_ppl.data.readers.policy_features import AMOUNTS, age_offsets, features, in_force, years
from mortality_ppl.data.readers.policy_rows import check_one_currency, with_blanks, without_totals
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.dates import DateOptions, parse_dates
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.reading import Options, Source, read_table
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, Option, note, reader

_SPELLINGS = {
    **{name: name for name in PRODUCTS},
    "wholelife": "whole_life",
    **dict.fromkeys(("term_life", "level_term", "decreasing_term"), "term"),
    **dict.fromkeys(("immediate_annuity", "deferred_annuity", "pension"), "annuity"),
}
_LARGEST_COUNT = 10**10


def as_policies(policies: Policies | Source) -> Policies:
    return policies if isinstance(policies, Policies) else read_policies(policies)


@reader
def read_policies(
    source: Source,
    *,
    assume: Mapping[str, Any] | None = None,
    ignore: Sequence[str] = (),
    dayfirst: bool | None = None,
    century: Mapping[str, int] | None = None,
    **options: Unpack[Options],
) -> Policies:
    """Read policies from CSV, Excel, Parquet or a DataFrame. `read_data` documents the other options.

    A book needs sex, benefit, and age or birth_date. The manual's page on books lists the other columns.

    Parameters
    ----------
    assume
        A value for a column, wherever the file lacks it or leaves it blank: ``{"age_basis": "last"}``.
    ignore
        Headers to pass over. An unknown column that looks as if it changes the value is otherwise refused.
    dayfirst
        Whether 01/02/2020 is in February, where no date in the file shows it.
    century
        For a column whose two-digit years are in doubt, the first of the hundred years that they lie in:
        ``{"birth_date": 1920}``.

    Raises
    ------
    DataError
        For a value that is missing, negative or unreadable, or a repeated id, naming the file and the row.

    Examples
    --------
    >>> rows = pd.DataFrame({"sex": ["f", "m"], "age": [67, 71.5], "benefit": [9000, 14000]})
    >>> mp.read_policies(rows, assume={"product": "annuity", "frequency": 12}).table["age"].tolist()
    [67.0, 71.5]
    """
    text = without_totals(with_blanks(read_table(source, "policies", COLUMNS, options), assume or ()))
    text.require(["sex"])
    age = next((name for name in ("age", "birth_date", "age_at_entry") if name in text), "age")
    text.require([age, "monthly_benefit" if "monthly_benefit" in text else "benefit"])
    text = in_force(settle_columns(text, assume or {}, ignore))
    check_one_currency(text, ("benefit", "monthly_benefit", "premium", "monthly_premium", *AMOUNTS))
    dates = parse_dates(text, DATES, DateOptions(dayfirst, century))
    duration = _duration(text)
    term, column = _term(text)
    table = pd.DataFrame(
        {
            "id": _ids(text),
            "sex": labels.parse_sexes(text),
            "age": _whole_if_possible(_ages(text, duration, dates)),
            "benefit": _yearly(text, "benefit", required=True),
            "product": _products(text, _open_ended(term, dates)),
            "term": term,
            "count": parse_integers(text, "count", 0, _LARGEST_COUNT) if "count" in text else 1,
            "premium": _yearly(text, "premium", required=False),
            "deferral": _whole_if_possible(np.nan_to_num(years(text, "deferral"))),
        }
    )
    _check_contracts(text, table, column, dates)
    more = features(text, table) | dates
    if duration is not None:
        more["duration"] = duration
    if column == "policy_term" and duration is not None:
        table["term"] = (term - np.maximum(duration, 0)).clip(min=0)
    elif column == "policy_term":
        table["term"], more["policy_term"] = np.nan, term
    if "age_at_entry" in text and duration is None and "start_date" in text:
        more["age_at_entry"] = years(text, "age_at_entry") + age_offsets(text)
    if ended := int(((table["term"] == 0) & (table["product"] != "whole_life")).sum()):
        note(f"{text.name}: {ended:,} policies have reached the end of their term, and count as 0.")
    if "group" in text:
        more["group"] = text.cells["group"].to_numpy(object)
    if table["id"].str.startswith("simulated-").all():
        note(Note("The policies are simulated, and describe nobody.", caution=False))
    assumed = "product" not in text and bool(_open_ended(term, dates).any())
    return Policies(table.assign(**more), text.name, text.cells.index, assumed)


def _duration(text: Table) -> np.ndarray | None:
    """Years in force, below 0 before the start. None if only a start date, or nothing, tells."""
    for column, per_year in (("duration_months", 12), ("duration", 1)):
        if column in text:
            values = parse_numbers(text, column, signed=True) / per_year
            text.refuse(np.abs(values) > OLDEST_AGE, f"{column} is too large", column)
            return values
    if "age_at_entry" not in text or "start_date" in text or "birth_date" in text:
        return None
    if "age" in text:
        since = years(text, "age") - years(text, "age_at_entry")
        text.refuse(since < 0, "age_at_entry is above the age", "age_at_entry")
        return since
    note(f"{text.name}: there is no duration or start date, so the policies are taken as new business.")
    return np.zeros(len(text))


def _ages(text: Table, duration: np.ndarray | None, dates: Mapping[str, np.ndarray]) -> np.ndarray:
    """NaN where the valuation date is needed."""
    if "age" in text:
        age = years(text, "age")
    else:
        age = years(text, "age_at_entry") + (np.nan if duration is None else duration)
    by_date = ~np.isnat(dates["birth_date"]) if "birth_date" in dates else False
    by_start = duration is None and "age_at_entry" in text and "start_date" in text
    text.refuse(np.isnan(age) & ~np.asarray(by_date) & (not by_start), "age is missing")
    return np.maximum(age + age_offsets(text), 0)


def _term(text: Table) -> tuple[np.ndarray, str]:
    """In years, and the column that gave it. policy_term runs from the start, and the others from now."""
    at_entry = "age_at_entry" in text and "age" not in text and "birth_date" not in text
    text.refuse(
        np.full(len(text), at_entry and "term" in text),
        Note(
            "beside age_at_entry, term must be the whole term. If so, pass",
            Option("columns", {"policy_term": "term"}),
        ),
    )
    if "term" in text and "start_date" in text and "end_date" not in text:
        problem = f"{text.name}: term is read as the years left. If it runs from start_date, pass"
        note(Note(problem, Option("columns", {"policy_term": "term"}), "."))
    if "term" in text:
        return years(text, "term"), "term"
    if "term_months" in text:
        return parse_numbers(text, "term_months", allow_blank=True) / 12, "term_months"
    started = any(name in text for name in ("duration", "duration_months", "start_date", "age_at_entry"))
    text.refuse(
        np.full(len(text), "policy_term" in text and not started),
        Note(
            "policy_term needs duration_months or start_date; if it is the years left, pass",
            Option("columns", {"term": "policy_term"}),
        ),
    )
    return years(text, "policy_term"), "policy_term" if "policy_term" in text else "term"


def _open_ended(term: np.ndarray, dates: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.isnan(term) & (np.isnat(dates["end_date"]) if "end_date" in dates else True)


def _yearly(text: Table, column: str, *, required: bool) -> np.ndarray | float:
    """From the column itself, or from its monthly twin."""
    monthly = f"monthly_{column}"
    problem = Note(f"give {column} or {monthly}, not both. Pass", Option("ignore", [monthly]))
    text.refuse(np.full(len(text), column in text and monthly in text), problem)
    if monthly in text and "frequency" not in text:
        taken = f"{text.name}: twelve times {monthly} is taken as paid once a year. Otherwise pass"
        note(Note(taken, Option("assume", {"frequency": 12}), "."))
    for name, times in ((column, 1), (monthly, 12)):
        if name in text:
            return times * np.nan_to_num(parse_numbers(text, name, allow_blank=not required))
    return 0.0


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if (values % 1 == 0).all() else values


def _check_contracts(text: Table, table: pd.DataFrame, term: str, dates: Mapping[str, np.ndarray]) -> None:
    annuity, deferred = table["product"] == "annuity", table["deferral"] > 0
    text.refuse(
        (table["term"] == 0) & table["product"].isin(["term", "endowment"]), f"{term} must be above 0", term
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
    if "start_date" in dates:
        deferred |= ~np.isnat(dates["start_date"])  # it may lie ahead
        if "end_date" in dates:
            text.refuse(
                dates["end_date"] <= dates["start_date"], "end_date is not after start_date", "end_date"
            )
    if "product" in text:
        named = labels.matches(text, "product", "deferred.*")
        text.refuse(named & ~deferred, "a deferred annuity needs its deferral, in years", "product")
    text.refuse(annuity & ~deferred & (table["premium"] > 0), "an annuity in payment has no premium")


def _products(text: Table, open_ended: np.ndarray) -> np.ndarray:
    if "product" not in text:
        return np.where(open_ended, "whole_life", "term").astype(object)
    return labels.parse_choice(text, "product", _SPELLINGS, f"one of {', '.join(PRODUCTS)}")


def _ids(text: Table) -> np.ndarray:
    if "id" not in text:
        return np.arange(1, len(text) + 1).astype(str)
    text.refuse(text.cells["id"] == "", "id is missing")
    remedy = Note("If both rows are meant to count, pass", Option("ignore", ["id"]), ".")
    text.refuse_duplicates(text.cells[["id"]], remedy)
    return text.cells["id"].to_numpy(object)
