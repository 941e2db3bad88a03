"""What each policy pays and receives, given the survival of its life.

Time runs in whole years from the valuation date. Premiums fall due at the start of a year; death
benefits, maturities and annuities at its end.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mortality_ppl.data.container.policies import Policies, describe_rows
from mortality_ppl.errors import DataError, DataWarning
from mortality_ppl.notes import note

KINDS = ("death benefits", "survival benefits", "premiums")


@dataclass(frozen=True, eq=False)
class Contracts:
    """Arrays by policy. ``cell`` is the life's row in survival curves of shape (..., cell, years + 1).

    The benefit is paid on death in the first ``cover`` years, and to a survivor at the times from
    ``start`` to before ``stop``. Premiums are due at the times before ``paying``.
    """

    cell: np.ndarray
    benefit: np.ndarray
    premium: np.ndarray
    count: np.ndarray
    cover: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    paying: np.ndarray

    @classmethod
    def of(cls, book: Policies, cell: np.ndarray, max_age: int) -> Contracts:
        """Nobody outlives ``max_age``."""
        table = book.table
        product, deferral = table["product"].to_numpy(), table["deferral"].to_numpy()
        endowment, annuity, whole = (product == name for name in ("endowment", "annuity", "whole_life"))
        if (open_ended := table["term"].isna().to_numpy() & ~annuity & ~whole).any():
            raise DataError(f"{describe_rows(book, open_ended)}: a term or endowment policy needs its term.")
        if book.products_assumed:
            note(
                f"{book.source}: policies with no product and no term are valued as whole life.", DataWarning
            )
        life = max_age + 1 - table["age"].to_numpy()
        term = np.minimum(table["term"].fillna(np.inf).to_numpy(), life).astype(int)
        start = np.select([annuity, endowment], [np.minimum(deferral + 1, life), term], 0)
        return cls(
            cell,
            **{name: table[name].to_numpy(float) for name in ("benefit", "premium", "count")},
            cover=np.select([annuity, whole], [0, life], term),
            start=start,
            stop=np.select(
                [annuity, endowment & (term > 0)], [np.minimum(start + term, life), term + 1], start
            ),
            paying=np.where(annuity, np.minimum(deferral, life), term),
        )

    @property
    def years(self) -> int:
        return int(max(self.cover.max(), self.stop.max() - 1, self.start.max(), self.paying.max(), 1))

    def values(self, alive: np.ndarray, discount: np.ndarray) -> np.ndarray:
        """For one life of each policy: the present value of benefits less premiums. Linear in ``alive``."""
        dying, living = np.zeros((2, len(alive), alive.shape[1] + 1))
        np.cumsum(-np.diff(alive) * discount[1:], axis=1, out=dying[:, 1:-1])
        np.cumsum(alive * discount, axis=1, out=living[:, 1:])
        row = self.cell * living.shape[1]
        benefits = dying.take(row + self.cover) + living.take(row + self.stop) - living.take(row + self.start)
        return self.benefit * benefits - self.premium * living.take(row + self.paying)

    def values_on_death(self, discount: np.ndarray) -> np.ndarray:
        """The same for a life that dies in the first year."""
        return self.benefit * (self.cover > 0) * discount[1] - self.premium * (self.paying > 0)

    def cash_flows(self, alive: np.ndarray) -> np.ndarray:
        """The book's expected flows as (draw, time, `KINDS`), with premiums negative."""

        def due(amounts: np.ndarray, start: Any, stop: np.ndarray) -> np.ndarray:
            steps = np.zeros((2, alive.shape[1], alive.shape[2] + 1))
            for sign, times in ((1, start), (-1, stop)):
                np.add.at(steps[0], (self.cell, times), sign * self.count * amounts)
                np.add.at(steps[1], (self.cell, times), sign * (amounts != 0))
            amount, open_now = steps.cumsum(axis=-1)[..., :-1]
            return amount * (open_now > 0)  # exactly 0 once all have ended

        insured = due(self.benefit, 0, self.cover)[:, :-1]
        flows = np.zeros((len(alive), alive.shape[2], len(KINDS)))
        flows[:, 1:, 0] = np.einsum("dct,ct->dt", alive[..., :-1], insured) - np.einsum(
            "dct,ct->dt", alive[..., 1:], insured
        )
        flows[..., 1] = np.einsum("dct,ct->dt", alive, due(self.benefit, self.start, self.stop))
        flows[..., 2] = -np.einsum("dct,ct->dt", alive, due(self.premium, 0, self.paying))
        return flows
