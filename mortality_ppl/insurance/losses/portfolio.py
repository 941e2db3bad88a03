"""One year's benefits of a book of policies, for each draw of a fit."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.deaths import steer
from mortality_ppl.forecast.inputs import BookBasis, ClosureSource, as_book_basis, as_closure
from mortality_ppl.forecast.single_ages import resting_on
from mortality_ppl.insurance.losses.aggregation import LEVEL, Aggregator, Deaths
from mortality_ppl.insurance.losses.benefits import Benefits, Risk
from mortality_ppl.insurance.losses.pandemic import Outbreaks
from mortality_ppl.insurance.losses.precision import warn_if_rough
from mortality_ppl.insurance.losses.result import PortfolioLoss
from mortality_ppl.insurance.losses.scenarios import Scenario
from mortality_ppl.insurance.valuation.assumptions import Lapse
from mortality_ppl.insurance.valuation.book import Choices, Valuation
from mortality_ppl.insurance.valuation.dating import Date
from mortality_ppl.insurance.valuation.inputs import NO_LAPSE, AssumptionsSource, as_assumptions
from mortality_ppl.insurance.valuation.pandemic import Pandemic
from mortality_ppl.notes import keeps_notes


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
    steer(fit, np.array(valuation.moment.year), "losses")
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
