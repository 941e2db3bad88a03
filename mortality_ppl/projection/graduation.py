"""Death rates of age groups to rates at single ages. Age is the last axis throughout."""

import math
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from ecrp import compiled
from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.errors import DataError

# No smooth curve holds the first year of life. Where a group hides it, it stands this far above the curve.
_INFANT_MULTIPLE = 15.0

_TOLERANCE = 1e-8
_MAX_STEPS = 200
_QUICK_STEPS = 20
_NUDGE = 1e-6
_TABLES_AT_ONCE = 2000
_SERIES = tuple(1 / math.factorial(k) for k in range(12, 0, -1))
_SERIES_UP_TO = 0.5


@one_blas_thread()
def graduate(rates: np.ndarray, widths: np.ndarray, lowest: int) -> np.ndarray:
    """Central rates at single ages, from those of adjoining closed groups that start at age ``lowest``.

    log m is a natural cubic spline with a knot in the middle of each group, such that Σ L m / Σ L over
    each group is that group's rate, with L the person-years of the resulting life table.
    """
    if (widths == 1).all():
        return rates
    if lowest == 0 and widths[0] == 1:
        return np.concatenate([rates[..., :1], graduate(rates[..., 1:], widths[1:], 1)], axis=-1)
    spline = _spline(tuple(widths), lowest == 0)
    tables = rates.reshape(-1, len(widths))
    single = np.empty((len(tables), widths.sum()))
    for first in range(0, len(tables), _TABLES_AT_ONCE):
        some = slice(first, first + _TABLES_AT_ONCE)
        single[some] = spline.through(np.log(tables[some].T, order="C")).T
    single[:, np.repeat(widths == 1, widths)] = tables[:, widths == 1]
    return single.reshape(*rates.shape[:-1], -1)


class _Spline:
    """The curves over groups of these ``widths``. Here age comes first, and each column is one table."""

    def __init__(self, widths: tuple[int, ...], hides_infants: bool) -> None:
        self._widths = np.array(widths)
        self._first_multiple = _INFANT_MULTIPLE if hides_infants else 1.0
        member = np.repeat(np.eye(len(widths)), widths, axis=0)
        basis = _spline_basis(self._widths)
        # In this basis a coefficient is its group's mean log rate, so each miss is nearly its own correction.
        self._basis = np.linalg.solve(basis @ member / self._widths, basis).T

    def through(self, target: np.ndarray) -> np.ndarray:
        """The rates (age, table) whose groups have the log rates ``target`` (group, table).

        The tables are alike, so the slopes of their mean serve Newton's method for all.
        """
        plain = np.eye(len(target))
        start = target.copy()
        start[0] -= np.log1p((self._first_multiple - 1) / self._widths[0])
        with np.errstate(all="ignore"):
            typical = start.mean(axis=1, keepdims=True)
            typical += target.mean(axis=1, keepdims=True) - self._grouped(self._single(typical))
            reached = self._grouped(self._single(typical))
            slopes = (self._grouped(self._single(typical + _NUDGE * plain)) - reached) / _NUDGE
            single = None
            if np.isfinite(slopes).all():
                newton = np.linalg.pinv(slopes)
                single = self._solve(target, typical + newton @ (target - reached), newton, _QUICK_STEPS)
            if single is None:  # some table is far from the rest
                single = self._solve(target, start, plain, _MAX_STEPS)
        if single is None:
            raise DataError(
                "No smooth curve reproduces the rates of these age groups. Fit narrower groups, or smooth "
                "the fit."
            )
        return single

    def _solve(
        self, target: np.ndarray, coefficients: np.ndarray, correction: np.ndarray, steps: int
    ) -> np.ndarray | None:
        single = np.empty((len(self._basis), target.shape[1]))
        for _ in range(steps):
            miss = target - self._grouped(self._single(coefficients, single))
            if np.abs(miss).max() < _TOLERANCE:
                return single
            coefficients = coefficients + correction @ miss
        return None

    def _single(self, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        single = np.matmul(self._basis, coefficients, out=out)
        np.exp(single, out=single)
        single[0] *= self._first_multiple
        return single

    def _grouped(self, single: np.ndarray) -> np.ndarray:
        """log (deaths / person-years) of those who enter each group."""
        return np.log(_group_rates(single, np.cumsum(self._widths)))


@compiled
def _group_rates(single: np.ndarray, ends: np.ndarray) -> np.ndarray:
    tables = single.shape[1]
    found = np.empty((len(ends), tables))
    each = np.empty(tables)
    start = 0
    for group, end in enumerate(ends):
        dead = np.zeros(tables)
        lived = np.zeros(tables)
        for age in range(start, end):
            rates = single[age]
            _years_lived(rates, each)
            for i in range(tables):
                years = (1 - dead[i]) * each[i]
                lived[i] += years
                dead[i] += years * rates[i]
        for i in range(tables):
            found[group, i] = dead[i] / lived[i]
        start = end
    return found


@compiled
def _years_lived(rates: np.ndarray, out: np.ndarray) -> None:
    """(1 − exp(−m)) / m. For the usual rates its series is as exact, and several times as quick."""
    for i in range(len(rates)):
        total = 0.0
        for coefficient in _SERIES:
            total = coefficient - rates[i] * total
        out[i] = total
    for i in range(len(rates)):
        if rates[i] > _SERIES_UP_TO:
            out[i] = -math.expm1(-rates[i]) / rates[i]


_spline = lru_cache(maxsize=32)(_Spline)


def _spline_basis(widths: np.ndarray) -> np.ndarray:
    """(group, age): the natural splines that are 1 in the middle of one group, and straight at the ends."""
    ages = np.arange(widths.sum()) + 0.5
    if len(widths) == 1:
        return np.ones((1, len(ages)))
    knots = np.cumsum(widths) - widths / 2
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(ages, knots[0], knots[-1])
    return (spline(inside) + spline(inside, 1) * (ages - inside)[:, None]).T
