"""A policy's expected payments, and those that all products share. These loops are compiled.

With S(t) the probability of being alive at the whole time t, deaths are spread evenly over each year. So
every expected payment is a S(t) + b S(t + 1) for some year t, and a policy's value is Σₜ weight[t] S(t).

A payment's *leg* says which probability S is. That of `LIFE` is that the policyholder is alive, or both
lives of a cover on the first death. That of `WIDOWED` is that the spouse is alive and the member is not.
Where a death before retirement is treated otherwise, it has the leg `WIDOWED_EARLY`.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ecrp import compiled
from mortality_ppl.data.survival import MAX_AGE

borrowing = partial(compiled, _nrt=False)
"""For a function that makes no array. Counting references to its arguments would take most of its time."""

FLOWS = (
    "premiums",
    "death claims",
    "maturities",
    "annuities",
    "spouses' pensions",
    "lump sums",
    "surrenders",
    "expenses",
    "commissions",
    "reinsurance premiums",
)
PREMIUM, DEATH, MATURITY, ANNUITY, SPOUSE, LUMP_SUM, SURRENDER, EXPENSE, COMMISSION, REINSURANCE = range(10)
LEGS = 3
LIFE, WIDOWED, WIDOWED_EARLY = range(LEGS)
STEPS = 48
"""Discount factors are given at this many times a year, and are linear in between."""
SLACK = 0.006
"""Two days: a payment so near a policy's end counts as on it."""
TINY = 1e-7
LAST_YEAR = MAX_AGE
"""Of the assumptions by policy year or by age."""

# ``year`` is the t of a and b. The payment is made at the time ``paid``, in the year ``due``, counted from 0.
_PAYMENT = np.dtype(
    [("flow", "i4"), ("leg", "i4"), ("year", "i4"), ("due", "i4"), ("paid", "f8"), ("a", "f8"), ("b", "f8")]
)


class Stress(NamedTuple):
    """``lapse`` multiplies the lapse rates, up to 1.

    ``expense`` multiplies the expenses, but not the commission, and ``inflation`` is added to theirs.
    """

    lapse: float = 1.0
    expense: float = 1.0
    inflation: float = 0.0


class Payable(NamedTuple):
    """What decides the payments: the records of the ``contracts`` and of their ``segments``.

    Only events before the ``horizon`` count. ``reserves`` are those from which surrenders are paid.
    """

    contracts: np.ndarray
    segments: np.ndarray
    horizon: float
    reserves: np.ndarray = np.zeros(0)
    net: bool = False
    stress: Stress = Stress()


class When(NamedTuple):
    """The ``time`` of a payment, and the ``year`` that it belongs to, counted from 0."""

    time: float
    year: int


class Prices(NamedTuple):
    """The ``level`` of expenses at a ``time``, and its growth over a year and over a ``step``."""

    time: float
    level: float
    step: float
    yearly_growth: float
    step_growth: float


class Shares(NamedTuple):
    """In a ``policy_year``: the part that has not lapsed, that not reinsured, and the stress on expenses."""

    policy_year: int
    staying: float
    kept: float
    expenses: float


def room(contracts: np.ndarray) -> np.ndarray:
    """Enough for any one policy's payments. Year ends, and other cover on its life, cut its periods."""
    periods = ((contracts["end"] + 2) / contracts["step"]).max()
    cuts = (contracts["end"].max() + 2) * np.bincount(contracts["life"]).max()
    return np.empty(int(len(FLOWS) * (periods + cuts)), _PAYMENT)


@compiled
def year_of(time: float) -> int:
    """The year, from 0, that ends at or after this time."""
    return max(math.ceil(time - TINY) - 1, 0)


@compiled
def in_advance(time: float) -> When:
    return When(max(time, 0.0), int(time + TINY))


@compiled
def in_arrears(time: float) -> When:
    return When(time, year_of(time))


@compiled
def periods_of(policy: Any, horizon: float) -> tuple[int, int]:
    """The numbers of the period that is running, and of the one after the last. Period 0 begins at phase."""
    first = -math.ceil(policy.phase / policy.step - TINY)
    return first, math.ceil((min(policy.end, horizon) - TINY - policy.phase) / policy.step)


@compiled
def policy_year_at(policy: Any, time: float) -> int:
    return min(max(int(policy.duration + time + TINY), 0), LAST_YEAR)


@compiled
def rises_by(policy: Any, time: float) -> int:
    """How often the benefit has grown: on the policy's anniversaries, or before its start the valuation's."""
    if policy.start > TINY:
        return int(min(max(time, 0.0), policy.start) + TINY) + int(max(time - policy.start, 0.0) + TINY)
    since_anniversary = 1 - policy.phase if policy.phase > TINY else 0.0
    return int(max(time, 0.0) + since_anniversary + TINY)


