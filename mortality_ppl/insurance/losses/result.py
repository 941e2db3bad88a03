"""The distribution of one year's benefits, as `portfolio_loss` gives it."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.common.display import as_html, caveats, number_text
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.together import is_simulated
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.insurance.losses.aggregation import Events
from mortality_ppl.insurance.losses.benefits import Benefits, Risk
from mortality_ppl.insurance.losses.pandemic import Outbreaks
from mortality_ppl.insurance.losses.scenarios import Scenario, fixed_factors
from mortality_ppl.insurance.losses.sensitivity import chain_rule
from mortality_ppl.insurance.valuation.dating import year_from
from mortality_ppl.notes import keeps_notes, note

_OVER_DRAWS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioLoss(ecrp.Mixture):
    """An `ecrp.Mixture` that knows where it came from.

    ``predictive`` includes the next pandemic, where there is one, and ``ordinary`` is the same without it.
    The measures by draw are those of an ordinary year. ``events`` says which kind of deaths was taken, and
    ``gross`` is the same before any reinsurance.
    """

    _fit: Projection
    _risk: Risk
    _benefits: Benefits
    _portfolio: ecrp.PortfolioDraws
    _outbreaks: Outbreaks | None = None
    _ordinary: ecrp.Distribution | None = None
    events: Events = "poisson"
    gross: PortfolioLoss | None = None

    @property
    def valuation_date(self) -> datetime.date | None:
        """When the year begins. None if a life table without years was given no date."""
        return self._risk.valuation.moment.date

    @property
    def ordinary(self) -> ecrp.Distribution:
        return self._ordinary or self.predictive

    @property
    def year(self) -> int:
        """The calendar year of the deaths."""
        return self._risk.year

    @property
    def simulated(self) -> bool:
        """Whether the model was fitted to simulated deaths."""
        return is_simulated(self._fit)

    @property
    def convergence(self) -> Convergence:
        return self._fit.convergence

    @property
    def factors(self) -> xr.DataArray:
        """The values at which the scenario fixes the factors: (draw, cause), with those causes only."""
        values = fixed_factors(self._risk.scenario or Scenario(), self._fit, self.year)
        coords = {"draw": np.arange(self.draws), "cause": self._fit.data.deaths["cause"].values}
        return xr.DataArray(values, coords, name="lambda").dropna("cause")

    @property
    def draws(self) -> int:
        """The number of draws used. With one there is no parameter risk."""
        return self.mean().size

    @keeps_notes
    def summary(self, levels: ArrayLike = (0.95, 0.99, 0.995)) -> pd.DataFrame:
        """The mean, the standard deviation, and value at risk and expected shortfall at each level, in money.

        The column "predictive" includes parameter risk, and "next pandemic" is the part of it that the
        assumed pandemic adds. "5%", "50%" and "95%" are quantiles, over the
        draws, of the measure given the draw; they are NaN for one draw, which says nothing of that spread.
        """
        self.convergence.warn()
        level = np.atleast_1d(np.asarray(levels, dtype=float))
        by_draw = np.column_stack(
            [self.mean(), self.std(), self.quantile(level), self.expected_shortfall(level)]
        )
        names = ["mean", "sd", *(f"{name} {100 * q:.10g}%" for name in ("VaR", "ES") for q in level)]

        def measures(total: ecrp.Distribution) -> np.ndarray:
            return np.array(
                [total.mean(), total.std(), *total.quantile(level), *total.expected_shortfall(level)]
            )

        table = pd.DataFrame({"predictive": measures(self.predictive)}, pd.Index(names, name="measure"))
        if self._outbreaks:
            table["next pandemic"] = measures(self.predictive) - measures(self.ordinary)
        if self.gross:
            table["gross"] = measures(self.gross.predictive)
        for column, q in _OVER_DRAWS.items():
            table[column] = np.quantile(by_draw, q, axis=0) if self.draws > 1 else np.nan
        return table

    @keeps_notes
    def sensitivities(
        self,
        level: float = 0.995,
        *,
        measure: Literal["expected_shortfall", "quantile"] = "expected_shortfall",
        parameters: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """The derivative of the predictive measure by each parameter, moved alike in all draws.

        It is in money for a change of 1. ``parameters`` are by default all that have a prior. The time
        grows with their number and the draws, of which a few hundred are enough.
        """
        if self.events == "bernoulli":
            note(
                "The sensitivities are those of Poisson deaths, unlike the losses.", ecrp.ApproximationWarning
            )
        chances = self._outbreaks.chances if self._outbreaks else None
        with warnings.catch_warnings(action="ignore"):  # the losses have said it all
            slopes = ecrp.sensitivities(
                self._portfolio, level, self.predictive.unit_at(level), measure=measure, chances=chances
            )
        return chain_rule(self._fit, self._inputs, slopes, parameters)

    def _inputs(self, fit: Projection) -> dict[str, Any]:
        """The portfolio's parameters, if the fit were this one."""
        parameters = self._risk.parameters(fit)
        if self._outbreaks:
            parameters = self._outbreaks.with_ordinary(parameters)
        return self._benefits.for_entries(parameters)

    def describe_scenario(self) -> str:
        """What the scenario comes to, with each factor's mean over the draws."""
        scenario = self._risk.scenario
        means = self.factors.mean("draw")
        parts = [f"{cause} at {value:.4f} of its expected rate" for cause, value in means.to_series().items()]
        if scenario and scenario.excess:
            parts.append(f"excess death probability {scenario.excess}")
        return "; ".join(parts)

    def __repr__(self) -> str:
        parts = [
            f"benefits paid {year_from(self.valuation_date)}",
            f"mean {number_text(self.predictive.mean())}",
            f"VaR 99.5% {number_text(self.predictive.quantile(0.995))}",
        ]
        if self._risk.scenario is not None:
            parts.append("under a scenario")
        parts.append(f"{self.draws:,} draws" if self.draws > 1 else "one draw, so no parameter risk")
        parts += caveats(self.simulated, self.convergence.converged)
        return "\n".join([f"PortfolioLoss({'; '.join(parts)})", *self.notes])

    def _repr_html_(self) -> str:
        return as_html(
            repr(self), self.summary().dropna(axis="columns"), converged=self.convergence.converged
        )
