"""What a valuation refuses or says of a book and its assumptions, taken together."""

from __future__ import annotations

import numpy as np

from mortality_ppl.data.container.policies import (
    Policies,
    column,
    describe_rows,
    has_second_life,
    refuse_rows,
)
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.together import members_of
from mortality_ppl.insurance.valuation.assumptions import Assumptions
from mortality_ppl.insurance.valuation.populations import population_numbers
from mortality_ppl.insurance.valuation.segments import Segments, absent_groups
from mortality_ppl.notes import Note, Option, note

_FROZEN_FROM = 90  # the age from which an annuity hardly depends on improvements
_LAST_RATED = 100  # too few are older for their reinsurance rates to matter
_BEFORE_RETIREMENT = {
    "deferred": "the spouse's pension is paid from the member's retirement date",
    "immediate": "the spouse's pension starts at once",
    "none": "the spouse gets nothing",
}


def check_terms(book: Policies, chosen: np.ndarray | bool = True) -> None:
    """What a valuation needs, and one year's benefits do not."""
    open_ended = book.table["term"].isna() & book.table["product"].isin(["term", "endowment"])
    refuse_rows(book, open_ended & chosen, "a term or endowment policy needs its term")


def check_groups(book: Policies, assumptions: Assumptions) -> None:
    if absent := absent_groups(book, assumptions):
        raise DataError(
            f"{book.source} has no group {', '.join(map(repr, absent))}, for which by_group has assumptions. "
            "Spell it as the book's column group does, or take it out of the assumptions."
        )


def check_improvement(book: Policies, fit: Projection, contracts: np.ndarray, year: int) -> None:
    """Rates that stop falling where a publisher's table ends would understate an annuity."""
    last = np.array([member.frozen_after for member in members_of(fit)])
    if (last == np.inf).all():
        return
    covered = last[population_numbers(book, fit)] + 1 - year
    youngest = np.fmin(contracts["age"], np.where(has_second_life(book), column(book, "spouse_age"), np.nan))
    frozen = (contracts["end"] > np.maximum(covered, 1)) & (
        (covered <= 1) | (youngest + covered < _FROZEN_FROM)
    )
    end = "has one period's rates" if last.min() == -np.inf else f"ends in {last.min():.0f}"
    problem = Note(
        f"the life table {end}, and an annuity depends on how mortality will fall after that. Read it with a "
        "scale or a rate, such as",
        Option("improvement", 0.015),
        ", or to keep the rates as they are with",
        Option("improvement", 0),
    )
    refuse_rows(book, contracts["annuity"] & frozen, problem)


def check_doubts(
    book: Policies,
    fit: Projection,
    segments: Segments,
    contracts: np.ndarray,
    reserved: np.ndarray,
    one_year: bool,
) -> None:
    """Refuse, all at once, what the book leaves open and the basis depends on."""
    cover = ~contracts["annuity"]
    own_rate = contracts["lapse_rate"]
    lapsing = np.where(np.isnan(own_rate), segments.uses("lapse"), own_rate > 0)
    valued = reserved | (not one_year)
    select = np.array([member.select_years > 0 for member in members_of(fit)])
    paying = (contracts["premium"] > 0) & np.isnan(contracts["commission"])
    by_policy_year = {
        "the table's select rates": select.any() and select[population_numbers(book, fit)],
        "lapse": np.isnan(own_rate) & segments.varies("lapse"),
        "surrender_value": cover & segments.varies("surrender_value"),
        "reserve_share": reserved & segments.varies("reserve_share"),
        "commission": valued & paying & segments.varies("commission"),
        "initial_expense": valued & segments.uses("initial_expense"),
    }
    undated = np.isnan(column(book, "duration", np.nan))
    open_rows = {name: undated & rows for name, rows in by_policy_year.items() if (undated & rows).any()}
    doubts = []
    if open_rows:
        rows = describe_rows(book, np.any([*open_rows.values()], axis=0), ids=True)
        text = (
            f"{rows}: the policy year is needed for {', '.join(open_rows)}. Give a column duration or "
            "start_date, or the years in force of all that have none, such as"
        )
        doubts.append(Note(text, Option("assume", {"duration": 0}), "for new business."))
    unstated = segments.where([assumed.surrender_value is None for assumed in segments.assumed])
    saving = book.table["product"].isin(["endowment", "whole_life"]).to_numpy()
    level = saving & lapsing & unstated & (contracts["cash_value"] > 0) & (contracts["end"] > 1)
    if level.any() and not one_year:
        text = (
            f"{describe_rows(book, level, ids=True)}: a cash_value is today's, and nothing says what later "
            "lapses are paid. Give the assumptions a surrender_value, of which 0 keeps the cash_value level. "
            "Or pay the reserve, with"
        )
        doubts.append(Note(text, Option("ignore", ["cash_value"]), "."))
    if doubts:
        raise DataError(Note(*doubts))


def check_reinsurance(book: Policies, segments: Segments, contracts: np.ndarray) -> None:
    by_table = contracts["risk_premium"] & np.isnan(contracts["reinsurance_rate"])
    by_table &= segments.where([isinstance(each.reinsurance_rate, dict) for each in segments.assumed])
    problem = "a table of reinsurance rates is for one life, so give a first death its own reinsurance_rate"
    refuse_rows(book, by_table & contracts["first_death"], problem)
    for number in np.unique(segments.number[by_table]):
        ages = list(np.array([*segments.assumed[number].reinsurance_rate]))  # type: ignore[misc]
        young = contracts["age"] + contracts["start"] < ages[0]
        old = np.minimum(contracts["age"] + contracts["end"], _LAST_RATED) > ages[-1] + 2
        outside = by_table & (segments.number == number) & (young | old)
        problem = (
            f"the table of reinsurance_rate runs from age {ages[0]} to {ages[-1]}, and the cover beyond that"
        )
        refuse_rows(book, outside, f"{problem}. Add those ages, or give the policy its own reinsurance_rate")


def note_pensions(book: Policies, segments: Segments, contracts: np.ndarray) -> None:
    deferred = contracts["annuity"] & (contracts["start"] > 0)
    waiting = segments.number[deferred & contracts["second_life"]]
    for rule in sorted({segments.assumed[i].spouse_before_retirement for i in np.unique(waiting)}):
        text = (
            f"On a death before retirement {_BEFORE_RETIREMENT[rule]} (spouse_before_retirement is {rule})."
        )
        note(Note(text, caution=False))
    taken = ~deferred & (contracts["lump_sum"] > 0)
    if taken.any():
        note(
            Note(
                f"{describe_rows(book, taken)}: the pension has started, so its lump sum is taken as paid.",
                caution=False,
            )
        )
