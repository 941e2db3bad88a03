"""One year's total through `ecrp`: which kind of deaths to take, and the pandemic beside the ordinary
years.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import ecrp
from ecrp._checks import Events
from ecrp._parallel import Runner
from ecrp._poisson_check import NOTABLE, poisson_shift
from ecrp.aggregation import mixture_of
from ecrp.mixture import with_rare
from ecrp.portfolio import book_of
from mortality_ppl.notes import Note, note

LEVEL = 0.995
_MOVED = 0.01

type Deaths = Events | Literal["auto"]


@dataclass(frozen=True)
class Aggregator:
    """``pooled`` says that only the mixture of the draws is wanted."""

    unit: float | None
    events: Deaths
    pooled: bool
    progress: bool = False

    def __post_init__(self) -> None:
        if self.events not in ("auto", "poisson", "bernoulli"):
            raise ValueError(f"events must be 'auto', 'poisson' or 'bernoulli', not {self.events!r}")

    def _choose(self, portfolio: ecrp.PortfolioDraws, between: float, figure: str | None) -> Events:
        if self.events == "bernoulli":
            return "bernoulli"
        of_margin, of_figure = poisson_shift(book_of(portfolio), between, LEVEL)
        # A loss of own funds has the mean 0, so for the SCR the two are one.
        if of_margin <= NOTABLE and (of_margin if figure in ("SCR", None) else of_figure) <= _MOVED:
            return "poisson"
        moved = f"Poisson deaths move the {figure} by about {of_margin:.1%} of its distance from the mean."
        if figure and self.events == "poisson":
            advice = Note(f"{moved} For one death a life, leave out", python="events.", shell="--events.")
            note(advice, ecrp.ApproximationWarning)
        elif figure:
            text = f"{moved} So each life dies at most once here. For the paper's model, pass"
            note(Note(text, python="events='poisson'.", shell="--events poisson.", caution=False))
        return "poisson" if self.events == "poisson" else "bernoulli"

    def mixture(
        self, portfolio: ecrp.PortfolioDraws, between: float, figure: str | None
    ) -> tuple[ecrp.Mixture, Events]:
        """``between`` is the variance of the draws' means. A note names the ``figure``, if there is one."""
        events, runner = self._choose(portfolio, between, figure), Runner(progress=self.progress)
        book = replace(book_of(portfolio, events), between=between if self.pooled else 0.0)
        mixture = mixture_of(book, runner, self.unit, "fourier" if self.pooled else None, check_poisson=False)
        notes = repeat(mixture.notes)
        return replace(mixture, predictive=replace(mixture.predictive, notes=notes), notes=notes), events


def with_pandemic(
    ordinary: ecrp.Mixture, struck: ecrp.PortfolioDraws, chance: float, events: Events
) -> ecrp.Distribution:
    return with_rare(ordinary, book_of(struck, events), chance)


def repeat(notes: Iterable[str]) -> tuple[str, ...]:
    """Give `ecrp`'s notes on its grid as our own. Giants and the kind of deaths have better words here."""
    kept = tuple(str(text) for text in notes if getattr(text, "topic", "grid") == "grid")
    for text in kept:
        note(text, ecrp.ApproximationWarning)
    return kept
