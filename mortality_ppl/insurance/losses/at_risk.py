"""From policies to the deaths that can happen in the coming year, which are `ecrp`'s lives.

Each policy has a *part* for its own life, and one for any spouse. Parts on one person are lost together. If
they end at different times in the year, that person gives one *entry* for each stretch of it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mortality_ppl.data.container.policies import life_numbers
from mortality_ppl.insurance.valuation.book import ANNUITY_FACTOR, Valuation
from mortality_ppl.insurance.valuation.retention import first_retained
from mortality_ppl.insurance.valuation.values import Values

# So many of the largest entries get a cell with just their own probability. The others share their nearest
# cell's and make up for it in their count, which is exact for Poisson deaths and close for one death a life.
_OWN_CELLS = 100


class _Entries(NamedTuple):
    """The matrix (entry, part); one ``part`` of each entry; and the length of its ``stretch`` of the year."""

    spread: Any
    part: np.ndarray
    stretch: np.ndarray


@dataclass(frozen=True, eq=False)
class AtRisk:
    """``spread`` (entry, part) turns the parts' mean losses on a death in the year into the entries' losses.

    Entries have a ``cell`` and a ``count``. Those cells are the valuation's ``source`` ones, with their
    probabilities multiplied by ``scale``. ``q`` is the mean probability of each of the valuation's cells.
    """

    values: Values
    q: np.ndarray
    married: np.ndarray
    spread: Any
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

        # By part: first every policy's own life, and then the spouses.
        policy = np.append(np.arange(len(life)), married)
        person = np.append(life, len(life) + life[married])
        mixing = sparse.vstack([lives.own, lives.spouse[married]], format="csr")[:, : lives.cells]
        entries = _entries(person, _windows(contracts)[policy])

        # By entry: its nearest cell, and its own probability as a ratio to that cell's.
        cell = _main_cells(mixing, q)[entries.part]
        own_q = mixing[entries.part] @ q
        ratio = entries.stretch * np.divide(own_q, q[cell], out=np.ones(len(cell)), where=q[cell] > 0)

        kept = first_retained(contracts) if values.payable.net else 1.0
        amounts = kept * contracts["benefit"] * np.where(contracts["annuity"], ANNUITY_FACTOR, 1)
        sizes = entries.spread @ amounts[policy]
        inexact = np.flatnonzero(np.abs(ratio - 1) > 1e-9)
        largest = inexact[np.argsort(-sizes[inexact], kind="stable")[:_OWN_CELLS]]
        source = np.append(np.arange(lives.cells), cell[largest])
        scale = np.append(np.ones(lives.cells), ratio[largest])
        cell[largest] = lives.cells + np.arange(len(largest))
        ratio[largest] = 1.0
        count = values.count[policy[entries.part]] * ratio
        return cls(values, q, married, entries.spread, cell, count, source, scale)

    def part_losses(self, curves: np.ndarray) -> np.ndarray:
        """(set, part): the derivative of each policy's value by the first year's q of the part's life.

        The ``curves`` are given that the year is survived. What both deaths of a couple in one year do
        beyond the sum of each alone counts only in the mean.
        """
        lives = self.values.lives
        legs = self.values.after_today(curves)
        own_q = lives.own[:, : lives.cells] @ self.q
        spouse_q = lives.spouse[:, : lives.cells] @ self.q
        on_own_death = (1 - spouse_q) * legs.both - legs.own
        on_spouse_death = (1 - own_q) * legs.both - legs.spouse
        return np.hstack([on_own_death, on_spouse_death[:, self.married]])

    def losses(self, part_losses: np.ndarray) -> np.ndarray:
        """(set, entry)."""
        return np.ascontiguousarray((self.spread @ part_losses.T).T)

    def parameters(self, given: dict[str, Any]) -> dict[str, Any]:
        """For the entries' cells, from those of the valuation's."""
        intensity = np.minimum(given["intensity"][:, self.source] * self.scale, 1.0)
        return given | {"intensity": intensity, "weights": given["weights"][:, self.source]}

    def by_cell(self, losses: np.ndarray) -> np.ndarray:
        """(set, cell): the sums of the losses of all lives."""
        return np.array([np.bincount(self.cell, self.count * row, len(self.source)) for row in losses])

    def to_policies(self, by_entry: np.ndarray, part_losses: np.ndarray) -> np.ndarray:
        """Share an amount for each entry among the policies, by their parts of its loss."""
        policies = len(self.values.count)
        losses = self.spread @ part_losses
        per_unit_of_loss = np.divide(by_entry, losses, out=np.zeros(len(losses)), where=losses != 0)
        by_part = part_losses * (per_unit_of_loss @ self.spread)
        return by_part[:policies] + np.bincount(self.married, by_part[policies:], policies)


def _windows(contracts: np.ndarray) -> np.ndarray:
    """The part of the coming year in which a death matters to each policy; all of it if there is none."""
    opens = np.where(contracts["annuity"], 0.0, np.minimum(contracts["start"], 1))
    window = np.minimum(contracts["end"], 1) - opens
    return np.where(window > 0, window, 1.0)


def _main_cells(mixing: Any, q: np.ndarray) -> np.ndarray:
    """For each row, the cell that gives most of its probability."""
    rows = np.repeat(np.arange(mixing.shape[0]), np.diff(mixing.indptr))
    largest_first = np.lexsort((-mixing.data * q[mixing.indices], rows))
    return mixing.indices[largest_first[mixing.indptr[:-1]]].astype(np.int64)


def _entries(person: np.ndarray, window: np.ndarray) -> _Entries:
    """One entry for each distinct window of a person. It holds the parts whose windows last that long."""
    parts = pd.DataFrame({"person": person, "window": window, "part": np.arange(len(person))})
    entries = parts.drop_duplicates(["person", "window"]).sort_values(["person", "window"], ignore_index=True)
    earlier = entries["window"].shift(fill_value=0.0).where(entries["person"].duplicated(), 0.0)
    links = entries.drop(columns="part").reset_index().merge(parts, on="person", suffixes=("_ends", ""))
    links = links[links["window"] >= links["window_ends"]]
    places = (links["index"], links["part"])
    spread = sparse.csr_array((1 / links["window"], places), (len(entries), len(parts)))
    return _Entries(spread, entries["part"].to_numpy(), (entries["window"] - earlier).to_numpy())
