"""One year's benefits of a book, as a portfolio for `ecrp`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

import ecrp
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.insurance.losses.at_risk import AtRisk
from mortality_ppl.insurance.losses.scenarios import Scenario, excess_at, fixed_factors
from mortality_ppl.insurance.valuation.book import Valuation
from mortality_ppl.insurance.valuation.lives import survival


@dataclass(frozen=True, eq=False)
class Risk:
    """What is valued, and under which scenario."""

    valuation: Valuation
    scenario: Scenario | None

    @property
    def year(self) -> int:
        return self.valuation.moment.year

    def parameters(self, fit: Projection) -> dict[str, Any]:
        """By draw: each cell's q as its intensity, its weights of the causes, and the factors' variances."""
        lives = self.valuation.values.lives
        q = self.valuation.probabilities(fit)[..., 0]
        weights = lives.weights(fit, self.year)
        variances = fit.variances().values.reshape(fit.draws, -1)
        if self.scenario is not None:
            # A fixed factor has no variance, and the excess is one more cause without a factor.
            factors = fixed_factors(self.scenario, fit, self.year)
            known_causes = q[..., None] * weights * np.nan_to_num(factors, nan=1.0)[:, None]
            excess = np.broadcast_to(excess_at(self.scenario, lives.age), q.shape)
            by_cause = np.dstack([known_causes, excess + 1e-300])
            q = np.minimum(by_cause.sum(axis=-1), 1.0)
            weights = by_cause / by_cause.sum(axis=-1, keepdims=True)
            variances = np.column_stack([variances * np.isnan(factors), np.zeros(len(q))])
        return {"intensity": q, "weights": weights, "variances": variances}


@dataclass(frozen=True, eq=False)
class Benefits:
    """The year's benefits are ``shift``, which is paid if nobody dies, plus each dead entry's ``loss``.

    A cell whose death is ``certain`` holds no risk, so its benefits are in the shift. ``by_cell`` sums the
    losses of each cell's lives.
    """

    at_risk: AtRisk
    certain: np.ndarray
    loss: np.ndarray
    by_cell: np.ndarray
    shift: float

    @classmethod
    def of(cls, valuation: Valuation, intensity: np.ndarray) -> Benefits:
        """``intensity`` is the year's q, as (draw, cell)."""
        values = valuation.values
        certain = (intensity >= 1).all(axis=0)
        q = np.where(certain, 0.0, intensity.mean(axis=0))
        at_risk = AtRisk.of(valuation, q)
        without_chance_deaths = values.curves_of(_one_year_curves(certain.astype(float)))
        losses = at_risk.losses(at_risk.part_losses(without_chance_deaths))
        by_cell = at_risk.by_cell(losses)[0]
        mean = values.totals(_one_year_curves(q + certain)).item()
        shift = mean - by_cell @ (q[at_risk.source] * at_risk.scale)
        return cls(at_risk, certain, _tidy(losses[0]), by_cell, _tidy(np.array([shift]), abs(mean)).item())

    def for_entries(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """`Risk.parameters` for the entries' cells, without the deaths that are certain."""
        uncertain = np.where(self.certain, 0.0, parameters["intensity"])
        return self.at_risk.parameters(parameters | {"intensity": uncertain})

    def portfolio(self, parameters: dict[str, Any]) -> ecrp.PortfolioDraws:
        return ecrp.PortfolioDraws(
            **self.for_entries(parameters),
            cell=self.at_risk.cell,
            count=self.at_risk.count,
            loss=self.loss,
            shift=self.shift,
        )


def _one_year_curves(q: np.ndarray) -> np.ndarray:
    """One draw's survival curves, (1, cell, 2), from q by cell."""
    return survival(q[None, :, None])


def _tidy(amounts: np.ndarray, scale: float = 0.0) -> np.ndarray:
    """Whole amounts without the noise of their sums, so that `ecrp` finds the grid that needs no rounding."""
    whole = np.rint(amounts)
    return np.where(np.abs(amounts - whole) <= 1e-12 * np.maximum(np.abs(amounts), scale), whole, amounts)