@compiled
def anniversary(policy: Any, number: int) -> float:
    """Number 0 is today, and the last is the policy's end."""
    return min(max(policy.phase + number - 1, 0.0), policy.end)


@compiled
def anniversary_before(policy: Any, time: float) -> int:
    return int(time - policy.phase + 1)


@compiled
def if_alive_at(row: Any, flow: int, leg: int, paid: When, alive: When, amount: float) -> None:
    """Fill a ``row`` with a payment that rests on survival to another time than its own."""
    part = min(alive.time - alive.year, 1.0)
    row.flow = flow
    row.leg = leg
    row.paid = paid.time
    row.due = paid.year
    row.year = alive.year
    row.a = amount * (1 - part)
    row.b = amount * part


@compiled
def if_alive(row: Any, flow: int, paid: When, amount: float) -> None:
    if_alive_at(row, flow, LIFE, paid, paid, amount)


@compiled
def on_death(row: Any, flow: int, paid: When, year: int, amount: float) -> None:
    """Fill a ``row`` with the ``amount`` times the probability of a death in the ``year``."""
    row.flow = flow
    row.leg = LIFE
    row.paid = paid.time
    row.due = paid.year
    row.year = year
    row.a = amount
    row.b = -amount


@compiled
def prices_today(policy: Any, segment: Any, stress: Stress) -> Prices:
    growth = 1 + segment.expense_inflation + stress.inflation
    return Prices(0.0, stress.expense, policy.step, growth, growth**policy.step)


@compiled
def prices_at(time: float, last: Prices) -> Prices:
    """From the ``last`` ones. A power is slow, so a whole period takes the growth that is known."""
    elapsed = time - last.time
    growth = last.step_growth if abs(elapsed - last.step) < TINY else last.yearly_growth**elapsed
    return Prices(time, last.level * growth, last.step, last.yearly_growth, last.step_growth)


@borrowing
def premium(out: Any, n: int, policy: Any, segment: Any, paid: When, shares: Shares) -> int:
    """Write a premium and its costs from payment number n on, and return the next number.

    So do all functions that take ``out`` and ``n``.
    """
    amount = shares.staying * policy.premium * policy.step
    if_alive(out[n], PREMIUM, paid, -shares.kept * amount)
    n += 1
    commission = policy.commission
    if math.isnan(commission):
        commission = segment.commission[shares.policy_year]
    if commission:
        if_alive(out[n], COMMISSION, paid, commission * shares.kept * amount)
        n += 1
    if segment.premium_expense:
        if_alive(out[n], EXPENSE, paid, shares.expenses * segment.premium_expense * amount)
        n += 1
    return n


# --------------------
# A policy's sum insured over time, and the part of it that is not reinsured. These loops are compiled.
#
# The quota share goes first. The retention then caps the sum of what is left on each life, at every time.


@compiled
def outstanding(policy: Any, time: float) -> float:
    """The part of a decreasing sum that is left: that of a repayment loan, or without interest a line."""
    if policy.loan_term == np.inf:
        return 1.0
    left = policy.loan_term - (time - policy.start)
    if policy.loan_rate == 0:
        return left / policy.loan_term
    force = math.log1p(policy.loan_rate)
    return math.expm1(-force * left) / math.expm1(-force * policy.loan_term)


@compiled
def sum_insured(policy: Any, time: float) -> float:
    """For a death just after this time. A decreasing sum is that of the period's beginning."""
    if not policy.start - TINY <= time < policy.end - TINY:
        return 0.0
    begins = policy.phase + policy.step * math.floor((time - policy.phase) / policy.step + TINY)
    grown = (1 + policy.escalation) ** rises_by(policy, time)
    return policy.benefit * grown * outstanding(policy, max(begins, policy.start))


@borrowing
def retained(contracts: np.ndarray, i: int, time: float, insured: float) -> tuple[float, float]:
    """The share kept of policy i, whose sum is ``insured``; and when other cover next changes."""
    policy = contracts[i]
    kept = 1 - policy.quota_share
    changes = np.inf
    if policy.retention == np.inf:
        return kept, changes
    on_the_life = kept * insured
    j = policy.next_cover
    while j != i:
        other = contracts[j]
        on_the_life += (1 - other.quota_share) * sum_insured(other, time)
        if other.start > time + TINY:
            changes = min(changes, other.start)
        elif other.end > time + TINY:
            changes = min(changes, other.end)
            if other.escalation:
                changes = min(changes, anniversary(other, anniversary_before(other, time + 2 * TINY) + 1))
        j = other.next_cover
    if on_the_life > policy.retention:
        kept *= policy.retention / on_the_life
    return kept, changes


@compiled
def first_retained(contracts: np.ndarray) -> np.ndarray:
    """The share kept of each policy today, or when its cover starts."""
    found = np.empty(len(contracts))
    for i in range(len(contracts)):
        start = contracts[i].start
        found[i] = retained(contracts, i, start, sum_insured(contracts[i], start))[0]
    return found
