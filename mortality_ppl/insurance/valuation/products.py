"""The products: the terms of each policy, and the payments that follow from them.

To add a product, give `contract_records` its terms, write a function like `_cover_payments` from the
building blocks in `payments`, and call it in `policy_payments`. Its name goes in `data.policies.PRODUCTS`,
and its columns in `data.readers.policies`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ecrp import compiled
from mortality_ppl.data.policies import Policies, column, has_second_life, life_numbers
from mortality_ppl.data.survival import MAX_AGE
from mortality_ppl.insurance.valuation.assumptions import Segments
from mortality_ppl.insurance.valuation.payments import (
    ANNUITY,
    DEATH_CLAIM,
    EXPENSE,
    LAST_YEAR,
    LIFE,
    LUMP_SUM,
    MATURITY,
    REINSURANCE_PREMIUM,
    SPOUSE_PENSION,
    SURRENDER,
    TINY,
    TWO_DAYS,
    WIDOWED,
    WIDOWED_EARLY,
    CashFlowInputs,
    InForce,
    PaymentTime,
    Record,
    anniversary,
    anniversary_before,
    compiled_no_alloc,
    if_alive,
    if_alive_at,
    in_advance,
    in_arrears,
    on_death,
    outstanding,
    periods_of,
    policy_year_at,
    power,
    premium,
    prices_at,
    prices_today,
    retained_share,
    rises_by,
    sum_insured,
)

# --------------------
# The terms of each policy and of each segment, as records for the compiled loops.

_HIGHEST_LAPSE = 1 - 1e-12  # the standard formula's stresses divide by the persistency
_BY_POLICY_YEAR = ("lapse", "surrender_value", "reserve_share", "commission")
_EXPENSES = ("initial_expense", "claim_expense", "premium_expense", "expense_inflation")
_SEGMENT = np.dtype(
    [(name, "f8", LAST_YEAR + 1) for name in (*_BY_POLICY_YEAR, "reinsurance_rate")]
    + [(name, "f8") for name in _EXPENSES]
)


def contract_records(book: Policies, segments: Segments) -> np.ndarray:
    """A record for each policy, with times in years from the valuation date.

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
    fields |= _pension_terms(book, segments, fields)
    fields |= _reinsurance_terms(book, segments, annuity)
    widest_first = sorted(fields, key=lambda name: -fields[name].itemsize)
    records = np.empty(len(book), np.dtype([(name, fields[name].dtype) for name in widest_first], align=True))
    for name in widest_first:
        records[name] = fields.pop(name)
    return records


def _own_or(book: Policies, name: str, assumed: np.ndarray) -> np.ndarray:
    own = column(book, name, np.nan)
    return np.where(np.isnan(own), assumed, own)


