"""The value of a book, which is linear in the survival curves of its statuses."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import loky
import numpy as np
from scipy import sparse

from ecrp import compiled
from mortality_ppl.insurance.valuation import payments
from mortality_ppl.insurance.valuation.lives import Lives
from mortality_ppl.insurance.valuation.payments import (
    FLOWS,
    LEGS,
    LIFE,
    STEPS,
    TINY,
    Payable,
    Stress,
    borrowing,
)
from mortality_ppl.insurance.valuation.products import annuity_payments, cover_payments

# --------------------
# A large book's compiled loops, a part of its policies at a time, on all cores.

# Fixed, so that sums are taken in the same order on any number of cores.
_POLICIES = 10_000


def in_parts[T](policies: int, work: Callable[[int, int], T]) -> list[T]:
    """``work(first, end)`` for each run of the policies' numbers, in order."""
    firsts = range(0, policies, _POLICIES)
    if len(firsts) <= 1:
        return [work(0, policies)]
    with ThreadPoolExecutor(loky.cpu_count()) as pool:
        return list(pool.map(work, firsts, [*firsts[1:], policies]))


# --------------------
# From each policy's payments to its weights, and to the book's cash flows. These loops are compiled.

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


# --------------------
# The value of a book, which is linear in the survival curves of its statuses.


class Weights(NamedTuple):
    """Each policy's weights by time. Those of policy i are ``values[starts[i] : starts[i + 1]]``."""

    starts: np.ndarray
    values: np.ndarray


class Pairs(NamedTuple):
    """Their ``cells`` (pair, 2), and the times at which the first life's part ``ends``."""

    cells: np.ndarray
    ends: np.ndarray


class Flows(NamedTuple):
    """The expected ``amounts`` and their present ``values``, each (group, year, flow)."""

    amounts: np.ndarray
    values: np.ndarray


class Legs(NamedTuple):
    """Each (set, policy): what rests on the life, on the spouse, and what is taken off while both live."""

    own: np.ndarray
    spouse: np.ndarray
    both: np.ndarray


