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
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.survival import survival
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.insurance.losses.aggregation import LEVEL, Aggregator, Events, EventsOption, warn_if_rough
from mortality_ppl.insurance.losses.at_risk import AtRisk
from mortality_ppl.insurance.losses.scenarios import PandemicYears, Scenario, excess_at, fixed_factors
from mortality_ppl.insurance.valuation.assumptions import (
    AssumptionsSource,
    ByPolicyYear,
    Pandemic,
    as_assumptions,
)
from mortality_ppl.insurance.valuation.book import Valuation, ValuationOptions
from mortality_ppl.insurance.valuation.dating import Date, year_from
from mortality_ppl.notes import keeps_notes, note
from mortality_ppl.projection.base import Projection, warn_of_ranges
from mortality_ppl.projection.given import BookBasis, ClosureSource, as_book_basis, as_closure
from mortality_ppl.projection.partners import PAIRS
from mortality_ppl.projection.populations import GroupFit, is_simulated
from mortality_ppl.projection.single_ages import resting_on

_STEP = 1e-4
_OVER_DRAWS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioLoss(ecrp.Mixture):
    """The distribution of one year's benefits, in money, as `portfolio_loss` returns it.

    It is an `ecrp.Mixture`, whose measures by draw are those of a year without a pandemic.

    Attributes
    ----------
    predictive : ecrp.Distribution
        The mixture over the draws, with the next pandemic where there is one.
    events
        "poisson", or "bernoulli" where each life dies at most once.
    gross
        The same before reinsurance; None if there is none.
    notes
        All that was assumed or warned of, from the files to these figures.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [60, 61], "q": [0.01, 0.011]})
    >>> book = pd.DataFrame({"sex": ["m"], "age": 60, "product": "term", "benefit": 1000, "count": 500})
    >>> round(mp.portfolio_loss(table, book).summary()["predictive"]["mean"])
    5000
    """

    _fit: Projection
    _mortality: _Mortality
    _benefits: _Benefits
    _portfolio: ecrp.PortfolioDraws
    _pandemic_years: PandemicYears | None = None
    _ordinary: ecrp.Distribution | None = None
    events: Events = "poisson"
    gross: PortfolioLoss | None = None

    @property
    def valuation_date(self) -> datetime.date | None:
        """When the year begins. None if a life table without years was given no date."""
        return self._mortality.valuation.as_of.date

    @property
    def ordinary(self) -> ecrp.Distribution:
        """The predictive distribution without the next pandemic."""
        return self._ordinary or self.predictive

    @property
    def year(self) -> int:
        """The calendar year of the deaths."""
        return self._mortality.year

    @property
    def simulated(self) -> bool:
        """Whether the model was fitted to simulated deaths."""
        return is_simulated(self._fit)

    @property
    def convergence(self) -> Convergence:
        """The fit's verdict."""
        return self._fit.convergence

    @property
    def factors(self) -> xr.DataArray:
        """The values at which the scenario fixes the factors: (draw, cause), with those causes only."""
        values = fixed_factors(self._mortality.scenario or Scenario(), self._fit, self.year)
        coords = {"draw": np.arange(self.draws), "cause": self._fit.variances()["cause"].values}
        return xr.DataArray(values, coords, name="lambda").dropna("cause")

    @property
    def draws(self) -> int:
        """The number of draws used. With one there is no parameter risk."""
        return self.mean().size

    @keeps_notes
    def summary(self, levels: ArrayLike = (0.95, 0.99, 0.995)) -> pd.DataFrame:
        """The mean, the standard deviation, and the value at risk and expected shortfall at each level.

        Parameters
        ----------
        levels
            Probabilities, such as 0.995.

        Returns
        -------
        DataFrame
            Money, by measure. "predictive" includes parameter risk, "next pandemic" is the part of it that
            the assumed pandemic adds, and "gross" is before any reinsurance. "5%", "50%" and "95%" are
            quantiles, over the draws, of the measure given the draw. They are NaN for one draw.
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
        if self._pandemic_years:
            table["next pandemic"] = measures(self.predictive) - measures(self.ordinary)
        if self.gross:
            table["gross"] = measures(self.gross.predictive)
        for column, q in _OVER_DRAWS.items():
            table[column] = np.quantile(by_draw, q, axis=0) if self.draws > 1 else np.nan
        return table

    @shows_progress("Sensitivities")
    @keeps_notes
    def sensitivities(
        self,
        level: float = 0.995,
        *,
        measure: Literal["expected_shortfall", "quantile"] = "expected_shortfall",
        parameters: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """The derivative of the predictive measure by each parameter, moved alike in all draws.

        The time grows with the parameters and the draws, of which a few hundred are enough.

        Parameters
        ----------
        level
            The measure's probability.
        measure
            "expected_shortfall", or "quantile" for the value at risk.
        parameters
            Their names. By default all that have a prior.

        Returns
        -------
        Dataset
            A variable for each parameter, with its dims, in money for a change of 1.
        """
        if self.events == "bernoulli":
            note(
                "The sensitivities are those of Poisson deaths, unlike the losses.", ecrp.ApproximationWarning
            )
        chances = self._pandemic_years.chances if self._pandemic_years else None
        with warnings.catch_warnings(action="ignore"):  # the losses have said it all
            slopes = ecrp.sensitivities(
                self._portfolio, level, self.predictive.unit_at(level), measure=measure, chances=chances
            )
        return _chain_rule(self._fit, self._inputs, slopes, parameters)

    def _inputs(self, fit: Projection) -> dict[str, np.ndarray]:
        """The portfolio's parameters, if the fit were this one."""
        parameters = self._mortality.parameters(fit)
        if self._pandemic_years:
            parameters = self._pandemic_years.with_ordinary(parameters)
        return self._benefits.for_entries(parameters)

    def describe_scenario(self) -> str:
        """What the scenario comes to.

        Returns
        -------
        str
            Each fixed factor's mean over the draws, and any excess. It is empty without a scenario.
        """
        scenario = self._mortality.scenario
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
        if self._mortality.scenario is not None:
            parts.append("under a scenario")
        parts.append(f"{self.draws:,} draws" if self.draws > 1 else "one draw, so no parameter risk")
        parts += caveats(self.simulated, self.convergence.converged)
        return "\n".join([f"PortfolioLoss({'; '.join(parts)})", *self.notes])

    def _repr_html_(self) -> str:
        return as_html(
            repr(self), self.summary().dropna(axis="columns"), converged=self.convergence.converged
        )


