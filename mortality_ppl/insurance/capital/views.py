"""The views of capital. They differ in what becomes known within the year, beside the book's own deaths."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.insurance.losses.aggregation import LEVEL
from mortality_ppl.notes import Note, Option, note
from mortality_ppl.projection.base import Projection, central, central_rates, last_exposure, principal_axes
from mortality_ppl.projection.closure import reference_of
from mortality_ppl.projection.partners import partners_of
from mortality_ppl.projection.populations import members_of

# --------------------
# What one more year of data can change in the best estimate, under a trend that wanders.
#
# Next year's best estimate is the expected survival curve given next year's national death rates. Each
# draw gives both, so a regression over the draws finds it without refitting.

FEWEST_DRAWS = 200
_FROM_OTHERS = 20


def signals_of(fit: Projection, held: Sequence[Projection], number: int = 0) -> np.ndarray:
    """Orthonormal columns (draw, signal) that sum up the next year of data in all the fit's populations.

    Each population that is ``held`` in the book has its own columns. The others share a few.
    Each ``number`` gives other chance deaths.
    """
    axes = _all_axes(fit, held, number)
    if len(axes) == 1:
        return axes[0]
    # The leading axes are the news that the populations have in common.
    return principal_axes(np.hstack(axes), fit.draws // 2)


def draws_needed(fit: Projection, held: Sequence[Projection]) -> int:
    """To hold all the news: twice as many as there are signals."""
    if len(members_of(fit)) == 1:
        return FEWEST_DRAWS
    return max(2 * sum(each.shape[1] for each in _all_axes(fit, held, 0)), FEWEST_DRAWS)


def _all_axes(fit: Projection, held: Sequence[Projection], number: int) -> list[np.ndarray]:
    # Seeded, so that the same fit always gives the same capital.
    rng = np.random.default_rng([held[0].next_year, number])
    axes = [_axes(member, rng) for member in held]
    others = [member for member in members_of(fit) if member not in held]
    if others and not any(map(_hears_others, held)):
        axes.append(principal_axes(np.hstack([_axes(member, rng) for member in others]), _FROM_OTHERS))
    return axes


def _axes(fit: Projection, rng: np.random.Generator) -> np.ndarray:
    found = fit.signals(rng)
    return principal_axes(found, found.shape[1])


def _hears_others(fit: Projection) -> bool:
    """The default signals are a population's own deaths. A fit with its own adds all else that matters."""
    return type(fit).signals is not Projection.signals


def revise(alive: np.ndarray, totals: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, float]:
    """The change that the signals foretell in each draw's curves, and the standard error of its size.

    ``totals`` are the book's values under ``alive``. A regression explains signals/draws of any noise
    by chance, and the change is shrunk by as much.
    """
    draws, count = basis.shape
    explained = float(np.sum((basis.T @ totals) ** 2))
    noise = max(draws * totals.var() - explained, 0.0) / (draws - count - 1)
    shrink = np.sqrt(max(1 - count * noise / explained, 0.0)) if explained > 0 else 0.0
    slopes = np.tensordot(basis.T, alive, 1)
    change = np.tensordot(shrink * basis, slopes, 1)
    return change, float(np.sqrt(noise / draws))


def in_curves(alive: np.ndarray, totals: np.ndarray, basis: np.ndarray, revisions: np.ndarray) -> np.ndarray:
    """`revise`'s change in each draw's curves, moved so that it changes the totals by these ``revisions``."""
    change = revise(alive, totals, basis)[0]
    foretold = basis @ (basis.T @ totals)
    if foretold.any():
        per_unit = np.tensordot(foretold / (foretold @ foretold), alive, 1)
        for curves, gap in zip(change, revisions - revise(totals, totals, basis)[0], strict=True):
            curves += gap * per_unit
    return change


# --------------------
# Many more draws of the year's news, so that the seed hardly moves the revision's size or its tail.
#
# Life tables are slow, but a book's value is nearly linear in the log rates of a few years. So each draw's
# parameters get several other first years, and a regression gives the book's value after each.

_MOST_SETS = 12
_DRAWS_FOR_A_SET = 300  # fewer draws are for a trial, which should be quick
_YEARS_AHEAD = np.array([0, 3, 11])
_MOST_DIRECTIONS = 80
_MOST_MISSED = 0.1  # of the value's variance


@dataclass(frozen=True)
class Spread:
    """The ``revisions`` of a book's value, one for each draw, which stand for so many ``sets`` of news.

    ``error`` is the standard error of their standard deviation.
    """

    revisions: np.ndarray
    error: float
    sets: int = 1


