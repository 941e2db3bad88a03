"""The headers of a book of policies: their spellings, their units, and those that are passed over."""

from collections.abc import Mapping, Sequence
from typing import Any

from mortality_ppl.data.tables import words
from mortality_ppl.data.tables.headers import header_key
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note

IDS = ("policy_id", "policy_number", "policy_no", "pol_num", "point_id")
LIFE_IDS = ("insured_id", "person_id")
CURRENCIES = ("ccy", "currency_code")
_PENSIONS = ("pension", "annual_pension", "annuity", "annual_annuity")
_MONTHLY_PENSIONS = ("monthly_pension", "monthly_annuity", "pension (monthly)")
COLUMNS = {
    "id": IDS,
    "sex": words.SEX_HEADERS,
    "age": ("attained_age", "current_age", *words.AGE_HEADERS),
    "birth_date": words.BIRTH_HEADERS,
    "age_basis": (),
    "benefit": ("sum_assured", "sum_insured", "face_amount", *_PENSIONS),
    "monthly_benefit": ("benefit (monthly)", *_MONTHLY_PENSIONS),
    "product": ("product_type", "policy_type"),
    "term": (),
    "term_months": ("term (months)",),
    "remaining_term": ("outstanding_term", "unexpired_term"),
    "remaining_term_months": ("remaining_term (months)",),
    "count": ("policy_count",),
    "premium": ("annual_premium",),
    "monthly_premium": ("premium (monthly)",),
    "deferral": ("deferment",),
    "currency": CURRENCIES,
    "group": (),
    "population": (),
    "age_at_entry": ("entry_age", "issue_age"),
    "policy_term": ("original_term",),
    "policy_term_months": ("policy_term (months)",),
    "duration": (),
    "duration_months": ("duration_mth", "duration (months)"),
    "start_date": ("issue_date", "commencement_date", "inception_date"),
    "end_date": ("maturity_date", "expiry_date"),
    "frequency": ("payment_frequency", "premium_frequency"),
    "timing": ("payment_timing",),
    "escalation": ("escalation_rate", "indexation"),
    "guarantee": ("guarantee_period", "guarantee_years"),
    "spouse_sex": ("spouse_gender",),
    "spouse_age": (),
    "spouse_birth_date": ("spouse_dob", "spouse_date_of_birth"),
    "spouse_share": (),
    "life_id": LIFE_IDS,
    "decreasing": (),
    "loan_rate": (),
    "retention": (),
    "quota_share": (),
    "status": ("policy_status",),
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


def names_a_pension(text: Table) -> bool:
    """Whether the benefit's own header says that it is an annuity."""
    headers = [text.headers.get(name, "") for name in ("benefit", "monthly_benefit") if name in text]
    return any(header_key(header) in (*_PENSIONS, *_MONTHLY_PENSIONS) for header in headers)


def settle_columns(text: Table, assume: Mapping[str, Any], ignore: Sequence[str]) -> tuple[Table, list[str]]:
    """The known columns, without those to ``ignore`` and with those to ``assume``; and the unknown ones."""
    spelt = {spelling: ours for ours, others in COLUMNS.items() for spelling in others}
    keys = [header_key(name) for name in ([ignore] if isinstance(ignore, str) else ignore)]
    dropped = [key if key in text else spelt.get(key, key) for key in keys]
    if absent := [name for name in dropped if name not in text]:
        raise DataError(f"{text.name}: there is no column {absent[0]!r} to ignore.")
    cells = text.cells.drop(columns=dropped)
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
        note(Note(f"{text.name}: {name} is taken as {value} wherever it is not given.", caution=False))
    return text.with_cells(cells), doubtful
