"""The life module of Solvency II's standard formula, today and in every later year.

The stresses are those of Delegated Regulation (EU) 2015/35, Articles 136 to 143. The charge of year t is that
of a valuation at time t: of the policies that are expected to be left, on today's basis and forward rates.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecrp import compiled
from mortality_ppl.data.survival import survival
from mortality_ppl.insurance.valuation.payments import (
    COMMISSION,
    EXPENSE,
    LEGS,
    LIFE,
    PREMIUM,
    STEPS,
    SURRENDER,
    TINY,
    CashFlowInputs,
    Record,
    compiled_no_alloc,
    is_on_death,
    payment_buffer,
    periods_of,
    policy_year_at,
    power,
)
from mortality_ppl.insurance.valuation.products import lapse_rate, on_surrender, policy_payments
from mortality_ppl.insurance.valuation.values import (
    PresentValues,
    StatusShares,
    Weights,
    discount_factor,
    in_chunks,
    one_year_survival,
    policy_survival,
)
from mortality_ppl.notes import Note

RISKS = ("mortality", "longevity", "catastrophe", "lapse", "expense")
CORRELATIONS = np.array(
    [
        [1.00, -0.25, 0.25, 0.00, 0.25],
        [-0.25, 1.00, 0.00, 0.25, 0.25],
        [0.25, 0.00, 1.00, 0.25, 0.25],
        [0.00, 0.25, 0.25, 1.00, 0.50],
        [0.25, 0.25, 0.25, 0.50, 1.00],
    ]
)
SCOPE = Note(
    "The standard formula is the life module, without disability and revision. The model's own figure covers "
    "mortality and longevity only.",
    caution=False,
)
_LAPSES = ["lapse up", "lapse down", "mass lapse"]


def charges_by_year(values: PresentValues, q: np.ndarray, expense: pd.Series | None = None) -> pd.DataFrame:
    """The charges by year t from 0, each in the money of its year, and D(t + 1) as "discount".

    ``q`` is (cell, time). The ``expense`` charge may be known already, since reinsurance does not change it.
    """
    factors = values.factors[::STEPS][: values.years + 1]
    mixture = values.status_shares()
    rises = _mortality_rises(values, mixture, q) | _lapse_and_expense_rises(
        values, mixture, q, expense is None
    )
    table = pd.DataFrame(rises).div(factors[:-1], axis="index").rename_axis("year")
    if expense is not None:
        table["expense"] = expense
    table["lapse"] = table[_LAPSES].max(axis="columns")
    table["combined"] = combined(table[list(RISKS)].to_numpy())
    table["discount"] = factors[1:]
    return table[[*RISKS, "combined", *_LAPSES, "discount"]]


def combined(charges: np.ndarray) -> np.ndarray:
    """√(cᵀ C c), with the `RISKS` on the last axis."""
    return np.sqrt((charges @ CORRELATIONS * charges).sum(axis=-1))


# --------------------
# The mortality, longevity and catastrophe stresses, from each whole time on.
#
# A policy's value is Σₛ weight[s] S(s), and a stress from time t changes S(s) only for s > t. Given survival
# to t, those payments are worth R(t) = p(t) (weight[t + 1] + R(t + 1)). So one pass backwards gives every
# year's charge.


class _Survival(NamedTuple):
    """Each (status, time): the probability of being ``alive``, and p, as usual and under each stress."""

    alive: np.ndarray
    usual: np.ndarray
    mortality: np.ndarray
    longevity: np.ndarray
    catastrophe: np.ndarray


def stressed_q(q: np.ndarray, factor: float | np.ndarray = 1.0, added: float = 0.0) -> np.ndarray:
    """q × factor + added, up to 1. A death that is certain, as at the end of the table, stays so."""
    return np.where(q < 1, np.minimum(factor * q + added, 1), 1)


def _mortality_rises(values: PresentValues, mixture: StatusShares, q: np.ndarray) -> dict[str, np.ndarray]:
    """By year, today's value of the rise in the best estimate, over the policies where it rises."""
    rates = np.array([stressed_q(q), stressed_q(q, 1.15), stressed_q(q, 0.8), stressed_q(q, added=0.0015)])
    curves = values.curves_of(survival(rates))
    p = _Survival(curves[0], *one_year_survival(curves))
    rises = _rises(values.legs, mixture, p)
    return dict(zip(("mortality", "longevity", "catastrophe"), rises, strict=True))


