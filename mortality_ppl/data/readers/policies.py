"""The reader for policies."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import OLDEST_AGE
from mortality_ppl.data.policies import DATES, HIGHEST_MULTIPLIER, PRODUCTS, Policies
from mortality_ppl.data.readers import policy_rows
from mortality_ppl.data.readers.policy_rows import is_given, says_yes, years
from mortality_ppl.data.tables import labels, words
from mortality_ppl.data.tables.dates import DateOptions, parse_dates
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.reading import Options, Source, read_table
from mortality_ppl.data.tables.statements import units_in
from mortality_ppl.data.tables.table import Table
from mortality_ppl.data.tables.words import header_key
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, reader, state

# --------------------
# The headers of a book of policies: their spellings, their units, and those that are passed over.

_PENSIONS = ("pension", "annual_pension", "annuity", "annual_annuity")
_MONTHLY_PENSIONS = ("monthly_pension", "monthly_annuity", "pension (monthly)")
COLUMNS = {
    **policy_rows.SHARED_COLUMNS,
    **policy_rows.GROUPING_COLUMNS,
    "age": ("attained_age", "current_age", *words.AGE_HEADERS),
    "birth_year": ("yob",),
    "age_basis": (),
    "benefit": ("sum_assured", "sum_insured", "face_amount", *_PENSIONS),
    "monthly_benefit": ("benefit (monthly)", *_MONTHLY_PENSIONS),
    "term": (),
    "term_months": ("term (months)",),
    "remaining_term": ("outstanding_term", "unexpired_term"),
    "remaining_term_months": ("remaining_term (months)",),
    "count": ("policy_count",),
    "premium": ("annual_premium",),
    "monthly_premium": ("premium (monthly)",),
    "deferral": ("deferment",),
    "population": (),
    "age_at_entry": ("issue_age",),
    "policy_term": ("original_term",),
    "policy_term_months": ("policy_term (months)",),
    "duration": (),
    "duration_months": ("duration_mth", "duration (months)"),
    "start_date": policy_rows.ISSUE_DATES,
    "end_date": ("maturity_date", "expiry_date", "cover_end_date", "policy_end_date"),
    "frequency": ("payment_frequency", "premium_frequency"),
    "timing": ("payment_timing",),
    "escalation": ("escalation_rate", "indexation"),
    "guarantee": ("guarantee_period", "guarantee_years"),
    "spouse_sex": ("spouse_gender",),
    "spouse_age": (),
    "spouse_birth_date": ("spouse_dob",),
    "spouse_share": (),
    "decreasing": (),
    "loan_rate": (),
    "retention": (),
    "quota_share": (),
    "lapse_rate": (),
    "mortality_multiplier": (),
    "spouse_mortality_multiplier": (),
    "cash_value": ("surrender_value", "cash_surrender_value"),
    "expense": ("expenses", "annual_expense"),
    "commission": ("commission_rate",),
    "reinsurance_rate": (),
    "revaluation": ("revaluation_rate",),
    "proportion_married": (),
    "lump_sum": (),
    "first_death": ("joint_life_first_death",),
    "risk_class": ("class", "underwriting_class"),
    "smoker": ("smoker_status", "smoking_status"),
}
_HEADERS = policy_rows.in_any_wording(COLUMNS)


def settle_columns(text: Table, assume: Mapping[str, Any], ignore: Sequence[str]) -> tuple[Table, list[str]]:
    """The known columns, without those to ``ignore`` and with those to ``assume``; and the unknown ones."""
    spelt = {spelling: ours for ours, others in _HEADERS.items() for spelling in others}
    keys = [header_key(name) for name in ([ignore] if isinstance(ignore, str) else ignore)]
    dropped = [key if key in text else spelt.get(key, key) for key in keys]
    if absent := [name for name in dropped if name not in text]:
        raise DataError(f"{text.name}: there is no column {absent[0]!r} to ignore.")
    cells = _settled_by_context(text.cells.drop(columns=dropped))
    unknown = [name for name in cells if name not in COLUMNS]
    # One that lost its place to the user's own choice has been dealt with. R and pandas save row numbers.
    passed = [name for name in unknown if name.startswith("your ") or name in ("", "unnamed: 0")]
    doubtful = [name for name in unknown if name not in passed and (cells[name] != "").any()]
    cells = cells.drop(columns=unknown)
    for name, value in assume.items():
        if name not in COLUMNS:
            raise DataError(f"There is no column {name!r} to assume. Our names are {', '.join(COLUMNS)}.")
        given = str(value).replace(".", text.decimal or ".") if isinstance(value, float) else str(value)
        cells[name] = cells[name].replace("", given) if name in cells else given
        state(f"{text.name}: {name} is taken as {value} wherever it is not given.")
    return text.with_cells(cells), doubtful


def _settled_by_context(cells: pd.DataFrame) -> pd.DataFrame:
    """Two headers with two meanings. Where the file does not show which, they stay unknown."""
    for name in cells.filter(regex="^(payment|premium)_?mode$"):
        # As a number, a mode may be the payments in a year, or the months between them.
        if "frequency" not in cells and not cells[name].str.contains(r"\d").any():
            cells = cells.rename(columns={name: "frequency"})
    for name in cells.filter(regex="^policy_?duration$"):
        # Alone, it may be the term.
        if "duration" not in cells and any(term in cells for term in _TERMS):
            cells = cells.rename(columns={name: "duration"})
    return cells


# --------------------
# The optional columns of a book of policies, each parsed and checked against the products.

_FREQUENCIES = {
    **dict.fromkeys(("", "1", "a", "y", "annual", "annually", "yearly"), 1),
    **dict.fromkeys(("2", "h", "half_yearly", "semi_annual", "semiannual", "semi_annually"), 2),
    **dict.fromkeys(("4", "q", "quarterly"), 4),
    **dict.fromkeys(("12", "m", "monthly"), 12),
    **{"3": 3, "6": 6, "13": 13, "26": 26, "fortnightly": 26, "52": 52, "weekly": 52},
}
_TIMINGS = {
    "": "",
    **dict.fromkeys(("advance", "in_advance", "due"), "advance"),
    **dict.fromkeys(("arrears", "in_arrears", "arrear"), "arrears"),
}
# What to add for the exact age, on average.
_AGE_BASES = {
    **dict.fromkeys(("", "exact", "nearest", "nearest_birthday", "anb"), 0.0),
    **dict.fromkeys(("last", "last_birthday", "alb"), 0.5),
    **dict.fromkeys(("next", "next_birthday"), -0.5),
}
_FRACTIONS = {  # and the most that each can be
    **dict.fromkeys(("escalation", "revaluation", "loan_rate"), 0.25),
    **dict.fromkeys(("quota_share", "reinsurance_rate", "proportion_married", "spouse_share"), 1),
    "lapse_rate": 0.9,
    "commission": 3,
}
_MULTIPLIERS = ("mortality_multiplier", "spouse_mortality_multiplier")
_LABELS = ("life_id", "population", "group")
AMOUNTS = ("retention", "cash_value", "expense", "lump_sum")


def in_force(text: Table) -> Table:
    """Without the rows whose status says that they have ended."""
    if "status" not in text:
        return text
    status = labels.parse_choice(text, "status", words.STATUSES, "in force, paid up or lapsed")
    status = np.where(np.isin(status, ["in force", "paid up"]), status, "gone")
    text.refuse(np.full(len(text), (status == "gone").all()), "no policy is in force", "status")
    if gone := int((status == "gone").sum()):
        state(f"{text.name}: left out {gone:,} rows that are no longer in force.")
    unpaid = {
        name: text.cells[name].mask(status == "paid up", "") for name in text.cells if "premium" in name
    }
    return text.with_cells(text.cells.assign(**unpaid)[status != "gone"])


def age_offsets(text: Table) -> np.ndarray | float:
    if "age_basis" not in text:
        return 0.0
    return labels.parse_choice(text, "age_basis", _AGE_BASES, "exact, last, nearest or next").astype(float)


def features(text: Table, table: pd.DataFrame) -> dict[str, Any]:
    """Those that the file has. ``table`` holds the columns that every book has."""
    annuity, found = (table["product"] == "annuity").to_numpy(), dict[str, Any]()
    if "frequency" in text:
        found["frequency"] = labels.parse_choice(text, "frequency", _FREQUENCIES, "1, 2, 4 or 12").astype(int)
    if "timing" in text:
        found["timing"] = labels.parse_choice(text, "timing", _TIMINGS, "advance or arrears")
    found |= {name: _fraction(text, name, limit) for name, limit in _FRACTIONS.items() if name in text}
    if "guarantee" in text:
        found["guarantee"] = np.nan_to_num(years(text, "guarantee"))
        text.refuse(found["guarantee"] > 50, "guarantee must be in years, not months", "guarantee")
    found |= {name: parse_numbers(text, name, allow_blank=True) for name in AMOUNTS if name in text}
    found |= {name: _multipliers(text, name) for name in _MULTIPLIERS if name in text}
    _check_products(text, found, annuity)
    found |= {
        name: text.cells[name].str.normalize("NFKC").to_numpy(object) for name in _LABELS if name in text
    }
    if (classes := labels.parse_classes(text)) is not None:
        found["risk_class"] = classes
    found |= _decrease(text, table) | _spouses(text, annuity, found.get("spouse_share", np.nan))
    if "proportion_married" in found and "spouse_share" not in found:
        problem = "proportion_married needs spouse_share, spouse_sex, and spouse_age or spouse_birth_date"
        text.refuse(annuity & (found["proportion_married"] > 0), problem, "proportion_married")
    return found


def _multipliers(text: Table, column: str) -> np.ndarray:
    values = parse_numbers(text, column, allow_blank=True, percent=True)
    problem = (
        f"{column} is from 0.01 to {HIGHEST_MULTIPLIER}: write 150% as 1.5 or with its sign, and 1 for none"
    )
    text.refuse((values < 0.01) | (values > HIGHEST_MULTIPLIER), problem, column)
    return values


def _check_products(text: Table, found: Mapping[str, Any], annuity: np.ndarray) -> None:
    """A column that a product cannot use is refused, lest it seem to count."""
    unusable = {
        "guarantee": (~annuity, "only an annuity has a guarantee"),
        "spouse_share": (~annuity, "only an annuity can have a spouse's share"),
        "lump_sum": (~annuity, "only an annuity has a lump_sum"),
        "revaluation": (~annuity, "only an annuity has a revaluation; cover grows by its escalation"),
        "cash_value": (annuity, "annuities do not lapse here, so they have no cash_value"),
        "reinsurance_rate": (annuity, "annuities are reinsured on original terms, with no reinsurance_rate"),
    }
    if "retention" in found:
        problem = "a retention caps a sum insured: leave it blank for an annuity, and give its quota_share"
        text.refuse(annuity & ~np.isnan(found["retention"]), problem, "retention")
    for name, (rows, problem) in unusable.items():
        if name in found:
            text.refuse(rows & (np.abs(found[name]) > 0), problem, name)


def _fraction(text: Table, column: str, limit: float) -> np.ndarray:
    signed = column in ("escalation", "revaluation")
    values = parse_numbers(text, column, allow_blank=True, percent=True, signed=signed)
    text.refuse(
        np.abs(values) > limit, f"{column} is at most {limit:g}: write 3% as 0.03, or with its sign", column
    )
    return values


def _decrease(text: Table, table: pd.DataFrame) -> dict[str, Any]:
    """A loan rate, or the product's name, implies a decreasing sum."""
    implied = is_given(text, "loan_rate") | labels.matches(text, "product", "decreasing.*")
    falling = np.where(is_given(text, "decreasing"), says_yes(text, "decreasing"), implied)
    text.refuse(falling & (table["product"] != "term"), "only term cover can have a decreasing sum")
    return {"decreasing": falling} if falling.any() else {}


