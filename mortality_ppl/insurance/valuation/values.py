"""Present values and cash flows. A book's value is linear in the survival curves of its statuses.

Each policy's payments are discounted once, into a weight for each whole time. Its value under any mortality
is then Σₜ weight[t] S(t), so thousands of draws cost little more than one.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import loky
import numpy as np
from scipy import sparse

from ecrp import compiled
from mortality_ppl.insurance.valuation.discount import Curve
from mortality_ppl.insurance.valuation.lives import Lives
from mortality_ppl.insurance.valuation.payments import (
    FLOWS,
    LEGS,
    LIFE,
    STEPS,
    TINY,
    CashFlowInputs,
    Record,
    Stress,
    anniversary,
    anniversary_before,
    compiled_no_alloc,
    is_on_death,
    payment_buffer,
)
from mortality_ppl.insurance.valuation.products import policy_payments

# Fixed, so that sums are taken in the same order on any number of cores.
_POLICIES = 10_000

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


class StatusShares(NamedTuple):
    """Each policy's shares of the statuses, as a sparse matrix. Row r begins at ``starts[r]``."""

    starts: np.ndarray
    statuses: np.ndarray
    shares: np.ndarray


class Weights(NamedTuple):
    """Each policy's weights by time. Those of policy i are ``values[starts[i] : starts[i + 1]]``."""

    starts: np.ndarray
    values: np.ndarray


class _Pairs(NamedTuple):
    """Couples: their ``cells`` (pair, 2), and the times ``ends`` to which the first life must survive."""

    cells: np.ndarray
    ends: np.ndarray


class _ByLife(NamedTuple):
    """Present values (set, policy) that rest on the own life, on the spouse, and (taken off) on both."""

    own: np.ndarray
    spouse: np.ndarray
    both: np.ndarray


