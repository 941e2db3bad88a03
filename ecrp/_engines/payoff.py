"""Expectations of a tail's payoff φ(S), under a distribution that is moved by any number of units."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ecrp._checks import Floats, Integers
from ecrp._engines.circle import shortfall
from ecrp._grid.lattice import Compound
from ecrp._grid.money_grid import excess_over
from ecrp._grid.piece import Limits


class Payoff(NamedTuple):
    """φ(s) = at 1{s = v} + beyond 1{s past v} + slope |s − v| 1{s past v}, with s and v in units.

    "Past" is above for `direction` 1 and below for −1. No total lies outside the `limits`.
    """

    v: int
    direction: int = 1
    at: float = 0.0
    beyond: float = 0.0
    slope: float = 0.0
    limits: Limits = Limits()

    def at_points(self, units: Integers) -> Floats:
        past = self.direction * (units - self.v)
        return self.at * (past == 0) + (self.beyond + self.slope * past) * (past > 0)

    def expect(self, first: int, rows: Floats, moves: Integers) -> Floats:
        """E[φ(S + move)] as (row, move), where each row is a distribution of S from `first` units upwards."""
        points = rows.shape[1]
        place = self.v - first - moves
        if self.direction < 0:
            rows = rows[:, ::-1]
            place = points - 1 - place
        # Only what lies past the nearest threshold matters.
        start = int(np.clip(place.min(initial=points), 0, points - 1))
        rows = rows[:, start:]
        place = place - start
        points = points - start
        values = self.at * rows[:, np.clip(place, 0, points - 1)] * ((place >= 0) & (place < points))
        if self.beyond:
            reached = np.zeros((len(rows), points + 1))
            np.cumsum(rows[:, ::-1], axis=1, out=reached[:, 1:])
            values += self.beyond * reached[:, np.clip(points - 1 - place, 0, points)]
        if self.slope:
            values += self.slope * np.array([excess_over(row, place) for row in rows])
        return values


def by_variance(compound: Compound, pmf: Floats) -> Floats:
    """∂g/∂σₖ² as (factor, point). Its transform is G (log(1 + y) − y/(1 + y))/σ⁴, with y = σ²x."""
    period = scipy.fft.next_fast_len(len(pmf), real=True)
    transform = scipy.fft.rfft(pmf, period)
    rows = []
    for rates, variance in zip(compound.rates, compound.variances, strict=True):
        x = shortfall(compound.sizes, rates, period)
        y = variance * x
        ratio = np.polynomial.polynomial.polyval(y, [1 / 2, -2 / 3, 3 / 4, -4 / 5, 5 / 6, -6 / 7])
        large = np.abs(y) > 0.01
        ratio[large] = (np.log(1 + y[large]) - y[large] / (1 + y[large])) / y[large] ** 2
        rows.append(scipy.fft.irfft(transform * x**2 * ratio, period)[: len(pmf)])
    return np.array(rows)
