"""The capital and its parts, as `solvency_capital` gives them."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field, replace
from typing import ClassVar

import pandas as pd
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.common.display import as_html, marked
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.policies import group_labels
from mortality_ppl.insurance.capital.margins import REGIMES, Regime, risk_adjustment
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.insurance.capital.revaluation import Basis, analysis_of_change, sensitivities
from mortality_ppl.insurance.capital.views import Shortfall
from mortality_ppl.insurance.losses.aggregation import LEVEL, OWN_FUNDS, Events
from mortality_ppl.insurance.losses.at_risk import Outbreaks
from mortality_ppl.insurance.valuation.dating import at_date
from mortality_ppl.notes import Note, keeps_notes


@dataclass(frozen=True, eq=False, repr=False)
class Capital:
    """The 99.5% quantile of one year's loss of basic own funds, in money at the valuation date.

    Attributes
    ----------
    value_at_risk
        That quantile, with any parameter risk. It is the `scr` if `is_scr`. ``view`` is "paper", "one-year"
        for a trend that wanders, or "point" for one draw.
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
        The mortality, longevity, catastrophe, lapse and expense charges, and the five combined.
    scr_by_year
        The same at the start of each year from 0, in that year's money, with the three lapse
        shocks. "discount" is the factor from the year's end to today.
    regime
        That of the `risk_margin`: "eu", "eu-2027" or "uk".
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

    value_at_risk: float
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
    _basis: Basis
    _lifetime: ecrp.Distribution
    _outbreaks: Outbreaks | None = None
    scr_pandemic: float | None = None
    events: Events = "poisson"
    valuation_date: datetime.date | None = None
    gross: Capital | None = None
    best_estimate_error: float = float("nan")
    scr_own_experience: float | None = None
    scr_by_year: pd.DataFrame = field(default_factory=pd.DataFrame)
    regime: str = "eu"
    _held: pd.DataFrame | None = None
    """The run-off that the risk margin rests on, where that is not ``scr_by_year``."""
    _short_of: Shortfall | None = None

    level: ClassVar[float] = LEVEL

    @property
    def is_scr(self) -> bool:
        """Whether the loss holds the rates' risk. A life table has none, and few draws miss its tail."""
        return self._short_of is None

    @property
    def scr(self) -> float:
        """The model's solvency capital requirement. It is refused unless `is_scr`."""
        if self._short_of:
            source, remedy = self._short_of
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

    @property
    def risk_margin(self) -> float:
        """The cost of holding the `standard_formula`'s SCR, net of reinsurance, until the book runs off."""
        return float(self.risk_margins[self.regime])

    @property
    def risk_margins(self) -> pd.Series:
        """By regime. The parameters of "eu-2027" and "uk" are from secondary sources."""
        margins = {name: self.risk_margin_at(**vars(regime)) for name, regime in REGIMES.items()}
        return pd.Series(margins, name="risk_margin").rename_axis("regime")

    @property
    def technical_provisions(self) -> float:
        """The best estimate and the risk margin."""
        return self.best_estimate + self.risk_margin

    def risk_margin_at(self, cost: float, decay: float = 1.0, floor: float = 0.0) -> float:
        """``cost`` × Σₜ max(``decay``ᵗ, ``floor``) × SCR(t) × D(t + 1), for a regime of your own."""
        return Regime(cost, decay, floor).margin(self.scr_by_year if self._held is None else self._held)

    @keeps_notes
    def risk_adjustment(self, level: float = 0.75) -> pd.Series:
        """IFRS 17's, at this confidence ``level``: by the risks that it covers, and their "total"."""
        self.convergence.warn()
        return risk_adjustment(level, self.standard_formula, None if self.view == "point" else self._lifetime)

    @keeps_notes
    def sensitivities(self) -> pd.DataFrame:
        """The best estimate, and its change, under other interest, mortality, lapses and expenses."""
        self.convergence.warn()
        return sensitivities(self._basis)

    @keeps_notes
    def change_since(self, previous: Capital) -> pd.DataFrame:
        """From the best estimate of a ``previous`` valuation to this one, by cause. The rows add up."""
        if not isinstance(previous, Capital):
            raise TypeError(f"previous must be a result of solvency_capital, not a {type(previous).__name__}")
        self.convergence.warn()
        previous.convergence.warn()
        return analysis_of_change(previous._basis, self._basis, (*previous.notes, *self.notes))

    @keeps_notes
    def summary(self) -> pd.DataFrame:
        """Every figure, by name. The parts after the SCR add up to it."""
        self.convergence.warn()
        diversification = self.value_at_risk - self.scr_without_parameter_risk - self.scr_assumptions
        diversification -= self.scr_pandemic or 0
        headline = "SCR, one-year view" if self.view == "one-year" else "SCR"
        if self._short_of:
            headline = f"{self.name}, from {self._short_of.source}"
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

    @keeps_notes
    def contributions(self, by: str | ArrayLike = "product") -> pd.DataFrame:
        """Each group's exact part of the ``value_at_risk`` and of the expected shortfall beyond it.

        ``by`` is a column of the policies, or a label for each. The bond's part, if any, has a row too.
        """
        self.convergence.warn()
        book = self._basis.valuation.book
        labels = group_labels(book, by)
        if labels.shape != (len(book),):
            raise ValueError(
                f"by has the shape {labels.shape}: give a label for each of {len(book)} policies"
            )
        parts = self._funds.contributions(self._outbreaks, self.distribution.unit_at(LEVEL), self.events)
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
