"""The life module of Solvency II's standard formula, today and in every later year.

The shocks are those of Delegated Regulation (EU) 2015/35, Articles 136 to 143. The charge of year t is that
of a valuation at time t: of the policies that are expected to be left, on today's basis and forward rates.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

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
    Payable,
    borrowing,
    periods_of,
    policy_year_at,
)
from mortality_ppl.insurance.valuation.payments import room as room_for
from mortality_ppl.insurance.valuation.products import lapse_rate, on_surrender
from mortality_ppl.insurance.valuation.values import Mixing, Values, Weights, factor_at, in_parts, schedule
from mortality_ppl.notes import Note

# --------------------
# The standard formula's shocks to mortality, from each whole time on.
#
# A policy's value is Σₛ weight[s] S(s), and a shock from time t changes S(s) only for s > t. Given survival
# to t, that part is worth R(t) = p(t) (weight[t + 1] + R(t + 1)). So one pass backwards gives every year's
# charge.


class _Chances(NamedTuple):
    """Each (status, time): of being ``alive``, and of lasting another year, as usual and under each shock."""

    alive: np.ndarray
    usual: np.ndarray
    mortality: np.ndarray
    longevity: np.ndarray
    catastrophe: np.ndarray


def mortality_rises(values: Values, mixing: Mixing, q: np.ndarray) -> dict[str, np.ndarray]:
    """By year, today's value of the rise in the best estimate, over the policies where it rises."""
    # A death that is certain, as at the end of the table, stays so.
    rates = np.where(q < 1, np.minimum([q, 1.15 * q, 0.8 * q, q + 0.0015], 1), 1)
    curves = values.curves_of(survival(rates))
    chances = _Chances(curves[0], *_lasting(curves))
    rises = _rises(values.legs, mixing, chances)
    return dict(zip(("mortality", "longevity", "catastrophe"), rises, strict=True))


def _lasting(alive: np.ndarray) -> np.ndarray:
    """The chance of lasting each year, from survival curves along the last axis. 0 once nobody is left."""
    before = alive[..., :-1]
    return np.divide(alive[..., 1:], before, out=np.zeros_like(before), where=before > 0)


@compiled
def _add_status(rise: np.ndarray, weights: np.ndarray, chances: _Chances, status: int, share: float) -> None:
    usual = 0.0
    higher = 0.0
    lower = 0.0
    for t in range(len(weights) - 2, -1, -1):
        if_surviving = weights[t + 1] + usual
        usual = chances.usual[status, t] * if_surviving
        higher = chances.mortality[status, t] * (weights[t + 1] + higher)
        lower = chances.longevity[status, t] * (weights[t + 1] + lower)
        left = share * chances.alive[status, t]
        rise[0, t] += left * (higher - usual)
        rise[1, t] += left * (lower - usual)
        rise[2, t] += left * (chances.catastrophe[status, t] * if_surviving - usual)


@compiled
def _rises(legs: tuple[Weights, ...], mixing: Mixing, chances: _Chances) -> np.ndarray:
    """(shock, time)."""
    starts = legs[0].starts
    policies = len(starts) - 1
    total = np.zeros((3, chances.usual.shape[1]))
    rise = np.zeros_like(total)
    for i in range(policies):
        for leg in range(len(legs)):
            row = leg * policies + i
            if mixing.starts[row] == mixing.starts[row + 1]:
                continue
            weights = legs[leg]
            own = weights.values[weights.starts[i] : weights.starts[i + 1]]
            for j in range(mixing.starts[row], mixing.starts[row + 1]):
                _add_status(rise, own, chances, mixing.statuses[j], mixing.shares[j])
        for shock in range(3):
            for t in range(starts[i + 1] - starts[i] - 1):
                total[shock, t] += max(rise[shock, t], 0.0)
                rise[shock, t] = 0.0
    return total


# --------------------
# The standard formula's shocks to lapses and expenses, from each whole time on. The loops are compiled.
#
# A payment is in proportion to the part of the policy that has not lapsed. So each policy's payments are
# listed once, and one pass backwards over its periods gives their value under other lapse rates from any time
# on.

_SHOCKS = ("lapse up", "lapse down", "mass lapse", "expense")
_UP, _DOWN, _MASS, _EXPENSE = range(len(_SHOCKS))
_LAPSE_CHANGE = 0.5
_LARGEST_FALL = 0.2
_MASS_LAPSE = 0.4
_EXPENSE_RISE = 0.1
_INFLATION_RISE = 0.01

