"""The payments of each product: annuities and pensions; term, whole life and endowment. Compiled."""

from __future__ import annotations

import math
from typing import Any

from ecrp import compiled
from mortality_ppl.insurance.valuation.payments import (
    ANNUITY,
    DEATH,
    EXPENSE,
    LAST_YEAR,
    LIFE,
    LUMP_SUM,
    MATURITY,
    REINSURANCE,
    SLACK,
    SPOUSE,
    SURRENDER,
    TINY,
    WIDOWED,
    WIDOWED_EARLY,
    Payable,
    Shares,
    When,
    anniversary,
    anniversary_before,
    borrowing,
    if_alive,
    if_alive_at,
    in_advance,
    in_arrears,
    on_death,
    outstanding,
    periods_of,
    policy_year_at,
    premium,
    prices_at,
    prices_today,
    retained,
    rises_by,
    sum_insured,
)

# --------------------
# The payments of an annuity or a pension. These loops are compiled.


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


# --------------------
# The payments of term, whole life and endowment policies. These loops are compiled.
#
# In each period the premium and the expenses come first, then the deaths, and at its end the lapses.

_HIGHEST_LAPSE = 1 - 1e-12  # the standard formula's shocks divide by the part that stays


@compiled
def lapse_rate(policy: Any, segment: Any, policy_year: int) -> float:
    rate = segment.lapse[policy_year] if math.isnan(policy.lapse_rate) else policy.lapse_rate
    return min(rate, _HIGHEST_LAPSE)


@borrowing
def _reserve(policy: Any, reserves: Any, time: float) -> float:
    """Linear between the policy's anniversaries."""
    number = max(anniversary_before(policy, time - TINY), 0)
    before = anniversary(policy, number)
    part = min((time - before) / max(anniversary(policy, number + 1) - before, TINY), 1.0)
    place = policy.first_reserve + number
    return (1 - part) * reserves[place] + part * reserves[place + 1]


@borrowing
def _surrender_value(
    policy: Any, segment: Any, reserves: Any, policy_year: int, time: float, insured: float
) -> float:
    if policy.first_reserve >= 0:
        return segment.reserve_share[policy_year] * max(_reserve(policy, reserves, time), 0.0)
    return max(policy.cash_value, segment.surrender_value[policy_year] * insured)


@borrowing
def on_surrender(payable: Payable, i: int, time: float) -> float:
    """What policy i gets if it lapses at this time. On an anniversary, that of the year that has ended."""
    policy = payable.contracts[i]
    segment = payable.segments[policy.segment]
    ended = policy_year_at(policy, time - SLACK)
    pays = policy.first_reserve >= 0 or policy.cash_value > 0 or segment.surrender_value[ended] > 0
    if time < policy.start - TINY or not pays:
        return 0.0
    insured = sum_insured(policy, time)
    value = _surrender_value(policy, segment, payable.reserves, ended, time, insured)
    if payable.net and not policy.risk_premium:
        return value * retained(payable.contracts, i, time, insured)[0]
    return value


@compiled
def _risk_premium_rate(policy: Any, segment: Any, time: float) -> float:
    if math.isnan(policy.reinsurance_rate):
        return segment.reinsurance_rate[min(int(policy.age + time + TINY), LAST_YEAR)]
    return policy.reinsurance_rate


@borrowing
def _premium_and_expense(
    out: Any, n: int, policy: Any, segment: Any, paid: When, shares: Shares, price: float
) -> int:
    paying = paid.time <= policy.paying + SLACK if policy.arrears else paid.time < policy.paying - SLACK
    if policy.premium and paying:
        n = premium(out, n, policy, segment, paid, shares)
    if policy.expense:
        cost = policy.expense * policy.step * price
        if_alive(out[n], EXPENSE, paid, shares.staying * cost)
        n += 1
    return n


