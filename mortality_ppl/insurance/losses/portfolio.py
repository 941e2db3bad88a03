"""One year's benefits of a book of policies, for each draw of a fit."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.common.display import as_html, caveats, number_text
from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.table import Basis, as_projection
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.forecast.deaths import steer
from mortality_ppl.forecast.single_ages import Closure, can_close
from mortality_ppl.insurance.losses.aggregation import LEVEL, Aggregator, Deaths, Events
from mortality_ppl.insurance.losses.at_risk import AtRisk
from mortality_ppl.insurance.losses.pandemic import Outbreaks, Pandemic, chosen_pandemic
from mortality_ppl.insurance.losses.precision import warn_if_rough
from mortality_ppl.insurance.losses.scenarios import Scenario, excess_at, fixed_factors
from mortality_ppl.insurance.losses.sensitivity import chain_rule
from mortality_ppl.insurance.valuation.book import Valuation
from mortality_ppl.insurance.valuation.contracts import Lapse
from mortality_ppl.insurance.valuation.dating import Date, Moment, year_from
from mortality_ppl.insurance.valuation.lives import survival
from mortality_ppl.notes import keeps_notes, note

_OVER_DRAWS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


@dataclass(frozen=True, eq=False)
class _Risk:
    """From a fit to the parameters of a portfolio."""

    valuation: Valuation
    scenario: Scenario | None

    @property
    def year(self) -> int:
        return self.valuation.moment.year

    def __call__(self, fit: Projection) -> dict[str, Any]:
        lives, q = self.valuation.values.lives, self.valuation.probabilities(fit)[..., 0]
        weights = lives.in_groups(fit.weights(self.year))
        variances = fit.variances().values.reshape(fit.draws, -1)
        if self.scenario is not None:
            factors = fixed_factors(self.scenario, fit, self.year)
            extra = np.broadcast_to(excess_at(self.scenario, lives.age), q.shape)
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
    The measures by draw are those of an ordinary year. ``events`` says which kind of deaths was taken, and
    ``gross`` is the same before any reinsurance.
    """

    _fit: Projection
    _risk: _Risk
    _portfolio: ecrp.PortfolioDraws
    _outbreaks: Outbreaks | None = None
    _ordinary: ecrp.Distribution | None = None
    _inputs: Callable[[Projection], dict[str, Any]] | None = None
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
        assert self._inputs is not None
        return chain_rule(self._fit, self._inputs, slopes, parameters)

    def describe_scenario(self) -> str:
        """What the scenario comes to, with each factor's mean over the draws."""
        means, scenario = self.factors.mean("draw"), self._risk.scenario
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


@keeps_notes
def portfolio_loss(
    fit: Basis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    valuation_date: Date | None = None,
    scenario: Scenario | None = None,
    lapse: Lapse = 0.0,
    events: Deaths = "auto",
    closure: Closure = "converging",
    pandemic: Pandemic | bool | None = None,
    extrapolate: bool = False,
    unit: float | None = None,
    draws: int | None = None,
    progress: bool = False,
) -> PortfolioLoss:
    """The exact distribution of the benefits paid in one year, for each draw and mixed over them.

    Given fresh gamma factors Λ, life i dies with the intensity qᵢ Σₖ wᵢₖ Λₖ. Its one-year death probability q
    is that of its own age, as in `best_estimate`, which documents the options that they share. The cause
    weights w are those of its age group.

    Parameters
    ----------
    fit
        A fit with one draw gives no parameter risk.
    policies
        Or a source for `read_policies`, with ages at the start of the year. Death benefits are paid on
        death, and annuities and maturities to survivors. Premiums, reserves and discounting do not count.
    events
        "poisson" is the paper's model, in which a life can die twice; with "bernoulli" it cannot. "auto"
        takes the second, with a note, where the first would move the 99.5% figures by over 1%.
    pandemic
        The next one: a `Pandemic`, True for the default one or False for none. By default it is included
        where the fit's future wanders, and left out of the paper's model.
    unit
        The step of the loss grid, in money. By default `ecrp.aggregate_draws` chooses it.
    draws
        Use about this many evenly spaced draws, not all. ``draw`` runs through the chains in turn.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [60, 61], "q": [0.01, 0.011]})
    >>> book = pd.DataFrame({"sex": ["m"], "age": 60, "benefit": 1000, "term": 1, "count": 500})
    >>> mp.portfolio_loss(table, book).predictive.quantile(0.995)
    12000.0
    """
    if scenario is not None and not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be a Scenario, such as Scenario({{'neoplasms': 0.75}}), not {scenario!r}"
        )
    fit, book = as_projection(fit), as_policies(policies)
    aggregator, moment = (
        Aggregator(unit, events, pooled=False, progress=progress),
        Moment.of(fit, year, valuation_date),
    )
    closure = "constant" if isinstance(closure, str) and not can_close(fit) else closure
    valuation = Valuation.of(fit, book, moment, None, lapse, closure, extrapolate)
    steer(fit, np.array(moment.year), "losses")
    fit, assumed = fit if draws is None else fit.thin(draws), chosen_pandemic(pandemic, fit)
    outbreaks, gross = Outbreaks(assumed, fit.draws) if assumed else None, valuation.before_reinsurance()
    losses = _losses(fit, _Risk(valuation, scenario), aggregator, outbreaks)
    return (
        replace(losses, gross=_losses(fit, _Risk(gross, scenario), aggregator, outbreaks))
        if gross
        else losses
    )