@dataclass(frozen=True)
class _Line:
    """A book's value, less its mean, from `_log_rates`."""

    slopes: np.ndarray

    @classmethod
    def through(cls, log_rates: np.ndarray, totals: np.ndarray) -> _Line:
        centred = log_rates - log_rates.mean(axis=0)
        variances, directions = np.linalg.eigh(centred.T @ centred)
        most = min(_MOST_DIRECTIONS, len(totals) // 20)
        kept = np.flatnonzero(variances > 1e-10 * variances[-1])[-most:]
        directions = directions[:, kept]
        return cls(directions @ (totals @ centred @ directions / variances[kept]))

    def values(self, log_rates: np.ndarray) -> np.ndarray:
        return (log_rates - log_rates.mean(axis=0)) @ self.slopes


def steadied(
    fit: Projection,
    held_in: Callable[[Projection], Sequence[Projection]],
    totals: np.ndarray,
    basis: np.ndarray,
) -> Spread:
    """The revisions of ``totals`` that the signals ``basis`` foretell, with the distribution of many more.

    ``held_in`` gives those of a fit's populations in which the book has lives.
    """
    revisions, error = revise(totals, totals, basis)
    alone = Spread(revisions, error)
    sets = min(fit.draws // _DRAWS_FOR_A_SET, _MOST_SETS)
    calm = central(fit, after=1)
    if sets < 2 or not totals.std() or calm.with_other_futures(1) is None:
        return alone
    log_rates = _log_rates(held_in(calm))
    line = _Line.through(log_rates, totals)
    values = [line.values(log_rates)]
    missed = (totals - values[0]).var()
    if missed > _MOST_MISSED * totals.var():
        return alone

    found = [revise(values[0], values[0], basis)[0]]
    for number in range(1, sets):
        other = calm.with_other_futures(number)
        assert other is not None
        held = held_in(other)
        values.append(line.values(_log_rates(held)))
        found.append(revise(values[-1], values[-1], signals_of(other, held, number))[0])
    pooled = np.array(found)
    if not pooled.any():
        return alone

    # A draw's sets share its parameters, so their errors are averaged before they are squared.
    influence = (pooled * (np.array(values) - pooled)).mean(axis=0) / pooled.std()
    error = float(np.sqrt((influence.var() + missed) / fit.draws))
    # What the line misses is known in the first set, and may be foretold too.
    spread = pooled.std() + revisions.std() - found[0].std()
    even = np.sort(pooled, axis=None).reshape(fit.draws, sets).mean(axis=1)
    ranks = np.argsort(np.argsort(basis @ (basis.T @ totals)))
    return Spread(even[ranks] * max(spread, 0.0) / even.std(), error, sets)


def _log_rates(fits: Sequence[Projection]) -> np.ndarray:
    """(draw, anything). A portfolio's reference gives the ages that it lacks."""
    columns = []
    for fit in fits:
        years = fit.next_year + _YEARS_AHEAD
        columns.append(_flat_logs(fit, years))
        partners = partners_of(fit)
        if partners is not None and partners.places is not None:
            columns.append(_flat_logs(partners.fit, years)[partners.places.ravel()])
    return np.hstack(columns)


def _flat_logs(fit: Projection, years: np.ndarray) -> np.ndarray:
    rates = fit.rates(years).values[..., fit.known_ages]
    return np.log(np.maximum(rates, 1e-100)).reshape(fit.draws, -1)


# --------------------
# The risk that a portfolio's own level of mortality, fitted on few deaths, is mis-estimated.

_DEPARTURE = ("level", "shape", "drift")
_FEWEST_DRAWS = 20


def mis_estimation(fit: Projection, totals: np.ndarray) -> float | None:
    """The rise in the best estimate, at `LEVEL`, if the portfolio's true departure became known.

    ``totals`` are the book's values by draw. It is None unless the fit is an `experience_model`'s.
    """
    if partners_of(fit) is None or fit.draws < _FEWEST_DRAWS:
        return None
    departure = np.hstack([fit.posterior[name].values.reshape(fit.draws, -1) for name in _DEPARTURE])
    basis = principal_axes(departure / departure.std(axis=0), fit.draws // 2)
    straight = revise(totals, totals, basis)[0]
    if not straight.any():
        return 0.0
    # The value bends with the log rates: a line would overstate an annuity's tail, and understate a cover's.
    score = straight / straight.std()
    bend = np.polyfit(score, totals, 2)[0] * (score**2 - 1)
    return float(np.quantile(straight + bend, LEVEL))


def shared_variance(fit: Projection, funds: OwnFunds, totals: np.ndarray) -> float:
    """Twice the covariance of the book's own deaths with the revision that those same deaths cause.

    Few deaths among pensioners cost money, and also lower next year's basis. The book's lives are taken to be
    among those studied, as far as there are so many. A negative covariance is given no credit.
    """
    if partners_of(fit) is None:
        return 0.0
    lives = np.nan_to_num(last_exposure(fit.data, "The one-year view").values)
    expected = (central_rates(fit, fit.next_year) * lives).reshape(fit.draws, -1).sum(axis=1)
    revision_per_death = np.cov(totals, expected)[0, 1] / (expected.var() + expected.mean())
    deaths, cost = funds.averaged().expected_deaths()
    studied = expected.mean() / max(deaths, expected.mean())
    return max(2 * float(revision_per_death * cost * studied), 0.0)


# --------------------
# The views of capital. They differ in what becomes known within the year, beside the book's own deaths.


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
    elif fit.draws < FEWEST_DRAWS:
        view = replace(paper_view(funds_of(fit)), short_of=_too_few(FEWEST_DRAWS))
    else:
        view = one_year_view(fit, funds_of) if fit.stochastic else paper_view(funds_of(fit))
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

    signals = signals_of(fit, held_in(fit))
    spread = steadied(fit, held_in, totals, signals)
    revisions = spread.revisions
    if revisions.any():
        revisions = revisions * np.sqrt(1 + shared_variance(fit, calm, totals) / revisions.var())
    revised = in_curves(calm.alive, totals, signals, revisions)
    revised += run_off.alive.mean(axis=0)
    funds = replace(run_off, alive=revised)
    text = "One-year view: the year's deaths, and what one more year of data changes in the best estimate."
    note(Note(text, caution=False))
    needed = draws_needed(fit, held_in(fit))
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
