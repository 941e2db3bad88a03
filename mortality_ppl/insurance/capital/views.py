"""The views of capital. They differ in what becomes known within the year, beside the book's own deaths."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mortality_ppl.common.blas import one_blas_thread
from mortality_ppl.fitting.projection.base import Projection, central
from mortality_ppl.forecast.coverage import reference_of
from mortality_ppl.insurance.capital import more_news, own_experience, revision
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.notes import Note, Option, note


class Shortfall(NamedTuple):
    source: str
    remedy: str


_WANDERING = Note("the draws of a fit with", Option("StochasticTrend"))


@dataclass(frozen=True)
class View:
    """The year's ``funds``, and where it differs the ``run_off``, in which all becomes known.

    ``revision_error`` is the standard error that the finite number of draws leaves in the revision's spread.
    The revisions stand for so many ``sets`` of news. ``known`` has the book's values by draw, with the fewest
    surprises. Where the loss is no SCR, ``short_of`` says what it comes from, and how to get one.
    """

    name: str
    funds: OwnFunds
    run_off: OwnFunds | None = None
    revision_error: float = 0.0
    revision_variance: float = 0.0
    sets: int = 1
    known: np.ndarray | None = None
    short_of: Shortfall | None = None


@one_blas_thread()
def choose_view(fit: Projection, funds_of: Callable[[Projection], OwnFunds]) -> View:
    """``funds_of`` gives the year's loss if the best estimate moves to each draw's own rates."""
    if fit.draws == 1:
        view = View("point", funds_of(fit), short_of=Shortfall("random deaths alone", _WANDERING))
    elif fit.draws < revision.FEWEST_DRAWS:
        view = replace(paper_view(funds_of(fit)), short_of=_too_few(revision.FEWEST_DRAWS))
    else:
        view = one_year_view(fit, funds_of) if fit.wanders else paper_view(funds_of(fit))
    if (reference := reference_of(fit)) and reference.fit.draws == 1:
        view = replace(
            view, short_of=Shortfall("rates without trend risk", Note(_WANDERING, "as the reference"))
        )
    if view.short_of:
        source, remedy = view.short_of
        note(
            Note(
                f"The 99.5% loss is no SCR, as it comes from {source}. For one, use",
                remedy,
                ".",
                caution=False,
            )
        )
    return view


def _too_few(needed: int) -> Shortfall:
    return Shortfall("too few draws", f"{needed:,} draws or more")


def paper_view(funds: OwnFunds) -> View:
    text = "The paper's view: the year's deaths, and a best estimate that moves to the true parameters."
    note(Note(text, caution=False))
    return View("paper", funds)


def one_year_view(fit: Projection, funds_of: Callable[[Projection], OwnFunds]) -> View:
    """The news is the first year after the data, however long before the valuation that lies."""
    run_off = funds_of(fit)
    # Later surprises have nothing to do with that year's data, and would only blur the regression.
    calm = funds_of(central(fit, after=1))
    totals = calm.at_risk.values.totals(calm.alive)

    def held_in(source: Projection) -> list[Projection]:
        return [population.fit for population in run_off.at_risk.values.lives.populations(source)]

    signals = revision.signals(fit, held_in(fit))
    spread = more_news.steadied(fit, held_in, totals, signals)
    revisions = spread.revisions
    if revisions.any():
        revisions = revisions * np.sqrt(
            1 + own_experience.shared_variance(fit, calm, totals) / revisions.var()
        )
    revised = revision.in_curves(calm.alive, totals, signals, revisions)
    revised += run_off.alive.mean(axis=0)
    funds = replace(run_off, alive=revised)
    text = "One-year view: the year's deaths, and what one more year of data changes in the best estimate."
    note(Note(text, caution=False))
    needed = revision.draws_needed(fit, held_in(fit))
    return View(
        "one-year",
        funds,
        run_off,
        revision_error=spread.error,
        revision_variance=float(revisions.var()),
        sets=spread.sets,
        known=calm.totals,
        short_of=_too_few(needed) if fit.draws < needed else None,
    )
