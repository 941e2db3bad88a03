"""The views of capital. They differ in what becomes known within the year, beside the book's own deaths."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mortality_ppl.common.blas import one_blas_thread
from mortality_ppl.errors import ForecastWarning
from mortality_ppl.fitting.projection.base import Projection, central
from mortality_ppl.insurance.capital import more_news, own_experience, revision
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.notes import Note, Option, note


@dataclass(frozen=True)
class View:
    """The year's ``funds``, and where it differs the ``run_off``, in which all becomes known.

    ``revision_error`` is the standard error that the finite number of draws leaves in the revision's spread.
    The revisions stand for so many ``sets`` of news. ``known`` has the book's values by draw, with the fewest
    surprises.
    """

    name: str
    funds: OwnFunds
    run_off: OwnFunds | None = None
    revision_error: float = 0.0
    revision_variance: float = 0.0
    sets: int = 1
    known: np.ndarray | None = None


@one_blas_thread()
def choose_view(fit: Projection, funds_of: Callable[[Projection], OwnFunds]) -> View:
    """``funds_of`` gives the year's loss if the best estimate moves to each draw's own rates."""
    if fit.draws == 1:
        return point_view(funds_of(fit))
    return one_year_view(fit, funds_of) if fit.wanders else paper_view(funds_of(fit))


def point_view(funds: OwnFunds) -> View:
    text = (
        "One set of rates, with no parameter risk and no change in assumptions: this loss lacks nearly all "
        "longevity risk. For annuities it can be 0.1% of the best estimate where 5% is needed. Use the draws "
        "of a fit with"
    )
    note(Note(text, Option("StochasticTrend"), "."), ForecastWarning)
    return View("point", funds)


def paper_view(funds: OwnFunds) -> View:
    text = "The paper's view: the year's deaths, and a best estimate that moves to the true parameters."
    note(Note(text, caution=False))
    return View("paper", funds)


def one_year_view(fit: Projection, funds_of: Callable[[Projection], OwnFunds]) -> View:
    """The news is the first year after the data, however long before the valuation that lies."""
    if fit.draws < revision.FEWEST_DRAWS:
        text = (
            f"The one-year view needs at least {revision.FEWEST_DRAWS} draws. This loss is a run-off figure "
            "instead, which can be three times as high. Use more draws."
        )
        note(text, ForecastWarning)
        return paper_view(funds_of(fit))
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
    text = (
        "One-year view: the year's deaths, and what one more year of data changes in the best estimate. In "
        "the run-off view the whole future of the rates becomes known within the year."
    )
    note(Note(text, caution=False))
    return View(
        "one-year",
        funds,
        run_off,
        revision_error=spread.error,
        revision_variance=float(revisions.var()),
        sets=spread.sets,
        known=calm.totals,
    )
