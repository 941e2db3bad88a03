"""From each policy's payments to its weights, and to the book's cash flows. These loops are compiled."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecrp import compiled
from mortality_ppl.insurance.valuation.annuities import annuity_payments
from mortality_ppl.insurance.valuation.cover import cover_payments
from mortality_ppl.insurance.valuation.payments import FLOWS, LEGS, STEPS, TINY, Payable, borrowing

KINDS = (
    "death benefits",
    "survival benefits",
    "premiums",
    "surrenders",
    "expenses",
    "commissions",
    "reinsurance premiums",
)
"""Of the cash flows by draw."""
_KIND_OF_FLOW = (2, 0, 1, 1, 1, 1, 3, 4, 5, 6)
_FLOWS = len(FLOWS)

# A year's payments of one flow: their a and b, the same discounted, and the part moved to the year's end.
_YEARLY = np.dtype(
    [(name, "i4") for name in ("flow", "leg", "year", "due")]
    + [(name, "f8") for name in ("a", "b", "a_today", "b_today", "a_late", "b_late")]
)


class Mixing(NamedTuple):
    """A sparse matrix by rows. Row r has the ``statuses`` and ``shares`` from ``starts[r]`` on."""

    starts: np.ndarray
    statuses: np.ndarray
    shares: np.ndarray


class Work(NamedTuple):
    """The discount ``factors``, and room for one policy's ``payments`` and for their ``yearly`` sums."""

    factors: np.ndarray
    payments: np.ndarray
    yearly: np.ndarray


def workspace(factors: np.ndarray, room: np.ndarray) -> Work:
    return Work(factors, room, np.empty(len(room), _YEARLY))


@borrowing
def schedule(payable: Payable, i: int, out: Any) -> int:
    if payable.contracts[i].annuity:
        return annuity_payments(payable, i, out)
    return cover_payments(payable, i, out)


@borrowing
def factor_at(factors: np.ndarray, time: float) -> float:
    place = min(int(time * STEPS + TINY), len(factors) - 2)
    return factors[place] + (factors[place + 1] - factors[place]) * (time * STEPS - place)


@borrowing
def discounted(
    payable: Payable, work: Work, starts: np.ndarray, weights: np.ndarray, part: tuple[int, int]
) -> None:
    """Add each policy's discounted payments to its ``weights``, which begin at ``starts`` (leg, policy).

    ``part`` has the number of the first policy to take, and of the one after the last.
    """
    factors = work.factors
    out = work.payments
    for i in range(part[0], part[1]):
        for k in range(schedule(payable, i, out)):
            row = out[k]
            factor = factor_at(factors, row.paid)
            at = starts[row.leg, i] + row.year
            weights[at] += factor * row.a
            weights[at + 1] += factor * row.b


@compiled
def _by_year(payable: Payable, i: int, work: Work) -> int:
    """Sum the payments of policy i into ``work.yearly``, and return the number of sums.

    A payment is shared between the two ends of its year so as to keep both its amount and its value.
    """
    factors = work.factors
    yearly = work.yearly
    latest = np.full((_FLOWS, LEGS), -1)
    n = 0
    for k in range(schedule(payable, i, work.payments)):
        row = work.payments[k]
        j = latest[row.flow, row.leg]
        if j < 0 or yearly[j].year != row.year or yearly[j].due != row.due:
            j = n
            n += 1
            latest[row.flow, row.leg] = j
            _begin_sum(yearly[j], row)
        factor = factor_at(factors, row.paid)
        at_start = factors[row.due * STEPS]
        fall = at_start - factors[(row.due + 1) * STEPS]
        late = (at_start - factor) / fall if abs(fall) > 1e-9 * at_start else row.paid - row.due
        total = yearly[j]
        total.a += row.a
        total.b += row.b
        total.a_today += factor * row.a
        total.b_today += factor * row.b
        total.a_late += late * row.a
        total.b_late += late * row.b
    return n


@compiled
def _begin_sum(total: Any, row: Any) -> None:
    total.flow = row.flow
    total.leg = row.leg
    total.year = row.year
    total.due = row.due
    total.a = 0.0
    total.b = 0.0
    total.a_today = 0.0
    total.b_today = 0.0
    total.a_late = 0.0
    total.b_late = 0.0


@compiled
def at_whole_times(payable: Payable, work: Work, mixing: Mixing, flows: np.ndarray) -> np.ndarray:
    """Add the book's payments to ``flows`` (kind, delay, status, time), and say which (kind, delay) have any.

    What rests on survival to ``time`` is paid at time + delay − 1. ``mixing`` has a row for each leg of each
    policy, with the first leg's first.
    """
    policies = len(payable.contracts)
    used = np.zeros(flows.shape[:2], np.bool_)
    for i in range(policies):
        for k in range(_by_year(payable, i, work)):
            total = work.yearly[k]
            kind = _KIND_OF_FLOW[total.flow]
            delay = total.due - total.year
            used[kind, delay : delay + 3] = True
            row = total.leg * policies + i
            for j in range(mixing.starts[row], mixing.starts[row + 1]):
                status = mixing.statuses[j]
                share = mixing.shares[j]
                flows[kind, delay + 1, status, total.year] += share * (total.a - total.a_late)
                flows[kind, delay + 2, status, total.year] += share * total.a_late
                flows[kind, delay, status, total.year + 1] += share * (total.b - total.b_late)
                flows[kind, delay + 1, status, total.year + 1] += share * total.b_late
    return used


@compiled
def by_group(payable: Payable, work: Work, mixing: Mixing, curves: np.ndarray, group: np.ndarray) -> Any:
    """The expected amounts and their present values, each (group, year, flow), on curves (status, time)."""
    policies = len(payable.contracts)
    amounts = np.zeros((group.max() + 1, curves.shape[1] - 1, _FLOWS))
    values = np.zeros_like(amounts)
    for i in range(policies):
        for k in range(_by_year(payable, i, work)):
            total = work.yearly[k]
            row = total.leg * policies + i
            at_start = 0.0
            at_end = 0.0
            for j in range(mixing.starts[row], mixing.starts[row + 1]):
                at_start += mixing.shares[j] * curves[mixing.statuses[j], total.year]
                at_end += mixing.shares[j] * curves[mixing.statuses[j], total.year + 1]
            amounts[group[i], total.due, total.flow] += total.a * at_start + total.b * at_end
            values[group[i], total.due, total.flow] += total.a_today * at_start + total.b_today * at_end
    return amounts, values