@dataclass(frozen=True, eq=False)
class PresentValues:
    """Each policy's discounted weights by time, for each of the ``legs`` that `payments` describes.

    Each row of the book has ``count`` lives. The discount ``factors`` are `STEPS` to a year. ``alive`` is
    always (draw, cell, time), and ``curves`` are (set, status, time).
    """

    lives: Lives
    inputs: CashFlowInputs
    years: int
    count: np.ndarray
    factors: np.ndarray
    legs: tuple[Weights, ...]

    @classmethod
    def of(
        cls, lives: Lives, inputs: CashFlowInputs, count: np.ndarray, factors: np.ndarray
    ) -> PresentValues:
        contracts = inputs.contracts
        years = years_of(contracts, inputs.horizon)
        widowed = contracts["annuity"] & contracts["second_life"]
        has_leg = np.array([np.ones(len(years), bool), widowed, contracts["widowed_early"]])
        # One array holds all the legs' weights, with the first leg's first.
        ends = np.cumsum(np.column_stack([np.zeros(len(has_leg), int), has_leg * (years + 1)]))
        starts = ends.reshape(len(has_leg), -1)
        weights = np.zeros(ends[-1])
        buffer = payment_buffer(contracts)

        def add(first: int, end: int) -> None:
            _add_discounted(inputs, factors, np.empty_like(buffer), starts, weights, (first, end))

        in_chunks(len(contracts), add)
        legs = tuple(Weights(row - row[0], weights[row[0] : row[-1]]) for row in starts)
        return cls(lives, inputs, int(years.max()), count, factors, legs)

    @property
    def contracts(self) -> np.ndarray:
        return self.inputs.contracts

    def changed(self, **changes: Any) -> PresentValues:
        """With other fields of the `CashFlowInputs`, such as a ``stress`` or a ``horizon``."""
        return PresentValues.of(self.lives, self.inputs._replace(**changes), self.count, self.factors)

    def discounted_at(self, curve: Curve) -> PresentValues:
        return PresentValues.of(self.lives, self.inputs, self.count, curve.factors(self.years, STEPS))

    def with_reserves(self, alive: np.ndarray, chosen: np.ndarray) -> CashFlowInputs:
        """The inputs, with the reserves of the ``chosen`` policies on each anniversary, over all draws.

        A reserve is the policy's best estimate if it stays in force, before reinsurance, for a life known to
        be alive. It is fixed on the valuation's own basis, so no stress moves it.
        """
        contracts = self.contracts.copy()
        sizes = np.where(chosen, np.ceil(contracts["end"]).astype(int) + 3, 0)
        contracts["first_reserve"] = np.where(chosen, np.cumsum(sizes) - sizes, -1)
        inputs = self.inputs._replace(contracts=contracts, reserves=np.zeros(sizes.sum()))
        no_lapses = inputs._replace(stress=Stress(lapse=0.0))
        mixture = _status_shares(self.lives.legs[LIFE])
        _fill_reserves(
            no_lapses, sizes, mixture, self.mean_curves(alive), self.factors, payment_buffer(contracts)
        )
        return inputs

    @cached_property
    def weights(self) -> np.ndarray:
        """The whole book's discounted payments for each unit of survival probability: (status, time)."""
        found = np.zeros((self.lives.own.shape[1], self.years + 1))
        for weights, mixture in zip(self.legs, self.lives.legs, strict=True):
            _add_weights(found, weights, _status_shares(mixture), self.count)
        return found

    def totals(self, alive: np.ndarray, surviving: np.ndarray | None = None) -> np.ndarray:
        """The book's value by draw. ``surviving`` (draw, cell) multiplies the curves from time 1 on."""
        return self._by_time(alive, self.weights, surviving).sum(axis=1)

    def mean_curves(
        self, alive: np.ndarray, surviving: np.ndarray | None = None, chances: np.ndarray | None = None
    ) -> np.ndarray:
        """The mean survival (status, time), over draws that are equally likely or have these ``chances``."""
        chances = np.full(len(alive), 1 / len(alive)) if chances is None else chances
        scale = np.ones(alive.shape[:2]) if surviving is None else surviving
        single = np.einsum("dc,dct->ct", chances[:, None] * scale, alive)
        curves = np.vstack([single, np.zeros((len(self.lives.pairs), alive.shape[2]))])
        _add_pair_means(curves[len(single) :], alive, scale, self._pairs, chances, np.ones(alive.shape[2]))
        curves[:, 0] = 1.0
        return curves

    def curves_of(self, alive: np.ndarray) -> np.ndarray:
        """The survival curves (set, status, time) of a few draws, each as its own set."""
        pairs = self._pairs
        times = np.minimum(np.arange(alive.shape[2]), pairs.ends[:, None])
        first = alive[:, pairs.cells[:, :1], times]
        return np.hstack([alive, first * alive[:, pairs.cells[:, 1]]])

    def by_policy(self, curves: np.ndarray) -> np.ndarray:
        """The present value (set, policy) of benefits and costs less premiums, for one life of each row."""
        starts, weights = self.legs[LIFE]
        today = weights[starts[:-1]]
        later = self.after_today(curves)
        return today + later.own + later.spouse - later.both

    def after_today(self, curves: np.ndarray) -> _ByLife:
        """The present value of all that rests on survival beyond today, for one life of each row."""
        curves = np.ascontiguousarray(curves)
        own, spouse, on_pairs = np.zeros((3, len(curves), len(self.count)))
        for leg, weights in enumerate(self.legs):
            on_cells = own if leg == LIFE else spouse
            _add_dots(
                weights, _status_shares(self.lives.legs[leg]), curves, self.lives.cells, (on_cells, on_pairs)
            )
        return _ByLife(own, spouse, both=np.negative(on_pairs, out=on_pairs))

    def flows(self, curves: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected amounts and their present values, each (group, year, flow), on one set of curves.

        ``group`` numbers each policy's group from 0.
        """
        curves = np.ascontiguousarray(curves)
        return _flows_by_group(
            self.inputs, self._buffers(), self.status_shares(), curves, group.astype(np.int64)
        )

    def cash_flows(self, alive: np.ndarray) -> np.ndarray:
        """The book's expected flows as (draw, time, kind), each shared between the whole times beside it."""
        times = self.years + 1
        # A guaranteed payment rests on survival to the start, so it has the longest delay.
        delays = int(self.contracts["guarantee"].max()) + 5
        flows = np.zeros((len(KINDS), delays, self.lives.own.shape[1], times))
        used = _add_at_whole_times(self.inputs, self._buffers(), self.status_shares(), flows)
        found = np.zeros((times, len(KINDS), len(alive)))
        for kind, delay in np.argwhere(used):
            paid = np.clip(np.arange(times) + delay - 1, 0, self.years)
            np.add.at(found[:, kind], paid, self._by_time(alive, flows[kind, delay], None).T)
        return found.transpose(2, 0, 1)

    @property
    def _pairs(self) -> _Pairs:
        return _Pairs(self.lives.pairs, self.lives.pair_ends)

    def status_shares(self) -> StatusShares:
        """A row for each leg of each policy, with the first leg's first. It counts all a row's lives."""
        legs = [(sparse.diags_array(self.count) @ leg).tocsr() for leg in self.lives.legs]
        return _status_shares(sparse.vstack(legs, format="csr"))

    def _buffers(self) -> _Buffers:
        payments = payment_buffer(self.contracts)
        return _Buffers(self.factors, payments, np.empty(len(payments), _YEARLY))

    def _by_time(self, alive: np.ndarray, weights: np.ndarray, surviving: np.ndarray | None) -> np.ndarray:
        """Σ weight × curve over the statuses: (draw, time)."""
        scale = np.ones(alive.shape[:2]) if surviving is None else surviving
        lengths = ((weights != 0) * np.arange(1, weights.shape[1] + 1)).max(axis=1)
        found = np.zeros((len(alive), alive.shape[2]))
        _add_status_sums(found, alive, scale, self._pairs, np.ascontiguousarray(weights), lengths)
        found[:, 0] = weights[:, 0].sum()
        return found


def years_of(contracts: np.ndarray, horizon: float) -> np.ndarray:
    """The whole years that each policy lasts, and at least one."""
    return np.ceil(np.minimum(contracts["end"], horizon) - 1e-7).clip(min=1).astype(np.int64)


def _status_shares(matrix: sparse.csr_array) -> StatusShares:
    return StatusShares(
        np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data
    )


def in_chunks[T](policies: int, work: Callable[[int, int], T]) -> list[T]:
    """``work(first, end)`` for each chunk of the policies' numbers, in order, on all cores."""
    firsts = range(0, policies, _POLICIES)
    if len(firsts) <= 1:
        return [work(0, policies)]
    with ThreadPoolExecutor(loky.cpu_count()) as pool:
        return list(pool.map(work, firsts, [*firsts[1:], policies]))


def one_year_survival(alive: np.ndarray) -> np.ndarray:
    """p(t) = S(t + 1) / S(t), from survival curves along the last axis. It is 0 once nobody is left."""
    before = alive[..., :-1]
    return np.divide(alive[..., 1:], before, out=np.zeros_like(before), where=before > 0)


# --------------------
# The compiled loops over policies and draws.


class _Buffers(NamedTuple):
    """The discount ``factors``, and arrays for one policy's ``payments`` and for their ``yearly`` sums."""

    factors: np.ndarray
    payments: np.ndarray
    yearly: np.ndarray


@compiled_no_alloc
def discount_factor(factors: np.ndarray, time: float) -> float:
    place = min(int(time * STEPS + TINY), len(factors) - 2)
    return factors[place] + (factors[place + 1] - factors[place]) * (time * STEPS - place)


@compiled_no_alloc
def policy_survival(alive: np.ndarray, mixture: StatusShares, row: int, curves: np.ndarray) -> None:
    """Fill ``alive`` (time) with one ``row``'s mixture of the ``curves`` (status, time)."""
    alive[:] = 0.0
    for j in range(mixture.starts[row], mixture.starts[row + 1]):
        for t in range(len(alive)):
            alive[t] += mixture.shares[j] * curves[mixture.statuses[j], t]


@compiled_no_alloc
def _add_weights(found: np.ndarray, weights: Weights, mixture: StatusShares, count: np.ndarray) -> None:
    """Add all policies' weights to ``found`` (status, time)."""
    for i in range(len(count)):
        own = weights.values[weights.starts[i] : weights.starts[i + 1]]
        for j in range(mixture.starts[i], mixture.starts[i + 1]):
            total = found[mixture.statuses[j]]
            lives = count[i] * mixture.shares[j]
            for t in range(len(own)):
                total[t] += lives * own[t]


@compiled
def _add_dots(
    weights: Weights,
    mixture: StatusShares,
    curves: np.ndarray,
    cells: int,
    sums: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add Σ share × weight × curve, from time 1 on, to two ``sums`` (set, policy): of cells and of pairs."""
    on_cells, on_pairs = sums
    for i in range(len(weights.starts) - 1):
        own = weights.values[weights.starts[i] : weights.starts[i + 1]]
        for j in range(mixture.starts[i], mixture.starts[i + 1]):
            status = mixture.statuses[j]
            for k in range(len(curves)):
                total = 0.0
                for t in range(1, len(own)):
                    total += own[t] * curves[k, status, t]
                if status < cells:
                    on_cells[k, i] += mixture.shares[j] * total
                else:
                    on_pairs[k, i] += mixture.shares[j] * total


@partial(compiled_no_alloc, inline="always")
def _add_pair(
    found: np.ndarray,
    alive: np.ndarray,
    scale: np.ndarray,
    pairs: _Pairs,
    p: int,
    by: tuple[float, np.ndarray],
) -> None:
    """Add one draw's curve of pair p to ``found`` (time), multiplied ``by`` a factor and an array."""
    factor, weights = by
    x = pairs.cells[p, 0]
    y = pairs.cells[p, 1]
    end = min(pairs.ends[p], len(found) - 1)
    factor *= scale[y] * scale[x] if end else scale[y]
    first = alive[x]
    second = alive[y]
    last = first[end]
    for t in range(len(weights)):
        found[t] += factor * weights[t] * (first[t] if t < end else last) * second[t]


@compiled_no_alloc
def _add_status_sums(
    found: np.ndarray,
    alive: np.ndarray,
    scale: np.ndarray,
    pairs: _Pairs,
    weights: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Add Σ weight × survival to ``found`` (draw, time). Each status has weights for so many ``lengths``."""
    cells = alive.shape[1]
    for d in range(len(alive)):
        for x in range(len(weights)):
            if x < cells:
                for t in range(lengths[x]):
                    found[d, t] += scale[d, x] * weights[x, t] * alive[d, x, t]
            elif lengths[x]:
                _add_pair(found[d], alive[d], scale[d], pairs, x - cells, (1.0, weights[x, : lengths[x]]))


@compiled_no_alloc
def _add_pair_means(
    found: np.ndarray,
    alive: np.ndarray,
    scale: np.ndarray,
    pairs: _Pairs,
    chances: np.ndarray,
    ones: np.ndarray,
) -> None:
    """Add the couples' mean survival over the draws to ``found`` (pair, time)."""
    for first in range(0, len(alive), 8):  # so that each sum is fetched once for several draws
        for p in range(len(found)):
            for d in range(first, min(first + 8, len(alive))):
                _add_pair(found[p], alive[d], scale[d], pairs, p, (chances[d], ones))


@compiled_no_alloc
def _add_discounted(
    inputs: CashFlowInputs,
    factors: np.ndarray,
    out: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    chunk: tuple[int, int],
) -> None:
    """Add each policy's discounted payments to its ``weights``, which begin at ``starts`` (leg, policy).

    ``chunk`` has the number of the first policy to take, and of the one after the last.
    """
    for i in range(chunk[0], chunk[1]):
        for k in range(policy_payments(inputs, i, out)):
            row = out[k]
            factor = discount_factor(factors, row.paid)
            at = starts[row.leg, i] + row.year
            weights[at] += factor * row.a
            weights[at + 1] += factor * row.b


@compiled
def _by_year(inputs: CashFlowInputs, i: int, buffers: _Buffers) -> int:
    """Sum the payments of policy i into ``buffers.yearly``, and return the number of sums.

    A payment is shared between the two ends of its year so as to keep both its amount and its value.
    """
    factors = buffers.factors
    yearly = buffers.yearly
    latest = np.full((_FLOWS, LEGS), -1)
    n = 0
    for k in range(policy_payments(inputs, i, buffers.payments)):
        row = buffers.payments[k]
        j = latest[row.flow, row.leg]
        if j < 0 or yearly[j].year != row.year or yearly[j].due != row.due:
            j = n
            n += 1
            latest[row.flow, row.leg] = j
            _begin_sum(yearly[j], row)
        factor = discount_factor(factors, row.paid)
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
def _begin_sum(total: Record, row: Record) -> None:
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
def _add_at_whole_times(
    inputs: CashFlowInputs, buffers: _Buffers, mixture: StatusShares, flows: np.ndarray
) -> np.ndarray:
    """Add the book's payments to ``flows`` (kind, delay, status, time), and say which (kind, delay) have any.

    What rests on survival to ``time`` is paid at time + delay − 1. ``mixture`` has a row for each leg of each
    policy, with the first leg's first.
    """
    policies = len(inputs.contracts)
    used = np.zeros(flows.shape[:2], np.bool_)
    for i in range(policies):
        for k in range(_by_year(inputs, i, buffers)):
            total = buffers.yearly[k]
            kind = _KIND_OF_FLOW[total.flow]
            delay = total.due - total.year
            used[kind, delay : delay + 3] = True
            row = total.leg * policies + i
            for j in range(mixture.starts[row], mixture.starts[row + 1]):
                status = mixture.statuses[j]
                share = mixture.shares[j]
                flows[kind, delay + 1, status, total.year] += share * (total.a - total.a_late)
                flows[kind, delay + 2, status, total.year] += share * total.a_late
                flows[kind, delay, status, total.year + 1] += share * (total.b - total.b_late)
                flows[kind, delay + 1, status, total.year + 1] += share * total.b_late
    return used


@compiled
def _flows_by_group(
    inputs: CashFlowInputs, buffers: _Buffers, mixture: StatusShares, curves: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The expected amounts and their present values, each (group, year, flow), on curves (status, time)."""
    policies = len(inputs.contracts)
    amounts = np.zeros((group.max() + 1, curves.shape[1] - 1, _FLOWS))
    values = np.zeros_like(amounts)
    for i in range(policies):
        for k in range(_by_year(inputs, i, buffers)):
            total = buffers.yearly[k]
            row = total.leg * policies + i
            at_start = 0.0
            at_end = 0.0
            for j in range(mixture.starts[row], mixture.starts[row + 1]):
                at_start += mixture.shares[j] * curves[mixture.statuses[j], total.year]
                at_end += mixture.shares[j] * curves[mixture.statuses[j], total.year + 1]
            amounts[group[i], total.due, total.flow] += total.a * at_start + total.b * at_end
            values[group[i], total.due, total.flow] += total.a_today * at_start + total.b_today * at_end
    return amounts, values


@compiled
def _fill_reserves(
    inputs: CashFlowInputs,
    sizes: np.ndarray,
    mixture: StatusShares,
    curves: np.ndarray,
    factors: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill the ``reserves`` of the inputs, of which each policy has so many ``sizes``."""
    alive = np.empty(curves.shape[1])
    for i in range(len(sizes)):
        if not sizes[i]:
            continue
        policy = inputs.contracts[i]
        reserves = inputs.reserves[policy.first_reserve : policy.first_reserve + sizes[i]]
        policy_survival(alive, mixture, i, curves)
        for k in range(policy_payments(inputs, i, rows)):
            row = rows[k]
            # At a period's end its claims come before its lapses, and all else after them.
            time = row.paid - TINY if is_on_death(row) else row.paid + TINY
            number = len(reserves) - 1 if time > policy.end else max(anniversary_before(policy, time), 0)
            expected = row.a * alive[row.year] + row.b * alive[row.year + 1]
            reserves[number] += discount_factor(factors, row.paid) * expected
        later = 0.0
        for number in range(len(reserves) - 1, -1, -1):
            later += reserves[number]
            time = anniversary(policy, number)
            year = min(int(time), len(alive) - 2)
            surviving = alive[year] + (time - year) * (alive[year + 1] - alive[year])
            reserves[number] = (
                later / (surviving * discount_factor(factors, time)) if surviving > 1e-100 else 0.0
            )
