"""The draws of a reference that go with those of a portfolio's fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mortality_ppl.common.verdict import Convergence
from mortality_ppl.projection.base import Projection, central, select_draws

PAIRS = "pairs"
"""The group with each draw's ``place`` among the reference's draws, and that partner's ``weights``."""

AVERAGED_DRAWS = 400
"""How many of a reference's draws give its mean."""


@dataclass(frozen=True, eq=False)
class LongTermShift:
    """A portfolio's own long-term rate, for the ages that it takes from its reference.

    ``central`` is the reference without surprises. ``moves`` takes its mean changes of log m over ``years``,
    and their ages. It gives what the rate adds to log m, as (years after the data, sex, age).
    """

    central: Projection
    years: np.ndarray
    moves: Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Partners:
    """``places`` (chain, draw) count through the draws of ``fit``. With None, their mean is the partner."""

    fit: Projection
    places: np.ndarray | None = None
    long_term: LongTermShift | None = None

    @classmethod
    def of(cls, reference: Projection, places: np.ndarray | None, random_years: float = np.inf) -> Partners:
        """It holds only the draws that are needed. The reference's verdict is the caller's to give."""
        reference = replace(reference, convergence=Convergence())
        if np.isfinite(random_years):
            reference = central(reference, int(random_years))
        if places is None:
            return cls(reference.thin(AVERAGED_DRAWS))
        chain, draw = np.divmod(places.ravel(), reference.posterior.sizes["draw"])
        chains, chain = np.unique(chain, return_inverse=True)
        draws, draw = np.unique(draw, return_inverse=True)
        needed = select_draws(reference, chain=chains, draw=draws)
        return cls(needed, (chain * len(draws) + draw).reshape(places.shape))

    def matched(self, values: np.ndarray) -> np.ndarray:
        """From (draw of ``fit``, ...) to what broadcasts to the portfolio's (chain, draw, ...)."""
        return values.mean(axis=0)[None, None] if self.places is None else values[self.places]


def partners_of(fit: Projection) -> Partners | None:
    """None unless it is the fit of an `experience_model` that holds its reference."""
    return getattr(fit, "partners", None)
