"""The value of a book, which is linear in the survival curves of its statuses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ecrp import compiled
from mortality_ppl.insurance.valuation import payments
from mortality_ppl.insurance.valuation.lives import Lives


@dataclass(frozen=True, eq=False)
class Values:
    """``own`` and ``spouse`` hold each policy's weights by time, as (where each row begins, values).

    Each row of the book has ``count`` lives, and the part ``kept`` is not reinsured. ``alive`` is always
    (draw, cell, time), and ``curves`` are (set, status, time).
    """

    lives: Lives
    contracts: np.ndarray
    lapses: np.ndarray
    years: int
    count: np.ndarray
    kept: np.ndarray
    own: tuple[np.ndarray, np.ndarray]
    spouse: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(
        cls,
        lives: Lives,
        contracts: np.ndarray,
        count: np.ndarray,
        lapses: np.ndarray,
        factors: np.ndarray,
        horizon: float,
    ) -> Values:
        lengths = years_of(contracts, horizon) + 1
        starts = [np.append(0, np.cumsum(n)) for n in (lengths, lengths * (contracts["spouse_share"] > 0))]
        own, spouse = ((start, np.zeros(start[-1])) for start in starts)
        payments.discounted(contracts, lapses, horizon, factors, payments.room(contracts), own, spouse)
        return cls(lives, contracts, lapses, int(lengths.max()) - 1, count, np.ones(len(count)), own, spouse)

    def net(self, kept: np.ndarray) -> Values:
        return replace(self, kept=kept)

    @cached_property
    def weights(self) -> np.ndarray:
        """The whole book's: (status, time)."""
        legs = zip(self._mixings, (self.own, self.spouse), strict=True)
        return sum((mixing.T @ self._matrix(*leg)).toarray() for mixing, leg in legs)  # type: ignore[return-value]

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
        own, spouse, both = self.after_today(curves)
        return self.kept * self.own[1][self.own[0][:-1]] + own + spouse - both

    def after_today(self, curves: np.ndarray) -> list[np.ndarray]:
        """Three times (set, policy): what rests on the life, on the spouse, and is taken off while both
        live.
        """
        curves, lives = np.ascontiguousarray(curves), self.lives
        legs = ((self.own, lives.own), (self.spouse, lives.spouse), (self.spouse, lives.both))
        return [self.kept * _dot(*leg, _arrays(mixing), curves) for leg, mixing in legs]

    def cash_flows(self, alive: np.ndarray) -> np.ndarray:
        """The book's expected flows as (draw, time, kind), with those of (t − 1, t] at time t."""
        found, room = (
            np.zeros((len(alive), self.years + 1, len(payments.KINDS))),
            payments.room(self.contracts),
        )
        shapes = [
            (len(payments.KINDS), int(self.contracts["guarantee"].max()) + 4, self.lives.cells),
            (1, 3, self.lives.own.shape[1]),
        ]
        for spouses, mixing, shape in zip((False, True), self._mixings, shapes, strict=True):
            flows = np.zeros((*shape, self.years + 1))
            payments.undiscounted(self.contracts, self.lapses, room, _arrays(mixing), spouses, flows)
            for kind, delay in np.argwhere(flows.any(axis=(2, 3))):
                times = np.clip(np.arange(self.years + 1) + delay - 1, 0, self.years)
                paid = found[..., payments.SURVIVAL if spouses else kind]
                np.add.at(paid.T, times, self._by_time(alive, flows[kind, delay], None).T)
        return found

    @cached_property
    def _mixings(self) -> tuple[Any, Any]:
        """For the two legs, with each row's count and retained part."""
        scale = sparse.diags_array(self.count * self.kept)
        return (scale @ self.lives.own).tocsr(), (scale @ (self.lives.spouse - self.lives.both)).tocsr()

    def _matrix(self, starts: np.ndarray, values: np.ndarray) -> Any:
        times = np.arange(len(values), dtype=np.int32) - np.repeat(
            starts[:-1].astype(np.int32), np.diff(starts)
        )
        return sparse.csr_array((values, times, starts.astype(np.int32)), (len(self.count), self.years + 1))

    def _by_time(self, alive: np.ndarray, weights: np.ndarray, surviving: np.ndarray | None) -> np.ndarray:
        """Σ weight × curve over the statuses: (draw, time)."""
        scale, cells = np.ones(alive.shape[:2]) if surviving is None else surviving, self.lives.cells
        pairs = self.lives.pairs[: len(weights) - cells]
        found = _status_sums(alive, scale, pairs, np.ascontiguousarray(weights))
        found[:, 0] = weights[:, 0].sum()
        return found


def years_of(contracts: np.ndarray, horizon: float) -> np.ndarray:
    """The whole years that each policy lasts, and at least one."""
    return np.ceil(np.minimum(contracts["end"], horizon) - 1e-7).clip(min=1).astype(np.int64)


def _arrays(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


@compiled
def _dot(starts: np.ndarray, weights: np.ndarray, mixing: Any, curves: np.ndarray) -> np.ndarray:
    first, statuses, shares = mixing
    found = np.zeros((len(curves), len(starts) - 1))
    for i in range(len(starts) - 1):
        own = weights[starts[i] : starts[i + 1]]
        for j in range(first[i], first[i + 1]):
            for k in range(len(curves)):
                curve, total = curves[k, statuses[j]], 0.0
                for t in range(1, len(own)):
                    total += own[t] * curve[t]
                found[k, i] += shares[j] * total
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
            x, y = pairs[p, 0], pairs[p, 1]
            both = scale[d, x] * scale[d, y]
            for t in range(times):
                found[d, t] += both * weights[cells + p, t] * alive[d, x, t] * alive[d, y, t]
    return found


@compiled
def _pair_means(alive: np.ndarray, scale: np.ndarray, pairs: np.ndarray, chances: np.ndarray) -> np.ndarray:
    found = np.zeros((len(pairs), alive.shape[2]))
    for d in range(len(alive)):
        for p in range(len(pairs)):
            x, y = pairs[p, 0], pairs[p, 1]
            both = chances[d] * scale[d, x] * scale[d, y]
            for t in range(alive.shape[2]):
                found[p, t] += both * alive[d, x, t] * alive[d, y, t]
    return found
