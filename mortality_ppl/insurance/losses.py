"""One year's benefits of a book of policies, for each draw of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

import ecrp
from ecrp.mixture import normal_error
from ecrp.portfolio import weighted
from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.display import as_html, caveats, number_text
from mortality_ppl.forecast.deaths import steer
from mortality_ppl.forecast.probabilities import death_probabilities
from mortality_ppl.insurance.lives import Lives, valuation_year
from mortality_ppl.insurance.own_funds import LEVEL
from mortality_ppl.insurance.pandemic import Outbreaks, Pandemic, chosen_pandemic
from mortality_ppl.insurance.precision import warn_if_rough
from mortality_ppl.insurance.scenarios import Scenario, excess_at, fixed_factors
from mortality_ppl.insurance.sensitivity import chain_rule
from mortality_ppl.notes import keep, keeps_notes
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.table import Basis, as_projection
from mortality_ppl.projection.verdict import Convergence

_OVER_DRAWS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


@dataclass(frozen=True, eq=False)
class _Risk:
    """From a fit to the parameters of a portfolio."""

    lives: Lives
    year: int
    scenario: Scenario | None

    def __call__(self, fit: Projection) -> dict[str, Any]:
        q, weights = (
            self.lives.in_groups(x) for x in (death_probabilities(fit, self.year), fit.weights(self.year))
        )
        variances = fit.variances().values.reshape(fit.draws, -1)
        if self.scenario is not None:
            factors = fixed_factors(self.scenario, fit, self.year)
            extra = np.broadcast_to(excess_at(self.scenario, self.lives.age), q.shape)
            by_cause = np.dstack(
                [q[..., None] * weights * np.nan_to_num(factors, nan=1.0)[:, None], extra + 1e-300]
            )
            q = np.minimum(by_cause.sum(axis=-1), 1.0)
            weights = by_cause / by_cause.sum(axis=-1, keepdims=True)
            variances = np.column_stack([variances * np.isnan(factors), np.zeros(len(q))])
        return {"intensity": q, "weights": weights, "variances": variances}


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioLoss(ecrp.Mixture):
    """An `ecrp.Mixture` that knows where it came from.

    ``predictive`` includes the next pandemic, where there is one, and ``ordinary`` is the same without it.
    The measures by draw are those of an ordinary year.
    """

    _fit: Projection
    _risk: _Risk
    _portfolio: ecrp.PortfolioDraws
    _outbreaks: Outbreaks | None = None
    _ordinary: ecrp.Distribution | None = None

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
        return self._fit.data.simulated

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
        slopes = ecrp.sensitivities(self._portfolio, level, self.predictive.unit, measure=measure)
        outbreaks = self._outbreaks
        inputs = (lambda fit: outbreaks.with_ordinary(self._risk(fit))) if outbreaks else self._risk
        return chain_rule(self._fit, inputs, slopes, parameters)

    def describe_scenario(self) -> str:
        """What the scenario comes to, with each factor's mean over the draws."""
        means, scenario = self.factors.mean("draw"), self._risk.scenario
        parts = [f"{cause} at {value:.4f} of its expected rate" for cause, value in means.to_series().items()]
        if scenario and scenario.excess:
            parts.append(f"excess death probability {scenario.excess}")
        return "; ".join(parts)

    def __repr__(self) -> str:
        parts = [
            f"benefits paid in {self.year}",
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


@keeps_notes
def portfolio_loss(
    fit: Basis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    scenario: Scenario | None = None,
    pandemic: Pandemic | bool | None = None,
    extrapolate: bool = False,
    unit: float | None = None,
    draws: int | None = None,
    progress: bool = False,
) -> PortfolioLoss:
    """The exact distribution of the benefits paid in one year, for each draw and mixed over them.

    Deaths are Nᵢ | Λ ~ Poisson(qᵢ Σₖ wᵢₖ Λₖ), with the factors Λ drawn afresh. The intensity is the one-year
    death probability: q = 1 − exp(−m) for a Poisson fit, and the fitted rate itself for a Binomial one.
    Each policy takes q and the cause weights w of the age group that holds its age.

    Parameters
    ----------
    fit
        A fit with one draw gives no parameter risk.
    policies
        Or a source for `read_policies`, with ages at the start of ``year``. Death benefits are paid on
        death, and annuities and maturities to survivors. Premiums, reserves and discounting do not count.
    year
        A calendar year; by default the first after the data.
    pandemic
        The next one: a `Pandemic`, True for the default one or False for none. By default it is included
        where the fit's future wanders, and left out of the paper's model.
    extrapolate
        Give lives outside the fitted ages the nearest group's rates. Otherwise they are refused by name.
    unit
        The step of the loss grid, in money. By default `ecrp.aggregate_draws` chooses it.
    draws
        Use about this many evenly spaced draws, not all. ``draw`` runs through the chains in turn.
    """
    if scenario is not None and not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be a Scenario, such as Scenario({{'neoplasms': 0.75}}), not {scenario!r}"
        )
    fit = as_projection(fit)
    book, year = as_policies(policies), valuation_year(fit, year)
    risk = _Risk(Lives.fitted(book, fit.data, extrapolate), year, scenario)
    steer(fit, np.array(year), "losses")
    fit, table = fit if draws is None else fit.thin(draws), book.table
    annuity, running = (
        table["product"] == "annuity",
        (table["term"] != 0) | (table["product"] == "whole_life"),
    )
    maturing = (table["product"] == "endowment") & (table["term"] == 1)
    on_death = np.where(running & ~annuity, table["benefit"], 0.0)
    on_survival = np.where(maturing | (annuity & running & (table["deferral"] == 0)), table["benefit"], 0.0)
    parameters = risk(fit)
    at_risk = np.bincount(risk.lives.cell, table["count"] * np.abs(on_death - on_survival))
    risk.lives.warn_if_lopsided(fit.data, at_risk * parameters["intensity"].mean(axis=0))
    terms = {"loss": on_death - on_survival, "shift": on_survival, "count": table["count"].to_numpy()}

    def portfolio_of(given: dict[str, Any]) -> ecrp.PortfolioDraws:
        return ecrp.PortfolioDraws(**given, cell=risk.lives.cell, **terms)

    portfolio, assumed = portfolio_of(parameters), chosen_pandemic(pandemic, fit)
    mixture = ecrp.aggregate_draws(portfolio, unit=unit, progress=progress)
    keep(mixture.notes)
    inherited = {field.name: getattr(mixture, field.name) for field in fields(mixture)}
    if outbreaks := Outbreaks(assumed, fit.draws) if assumed else None:
        inherited["predictive"] = outbreaks.mixed(mixture, portfolio_of(outbreaks.struck(parameters)))
        portfolio = weighted(portfolio_of(outbreaks.with_ordinary(parameters)), outbreaks.chances)
    margin = inherited["predictive"].quantile(LEVEL) - inherited["predictive"].mean()
    warn_if_rough("value at risk", fit.draws, normal_error(mixture, LEVEL), margin)
    return PortfolioLoss(
        **inherited,
        _fit=fit,
        _risk=risk,
        _portfolio=portfolio,
        _outbreaks=outbreaks,
        _ordinary=mixture.predictive,
    )
