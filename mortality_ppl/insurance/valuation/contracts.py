"""Each policy's terms as one record of numbers, with times in years from the valuation date."""

from __future__ import annotations

import numpy as np

from mortality_ppl.data.policies import Policies, column, has_second_life, life_numbers
from mortality_ppl.data.survival import MAX_AGE
from mortality_ppl.insurance.valuation.payments import SLACK, TINY
from mortality_ppl.insurance.valuation.segments import Segments


def contracts_of(book: Policies, segments: Segments) -> np.ndarray:
    """The records that `cover_payments` and `annuity_payments` read.

    Cover, or an annuity, runs from ``start`` to ``end``, and premiums until ``paying``. Payments lie ``step``
    apart, and one falls at ``phase``, the policy's next anniversary. A rate that is NaN is the segment's.
    Where a lapse is paid from the reserve, ``first_reserve`` is the policy's place among the reserves.
    """
    table = book.table
    endowment = (table["product"] == "endowment").to_numpy()
    annuity = (table["product"] == "annuity").to_numpy()
    whole_life = (table["product"] == "whole_life").to_numpy()
    term = column(book, "term", np.inf)
    deferral = column(book, "deferral")
    duration = column(book, "duration", np.nan)
    guarantee = column(book, "guarantee")
    spouse_share = column(book, "spouse_share")
    start = np.where(deferral > 0, deferral, np.fmax(-duration, 0))
    # Nothing is paid after the younger life has died and any guarantee has run out.
    spouse_age = np.where(spouse_share > 0, column(book, "spouse_age"), np.nan)
    youngest = np.fmin(table["age"].to_numpy(float), spouse_age)
    guarantee_end = np.where(guarantee > 0, start + guarantee, 0.0)
    longest = np.maximum(MAX_AGE + 1 - np.floor(youngest), guarantee_end)
    timing = table["timing"].to_numpy() if "timing" in table else np.full(len(table), "")
    fields = {
        "benefit": column(book, "benefit"),
        "premium": column(book, "premium"),
        "annuity": annuity,
        "matures": endowment & (term > 0),
        "start": np.minimum(start, longest),
        "end": np.minimum(np.where(whole_life, np.inf, start + term), longest),
        "paying": np.minimum(np.where(annuity, deferral, start + term), longest),
        "step": 1 / column(book, "frequency", 1),
        "phase": _phase(deferral, duration, term),
        "arrears": np.where(timing == "", annuity, timing == "arrears"),
        "escalation": column(book, "escalation"),
        "guarantee": guarantee,
        "spouse_share": spouse_share,
        "loan_term": np.where(column(book, "decreasing") > 0, term, np.inf),
        "loan_rate": column(book, "loan_rate"),
        "duration": np.nan_to_num(duration),
        "lapse_rate": np.where(annuity, 0.0, column(book, "lapse_rate", np.nan)),
        "age": column(book, "age"),
        "segment": segments.number.astype(np.int32),
        "new": np.where(annuity, np.abs(duration) < TINY, duration < TINY),
        "expense": _own_or(book, "expense", segments.each("expense")),
        "commission": column(book, "commission", np.nan),
        "cash_value": column(book, "cash_value"),
        "first_reserve": np.full(len(book), -1),
    }
    fields |= _pensions(book, segments, fields)
    fields |= _reinsurance(book, segments, annuity)
    widest_first = sorted(fields, key=lambda name: -fields[name].itemsize)
    records = np.empty(len(book), np.dtype([(name, fields[name].dtype) for name in widest_first], align=True))
    for name in widest_first:
        records[name] = fields.pop(name)
    return records


def _own_or(book: Policies, name: str, assumed: np.ndarray) -> np.ndarray:
    own = column(book, name, np.nan)
    return np.where(np.isnan(own), assumed, own)


def _pensions(book: Policies, segments: Segments, terms: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Where deaths before and after retirement are ``split``, the first count only if ``widowed_early``."""
    rules = [assumed.spouse_before_retirement for assumed in segments.assumed]
    gets_nothing = segments.where([rule == "none" for rule in rules])
    waiting = (terms["spouse_share"] > 0) & (terms["start"] > 0)
    split = waiting & (gets_nothing | (terms["guarantee"] > 0))
    revaluation = _own_or(book, "revaluation", segments.each("revaluation"))
    return {
        "revaluation": np.where(np.isnan(revaluation), terms["escalation"], revaluation),
        "lump_sum": column(book, "lump_sum"),
        "married": _own_or(book, "proportion_married", segments.each("proportion_married")),
        "second_life": has_second_life(book),
        "first_death": column(book, "first_death") > 0,
        "split": split,
        "widowed_early": split & ~gets_nothing,
        "spouse_at_once": segments.where([rule == "immediate" for rule in rules]),
    }


def _reinsurance(book: Policies, segments: Segments, annuity: np.ndarray) -> dict[str, np.ndarray]:
    """``next_cover`` leads round all the policies other than annuities on one ``life``."""
    life = life_numbers(book)
    cover = np.flatnonzero(~annuity)
    cover = cover[np.argsort(life[cover], kind="stable")]
    _, firsts, counts = np.unique(life[cover], return_index=True, return_counts=True)
    next_cover = np.arange(len(book))
    next_cover[cover] = np.roll(cover, -1)
    next_cover[cover[firsts + counts - 1]] = cover[firsts]

    quota_share = column(book, "quota_share")
    retention = np.where(annuity, np.inf, column(book, "retention", np.inf))
    rate = column(book, "reinsurance_rate", np.nan)
    rated = ~np.isnan(rate) | segments.where([each.reinsurance_rate is not None for each in segments.assumed])
    return {
        "life": life.astype(np.int32),
        "next_cover": next_cover.astype(np.int32),
        "quota_share": quota_share,
        "retention": retention,
        "reinsurance_rate": rate,
        "risk_premium": rated & ~annuity & ((quota_share > 0) | np.isfinite(retention)),
    }


def _phase(deferral: np.ndarray, duration: np.ndarray, term: np.ndarray) -> np.ndarray:
    """From the first that is known: the end of the deferral, the start, or the end of the term."""
    by_term = np.where(np.isfinite(term), term, 0.0)
    # An end date may be the last day of cover, or the day after it.
    months = np.round(12 * by_term) / 12
    by_term = np.where(np.abs(by_term - months) < SLACK, months, by_term)
    by_start = np.where(deferral > 0, deferral, -duration)
    return np.where(np.isnan(by_start), by_term, by_start) % 1
