"""What a valuation says of a book and its assumptions, taken together."""

from __future__ import annotations

import numpy as np

from mortality_ppl.data.container.policies import Policies, column, describe_rows, refuse_rows
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.together import members_of
from mortality_ppl.insurance.valuation.assumptions import Assumptions
from mortality_ppl.insurance.valuation.segments import Segments, absent_groups
from mortality_ppl.notes import Note, Option, note

_BEFORE_RETIREMENT = {
    "deferred": "the spouse's pension is paid from the member's retirement date",
    "immediate": "the spouse's pension starts at once",
    "none": "the spouse gets nothing",
}


def check_terms(book: Policies) -> None:
    """What a valuation needs, and one year's benefits do not."""
    open_ended = book.table["term"].isna() & book.table["product"].isin(["term", "endowment"])
    refuse_rows(book, open_ended, "a term or endowment policy needs its term")


def check_groups(book: Policies, assumptions: Assumptions) -> None:
    if absent := absent_groups(book, assumptions):
        raise DataError(
            f"{book.source} has no group {', '.join(map(repr, absent))}, for which by_group has assumptions. "
            "Spell it as the book's column group does, or take it out of the assumptions."
        )


def check_improvement(book: Policies, fit: Projection, contracts: np.ndarray) -> None:
    """A period table as it was published would understate an annuity."""
    for member in members_of(fit):
        if member.needs_improvement:
            problem = Note(
                "the life table has one period's rates, and an annuity depends on how they will fall. Read "
                "it with a scale or a rate, such as",
                Option("improvement", 0.015),
                ", or to keep them as they are with",
                Option("improvement", 0),
            )
            refuse_rows(book, contracts["annuity"] & (contracts["end"] > 1), problem)


def note_lapses(book: Policies, segments: Segments, contracts: np.ndarray) -> None:
    cover = ~contracts["annuity"]
    assumed = cover & np.isnan(contracts["lapse_rate"]) & segments.uses("lapse")
    if assumed.any():
        scales = {tuple(np.atleast_1d(segments.assumed[i].lapse)) for i in np.unique(segments.number[cover])}
        listed = ", ".join(f"{100 * rate:g}%" for rate in next(iter(scales)))
        rates = f"{listed} a year" if len(scales) == 1 else "the rates assumed for them"
        note(Note(f"Policies other than annuities lapse at {rates}, for certain.", caution=False))
    undated = np.isnan(column(book, "duration", np.nan))
    if (undated & assumed & segments.varies("lapse")).any():
        note(f"{book.source}: policies with no duration or start date take the first year's lapses now.")
    saving = book.table["product"].isin(["endowment", "whole_life"]).to_numpy()
    unscaled = saving & (assumed | (contracts["lapse_rate"] > 0)) & ~segments.uses("surrender_value")
    if (unscaled & (contracts["cash_value"] > 0)).any():
        note("Each cash_value stays as it is today. If it will grow, assume a surrender_value as well.")


def note_costs(book: Policies, segments: Segments, contracts: np.ndarray) -> None:
    undated = np.isnan(column(book, "duration", np.nan))
    paying = (contracts["premium"] > 0) & np.isnan(contracts["commission"])
    consequences = {
        "take the first year's commission now": paying & segments.varies("commission"),
        "take the first year's surrender value now": ~contracts["annuity"]
        & segments.varies("surrender_value"),
        "bear no initial expense": segments.uses("initial_expense"),
    }
    for consequence, affected in consequences.items():
        if (undated & affected).any():
            note(f"{book.source}: policies with no duration or start date {consequence}.")
    by_table = contracts["risk_premium"] & np.isnan(contracts["reinsurance_rate"])
    by_table &= segments.where([isinstance(each.reinsurance_rate, dict) for each in segments.assumed])
    problem = "a table of reinsurance rates is for one life, so give a first death its own reinsurance_rate"
    refuse_rows(book, by_table & contracts["first_death"], problem)
    for number in np.unique(segments.number[by_table]):
        ages = list(np.array([*segments.assumed[number].reinsurance_rate]))  # type: ignore[misc]
        young = contracts["age"] + contracts["start"] < ages[0]
        old = contracts["age"] + contracts["end"] > ages[-1] + 2
        outside = by_table & (segments.number == number) & (young | old)
        if outside.any():
            note(
                f"{describe_rows(book, outside)}: the reinsurance rates run from age {ages[0]} to "
                f"{ages[-1]}, and the nearest is used beyond."
            )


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
        note(f"{describe_rows(book, taken)}: the pension has started, so its lump sum is taken as paid.")
