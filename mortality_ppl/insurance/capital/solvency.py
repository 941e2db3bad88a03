"""The Solvency II capital for mortality and longevity risk."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.common.display import as_html, marked
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.insurance.capital.margins import (
    REGIMES,
    Regime,
    check_regime,
    regime_at,
    regime_note,
    risk_adjustment,
)
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.insurance.capital.revaluation import analysis_of_change, sensitivities
from mortality_ppl.insurance.capital.standard_formula import RISKS, SCOPE, charges_by_year
from mortality_ppl.insurance.capital.views import NotScr, View, choose_view, mis_estimation
from mortality_ppl.insurance.losses.aggregation import (
    LEVEL,
    OWN_FUNDS,
    Aggregator,
    Events,
    EventsOption,
    warn_if_rough,
)
from mortality_ppl.insurance.losses.at_risk import AtRisk
from mortality_ppl.insurance.losses.scenarios import PandemicYears
from mortality_ppl.insurance.valuation.assumptions import (
    AssumptionsSource,
    ByPolicyYear,
    Pandemic,
    as_assumptions,
    with_discount,
)
from mortality_ppl.insurance.valuation.book import Basis, Valuation, ValuationOptions
from mortality_ppl.insurance.valuation.dating import Date, at_date
from mortality_ppl.insurance.valuation.discount import Curve, Discount, as_curve
from mortality_ppl.insurance.valuation.liabilities import Liabilities
from mortality_ppl.insurance.valuation.payments import STEPS
from mortality_ppl.notes import Note, keeps_notes, note
from mortality_ppl.projection.base import Projection, warn_of_ranges
from mortality_ppl.projection.given import BookBasis, ClosureSource, as_book_basis, as_closure
from mortality_ppl.projection.populations import is_simulated
from mortality_ppl.projection.single_ages import resting_on


@dataclass(frozen=True, eq=False, repr=False)
class Capital:
    """The 99.5% quantile of one year's loss of basic own funds, in money at the valuation date.

    Attributes
    ----------
    value_at_risk
        That quantile, with any parameter risk. It is the `scr` if `is_scr`.
    view
        "paper", "one-year" for a stochastic trend, or "point" for one draw.
    scr_without_parameter_risk
        With the mean rates known for sure: the experience variance alone.
    scr_assumptions
        Of the change in assumptions alone.
    scr_run_off
        For a stochastic trend: if its whole future became known within the year. Otherwise None.
    scr_pandemic
        What the next pandemic adds to ``scr``; None if it is left out.
    monte_carlo_error
        The standard error that the finite number of draws leaves in ``scr``; NaN for one draw.
    best_estimate, best_estimate_error
        The best estimate liability, and its own standard error.
    scr_own_experience
        For an `experience_model`: the capital if the portfolio's true level and shape became known within the
        year. It is not a part of ``scr``, which in the one-year view holds what one year's deaths reveal.
    regime
        That of the `risk_margin`: "eu", "eu-2027" or "uk".
    distribution, distribution_without_parameter_risk
        Of the loss.
    events
        "poisson", or "bernoulli" where each life dies at most once.
    valuation_date, year
        The date is None if a life table without years was given none.
    draws, simulated, convergence
        The number of draws used; whether they rest on simulated deaths; and the fit's verdict.
    gross
        The same before reinsurance; None if there is none.
    notes
        All that was assumed or warned of, from the files to these figures.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [90, 91, 92], "q": [0.2, 0.5, 1.0]})
    >>> book = pd.DataFrame({"sex": ["f"], "age": 90, "product": "annuity", "benefit": 10, "count": 100})
    >>> capital = mp.solvency_capital(table, book, discount=0)
    >>> capital.is_scr, round(capital.best_estimate), round(capital.standard_formula["longevity"])
    (False, 1200, 144)
    """

    value_at_risk: float
    scr_without_parameter_risk: float
    scr_assumptions: float
    scr_run_off: float | None
    monte_carlo_error: float
    best_estimate: float
    distribution: ecrp.Distribution
    distribution_without_parameter_risk: ecrp.Distribution
    year: int
    view: str
    draws: int
    notes: tuple[str, ...]
    simulated: bool
    convergence: Convergence
    _funds: OwnFunds
    _basis: Basis
    _lifetime: ecrp.Distribution
    _by_year: pd.DataFrame
    """The `scr_by_year` net of reinsurance."""
    _pandemic_years: PandemicYears | None = None
    scr_pandemic: float | None = None
    events: Events = "poisson"
    valuation_date: datetime.date | None = None
    gross: Capital | None = None
    best_estimate_error: float = float("nan")
    scr_own_experience: float | None = None
    _is_net: bool = True
    regime: str = "eu"
    _margin_run_off: pd.DataFrame | None = None
    """The run-off that the risk margin rests on, where that is not ``scr_by_year``."""
    _not_scr: NotScr | None = None

    level: ClassVar[float] = LEVEL

    @property
    def is_scr(self) -> bool:
        """Whether the loss holds the rates' risk. A life table has none, and few draws miss its tail."""
        return self._not_scr is None

    @property
    def scr(self) -> float:
        """The model's solvency capital requirement. It is refused unless `is_scr`."""
        if self._not_scr:
            source, remedy = self._not_scr
            problem = f"This loss is no SCR, as it comes from {source}. For one, use"
            others = (
                '. The loss itself is value_at_risk, and the regulator\'s SCR standard_formula["combined"].'
            )
            raise ValueError(Note(problem, remedy, others))
        return self.value_at_risk

    @property
    def name(self) -> str:
        """What ``value_at_risk`` is called."""
        return "SCR" if self.is_scr else OWN_FUNDS

    @cached_property
    def scr_by_year(self) -> pd.DataFrame:
        """The `standard_formula` at the start of each year from 0, in that year's money.

        It has the three lapse stresses too, and "discount" is the factor from the year's end to today.
        """
        if self._is_net:
            return self._by_year
        # The gross charges take long for a large book, and no other figure rests on them.
        return charges_by_year(self._basis.valuation.values, self._basis.q, self._by_year["expense"])

    @property
    def standard_formula(self) -> pd.Series:
        """The mortality, longevity, catastrophe, lapse and expense charges, and the five combined."""
        return self.scr_by_year[[*RISKS, "combined"]].iloc[0].rename(None)

    @property
    def risk_margin(self) -> float:
        """The cost of holding the `standard_formula`'s SCR, net of reinsurance, until the book runs off."""
        return float(self.risk_margins[self.regime])

    @property
    def risk_margins(self) -> pd.Series:
        """The risk margin by regime. The rules of "eu-2027" and "uk" are from secondary sources."""
        margins = {name: self.risk_margin_at(**vars(regime)) for name, regime in REGIMES.items()}
        return pd.Series(margins, name="risk_margin").rename_axis("regime")

    @property
    def technical_provisions(self) -> float:
        """The best estimate and the risk margin."""
        return self.best_estimate + self.risk_margin

    def risk_margin_at(self, cost: float, decay: float = 1.0, floor: float = 0.0) -> float:
        """The risk margin under a regime of your own.

        Parameters
        ----------
        cost
            The yearly cost of capital, such as 0.06.
        decay, floor
            The SCR of year t is weighted by max(``decay``ᵗ, ``floor``).

        Returns
        -------
        float
            ``cost`` × Σₜ weight(t) × SCR(t) × D(t + 1), in money at the valuation date.
        """
        return Regime(cost, decay, floor).margin(
            self.scr_by_year if self._margin_run_off is None else self._margin_run_off
        )

    @keeps_notes
    def risk_adjustment(self, level: float = 0.75) -> pd.Series:
        """IFRS 17's risk adjustment.

        Parameters
        ----------
        level
            The confidence level, from 0.5 to 0.995.

        Returns
        -------
        Series
            Money, by the risks that it covers, with their "diversification" and "total".
        """
        self.convergence.warn()
        return risk_adjustment(level, self.standard_formula, None if self.view == "point" else self._lifetime)

    @shows_progress("Sensitivities")
    @keeps_notes
    def sensitivities(self) -> pd.DataFrame:
        """The best estimate under other interest, mortality, lapses and expenses, one change at a time.

        Returns
        -------
        DataFrame
            best_estimate and its change, in money, by sensitivity.
        """
        self.convergence.warn()
        return sensitivities(self._basis)

    @shows_progress("Analysing the change")
    @keeps_notes
    def change_since(self, previous: Capital | Liabilities) -> pd.DataFrame:
        """The analysis of change, from an earlier best estimate to this one.

        Parameters
        ----------
        previous
            The result of `solvency_capital` at the earlier date, or of `best_estimate`, which is quicker.

        Returns
        -------
        DataFrame
            The amount of each step, in money. The opening figure and the steps add up to the closing one.
        """
        if not isinstance(previous, Capital | Liabilities):
            kind = type(previous).__name__
            raise TypeError(f"previous must be a result of solvency_capital or best_estimate, not a {kind}")
        self.convergence.warn()
        previous.convergence.warn()
        return analysis_of_change(previous._basis, self._basis, (*previous.notes, *self.notes))  # noqa: SLF001

    @keeps_notes
    def summary(self) -> pd.DataFrame:
        """Every figure, by name.

        Returns
        -------
        DataFrame
            The amount of each measure, in money. The rows after the SCR, to "Diversification", add up to it.
        """
        self.convergence.warn()
        diversification = self.value_at_risk - self.scr_without_parameter_risk - self.scr_assumptions
        diversification -= self.scr_pandemic or 0
        headline = "SCR, one-year view" if self.view == "one-year" else "SCR"
        if self._not_scr:
            headline = f"{self.name}, from {self._not_scr.source}"
        rows = {
            "Best estimate": self.best_estimate,
            headline: self.value_at_risk,
            f"Experience variance ({self.name} without parameter risk)": self.scr_without_parameter_risk,
            "Change in assumptions": self.scr_assumptions,
            "Next pandemic": self.scr_pandemic,
            "Diversification": diversification,
            f"Monte Carlo error of the {self.name}": self.monte_carlo_error,
            "Monte Carlo error of the best estimate": self.best_estimate_error,
            "Mis-estimated own experience, in run-off": self.scr_own_experience,
            "Capital in the run-off view": self.scr_run_off,
            **{f"Standard formula, {name}": charge for name, charge in self.standard_formula.items()},
            "Risk margin": self.risk_margin,
            "Technical provisions": self.technical_provisions,
        }
        if self.gross:
            rows |= {
                "Best estimate, gross": self.gross.best_estimate,
                f"{self.name}, gross": self.gross.value_at_risk,
            }
            rows["Technical provisions, gross"] = self.gross.technical_provisions
        return pd.Series(rows, name="amount", dtype=float).dropna().rename_axis("measure").to_frame()

    @shows_progress("Contributions")
    @keeps_notes
    def contributions(self, by: str | ArrayLike = "product") -> pd.DataFrame:
        """Each group's exact part of the ``value_at_risk`` and of the expected shortfall beyond it.

        Parameters
        ----------
        by
            A column of the policies, or a label for each.

        Returns
        -------
        DataFrame
            Money, by group: scr (value_at_risk unless `is_scr`) and expected_shortfall. Any bond has a row.
        """
        self.convergence.warn()
        labels = self._basis.valuation.labels(by)
        parts = self._funds.contributions(self._pandemic_years, self.distribution.unit_at(LEVEL), self.events)
        name = "scr" if self.is_scr else "value_at_risk"
        measures = {
            name: self.value_at_risk,
            "expected_shortfall": self.distribution.expected_shortfall(LEVEL),
        }
        table = pd.DataFrame(parts.T, columns=list(measures)).groupby(labels, dropna=False).sum()
        # The rounding of the shifts belongs to no policy, and is less than one unit.
        rest = pd.Series(measures) - self._funds.bond - table.sum()
        table += table.abs() / table.abs().sum().replace(0, 1) * rest
        if self._funds.bond:
            table.loc["bond"] = self._funds.bond
        return table.rename_axis(by if isinstance(by, str) else "group")

    def __repr__(self) -> str:
        table = replace(self, convergence=Convergence()).summary()["amount"].rename_axis(None)
        return "\n".join([self._heading(), table.to_string(float_format="{:,.0f}".format), *self.notes])

    def _repr_html_(self) -> str:
        text = "\n".join([self._heading(), *self.notes])
        return as_html(text, self.summary(), converged=self.convergence.converged)

    def _heading(self) -> str:
        return marked(f"Capital {at_date(self.valuation_date)}", self.simulated, self.convergence.converged)


