"""Death probabilities along cohorts, which a fit works out once for all the valuations that follow them."""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np

from mortality_ppl.common.kernels import exp_in_place
from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.data.survival import MAX_AGE
from mortality_ppl.notes import apart, collecting, keep, note
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.closure import Closure, table_ages
from mortality_ppl.projection.control_variates import control_variate
from mortality_ppl.projection.single_ages import choose_rule, final_age, force_of, yearly_rates

_KEPT_BYTES = 256 * 2**20


class Cohorts(NamedTuple):
    """Lives followed for so many ``years``, from a ``fraction`` of the way through a calendar ``year``.

    Each of the ``lives`` is a sex, an age, a risk class and a duration, as positions or whole years.
    ``controlled`` says whether to apply the control variate.
    """

    lives: tuple[tuple[int, ...], ...]
    year: int
    fraction: float
    years: int
    controlled: bool
    closure: Closure


class _Known(NamedTuple):
    """A fit's latest result, with all that was said while it was made."""

    key: tuple
    closure: Closure
    q: np.ndarray
    notes: tuple[str, ...]
    warnings: dict[str, type[Warning]]


_latest: dict[int, _Known] = {}
"""By the id of each fit, for as long as it lives."""


def cohort_probabilities(fit: Projection, cohorts: Cohorts) -> np.ndarray:
    """The one-year death probabilities q, as (cohort, time, draw). They are shared, and so read-only."""
    *plain, closure = cohorts
    key = (*plain, closure if isinstance(closure, str) else id(closure))
    known = _latest.get(id(fit))
    if known is None or known.key != key:
        with apart() as warnings, collecting() as notes:
            q = _probabilities(fit, cohorts)
        known = _Known(key, cohorts.closure, q, tuple(notes), warnings)
        # One year is quick, and must not push out a whole valuation's.
        if cohorts.years > 1 and q.nbytes <= _KEPT_BYTES and closure is not fit:
            _latest[id(fit)] = known
            weakref.finalize(fit, _latest.pop, id(fit), None)
    for text in known.notes:
        if text in known.warnings:
            note(text, known.warnings[text])
        else:
            keep([text])
    return known.q


def sampling_errors(fit: Projection, cohorts: Cohorts) -> np.ndarray | None:
    """The `control_variate` along the cohorts, if they have one: (batch, cohort, time)."""
    years = cohorts.year + np.arange(cohorts.years + 1)
    found = control_variate(fit, years, np.arange(MAX_AGE + 1)) if cohorts.controlled else None
    if found is None:
        return None
    sex, age, _, _ = np.transpose(cohorts.lives)
    times = np.arange(cohorts.years)
    cells = (sex[:, None], np.minimum(age[:, None] + times, MAX_AGE))
    return (1 - cohorts.fraction) * found[:, times, *cells] + cohorts.fraction * found[:, times + 1, *cells]


@one_blas_thread()
def _probabilities(fit: Projection, cohorts: Cohorts) -> np.ndarray:
    # These come first, as they look a year further, and the future should be simulated once.
    errors = sampling_errors(fit, cohorts)
    q = _forces(fit, cohorts)
    q *= -1 if errors is None else -np.exp(-errors.mean(axis=0))[..., None]
    exp_in_place(q)
    np.subtract(1, q, out=q)
    q.flags.writeable = False
    return q


def _forces(fit: Projection, cohorts: Cohorts) -> np.ndarray:
    """−log(1 − q) as (cohort, time, draw). A year over two calendar years takes from both."""
    sex, age, classes, durations = np.transpose(cohorts.lives)
    years, fraction = cohorts.years, cohorts.fraction
    lowest = table_ages(fit, MAX_AGE)[0]
    # The table need not be closed for ages that nobody reaches in time.
    top = int(np.clip(age.max() + years, lowest + 1, MAX_AGE))
    calendar = cohorts.year + np.arange(years + (fraction > 0))
    force = np.zeros((len(age), years, fit.draws))
    for risk_class, duration in np.ndindex(len(fit.classes) or 1, fit.select_years + 1):
        variant = fit.variant(risk_class, duration)
        rule = choose_rule(variant, None)
        for elapsed, table in enumerate(yearly_rates(variant, calendar, rule, cohorts.closure, top)):
            m = np.moveaxis(table, (0, 1), (2, 3))
            # This calendar year holds the start of one year from the valuation, and the end of the last.
            for time, part in ((elapsed, 1 - fraction), (elapsed - 1, fraction)):
                if not part or not 0 <= time < years:
                    continue
                chosen = (classes == risk_class) & (
                    np.clip(durations + time, 0, fit.select_years) == duration
                )
                ages = np.clip(age[chosen] + time, lowest, top)
                own = force_of(m[sex[chosen], ages - lowest].reshape(-1, fit.draws), rule)
                own[ages >= final_age(variant, top)] = np.inf
                force[chosen, time] += part * own
    return force
