"""What the products are built from: a payment, its timing, premiums, expenses and the retention.

With S(t) the probability of being alive at the whole time t, deaths are spread evenly over each year. So
every expected payment is a S(t) + b S(t + 1) for some year t, and a policy's value is Σₜ weight[t] S(t).

A payment's *leg* says which probability S is. That of `LIFE` is that the policyholder is alive, or both
lives of a cover on the first death. That of `WIDOWED` is that the spouse is alive and the member is not.
Where a death before retirement is treated otherwise, it has the leg `WIDOWED_EARLY`.

Times are in years from the valuation date. A ``policy`` and a ``segment`` are the records that `products`
makes, and a ``row`` is one payment. A function that takes ``out`` and ``n`` writes payments to ``out`` from
number n on, and returns the next number. The loops are compiled.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ecrp import compiled
from mortality_ppl.data.survival import MAX_AGE

type Record = Any
"""An element of a structured array. In compiled code its fields are attributes."""

compiled_no_alloc = partial(compiled, _nrt=False, forceinline=True)
"""For a function that makes no array. Calling it, and counting references, would take most of its time."""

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
(
    PREMIUM,
    DEATH_CLAIM,
    MATURITY,
    ANNUITY,
    SPOUSE_PENSION,
    LUMP_SUM,
    SURRENDER,
    EXPENSE,
    COMMISSION,
    REINSURANCE_PREMIUM,
) = range(10)
LEGS = 3
LIFE, WIDOWED, WIDOWED_EARLY = range(LEGS)
STEPS = 48
"""Discount factors are given at this many times a year, and are linear in between."""
TWO_DAYS = 0.006
"""Two days: a payment so near a policy's end counts as on it."""
TINY = 1e-7
LAST_YEAR = MAX_AGE
"""Of the assumptions by policy year or by age."""

# ``year`` is the t of a and b. The payment is made at the time ``paid``, in the year ``due``, counted from 0.
_PAYMENT = np.dtype(
    [("flow", "i4"), ("leg", "i4"), ("year", "i4"), ("due", "i4"), ("paid", "f8"), ("a", "f8"), ("b", "f8")]
)


class Stress(NamedTuple):
    """A change in the assumptions. ``lapse`` multiplies the lapse rates, up to 1.

    ``expense`` multiplies the expenses, but not the commission, and ``inflation`` is added to theirs.
    """

    lapse: float = 1.0
    expense: float = 1.0
    inflation: float = 0.0


class CashFlowInputs(NamedTuple):
    """What decides the payments: the records of the ``contracts`` and of their ``segments``.

    Only events before the ``horizon`` count, and they may be ``net`` of reinsurance. ``reserves`` are those
    from which surrenders are paid.
    """

    contracts: np.ndarray
    segments: np.ndarray
    horizon: float
    reserves: np.ndarray = np.zeros(0)
    net: bool = False
    stress: Stress = Stress()


class PaymentTime(NamedTuple):
    """The ``time`` of a payment, and the ``year`` that it belongs to, counted from 0."""

    time: float
    year: int


class _PriceIndex(NamedTuple):
    """The ``level`` of expenses at a ``time``, and its growth over a year and over a ``step``."""

    time: float
    level: float
    step: float
    yearly_growth: float
    step_growth: float


class InForce(NamedTuple):
    """In a ``policy_year``: the shares ``in_force`` and ``retained``, and the factor on ``expenses``."""

    policy_year: int
    in_force: float
    retained: float
    expenses: float


def payment_buffer(contracts: np.ndarray) -> np.ndarray:
    """An array for any one policy's payments. Year ends, and other cover on its life, cut its periods."""
    periods = ((contracts["end"] + 2) / contracts["step"]).max()
    cuts = (contracts["end"].max() + 2) * np.bincount(contracts["life"]).max()
    return np.empty(int(len(FLOWS) * (periods + cuts)), _PAYMENT)


@compiled
def in_advance(time: float) -> PaymentTime:
    return PaymentTime(max(time, 0.0), int(time + TINY))


@compiled
def in_arrears(time: float) -> PaymentTime:
    return PaymentTime(time, max(math.ceil(time - TINY) - 1, 0))


@compiled
def periods_of(policy: Record, horizon: float) -> tuple[int, int]:
    """The numbers of the period that is running, and of the one after the last. Period 0 begins at phase."""
    first = -math.ceil(policy.phase / policy.step - TINY)
    return first, math.ceil((min(policy.end, horizon) - TINY - policy.phase) / policy.step)


@compiled
def policy_year_at(policy: Record, time: float) -> int:
    return min(max(int(policy.duration + time + TINY), 0), LAST_YEAR)


@compiled
def rises_by(policy: Record, time: float) -> int:
    """How often the benefit has grown: on the policy's anniversaries, or before its start the valuation's."""
    if policy.start > TINY:
        return int(min(max(time, 0.0), policy.start) + TINY) + int(max(time - policy.start, 0.0) + TINY)
    since_anniversary = 1 - policy.phase if policy.phase > TINY else 0.0
    return int(max(time, 0.0) + since_anniversary + TINY)


