"""One year's total through `ecrp`: which kind of deaths to take, and what to say of its accuracy."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import ecrp
from mortality_ppl.errors import ForecastWarning
from mortality_ppl.notes import Note, Option, note, state

LEVEL = 0.995
OWN_FUNDS = "99.5% loss"
_LARGEST_ERROR = 0.05
_FEWEST_DRAWS = 10
_MOVED = 0.01
_MOVED_OF_MARGIN = 0.02

type Events = Literal["poisson", "bernoulli"]
type EventsOption = Events | Literal["auto"]


@dataclass(frozen=True)
class Aggregator:
    """The user's options for `ecrp`. ``pooled`` says that only the mixture of the draws is wanted."""

    unit: float | None
    events: EventsOption
    pooled: bool

    def __post_init__(self) -> None:
        if self.events not in ("auto", "poisson", "bernoulli"):
            raise ValueError(f"events must be 'auto', 'poisson' or 'bernoulli', not {self.events!r}")

    def _choose_events(self, portfolio: ecrp.PortfolioDraws, between: float, figure: str | None) -> Events:
        """The user's kind of deaths; for "auto", Poisson unless that moves the figure."""
        if self.events == "bernoulli":
            return "bernoulli"
        of_margin, of_figure = ecrp.poisson_error(portfolio, LEVEL, between=between)
        # A loss of own funds has the mean 0, so for the SCR the two are one.
        if figure in (OWN_FUNDS, None):
            of_figure = of_margin
        if of_margin <= _MOVED_OF_MARGIN and of_figure <= _MOVED:
            return "poisson"
        if figure and self.events == "poisson":
            text = f"Poisson deaths move the {figure} by about {of_margin:.1%} of its distance from the mean."
            state(text)
        elif figure:
            text = "Each life dies at most once. For the paper's model, pass"
            state(text, Option("events", "poisson"), ".")
        return "poisson" if self.events == "poisson" else "bernoulli"

    def mixture(
        self, portfolio: ecrp.PortfolioDraws, between: float, figure: str | None
    ) -> tuple[ecrp.Mixture, Events]:
        """The total's distribution under each draw, and the kind of deaths that was taken.

        ``between`` is the variance of the draws' means. A note names the ``figure``, if there is one.
        """
        events = self._choose_events(portfolio, between, figure)
        mixture = ecrp.aggregate_draws(
            portfolio,
            self.unit,
            "fourier" if self.pooled else None,
            events=events,
            between=between if self.pooled else 0.0,
            checks=False,
        )
        notes = repeat_notes(mixture.notes)
        return replace(mixture, predictive=replace(mixture.predictive, notes=notes), notes=notes), events


def repeat_notes(notes: Iterable[str]) -> tuple[Note, ...]:
    """Give `ecrp`'s notes as our own."""
    own = tuple(_own_note(text) for text in notes)
    for text in own:
        note(text, ecrp.ApproximationWarning)
    return own


def _own_note(text: str) -> Note:
    """Of the options that `ecrp` may advise, our users have only the unit."""
    if text.endswith("use a smaller unit"):
        return Note(text.removesuffix(" unit"), Option("unit"), ".")
    if advice := re.fullmatch(r"(.*) unit=(\S+) with method='fourier'", text):
        start, unit = advice.groups()
        return Note(start, Option("unit", float(unit)), ".")
    return Note(f"{text}.")


def warn_if_rough(measure: str, draws: int, error: float, margin: float) -> None:
    """Warn if the Monte Carlo ``error`` is large beside the measure's ``margin`` over the mean."""
    if draws == 1 or (draws >= _FEWEST_DRAWS and error <= _LARGEST_ERROR * abs(margin)):
        return
    if draws >= _FEWEST_DRAWS:
        size = f"has a standard error of {error:,.0f}"
    else:
        size = "misses much of any parameter risk"
    note(f"With {draws:,} draws the {measure} {size}, and may be too low. Use more draws.", ForecastWarning)