def _spouses(text: Table, annuity: np.ndarray, share: np.ndarray | float) -> dict[str, Any]:
    given = [name for name in text.cells if name.startswith("spouse_")]
    if not given and "first_death" not in text:
        return {}
    first_death = says_yes(text, "first_death")
    text.refuse(first_death & annuity, "an annuity cannot end on the first death here")
    no_share = is_given(text, *given) & np.isnan(share)
    text.refuse(no_share & annuity, "a spouse needs a spouse_share, such as 0.5, or 0")
    lacking = ~is_given(text, "spouse_sex") | ~is_given(text, "spouse_age", "spouse_birth_date")
    needs = "needs spouse_sex, and spouse_age or spouse_birth_date"
    text.refuse((share > 0) & lacking, f"a spouse's share {needs}")
    text.refuse(first_death & lacking, f"first_death {needs}")
    question = Note(
        "cover with a spouse may be on one life or on two. Give a column first_death, yes or no, or pass",
        Option("assume", {"first_death": "yes"}),
    )
    text.refuse(no_share & ~is_given(text, "first_death"), question)
    married = (share > 0) | first_death
    sexes = np.full(len(text), "", object)
    if married.any():
        sexes[married] = labels.parse_sexes(text.with_cells(text.cells[married]), "spouse_sex")
    age = np.maximum(years(text, "spouse_age") + age_offsets(text), 0)
    found = {"spouse_sex": sexes, "spouse_age": age, "spouse_share": np.nan_to_num(share)}
    return found | {"first_death": first_death} if first_death.any() else found


