"""Many more draws of the year's news, so that the seed hardly moves the revision's size or its tail.

Life tables are slow, but a book's value is nearly linear in the log rates of a few years. So each draw's
parameters get several other first years, and a regression gives the book's value after each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.fitting.projection.base import Projection, central
from mortality_ppl.fitting.projection.partners import partners_of
from mortality_ppl.insurance.capital import revision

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
    revisions, error = revision.revise(totals, totals, basis)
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

    found = [revision.revise(values[0], values[0], basis)[0]]
    for number in range(1, sets):
        other = calm.with_other_futures(number)
        assert other is not None
        held = held_in(other)
        values.append(line.values(_log_rates(held)))
        found.append(revision.revise(values[-1], values[-1], revision.signals(other, held, number))[0])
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
