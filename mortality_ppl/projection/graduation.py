"""Death rates of age groups to rates at single ages. Age is the last axis throughout."""

import math
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from ecrp import compiled
from mortality_ppl.common.kernels import exp_in_place, polynomial
from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.errors import DataError

# No smooth curve holds the first year of life. Where a group hides it, it stands this far above the curve.
_INFANT_MULTIPLE = 15.0

_TOLERANCE = 1e-8
_MAX_STEPS = 200
_QUICK_STEPS = 20
_NUDGE = 1e-6
_TABLES_AT_ONCE = 500
_SERIES = tuple((-1) ** k / math.factorial(k + 1) for k in range(12))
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
    tables = rates.reshape(-1, len(widths)).T.copy()
    single = _spline(tuple(widths), lowest == 0).through(tables)
    single[np.repeat(widths == 1, widths)] = tables[widths == 1]
    return single.T.reshape(*rates.shape[:-1], -1)


class _Spline:
    """The curves over groups of these ``widths``. Here age comes first, and each column is one table."""

    def __init__(self, widths: tuple[int, ...], hides_infants: bool) -> None:
        self._widths = np.array(widths)
        self._ends = np.cumsum(widths)
        self._first_multiple = _INFANT_MULTIPLE if hides_infants else 1.0
        member = np.repeat(np.eye(len(widths)), widths, axis=0)
        basis = _spline_basis(self._widths)
        # In this basis a coefficient is its group's mean log rate, so each miss is nearly its own correction.
        self._basis = np.linalg.solve(basis @ member / self._widths, basis).T

    def through(self, rates: np.ndarray) -> np.ndarray:
        """The rates (age, table) whose groups have these ``rates`` (group, table).

        The tables are alike, so the slopes of their mean serve Newton's method for all.
        """
        plain = np.eye(len(rates))
        with np.errstate(all="ignore"):
            target = np.log(rates)
            start = target.copy()
            start[0] -= np.log1p((self._first_multiple - 1) / self._widths[0])
            typical = start.mean(axis=1, keepdims=True)
            typical += target.mean(axis=1, keepdims=True) - self._log_grouped(typical)
            reached = self._log_grouped(typical)
            slopes = (self._log_grouped(typical + _NUDGE * plain) - reached) / _NUDGE
        newton = np.linalg.pinv(slopes) if np.isfinite(slopes).all() else plain
        near = typical + newton @ (target - reached)
        single = np.empty((len(self._basis), rates.shape[1]))
        for first in range(0, rates.shape[1], _TABLES_AT_ONCE):
            some = np.s_[:, first : first + _TABLES_AT_ONCE]
            found = self._solve(rates[some], near[some], newton, _QUICK_STEPS)
            if found is None:  # some table is far from the rest
                found = self._solve(rates[some], start[some], plain, _MAX_STEPS)
            if found is None:
                raise DataError(
                    "No smooth curve reproduces the rates of these age groups. Fit narrower groups, or "
                    "smooth the fit."
                )
            single[some] = found
        return single

    def _solve(
        self, rates: np.ndarray, coefficients: np.ndarray, correction: np.ndarray, steps: int
    ) -> np.ndarray | None:
        rates = rates.copy()
        for _ in range(steps):
            single = self._basis @ coefficients
            miss = _misses(_group_rates(single, self._first_multiple, self._ends), rates)
            if np.abs(miss).max() < _TOLERANCE:
                return single
            coefficients = coefficients + correction @ miss
        return None

    def _log_grouped(self, coefficients: np.ndarray) -> np.ndarray:
        return np.log(_group_rates(self._basis @ coefficients, self._first_multiple, self._ends))


@compiled
def _misses(reached: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Nearly log(wanted / reached), and far cheaper."""
    for group in range(len(wanted)):
        for i in range(wanted.shape[1]):
            reached[group, i] = (
                2 * (wanted[group, i] - reached[group, i]) / (wanted[group, i] + reached[group, i])
            )
    return reached


@compiled
def _group_rates(single: np.ndarray, first_multiple: float, ends: np.ndarray) -> np.ndarray:
    """Deaths / person-years of those who enter each group. ``single`` has log rates, and gets the rates."""
    exp_in_place(single)
    single[0] *= first_multiple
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
    high = 0
    for i in range(len(rates)):
        high += rates[i] > _SERIES_UP_TO
        out[i] = polynomial(_SERIES, rates[i])
    for i in range(len(rates) if high else 0):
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
