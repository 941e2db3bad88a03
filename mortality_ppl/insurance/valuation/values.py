"""The value of a book, which is linear in the survival curves of its statuses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ecrp import compiled
from mortality_ppl.insurance.valuation import payments
from mortality_ppl.insurance.valuation.lives import Lives
from mortality_ppl.insurance.valuation.payments import Mixing, Payable, Weights


class Legs(NamedTuple):
    """Each (set, policy): what rests on the life, on the spouse, and what is taken off while both live."""

    own: np.ndarray
    spouse: np.ndarray
    both: np.ndarray


@dataclass(frozen=True, eq=False)
class Values:
    """``own`` and ``spouse`` hold each policy's discounted weights by time.

    Each row of the book has ``count`` lives, and the part ``kept`` is not reinsured. ``alive`` is always
    (draw, cell, time), and ``curves`` are (set, status, time).
    """

    lives: Lives
    payable: Payable
    years: int
    count: np.ndarray
    kept: np.ndarray
    own: Weights
    spouse: Weights

    @classmethod
    def of(cls, lives: Lives, payable: Payable, count: np.ndarray, factors: np.ndarray) -> Values:
        contracts = payable.contracts
        years = years_of(contracts, payable.horizon)
        own = _no_weights(years + 1)
        spouse = _no_weights(np.where(contracts["spouse_share"] > 0, years + 1, 0))
        payments.discounted(payable, factors, payments.room(contracts), own, spouse)
        return cls(lives, payable, int(years.max()), count, kept=np.ones(len(count)), own=own, spouse=spouse)

    @property
    def contracts(self) -> np.ndarray:
        return self.payable.contracts

    def net(self, kept: np.ndarray) -> Values:
        return replace(self, kept=kept)

    @cached_property
    def weights(self) -> np.ndarray:
        """The whole book's: (status, time)."""
        own = self._own_mixing.T @ self._matrix(self.own)
        spouse = self._spouse_mixing.T @ self._matrix(self.spouse)
        return own.toarray() + spouse.toarray()

    def totals(self, alive: np.ndarray, surviving: np.ndarray | None = None) -> np.ndarray:
        """The book's value by draw. ``surviving`` (draw, cell) multiplies the curves from time 1 on."""
        return self._by_time(alive, self.weights, surviving).sum(axis=1)

    def mean_curves(
        self, alive: np.ndarray, chances: np.ndarray, surviving: np.ndarray | None = None
    ) -> np.ndarray:
        """(status, time), over draws with these probabilities."""
        scale = np.ones(alive.shape[:2]) if surviving is None else surviving
        single = np.einsum("dc,dct->ct", chances[:, None] * scale, alive)
        curves = np.vstack([single, _pair_means(alive, scale, self.lives.pairs, chances)])
        curves[:, 0] = 1.0
        return curves

    def curves_of(self, alive: np.ndarray) -> np.ndarray:
        """For a few draws, each as its own set."""
        return np.hstack([alive, alive[:, self.lives.pairs].prod(axis=2)])

    def by_policy(self, curves: np.ndarray) -> np.ndarray:
        """(set, policy): benefits less premiums, for one life of each row."""
        today = self.kept * self.own.values[self.own.starts[:-1]]
        later = self.after_today(curves)
        return today + later.own + later.spouse - later.both

    def after_today(self, curves: np.ndarray) -> Legs:
        curves = np.ascontiguousarray(curves)
        return Legs(
            own=self.kept * _dot(self.own, _arrays(self.lives.own), curves),
            spouse=self.kept * _dot(self.spouse, _arrays(self.lives.spouse), curves),
            both=self.kept * _dot(self.spouse, _arrays(self.lives.both), curves),
        )

    def cash_flows(self, alive: np.ndarray) -> np.ndarray:
        """The book's expected flows as (draw, time, kind), with those of (t − 1, t] at time t."""
        times = self.years + 1
        kinds = len(payments.KINDS)
        room = payments.room(self.contracts)
        found = np.zeros((len(alive), times, kinds))

        # A guaranteed payment rests on survival to the start, so it has the longest delay.
        delays = int(self.contracts["guarantee"].max()) + 4
        own = np.zeros((kinds, delays, self.lives.cells, times))
        payments.undiscounted(self.payable, room, _arrays(self._own_mixing), False, own)
        for kind in range(kinds):
            self._add_when_paid(found[..., kind], own[kind], alive)

        statuses = self.lives.own.shape[1]
        to_spouses = np.zeros((1, 3, statuses, times))
        payments.undiscounted(self.payable, room, _arrays(self._spouse_mixing), True, to_spouses)
        self._add_when_paid(found[..., payments.SURVIVAL], to_spouses[0], alive)
        return found

    def _add_when_paid(self, paid: np.ndarray, flows: np.ndarray, alive: np.ndarray) -> None:
        """Add the expected ``flows`` (delay, status, time) to ``paid`` (draw, time)."""
        for delay in np.flatnonzero(flows.any(axis=(1, 2))):
            times = np.clip(np.arange(self.years + 1) + delay - 1, 0, self.years)
            np.add.at(paid.T, times, self._by_time(alive, flows[delay], None).T)

    @cached_property
    def _own_mixing(self) -> Any:
        return self._for_all_lives(self.lives.own)

    @cached_property
    def _spouse_mixing(self) -> Any:
        """The spouse is alive, and the annuitant is not."""
        return self._for_all_lives(self.lives.spouse - self.lives.both)

    def _for_all_lives(self, mixing: Any) -> Any:
        """With each row's count and retained part."""
        return (sparse.diags_array(self.count * self.kept) @ mixing).tocsr()

    def _matrix(self, weights: Weights) -> Any:
        """Sparse, (policy, time)."""
        starts = weights.starts.astype(np.int32)
        times = np.arange(len(weights.values), dtype=np.int32) - np.repeat(starts[:-1], np.diff(starts))
        return sparse.csr_array((weights.values, times, starts), (len(self.count), self.years + 1))

    def _by_time(self, alive: np.ndarray, weights: np.ndarray, surviving: np.ndarray | None) -> np.ndarray:
        """Σ weight × curve over the statuses: (draw, time)."""
        scale = np.ones(alive.shape[:2]) if surviving is None else surviving
        pairs = self.lives.pairs[: len(weights) - self.lives.cells]
        found = _status_sums(alive, scale, pairs, np.ascontiguousarray(weights))
        found[:, 0] = weights[:, 0].sum()
        return found


