"""The value of a book, which is linear in the survival curves of its statuses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ecrp import compiled
from mortality_ppl.insurance.valuation import payments, summing
from mortality_ppl.insurance.valuation.lives import Lives
from mortality_ppl.insurance.valuation.parts import in_parts
from mortality_ppl.insurance.valuation.payments import LIFE, Payable, Stress, borrowing
from mortality_ppl.insurance.valuation.summing import KINDS, Mixing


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
            work = summing.workspace(factors, np.empty_like(room))
            summing.discounted(payable, work, starts, weights, (first, end))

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
        return Flows(*summing.by_group(self.payable, self._work(), self.stacked_mixing(), curves, group))

    def cash_flows(self, alive: np.ndarray) -> np.ndarray:
        """The book's expected flows as (draw, time, kind), each shared between the whole times beside it."""
        times = self.years + 1
        # A guaranteed payment rests on survival to the start, so it has the longest delay.
        delays = int(self.contracts["guarantee"].max()) + 5
        flows = np.zeros((len(KINDS), delays, self.lives.own.shape[1], times))
        used = summing.at_whole_times(self.payable, self._work(), self.stacked_mixing(), flows)
        found = np.zeros((times, len(KINDS), len(alive)))
        for kind, delay in np.argwhere(used):
            paid = np.clip(np.arange(times) + delay - 1, 0, self.years)
            np.add.at(found[:, kind], paid, self._by_time(alive, flows[kind, delay], None).T)
        return found.transpose(2, 0, 1)

    def _work(self) -> summing.Work:
        return summing.workspace(self.factors, payments.room(self.contracts))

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
