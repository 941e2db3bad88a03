"""The risk margin: what it costs to hold the SCR until the book has run off."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortality_ppl.notes import Note, Option

_REVIEW = datetime.date(2027, 1, 30)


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
    """The one that holds in the EU on this date."""
    return "eu-2027" if date and date >= _REVIEW else "eu"


def describe(name: str) -> Note:
    return Note(
        f"The risk margin is the cost of the standard formula's run-off at {REGIMES[name]}, by",
        Option("regime", name),
        ". It omits operational risk and the reinsurer's default.",
        caution=False,
    )


def check_regime(name: str | None) -> None:
    if name is not None and name not in REGIMES:
        raise ValueError(f"regime must be one of {', '.join(REGIMES)}, not {name!r}")