@dataclass(frozen=True, eq=False)
class Values:
    """Each policy's discounted weights by time, for each of the ``legs`` that `payments` describes.

    Each row of the book has ``count`` lives. The discount ``factors`` are `STEPS` to a year. ``alive`` is
    always (draw, cell, time), and ``curves`` are (set, status, time).
    """

    lives: Lives
    payable: Payable
    years: int
    count: np.ndarray
    factors: np.ndarray
    legs: tuple[Weights, ...]

    @classmethod
    def of(cls, lives: Lives, payable: Payable, count: np.ndarray, factors: np.ndarray) -> Values:
        contracts = payable.contracts
        years = years_of(contracts, payable.horizon)
        widowed = contracts["annuity"] & contracts["second_life"]
        has_leg = np.array([np.ones(len(years), bool), widowed, contracts["widowed_early"]])
        # One array holds all the legs' weights, with the first leg's first.
        ends = np.cumsum(np.column_stack([np.zeros(len(has_leg), int), has_leg * (years + 1)]))
        starts = ends.reshape(len(has_leg), -1)
        weights = np.zeros(ends[-1])
        room = payments.room(contracts)

        def add(first: int, end: int) -> None:
            work = workspace(factors, np.empty_like(room))
            discounted(payable, work, starts, weights, (first, end))

        in_parts(len(contracts), add)
        legs = tuple(Weights(row - row[0], weights[row[0] : row[-1]]) for row in starts)
        return cls(lives, payable, int(years.max()), count, factors, legs)

    @property
    def contracts(self) -> np.ndarray:
        return self.payable.contracts

    def stressed(self, stress: Stress) -> Values:
        """With other lapses or expenses."""
        return Values.of(self.lives, self.payable._replace(stress=stress), self.count, self.factors)

    @cached_property
    def weights(self) -> np.ndarray:
        """The whole book's: (status, time)."""
        found = np.zeros((self.lives.own.shape[1], self.years + 1))
        for weights, mixing in zip(self.legs, self.lives.legs, strict=True):
            _add_weights(found, weights, _arrays(mixing), self.count)
        return found

    def totals(self, alive: np.ndarray, surviving: np.ndarray | None = None) -> np.ndarray:
        """The book's value by draw. ``surviving`` (draw, cell) multiplies the curves from time 1 on."""
        return self._by_time(alive, self.weights, surviving).sum(axis=1)

    def mean_curves(
        self, alive: np.ndarray, chances: np.ndarray, surviving: np.ndarray | None = None
    ) -> np.ndarray:
        """(status, time), over draws with these probabilities."""
        scale = np.ones(alive.shape[:2]) if surviving is None else surviving
        single = np.einsum("dc,dct->ct", chances[:, None] * scale, alive)
        curves = np.vstack([single, _pair_means(alive, scale, self._pairs, chances)])
        curves[:, 0] = 1.0
        return curves

    def curves_of(self, alive: np.ndarray) -> np.ndarray:
        """For a few draws, each as its own set."""
        pairs = self._pairs
        times = np.minimum(np.arange(alive.shape[2]), pairs.ends[:, None])
        first = alive[:, pairs.cells[:, :1], times]
        return np.hstack([alive, first * alive[:, pairs.cells[:, 1]]])

    def by_policy(self, curves: np.ndarray) -> np.ndarray:
        """(set, policy): benefits and costs less premiums, for one life of each row."""
        starts, weights = self.legs[LIFE]
        today = weights[starts[:-1]]
        later = self.after_today(curves)
        return today + later.own + later.spouse - later.both

    def after_today(self, curves: np.ndarray) -> Legs:
        curves = np.ascontiguousarray(curves)
        own, spouse, on_pairs = np.zeros((3, len(curves), len(self.count)))
        for leg, weights in enumerate(self.legs):
            on_cells = own if leg == LIFE else spouse
            _add_dots(weights, _arrays(self.lives.legs[leg]), curves, self.lives.cells, (on_cells, on_pairs))
        return Legs(own, spouse, both=np.negative(on_pairs, out=on_pairs))

    def flows(self, curves: np.ndarray, group: np.ndarray | None = None) -> Flows:
        """On one set of ``curves`` (status, time). ``group`` numbers each policy's group from 0."""
        group = np.zeros(len(self.count), np.int64) if group is None else group.astype(np.int64)
        curves = np.ascontiguousarray(curves)
        return Flows(*by_group(self.payable, self._work(), self.stacked_mixing(), curves, group))

    def cash_flows(self, alive: np.ndarray) -> np.ndarray:
        """The book's expected flows as (draw, time, kind), each shared between the whole times beside it."""
        times = self.years + 1
        # A guaranteed payment rests on survival to the start, so it has the longest delay.
        delays = int(self.contracts["guarantee"].max()) + 5
        flows = np.zeros((len(KINDS), delays, self.lives.own.shape[1], times))
        used = at_whole_times(self.payable, self._work(), self.stacked_mixing(), flows)
        found = np.zeros((times, len(KINDS), len(alive)))
        for kind, delay in np.argwhere(used):
            paid = np.clip(np.arange(times) + delay - 1, 0, self.years)
            np.add.at(found[:, kind], paid, self._by_time(alive, flows[kind, delay], None).T)
        return found.transpose(2, 0, 1)

    def _work(self) -> Work:
        return workspace(self.factors, payments.room(self.contracts))

    @property
    def _pairs(self) -> Pairs:
        return Pairs(self.lives.pairs, self.lives.pair_ends)

    @property
    def _mixings(self) -> list[Any]:
        """The legs' mixtures, for all the lives of each row."""
        return [(sparse.diags_array(self.count) @ leg).tocsr() for leg in self.lives.legs]

    def stacked_mixing(self) -> Mixing:
        """A row for each leg of each policy, with the first leg's first. It counts all a row's lives."""
        return _arrays(sparse.vstack(self._mixings, format="csr"))

    def _by_time(self, alive: np.ndarray, weights: np.ndarray, surviving: np.ndarray | None) -> np.ndarray:
        """Σ weight × curve over the statuses: (draw, time)."""
        scale = np.ones(alive.shape[:2]) if surviving is None else surviving
        statuses = np.flatnonzero(weights.any(axis=1))
        found = _status_sums(alive, scale, self._pairs, np.ascontiguousarray(weights), statuses)
        found[:, 0] = weights[:, 0].sum()
        return found


