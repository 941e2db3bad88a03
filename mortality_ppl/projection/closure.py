"""Closures: the death rates above the last fitted age, and whether a fit reaches far enough for one.

Age is the last axis throughout.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import expit, logit

from mortality_ppl.common.kernels import exp_in_place
from mortality_ppl.data.mortality import OLDEST_AGE, age_groups
from mortality_ppl.data.survival import MEETING_AGE, RATE_AT_MEETING, stationary_population
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.partners import Partners, partners_of

_FITTED_AGES, JOINED_AGES = 15, 5
# From the Human Mortality Database; the manual's page on life tables has the method and the errors.
_SLOPE, _ERROR = 0.13, 0.2
_BEND, _RATE_AT_100 = 77, 0.5

# The law stays below 1, which central rates that come from a Binomial fit need not.
_HIGHEST_RATE = 0.99
_OPEN_YEARS = 40
_TOLERANCE = 1e-8
_MAX_STEPS = 100

LAWS = ("converging", "kannisto", "constant")
type Law = Literal["converging", "kannisto", "constant"]
type Closure = Law | Projection

REFUSED_BELOW = 60
SOUND_FROM = 80


def converge(rates: np.ndarray, end: int, count: int, error: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Rates at ``count`` ages from ``end`` on, which continue the single-age ``rates`` below it.

    Populations differ less with age, and hardly at all at 105. So logit m runs straight from the last ages to
    its common value there, missed by ``error`` standard deviations. Below 80, log m is the straighter one.
    ``change`` moves that value, on the same scale.
    """
    last = rates[..., -JOINED_AGES:]
    centre, ages = end - (last.shape[-1] + 1) / 2, np.arange(end, end + count)
    miss = _ERROR * error + change
    start, young = _logit(last).mean(axis=-1, keepdims=True), None
    if centre < _BEND:
        level = np.log(last).mean(axis=-1, keepdims=True)
        slope = np.maximum(np.log(_RATE_AT_100) + miss - level, 0) / (100 - centre)
        young, start = (
            np.exp(level + slope * (ages - centre)),
            _logit(np.exp(level + slope * (_BEND - centre))),
        )
        centre = _BEND
    met = max(MEETING_AGE, centre + 10)
    target = logit(RATE_AT_MEETING) + _SLOPE * (met - MEETING_AGE) + miss
    # Age comes first in memory, as it does in graduated rates.
    odds = np.multiply.outer(
        np.minimum((ages - centre) / (met - centre), 1), np.minimum(start - target, 0), order="C"
    )
    odds -= start
    odds.T[...] -= _SLOPE * np.maximum(ages - met, 0)
    exp_in_place(odds)
    old = np.moveaxis(1 / (1 + odds[..., 0]), 0, -1)
    return old if young is None else np.where(ages < _BEND, young, old)


def change_of_logit(change_of_log: np.ndarray) -> np.ndarray:
    """At `MEETING_AGE`."""
    return _logit(RATE_AT_MEETING * np.exp(change_of_log)) - logit(RATE_AT_MEETING)


def splice(rates: np.ndarray, other: np.ndarray, end: int) -> np.ndarray:
    """Rates from ``end`` on, from ``other``'s, which begin as many ages before it as ``rates`` has.

    They start in the proportion of those shared ages, which fades to 1 at 105.
    """
    shared = rates.shape[-1]
    gap = np.log(rates / other[..., :shared]).mean(axis=-1, keepdims=True)
    steps = np.arange(1, other.shape[-1] - shared + 1)
    return other[..., shared:] * np.exp(gap * np.maximum(1 - steps / max(MEETING_AGE - end, 10), 0))


