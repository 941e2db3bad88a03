"""The Solvency II capital for mortality and longevity risk."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.data.reading import Source
from mortality_ppl.display import as_html
from mortality_ppl.errors import ForecastWarning, warn
from mortality_ppl.forecast.deaths import band_cautions
from mortality_ppl.forecast.single_ages import Closure
from mortality_ppl.inference.convergence import Convergence
from mortality_ppl.inference.forecaster import Forecaster
from mortality_ppl.insurance import revision
from mortality_ppl.insurance.contracts import Contracts
from mortality_ppl.insurance.discount import Discount, discount_factors
from mortality_ppl.insurance.lives import MAX_AGE, Lives, survival, valuation_year
from mortality_ppl.insurance.own_funds import LEVEL, OwnFunds
from mortality_ppl.insurance.policies import Policies, as_policies
from mortality_ppl.insurance.precision import warn_if_rough
from mortality_ppl.insurance.standard_formula import standard_formula

_VIEWS = {
    "paper": "The paper's view: the year's deaths, and a best estimate that moves to the true parameters.",
    "one-year": "One-year view: the year's deaths, and what one more year of data changes in the best "
    "estimate. In the run-off view the whole future of the rates becomes known within the year.",
    "point": "One draw: these figures include no parameter risk and no change in assumptions.",
}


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
    monte_carlo_error
        The standard error that the finite number of draws leaves in ``scr``; NaN for one draw.
    standard_formula
        The mortality, longevity and catastrophe charges, and the three combined.
    distribution, distribution_without_parameter_risk
        Of the loss.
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

    level: ClassVar[float] = LEVEL

    def summary(self) -> pd.DataFrame:
        """Every figure, by name. The three parts after the SCR add up to it."""
        self.convergence.warn()
        rows = {
            "Best estimate": self.best_estimate,
            "SCR, one-year view" if self.view == "one-year" else "SCR": self.scr,
            "Experience variance (SCR without parameter risk)": self.scr_without_parameter_risk,
            "Change in assumptions": self.scr_assumptions,
            "Diversification": self.scr - self.scr_without_parameter_risk - self.scr_assumptions,
            "Monte Carlo error of the SCR": self.monte_carlo_error,
            "Capital in the run-off view": self.scr_run_off,
            **{f"Standard formula, {name}": charge for name, charge in self.standard_formula.items()},
        }
        return pd.Series(rows, name="amount", dtype=float).dropna().rename_axis("measure").to_frame()

    def contributions(self, by: str | ArrayLike = "product") -> pd.DataFrame:
        """Each group's exact part of the ``scr`` and of the expected shortfall beyond it.

        ``by`` is a column of the policies, or a label for each. The bond's part, if any, has a row too.
        """
        self.convergence.warn()
        labels = self._book._labels(by)
        parts = ecrp.contributions(
            self._funds.portfolio(by_life=True), LEVEL, self.distribution.unit, "fourier"
        )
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
        failed = " (the fit has NOT converged)" * (not self.convergence.converged)
        return f"Capital for {self.year}" + " (simulated data)" * self.simulated + failed


def solvency_capital(
    fit: Forecaster,
    policies: Policies | Source,
    year: int | None = None,
    *,
    discount: Discount,
    assets: float = 0.0,
    coupon: float | None = None,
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
    book, year = as_policies(policies), valuation_year(fit, year)
    fit = fit if draws is None else fit.thin(draws)
    view = "point" if fit._draws == 1 else "one-year" if fit._wanders else "paper"
    if view == "one-year" and fit._draws < revision.FEWEST_DRAWS:
        raise ValueError(f"the one-year view needs at least {revision.FEWEST_DRAWS} draws")
    lives = Lives.fitted(book, fit.data, extrapolate)
    contracts = Contracts.of(book, lives.cell, MAX_AGE)
    factors = discount_factors(discount, contracts.years)
    bond = 0.0 if coupon is None else assets * (1 - factors[1] * (1 + coupon))

    def curves(source: Forecaster) -> tuple[np.ndarray, np.ndarray]:
        """q in the first year, and survival given that the first year is survived."""
        q = lives.from_fit(source, year, contracts.years, closure)
        certain = q[..., 0] >= 1  # as at the highest age, where a Poisson count would invent a risk
        first, q[..., 0] = np.where(certain, 0.0, q[..., 0]), certain
        return first, survival(q)

    weights, variances = lives.in_groups(fit.weights(year)), fit.variances().values.reshape(fit._draws, -1)
    funds = OwnFunds(contracts, factors, *curves(fit), weights, variances, bond)
    run_off, revision_error = None, 0.0
    if view == "one-year":
        run_off = funds.aggregate(unit, progress).predictive.quantile(LEVEL)
        seen = max(year, fit._next_year)
        # Later surprises have nothing to do with that year's data, and would only blur the regression.
        calm = curves(fit._central(after=seen - fit._next_year + 1))[1]
        change, revision_error = revision.revise(calm, funds.totals(calm), revision.signals(fit, seen))
        funds = replace(funds, alive=np.add(change, funds.alive.mean(axis=0), out=change))
    mixture = funds.aggregate(unit, progress)
    total, means = mixture.predictive, mixture.mean().values
    plain = funds.averaged().aggregate(unit, False).predictive
    # An error in the spread of the means moves the SCR in proportion to their share of the whole spread.
    revision_error *= (total.quantile(LEVEL) - total.mean()) * means.std() / max(total.std() ** 2, 1e-300)
    scr, error = total.quantile(LEVEL), float(np.hypot(mixture.monte_carlo_error(LEVEL), revision_error))
    rough = warn_if_rough("SCR", fit._draws, error, scr - total.mean())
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
        view=view,
        draws=fit._draws,
        notes=(_VIEWS[view], *_cautions(fit, year, contracts.years), *rough),
        simulated=fit.data.simulated,
        convergence=fit.convergence,
        _funds=funds,
        _book=book,
    )


def _cautions(fit: Forecaster, year: int, years: int) -> list[str]:
    notes = band_cautions(fit, year + years - 1)
    if fit._wanders and year > fit._next_year:
        notes.append(
            f"The data end in {fit._next_year - 1}, so the year's news includes all that has happened since, "
            "and the SCR is too high."
        )
    for note in notes:
        warn(note, ForecastWarning)
    return notes
