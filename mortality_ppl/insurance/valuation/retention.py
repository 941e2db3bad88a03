"""A policy's sum insured over time, and the part of it that is not reinsured. These loops are compiled.

The quota share goes first. The retention then caps the sum of what is left on each life, at every time.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ecrp import compiled
from mortality_ppl.insurance.valuation.payments import (
    TINY,
    anniversary,
    anniversary_before,
    borrowing,
    rises_by,
)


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
