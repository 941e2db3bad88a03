"""The standard formula's shocks to mortality, from each whole time on.

A policy's value is Σₛ weight[s] S(s), and a shock from time t changes S(s) only for s > t. Given survival to
t, that part is worth R(t) = p(t) (weight[t + 1] + R(t + 1)). So one pass backwards gives every year's charge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecrp import compiled
from mortality_ppl.insurance.valuation.lives import survival
from mortality_ppl.insurance.valuation.summing import Mixing
from mortality_ppl.insurance.valuation.values import Values, Weights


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
