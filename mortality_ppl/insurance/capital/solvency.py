"""The Solvency II capital for mortality and longevity risk."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import ecrp
from mortality_ppl.data.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.survival import survival
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.insurance.capital.margins import check_regime, describe, regime_at
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.insurance.capital.result import Capital
from mortality_ppl.insurance.capital.revaluation import Basis
from mortality_ppl.insurance.capital.standard_formula import RISKS, SCOPE, charges_by_year
from mortality_ppl.insurance.capital.views import View, choose_view, mis_estimation
from mortality_ppl.insurance.losses.aggregation import (
    LEVEL,
    OWN_FUNDS,
    Aggregator,
    Deaths,
    Events,
    warn_if_rough,
)
from mortality_ppl.insurance.losses.at_risk import AtRisk, Outbreaks
from mortality_ppl.insurance.valuation.assumptions import Lapse, Pandemic
from mortality_ppl.insurance.valuation.book import Choices, Valuation, best_estimate_error
from mortality_ppl.insurance.valuation.dating import Date
from mortality_ppl.insurance.valuation.discount import Curve
from mortality_ppl.insurance.valuation.inputs import (
    NO_LAPSE,
    AssumptionsSource,
    Discount,
    as_assumptions,
    as_curve,
    with_discount,
)
from mortality_ppl.insurance.valuation.payments import STEPS
from mortality_ppl.insurance.valuation.values import Values
from mortality_ppl.notes import keeps_notes, note
from mortality_ppl.projection.base import Projection, warn_of_ranges
from mortality_ppl.projection.given import BookBasis, ClosureSource, as_book_basis, as_closure
from mortality_ppl.projection.populations import is_simulated
from mortality_ppl.projection.single_ages import resting_on

# --------------------
# From a valuation to the distribution of its loss of own funds, and to the figures of that.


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


# --------------------
# The Solvency II capital for mortality and longevity risk.


@keeps_notes
def solvency_capital(
    fit: BookBasis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    assumptions: AssumptionsSource = None,
    discount: Discount | None = None,
    valuation_date: Date | None = None,
    lapse: Lapse = NO_LAPSE,
    events: Deaths = "auto",
    assets: float = 0.0,
    coupon: float | None = None,
    pandemic: Pandemic | bool | None = None,
    closure: ClosureSource = "converging",
    extrapolate: bool = False,
    unit: float | None = None,
    draws: int | None = None,
    progress: bool = False,
    regime: str | None = None,
    risk_free: Discount | None = None,
) -> Capital:
    """The distribution of the loss of own funds over the coming year, mixed exactly over the draws.

    loss = A (1 − D (1 + c)) − BEL + Σᵢ Sᵢ + Σᵢ Nᵢ (Tᵢ − Sᵢ), where D discounts for a year, Sᵢ and Tᵢ are the
    present values of policy i if its life survives or dies in the year, and the deaths Nᵢ are independent
    given the gamma factors. `best_estimate` and `portfolio_loss` document the other options.

    Parameters
    ----------
    assets, coupon
        A and c, the nominal and coupon of the paper's one-year bond. The default coupon is the one-year
        rate, with which the bond gains and loses nothing.
    regime
        Of the risk margin: "eu", "eu-2027" or "uk". By default the UK's for its curve, and otherwise the
        EU's on the valuation date.
    risk_free
        The risk margin's interest rates, if the discount has an adjustment that `read_curve` did not add.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(400, seed=1)
    >>> book = pd.DataFrame({"sex": ["f"], "age": 70, "product": "annuity", "benefit": 9000, "count": 5000})
    >>> capital = mp.solvency_capital(fit, book, discount=0.02)
    >>> capital.view, capital.scr < capital.scr_run_off
    ('one-year', True)
    """
    if not np.isfinite([assets, coupon or 0.0]).all() or not -1 < (coupon or 0.0) < 1:
        raise ValueError("assets must be finite, and coupon a rate such as 0.02")
    check_regime(regime)
    fit = as_book_basis(fit)
    book = as_policies(policies)
    basic_curve = None if risk_free is None else as_curve(risk_free, book.currency)
    choices = Choices(
        year=year,
        valuation_date=valuation_date,
        assumptions=with_discount(as_assumptions(assumptions, discount, lapse, pandemic, book.currency)),
        closure=as_closure(closure),
        extrapolate=extrapolate,
    )
    aggregator = Aggregator(unit, events, pooled=True, progress=progress)
    if draws is not None:
        fit = fit.thin(draws)
    valuation = Valuation.of(fit, book, choices)
    last_year = valuation.moment.year + valuation.values.years - 1
    warn_of_ranges(fit, np.array(last_year), "capital")
    bond = 0.0 if coupon is None else assets * (1 - valuation.one_year_factor * (1 + coupon))
    outbreaks = Outbreaks.of(choices.assumptions.pandemic, fit)
    net = measure(fit, valuation, bond, aggregator, outbreaks)
    net = _with_margin(net, regime, basic_curve)
    gross = valuation.before_reinsurance()
    if gross is None:
        return net
    # There is one risk margin, and it is net of reinsurance.
    whole = measure(fit, gross, bond, aggregator, outbreaks, net)
    return replace(net, gross=replace(whole, regime=net.regime, _held=net._held))  # noqa: SLF001


def _with_margin(capital: Capital, regime: str | None, risk_free: Curve | None) -> Capital:
    basis = capital._basis  # noqa: SLF001
    regime = regime or ("uk" if basis.curve.currency == "GBP" else regime_at(capital.valuation_date))
    note(SCOPE)
    note(describe(regime))
    held = capital.scr_by_year
    risk_free = (risk_free or basis.curve).basic or risk_free
    if risk_free is not None:
        risk_free.check(basis.valuation.book.currency, capital.valuation_date)
        values = basis.valuation.values
        factors = risk_free.factors(values.years, STEPS)
        held = charges_by_year(Values.of(values.lives, values.payable, values.count, factors), basis.q)
    return replace(capital, regime=regime, _held=held)
