"""Each policy's terms as one record of numbers, with times in years from the valuation date."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mortality_ppl.data.container.policies import Policies, column, life_numbers, refuse_rows
from mortality_ppl.insurance.valuation.lives import MAX_AGE
from mortality_ppl.insurance.valuation.payments import SLACK
from mortality_ppl.notes import Note, note

type Lapse = float | Sequence[float]


def contracts_of(book: Policies) -> np.ndarray:
    """The records that `payments.schedule` reads.

    Cover, or an annuity, runs from ``start`` to ``end``, and premiums until ``paying``. Payments lie ``step``
    apart, and one falls at ``phase``, the policy's next anniversary.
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
    }
    return np.rec.fromarrays(list(fields.values()), names=list(fields), aligned=True).view(np.ndarray)


def check_terms(book: Policies) -> None:
    """What a valuation needs, and one year's benefits do not."""
    open_ended = book.table["term"].isna() & book.table["product"].isin(["term", "endowment"])
    refuse_rows(book, open_ended, "a term or endowment policy needs its term")
    if book.products_assumed:
        note(f"{book.source}: policies with no product and no term are valued as whole life.")


def lapse_rates(book: Policies, lapse: Lapse) -> np.ndarray:
    """By policy year; the last holds from then on."""
    rates = np.atleast_1d(np.asarray(lapse, dtype=float))
    if rates.ndim > 1 or not rates.size or not ((rates >= 0) & (rates < 1)).all():
        raise ValueError(
            f"lapse must be a yearly rate such as 0.05, or one for each policy year, not {lapse!r}"
        )
    if rates.any():
        listed = ", ".join(f"{100 * rate:g}%" for rate in rates)
        note(Note(f"Policies other than annuities lapse at {listed} a year, for certain.", caution=False))
    if len(rates) > 1 and "duration" not in book.table:
        note(
            f"{book.source} has no duration or start date, so all policies take the first year's lapses now."
        )
    saving = book.table["product"].isin(["endowment", "whole_life"]).to_numpy()
    if (saving & (column(book, "lapse_rate", rates.max()) > 0)).any():
        note("A lapsed endowment or whole life policy gets no surrender value here, so its value is too low.")
    return rates


def retained(book: Policies) -> np.ndarray | None:
    """The part of each policy that is not reinsured; None without reinsurance.

    The quota share goes first. The retention then caps the sums insured on each life, but not annuities.
    """
    kept = 1 - column(book, "quota_share")
    limit = column(book, "retention", np.inf)
    insured = (book.table["product"] != "annuity").to_numpy()
    if np.isfinite(limit).any():
        life = life_numbers(book)
        running = (book.table["term"] != 0) | (book.table["product"] == "whole_life")
        sum_kept = kept * column(book, "benefit") * (insured & running)
        on_the_life = np.bincount(life, sum_kept)[life]
        capped = insured & (on_the_life > limit)
        kept *= np.divide(limit, on_the_life, out=np.ones(len(kept)), where=capped)
    return kept if (kept < 1).any() else None


def _phase(deferral: np.ndarray, duration: np.ndarray, term: np.ndarray) -> np.ndarray:
    """From the first that is known: the end of the deferral, the start, or the end of the term."""
    by_term = np.where(np.isfinite(term), term, 0.0)
    # An end date may be the last day of cover, or the day after it.
    months = np.round(12 * by_term) / 12
    by_term = np.where(np.abs(by_term - months) < SLACK, months, by_term)
    by_start = np.where(deferral > 0, deferral, -duration)
    return np.where(np.isnan(by_start), by_term, by_start) % 1
