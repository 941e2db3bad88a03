"""The capital and its parts, as `solvency_capital` gives them."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import ClassVar

import pandas as pd
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.common.display import as_html, marked
from mortality_ppl.data.container.policies import Policies, group_labels
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.insurance.losses.aggregation import LEVEL, Events
from mortality_ppl.insurance.losses.pandemic import Outbreaks
from mortality_ppl.insurance.valuation.dating import at_date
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
    best_estimate_error
        The same for ``best_estimate``.
    scr_own_experience
        For an `experience_model`: the capital if the portfolio's true level and shape became known within the
        year. It is not a part of ``scr``, which in the one-year view holds what one year's deaths reveal.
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
    best_estimate_error: float = float("nan")
    scr_own_experience: float | None = None

    level: ClassVar[float] = LEVEL

    @keeps_notes
    def summary(self) -> pd.DataFrame:
        """Every figure, by name. The parts after the SCR add up to it."""
        self.convergence.warn()
        diversification = self.scr - self.scr_without_parameter_risk - self.scr_assumptions
        diversification -= self.scr_pandemic or 0
        rows = {
            "Best estimate": self.best_estimate,
            "SCR, one-year view" if self.view == "one-year" else "SCR": self.scr,
            "Experience variance (SCR without parameter risk)": self.scr_without_parameter_risk,
            "Change in assumptions": self.scr_assumptions,
            "Next pandemic": self.scr_pandemic,
            "Diversification": diversification,
            "Monte Carlo error of the SCR": self.monte_carlo_error,
            "Monte Carlo error of the best estimate": self.best_estimate_error,
            "Mis-estimated own experience, in run-off": self.scr_own_experience,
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
