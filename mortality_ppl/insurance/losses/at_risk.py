"""The sums at risk on the deaths that can happen in the coming year, as the lives of an `ecrp` portfolio.

A *risk* is one policy on one person: each policy has one for its own life, and one for any spouse. The risks
on a person are lost together, so they make one *entry* of the portfolio. If they end at different times in
the year, that person gives one entry for each stretch of it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mortality_ppl.data.policies import life_numbers
from mortality_ppl.insurance.valuation.book import ANNUITY_FACTOR, Valuation
from mortality_ppl.insurance.valuation.payments import initial_retained_share
from mortality_ppl.insurance.valuation.values import PresentValues

# So many of the largest entries get a cell with just their own probability. The others share their nearest
# cell's and make up for it in their count, which is exact for Poisson deaths and close for one death a life.
_OWN_CELLS = 100
_POOLED_FROM = 50_000  # entries
_POOL_WIDTH = 0.02  # of the loss
_UNPOOLED = 1000


class Pools(NamedTuple):
    """The lives of a portfolio: each entry's ``cell`` and ``count``, and its ``losses`` (set, entry)."""

    cell: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    losses: np.ndarray


class _Entries(NamedTuple):
    """The matrix (entry, risk); one ``risk`` of each entry; and the length of its ``stretch`` of the year."""

    to_entries: sparse.csr_array
    risk: np.ndarray
    stretch: np.ndarray


@dataclass(frozen=True, eq=False)
class AtRisk:
    """``to_entries`` (entry, risk) turns the sums at risk into what each entry loses on a death.

    Entries have a ``cell`` and a ``count``. Those cells are the valuation's ``source`` ones, with their
    probabilities multiplied by ``scale``. ``q`` is the mean probability of each of the valuation's cells.
    """

    values: PresentValues
    q: np.ndarray
    married: np.ndarray
    to_entries: sparse.csr_array
    cell: np.ndarray
    count: np.ndarray
    source: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, valuation: Valuation, q: np.ndarray) -> AtRisk:
        values = valuation.values
        contracts = values.contracts
        lives = values.lives
        life = life_numbers(valuation.book)
        married = np.flatnonzero(contracts["second_life"])

        # By risk: first every policy's own life, and then the spouses.
        policy = np.append(np.arange(len(life)), married)
        person = np.append(life, len(life) + life[married])
        mixture = sparse.vstack([lives.own, lives.spouse[married]], format="csr")[:, : lives.cells]
        entries = _entries(person, _windows(contracts)[policy])

        # By entry: its nearest cell, and its own probability as a ratio to that cell's.
        cell = _main_cells(mixture, q)[entries.risk]
        own_q = mixture[entries.risk] @ q
        ratio = entries.stretch * np.divide(own_q, q[cell], out=np.ones(len(cell)), where=q[cell] > 0)

        retained = initial_retained_share(contracts) if values.inputs.net else 1.0
        amounts = retained * contracts["benefit"] * np.where(contracts["annuity"], ANNUITY_FACTOR, 1)
        sizes = entries.to_entries @ amounts[policy]
        inexact = np.flatnonzero(np.abs(ratio - 1) > 1e-9)
        largest = inexact[np.argsort(-sizes[inexact], kind="stable")[:_OWN_CELLS]]
        source = np.append(np.arange(lives.cells), cell[largest])
        scale = np.append(np.ones(lives.cells), ratio[largest])
        cell[largest] = lives.cells + np.arange(len(largest))
        ratio[largest] = 1.0
        count = values.count[policy[entries.risk]] * ratio
        return cls(values, q, married, entries.to_entries, cell, count, source, scale)

    def sums_at_risk(self, curves: np.ndarray) -> np.ndarray:
        """(set, risk), in money: the derivative of the policy's value by the first year's q of that person.

        The ``curves`` are given that the year is survived. What both deaths of a couple in one year do
        beyond the sum of each alone counts only in the mean.
        """
        lives = self.values.lives
        later = self.values.after_today(curves)
        own_q = lives.own[:, : lives.cells] @ self.q
        spouse_q = lives.spouse[:, : lives.cells] @ self.q
        found = np.empty((len(curves), self.to_entries.shape[1]))
        for row, own, spouse, both in zip(found, *later, strict=True):  # a set at a time, to spare memory
            row[: len(own)] = (1 - spouse_q) * both - own
            row[len(own) :] = ((1 - own_q) * both - spouse)[self.married]
        return found

    def losses(self, sums_at_risk: np.ndarray) -> np.ndarray:
        """The money that each entry loses on a death: (set, entry)."""
        found = np.empty((len(sums_at_risk), len(self.cell)))
        for row, risks in zip(found, sums_at_risk, strict=True):
            row[:] = self.to_entries @ risks
        return found

    def pooled(self, losses: np.ndarray) -> Pools:
        """Many entries as fewer: those of one cell whose first set of ``losses`` is alike take their mean.

        That keeps each cell's expected loss in every set. It takes about 0.003% off the variance of their
        deaths, where rounding to the unit may add 0.1%. The largest stay as they are.
        """
        if len(self.cell) < _POOLED_FROM:
            return Pools(self.cell, self.count, losses)
        size = np.log1p(np.abs(losses[0]) / (1e-6 * np.abs(losses[0]).mean() + 1e-300))
        band = (np.sign(losses[0]) * np.ceil(size / _POOL_WIDTH)).astype(np.int64)
        band[np.argpartition(size, -_UNPOOLED)[-_UNPOOLED:]] = band.max() + 1 + np.arange(_UNPOOLED)
        pool, keys = pd.factorize(band * len(self.source) + self.cell)
        count = np.bincount(pool, self.count)
        means = [np.bincount(pool, self.count * row) / np.maximum(count, 1e-300) for row in losses]
        return Pools(keys % len(self.source), count, np.array(means))

    def parameters(self, given: dict[str, np.ndarray]) -> dict[str, Any]:
        """The intensity, weights and variances of the entries' cells, from the valuation's."""
        intensity = np.minimum(given["intensity"][:, self.source] * self.scale, 1.0)
        return given | {"intensity": intensity, "weights": given["weights"][:, self.source]}

    def by_cell(self, losses: np.ndarray) -> np.ndarray:
        """(set, cell): the sums of the losses of all lives."""
        return np.array([np.bincount(self.cell, self.count * row, len(self.source)) for row in losses])

    def to_policies(self, by_entry: np.ndarray, sums_at_risk: np.ndarray) -> np.ndarray:
        """Share an amount for each entry among the policies, in proportion to their sums at risk."""
        policies = len(self.values.count)
        losses = self.to_entries @ sums_at_risk
        per_unit_of_loss = np.divide(by_entry, losses, out=np.zeros(len(losses)), where=losses != 0)
        by_risk = sums_at_risk * (per_unit_of_loss @ self.to_entries)
        return by_risk[:policies] + np.bincount(self.married, by_risk[policies:], policies)