# A period of cover, at whose end the lapses fall. ``staying`` is the part of the policy in force during it.
# The part ``outlasting`` its lapses becomes ``up`` or ``down`` under a shock. Its ``payments`` are those that
# rest on ``staying``, but for the ``surrenders``.
_PERIOD = np.dtype(
    [(name, "f8") for name in ("closes", "staying", "outlasting", "up", "down", "payments", "surrenders")]
)


class _Policy(NamedTuple):
    """The discount ``factors``, whether ``expenses`` are shocked, and room for one policy.

    ``alive`` (leg, time) counts all its lives.
    """

    factors: np.ndarray
    expenses: bool
    payments: np.ndarray
    worth: np.ndarray
    alive: np.ndarray
    periods: np.ndarray
    by_year: np.ndarray


def behaviour_rises(values: Values, mixing: Mixing, q: np.ndarray, expenses: bool) -> dict[str, np.ndarray]:
    """By year, today's value of the rise in the best estimate. A lapse shock counts where it is a rise.

    Without ``expenses`` their rise is left at 0, which spares all the work on annuities.
    """
    payments = room_for(values.contracts)
    curves = values.curves_of(survival(q[None]))[0]

    def of_part(first: int, end: int) -> np.ndarray:
        room = _Policy(
            factors=values.factors,
            expenses=expenses,
            payments=np.empty_like(payments),
            worth=np.empty(len(payments)),
            alive=np.empty((LEGS, values.years + 1)),
            periods=np.empty(len(payments), _PERIOD),
            by_year=np.empty((3, values.years + 1)),
        )
        total = np.zeros((len(_SHOCKS), values.years))
        _add_rises(total, values.payable, mixing, curves, room, (first, end))
        return total

    rises = np.sum(in_parts(len(values.contracts), of_part), axis=0)
    return dict(zip(_SHOCKS, rises, strict=True))


@borrowing
def _add_rises(
    total: np.ndarray, payable: Payable, mixing: Mixing, curves: np.ndarray, room: _Policy, part: Any
) -> None:
    """Add to ``total`` (shock, time) the policies from the first number of ``part`` up to the second."""
    for i in range(part[0], part[1]):
        policy = payable.contracts[i]
        segment = payable.segments[policy.segment]
        costs = policy.expense or segment.initial_expense or segment.claim_expense or segment.premium_expense
        with_costs = room.expenses and costs > 0
        if policy.annuity and not with_costs:
            continue
        years = max(math.ceil(policy.end - TINY), 1)
        _mix(room.alive, years, mixing, curves, i)
        n = schedule(payable, i, room.payments)
        for k in range(n):
            row = room.payments[k]
            expected = row.a * room.alive[row.leg, row.year] + row.b * room.alive[row.leg, row.year + 1]
            room.worth[k] = factor_at(room.factors, row.paid) * expected
        if with_costs:
            _add_expense_rise(total[_EXPENSE], segment, room, n, years)
        if policy.annuity:
            continue
        periods = room.periods[: _fill_periods(room.periods, payable, i)]
        _add_mass_lapse(total[_MASS], payable, i, periods, room, n)
        if len(periods) and periods[-1].staying * periods[-1].outlasting < 1:
            _add_rate_rises(total, periods, room, n)


@borrowing
def _mix(alive: np.ndarray, years: int, mixing: Mixing, curves: np.ndarray, i: int) -> None:
    """Fill ``alive`` with the curve of each leg of policy i."""
    policies = (len(mixing.starts) - 1) // LEGS
    for leg in range(LEGS):
        alive[leg, : years + 1] = 0.0
        row = leg * policies + i
        for j in range(mixing.starts[row], mixing.starts[row + 1]):
            for t in range(years + 1):
                alive[leg, t] += mixing.shares[j] * curves[mixing.statuses[j], t]


@compiled
def _is_on_death(row: Any) -> bool:
    return row.a == -row.b


@borrowing
def _add_expense_rise(rise: np.ndarray, segment: Any, room: _Policy, n: int, years: int) -> None:
    faster = 1 + _INFLATION_RISE / (1 + segment.expense_inflation)
    force = math.log(faster)
    usual = room.by_year[0]
    level = room.by_year[1]
    inflated = room.by_year[2]  # from the start of their own year
    room.by_year[:, :years] = 0.0
    for k in range(n):
        row = room.payments[k]
        if row.flow != EXPENSE:
            continue
        year = row.year if _is_on_death(row) else row.due
        usual[year] += room.worth[k]
        # A share of the premium is listed just after that and its commission, and has no inflation.
        if segment.premium_expense and k and room.payments[k - 1].flow in (PREMIUM, COMMISSION):
            level[year] += room.worth[k]
        else:
            inflated[year] += room.worth[k] * math.exp(force * (row.paid - year))
    later_inflated = 0.0
    later_others = 0.0
    for t in range(years - 1, -1, -1):
        later_inflated = (1 + _EXPENSE_RISE) * inflated[t] + faster * later_inflated
        later_others += (1 + _EXPENSE_RISE) * level[t] - usual[t]
        rise[t] += later_inflated + later_others


