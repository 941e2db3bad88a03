"""The optional columns of a book of policies, each parsed and checked against the products."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.container.names import OLDEST_AGE
from mortality_ppl.data.container.policies import HIGHEST_MULTIPLIER
from mortality_ppl.data.tables import labels, words
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, Option, note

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
_HIGHEST_GROWTH = 0.25
_MULTIPLIERS = ("mortality_multiplier", "spouse_mortality_multiplier")
AMOUNTS = ("retention", "cash_value", "expense", "lump_sum")


def in_force(text: Table) -> Table:
    """Without the rows whose status says that they have ended."""
    if "status" not in text:
        return text
    status = labels.parse_choice(text, "status", words.STATUSES, "in force, paid up or lapsed")
    status = np.where(np.isin(status, ["in force", "paid up"]), status, "gone")
    text.refuse(np.full(len(text), (status == "gone").all()), "no policy is in force", "status")
    if gone := int((status == "gone").sum()):
        note(Note(f"{text.name}: left out {gone:,} rows that are no longer in force.", caution=False))
    unpaid = {
        name: text.cells[name].mask(status == "paid up", "") for name in text.cells if "premium" in name
    }
    return text.with_cells(text.cells.assign(**unpaid)[status != "gone"])


def age_offsets(text: Table) -> np.ndarray | float:
    if "age_basis" not in text:
        return 0.0
    return labels.parse_choice(text, "age_basis", _AGE_BASES, "exact, last, nearest or next").astype(float)


def years(text: Table, column: str) -> np.ndarray:
    """NaN where blank."""
    if column not in text:
        return np.full(len(text), np.nan)
    values = parse_numbers(text, column, allow_blank=True)
    text.refuse(values > OLDEST_AGE, f"{column} must be in years, at most {OLDEST_AGE}", column)
    return values


def features(text: Table, table: pd.DataFrame) -> dict[str, Any]:
    """Those that the file has. ``table`` holds the columns that every book has."""
    annuity, found = (table["product"] == "annuity").to_numpy(), dict[str, Any]()
    if "frequency" in text:
        found["frequency"] = labels.parse_choice(text, "frequency", _FREQUENCIES, "1, 2, 4 or 12").astype(int)
    if "timing" in text:
        found["timing"] = labels.parse_choice(text, "timing", _TIMINGS, "advance or arrears")
    limits = {
        "escalation": _HIGHEST_GROWTH,
        "loan_rate": _HIGHEST_GROWTH,
        "quota_share": 1,
        "lapse_rate": 0.9,
        "commission": 3,
        "reinsurance_rate": 1,
        "revaluation": _HIGHEST_GROWTH,
        "proportion_married": 1,
    }
    found |= {name: _fraction(text, name, limit) for name, limit in limits.items() if name in text}
    if "guarantee" in text:
        found["guarantee"] = np.nan_to_num(years(text, "guarantee"))
        text.refuse(found["guarantee"] > 50, "guarantee must be in years, not months", "guarantee")
        text.refuse((found["guarantee"] > 0) & ~annuity, "only an annuity has a guarantee", "guarantee")
    found |= {name: parse_numbers(text, name, allow_blank=True) for name in AMOUNTS if name in text}
    found |= {name: _multipliers(text, name) for name in _MULTIPLIERS if name in text}
    _check_products(text, found, annuity)
    found |= {name: text.cells[name].to_numpy(object) for name in ("life_id", "population") if name in text}
    if (classes := labels.parse_classes(text)) is not None:
        found["risk_class"] = classes
    found |= _decrease(text, table, found) | _spouses(text, annuity)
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


def _decrease(text: Table, table: pd.DataFrame, found: Mapping[str, Any]) -> dict[str, Any]:
    """A loan rate, or the product's name, implies a decreasing sum."""
    falling = ~np.isnan(found.get("loan_rate", np.full(len(text), np.nan)))
    falling |= labels.matches(text, "product", "decreasing.*")
    if "decreasing" in text:
        stated = labels.parse_choice(text, "decreasing", labels.YES_OR_NO | {"": False}, "yes or no")
        falling = np.where(text.cells["decreasing"] == "", falling, stated.astype(bool))
    text.refuse(falling & (table["product"] != "term"), "only term cover can have a decreasing sum")
    return {"decreasing": falling} if falling.any() else {}


def _spouses(text: Table, annuity: np.ndarray) -> dict[str, Any]:
    given = [name for name in text.cells if name.startswith("spouse_")]
    if not given and "first_death" not in text:
        return {}
    first_death = np.zeros(len(text), bool)
    if "first_death" in text:
        choices = labels.YES_OR_NO | {"": False}
        first_death = labels.parse_choice(text, "first_death", choices, "yes or no").astype(bool)
    text.refuse(first_death & annuity, "an annuity cannot end on the first death here")
    described = (text.cells[given] != "").any(axis=1).to_numpy()
    share = _fraction(text, "spouse_share", 1) if "spouse_share" in text else np.full(len(text), np.nan)
    text.refuse(described & annuity & np.isnan(share), "a spouse needs a spouse_share, such as 0.5, or 0")
    married = share > 0
    text.refuse(married & ~annuity, "only an annuity can have a spouse's share", "spouse_share")
    known = text.cells.reindex(columns=["spouse_sex", "spouse_age", "spouse_birth_date"], fill_value="") != ""
    lacking = ~known["spouse_sex"] | ~(known["spouse_age"] | known["spouse_birth_date"])
    text.refuse(married & lacking, "a spouse's share needs spouse_sex, and spouse_age or spouse_birth_date")
    text.refuse(first_death & lacking, "first_death needs spouse_sex, and spouse_age or spouse_birth_date")
    stated = (text.cells["first_death"] != "").to_numpy() if "first_death" in text else False
    question = Note(
        "cover with a spouse may be on one life or on two. Give a column first_death, yes or no, or pass",
        Option("assume", {"first_death": "yes"}),
    )
    text.refuse(described & ~annuity & np.isnan(share) & ~np.asarray(stated), question)
    married |= first_death
    sexes = np.full(len(text), "", object)
    if married.any():
        sexes[married] = labels.parse_sexes(text.with_cells(text.cells[married]), "spouse_sex")
    age = np.maximum(years(text, "spouse_age") + age_offsets(text), 0)
    found = {"spouse_sex": sexes, "spouse_age": age, "spouse_share": np.nan_to_num(share)}
    return found | {"first_death": first_death} if first_death.any() else found