@compiled
def _add_status(rise: np.ndarray, weights: np.ndarray, p: _Survival, status: int, share: float) -> None:
    """Add to ``rise`` (stress, time) the change in the value of a policy's ``share`` of one status."""
    usual = 0.0
    higher = 0.0
    lower = 0.0
    for t in range(len(weights) - 2, -1, -1):
        if_surviving = weights[t + 1] + usual
        usual = p.usual[status, t] * if_surviving
        higher = p.mortality[status, t] * (weights[t + 1] + higher)
        lower = p.longevity[status, t] * (weights[t + 1] + lower)
        left = share * p.alive[status, t]
        rise[0, t] += left * (higher - usual)
        rise[1, t] += left * (lower - usual)
        rise[2, t] += left * (p.catastrophe[status, t] * if_surviving - usual)


@compiled
def _rises(legs: tuple[Weights, ...], mixture: StatusShares, p: _Survival) -> np.ndarray:
    """The sum of each policy's rise in value, where it is one: (stress, time)."""
    starts = legs[0].starts
    policies = len(starts) - 1
    total = np.zeros((3, p.usual.shape[1]))
    rise = np.zeros_like(total)
    for i in range(policies):
        for leg in range(len(legs)):
            row = leg * policies + i
            if mixture.starts[row] == mixture.starts[row + 1]:
                continue
            weights = legs[leg]
            own = weights.values[weights.starts[i] : weights.starts[i + 1]]
            for j in range(mixture.starts[row], mixture.starts[row + 1]):
                _add_status(rise, own, p, mixture.statuses[j], mixture.shares[j])
        for stress in range(3):
            for t in range(starts[i + 1] - starts[i] - 1):
                total[stress, t] += max(rise[stress, t], 0.0)
                rise[stress, t] = 0.0
    return total


# --------------------
# The lapse and expense stresses, from each whole time on.
#
# A payment is in proportion to the share of the policy that is in force. So each policy's payments are listed
# once, and one pass backwards over its periods gives their value under other lapse rates from any time on.


_STRESSES = ("lapse up", "lapse down", "mass lapse", "expense")
_UP, _DOWN, _MASS, _EXPENSE = range(len(_STRESSES))
_LAPSE_CHANGE = 0.5
_LARGEST_FALL = 0.2
_MASS_LAPSE = 0.4
_EXPENSE_RISE = 0.1
_INFLATION_RISE = 0.01

# A period of cover, at whose end the lapses fall. ``in_force`` is the share of the policy left during it. Its
# ``persistency`` becomes ``up`` or ``down`` under a stress. ``payments`` is the present value of all that is
# in proportion to ``in_force``, but for the ``surrenders``.
_PERIOD = np.dtype(
    [(name, "f8") for name in ("closes", "in_force", "persistency", "up", "down", "payments", "surrenders")]
)


class _Buffers(NamedTuple):
    """The discount ``factors``, whether ``expenses`` are stressed, and arrays for one policy at a time.

    ``worth`` has its payments' present values, and ``alive`` (leg, time) counts all its lives.
    """

    factors: np.ndarray
    expenses: bool
    payments: np.ndarray
    worth: np.ndarray
    alive: np.ndarray
    periods: np.ndarray
    by_year: np.ndarray