def _windows(contracts: np.ndarray) -> np.ndarray:
    """The share of the coming year in which a death matters to each policy; all of it if there is none."""
    opens = np.where(contracts["annuity"], 0.0, np.minimum(contracts["start"], 1))
    window = np.minimum(contracts["end"], 1) - opens
    return np.where(window > 0, window, 1.0)


def _main_cells(mixture: sparse.csr_array, q: np.ndarray) -> np.ndarray:
    """For each row, the cell that gives most of its probability."""
    parts = mixture.data * q[mixture.indices]
    starts = mixture.indptr[:-1]
    largest = np.flatnonzero(parts == np.repeat(np.maximum.reduceat(parts, starts), np.diff(mixture.indptr)))
    return mixture.indices[largest[np.searchsorted(largest, starts)]].astype(np.int64)


def _entries(person: np.ndarray, window: np.ndarray) -> _Entries:
    """One entry for each distinct window of a person. It holds the risks whose windows last that long."""
    risks = pd.DataFrame({"person": person, "window": window, "risk": np.arange(len(person))})
    entries = risks.drop_duplicates(["person", "window"]).sort_values(["person", "window"], ignore_index=True)
    earlier = entries["window"].shift(fill_value=0.0).where(entries["person"].duplicated(), 0.0)
    links = entries.drop(columns="risk").reset_index().merge(risks, on="person", suffixes=("_ends", ""))
    links = links[links["window"] >= links["window_ends"]]
    places = (links["index"], links["risk"])
    to_entries = sparse.csr_array((1 / links["window"], places), (len(entries), len(risks)))
    return _Entries(to_entries, entries["risk"].to_numpy(), (entries["window"] - earlier).to_numpy())