# --------------------
# The reader for policies.

_SPELLINGS = {
    **{name: name for name in PRODUCTS},
    "wholelife": "whole_life",
    **dict.fromkeys(("term_life", "level_term", "decreasing_term"), "term"),
    **dict.fromkeys(("immediate_annuity", "deferred_annuity", "pension"), "annuity"),
}
_AGES = ("age", "birth_date", "age_at_entry")
_LARGEST_COUNT = 10**10
_MONEY = ("benefit", "monthly_benefit", "premium", "monthly_premium", *AMOUNTS)
_TERMS = [term + unit for term in ("remaining_term", "term", "policy_term") for unit in ("", "_months")]
_NO_PRODUCT = Note(
    f"Nothing says whether the policies are {', '.join(PRODUCTS[:-1])} or annuity.",
    "Give a column product, or if all are alike pass",
    Option("assume", {"product": "annuity"}),
    "or the like.",
)
_NO_DURATION = Note(
    "Its age_at_entry needs a duration or a start_date. If all are new business, pass",
    Option("assume", {"duration": 0}),
    ".",
)


def as_policies(policies: Policies | Source) -> Policies:
    return policies if isinstance(policies, Policies) else read_policies(policies)


@shows_progress("Reading")
@reader
def read_policies(
    source: Source,
    *,
    assume: Mapping[str, Any] | None = None,
    ignore: Sequence[str] = (),
    ignore_unknown: bool = False,
    scale: Mapping[str, float] | None = None,
    dayfirst: bool | None = None,
    century: Mapping[str, int] | None = None,
    date_origin: str | None = None,
    **options: Unpack[Options],
) -> Policies:
    """Read a book of policies from CSV, Excel, Parquet or a DataFrame.

    Parameters
    ----------
    source
        It needs sex, product, benefit, and age or birth_date. The manual's page on books lists the rest.
    assume
        A value for a column, wherever the file lacks it or leaves it blank: ``{"age_basis": "last"}``.
    ignore, ignore_unknown
        Headers to pass over; and whether to pass over all that are unknown, which are otherwise refused.
    scale
        What a column's amounts are multiplied by: ``{"benefit": 1000}``. A file that says "in thousands"
        needs it.
    dayfirst
        Whether 01/02/2020 is in February, where no date in the file shows it.
    century
        For a column whose two-digit years are in doubt, the first of the hundred years that they lie in:
        ``{"birth_date": 1920}``.
    date_origin
        The day from which dates that are bare numbers count, such as "1960-01-01". A workbook needs none.
    **options
        ``columns``, ``recode``, ``decimal``, ``encoding`` and ``sheet``, as for `read_data`.

    Returns
    -------
    Policies
        One row for each policy in force.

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
    text = read_table(source, "policies", _HEADERS, options)
    text = policy_rows.without_totals(policy_rows.with_blanks(text, assume or ()))
    text.require(["sex"])
    age = next((name for name in (*_AGES, "birth_year") if name in text), "age")
    text.require([age, "monthly_benefit" if "monthly_benefit" in text else "benefit"])
    assume = assume or {}
    text, unknown = settle_columns(text, assume, ignore)
    implied = "product" not in text
    text = _with_implied(in_force(text), assume)
    currency = policy_rows.check_one_currency(text, _MONEY)
    scales = _scales(text, scale or {})
    dates = parse_dates(text, DATES, DateOptions(dayfirst, century, date_origin))
    duration = _duration(text)
    term, column = _term(text)
    doubts = [
        _doubt_of_columns(unknown) if unknown and not ignore_unknown else "",
        "" if "product" in text else _NO_PRODUCT,
        "" if scales else _doubt_of_units(text),
        "" if duration is not None or {"age", "birth_date", "start_date"} & set(text.cells) else _NO_DURATION,
        _doubt_of_term(text, column, ~np.isnan(term), duration, dates),
    ]
    if any(doubts):
        raise DataError(Note(f"{text.name}:", *doubts))
    if unknown:
        state(f"{text.name}: ignored {len(unknown):,} unknown column(s).")
    table = pd.DataFrame(
        {
            "id": _ids(text),
            "sex": labels.parse_sexes(text),
            "age": _whole_if_possible(_ages(text, duration, dates)),
            "benefit": _yearly(text, "benefit", scales, required=True),
            "product": _products(text),
            "term": term,
            "count": parse_integers(text, "count", 0, _LARGEST_COUNT) if "count" in text else 1,
            "premium": _yearly(text, "premium", scales, required=False),
            "deferral": _whole_if_possible(np.nan_to_num(years(text, "deferral"))),
        }
    )
    _check_contracts(text, table, column, dates)
    more = features(text, table) | dates
    more |= {name: scales[name] * more[name] for name in AMOUNTS if name in scales}
    if duration is not None:
        more["duration"] = duration
    if column.startswith("policy_term"):
        table["term"] = (term - np.maximum(np.nan if duration is None else duration, 0)).clip(min=0)
    if "start_date" in text:  # which overrules the duration, once the valuation date is known
        more |= _at_start(text, term if column.startswith("policy_term") else None, duration)
    if ended := int(((table["term"] == 0) & (table["product"] != "whole_life")).sum()):
        state(f"{text.name}: {ended:,} policies have reached the end of their term, and count as 0.")
    if table["id"].str.startswith("simulated-").all():
        state("The policies are simulated, and describe nobody.")
    return Policies(table.assign(**more), text.name, text.cells.index, implied, currency=currency)


def _at_start(text: Table, term: np.ndarray | None, duration: np.ndarray | None) -> dict[str, np.ndarray]:
    found = {}
    if term is not None:
        undated = ~np.isnan(term) & ~is_given(text, "start_date", "end_date") & (duration is None)
        text.refuse(undated, "its policy_term needs a start_date")
        found["policy_term"] = term
    if "age_at_entry" in text:
        at_entry = years(text, "age_at_entry") + age_offsets(text)
        found["age_at_entry"] = np.where(is_given(text, "age"), np.nan, at_entry)
    return found


def _with_implied(text: Table, assume: Mapping[str, Any]) -> Table:
    """With what the headers say: a pension is an annuity, and a monthly amount is paid monthly."""
    cells = text.cells.copy()
    benefits = [header_key(text.headers.get(name, "")) for name in cells.filter(regex="benefit$")]
    if "product" not in text and set(benefits) & set(policy_rows.rewordings(*_PENSIONS, *_MONTHLY_PENSIONS)):
        cells["product"] = "annuity"
    if "monthly_benefit" in text or "monthly_premium" in text:
        monthly = is_given(text, "monthly_benefit", "monthly_premium") & ~is_given(text, "frequency")
        cells["frequency"] = np.where(monthly, "12", cells.get("frequency", ""))
    if "birth_year" in text and not any(name in text for name in _AGES):
        cells["birth_date"] = [f"{year}-07-01" for year in parse_integers(text, "birth_year", 1800, 2199)]
        state(f"{text.name}: each life is taken as born on 1 July of its birth_year.")
    if "retention" in assume and "product" in cells:  # it is meant for those that can have one
        cells["retention"] = cells["retention"].mask(_products(text.with_cells(cells)) == "annuity", "")
    return text.with_cells(cells)


def _doubt_of_columns(unknown: Sequence[str]) -> str:
    return Note(
        f"The columns {', '.join(map(repr, unknown))} are unknown, and may change the policies' value. The "
        f"known ones are {', '.join(COLUMNS)}. Name any that is one of them with",
        Option("columns", {"our name": unknown[0]}),
        ", and pass over the rest with",
        Option("ignore_unknown", True),
        ".",
    )


def _doubt_of_units(text: Table) -> str:
    """A title's unit may be that of the sums insured alone, so it is never applied unasked."""
    if not (units := units_in(text.title)):
        return ""
    scale = Option("scale", {name: int(max(units)) for name in _MONEY if name in text})
    return Note(f"It speaks of units of {max(units):,.0f}. Give each column's, as in", scale, ".")