@borrowing
def cover_payments(payable: Payable, i: int, out: Any) -> int:
    """Fill ``out`` with the payments of policy i, and return their number."""
    contracts = payable.contracts
    policy = contracts[i]
    segment = payable.segments[policy.segment]
    stress = payable.stress
    horizon = payable.horizon
    risk_premium = payable.net and policy.risk_premium
    has_expenses = policy.expense or segment.claim_expense or segment.initial_expense
    prices = prices_today(policy, segment, stress)
    n = 0
    staying = 1.0  # the part that has not lapsed
    insured = 0.0
    kept = 1.0  # of the death benefit
    shared = 1.0  # the part kept of the premiums, surrenders and maturity
    # Powers are slow, so the escalation and the part that outlasts a period are kept while their terms stay.
    grown = 1.0
    grown_in = 0
    outlasting = 1.0
    last_rate = 0.0
    last_length = 0.0

    first, after_last = periods_of(policy, horizon)
    for period in range(first, after_last):
        begins = policy.phase + period * policy.step
        ends = begins + policy.step
        opens = max(begins, policy.start)
        closes = min(ends, policy.end)
        if closes <= opens + TINY:
            continue
        opening = in_advance(opens)
        closing = in_arrears(closes)
        policy_year = policy_year_at(policy, begins)
        is_due = begins >= policy.start - TINY and begins < policy.end - SLACK
        if has_expenses and opens > prices.time + TINY:
            prices = prices_at(opens, prices)
        opening_price = prices.level
        if has_expenses:
            prices = prices_at(closes, prices)
        if policy.new and segment.initial_expense and opens <= policy.start + TINY:
            cost = segment.initial_expense * opening_price
            if_alive(out[n], EXPENSE, opening, cost)
            n += 1

        # The period in stretches, in each of which the year and the part kept stay the same.
        if policy.escalation and rises_by(policy, opens) != grown_in:
            grown_in = rises_by(policy, opens)
            grown = (1 + policy.escalation) ** grown_in
        insured = policy.benefit * outstanding(policy, opens) * grown
        ceded_years = 0.0
        time = opens
        while time < min(closes, horizon) - TINY:
            year = int(time + TINY)
            until = min(closes, year + 1.0, horizon)
            if payable.net:
                kept, changes = retained(contracts, i, time, insured)
                until = min(until, changes)
                shared = 1.0 if risk_premium else kept
            if time == opens and is_due and not policy.arrears:
                shares = Shares(policy_year, staying, shared, stress.expense)
                n = _premium_and_expense(out, n, policy, segment, opening, shares, opening_price)
            exposed = staying * (until - time)
            on_death(out[n], DEATH, closing, year, exposed * kept * insured)
            n += 1
            if segment.claim_expense:
                cost = segment.claim_expense * prices.level
                on_death(out[n], EXPENSE, closing, year, exposed * cost)
                n += 1
            ceded_years += exposed * (1 - kept) * insured
            time = until
        if risk_premium and is_due and ceded_years:
            if_alive(out[n], REINSURANCE, opening, ceded_years * _risk_premium_rate(policy, segment, opens))
            n += 1

        rate = min(stress.lapse * lapse_rate(policy, segment, policy_year), 1.0)
        if rate != last_rate or abs(closes - opens - last_length) > TINY:
            last_rate = rate
            last_length = closes - opens
            outlasting = (1 - rate) ** last_length
        lapsing = staying * (1 - outlasting)
        staying *= outlasting
        if closes > horizon + TINY:
            break
        if lapsing and (policy.matures or closes < policy.end - TINY):
            value = _surrender_value(policy, segment, payable.reserves, policy_year, closes, insured)
            if value:
                if_alive(out[n], SURRENDER, closing, lapsing * shared * value)
                n += 1
        if policy.arrears and ends <= policy.end + SLACK:
            shares = Shares(policy_year, staying, shared, stress.expense)
            n = _premium_and_expense(out, n, policy, segment, closing, shares, prices.level)

    if policy.matures and policy.end <= horizon + TINY:
        maturing = in_arrears(policy.end)
        amount = policy.benefit * (1 + policy.escalation) ** rises_by(policy, policy.end - SLACK)
        if_alive(out[n], MATURITY, maturing, staying * shared * amount)
        n += 1
        if segment.claim_expense:
            cost = segment.claim_expense * prices.level
            if_alive(out[n], EXPENSE, maturing, staying * cost)
            n += 1
    return n
