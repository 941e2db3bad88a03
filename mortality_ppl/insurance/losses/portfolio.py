"""One year's benefits of a book of policies, for each draw of a fit."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.common.display import as_html, caveats, number_text
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.insurance.losses.aggregation import LEVEL, Aggregator, Deaths, Events, warn_if_rough
from mortality_ppl.insurance.losses.at_risk import Benefits, Outbreaks, Risk
from mortality_ppl.insurance.losses.scenarios import Scenario, fixed_factors
from mortality_ppl.insurance.valuation.assumptions import Lapse, Pandemic
from mortality_ppl.insurance.valuation.book import Choices, Valuation
from mortality_ppl.insurance.valuation.dating import Date, year_from
from mortality_ppl.insurance.valuation.inputs import NO_LAPSE, AssumptionsSource, as_assumptions
from mortality_ppl.notes import keeps_notes, note
from mortality_ppl.projection.base import Projection, warn_of_ranges
from mortality_ppl.projection.given import BookBasis, ClosureSource, as_book_basis, as_closure
from mortality_ppl.projection.partners import PAIRS
from mortality_ppl.projection.populations import GroupFit, is_simulated
from mortality_ppl.projection.single_ages import resting_on

# --------------------
# From `ecrp`'s derivatives to those by the model's parameters.

_STEP = 1e-4


def chain_rule(
    fit: Projection,
    inputs: Callable[[Projection], Mapping[str, np.ndarray]],
    slopes: xr.Dataset,
    names: Sequence[str] | None,
) -> xr.Dataset:
    """``slopes`` are exact, by each of the portfolio's ``inputs``. Those are smooth, and are differenced."""
    if isinstance(fit, GroupFit):
        raise TypeError("sensitivities need a single fit: take one population's fit and its policies")
    if not fit.parameter_names:
        raise TypeError("sensitivities need the fit of an AdditiveModel")
    fit.convergence.warn()
    posterior = fit.posterior
    known = list(fit.parameter_names)
    if names is None:
        names = known
    elif isinstance(names, str):
        names = [names]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"no parameter {unknown}; this model has {known}")
    base = inputs(fit)

    def moved(name: str, index: tuple[int, ...], step: float) -> float:
        """The measure's change when one element of a parameter moves by ``step`` in all draws."""
        values = posterior[name].values.copy()
        np.moveaxis(values, (0, 1), (-2, -1))[index] += step
        tree = xr.DataTree.from_dict({"posterior": posterior.assign({name: (posterior[name].dims, values)})})
        if PAIRS in fit.idata:
            tree[PAIRS] = fit.idata[PAIRS].copy()
        changed = inputs(replace(fit, idata=tree, convergence=Convergence()))
        return sum(float(np.vdot(slopes[key].values, changed[key] - base[key])) for key in base)

    result = {}
    for name in names:
        layout = posterior[name].isel(chain=0, draw=0, drop=True)
        found = [
            (moved(name, index, _STEP) - moved(name, index, -_STEP)) / (2 * _STEP)
            for index in np.ndindex(layout.shape)
        ]
        result[name] = layout.copy(data=np.reshape(found, layout.shape))
    return xr.Dataset(result)


# --------------------
# The distribution of one year's benefits, as `portfolio_loss` gives it.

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
        coords = {"draw": np.arange(self.draws), "cause": self._fit.variances()["cause"].values}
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


# --------------------
# One year's benefits of a book of policies, for each draw of a fit.


@keeps_notes
def portfolio_loss(
    fit: BookBasis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    assumptions: AssumptionsSource = None,
    valuation_date: Date | None = None,
    scenario: Scenario | None = None,
    lapse: Lapse = NO_LAPSE,
    events: Deaths = "auto",
    closure: ClosureSource = "converging",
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
        A fit with one draw gives no parameter risk. A joint fit needs a book with a column population.
    policies
        Or a source for `read_policies`, with ages at the start of the year. Death benefits are paid on
        death, and annuities, maturities and surrenders to survivors. Premiums, costs and discounting do
        not count. A surrender that is paid from the reserve needs a discount among the assumptions.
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
    >>> book = pd.DataFrame({"sex": ["m"], "age": 60, "product": "term", "benefit": 1000, "count": 500})
    >>> mp.portfolio_loss(table, book).predictive.quantile(0.995)
    12000.0
    """
    if scenario is not None and not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be a Scenario, such as Scenario({{'neoplasms': 0.75}}), not {scenario!r}"
        )
    fit = as_book_basis(fit)
    book = as_policies(policies)
    assumed = as_assumptions(assumptions, lapse=lapse, pandemic=pandemic, currency=book.currency)
    choices = Choices(
        year=year,
        valuation_date=valuation_date,
        assumptions=assumed,
        closure=as_closure(closure),
        extrapolate=extrapolate,
        one_year=True,
    )
    fit = resting_on(fit, choices.closure)
    aggregator = Aggregator(unit, events, pooled=False, progress=progress)
    valuation = Valuation.of(fit, book, choices)
    warn_of_ranges(fit, np.array(valuation.moment.year), "losses")
    if draws is not None:
        fit = fit.thin(draws)
    outbreaks = Outbreaks.of(assumed.pandemic, fit)
    net = _losses(fit, Risk(valuation, scenario), aggregator, outbreaks)
    gross = valuation.before_reinsurance()
    if gross is None:
        return net
    return replace(net, gross=_losses(fit, Risk(gross, scenario), aggregator, outbreaks))


def _losses(
    fit: Projection, risk: Risk, aggregator: Aggregator, outbreaks: Outbreaks | None
) -> PortfolioLoss:
    parameters = risk.parameters(fit)
    benefits = Benefits.of(risk.valuation, parameters["intensity"])
    portfolio = benefits.portfolio(parameters)
    between_draws = float((portfolio.intensity @ benefits.by_cell).var())
    ordinary, events = aggregator.mixture(portfolio, between_draws, "value at risk")
    total = ordinary.predictive
    if outbreaks:
        struck = benefits.portfolio(outbreaks.struck(parameters))
        total = ordinary.with_rare(struck, outbreaks.pandemic.frequency)
        portfolio = benefits.portfolio(outbreaks.with_ordinary(parameters))
    margin = total.quantile(LEVEL) - total.mean()
    warn_if_rough("value at risk", fit.draws, ordinary.normal_error(LEVEL), margin)
    inherited = {field.name: getattr(ordinary, field.name) for field in fields(ordinary)}
    inherited["predictive"] = total
    return PortfolioLoss(
        **inherited,
        _fit=fit,
        _risk=risk,
        _benefits=benefits,
        _portfolio=portfolio,
        _outbreaks=outbreaks,
        _ordinary=ordinary.predictive,
        events=events,
    )
