"""Solvency II's risk margin (the cost of holding the SCR in run-off), and IFRS 17's risk adjustment."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

import ecrp
from mortality_ppl.insurance.capital.standard_formula import CORRELATIONS, RISKS, combined
from mortality_ppl.insurance.losses.aggregation import LEVEL
from mortality_ppl.notes import Note, Option, state

_REVIEW = datetime.date(2027, 1, 30)
_BIOMETRIC = "mortality and longevity"
_SCALED = "the standard formula's charges, scaled from 99.5% as if normal"
_LEFT_OUT = "disability, revision, the reinsurer's default, and chance in the book's own deaths"


@dataclass(frozen=True)
class Regime:
    """The SCR of year t costs ``cost`` × max(``decay``ᵗ, ``floor``)."""

    cost: float
    decay: float = 1.0
    floor: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.cost < 1:
            raise ValueError(f"cost must be a yearly rate such as 0.06, not {self.cost!r}")
        if not (0 <= self.decay <= 1 and 0 <= self.floor <= 1):
            raise ValueError("decay and floor must lie between 0 and 1")

    def margin(self, run_off: pd.DataFrame) -> float:
        """c Σₜ wₜ SCR(t) D(t + 1). ``run_off`` has the SCR as "combined", and D(t + 1) as "discount"."""
        weights = np.maximum(self.decay ** run_off.index.to_numpy(), self.floor)
        return float(self.cost * (weights * run_off["combined"] * run_off["discount"]).sum())

    def __str__(self) -> str:
        tapered = f", times max({self.decay:g}^t, {self.floor:g}) in year t" if self.decay < 1 else ""
        return f"{100 * self.cost:g}% a year{tapered}"


# The last two are from secondary sources, and not from the legal texts.
REGIMES = {
    "eu": Regime(0.06),
    "eu-2027": Regime(0.0475, decay=0.96, floor=0.5),
    "uk": Regime(0.04, decay=0.9, floor=0.25),
}


def regime_at(date: datetime.date | None) -> str:
    """The regime that holds in the EU on this date."""
    return "eu-2027" if date and date >= _REVIEW else "eu"


def regime_note(name: str) -> Note:
    return Note(
        f"The risk margin is the cost of the standard formula's run-off at {REGIMES[name]}, by",
        Option("regime", name),
        ". It omits operational risk and the reinsurer's default.",
        caution=False,
    )


def check_regime(name: str | None) -> None:
    if name is not None and name not in REGIMES:
        raise ValueError(f"regime must be one of {', '.join(REGIMES)}, not {name!r}")


def risk_adjustment(level: float, charges: pd.Series, lifetime: ecrp.Distribution | None) -> pd.Series:
    """The margin at a confidence ``level`` by risk, in money, from the standard formula's ``charges``.

    ``lifetime`` is the loss if the rates' whole future became known. One set of rates has none.
    """
    if not 0.5 <= level <= LEVEL:
        raise ValueError(f"level must be a confidence level from 0.5 to {LEVEL}, such as 0.75, not {level!r}")
    scaled = charges[list(RISKS)] * ndtri(level) / ndtri(LEVEL)
    if lifetime is None:
        margins = scaled
        total = float(combined(scaled.to_numpy()))
        covered = f"mortality, longevity, catastrophe, lapse and expense: {_SCALED}. It omits {_LEFT_OUT}"
    else:
        # The median of a skewed loss can lie below its mean.
        biometric = max(lifetime.quantile(level) - lifetime.mean(), 0.0)
        margins = pd.Series({_BIOMETRIC: biometric, "lapse": scaled["lapse"], "expense": scaled["expense"]})
        # Of mortality, longevity and catastrophe, longevity has the highest correlations with the other two.
        order = [RISKS.index(name) for name in ("longevity", "lapse", "expense")]
        total = float(np.sqrt(margins @ CORRELATIONS[np.ix_(order, order)] @ margins))
        covered = (
            f"{_BIOMETRIC} over the book's whole life, from the fit. Lapse and expense are {_SCALED}. It "
            f"omits {_LEFT_OUT} after the first year"
        )
    state(f"The risk adjustment at {100 * level:g}% covers {covered}.")
    rows = {**margins, "diversification": total - margins.sum(), "total": total}
    return pd.Series(rows, name="risk_adjustment").rename_axis("risk")
