"""The views of capital. They differ in what becomes known within the year, beside the book's own deaths."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mortality_ppl.errors import ForecastWarning
from mortality_ppl.insurance import revision
from mortality_ppl.insurance.own_funds import OwnFunds
from mortality_ppl.notes import note
from mortality_ppl.projection.base import Projection, central


@dataclass(frozen=True)
class View:
    """The year's ``funds``, and where it differs the ``run_off``, in which all becomes known.

    ``revision_error`` is the standard error that the finite number of draws leaves in the revision's spread.
    """

    name: str
    description: str
    funds: OwnFunds
    run_off: OwnFunds | None = None
    revision_error: float = 0.0


def choose_view(fit: Projection, year: int, funds_of: Callable[[Projection], OwnFunds]) -> View:
    """``funds_of`` gives the year's loss if the best estimate moves to each draw's own rates."""
    if fit.draws == 1:
        return point_view(funds_of(fit))
    return one_year_view(fit, year, funds_of) if fit.wanders else paper_view(funds_of(fit))


def point_view(funds: OwnFunds) -> View:
    return View(
        "point", "One draw: these figures include no parameter risk and no change in assumptions.", funds
    )


def paper_view(funds: OwnFunds) -> View:
    text = "The paper's view: the year's deaths, and a best estimate that moves to the true parameters."
    return View("paper", text, funds)


def one_year_view(fit: Projection, year: int, funds_of: Callable[[Projection], OwnFunds]) -> View:
    if fit.draws < revision.FEWEST_DRAWS:
        raise ValueError(f"the one-year view needs at least {revision.FEWEST_DRAWS} draws")
    if year > fit.next_year:
        note(
            f"The data end in {fit.next_year - 1}, so the year's news includes all that has happened since, "
            "and the SCR is too high.",
            ForecastWarning,
        )
    run_off, seen = funds_of(fit), max(year, fit.next_year)
    # Later surprises have nothing to do with that year's data, and would only blur the regression.
    calm = funds_of(central(fit, after=seen - fit.next_year + 1)).alive
    change, error = revision.revise(calm, run_off.totals(calm), revision.signals(fit, seen))
    funds = replace(run_off, alive=np.add(change, run_off.alive.mean(axis=0), out=change))
    text = (
        "One-year view: the year's deaths, and what one more year of data changes in the best estimate. In "
        "the run-off view the whole future of the rates becomes known within the year."
    )
    return View("one-year", text, funds, run_off, error)