@shows_progress("Capital")
@keeps_notes
def solvency_capital(
    fit: BookBasis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    assumptions: AssumptionsSource = None,
    discount: Discount | None = None,
    valuation_date: Date | None = None,
    lapse: ByPolicyYear | None = None,
    events: EventsOption = "auto",
    assets: float = 0.0,
    coupon: float | None = None,
    pandemic: Pandemic | bool | None = None,
    closure: ClosureSource = "converging",
    extrapolate: bool = False,
    unit: float | None = None,
    draws: int | None = None,
    progress: bool = True,
    regime: str | None = None,
    risk_free: Discount | None = None,
) -> Capital:
    """The distribution of the loss of own funds over the coming year, mixed exactly over the draws.

    loss = A (1 − D (1 + c)) − BEL + Σᵢ Sᵢ + Σᵢ Nᵢ (Tᵢ − Sᵢ), where D discounts for a year, Sᵢ and Tᵢ are the
    present values of policy i if its life survives or dies in the year, and the deaths Nᵢ are independent
    given the gamma factors.

    Parameters
    ----------
    fit
        A fit, or any mortality that `best_estimate` takes. An SCR needs 200 draws or more.
    policies, year, assumptions, discount, valuation_date, lapse, closure, extrapolate
        As in `best_estimate`.
    events, pandemic, unit, draws, progress
        As in `portfolio_loss`.
    assets, coupon
        A and c, the nominal and coupon of the paper's one-year bond. The default coupon is the one-year
        rate, with which the bond gains and loses nothing.
    regime
        Of the risk margin: "eu", "eu-2027" or "uk". By default the UK's for its curve, and otherwise the
        EU's on the valuation date.
    risk_free
        The risk margin's interest rates, if the discount has an adjustment that `read_curve` did not add.

    Returns
    -------
    Capital
        The SCR and its parts, the standard formula and the risk margin, in money at the valuation date.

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
    options = ValuationOptions(
        year=year,
        valuation_date=valuation_date,
        assumptions=with_discount(as_assumptions(assumptions, discount, lapse, pandemic, book.currency)),
        closure=as_closure(closure),
        extrapolate=extrapolate,
    )
    aggregator = Aggregator(unit, events, pooled=True)
    if draws is not None:
        fit = fit.thin(draws)
    valuation = Valuation.of(fit, book, options)
    last_year = valuation.as_of.year + valuation.values.years - 1
    warn_of_ranges(fit, np.array(last_year), "capital")
    bond = 0.0 if coupon is None else assets * (1 - valuation.values.factors[STEPS] * (1 + coupon))
    pandemic_years = PandemicYears.of(options.assumptions.pandemic, fit)
    net = _capital(fit, valuation, bond, aggregator, pandemic_years)
    net = _with_margin(net, regime, basic_curve)
    gross = valuation.before_reinsurance()
    if gross is None:
        return net
    # There is one risk margin, and it is net of reinsurance.
    whole = _capital(fit, gross, bond, aggregator, pandemic_years, net)
    return replace(net, gross=replace(whole, regime=net.regime, _margin_run_off=net._margin_run_off))  # noqa: SLF001


def _with_margin(capital: Capital, regime: str | None, risk_free: Curve | None) -> Capital:
    """With the risk margin's regime, and the run-off of the SCR at the basic risk-free rates."""
    basis = capital._basis  # noqa: SLF001
    regime = regime or ("uk" if basis.curve.currency == "GBP" else regime_at(capital.valuation_date))
    note(SCOPE)
    note(regime_note(regime))
    run_off = capital.scr_by_year
    risk_free = (risk_free or basis.curve).basic or risk_free
    if risk_free is not None:
        risk_free.check(basis.valuation.book.currency, capital.valuation_date)
        run_off = charges_by_year(basis.valuation.values.discounted_at(risk_free), basis.q)
    return replace(capital, regime=regime, _margin_run_off=run_off)


