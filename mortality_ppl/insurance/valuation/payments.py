"""What each policy pays and receives, payment by payment. These loops are compiled.

With S(t) the probability of being alive at the whole time t, deaths are spread evenly over each year. So
every expected payment is a S(t) + b S(t + 1) for some year t, and a policy's value is Σₜ weight[t] S(t). A
spouse's pension has the same form, with the probability that the spouse is alive and the annuitant is not.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecrp import compiled

KINDS = ("death benefits", "survival benefits", "premiums")
DEATH, SURVIVAL, PREMIUM, SPOUSE = range(4)
STEPS = 48
"""Discount factors are given at this many times a year, and are linear in between."""
SLACK = 0.006
"""Two days: a payment so near a policy's end counts as on it."""

_TINY = 1e-7
_PAYMENT = np.dtype([("kind", "i8"), ("paid", "f8"), ("year", "i8"), ("a", "f8"), ("b", "f8")])


class Payable(NamedTuple):
    """What decides the payments: the ``contracts``, and ``lapses`` by policy year, up to a ``horizon``."""

    contracts: np.ndarray
    lapses: np.ndarray
    horizon: float


class Weights(NamedTuple):
    """Each policy's weights by time. Those of policy i are ``values[starts[i] : starts[i + 1]]``."""

    starts: np.ndarray
    values: np.ndarray


class Mixing(NamedTuple):
    """A sparse (policy, status). Policy i has the ``statuses`` and ``shares`` from ``starts[i]`` on."""

    starts: np.ndarray
    statuses: np.ndarray
    shares: np.ndarray


def room(contracts: np.ndarray) -> np.ndarray:
    """Enough for any one policy's payments."""
    periods = ((contracts["end"] + 2) / contracts["step"]).max()
    return np.empty(int(3 * periods) + 3, _PAYMENT)


@compiled
def _year_of(time: float) -> int:
    """The year, from 0, that ends at or after this time."""
    return max(math.ceil(time - _TINY) - 1, 0)


@compiled
def _add(out: Any, n: int, kind: int, paid: float, year: int, a: float, b: float) -> int:
    """Write payment number n, and return the next number. So do all functions here that take ``n``."""
    row = out[n]
    row.kind = kind
    row.paid = paid
    row.year = year
    row.a = a
    row.b = b
    return n + 1


@compiled
def _if_alive(out: Any, n: int, kind: int, paid: float, alive_at: float, amount: float) -> int:
    year = _year_of(alive_at)
    part = min(alive_at - year, 1.0)
    return _add(out, n, kind, paid, year, amount * (1 - part), amount * part)


@compiled
def _outstanding(policy: Any, time: float) -> float:
    """The part of a decreasing sum that is left: that of a repayment loan, or without interest a line."""
    left = policy.loan_term - (time - policy.start)
    if policy.loan_rate == 0:
        return left / policy.loan_term
    force = math.log1p(policy.loan_rate)
    return math.expm1(-force * left) / math.expm1(-force * policy.loan_term)


@compiled
def _annuity(policy: Any, begins: float, ends: float, horizon: float, out: Any, n: int) -> int:
    """The instalment of one period, to the annuitant and to any spouse."""
    if policy.arrears:
        time = ends
        year = _year_of(ends)
        due = policy.start + _TINY < time <= min(policy.end + SLACK, horizon + _TINY)
        certain = time <= policy.start + policy.guarantee + SLACK
    else:
        time = begins
        year = int(begins + _TINY)
        due = policy.start - _TINY <= time < policy.end - SLACK
        certain = time < policy.start + policy.guarantee - SLACK
    if not due:
        return n
    time = min(max(time, 0.0), policy.end)
    amount = policy.benefit * policy.step * (1 + policy.escalation) ** year
    if certain and policy.guarantee > 0:
        return _if_alive(out, n, SURVIVAL, time, policy.start, amount)
    if policy.spouse_share > 0:
        n = _if_alive(out, n, SPOUSE, time, time, policy.spouse_share * amount)
    return _if_alive(out, n, SURVIVAL, time, time, amount)


