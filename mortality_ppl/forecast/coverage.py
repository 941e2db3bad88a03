"""The ages that a fit covers, and what may close its table above them."""

from __future__ import annotations

from typing import Literal

import numpy as np

from mortality_ppl.data.container.mortality import age_groups
from mortality_ppl.data.container.names import OLDEST_AGE
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.partners import Partners, partners_of

LAWS = ("converging", "kannisto", "constant")
type Law = Literal["converging", "kannisto", "constant"]
type Closure = Law | Projection

REFUSED_BELOW = 60
SOUND_FROM = 80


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
    return partners_of(fit) if np.isfinite(age_groups(fit.data)[1][0]) else None
