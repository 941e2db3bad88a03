"""From policies to the deaths that can happen in the coming year, which are `ecrp`'s lives.

Each policy has a *part* for its own life, and one for any spouse. Parts on one person are lost together. If
they end at different times in the year, that person gives one *entry* for each stretch of it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mortality_ppl.data.container.policies import life_numbers
from mortality_ppl.insurance.valuation.book import Valuation
from mortality_ppl.insurance.valuation.values import Values

# So many of the largest entries get a cell with just their own probability. The others share their nearest
# cell's and make up for it in their count, which is exact for Poisson deaths and close for one death a life.
_OWN_CELLS = 100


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
        values, life = valuation.values, life_numbers(valuation.book)
        contracts, lives = values.contracts, values.lives
        married = np.flatnonzero(contracts["spouse_share"] > 0)
        policy = np.append(np.arange(len(life)), married)
        mixing = sparse.vstack([lives.own, lives.spouse[married]], format="csr")[:, : lives.cells]
        window = np.minimum(contracts["end"], 1) - np.minimum(contracts["start"], 1) * ~contracts["annuity"]
        window = np.where(window > 0, window, 1.0)[policy]
        spread, first, stretch = _entries(np.append(life, len(life) + life[married]), window)
        cell, mixing = _main_cells(mixing, q)[first], mixing[first]
        ratio = stretch * np.divide(mixing @ q, q[cell], out=np.ones(len(cell)), where=q[cell] > 0)
        sizes = spread @ (values.kept * contracts["benefit"] * np.where(contracts["annuity"], 10, 1))[policy]
        inexact = np.flatnonzero(np.abs(ratio - 1) > 1e-9)
        own = inexact[np.argsort(-sizes[inexact], kind="stable")[:_OWN_CELLS]]
        source, scale = (
            np.append(np.arange(lives.cells), cell[own]),
            np.append(np.ones(lives.cells), ratio[own]),
        )
        cell[own], ratio[own] = lives.cells + np.arange(len(own)), 1.0
        return cls(values, q, married, spread, cell, values.count[policy[first]] * ratio, source, scale)

    def part_losses(self, curves: np.ndarray) -> np.ndarray:
        """(set, part): the derivative of each policy's value by the first year's q of the part's life.

        The ``curves`` are given that the year is survived. What both deaths of a couple in one year do
        beyond the sum of each alone counts only in the mean.
        """
        lives = self.values.lives
        own, spouse, both = self.values.after_today(curves)
        dying, widowed = (mixing[:, : lives.cells] @ self.q for mixing in (lives.own, lives.spouse))
        return np.hstack([(1 - widowed) * both - own, ((1 - dying) * both - spouse)[:, self.married]])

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
        losses, policies = self.spread @ part_losses, len(self.values.count)
        by_part = part_losses * (
            np.divide(by_entry, losses, out=np.zeros(len(losses)), where=losses != 0) @ self.spread
        )
        return by_part[:policies] + np.bincount(self.married, by_part[policies:], policies)


def _main_cells(mixing: Any, q: np.ndarray) -> np.ndarray:
    """For each row, the cell that gives most of its probability."""
    rows = np.repeat(np.arange(mixing.shape[0]), np.diff(mixing.indptr))
    return mixing.indices[np.lexsort((-mixing.data * q[mixing.indices], rows))[mixing.indptr[:-1]]].astype(
        np.int64
    )


def _entries(person: np.ndarray, window: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The matrix (entry, part), a part of each entry, and the length of its stretch of the year."""
    parts = pd.DataFrame({"person": person, "window": window, "part": np.arange(len(person))})
    entries = parts.drop_duplicates(["person", "window"]).sort_values(["person", "window"], ignore_index=True)
    earlier = entries["window"].shift(fill_value=0.0).where(entries["person"].duplicated(), 0.0)
    links = entries.drop(columns="part").reset_index().merge(parts, on="person", suffixes=("_ends", ""))
    links = links[links["window"] >= links["window_ends"]]
    spread = sparse.csr_array(
        (1 / links["window"], (links["index"], links["part"])), (len(entries), len(parts))
    )
    return spread, entries["part"].to_numpy(), (entries["window"] - earlier).to_numpy()