def _doubt_of_term(
    text: Table, column: str, given: np.ndarray, duration: np.ndarray | None, dates: Mapping[str, np.ndarray]
) -> str:
    """Once a policy is running, its whole term and the time left differ."""
    months = "_months" if column.endswith("_months") else ""
    header = text.headers.get(column, column)
    whole, left = (Option("columns", {name + months: header}) for name in ("policy_term", "remaining_term"))
    started = any(name in text for name in ("duration", "duration_months", "start_date", "age_at_entry"))
    if column.startswith("policy_term") and not started:
        return Note(
            f"Its {column} needs duration_months or start_date. If it is the time left, pass", left, "."
        )
    if not column.startswith("term") or f"policy_term{months}" in text:
        return ""
    running = np.zeros(len(text), bool) if duration is None else duration > 0
    if "start_date" in dates:
        running |= ~np.isnat(dates["start_date"])
    if "end_date" in dates:
        running &= np.isnat(dates["end_date"])
    if not (rows := text.cells.index[running & given]).size:
        return ""
    question = f"In row {rows[0]}, {column} may be the whole term or the time left. For the whole term pass"
    return Note(question, whole, ", and for the time left", left, ".")


def _scales(text: Table, given: Mapping[str, Any]) -> dict[str, float]:
    amounts = [name for name in _MONEY if name in text]
    scales = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce")
    if not set(given) <= set(amounts) or not scales.between(0, np.inf, "neither").all():
        problem = f"{text.name}: a scale needs one of {', '.join(amounts)}, and a positive number, as in"
        raise DataError(Note(problem, Option("scale", {amounts[0]: 1000}), "."))
    return {name: float(scales[name]) for name in given}


