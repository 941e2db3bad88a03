"""The Solvency II capital for mortality and longevity risk."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.forecast.deaths import steer
from mortality_ppl.forecast.inputs import BookBasis, ClosureSource, as_book_basis, as_closure
from mortality_ppl.insurance.capital.measuring import measure
from mortality_ppl.insurance.capital.result import Capital
from mortality_ppl.insurance.capital.risk_margin import check_regime, describe, regime_at
from mortality_ppl.insurance.capital.standard_formula import SCOPE, charges_by_year
from mortality_ppl.insurance.losses.aggregation import Aggregator, Deaths
from mortality_ppl.insurance.losses.pandemic import Outbreaks
from mortality_ppl.insurance.valuation.assumptions import Lapse
from mortality_ppl.insurance.valuation.book import Choices, Valuation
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
from mortality_ppl.insurance.valuation.pandemic import Pandemic
from mortality_ppl.insurance.valuation.payments import STEPS
from mortality_ppl.insurance.valuation.values import Values
from mortality_ppl.notes import keeps_notes, note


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
    steer(fit, np.array(last_year), "capital")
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