def years_of(contracts: np.ndarray, horizon: float) -> np.ndarray:
    """The whole years that each policy lasts, and at least one."""
    return np.ceil(np.minimum(contracts["end"], horizon) - 1e-7).clip(min=1).astype(np.int64)


def _no_weights(lengths: np.ndarray) -> Weights:
    starts = np.append(0, np.cumsum(lengths))
    return Weights(starts, np.zeros(starts[-1]))


def _arrays(matrix: Any) -> Mixing:
    return Mixing(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


@compiled
def _dot(weights: Weights, mixing: Mixing, curves: np.ndarray) -> np.ndarray:
    """(set, policy): Σ share × weight × curve, over a policy's statuses and the times from 1 on."""
    policies = len(weights.starts) - 1
    found = np.zeros((len(curves), policies))
    for i in range(policies):
        own = weights.values[weights.starts[i] : weights.starts[i + 1]]
        for j in range(mixing.starts[i], mixing.starts[i + 1]):
            for k in range(len(curves)):
                curve = curves[k, mixing.statuses[j]]
                total = 0.0
                for t in range(1, len(own)):
                    total += own[t] * curve[t]
                found[k, i] += mixing.shares[j] * total
    return found


@compiled
def _status_sums(alive: np.ndarray, scale: np.ndarray, pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    draws, cells, times = alive.shape
    found = np.zeros((draws, times))
    for d in range(draws):
        for x in range(cells):
            for t in range(times):
                found[d, t] += scale[d, x] * weights[x, t] * alive[d, x, t]
        for p in range(len(pairs)):
            x = pairs[p, 0]
            y = pairs[p, 1]
            both = scale[d, x] * scale[d, y]
            for t in range(times):
                found[d, t] += both * weights[cells + p, t] * alive[d, x, t] * alive[d, y, t]
    return found


@compiled
def _pair_means(alive: np.ndarray, scale: np.ndarray, pairs: np.ndarray, chances: np.ndarray) -> np.ndarray:
    found = np.zeros((len(pairs), alive.shape[2]))
    for d in range(len(alive)):
        for p in range(len(pairs)):
            x = pairs[p, 0]
            y = pairs[p, 1]
            both = chances[d] * scale[d, x] * scale[d, y]
            for t in range(alive.shape[2]):
                found[p, t] += both * alive[d, x, t] * alive[d, y, t]
    return found
