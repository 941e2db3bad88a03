"""One year's loss of own funds, as a portfolio for `ecrp`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import ecrp
from mortality_ppl.insurance.losses.aggregation import LEVEL, Events, repeat_notes
from mortality_ppl.insurance.losses.at_risk import AtRisk, Pools
from mortality_ppl.insurance.losses.scenarios import PandemicYears
from mortality_ppl.insurance.valuation.values import one_year_survival

# The sums at risk follow the draws in so many principal components. The book's total is exact in every draw.
_COMPONENTS = 8


class _Components(NamedTuple):
    """``scores`` (draw, component) times ``sums_at_risk`` (component, risk) gives each draw's own."""

    scores: np.ndarray
    sums_at_risk: np.ndarray


@dataclass(frozen=True, eq=False)
class OwnFunds:
    """By draw: the year's ``q`` (draw, cell), and next year's survival curves ``alive`` (draw, cell, time).

    Those curves are given that the year is survived, so they are 1 at times 0 and 1. A death that is
    certain is in the curve instead, with q = 0. The causes have ``weights`` (draw, cell, cause), and their
    factors ``variances`` (draw, cause). ``bond`` is the certain loss on the assets.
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
        return self.at_risk.values.mean_curves(self.alive, 1 - self.q)

    def mean_probabilities(self) -> np.ndarray:
        """The q (cell, time) of `expected_curves`."""
        return 1 - one_year_survival(self.expected_curves[: self.q.shape[1]])

    def averaged(self) -> OwnFunds:
        """One draw with the mean rates."""
        q = self.q.mean(axis=0)
        alive = self.expected_curves[: self.q.shape[1]].copy()
        alive[:, 1:] /= np.maximum(1 - q, 1e-300)[:, None]
        weights = np.einsum("dc,dck->ck", self.q, self.weights) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        variances = self.variances.mean(axis=0)
        return replace(self, q=q[None], alive=alive[None], weights=weights[None], variances=variances[None])

    def expected_deaths(self) -> tuple[float, float]:
        """The year's expected number of deaths, and what they cost beyond survival, at the mean rates."""
        intensity = self.at_risk.parameters(self._parameters)["intensity"].mean(axis=0)
        deaths = self.at_risk.count * intensity[self.at_risk.cell]
        return float(deaths.sum()), float(deaths @ self._losses[0])

    def portfolio(self, pandemic_years: PandemicYears | None = None) -> ecrp.PortfolioDraws:
        """The loss in the ordinary years, or in the ``pandemic_years``, by draw."""
        if pandemic_years is None:
            return self._portfolio(self._parameters, np.arange(len(self.q)), self._pools)
        return self._portfolio(pandemic_years.parameters(self._parameters), pandemic_years.rows, self._pools)

    def contributions(self, pandemic_years: PandemicYears | None, unit: float, events: Events) -> np.ndarray:
        """Each policy's contribution to the quantile and to the expected shortfall: (measure, policy).

        They are in money, and leave out the bond.
        """
        draws = len(self.q)
        rows = np.arange(draws)
        parameters = self._parameters
        chances = None
        if pandemic_years:
            rows = np.append(rows, pandemic_years.rows)
            parameters = pandemic_years.with_ordinary(parameters)
            chances = pandemic_years.chances
        book = self._portfolio(parameters, rows, Pools(self.at_risk.cell, self.at_risk.count, self._losses))
        allocated = ecrp.contributions(
            book, LEVEL, unit, "fourier", events=events, chances=chances, checks=False
        )
        repeat_notes(allocated.notes)
        found = []
        for lost in (allocated.value_at_risk, allocated.expected_shortfall):
            given = np.bincount(rows, allocated.by_draw[lost.name].values, draws)
            found.append(self._change_in_value(given) + self._cost_of_deaths(given, lost.values))
        return np.array(found)

    def _change_in_value(self, given: np.ndarray) -> np.ndarray:
        """The change in each policy's value, if the draws have the probabilities ``given``."""
        values = self.at_risk.values
        change = values.mean_curves(self.alive, 1 - self.q, given) - self.expected_curves
        later = values.after_today(change[None])
        return values.count * (later.own + later.spouse - later.both)[0]

    def _cost_of_deaths(self, given: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """By policy: what its entries have ``lost`` in that event, beyond what those draws expect."""
        at_risk = self.at_risk
        scores, sums_at_risk = self._components
        intensity = at_risk.parameters(self._parameters)["intensity"]
        by_cell = (given[:, None] * scores).T @ intensity
        expected = at_risk.count * (by_cell[:, at_risk.cell] * self._losses).sum(axis=0)
        return at_risk.to_policies(lost - expected, given @ scores @ sums_at_risk)

    @property
    def _parameters(self) -> dict[str, np.ndarray]:
        return {"intensity": self.q, "weights": self.weights, "variances": self.variances}

    @cached_property
    def _components(self) -> _Components:
        """The mean sums at risk, and the principal components of the curves, weighted by money."""
        values = self.at_risk.values
        draws, cells, _ = self.alive.shape
        flat = self.alive.reshape(draws, -1)
        money = np.abs(values.weights[:cells]).reshape(-1, 1)
        # A few random mixtures of the columns have nearly the same main axes as all of them.
        sketch = flat @ (money * np.random.default_rng(0).standard_normal((len(money), 4 * _COMPONENTS)))
        axes, strengths, _ = np.linalg.svd(sketch - sketch.mean(axis=0), full_matrices=False)
        above_rounding = strengths > 1e-10 * np.abs(sketch).max()
        axes = axes[:, above_rounding][:, :_COMPONENTS] * np.sqrt(draws)
        scores = np.column_stack([np.ones(draws), axes])
        alive = (scores.T @ flat / draws).reshape(-1, *self.alive.shape[1:])
        # A couple's curve is a product, so each component is taken at the mean and not at 0.
        alive[1:] += alive[0]
        curves = values.curves_of(alive)
        curves[1:] -= curves[0]
        return _Components(scores, self.at_risk.sums_at_risk(curves))

    @cached_property
    def _losses(self) -> np.ndarray:
        """What each entry loses on a death: (component, entry)."""
        return self.at_risk.losses(self._components.sums_at_risk)

    @cached_property
    def _pools(self) -> Pools:
        return self.at_risk.pooled(self._losses)

    @cached_property
    def _shifts(self) -> np.ndarray:
        """By draw, the loss if nobody dies."""
        intensity = self.at_risk.parameters(self._parameters)["intensity"]
        by_component = intensity @ self.at_risk.by_cell(self._losses).T
        expected = (by_component * self._components.scores).sum(axis=1)
        return self.bond + self.totals - self.totals.mean() - expected

    def _portfolio(
        self, parameters: dict[str, np.ndarray], rows: np.ndarray, pools: Pools
    ) -> ecrp.PortfolioDraws:
        """``rows`` gives the survival curves of each draw of the ``parameters``."""
        scores = self._components.scores[rows]
        losses = pools.losses
        shifts = self._shifts[rows]
        # Each draw reads all the departures from the mean. They are small, so single precision serves.
        departures = losses[1:].astype(np.float32)
        sizes = scores[:, 1:].astype(np.float32)
        return ecrp.PortfolioDraws(
            **self.at_risk.parameters(parameters),
            cell=pools.cell,
            count=pools.count,
            loss=losses[0] if len(losses) == 1 else lambda draw: losses[0] + sizes[draw] @ departures,
            shift=lambda draw: shifts[draw],
        )