@borrowing
def _fill_periods(periods: np.ndarray, payable: Payable, i: int) -> int:
    """Write the periods of policy i, and return their number."""
    policy = payable.contracts[i]
    segment = payable.segments[policy.segment]
    n = 0
    staying = 1.0
    # Powers are slow, so they are kept while their terms stay.
    outlasting = 1.0
    up = 1.0
    down = 1.0
    last_rate = 0.0
    last_length = 0.0
    first, after_last = periods_of(policy, payable.horizon)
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
            outlasting = (1 - rate) ** length
            up = (1 - min((1 + _LAPSE_CHANGE) * rate, 1.0)) ** length
            down = (1 - rate + min(_LAPSE_CHANGE * rate, _LARGEST_FALL)) ** length
        period = periods[n]
        period.closes = closes
        period.staying = staying
        period.outlasting = outlasting
        period.up = up
        period.down = down
        period.payments = 0.0
        period.surrenders = 0.0
        staying *= outlasting
        n += 1
    return n


@borrowing
def _add_mass_lapse(
    rise: np.ndarray, payable: Payable, i: int, periods: np.ndarray, room: _Policy, n: int
) -> None:
    """A policy that lapses costs its surrender value, and frees its best estimate."""
    if not len(periods):
        return
    years = max(math.ceil(periods[-1].closes - TINY), 1)
    by_year = room.by_year[0]
    by_year[:years] = 0.0
    for k in range(n):
        by_year[room.payments[k].year] += room.worth[k]
    later = 0.0
    p = len(periods) - 1
    for t in range(years - 1, -1, -1):
        later += by_year[t]
        while p and periods[p - 1].closes > t + TINY:
            p -= 1
        in_force = periods[p].staying * room.alive[LIFE, t]
        paid = in_force * room.factors[t * STEPS] * on_surrender(payable, i, float(t))
        rise[t] += _MASS_LAPSE * max(paid - later, 0.0)


@borrowing
def _add_rate_rises(total: np.ndarray, periods: np.ndarray, room: _Policy, n: int) -> None:
    later = _share_out(periods, room, n)
    up = 0.0
    down = 0.0
    for p in range(len(periods) - 1, -1, -1):
        period = periods[p]
        up = _rise_from(period, period.up, later, up)
        down = _rise_from(period, period.down, later, down)
        later += period.payments + period.surrenders
        # A shock at any whole time within the period strikes its lapses, and all later ones.
        opens = periods[p - 1].closes if p else 0.0
        for t in range(math.ceil(opens - TINY), math.ceil(period.closes - TINY)):
            total[_UP, t] += max(up, 0.0)
            total[_DOWN, t] += max(down, 0.0)


@borrowing
def _share_out(periods: np.ndarray, room: _Policy, n: int) -> float:
    """Give each period its payments, and return the value of those that follow the last lapses."""
    at_the_end = 0.0
    p = 0
    for k in range(n):
        row = room.payments[k]
        # At a period's end its claims and surrenders come before its lapses, and all else after them.
        early = row.flow == SURRENDER or _is_on_death(row)
        time = row.paid - TINY if early else row.paid + TINY
        while p < len(periods) and periods[p].closes < time:
            p += 1
        if p == len(periods):
            at_the_end += room.worth[k]
        elif row.flow == SURRENDER:
            periods[p].surrenders += room.worth[k]
        else:
            periods[p].payments += room.worth[k]
    return at_the_end


@compiled
def _rise_from(period: Any, outlasting: float, later: float, later_rise: float) -> float:
    """The rise if the part ``outlasting`` stays. The periods after it are worth ``later``, and rise too."""
    rise = (later + later_rise) * outlasting / period.outlasting - later
    if period.surrenders:
        rise += period.surrenders * (period.outlasting - outlasting) / (1 - period.outlasting)
    return rise


# --------------------
# The life module of Solvency II's standard formula, today and in every later year.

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


def charges_by_year(values: Values, q: np.ndarray, expense: pd.Series | None = None) -> pd.DataFrame:
    """Each charge in the money of its year t, and D(t + 1) as "discount". ``q`` is (cell, time).

    The ``expense`` charge may be known already, since reinsurance does not change it.
    """
    factors = values.factors[::STEPS][: values.years + 1]
    mixing = values.stacked_mixing()
    rises = mortality_rises(values, mixing, q) | behaviour_rises(values, mixing, q, expense is None)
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