def _lapse_and_expense_rises(
    values: PresentValues, mixture: StatusShares, q: np.ndarray, expenses: bool
) -> dict[str, np.ndarray]:
    """By year, today's value of the rise in the best estimate. A lapse stress counts where it is a rise.

    Without ``expenses`` their rise is left at 0, which spares all the work on annuities.
    """
    payments = payment_buffer(values.contracts)
    curves = values.curves_of(survival(q[None]))[0]

    def of_chunk(first: int, end: int) -> np.ndarray:
        buffers = _Buffers(
            factors=values.factors,
            expenses=expenses,
            payments=np.empty_like(payments),
            worth=np.empty(len(payments)),
            alive=np.empty((LEGS, values.years + 1)),
            periods=np.empty(len(payments), _PERIOD),
            by_year=np.empty((3, values.years + 1)),
        )
        total = np.zeros((len(_STRESSES), values.years))
        _add_rises(total, values.inputs, mixture, curves, buffers, (first, end))
        return total

    rises = np.sum(in_chunks(len(values.contracts), of_chunk), axis=0)
    return dict(zip(_STRESSES, rises, strict=True))


@compiled_no_alloc
def _add_rises(
    total: np.ndarray,
    inputs: CashFlowInputs,
    mixture: StatusShares,
    curves: np.ndarray,
    buffers: _Buffers,
    chunk: tuple[int, int],
) -> None:
    """Add to ``total`` (stress, time) the policies from the first number of ``chunk`` up to the second."""
    for i in range(chunk[0], chunk[1]):
        policy = inputs.contracts[i]
        segment = inputs.segments[policy.segment]
        costs = policy.expense or segment.initial_expense or segment.claim_expense or segment.premium_expense
        with_costs = buffers.expenses and costs > 0
        if policy.annuity and not with_costs:
            continue
        years = max(math.ceil(policy.end - TINY), 1)
        for leg in range(LEGS):
            policy_survival(buffers.alive[leg, : years + 1], mixture, leg * len(inputs.contracts) + i, curves)
        n = policy_payments(inputs, i, buffers.payments)
        for k in range(n):
            row = buffers.payments[k]
            expected = row.a * buffers.alive[row.leg, row.year] + row.b * buffers.alive[row.leg, row.year + 1]
            buffers.worth[k] = discount_factor(buffers.factors, row.paid) * expected
        if with_costs:
            _add_expense_rise(total[_EXPENSE], segment, buffers, n, years)
        if policy.annuity:
            continue
        periods = buffers.periods[: _fill_periods(buffers.periods, inputs, i)]
        _add_mass_lapse(total[_MASS], inputs, i, periods, buffers, n)
        if len(periods) and periods[-1].in_force * periods[-1].persistency < 1:
            _add_rate_rises(total, periods, buffers, n)


@compiled_no_alloc
def _add_expense_rise(rise: np.ndarray, segment: Record, buffers: _Buffers, n: int, years: int) -> None:
    """Add to ``rise`` (time) what the stress adds to the value of the policy's n payments."""
    faster = 1 + _INFLATION_RISE / (1 + segment.expense_inflation)
    force = math.log(faster)
    usual = buffers.by_year[0]
    level = buffers.by_year[1]
    inflated = buffers.by_year[2]  # from the start of their own year
    buffers.by_year[:, :years] = 0.0
    for k in range(n):
        row = buffers.payments[k]
        if row.flow != EXPENSE:
            continue
        year = row.year if is_on_death(row) else row.due
        usual[year] += buffers.worth[k]
        # A share of the premium is listed just after that and its commission, and has no inflation.
        if segment.premium_expense and k and buffers.payments[k - 1].flow in (PREMIUM, COMMISSION):
            level[year] += buffers.worth[k]
        else:
            x = force * (row.paid - year)  # about 0.01 at most, so the series is exp(x), and quicker
            inflated[year] += buffers.worth[k] * (1 + x * (1 + x / 2 * (1 + x * (1 / 3) * (1 + x / 4))))
    later_inflated = 0.0
    later_others = 0.0
    for t in range(years - 1, -1, -1):
        later_inflated = (1 + _EXPENSE_RISE) * inflated[t] + faster * later_inflated
        later_others += (1 + _EXPENSE_RISE) * level[t] - usual[t]
        rise[t] += later_inflated + later_others


