"""From a valuation to the distribution of its loss of own funds, and to the figures of that."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import ecrp
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.together import is_simulated
from mortality_ppl.forecast.single_ages import resting_on
from mortality_ppl.insurance.capital.basis import Basis
from mortality_ppl.insurance.capital.own_experience import mis_estimation
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.insurance.capital.result import Capital
from mortality_ppl.insurance.capital.standard_formula import RISKS, charges_by_year
from mortality_ppl.insurance.capital.views import View, choose_view
from mortality_ppl.insurance.losses.aggregation import LEVEL, OWN_FUNDS, Aggregator, Events
from mortality_ppl.insurance.losses.at_risk import AtRisk
from mortality_ppl.insurance.losses.pandemic import Outbreaks
from mortality_ppl.insurance.losses.precision import warn_if_rough
from mortality_ppl.insurance.valuation.book import Valuation
from mortality_ppl.insurance.valuation.lives import survival
from mortality_ppl.insurance.valuation.steadiness import best_estimate_error


class _Year(NamedTuple):
    """The ``total`` loss; the mixture of the ``ordinary`` years, without a pandemic; the kind of deaths."""

    total: ecrp.Distribution
    ordinary: ecrp.Mixture
    events: Events


def measure(
    fit: Projection,
    valuation: Valuation,
    bond: float,
    aggregator: Aggregator,
    outbreaks: Outbreaks | None,
    net: Capital | None = None,
) -> Capital:
    """``bond`` is the certain loss on the assets. A gross valuation has the ``net`` one's expense charge."""
    view = _view(fit, valuation, bond)
    run_off = None
    if view.run_off:
        # On a copy, so that the large arrays that it caches are freed at once.
        run_off = _year(replace(view.run_off), aggregator, outbreaks).total
    known_rates = _year(view.funds.averaged(), aggregator, None).total
    year = _year(view.funds, aggregator, outbreaks, OWN_FUNDS)
    scr = year.total.quantile(LEVEL)
    error = _monte_carlo_error(year, view)
    warn_if_rough(OWN_FUNDS if view.short_of else "SCR", fit.draws, error, scr - year.total.mean())
    means = view.funds.totals
    today = view.run_off or view.funds
    basis = Basis(fit, valuation, today.mean_probabilities(), float(today.totals.mean()))
    by_year = charges_by_year(valuation.values, basis.q, net.scr_by_year["expense"] if net else None)
    return Capital(
        value_at_risk=scr,
        scr_without_parameter_risk=known_rates.quantile(LEVEL),
        scr_assumptions=float(np.quantile(means, LEVEL) - means.mean()),
        scr_run_off=None if run_off is None else run_off.quantile(LEVEL),
        monte_carlo_error=error,
        best_estimate=basis.best_estimate,
        standard_formula=by_year[[*RISKS, "combined"]].iloc[0].rename(None),
        scr_by_year=by_year,
        distribution=year.total,
        distribution_without_parameter_risk=known_rates,
        year=valuation.moment.year,
        view=view.name,
        draws=fit.draws,
        notes=(),
        simulated=is_simulated(fit),
        convergence=resting_on(fit, valuation.closure).convergence,
        _funds=view.funds,
        _basis=basis,
        _lifetime=year.total if run_off is None else run_off,
        _outbreaks=outbreaks,
        scr_pandemic=scr - year.ordinary.predictive.quantile(LEVEL) if outbreaks else None,
        scr_own_experience=mis_estimation(fit, means if view.known is None else view.known),
        best_estimate_error=best_estimate_error(
            fit, valuation.values, valuation.moment, today.totals, today.expected_curves
        ),
        events=year.events,
        _short_of=view.short_of,
        valuation_date=valuation.moment.date,
    )


def _view(fit: Projection, valuation: Valuation, bond: float) -> View:
    weights = valuation.values.lives.weights(fit, valuation.moment.year)
    variances = fit.variances().values.reshape(fit.draws, -1)
    at_risk: AtRisk | None = None

    def funds_of(source: Projection) -> OwnFunds:
        nonlocal at_risk  # all futures share the first one's entries
        q = valuation.probabilities(source)
        certain = q[..., 0] >= 1  # as at the highest age, where a Poisson count would invent a risk
        first_year = np.where(certain, 0.0, q[..., 0])
        q[..., 0] = certain
        if at_risk is None:
            at_risk = AtRisk.of(valuation, first_year.mean(axis=0))
        return OwnFunds(at_risk, first_year, survival(q), weights, variances, bond)

    return choose_view(fit, funds_of)


def _year(
    funds: OwnFunds, aggregator: Aggregator, outbreaks: Outbreaks | None, figure: str | None = None
) -> _Year:
    ordinary, events = aggregator.mixture(funds.portfolio(), float(funds.totals.var()), figure)
    total = ordinary.predictive
    if outbreaks:
        total = ordinary.with_rare(funds.portfolio(outbreaks), outbreaks.pandemic.frequency)
    return _Year(total, ordinary, events)


def _monte_carlo_error(year: _Year, view: View) -> float:
    """The SCR's standard error: that of the mixture over the draws, and that of the revision's spread."""
    total = year.total
    of_mixture = replace(year.ordinary, predictive=total).monte_carlo_error(LEVEL)
    # The revision's part of the tail rests on every set of news.
    revised = min(view.revision_variance / max(view.funds.totals.var(), 1e-300), 1.0)
    of_mixture *= np.sqrt(1 - revised + revised / view.sets)
    # An error in the spread of the means moves the SCR in proportion to their share of the whole spread.
    margin = total.quantile(LEVEL) - total.mean()
    slope = margin * view.funds.totals.std() / max(total.std() ** 2, 1e-300)
    return float(np.hypot(of_mixture, slope * view.revision_error))
