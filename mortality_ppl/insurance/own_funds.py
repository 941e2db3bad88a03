"""One year's loss of own funds, as a portfolio for `ecrp`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

import ecrp
from ecrp.portfolio import weighted
from mortality_ppl.insurance.contracts import Contracts
from mortality_ppl.insurance.pandemic import Outbreaks
from mortality_ppl.notes import keep

LEVEL = 0.995


@dataclass(frozen=True, eq=False)
class OwnFunds:
    """By draw: the year's ``q`` (draw, cell), and next year's survival curves ``alive`` (draw, cell, time).

    Those curves are given that the year is survived, so they are 1 at times 0 and 1. A death that is
    certain is in the curve instead, with q = 0.
    """

    contracts: Contracts
    discount: np.ndarray
    q: np.ndarray
    alive: np.ndarray
    weights: np.ndarray
    variances: np.ndarray
    bond: float

    @cached_property
    def expected_alive(self) -> np.ndarray:
        """The survival curves (cell, time) as seen today."""
        alive = np.einsum("dc,dct->ct", 1 - self.q, self.alive) / len(self.q)
        alive[:, 0] = 1.0
        return alive

    @cached_property
    def best_estimates(self) -> np.ndarray:
        return self.contracts.values(self.expected_alive, self.discount)

    def mean_probabilities(self) -> np.ndarray:
        """The q (cell, time) of `expected_alive`."""
        before, after = self.expected_alive[:, :-1], self.expected_alive[:, 1:]
        return 1 - np.divide(after, before, out=np.zeros_like(after), where=before > 0)

    def totals(self, alive: np.ndarray) -> np.ndarray:
        """The book's value under each draw of these curves."""
        return self.contracts.cash_flows(alive).sum(axis=-1) @ self.discount

    def averaged(self) -> OwnFunds:
        """One draw with the mean rates, and so the same best estimate."""
        q, alive = self.q.mean(axis=0), self.expected_alive.copy()
        alive[:, 1:] /= np.maximum(1 - q, 1e-300)[:, None]
        weights = np.einsum("dc,dck->ck", self.q, self.weights) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        return replace(
            self,
            q=q[None],
            alive=alive[None],
            weights=weights[None],
            variances=self.variances.mean(axis=0)[None],
        )

    def portfolio(self, outbreaks: Outbreaks | None = None) -> ecrp.PortfolioDraws:
        """The ordinary years, or with ``outbreaks`` the pandemic ones."""
        if outbreaks is None:
            return self._portfolio(self._parameters(), np.arange(len(self.q)), by_life=False)
        return self._portfolio(outbreaks.struck(self._parameters()), outbreaks.rows, by_life=False)

    def by_life(self, outbreaks: Outbreaks | None) -> ecrp.PortfolioDraws:
        """For contributions: all years together, each life with its own shift, and the bond left out."""
        parameters, rows = self._parameters(), np.arange(len(self.q))
        if outbreaks is None:
            return self._portfolio(parameters, rows, by_life=True)
        together = self._portfolio(
            outbreaks.with_ordinary(parameters), np.append(rows, outbreaks.rows), by_life=True
        )
        return weighted(together, outbreaks.chances)

    def with_pandemic(self, ordinary: ecrp.Mixture, outbreaks: Outbreaks | None) -> ecrp.Distribution:
        return outbreaks.mixed(ordinary, self.portfolio(outbreaks)) if outbreaks else ordinary.predictive

    def aggregate(self, unit: float | None, progress: bool) -> ecrp.Mixture:
        mixture = ecrp.aggregate_draws(self.portfolio(), unit, "fourier", progress=progress)
        keep(mixture.notes)
        return mixture

    def _parameters(self) -> dict[str, Any]:
        return {"intensity": self.q, "weights": self.weights, "variances": self.variances}

    def _portfolio(
        self, parameters: dict[str, Any], rows: np.ndarray, *, by_life: bool
    ) -> ecrp.PortfolioDraws:
        """``rows`` gives the survival curves of each draw of the ``parameters``."""
        contracts, on_death = self.contracts, self.contracts.values_on_death(self.discount)
        shifts = (self.bond + self.totals(self.alive) - contracts.count @ self.best_estimates)[rows]

        @lru_cache(maxsize=4)
        def on_survival(draw: int) -> np.ndarray:
            return contracts.values(self.alive[rows[draw]], self.discount)

        return ecrp.PortfolioDraws(
            **parameters,
            cell=contracts.cell,
            count=contracts.count,
            loss=lambda draw: on_death - on_survival(draw),
            shift=lambda draw: on_survival(draw) - self.best_estimates if by_life else shifts[draw],
        )
