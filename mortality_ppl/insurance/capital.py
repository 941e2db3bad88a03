"""The Solvency II capital for mortality and longevity risk."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.data.container.policies import Policies, group_labels
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.display import as_html, marked
from mortality_ppl.forecast.deaths import steer
from mortality_ppl.forecast.single_ages import Closure
from mortality_ppl.insurance.contracts import Contracts
from mortality_ppl.insurance.discount import Discount, discount_factors
from mortality_ppl.insurance.liabilities import warn_if_outlived
from mortality_ppl.insurance.lives import MAX_AGE, Lives, survival, valuation_year
from mortality_ppl.insurance.own_funds import LEVEL, OwnFunds
from mortality_ppl.insurance.pandemic import Outbreaks, Pandemic, chosen_pandemic
from mortality_ppl.insurance.precision import warn_if_rough
from mortality_ppl.insurance.standard_formula import standard_formula
from mortality_ppl.insurance.views import choose_view
from mortality_ppl.notes import Note, keep, keeps_notes
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.table import Basis, as_projection
from mortality_ppl.projection.verdict import Convergence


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
        return pd.Series(rows, name="amount", dtype=float).dropna().rename_axis("measure").to_frame()

    @keeps_notes
    def contributions(self, by: str | ArrayLike = "product") -> pd.DataFrame:
        """Each group's exact part of the ``scr`` and of the expected shortfall beyond it.

        ``by`` is a column of the policies, or a label for each. The bond's part, if any, has a row too.
        """
        self.convergence.warn()
        labels = group_labels(self._book, by)
        parts = ecrp.contributions(
            self._funds.by_life(self._outbreaks), LEVEL, self.distribution.unit, "fourier"
        )
        keep(parts.notes)
        table = parts.by_group(labels).to_dataframe().rename(columns={"value_at_risk": "scr"})
        # The rounding of the shifts belongs to no policy, and is less than one unit.
        table += (
            table.abs() / table.abs().sum().replace(0, 1) * [float(x) for x in parts.unallocated.values()]
        )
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
        return marked(f"Capital for {self.year}", self.simulated, self.convergence.converged)


@keeps_notes
def solvency_capital(
    fit: Basis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    discount: Discount,
    assets: float = 0.0,
    coupon: float | None = None,
    pandemic: Pandemic | bool | None = None,
    closure: Closure = "kannisto",
    extrapolate: bool = False,
    unit: float | None = None,
    draws: int | None = None,
    progress: bool = False,
) -> Capital:
    """The distribution of the loss of own funds over ``year``, mixed exactly over the draws.

    loss = A (1 − D (1 + c)) − BEL + Σᵢ Sᵢ + Σᵢ Nᵢ (Tᵢ − Sᵢ), where D discounts for a year, Sᵢ and Tᵢ are the
    present values of policy i if its life survives or dies in the year, and the deaths Nᵢ are Poisson
    given the gamma factors. `best_estimate` and `portfolio_loss` document the other options.

    Parameters
    ----------
    assets, coupon
        A and c, the nominal and coupon of the paper's one-year bond. The default coupon is the one-year
        rate, with which the bond gains and loses nothing.
    """
    if not np.isfinite([assets, coupon or 0.0]).all() or not -1 < (coupon or 0.0) < 1:
        raise ValueError("assets must be finite, and coupon a rate such as 0.02")
    fit = as_projection(fit)
    book, year = as_policies(policies), valuation_year(fit, year)
    fit = fit if draws is None else fit.thin(draws)
    lives = Lives.fitted(book, fit.data, extrapolate)
    contracts = Contracts.of(book, lives.cell, MAX_AGE)
    warn_if_outlived(
        book, contracts, fit.final_age, lambda: lives.from_fit(fit, year, contracts.years, closure)
    )
    factors = discount_factors(discount, contracts.years)
    bond = 0.0 if coupon is None else assets * (1 - factors[1] * (1 + coupon))

    steer(fit, np.array(year + contracts.years - 1), "capital")
    weights, variances = lives.in_groups(fit.weights(year)), fit.variances().values.reshape(fit.draws, -1)

    def funds_of(source: Projection) -> OwnFunds:
        q = lives.from_fit(source, year, contracts.years, closure)
        certain = q[..., 0] >= 1  # as at the highest age, where a Poisson count would invent a risk
        first, q[..., 0] = np.where(certain, 0.0, q[..., 0]), certain
        return OwnFunds(contracts, factors, first, survival(q), weights, variances, bond)

    view = choose_view(fit, year, funds_of)
    funds = view.funds
    keep([Note(view.description, caution=False)])
    assumed = chosen_pandemic(pandemic, fit)
    outbreaks, run_off = Outbreaks(assumed, fit.draws) if assumed else None, None
    if view.run_off:
        run_off = view.run_off.with_pandemic(view.run_off.aggregate(unit, progress), outbreaks).quantile(
            LEVEL
        )
    ordinary = funds.aggregate(unit, progress)
    mixture = replace(ordinary, predictive=funds.with_pandemic(ordinary, outbreaks))
    total, means = mixture.predictive, mixture.mean().values
    plain = funds.averaged().aggregate(unit, False).predictive
    # An error in the spread of the means moves the SCR in proportion to their share of the whole spread.
    share = (total.quantile(LEVEL) - total.mean()) * means.std() / max(total.std() ** 2, 1e-300)
    scr, error = (
        total.quantile(LEVEL),
        float(np.hypot(mixture.monte_carlo_error(LEVEL), share * view.revision_error)),
    )
    warn_if_rough("SCR", fit.draws, error, scr - total.mean())
    return Capital(
        scr=scr,
        scr_without_parameter_risk=plain.quantile(LEVEL),
        scr_assumptions=float(np.quantile(means, LEVEL) - means.mean()),
        scr_run_off=run_off,
        monte_carlo_error=error,
        best_estimate=float(contracts.count @ funds.best_estimates),
        standard_formula=standard_formula(contracts, funds.mean_probabilities(), factors),
        distribution=total,
        distribution_without_parameter_risk=plain,
        year=year,
        view=view.name,
        draws=fit.draws,
        notes=(),
        simulated=fit.data.simulated,
        convergence=fit.convergence,
        _funds=funds,
        _book=book,
        _outbreaks=outbreaks,
        scr_pandemic=scr - ordinary.predictive.quantile(LEVEL) if outbreaks else None,
    )