def _pension_terms(book: Policies, segments: Segments, terms: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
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


def _reinsurance_terms(book: Policies, segments: Segments, annuity: np.ndarray) -> dict[str, np.ndarray]:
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
    """The time of the next anniversary: of the end of the deferral, else the start, else the term's end."""
    by_term = np.where(np.isfinite(term), term, 0.0)
    # An end date may be the last day of cover, or the day after it.
    months = np.round(12 * by_term) / 12
    by_term = np.where(np.abs(by_term - months) < TWO_DAYS, months, by_term)
    by_start = np.where(deferral > 0, deferral, -duration)
    return np.where(np.isnan(by_start), by_term, by_start) % 1


def segment_records(segments: Segments) -> np.ndarray:
    """A record for each segment. Reinsurance rates are by age, and the other arrays by policy year."""
    records = np.zeros(len(segments.assumed), _SEGMENT)
    years = np.arange(LAST_YEAR + 1)
    for record, assumed in zip(records, segments.assumed, strict=True):
        for name in _BY_POLICY_YEAR:
            record[name] = np.atleast_1d(getattr(assumed, name) or 0).take(years, mode="clip")
        for name in _EXPENSES:
            record[name] = getattr(assumed, name)
        rates = assumed.reinsurance_rate
        if isinstance(rates, Mapping):
            logs = np.log(list(rates.values()))
            record["reinsurance_rate"] = np.exp(np.interp(years, list(rates), logs))
        else:
            record["reinsurance_rate"] = rates or 0.0
    return records


# --------------------
# Each product's payments.


@compiled_no_alloc
def policy_payments(inputs: CashFlowInputs, i: int, out: np.ndarray) -> int:
    """Fill ``out`` with the expected payments of policy i, and return their number."""
    if inputs.contracts[i].annuity:
        return _annuity_payments(inputs, i, out)
    return _cover_payments(inputs, i, out)


@compiled_no_alloc
def _cover_payments(inputs: CashFlowInputs, i: int, out: np.ndarray) -> int:
    """Term, whole life and endowment assurance.

    In each period the premium and the expenses come first, then the deaths, and at its end the lapses.
    """
    contracts = inputs.contracts
    policy = contracts[i]
    segment = inputs.segments[policy.segment]
    stress = inputs.stress
    horizon = inputs.horizon
    risk_premium = inputs.net and policy.risk_premium
    has_expenses = policy.expense or segment.claim_expense or segment.initial_expense
    prices = prices_today(policy, segment, stress)
    n = 0
    in_force = 1.0  # the share that has not lapsed
    insured = 0.0
    retained = 1.0  # the share of the death claims that is not reinsured
    retained_other = 1.0  # the same of the premiums, surrenders and maturity
    # Powers are slow, so the escalation and a period's persistency are reused while their terms stay.
    grown = 1.0
    grown_in = 0
    persistency = 1.0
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
        is_due = begins >= policy.start - TINY and begins < policy.end - TWO_DAYS
        if has_expenses and opens > prices.time + TINY:
            prices = prices_at(opens, prices)
        opening_price = prices.level
        if has_expenses:
            prices = prices_at(closes, prices)
        if policy.new and segment.initial_expense and opens <= policy.start + TINY:
            if_alive(out[n], EXPENSE, opening, segment.initial_expense * opening_price)
            n += 1

        # The period in stretches, in each of which the year and the retained share stay the same.
        if policy.escalation and rises_by(policy, opens) != grown_in:
            grown_in = rises_by(policy, opens)
            grown = power(1 + policy.escalation, grown_in)
        insured = policy.benefit * outstanding(policy, opens) * grown
        ceded_years = 0.0
        time = opens
        while time < min(closes, horizon) - TINY:
            year = int(time + TINY)
            until = min(closes, year + 1.0, horizon)
            if inputs.net:
                retained, changes = retained_share(contracts, i, time, insured)
                until = min(until, changes)
                retained_other = 1.0 if risk_premium else retained
            if time == opens and is_due and not policy.arrears:
                state = InForce(policy_year, in_force, retained_other, stress.expense)
                n = _premium_and_expense(out, n, policy, segment, opening, state, opening_price)
            exposed = in_force * (until - time)
            on_death(out[n], DEATH_CLAIM, closing, year, exposed * retained * insured)
            n += 1
            if segment.claim_expense:
                claim_expense = segment.claim_expense * prices.level
                on_death(out[n], EXPENSE, closing, year, exposed * claim_expense)
                n += 1
            ceded_years += exposed * (1 - retained) * insured
            time = until
        if risk_premium and is_due and ceded_years:
            reinsurance_premium = ceded_years * _risk_premium_rate(policy, segment, opens)
            if_alive(out[n], REINSURANCE_PREMIUM, opening, reinsurance_premium)
            n += 1

        rate = min(stress.lapse * lapse_rate(policy, segment, policy_year), 1.0)
        if rate != last_rate or abs(closes - opens - last_length) > TINY:
            last_rate = rate
            last_length = closes - opens
            persistency = power(1 - rate, last_length)
        lapsing = in_force * (1 - persistency)
        in_force *= persistency
        if closes > horizon + TINY:
            break
        if lapsing and (policy.matures or closes < policy.end - TINY):
            surrender = _surrender_value(policy, segment, inputs.reserves, policy_year, closes, insured)
            if surrender:
                if_alive(out[n], SURRENDER, closing, lapsing * retained_other * surrender)
                n += 1
        if policy.arrears and ends <= policy.end + TWO_DAYS:
            state = InForce(policy_year, in_force, retained_other, stress.expense)
            n = _premium_and_expense(out, n, policy, segment, closing, state, prices.level)

    if policy.matures and policy.end <= horizon + TINY:
        maturing = in_arrears(policy.end)
        maturity = policy.benefit * (1 + policy.escalation) ** rises_by(policy, policy.end - TWO_DAYS)
        if_alive(out[n], MATURITY, maturing, in_force * retained_other * maturity)
        n += 1
        if segment.claim_expense:
            claim_expense = segment.claim_expense * prices.level
            if_alive(out[n], EXPENSE, maturing, in_force * claim_expense)
            n += 1
    return n


@compiled
def lapse_rate(policy: Record, segment: Record, policy_year: int) -> float:
    rate = segment.lapse[policy_year] if math.isnan(policy.lapse_rate) else policy.lapse_rate
    return min(rate, _HIGHEST_LAPSE)


@compiled_no_alloc
def _reserve(policy: Record, reserves: np.ndarray, time: float) -> float:
    """The policy's reserve at this time, in money. It is linear between anniversaries."""
    number = max(anniversary_before(policy, time - TINY), 0)
    before = anniversary(policy, number)
    part = min((time - before) / max(anniversary(policy, number + 1) - before, TINY), 1.0)
    place = policy.first_reserve + number
    return (1 - part) * reserves[place] + part * reserves[place + 1]


@compiled_no_alloc
def _surrender_value(
    policy: Record, segment: Record, reserves: np.ndarray, policy_year: int, time: float, insured: float
) -> float:
    if policy.first_reserve >= 0:
        return segment.reserve_share[policy_year] * max(_reserve(policy, reserves, time), 0.0)
    return max(policy.cash_value, segment.surrender_value[policy_year] * insured)


@compiled_no_alloc
def on_surrender(inputs: CashFlowInputs, i: int, time: float) -> float:
    """What policy i gets if it lapses at this time. On an anniversary, that of the year that has ended."""
    policy = inputs.contracts[i]
    segment = inputs.segments[policy.segment]
    ended = policy_year_at(policy, time - TWO_DAYS)
    pays = policy.first_reserve >= 0 or policy.cash_value > 0 or segment.surrender_value[ended] > 0
    if time < policy.start - TINY or not pays:
        return 0.0
    insured = sum_insured(policy, time)
    value = _surrender_value(policy, segment, inputs.reserves, ended, time, insured)
    if inputs.net and not policy.risk_premium:
        return value * retained_share(inputs.contracts, i, time, insured)[0]
    return value


@compiled
def _risk_premium_rate(policy: Record, segment: Record, time: float) -> float:
    """The reinsurer's yearly premium for each unit of sum ceded."""
    if math.isnan(policy.reinsurance_rate):
        return segment.reinsurance_rate[min(int(policy.age + time + TINY), LAST_YEAR)]
    return policy.reinsurance_rate


@compiled_no_alloc
def _premium_and_expense(
    out: np.ndarray, n: int, policy: Record, segment: Record, paid: PaymentTime, state: InForce, price: float
) -> int:
    paying = paid.time <= policy.paying + TWO_DAYS if policy.arrears else paid.time < policy.paying - TWO_DAYS
    if policy.premium and paying:
        n = premium(out, n, policy, segment, paid, state)
    if policy.expense:
        renewal_expense = policy.expense * policy.step * price
        if_alive(out[n], EXPENSE, paid, state.in_force * renewal_expense)
        n += 1
    return n


@compiled_no_alloc
def _annuity_payments(inputs: CashFlowInputs, i: int, out: np.ndarray) -> int:
    """An annuity or a pension, immediate or deferred, with any guarantee and spouse's pension."""
    policy = inputs.contracts[i]
    segment = inputs.segments[policy.segment]
    stress = inputs.stress
    retained = 1 - policy.quota_share if inputs.net else 1.0
    prices = prices_today(policy, segment, stress)
    guaranteed = policy.guarantee > 0
    grown_in = -1
    instalment = 0.0
    n = 0
    first, after_last = periods_of(policy, inputs.horizon)
    for period in range(first, after_last):
        begins = policy.phase + period * policy.step
        ends = begins + policy.step
        opening = in_advance(begins)
        deferred = begins < policy.start - TINY
        certain = guaranteed and not deferred and begins < policy.start + policy.guarantee - TWO_DAYS
        due = -TINY <= begins < policy.end - TWO_DAYS

        if policy.premium and -TINY <= begins < policy.paying - TWO_DAYS:
            state = InForce(policy_year_at(policy, begins), 1.0, retained, stress.expense)
            n = premium(out, n, policy, segment, opening, state)
        if policy.expense and due:
            prices = prices_at(opening.time, prices)
            renewal_expense = policy.expense * policy.step * prices.level
            _to_member(out[n], policy, EXPENSE, opening, renewal_expense, certain)
            n += 1
            if policy.second_life:
                n = _to_spouse(out, n, policy, EXPENSE, opening, policy.married * renewal_expense, certain)

        paid = opening
        if policy.arrears:
            paid = in_arrears(min(ends, policy.end))
            due = ends <= min(policy.end + TWO_DAYS, inputs.horizon + TINY)
            deferred = ends <= policy.start + TINY
            certain = guaranteed and not deferred and ends <= policy.start + policy.guarantee + TWO_DAYS
        if not due:
            continue
        rises = rises_by(policy, begins)
        if rises != grown_in:
            grown_in = rises
            instalment = retained * policy.benefit * policy.step * _escalated(policy, rises)
        if not deferred:
            _to_member(out[n], policy, ANNUITY, paid, instalment, certain)
            n += 1
        if policy.second_life and (policy.spouse_at_once or not deferred):
            spouse_pension = policy.married * policy.spouse_share * instalment
            n = _to_spouse(out, n, policy, SPOUSE_PENSION, paid, spouse_pension, certain)

    if policy.lump_sum and 0 < policy.start < min(policy.end, inputs.horizon) - TINY:
        retiring = in_advance(policy.start)
        if_alive(out[n], LUMP_SUM, retiring, retained * policy.lump_sum * _escalated(policy, retiring.year))
        n += 1
    if policy.new and segment.initial_expense:
        if_alive(out[n], EXPENSE, in_advance(0.0), segment.initial_expense * stress.expense)
        n += 1
    return n


@compiled
def _escalated(policy: Record, rises: int) -> float:
    """What a pension of 1 today becomes after so many ``rises``: revalued in deferment, then escalated."""
    deferred_years = min(rises, int(policy.start + TINY))
    return (1 + policy.revaluation) ** deferred_years * (1 + policy.escalation) ** (rises - deferred_years)


@compiled_no_alloc
def _to_spouse(
    out: np.ndarray, n: int, policy: Record, flow: int, paid: PaymentTime, amount: float, certain: bool
) -> int:
    """While a guarantee makes the member's pension ``certain``, only a death before it gives the spouse's."""
    if not certain:
        if_alive_at(out[n], flow, WIDOWED, paid, paid, amount)
        n += 1
    if policy.widowed_early:
        if_alive_at(out[n], flow, WIDOWED_EARLY, paid, paid, amount)
        n += 1
    return n


@compiled
def _to_member(
    row: Record, policy: Record, flow: int, paid: PaymentTime, amount: float, certain: bool
) -> None:
    """Fill a ``row`` with a payment to the member. One that is ``certain`` needs survival to the start."""
    if_alive_at(row, flow, LIFE, paid, in_arrears(policy.start) if certain else paid, amount)
