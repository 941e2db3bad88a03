"""What a capital keeps of its valuation, so that the book can be valued again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.insurance.valuation.book import Valuation
from mortality_ppl.insurance.valuation.discount import Curve
from mortality_ppl.insurance.valuation.lives import survival


@dataclass(frozen=True, eq=False)
class Basis:
    """``q`` (cell, time) keeps each cell's mean survival over the draws."""

    fit: Projection
    valuation: Valuation
    q: np.ndarray
    best_estimate: float

    @property
    def curve(self) -> Curve:
        return self.valuation.choices.assumptions.discount


def mean_value(valuation: Valuation, fit: Projection) -> float:
    """The best estimate over all the draws of this fit."""
    return float(valuation.values.totals(survival(valuation.probabilities(fit))).mean())
