"""The Solvency II capital for mortality and longevity risk."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.common.display import as_html, marked
from mortality_ppl.data.container.policies import Policies, group_labels
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.table import Basis, as_projection
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.forecast.deaths import steer
from mortality_ppl.forecast.single_ages import Closure
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.insurance.capital.standard_formula import standard_formula
from mortality_ppl.insurance.capital.views import View, choose_view
from mortality_ppl.insurance.losses.aggregation import LEVEL, Aggregator, Deaths, Events
from mortality_ppl.insurance.losses.at_risk import AtRisk
from mortality_ppl.insurance.losses.pandemic import Outbreaks, Pandemic, chosen_pandemic
from mortality_ppl.insurance.losses.precision import warn_if_rough
from mortality_ppl.insurance.valuation.book import Valuation
from mortality_ppl.insurance.valuation.contracts import Lapse
from mortality_ppl.insurance.valuation.dating import Date, Moment, at_date
from mortality_ppl.insurance.valuation.discount import Discount
from mortality_ppl.insurance.valuation.lives import survival
from mortality_ppl.notes import keeps_notes


@dataclass(frozen=True, eq=False, repr=False)
class Capital:
    """The 99.5% quantile of one year's loss of basic own funds, in money at the valuation date.

    Attributes
    ----------
    scr
        With parameter risk. ``view`` is "paper", "one-year" for a trend that wanders, or "point" for one
        draw.
    scr_without_parameter_risk
        With the mean rates known for sure: the experience variance alone.
    scr_assumptions
        Of the change in assumptions alone.
    scr_run_off
        For a trend that wanders: if its whole future became known within the year. Otherwise None.
    scr_pandemic
        What the next pandemic adds to ``scr``; None if it is left out.
    monte_carlo_error
        The standard error that the finite number of draws leaves in ``scr``; NaN for one draw.
    standard_formula
        The mortality, longevity and catastrophe charges, and the three combined.
    distribution, distribution_without_parameter_risk
        Of the loss.
    events
        "poisson", or "bernoulli" where each life dies at most once.
    valuation_date
        None if a life table without years was given no date.
    gross
        The same before reinsurance; None if there is none.
    notes
        All that was assumed or warned of, from the files to these figures.
    """

    scr: float
    scr_without_parameter_risk: float
    scr_assumptions: float
    scr_run_off: float | None
    monte_carlo_error: float
    best_estimate: float
    standard_formula: pd.Series
    distribution: ecrp.Distribution
    distribution_without_parameter_risk: ecrp.Distribution
    year: int
    view: str
    draws: int
    notes: tuple[str, ...]
    simulated: bool
    convergence: Convergence
    _funds: OwnFunds
    _book: Policies
    _outbreaks: Outbreaks | None = None
    scr_pandemic: float | None = None
    events: Events = "poisson"
    valuation_date: datetime.date | None = None
    gross: Capital | None = None

    level: ClassVar[float] = LEVEL

    @keeps_notes
    def summary(self) -> pd.DataFrame:
        """Every figure, by name. The parts after the SCR add up to it."""
        self.convergence.warn()
        rows = {
            "Best estimate": self.best_estimate,
            "SCR, one-year view" if self.view == "one-year" else "SCR": self.scr,
            "Experience variance (SCR without parameter risk)": self.scr_without_parameter_risk,
            "Change in assumptions": self.scr_assumptions,
            "Next pandemic": self.scr_pandemic,
            "Diversification": self.scr
            - self.scr_without_parameter_risk
            - self.scr_assumptions
            - (self.scr_pandemic or 0),
            "Monte Carlo error of the SCR": self.monte_carlo_error,
            "Capital in the run-off view": self.scr_run_off,
            **{f"Standard formula, {name}": charge for name, charge in self.standard_formula.items()},
        }
        if self.gross:
            rows |= {"Best estimate, gross": self.gross.best_estimate, "SCR, gross": self.gross.scr}
        return pd.Series(rows, name="amount", dtype=float).dropna().rename_axis("measure").to_frame()

    @keeps_notes
    def contributions(self, by: str | ArrayLike = "product") -> pd.DataFrame:
        """Each group's exact part of the ``scr`` and of the expected shortfall beyond it.

        ``by`` is a column of the policies, or a label for each. The bond's part, if any, has a row too.
        """
        self.convergence.warn()
        labels = group_labels(self._book, by)
        if labels.shape != (len(self._book),):
            raise ValueError(
                f"by has the shape {labels.shape}: give a label for each of {len(self._book)} policies"
            )
        parts = self._funds.contributions(self._outbreaks, self.distribution.unit_at(LEVEL), self.events)
        measures = {"scr": self.scr, "expected_shortfall": self.distribution.expected_shortfall(LEVEL)}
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


@keeps_notes
def solvency_capital(
    fit: Basis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    discount: Discount,
    valuation_date: Date | None = None,
    lapse: Lapse = 0.0,
    events: Deaths = "auto",
    assets: float = 0.0,
    coupon: float | None = None,
    pandemic: Pandemic | bool | None = None,
    closure: Closure = "converging",
    extrapolate: bool = False,
    unit: float | None = None,
    draws: int | None = None,
    progress: bool = False,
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
    fit, book = as_projection(fit), as_policies(policies)
    aggregator, moment = (
        Aggregator(unit, events, pooled=True, progress=progress),
        Moment.of(fit, year, valuation_date),
    )
    fit = fit if draws is None else fit.thin(draws)
    valuation = Valuation.of(fit, book, moment, discount, lapse, closure, extrapolate)
    steer(fit, np.array(moment.year + valuation.values.years - 1), "capital")
    bond = 0.0 if coupon is None else assets * (1 - valuation.one_year_factor * (1 + coupon))
    assumed = chosen_pandemic(pandemic, fit)
    outbreaks = Outbreaks(assumed, fit.draws) if assumed else None
    net = _capital(fit, valuation, _view(fit, valuation, bond), aggregator, outbreaks)
    if (gross := valuation.before_reinsurance()) is None:
        return net
    return replace(net, gross=_capital(fit, gross, _view(fit, gross, bond), aggregator, outbreaks))


def _view(fit: Projection, valuation: Valuation, bond: float) -> View:
    weights = valuation.values.lives.in_groups(fit.weights(valuation.moment.year))
    variances, shared = fit.variances().values.reshape(fit.draws, -1), list[AtRisk]()

    def funds_of(source: Projection) -> OwnFunds:
        q = valuation.probabilities(source)
        certain = q[..., 0] >= 1  # as at the highest age, where a Poisson count would invent a risk
        first, q[..., 0] = np.where(certain, 0.0, q[..., 0]), certain
        if not shared:
            shared.append(AtRisk.of(valuation, first.mean(axis=0)))
        return OwnFunds(shared[0], first, survival(q), weights, variances, bond)

    return choose_view(fit, funds_of)


def _capital(
    fit: Projection, valuation: Valuation, view: View, aggregator: Aggregator, outbreaks: Outbreaks | None
) -> Capital:
    def year_of(funds: OwnFunds, struck: Outbreaks | None, figure: str | None = None) -> tuple[Any, ...]:
        """The whole distribution, the ordinary years' mixture, and the kind of deaths."""
        ordinary, events = aggregator.mixture(funds.portfolio(), float(funds.totals.var()), figure)
        if struck is None:
            return ordinary.predictive, ordinary, events
        return (
            ordinary.with_rare(funds.portfolio(struck), struck.pandemic.frequency),
            ordinary,
            events,
        )

    funds, today = view.funds, view.run_off or view.funds
    run_off = year_of(replace(view.run_off), outbreaks)[0].quantile(LEVEL) if view.run_off else None
    plain = year_of(funds.averaged(), None)[0]
    total, ordinary, events = year_of(funds, outbreaks, "SCR")
    scr, means = total.quantile(LEVEL), funds.totals
    # An error in the spread of the means moves the SCR in proportion to their share of the whole spread.
    share = (scr - total.mean()) * means.std() / max(total.std() ** 2, 1e-300)
    error = float(
        np.hypot(replace(ordinary, predictive=total).monte_carlo_error(LEVEL), share * view.revision_error)
    )
    warn_if_rough("SCR", fit.draws, error, scr - total.mean())
    return Capital(
        scr=scr,
        scr_without_parameter_risk=plain.quantile(LEVEL),
        scr_assumptions=float(np.quantile(means, LEVEL) - means.mean()),
        scr_run_off=run_off,
        monte_carlo_error=error,
        best_estimate=float(today.totals.mean()),
        standard_formula=standard_formula(valuation.values, today.mean_probabilities()),
        distribution=total,
        distribution_without_parameter_risk=plain,
        year=valuation.moment.year,
        view=view.name,
        draws=fit.draws,
        notes=(),
        simulated=fit.data.simulated,
        convergence=fit.convergence,
        _funds=funds,
        _book=valuation.book,
        _outbreaks=outbreaks,
        scr_pandemic=scr - ordinary.predictive.quantile(LEVEL) if outbreaks else None,
        events=events,
        valuation_date=valuation.moment.date,
    )