class _OneYearLoss(NamedTuple):
    """The ``total`` loss; the mixture of the ``ordinary`` years, without a pandemic; the kind of deaths."""

    total: ecrp.Distribution
    ordinary: ecrp.Mixture
    events: Events


def _capital(
    fit: Projection,
    valuation: Valuation,
    bond: float,
    aggregator: Aggregator,
    pandemic_years: PandemicYears | None,
    net: Capital | None = None,
) -> Capital:
    """All the figures of one valuation, net or gross, but for the risk margin.

    ``bond`` is the certain loss on the assets. A gross valuation has the ``net`` one's expense charge.
    """
    view = _view(fit, valuation, bond)
    run_off = None
    if view.run_off:
        # On a copy, so that the large arrays that it caches are freed at once.
        run_off = _one_year_loss(replace(view.run_off), aggregator, pandemic_years).total
    known_rates = _one_year_loss(view.funds.averaged(), aggregator, None).total
    year = _one_year_loss(view.funds, aggregator, pandemic_years, OWN_FUNDS)
    scr = year.total.quantile(LEVEL)
    error = _monte_carlo_error(year, view)
    warn_if_rough(OWN_FUNDS if view.not_scr else "SCR", fit.draws, error, scr - year.total.mean())
    means = view.funds.totals
    today = view.run_off or view.funds
    basis = Basis(fit, valuation, today.mean_probabilities(), float(today.totals.mean()))
    return Capital(
        value_at_risk=scr,
        scr_without_parameter_risk=known_rates.quantile(LEVEL),
        scr_assumptions=float(np.quantile(means, LEVEL) - means.mean()),
        scr_run_off=None if run_off is None else run_off.quantile(LEVEL),
        monte_carlo_error=error,
        best_estimate=basis.best_estimate,
        _by_year=net.scr_by_year if net else charges_by_year(valuation.values, basis.q),
        _is_net=net is None,
        distribution=year.total,
        distribution_without_parameter_risk=known_rates,
        year=valuation.as_of.year,
        view=view.name,
        draws=fit.draws,
        notes=(),
        simulated=is_simulated(fit),
        convergence=resting_on(fit, valuation.options.closure).convergence,
        _funds=view.funds,
        _basis=basis,
        _lifetime=year.total if run_off is None else run_off,
        _pandemic_years=pandemic_years,
        scr_pandemic=scr - year.ordinary.predictive.quantile(LEVEL) if pandemic_years else None,
        scr_own_experience=mis_estimation(
            fit, means if view.first_year_totals is None else view.first_year_totals
        ),
        best_estimate_error=valuation.best_estimate_error(fit, today.totals, today.expected_curves),
        events=year.events,
        _not_scr=view.not_scr,
        valuation_date=valuation.as_of.date,
    )


