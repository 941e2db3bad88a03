"""The views of capital. They differ in what becomes known within the year, beside the book's own deaths."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.insurance.losses.aggregation import LEVEL
from mortality_ppl.notes import Note, Option, state
from mortality_ppl.projection.base import Projection, central, central_rates, last_exposure, principal_axes
from mortality_ppl.projection.closure import reference_of
from mortality_ppl.projection.partners import partners_of
from mortality_ppl.projection.populations import members_of

_FEWEST_DRAWS = 200
_FROM_OTHERS = 20  # regressors for all the populations in which the book has no lives
_MOST_REPLICATES = 12
_DRAWS_FOR_A_REPLICATE = 300  # fewer draws are for a trial, which should be quick
_YEARS_AHEAD = np.array([0, 3, 11])
_MOST_DIRECTIONS = 80
_MOST_MISSED = 0.1  # of the value's variance
_DEPARTURE = ("level", "shape", "drift")
_FEWEST_FOR_EXPERIENCE = 20


class NotScr(NamedTuple):
    """Why a loss is no SCR: the ``source`` that it comes from, and the ``remedy``."""

    source: str
    remedy: str


_STOCHASTIC = Note("the draws of a fit with", Option("StochasticTrend"))


@dataclass(frozen=True)
class View:
    """The year's ``funds``, and where it differs the ``run_off``, in which all becomes known.

    The revision of the best estimate has ``revision_variance``, from so many ``replicates`` of next year's
    data. ``revision_error`` is the standard error of its standard deviation. ``first_year_totals`` are the
    book's values by draw if only that year is random.
    """

    name: str
    funds: OwnFunds
    run_off: OwnFunds | None = None
    revision_error: float = 0.0
    revision_variance: float = 0.0
    replicates: int = 1
    first_year_totals: np.ndarray | None = None
    not_scr: NotScr | None = None


@one_blas_thread()
def choose_view(fit: Projection, funds_of: Callable[[Projection], OwnFunds]) -> View:
    """The view that suits the fit: "point", "paper" or "one-year".

    ``funds_of`` gives the year's loss if the best estimate moves to each draw's own rates.
    """
    if fit.draws == 1:
        view = View("point", funds_of(fit), not_scr=NotScr("random deaths alone", _STOCHASTIC))
    elif fit.draws < _FEWEST_DRAWS:
        view = replace(_paper_view(funds_of(fit)), not_scr=_too_few(_FEWEST_DRAWS))
    else:
        view = _one_year_view(fit, funds_of) if fit.stochastic else _paper_view(funds_of(fit))
    if (reference := reference_of(fit)) and reference.fit.draws == 1:
        view = replace(
            view, not_scr=NotScr("rates without trend risk", Note(_STOCHASTIC, "as the reference"))
        )
    if view.not_scr:
        source, remedy = view.not_scr
        text = f"The 99.5% loss is no SCR, as it comes from {source}. For one, use"
        state(text, remedy, ".")
    return view


def _too_few(needed: int) -> NotScr:
    return NotScr("too few draws", f"{needed:,} draws or more")


def _paper_view(funds: OwnFunds) -> View:
    text = "The paper's view: the year's deaths, and a best estimate that moves to the true parameters."
    state(text)
    return View("paper", funds)


def _one_year_view(fit: Projection, funds_of: Callable[[Projection], OwnFunds]) -> View:
    """The best estimate is revised by the first year after the data, however late the valuation is."""
    run_off = funds_of(fit)
    # Later years' innovations have nothing to do with that year's data, and would only blur the regression.
    first_year = funds_of(central(fit, after=1))
    totals = first_year.at_risk.values.totals(first_year.alive)

    def held_in(source: Projection) -> list[Projection]:
        return [population.fit for population in run_off.at_risk.values.lives.populations(source)]

    regressors = _regressors(fit, held_in(fit))
    pooled = _pooled_revisions(fit, held_in, totals, regressors)
    revisions = pooled.values
    if revisions.any():
        revisions = revisions * np.sqrt(1 + _shared_variance(fit, first_year, totals) / revisions.var())
    revised = _revised_curves(first_year.alive, totals, regressors, revisions)
    revised += run_off.alive.mean(axis=0)
    funds = replace(run_off, alive=revised)
    text = "One-year view: the year's deaths, and what one more year of data changes in the best estimate."
    state(text)
    needed = _draws_needed(fit, held_in(fit))
    return View(
        "one-year",
        funds,
        run_off,
        revision_error=pooled.error,
        revision_variance=float(revisions.var()),
        replicates=pooled.replicates,
        first_year_totals=first_year.totals,
        not_scr=_too_few(needed) if fit.draws < needed else None,
    )


# --------------------
# The revision: what next year's data change in the best estimate, under a stochastic trend.
#
# Next year's best estimate is the expected survival curve given next year's national death rates. Each draw
# gives both, so a regression over the draws finds it without refitting (least-squares Monte Carlo). Its
# ``regressors`` are always orthonormal columns (draw, regressor), and ``totals`` the book's value by draw.


def _regressors(fit: Projection, held: Sequence[Projection], number: int = 0) -> np.ndarray:
    """The regressors that sum up next year's data in all the fit's populations.

    Each population that is ``held`` in the book has its own columns. The others share a few. Each replicate's
    ``number`` draws other deaths.
    """
    axes = _regressors_by_population(fit, held, number)
    if len(axes) == 1:
        return axes[0]
    # The leading axes are the changes that the populations have in common.
    return principal_axes(np.hstack(axes), fit.draws // 2)


def _draws_needed(fit: Projection, held: Sequence[Projection]) -> int:
    """The draws that the regression needs: twice as many as there are regressors."""
    if len(members_of(fit)) == 1:
        return _FEWEST_DRAWS
    return max(2 * sum(each.shape[1] for each in _regressors_by_population(fit, held, 0)), _FEWEST_DRAWS)


def _regressors_by_population(fit: Projection, held: Sequence[Projection], number: int) -> list[np.ndarray]:
    """The regressors of each population that is ``held``, and then any of all the others."""
    # Seeded, so that the same fit always gives the same capital.
    rng = np.random.default_rng([held[0].next_year, number])
    axes = [_own_regressors(member, rng) for member in held]
    others = [member for member in members_of(fit) if member not in held]
    if others and not any(map(_covers_others, held)):
        theirs = np.hstack([_own_regressors(member, rng) for member in others])
        axes.append(principal_axes(theirs, _FROM_OTHERS))
    return axes


def _own_regressors(fit: Projection, rng: np.random.Generator) -> np.ndarray:
    found = fit.signals(rng)
    return principal_axes(found, found.shape[1])


def _covers_others(fit: Projection) -> bool:
    """Whether the fit sums up other populations' data too. By default it has only its own deaths."""
    return type(fit).signals is not Projection.signals


