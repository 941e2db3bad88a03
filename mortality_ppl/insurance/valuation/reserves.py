"""The reserves from which a lapse is paid, where no surrender value is given. The loops are compiled.

A policy's reserve is its best estimate if it stays in force, before reinsurance, for a life known to be
alive. It is fixed on the valuation's own basis, so no shock moves it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ecrp import compiled
from mortality_ppl.data.container.policies import Policies, column
from mortality_ppl.insurance.valuation.payments import (
    TINY,
    Payable,
    Stress,
    anniversary,
    anniversary_before,
    room,
)
from mortality_ppl.insurance.valuation.segments import Segments
from mortality_ppl.insurance.valuation.summing import Mixing, factor_at, schedule
from mortality_ppl.insurance.valuation.values import Values


def paid_from_reserve(book: Policies, segments: Segments, contracts: np.ndarray) -> np.ndarray:
    """By policy: an endowment or whole life that may lapse, with no cash value or surrender value."""
    saving = book.table["product"].isin(["endowment", "whole_life"]).to_numpy()
    own_rate = contracts["lapse_rate"]
    lapsing = np.where(np.isnan(own_rate), segments.uses("lapse"), own_rate > 0)
    unstated = segments.where([assumed.surrender_value is None for assumed in segments.assumed])
    return (
        saving
        & lapsing
        & unstated
        & segments.uses("reserve_share")
        & np.isnan(column(book, "cash_value", np.nan))
    )


def with_reserves(values: Values, alive: np.ndarray, chosen: np.ndarray) -> Payable:
    """With those of the ``chosen`` policies on each anniversary, over the draws of ``alive``."""
    contracts = values.contracts.copy()
    sizes = np.where(chosen, np.ceil(contracts["end"]).astype(int) + 3, 0)
    contracts["first_reserve"] = np.where(chosen, np.cumsum(sizes) - sizes, -1)
    payable = values.payable._replace(contracts=contracts, reserves=np.zeros(sizes.sum()))
    curves = values.mean_curves(alive, np.full(len(alive), 1 / len(alive)))
    lives = values.lives.legs[0]
    mixing = Mixing(lives.indptr.astype(np.int64), lives.indices.astype(np.int64), lives.data)
    staying = payable._replace(stress=Stress(lapse=0.0))
    _fill(staying, sizes, mixing, curves, values.factors, room(contracts))
    return payable


@compiled
def _fill(
    payable: Payable, sizes: np.ndarray, mixing: Mixing, curves: np.ndarray, factors: np.ndarray, rows: Any
) -> None:
    alive = np.empty(curves.shape[1])
    for i in range(len(sizes)):
        if not sizes[i]:
            continue
        policy = payable.contracts[i]
        reserves = payable.reserves[policy.first_reserve : policy.first_reserve + sizes[i]]
        alive[:] = 0.0
        for j in range(mixing.starts[i], mixing.starts[i + 1]):
            for t in range(len(alive)):
                alive[t] += mixing.shares[j] * curves[mixing.statuses[j], t]
        for k in range(schedule(payable, i, rows)):
            row = rows[k]
            # At a period's end its claims come before its lapses, and all else after them.
            time = row.paid - TINY if row.a == -row.b else row.paid + TINY
            number = len(reserves) - 1 if time > policy.end else max(anniversary_before(policy, time), 0)
            expected = row.a * alive[row.year] + row.b * alive[row.year + 1]
            reserves[number] += factor_at(factors, row.paid) * expected
        later = 0.0
        for number in range(len(reserves) - 1, -1, -1):
            later += reserves[number]
            time = anniversary(policy, number)
            year = min(int(time), len(alive) - 2)
            surviving = alive[year] + (time - year) * (alive[year + 1] - alive[year])
            reserves[number] = later / (surviving * factor_at(factors, time)) if surviving > 1e-100 else 0.0