def _duration(text: Table) -> np.ndarray | None:
    """Years in force, below 0 before the start. None if only a start date, or nothing, tells."""
    for column, per_year in (("duration_months", 12), ("duration", 1)):
        if column in text:
            values = parse_numbers(text, column, signed=True) / per_year
            text.refuse(np.abs(values) > OLDEST_AGE, f"{column} is too large", column)
            return values
    if "age_at_entry" not in text or "age" not in text or "start_date" in text or "birth_date" in text:
        return None
    since = years(text, "age") - years(text, "age_at_entry")
    text.refuse(since < 0, "age_at_entry is above the age", "age_at_entry")
    return since


def _ages(text: Table, duration: np.ndarray | None, dates: Mapping[str, np.ndarray]) -> np.ndarray:
    """NaN where the valuation date is needed."""
    if "age" in text:
        age = years(text, "age")
    else:
        age = years(text, "age_at_entry") + (np.nan if duration is None else duration)
    if "birth_year" in text and "age_at_entry" in text and "start_date" in dates:
        born = pd.DatetimeIndex(dates["start_date"]).year - years(text, "age_at_entry")
        odd = np.abs(born - parse_numbers(text, "birth_year", allow_blank=True)) >= 2
        text.refuse(odd, "birth_year does not agree with age_at_entry and start_date", "birth_year")
    by_date = ~np.isnat(dates["birth_date"]) if "birth_date" in dates else False
    by_start = duration is None and "age_at_entry" in text and "start_date" in text
    text.refuse(np.isnan(age) & ~np.asarray(by_date) & (not by_start), "age is missing")
    return np.maximum(age + age_offsets(text), 0)


