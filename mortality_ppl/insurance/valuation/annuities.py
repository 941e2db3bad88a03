"""The payments of an annuity or a pension. These loops are compiled."""

from __future__ import annotations

from typing import Any

from ecrp import compiled
from mortality_ppl.insurance.valuation.payments import (
    ANNUITY,
    EXPENSE,
    LIFE,
    LUMP_SUM,
    SLACK,
    SPOUSE,
    TINY,
    WIDOWED,
    WIDOWED_EARLY,
    Payable,
    Shares,
    When,
    borrowing,
    if_alive,
    if_alive_at,
    in_advance,
    in_arrears,
    periods_of,
    policy_year_at,
    premium,
    prices_at,
    prices_today,
    rises_by,
)


@compiled
def _grown(policy: Any, rises: int) -> float:
    """A pension of 1 today. It is revalued on the valuation's anniversaries in deferment, then escalates."""
    deferred_years = min(rises, int(policy.start + TINY))
    return (1 + policy.revaluation) ** deferred_years * (1 + policy.escalation) ** (rises - deferred_years)


@borrowing
def _to_spouse(out: Any, n: int, policy: Any, flow: int, paid: When, amount: float, certain: bool) -> int:
    """While a guarantee makes the member's pension ``certain``, only a death before it gives the spouse's."""
    if not certain:
        if_alive_at(out[n], flow, WIDOWED, paid, paid, amount)
        n += 1
    if policy.widowed_early:
        if_alive_at(out[n], flow, WIDOWED_EARLY, paid, paid, amount)
        n += 1
    return n


@compiled
def _to_member(row: Any, policy: Any, flow: int, paid: When, amount: float, certain: bool) -> None:
    if_alive_at(row, flow, LIFE, paid, in_arrears(policy.start) if certain else paid, amount)


@borrowing
def annuity_payments(payable: Payable, i: int, out: Any) -> int:
    """Fill ``out`` with the payments of policy i, and return their number."""
    policy = payable.contracts[i]
    segment = payable.segments[policy.segment]
    stress = payable.stress
    kept = 1 - policy.quota_share if payable.net else 1.0
    prices = prices_today(policy, segment, stress)
    guaranteed = policy.guarantee > 0
    grown_in = -1
    instalment = 0.0
    n = 0
    first, after_last = periods_of(policy, payable.horizon)
    for period in range(first, after_last):
        begins = policy.phase + period * policy.step
        ends = begins + policy.step
        opening = in_advance(begins)
        deferred = begins < policy.start - TINY
        certain = guaranteed and not deferred and begins < policy.start + policy.guarantee - SLACK
        due = -TINY <= begins < policy.end - SLACK

        if policy.premium and -TINY <= begins < policy.paying - SLACK:
            shares = Shares(policy_year_at(policy, begins), 1.0, kept, stress.expense)
            n = premium(out, n, policy, segment, opening, shares)
        if policy.expense and due:
            prices = prices_at(opening.time, prices)
            cost = policy.expense * policy.step * prices.level
            _to_member(out[n], policy, EXPENSE, opening, cost, certain)
            n += 1
            if policy.second_life:
                n = _to_spouse(out, n, policy, EXPENSE, opening, policy.married * cost, certain)

        paid = opening
        if policy.arrears:
            paid = in_arrears(min(ends, policy.end))
            due = ends <= min(policy.end + SLACK, payable.horizon + TINY)
            deferred = ends <= policy.start + TINY
            certain = guaranteed and not deferred and ends <= policy.start + policy.guarantee + SLACK
        if not due:
            continue
        rises = rises_by(policy, begins)
        if rises != grown_in:
            grown_in = rises
            instalment = kept * policy.benefit * policy.step * _grown(policy, rises)
        if not deferred:
            _to_member(out[n], policy, ANNUITY, paid, instalment, certain)
            n += 1
        if policy.second_life and (policy.spouse_at_once or not deferred):
            pension = policy.married * policy.spouse_share * instalment
            n = _to_spouse(out, n, policy, SPOUSE, paid, pension, certain)

    if policy.lump_sum and 0 < policy.start < min(policy.end, payable.horizon) - TINY:
        retiring = in_advance(policy.start)
        if_alive(out[n], LUMP_SUM, retiring, kept * policy.lump_sum * _grown(policy, retiring.year))
        n += 1
    if policy.new and segment.initial_expense:
        if_alive(out[n], EXPENSE, in_advance(0.0), segment.initial_expense * stress.expense)
        n += 1
    return n
