"""IFRS 17's risk adjustment, by the confidence level."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

import ecrp
from mortality_ppl.insurance.capital.standard_formula import CORRELATIONS, RISKS, combined
from mortality_ppl.insurance.losses.aggregation import LEVEL
from mortality_ppl.notes import Note, note

_BIOMETRIC = "mortality and longevity"
_SCALED = "the standard formula's charges, scaled from 99.5% as if normal"
_LEFT_OUT = "disability, revision, the reinsurer's default, and chance in the book's own deaths"


def risk_adjustment(level: float, charges: pd.Series, lifetime: ecrp.Distribution | None) -> pd.Series:
    """``lifetime`` is the loss if the rates' whole future became known. One set of rates has none."""
    if not 0.5 <= level <= LEVEL:
        raise ValueError(f"level must be a confidence level from 0.5 to {LEVEL}, such as 0.75, not {level!r}")
    scaled = charges[list(RISKS)] * ndtri(level) / ndtri(LEVEL)
    if lifetime is None:
        parts = scaled
        total = float(combined(scaled.to_numpy()))
        covered = f"mortality, longevity, catastrophe, lapse and expense: {_SCALED}. It omits {_LEFT_OUT}"
    else:
        # The median of a skewed loss can lie below its mean.
        biometric = max(lifetime.quantile(level) - lifetime.mean(), 0.0)
        parts = pd.Series({_BIOMETRIC: biometric, "lapse": scaled["lapse"], "expense": scaled["expense"]})
        # Of mortality, longevity and catastrophe, longevity has the highest correlations with the other two.
        order = [RISKS.index(name) for name in ("longevity", "lapse", "expense")]
        total = float(np.sqrt(parts @ CORRELATIONS[np.ix_(order, order)] @ parts))
        covered = (
            f"{_BIOMETRIC} over the book's whole life, from the fit. Lapse and expense are {_SCALED}. It "
            f"omits {_LEFT_OUT} after the first year"
        )
    note(Note(f"The risk adjustment at {100 * level:g}% covers {covered}.", caution=False))
    rows = {**parts, "diversification": total - parts.sum(), "total": total}
    return pd.Series(rows, name="risk_adjustment").rename_axis("risk")