def _term(text: Table) -> tuple[np.ndarray, str]:
    """In years, and the column that gave it. policy_term runs from the start, and the others from now."""
    column = next((name for name in _TERMS if name in text), "term")
    if column.endswith("_months"):
        return parse_numbers(text, column, allow_blank=True) / 12, column
    return years(text, column), column


def _yearly(text: Table, column: str, scales: Mapping[str, float], *, required: bool) -> np.ndarray | float:
    """From the column itself, or from its monthly twin."""
    monthly = f"monthly_{column}"
    problem = Note(f"give {column} or {monthly}, not both. Pass", Option("ignore", [monthly]))
    text.refuse(np.full(len(text), column in text and monthly in text), problem)
    for name, times in ((column, 1), (monthly, 12)):
        if name in text:
            amounts = np.nan_to_num(parse_numbers(text, name, allow_blank=not required))
            return times * scales.get(name, 1) * amounts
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
        deferred & term.startswith("policy_term"),
        "give a deferred annuity by its age, and the deferral that is left",
    )
    start, end = (dates.get(name, np.datetime64("NaT", "D")) for name in ("start_date", "end_date"))
    text.refuse(end <= start, "end_date is not after start_date", "end_date")
    deferred |= ~np.isnat(start)  # it may lie ahead
    named = labels.matches(text, "product", "deferred.*")
    text.refuse(named & ~deferred, "a deferred annuity needs its deferral, in years", "product")
    text.refuse(annuity & ~deferred & (table["premium"] > 0), "an annuity in payment has no premium")


def _products(text: Table) -> np.ndarray:
    return labels.parse_choice(text, "product", _SPELLINGS, f"one of {', '.join(PRODUCTS)}")


def _ids(text: Table) -> np.ndarray:
    if "id" not in text:
        return np.arange(1, len(text) + 1).astype(str)
    text.refuse(text.cells["id"] == "", "id is missing")
    remedy = Note("If both rows are meant to count, pass", Option("ignore", ["id"]), ".")
    text.refuse_duplicates(text.cells[["id"]], remedy)
    return text.cells["id"].to_numpy(object)
