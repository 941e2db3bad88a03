"""One year's loss of own funds, as a portfolio for `ecrp`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import ecrp
from mortality_ppl.insurance.losses.aggregation import LEVEL, Events, repeat
from mortality_ppl.insurance.losses.at_risk import AtRisk
from mortality_ppl.insurance.losses.pandemic import Outbreaks

# The sums at risk follow the draws in so many directions. The book's total is exact in every draw.
_DIRECTIONS = 8


@dataclass(frozen=True, eq=False)
class OwnFunds:
    """By draw: the year's ``q`` (draw, cell), and next year's survival curves ``alive`` (draw, cell, time).

    Those curves are given that the year is survived, so they are 1 at times 0 and 1. A death that is
    certain is in the curve instead, with q = 0.
    """

    at_risk: AtRisk
    q: np.ndarray
    alive: np.ndarray
    weights: np.ndarray
    variances: np.ndarray
    bond: float

    @cached_property
    def totals(self) -> np.ndarray:
        """The book's value by draw, before its own deaths are known."""
        return self.at_risk.values.totals(self.alive, 1 - self.q)

    @cached_property
    def expected_curves(self) -> np.ndarray:
        """The survival curves (status, time) as seen today."""
        return self.at_risk.values.mean_curves(self.alive, np.full(len(self.q), 1 / len(self.q)), 1 - self.q)

    def mean_probabilities(self) -> np.ndarray:
        """The q (cell, time) of `expected_curves`."""
        alive = self.expected_curves[: self.q.shape[1]]
        return 1 - np.divide(
            alive[:, 1:], alive[:, :-1], out=np.zeros_like(alive[:, 1:]), where=alive[:, :-1] > 0
        )

    def averaged(self) -> OwnFunds:
        """One draw with the mean rates."""
        q, alive = self.q.mean(axis=0), self.expected_curves[: self.q.shape[1]].copy()
        alive[:, 1:] /= np.maximum(1 - q, 1e-300)[:, None]
        weights = np.einsum("dc,dck->ck", self.q, self.weights) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        variances = self.variances.mean(axis=0)
        return replace(self, q=q[None], alive=alive[None], weights=weights[None], variances=variances[None])

    def portfolio(self, outbreaks: Outbreaks | None = None) -> ecrp.PortfolioDraws:
        """The ordinary years, or with ``outbreaks`` the pandemic ones."""
        if outbreaks is None:
            return self._portfolio(self._parameters, np.arange(len(self.q)))
        return self._portfolio(outbreaks.struck(self._parameters), outbreaks.rows)

    def contributions(self, outbreaks: Outbreaks | None, unit: float, events: Events) -> np.ndarray:
        """(measure, policy): the parts of the quantile and of the expected shortfall, without the bond."""
        at_risk, values, draws = self.at_risk, self.at_risk.values, len(self.q)
        rows, parameters, chances = np.arange(draws), self._parameters, None
        if outbreaks:
            rows, parameters = np.append(rows, outbreaks.rows), outbreaks.with_ordinary(parameters)
            chances = outbreaks.chances
        book = self._portfolio(parameters, rows)
        parts = ecrp.contributions(book, LEVEL, unit, "fourier", events=events, chances=chances, checks=False)
        repeat(parts.notes)
        found, (scores, part_losses) = [], self._directions
        intensity = at_risk.parameters(self._parameters)["intensity"]
        for lost in (parts.value_at_risk, parts.expected_shortfall):
            # Given the event: what each policy is then worth, and what its deaths cost beyond the expected.
            given = np.bincount(rows, parts.by_draw[lost.name].values, draws)
            change = values.mean_curves(self.alive, given, 1 - self.q) - self.expected_curves
            own, spouse, both = values.after_today(change[None])
            expected = at_risk.count * (
                ((given[:, None] * scores).T @ intensity)[:, at_risk.cell] * self._losses
            ).sum(axis=0)
            deaths = at_risk.to_policies(lost.values - expected, given @ scores @ part_losses)
            found.append(values.count * (own + spouse - both)[0] + deaths)
        return np.array(found)

    @property
    def _parameters(self) -> dict[str, Any]:
        return {"intensity": self.q, "weights": self.weights, "variances": self.variances}

    @cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Scores (draw, set) and the parts' losses (set, part), whose product is their losses by draw."""
        values, (draws, cells, _) = self.at_risk.values, self.alive.shape
        flat, money = self.alive.reshape(draws, -1), np.abs(values.weights[:cells]).reshape(-1, 1)
        sketch = flat @ (money * np.random.default_rng(0).standard_normal((len(money), 4 * _DIRECTIONS)))
        axes, strengths, _ = np.linalg.svd(sketch - sketch.mean(axis=0), full_matrices=False)
        axes = axes[:, strengths > 1e-10 * np.abs(sketch).max()][:, :_DIRECTIONS] * np.sqrt(draws)
        scores = np.column_stack([np.ones(draws), axes])
        alive = (scores.T @ flat / draws).reshape(-1, *self.alive.shape[1:])
        alive[1:] += alive[0]
        curves = values.curves_of(alive)
        curves[1:] -= curves[0]
        return scores, self.at_risk.part_losses(curves)

    @cached_property
    def _losses(self) -> np.ndarray:
        return self.at_risk.losses(self._directions[1])

    @cached_property
    def _shifts(self) -> np.ndarray:
        """By draw, the loss if nobody dies."""
        intensity = self.at_risk.parameters(self._parameters)["intensity"]
        expected = (intensity @ self.at_risk.by_cell(self._losses).T * self._directions[0]).sum(axis=1)
        return self.bond + self.totals - self.totals.mean() - expected

    def _portfolio(self, parameters: dict[str, Any], rows: np.ndarray) -> ecrp.PortfolioDraws:
        """``rows`` gives the survival curves of each draw of the ``parameters``."""
        scores, losses, shifts = self._directions[0][rows], self._losses, self._shifts[rows]
        return ecrp.PortfolioDraws(
            **self.at_risk.parameters(parameters),
            cell=self.at_risk.cell,
            count=self.at_risk.count,
            loss=losses[0] if len(losses) == 1 else lambda draw: scores[draw] @ losses,
            shift=lambda draw: shifts[draw],
        )