def regress(alive: np.ndarray, totals: np.ndarray, regressors: np.ndarray) -> tuple[np.ndarray, float]:
    """What the regressors predict of ``alive`` (draw, ...) less its mean, and its size's standard error.

    ``totals`` are the book's values under ``alive``, and the error is in their units. A regression explains
    regressors/draws of any noise by chance, and the prediction is shrunk by as much.
    """
    draws, count = regressors.shape
    explained = float(np.sum((regressors.T @ totals) ** 2))
    noise = max(draws * totals.var() - explained, 0.0) / (draws - count - 1)
    shrink = np.sqrt(max(1 - count * noise / explained, 0.0)) if explained > 0 else 0.0
    slopes = np.tensordot(regressors.T, alive, 1)
    change = np.tensordot(shrink * regressors, slopes, 1)
    return change, float(np.sqrt(noise / draws))


def _revised_curves(
    alive: np.ndarray, totals: np.ndarray, regressors: np.ndarray, revisions: np.ndarray
) -> np.ndarray:
    """The revision of ``alive`` (draw, cell, time) that changes the totals by these ``revisions``."""
    change = regress(alive, totals, regressors)[0]
    predicted = regressors @ (regressors.T @ totals)
    if predicted.any():
        per_unit = np.tensordot(predicted / (predicted @ predicted), alive, 1)
        for curves, gap in zip(change, revisions - regress(totals, totals, regressors)[0], strict=True):
            curves += gap * per_unit
    return change