@compiled
def anniversary(policy: Record, number: int) -> float:
    """Number 0 is today, and the last is the policy's end."""
    return min(max(policy.phase + number - 1, 0.0), policy.end)


@compiled
def anniversary_before(policy: Record, time: float) -> int:
    return int(time - policy.phase + 1)


@compiled
def if_alive_at(
    row: Record, flow: int, leg: int, paid: PaymentTime, alive: PaymentTime, amount: float
) -> None:
    """Fill a ``row`` with an ``amount`` that is ``paid`` at one time, given survival to another."""
    part = min(alive.time - alive.year, 1.0)
    row.flow = flow
    row.leg = leg
    row.paid = paid.time
    row.due = paid.year
    row.year = alive.year
    row.a = amount * (1 - part)
    row.b = amount * part


@compiled
def if_alive(row: Record, flow: int, paid: PaymentTime, amount: float) -> None:
    """Fill a ``row`` with an ``amount`` that is paid on survival."""
    if_alive_at(row, flow, LIFE, paid, paid, amount)


@compiled
def on_death(row: Record, flow: int, paid: PaymentTime, year: int, amount: float) -> None:
    """Fill a ``row`` with the ``amount`` times the probability of a death in the ``year``."""
    row.flow = flow
    row.leg = LIFE
    row.paid = paid.time
    row.due = paid.year
    row.year = year
    row.a = amount
    row.b = -amount


@compiled
def is_on_death(row: Record) -> bool:
    return row.a == -row.b


@compiled
def power(base: float, exponent: float) -> float:
    """For use in a branch: the compiler takes ** for cheap, and works it out whether it is needed or not."""
    return math.exp(exponent * math.log(base)) if exponent else 1.0


@compiled
def prices_today(policy: Record, segment: Record, stress: Stress) -> _PriceIndex:
    growth = 1 + segment.expense_inflation + stress.inflation
    return _PriceIndex(0.0, stress.expense, policy.step, growth, growth**policy.step)


@compiled
def prices_at(time: float, last: _PriceIndex) -> _PriceIndex:
    """The index at this time. A power is slow, so a whole period takes the ``last`` one's growth."""
    elapsed = time - last.time
    growth = last.step_growth if abs(elapsed - last.step) < TINY else power(last.yearly_growth, elapsed)
    return _PriceIndex(time, last.level * growth, last.step, last.yearly_growth, last.step_growth)


@compiled_no_alloc
def premium(
    out: np.ndarray, n: int, policy: Record, segment: Record, paid: PaymentTime, state: InForce
) -> int:
    """Write a premium, its commission and its expense."""
    amount = state.in_force * policy.premium * policy.step
    if_alive(out[n], PREMIUM, paid, -state.retained * amount)
    n += 1
    commission = policy.commission
    if math.isnan(commission):
        commission = segment.commission[state.policy_year]
    if commission:
        if_alive(out[n], COMMISSION, paid, commission * state.retained * amount)
        n += 1
    if segment.premium_expense:
        if_alive(out[n], EXPENSE, paid, state.expenses * segment.premium_expense * amount)
        n += 1
    return n


@compiled
def outstanding(policy: Record, time: float) -> float:
    """The share of a decreasing sum that is left: a repayment loan's, or without interest a line."""
    if policy.loan_term == np.inf:
        return 1.0
    left = policy.loan_term - (time - policy.start)
    if policy.loan_rate == 0:
        return left / policy.loan_term
    force = math.log1p(policy.loan_rate)
    return math.expm1(-force * left) / math.expm1(-force * policy.loan_term)


@compiled
def sum_insured(policy: Record, time: float) -> float:
    """For a death just after this time. A decreasing sum is that of the period's beginning."""
    if not policy.start - TINY <= time < policy.end - TINY:
        return 0.0
    begins = policy.phase + policy.step * math.floor((time - policy.phase) / policy.step + TINY)
    grown = (1 + policy.escalation) ** rises_by(policy, time)
    return policy.benefit * grown * outstanding(policy, max(begins, policy.start))


@compiled_no_alloc
def retained_share(contracts: np.ndarray, i: int, time: float, insured: float) -> tuple[float, float]:
    """The share of policy i that is not reinsured, if its sum is ``insured``; and when other cover changes.

    The quota share goes first. The retention then caps the sum of what is left on each life, at every time.
    """
    policy = contracts[i]
    retained = 1 - policy.quota_share
    changes = np.inf
    if policy.retention == np.inf:
        return retained, changes
    on_the_life = retained * insured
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
        retained *= policy.retention / on_the_life
    return retained, changes


@compiled
def initial_retained_share(contracts: np.ndarray) -> np.ndarray:
    """By policy, the share that is not reinsured today, or when its cover starts."""
    found = np.empty(len(contracts))
    for i in range(len(contracts)):
        start = contracts[i].start
        found[i] = retained_share(contracts, i, start, sum_insured(contracts[i], start))[0]
    return found