@compiled_no_alloc
def _fill_periods(periods: np.ndarray, inputs: CashFlowInputs, i: int) -> int:
    """Write the periods of policy i, and return their number."""
    policy = inputs.contracts[i]
    segment = inputs.segments[policy.segment]
    n = 0
    in_force = 1.0
    # Powers are slow, so they are kept while their terms stay.
    persistency = 1.0
    up = 1.0
    down = 1.0
    last_rate = 0.0
    last_length = 0.0
    first, after_last = periods_of(policy, inputs.horizon)
    for number in range(first, after_last):
        begins = policy.phase + number * policy.step
        closes = min(begins + policy.step, policy.end)
        length = closes - max(begins, policy.start)
        if length <= TINY:
            continue
        rate = lapse_rate(policy, segment, policy_year_at(policy, begins))
        if rate != last_rate or (rate and abs(length - last_length) > TINY):
            last_rate = rate
            last_length = length
            persistency = power(1 - rate, length)
            up = power(1 - min((1 + _LAPSE_CHANGE) * rate, 1.0), length)
            down = power(1 - rate + min(_LAPSE_CHANGE * rate, _LARGEST_FALL), length)
        period = periods[n]
        period.closes = closes
        period.in_force = in_force
        period.persistency = persistency
        period.up = up
        period.down = down
        period.payments = 0.0
        period.surrenders = 0.0
        in_force *= persistency
        n += 1
    return n


@compiled_no_alloc
def _add_mass_lapse(
    rise: np.ndarray, inputs: CashFlowInputs, i: int, periods: np.ndarray, buffers: _Buffers, n: int
) -> None:
    """A policy that lapses costs its surrender value, and frees its best estimate."""
    if not len(periods):
        return
    years = max(math.ceil(periods[-1].closes - TINY), 1)
    by_year = buffers.by_year[0]
    by_year[:years] = 0.0
    for k in range(n):
        by_year[buffers.payments[k].year] += buffers.worth[k]
    later = 0.0
    p = len(periods) - 1
    for t in range(years - 1, -1, -1):
        later += by_year[t]
        while p and periods[p - 1].closes > t + TINY:
            p -= 1
        lives = periods[p].in_force * buffers.alive[LIFE, t]
        paid = lives * buffers.factors[t * STEPS] * on_surrender(inputs, i, float(t))
        rise[t] += _MASS_LAPSE * max(paid - later, 0.0)


@compiled_no_alloc
def _add_rate_rises(total: np.ndarray, periods: np.ndarray, buffers: _Buffers, n: int) -> None:
    """Add to ``total`` the rise in the policy's value under higher and under lower lapse rates."""
    later = _value_periods(periods, buffers, n)
    up = 0.0
    down = 0.0
    for p in range(len(periods) - 1, -1, -1):
        period = periods[p]
        up = _rise_from(period, period.up, later, up)
        down = _rise_from(period, period.down, later, down)
        later += period.payments + period.surrenders
        # A stress at any whole time within the period strikes its lapses, and all later ones.
        opens = periods[p - 1].closes if p else 0.0
        for t in range(math.ceil(opens - TINY), math.ceil(period.closes - TINY)):
            total[_UP, t] += max(up, 0.0)
            total[_DOWN, t] += max(down, 0.0)


@compiled_no_alloc
def _value_periods(periods: np.ndarray, buffers: _Buffers, n: int) -> float:
    """Give each period its payments, and return the value of those that follow the last lapses."""
    at_the_end = 0.0
    p = 0
    for k in range(n):
        row = buffers.payments[k]
        # At a period's end its claims and surrenders come before its lapses, and all else after them.
        early = row.flow == SURRENDER or is_on_death(row)
        time = row.paid - TINY if early else row.paid + TINY
        while p < len(periods) and periods[p].closes < time:
            p += 1
        if p == len(periods):
            at_the_end += buffers.worth[k]
        elif row.flow == SURRENDER:
            periods[p].surrenders += buffers.worth[k]
        else:
            periods[p].payments += buffers.worth[k]
    return at_the_end


@compiled
def _rise_from(period: Record, persistency: float, later: float, later_rise: float) -> float:
    """The rise in value at this ``persistency``. The periods after it are worth ``later``, and rise too."""
    rise = (later + later_rise) * persistency / period.persistency - later
    if period.surrenders:
        rise += period.surrenders * (period.persistency - persistency) / (1 - period.persistency)
    return rise