@dataclass(frozen=True)
class _Revisions:
    """The change in the book's value, in money, by draw, from so many ``replicates`` of next year's data.

    ``error`` is the standard error of their standard deviation.
    """

    values: np.ndarray
    error: float
    replicates: int = 1


def _linear_proxy(log_rates: np.ndarray, totals: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The book's value less its mean as a function of `_log_rates`, by principal component regression."""
    centred = log_rates - log_rates.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred)
    most = min(_MOST_DIRECTIONS, len(totals) // 20)
    kept = np.flatnonzero(variances > 1e-10 * variances[-1])[-most:]
    directions = directions[:, kept]
    slopes = directions @ (totals @ centred @ directions / variances[kept])
    return lambda others: (others - others.mean(axis=0)) @ slopes


def _pooled_revisions(
    fit: Projection,
    held_in: Callable[[Projection], Sequence[Projection]],
    totals: np.ndarray,
    regressors: np.ndarray,
) -> _Revisions:
    """The change in the best estimate that next year's data bring, by draw, with little Monte Carlo error.

    The regression ranks the draws, and the values take the distribution of many more: each draw's parameters
    get several other first years. Life tables are slow, but a book's value is nearly linear in the log rates
    of a few years, so a linear proxy values those. ``held_in`` gives a fit's populations that have the book's
    lives.
    """
    revisions, error = regress(totals, totals, regressors)
    unpooled = _Revisions(revisions, error)
    replicates = min(fit.draws // _DRAWS_FOR_A_REPLICATE, _MOST_REPLICATES)
    first_year = central(fit, after=1)
    if replicates < 2 or not totals.std() or first_year.with_other_futures(1) is None:
        return unpooled
    log_rates = _log_rates(held_in(first_year))
    proxy = _linear_proxy(log_rates, totals)
    values = [proxy(log_rates)]
    missed = (totals - values[0]).var()
    if missed > _MOST_MISSED * totals.var():
        return unpooled

    found = [regress(values[0], values[0], regressors)[0]]
    for number in range(1, replicates):
        other = first_year.with_other_futures(number)
        assert other is not None
        held = held_in(other)
        values.append(proxy(_log_rates(held)))
        found.append(regress(values[-1], values[-1], _regressors(other, held, number))[0])
    pooled = np.array(found)
    if not pooled.any():
        return unpooled

    # A draw's replicates share its parameters, so their errors are averaged before they are squared.
    influence = (pooled * (np.array(values) - pooled)).mean(axis=0) / pooled.std()
    error = float(np.sqrt((influence.var() + missed) / fit.draws))
    # What the proxy misses is known in the first replicate, and may be predictable too.
    spread = pooled.std() + revisions.std() - found[0].std()
    even = np.sort(pooled, axis=None).reshape(fit.draws, replicates).mean(axis=1)
    ranks = np.argsort(np.argsort(regressors @ (regressors.T @ totals)))
    return _Revisions(even[ranks] * max(spread, 0.0) / even.std(), error, replicates)


def _log_rates(fits: Sequence[Projection]) -> np.ndarray:
    """The log rates of a few years, as (draw, rate). A portfolio's reference gives the ages it lacks."""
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
# A portfolio's own mortality, fitted on few deaths.


def mis_estimation(fit: Projection, totals: np.ndarray) -> float | None:
    """The rise in the best estimate, at `LEVEL`, if the portfolio's true departure became known.

    ``totals`` are the book's values by draw. It is None unless the fit is an `experience_model`'s.
    """
    if partners_of(fit) is None or fit.draws < _FEWEST_FOR_EXPERIENCE:
        return None
    departure = np.hstack([fit.posterior[name].values.reshape(fit.draws, -1) for name in _DEPARTURE])
    regressors = principal_axes(departure / departure.std(axis=0), fit.draws // 2)
    linear = regress(totals, totals, regressors)[0]
    if not linear.any():
        return 0.0
    # The value bends with the log rates: a line would overstate an annuity's tail, and understate a cover's.
    score = linear / linear.std()
    quadratic = np.polyfit(score, totals, 2)[0] * (score**2 - 1)
    return float(np.quantile(linear + quadratic, LEVEL))


def _shared_variance(fit: Projection, funds: OwnFunds, totals: np.ndarray) -> float:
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
