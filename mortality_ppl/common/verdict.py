"""Whether a fit can be trusted, and what to try if not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from mortality_ppl.errors import FROM_A_FAILED_FIT, ConvergenceWarning
from mortality_ppl.notes import Note, note

COLUMNS = ("r_hat", "ess_bulk", "ess_tail")
NOT_THE_DRAWS = "The model does not suit these data, so more draws will not help."
"""How the advice on an implausible fit begins."""


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """The verdict on a fit: R-hat ≤ 1.01, bulk and tail ESS ≥ 400 for every parameter, no divergence.

    Each chain of NUTS also needs an E-BFMI of 0.3, and at most 5% of its trajectories at the greatest depth.

    Laplace's draws form no chains, so they are judged by their estimated distance from the posterior: no
    mean off by more than 0.2 standard deviations, no spread by more than 15% and no skewness by 0.4.
    With a stochastic trend that is asked of the rates and shares, and otherwise of every parameter.

    However it was made, the fit must also be plausible. It fails if it misses the death rates of its last
    three ordinary years by over 10%, beyond their noise; if its factors take up the trend; if its forecast
    starts with a jump of over 20%; if a variance lies far outside its prior; or if its life expectancy 30
    years on is one that no population could have.

    Attributes
    ----------
    table
        R-hat and the ESS of each parameter, the worst R-hat first. Empty without Markov chains.
    divergences
        The number of divergent draws.
    problems
        One sentence for each failed criterion.
    advice
        The likely causes, and what to try.
    approximation
        For Laplace's draws, the largest errors: of a mean, in standard deviations, and of a spread.
    statement
        The verdict in the model's own words, if it has converged.
    bfmi
        The lowest E-BFMI of a chain. None if the sampler gave no energies.
    cut_short
        The highest share of a chain's trajectories that reached the greatest tree depth, or None.
    """

    table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=list(COLUMNS), dtype=float))
    divergences: int = 0
    problems: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    approximation: tuple[float, float] | None = None
    statement: str = ""
    bfmi: float | None = None
    cut_short: float | None = None

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def implausible(self) -> bool:
        """Whether the model itself fails on these data, so that no sampler would do better."""
        return any(text.startswith(NOT_THE_DRAWS) for text in self.advice)

    @property
    def r_hat(self) -> float:
        """The highest R-hat."""
        return float(self.table["r_hat"].max())

    @property
    def ess_bulk(self) -> float:
        """The lowest bulk ESS."""
        return float(self.table["ess_bulk"].min())

    @property
    def ess_tail(self) -> float:
        """The lowest tail ESS."""
        return float(self.table["ess_tail"].min())

    @property
    def note(self) -> Note:
        """The verdict in words."""
        if not self.problems:
            return Note(repr(self), caution=False)
        failure = "NOT converged to a plausible result" if self.implausible else "NOT converged"
        return Note(f"The fit has {failure}; do not rely on its numbers.", *self.problems, *self.advice)

    def resting_on(self, other: Convergence, name: str) -> Convergence:
        """This verdict, failed too if the ``other`` has: that of the ``name``, such as "the reference"."""
        if other.converged:
            return self
        problem = Note(f"In {name}:", other.note)
        return self if problem in self.problems else replace(self, problems=(*self.problems, problem))

    def warn(self) -> None:
        """Give a `ConvergenceWarning` unless the fit has converged. Everything that uses a fit calls this."""
        if self.problems:
            note(self.note, ConvergenceWarning)

    def __repr__(self) -> str:
        if self.problems:
            return str(self.note)
        if self.statement:
            return self.statement
        if self.approximation:
            mean_error, spread_error = self.approximation
            return (
                "Converged: Laplace's approximation is estimated to miss no mean by more than "
                f"{mean_error:.2f} standard deviations, and no spread by more than "
                f"{spread_error:.0%}."
            )
        if self.table.empty:
            return "A point estimate: it carries no parameter uncertainty."
        energy = "" if self.bfmi is None else f"E-BFMI at least {self.bfmi:.2f}, "
        return (
            f"Converged: R-hat at most {self.r_hat:.3f}, bulk ESS at least {self.ess_bulk:,.0f}, "
            f"tail ESS at least {self.ess_tail:,.0f}, {energy}no divergence."
        )


def verdict_in(attrs: Mapping[Any, Any]) -> Convergence:
    """Of rates or a life table, which are marked if they come from a fit that has failed."""
    if attrs.get("converged", 1) and FROM_A_FAILED_FIT not in attrs.get("notes", ()):
        return Convergence()
    return Convergence(problems=(FROM_A_FAILED_FIT,))