@shows_progress("Losses")
@keeps_notes
def portfolio_loss(
    fit: BookBasis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    assumptions: AssumptionsSource = None,
    valuation_date: Date | None = None,
    scenario: Scenario | None = None,
    lapse: ByPolicyYear | None = None,
    events: EventsOption = "auto",
    closure: ClosureSource = "converging",
    pandemic: Pandemic | bool | None = None,
    extrapolate: bool = False,
    unit: float | None = None,
    draws: int | None = None,
    progress: bool = True,
) -> PortfolioLoss:
    """The exact distribution of the benefits paid in one year, for each draw and mixed over them.

    Given fresh gamma factors Λ, life i dies with the intensity qᵢ Σₖ wᵢₖ Λₖ. Its one-year death probability q
    is that of its own age, as in `best_estimate`. The cause weights w are those of its age group.

    Parameters
    ----------
    fit
        A fit with one draw gives no parameter risk. A joint fit needs a book with a column population.
    policies
        Or a source for `read_policies`, with ages at the start of the year. Death benefits are paid on
        death, and annuities, maturities and surrenders to survivors. Premiums, costs and discounting do
        not count. A surrender that is paid from the reserve needs a discount among the assumptions.
    year, valuation_date, assumptions, lapse, closure, extrapolate
        As in `best_estimate`. The year begins on the valuation date.
    scenario
        A `Scenario` for that year's deaths.
    events
        "poisson" is the paper's model, in which a life can die twice; with "bernoulli" it cannot. "auto"
        takes the second, with a note, where the first would move the 99.5% figures by over 1%.
    pandemic
        The next one: a `Pandemic`, True for the default one or False for none. By default it is included
        where the fit's trend is stochastic, and left out of the paper's model.
    unit
        The step of the loss grid, in money. By default `ecrp.aggregate_draws` chooses it.
    draws
        Use about this many evenly spaced draws, not all. ``draw`` runs through the chains in turn.
    progress
        Show progress after two seconds, on a terminal or in a notebook.

    Returns
    -------
    PortfolioLoss
        In money, not discounted: the ``predictive`` distribution, and each measure along ``draw``.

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
    options = ValuationOptions(
        year=year,
        valuation_date=valuation_date,
        assumptions=assumed,
        closure=as_closure(closure),
        extrapolate=extrapolate,
        one_year=True,
    )
    fit = resting_on(fit, options.closure)
    aggregator = Aggregator(unit, events, pooled=False)
    valuation = Valuation.of(fit, book, options)
    warn_of_ranges(fit, np.array(valuation.as_of.year), "losses")
    if draws is not None:
        fit = fit.thin(draws)
    pandemic_years = PandemicYears.of(assumed.pandemic, fit)
    net = _losses(fit, _Mortality(valuation, scenario), aggregator, pandemic_years)
    gross = valuation.before_reinsurance()
    if gross is None:
        return net
    return replace(net, gross=_losses(fit, _Mortality(gross, scenario), aggregator, pandemic_years))


def _losses(
    fit: Projection, mortality: _Mortality, aggregator: Aggregator, pandemic_years: PandemicYears | None
) -> PortfolioLoss:
    parameters = mortality.parameters(fit)
    benefits = _Benefits.of(mortality.valuation, parameters["intensity"])
    portfolio = benefits.portfolio(parameters)
    between_draws = float((portfolio.intensity @ benefits.by_cell).var())
    ordinary, events = aggregator.mixture(portfolio, between_draws, "value at risk")
    total = ordinary.predictive
    if pandemic_years:
        in_pandemic = benefits.portfolio(pandemic_years.parameters(parameters))
        total = ordinary.with_rare(in_pandemic, pandemic_years.pandemic.frequency)
        portfolio = benefits.portfolio(pandemic_years.with_ordinary(parameters))
    margin = total.quantile(LEVEL) - total.mean()
    warn_if_rough("value at risk", fit.draws, ordinary.normal_error(LEVEL), margin)
    inherited = {field.name: getattr(ordinary, field.name) for field in fields(ordinary) if field.init}
    inherited["predictive"] = total
    return PortfolioLoss(
        **inherited,
        _fit=fit,
        _mortality=mortality,
        _benefits=benefits,
        _portfolio=portfolio,
        _pandemic_years=pandemic_years,
        _ordinary=ordinary.predictive,
        events=events,
    )


@dataclass(frozen=True, eq=False)
class _Mortality:
    """The year's mortality of a valuation's cells, under any ``scenario``."""

    valuation: Valuation
    scenario: Scenario | None

    @property
    def year(self) -> int:
        return self.valuation.as_of.year

    def parameters(self, fit: Projection) -> dict[str, np.ndarray]:
        """By draw: each cell's q as its intensity, its weights of the causes, and the factors' variances."""
        lives = self.valuation.values.lives
        q = self.valuation.first_year(fit)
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
class _Benefits:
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
    def of(cls, valuation: Valuation, intensity: np.ndarray) -> _Benefits:
        """``intensity`` is the year's q, as (draw, cell)."""
        values = valuation.values
        certain = (intensity >= 1).all(axis=0)
        q = np.where(certain, 0.0, intensity.mean(axis=0))
        at_risk = AtRisk.of(valuation, q)
        without_chance_deaths = values.curves_of(_one_year_curves(certain.astype(float)))
        losses = at_risk.losses(at_risk.sums_at_risk(without_chance_deaths))
        by_cell = at_risk.by_cell(losses)[0]
        mean = values.totals(_one_year_curves(q + certain)).item()
        shift = mean - by_cell @ (q[at_risk.source] * at_risk.scale)
        return cls(
            at_risk,
            certain,
            _rounded_if_whole(losses[0]),
            by_cell,
            _rounded_if_whole(np.array([shift]), abs(mean)).item(),
        )

    def for_entries(self, parameters: dict[str, np.ndarray]) -> dict[str, Any]:
        """`_Mortality.parameters` for the entries' cells, without the deaths that are certain."""
        uncertain = np.where(self.certain, 0.0, parameters["intensity"])
        return self.at_risk.parameters(parameters | {"intensity": uncertain})

    def portfolio(self, parameters: dict[str, np.ndarray]) -> ecrp.PortfolioDraws:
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


def _rounded_if_whole(amounts: np.ndarray, scale: float = 0.0) -> np.ndarray:
    """Whole amounts without the noise of their sums, so that `ecrp` finds the grid that needs no rounding."""
    whole = np.rint(amounts)
    return np.where(np.abs(amounts - whole) <= 1e-12 * np.maximum(np.abs(amounts), scale), whole, amounts)


def _chain_rule(
    fit: Projection,
    inputs: Callable[[Projection], Mapping[str, np.ndarray]],
    slopes: xr.Dataset,
    names: Sequence[str] | None,
) -> xr.Dataset:
    """The measure's derivatives by the fit's parameters with these ``names``.

    ``slopes`` are its exact derivatives by the portfolio's ``inputs``. Those are smooth, and are differenced.
    """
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