def _view(fit: Projection, valuation: Valuation, bond: float) -> View:
    weights = valuation.values.lives.weights(fit, valuation.as_of.year)
    variances = fit.variances().values.reshape(fit.draws, -1)
    at_risk: AtRisk | None = None

    def funds_of(source: Projection) -> OwnFunds:
        nonlocal at_risk  # all futures share the first one's entries
        first_year, alive = valuation.first_year_apart(source)
        if at_risk is None:
            at_risk = AtRisk.of(valuation, first_year.mean(axis=0))
        return OwnFunds(at_risk, first_year, alive, weights, variances, bond)

    return choose_view(fit, funds_of)


def _one_year_loss(
    funds: OwnFunds, aggregator: Aggregator, pandemic_years: PandemicYears | None, figure: str | None = None
) -> _OneYearLoss:
    """The distribution of the year's loss of own funds. A note on the kind of deaths names the ``figure``."""
    ordinary, events = aggregator.mixture(funds.portfolio(), float(funds.totals.var()), figure)
    total = ordinary.predictive
    if pandemic_years:
        total = ordinary.with_rare(funds.portfolio(pandemic_years), pandemic_years.pandemic.frequency)
    return _OneYearLoss(total, ordinary, events)


def _monte_carlo_error(year: _OneYearLoss, view: View) -> float:
    """The SCR's standard error: that of the mixture over the draws, and that of the revision's spread."""
    total = year.total
    of_mixture = replace(year.ordinary, predictive=total).monte_carlo_error(LEVEL)
    # The revision's part of the tail rests on every replicate of next year's data.
    revised = min(view.revision_variance / max(view.funds.totals.var(), 1e-300), 1.0)
    of_mixture *= np.sqrt(1 - revised + revised / view.replicates)
    # An error in the spread of the means moves the SCR in proportion to their share of the whole spread.
    margin = total.quantile(LEVEL) - total.mean()
    slope = margin * view.funds.totals.std() / max(total.std() ** 2, 1e-300)
    return float(np.hypot(of_mixture, slope * view.revision_error))