@compiled
def _cover(policy: Any, begins: float, ends: float, staying: float, horizon: float, out: Any, n: int) -> int:
    """The benefit for the deaths of one period, which is paid at its end."""
    time = max(begins, policy.start)
    paid = min(ends, policy.end)
    amount = staying * policy.benefit
    if policy.loan_term < np.inf:
        amount *= _outstanding(policy, time)
    while time < min(paid, horizon) - _TINY:
        year = int(time + _TINY)
        until = min(paid, year + 1.0)
        expected = amount * (1 + policy.escalation) ** year * (until - time)
        n = _add(out, n, DEATH, paid, year, expected, -expected)
        time = until
    return n


@compiled
def schedule(policy: Any, lapses: np.ndarray, horizon: float, out: Any) -> int:
    """Fill ``out`` with one policy's payments for events before the ``horizon``, and return their number."""
    n = 0
    staying = 1.0  # the part that has not lapsed
    # The part that outlasts one period's lapses. A power is slow, so it is kept while its terms stay.
    kept = 1.0
    last_rate = 0.0
    last_length = 0.0
    pays_late = policy.arrears and not policy.annuity
    pays_from = 0.0 if policy.annuity else policy.start
    first_period = -math.ceil(policy.phase / policy.step - _TINY)
    end_period = math.ceil((min(policy.end, horizon) - _TINY - policy.phase) / policy.step)
    for period in range(first_period, end_period):
        begins = policy.phase + period * policy.step
        ends = begins + policy.step
        if policy.annuity:
            n = _annuity(policy, begins, ends, horizon, out, n)
        else:
            n = _cover(policy, begins, ends, staying, horizon, out, n)
        if policy.premium and not pays_late and pays_from - _TINY <= begins < policy.paying - SLACK:
            time = max(begins, 0.0)
            n = _if_alive(out, n, PREMIUM, time, time, -staying * policy.premium * policy.step)
        # Lapses fall at the end of a period.
        rate = policy.lapse_rate
        if math.isnan(rate):
            policy_year = max(int(policy.duration + begins + _TINY), 0)
            rate = lapses[min(policy_year, len(lapses) - 1)]
        length = max(min(ends, policy.end) - max(begins, policy.start), 0.0)
        if rate != last_rate or abs(length - last_length) > _TINY:
            kept = (1 - rate) ** length
            last_rate = rate
            last_length = length
        staying *= kept
        if policy.premium and pays_late and pays_from + _TINY < ends <= policy.paying + SLACK:
            time = min(ends, policy.end)
            n = _if_alive(out, n, PREMIUM, time, time, -staying * policy.premium * policy.step)
    if policy.matures and policy.end <= horizon + _TINY:
        amount = staying * policy.benefit * (1 + policy.escalation) ** _year_of(policy.end)
        n = _if_alive(out, n, SURVIVAL, policy.end, policy.end, amount)
    return n


@compiled
def discounted(payable: Payable, factors: np.ndarray, out: Any, own: Weights, spouse: Weights) -> None:
    """Add each policy's discounted payments to its ``own`` weights, or to those of its ``spouse``."""
    contracts, lapses, horizon = payable
    for i in range(len(contracts)):
        for k in range(schedule(contracts[i], lapses, horizon, out)):
            row = out[k]
            place = min(int(row.paid * STEPS + _TINY), len(factors) - 2)
            factor = factors[place] + (factors[place + 1] - factors[place]) * (row.paid * STEPS - place)
            if row.kind == SPOUSE:
                at = spouse.starts[i] + row.year
                spouse.values[at] += factor * row.a
                spouse.values[at + 1] += factor * row.b
            else:
                at = own.starts[i] + row.year
                own.values[at] += factor * row.a
                own.values[at + 1] += factor * row.b


@compiled
def undiscounted(payable: Payable, out: Any, mixing: Mixing, spouses: bool, flows: np.ndarray) -> None:
    """Add the book's payments, or those to ``spouses``, to ``flows`` (kind, delay, status, time).

    A payment that rests on survival to ``time`` is made in the year that ends at time + delay − 1.
    """
    contracts, lapses, horizon = payable
    starts, statuses, shares = mixing
    for i in range(len(contracts)):
        if starts[i] == starts[i + 1]:
            continue
        for k in range(schedule(contracts[i], lapses, horizon, out)):
            row = out[k]
            if (row.kind == SPOUSE) == spouses:
                kind = 0 if spouses else row.kind
                delay = math.ceil(row.paid - _TINY) - row.year
                for j in range(starts[i], starts[i + 1]):
                    flows[kind, delay + 1, statuses[j], row.year] += shares[j] * row.a
                    flows[kind, delay, statuses[j], row.year + 1] += shares[j] * row.b
