"""How far taking events as Poisson moves the tail that is asked for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ecrp._book import Book
from ecrp._checks import Caution, Tail
from ecrp._grid.unit import AverageDraw
from ecrp._solver import Solver
from ecrp.distribution import Distribution

_NOTABLE = 0.02
_NOTABLE_ERROR = 5e-4  # a tenth of the tail beyond 99.5%


@dataclass(frozen=True, eq=False)
class PoissonCheck:
    """Compares Poisson with Bernoulli events. ``book`` is the average draw of a total with this ``variance``.

    ``can_change`` says whether the function that was called takes ``events``.
    """

    book: Book
    variance: float
    can_change: bool

    @classmethod
    def of(cls, book: Book, variance: float, can_change: bool = True) -> PoissonCheck | None:
        """None where an intensity is 1 or more: that is no probability, so Poisson is meant."""
        average = book.parameters.average()
        if book.events == "bernoulli" or not 0 < variance < np.inf or (average.intensity >= 1).any():
            return None
        single = replace(book, parameters=average, loss=book.losses(0), shift=0.0, chances=None)
        return cls(single, variance, can_change and not book.groups)

    def gap(self, level: float, tail: Tail | None = None) -> float:
        """As a share of the distance from the mean: of the quantile, or of that tail's expected shortfall."""
        if self._pair is None:
            return 1 - math.sqrt(max(1 - self._excess.sum() / self.variance, 0.0))
        own, _ = self._pair
        poisson, bernoulli = (
            each.expected_shortfall(level, tail) if tail else each.quantile(level, interpolate=True)
            for each in self._pair
        )
        margin = max(abs(bernoulli - own.mean()), own.std())
        # The spread of the draws widens the distance, and blurs the difference.
        return abs(poisson - bernoulli) / margin * min(own.std() ** 2 / self.variance, 1.0)

    def __call__(self, level: float, tail: Tail | None = None) -> Caution | None:
        gap = self.gap(level, tail) if 1e-8 < level < 1 - 1e-8 else 0.0
        if gap <= _NOTABLE:
            return None
        what = "the tails" if self._pair is None else f"the {100 * level:.10g}% level"
        remedy = "use events='bernoulli'" if self.can_change else "check the result with ecrp.simulate"
        return Caution(
            f"taking events as Poisson moves {what} by about {gap:.0%} of the distance from the mean. If a "
            f"life can have one event at most, {remedy}",
            "events",
        )

    @cached_property
    def _excess(self) -> np.ndarray:
        """By life, (E loss)²: the variance that Poisson events have and Bernoulli ones lack."""
        average = AverageDraw(self.book, None)
        return self.book.count * np.einsum("ic,ic->i", average.events, average.losses.mean) ** 2

    @cached_property
    def _pair(self) -> tuple[Distribution, Distribution] | None:
        """Both distributions, where some loss is so large that the variance does not tell the tail."""
        second = self.book.losses(0).mean_square.max(axis=1)
        large = second > self.variance / 4
        if self.book.groups or (self._excess[large] / second[large]).sum() < 1e-8:
            return None
        solver = Solver.plan(self.book, None, "fourier", rough=True)
        return solver.single(), solver.like(replace(self.book, events="bernoulli")).single()


class PoissonError(NamedTuple):
    """A movement, as a share of the measure's distance from the mean, and of the measure itself."""

    of_margin: float
    of_total: float


def poisson_shift(book: Book, between: float, level: float) -> PoissonError:
    """`poisson_error`. Of the draws it needs only the variance ``between`` their means."""
    average = AverageDraw(book, None, rough=True)
    moments = average.moments(average.automatic("fourier"))
    check = PoissonCheck.of(book, moments.variance + between)
    if check is None:
        return PoissonError(0.0, 0.0)
    gap = max(check.gap(level), check.gap(level, "upper" if level > 0.5 else "lower"))
    margin = NormalDist().inv_cdf(level) * check.variance**0.5
    quantile = moments.mean + book.shifts(0).total + margin
    return PoissonError(gap, gap * abs(margin) / max(abs(quantile), 1e-300))


def with_events_check(
    result: Distribution, book: Book, level: float = 0.995, *, can_change: bool = True
) -> Distribution:
    """With a note if its kind of events is a poor fit at this level, or else the means to check others."""
    if result.bernoulli_error > _NOTABLE_ERROR:
        text = (
            f"the Bernoulli probabilities may be off by {result.bernoulli_error:.1g}, as the factors are "
            "wide for events so likely: check the tail by simulation"
        )
        return replace(result, notes=(*result.notes, Caution(text)))
    if not book.checks:
        return result
    check = PoissonCheck.of(book, result.std() ** 2, can_change)
    if check and (found := check(level) or check(level, "upper" if level > 0.5 else "lower")):
        return replace(result, notes=(*result.notes, found))
    return replace(result, _check=check)