def extrapolate(rates: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Kannisto's law, logit m = a + b·age, at the next ``count`` ages, fitted to the top `_FITTED_AGES`.

    A falling line is replaced by a level one; the second result is the share of those.
    """
    logits = _logit(rates[..., -_FITTED_AGES:])
    weights = weights[..., -_FITTED_AGES:] / weights[..., -_FITTED_AGES:].sum(axis=-1, keepdims=True)
    ages = np.arange(-logits.shape[-1], 0)
    centre = (weights * ages).sum(axis=-1, keepdims=True)
    lever = weights * (ages - centre)
    slope = (lever * logits).sum(axis=-1, keepdims=True) / (lever * ages).sum(axis=-1, keepdims=True)
    level = (weights * logits).sum(axis=-1, keepdims=True)
    return expit(level + np.maximum(slope, 0) * (np.arange(count) - centre)), float((slope < -1e-9).mean())


def spread_open_group(last: np.ndarray, rate: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Rates at the first ``count`` ages of an open group whose central rate is ``rate``.

    The curve continues from ``last``, the rate at the age before. Its slope makes the complete life
    expectancy on entering the group 1 / ``rate``, as in a stationary population. A group whose rate is
    not above ``last`` keeps that rate at every age; the second result is the share that are below.
    """
    result = np.repeat(rate[..., None], count, axis=-1)
    rising = (rate > last * (1 + 1e-6)) & (rate < _HIGHEST_RATE)
    if rising.any():
        start = _logit(last[rising])[:, None]
        result[rising] = expit(start + _open_slope(start, rate[rising]) * np.arange(1, count + 1))
    return result, float((rate < last * (1 - 1e-6)).mean())


def _open_slope(start: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Newton's method for the slope, kept within a bracket. The rate is level after `_OPEN_YEARS`."""
    steps = np.arange(1, _OPEN_YEARS + 1)
    low, high = np.zeros_like(rate), np.full_like(rate, 1000.0)
    slope = np.clip((logit(rate) - start[:, 0]) * rate * 1.2, 1e-6, 10)
    for _ in range(_MAX_STEPS):
        single = expit(start + slope[:, None] * steps)
        alive, lived = stationary_population(single)
        # −dT/dm at each age: the years lost within it, and all the years that follow it.
        within = (lived - alive + lived * single) / single
        lived[:, -1] = alive[:, -1] / single[:, -1]
        within[:, -1] = lived[:, -1] / single[:, -1]
        total = lived.sum(axis=-1)
        miss = np.log(total * rate)
        settled = np.abs(miss) < _TOLERANCE
        if settled.all():
            return slope[:, None]
        lost = within + total[:, None] - lived.cumsum(axis=-1)
        low, high = np.where(miss > 0, slope, low), np.where(miss > 0, high, slope)
        newton = slope + miss * total / np.maximum((lost * single * (1 - single)) @ steps, 1e-100)
        inside = (newton > low) & (newton < high)
        slope = np.where(settled, slope, np.where(inside, newton, (low + high) / 2))
    raise DataError(
        Note(
            "Kannisto's law cannot reproduce the open age group's rate. Pass",
            Option("closure", "constant"),
            ".",
        )
    )


def _logit(rates: np.ndarray) -> np.ndarray:
    return logit(np.minimum(rates, _HIGHEST_RATE))


def table_ages(fit: Projection, max_age: int) -> np.ndarray:
    """Every whole age from the lowest that has a rate to ``max_age``."""
    lowest = covered_ages(fit)[0]
    if not isinstance(max_age, int | np.integer) or not lowest < max_age <= OLDEST_AGE:
        raise ValueError(f"max_age must be a whole number from {lowest + 1} to {OLDEST_AGE}, not {max_age!r}")
    return np.arange(lowest, max_age + 1)


def covered_ages(fit: Projection) -> tuple[int, float]:
    """The lowest age with a rate, and the first above those; inf for an open group.

    A portfolio's fit covers its reference's ages too.
    """
    ages, widths = age_groups(fit.data)
    if (partners := reference_of(fit)) is None:
        return int(ages[0]), ages[-1] + widths[-1]
    lowest, end = covered_ages(partners.fit)
    return lowest, max(end, ages[-1] + widths[-1])


def can_close(fit: Projection) -> bool:
    """Whether its ages reach far enough for a law of old age."""
    if (partners := reference_of(fit)) is not None and can_close(partners.fit):
        return True
    ages, widths = age_groups(fit.data)
    closed = widths[np.isfinite(widths)]
    return bool(len(closed) >= 2 and ages[0] + closed.sum() >= REFUSED_BELOW)


def reference_of(fit: Projection) -> Partners | None:
    """A lone open group has no level at single ages to carry over."""
    partners = partners_of(fit)
    return partners if partners and np.isfinite(age_groups(fit.data)[1][0]) else None