def years_of(contracts: np.ndarray, horizon: float) -> np.ndarray:
    """The whole years that each policy lasts, and at least one."""
    return np.ceil(np.minimum(contracts["end"], horizon) - 1e-7).clip(min=1).astype(np.int64)


def _arrays(matrix: Any) -> Mixing:
    return Mixing(np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data)


@borrowing
def _add_weights(found: np.ndarray, weights: Weights, mixing: Mixing, count: np.ndarray) -> None:
    """Add all policies' weights to ``found`` (status, time)."""
    for i in range(len(count)):
        own = weights.values[weights.starts[i] : weights.starts[i + 1]]
        for j in range(mixing.starts[i], mixing.starts[i + 1]):
            total = found[mixing.statuses[j]]
            lives = count[i] * mixing.shares[j]
            for t in range(len(own)):
                total[t] += lives * own[t]


@compiled
def _add_dots(weights: Weights, mixing: Mixing, curves: np.ndarray, cells: int, sums: Any) -> None:
    """Add Σ share × weight × curve, from time 1 on, to two ``sums`` (set, policy): of cells and of pairs."""
    on_cells, on_pairs = sums
    for i in range(len(weights.starts) - 1):
        own = weights.values[weights.starts[i] : weights.starts[i + 1]]
        for j in range(mixing.starts[i], mixing.starts[i + 1]):
            status = mixing.statuses[j]
            for k in range(len(curves)):
                total = 0.0
                for t in range(1, len(own)):
                    total += own[t] * curves[k, status, t]
                if status < cells:
                    on_cells[k, i] += mixing.shares[j] * total
                else:
                    on_pairs[k, i] += mixing.shares[j] * total


@borrowing
def _add_pair(found: np.ndarray, alive: np.ndarray, scale: np.ndarray, pairs: Pairs, p: int, by: Any) -> None:
    """Add one draw's curve of pair p to ``found`` (time), multiplied ``by`` a factor and an array."""
    factor, weights = by
    x = pairs.cells[p, 0]
    y = pairs.cells[p, 1]
    end = min(pairs.ends[p], len(found) - 1)
    factor *= scale[y] * scale[x] if end else scale[y]
    for t in range(end + 1):
        found[t] += factor * weights[t] * alive[x, t] * alive[y, t]
    factor *= alive[x, end]
    later = found[end + 1 :]
    later_weights = weights[end + 1 :]
    spouse = alive[y, end + 1 :]
    for t in range(len(later)):
        later[t] += factor * later_weights[t] * spouse[t]


@compiled
def _status_sums(
    alive: np.ndarray, scale: np.ndarray, pairs: Pairs, weights: np.ndarray, statuses: np.ndarray
) -> np.ndarray:
    draws, cells, times = alive.shape
    found = np.zeros((draws, times))
    for d in range(draws):
        for x in statuses:
            if x < cells:
                for t in range(times):
                    found[d, t] += scale[d, x] * weights[x, t] * alive[d, x, t]
            else:
                _add_pair(found[d], alive[d], scale[d], pairs, x - cells, (1.0, weights[x]))
    return found


@compiled
def _pair_means(alive: np.ndarray, scale: np.ndarray, pairs: Pairs, chances: np.ndarray) -> np.ndarray:
    found = np.zeros((len(pairs.ends), alive.shape[2]))
    ones = np.ones(alive.shape[2])
    for d in range(len(alive)):
        for p in range(len(pairs.ends)):
            _add_pair(found[p], alive[d], scale[d], pairs, p, (chances[d], ones))
    return found