def _losses(
    fit: Projection, risk: _Risk, aggregator: Aggregator, outbreaks: Outbreaks | None
) -> PortfolioLoss:
    given, values = risk(fit), risk.valuation.values
    certain = (given["intensity"] >= 1).all(axis=0)  # and so no risk: it goes into the survival curves
    q = np.where(certain, 0.0, given["intensity"].mean(axis=0))
    at_risk = AtRisk.of(risk.valuation, q)
    loss = at_risk.losses(at_risk.part_losses(values.curves_of(survival(1.0 * certain[None, :, None]))))
    by_cell = at_risk.by_cell(loss)[0]
    mean = values.totals(survival((q + certain)[None, :, None])).item()
    shift = mean - by_cell @ (q[at_risk.source] * at_risk.scale)

    def uncertain(parameters: dict[str, Any]) -> dict[str, Any]:
        return parameters | {"intensity": parameters["intensity"] * ~certain}

    def inputs(source: Projection) -> dict[str, Any]:
        own = risk(source)
        return at_risk.parameters(uncertain(outbreaks.with_ordinary(own) if outbreaks else own))

    def portfolio_of(parameters: dict[str, Any]) -> ecrp.PortfolioDraws:
        return ecrp.PortfolioDraws(
            **at_risk.parameters(uncertain(parameters)),
            cell=at_risk.cell,
            count=at_risk.count,
            loss=_tidy(loss[0]),
            shift=_tidy(np.array([shift]), abs(mean)).item(),
        )

    portfolio = portfolio_of(given)
    mixture, events = aggregator.mixture(
        portfolio, float((portfolio.intensity @ by_cell).var()), "value at risk"
    )
    inherited = {field.name: getattr(mixture, field.name) for field in fields(mixture)}
    if outbreaks:
        struck = portfolio_of(outbreaks.struck(given))
        inherited["predictive"] = mixture.with_rare(struck, outbreaks.pandemic.frequency)
        portfolio = portfolio_of(outbreaks.with_ordinary(given))
    margin = inherited["predictive"].quantile(LEVEL) - inherited["predictive"].mean()
    warn_if_rough("value at risk", fit.draws, mixture.normal_error(LEVEL), margin)
    return PortfolioLoss(
        **inherited,
        _fit=fit,
        _risk=risk,
        _portfolio=portfolio,
        _outbreaks=outbreaks,
        _ordinary=mixture.predictive,
        _inputs=inputs,
        events=events,
    )


def _tidy(amounts: np.ndarray, scale: float = 0.0) -> np.ndarray:
    """Whole amounts without the noise of their sums, so that `ecrp` finds the grid that needs no rounding."""
    whole = np.rint(amounts)
    return np.where(np.abs(amounts - whole) <= 1e-12 * np.maximum(np.abs(amounts), scale), whole, amounts)
