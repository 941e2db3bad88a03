"""The tables of a year end, for the workbook and the report."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.insurance.capital.result import Capital

TITLES = {
    "risk_adjustment": "IFRS 17's risk adjustment",
    "sensitivities": "Sensitivities of the best estimate",
    "analysis_of_change": "Analysis of change in the best estimate",
    "risk_margins": "The risk margin under each regime",
    "scr_by_year": "The standard formula's run-off",
    "inputs": "The input files and their checksums",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class YearEnd:
    """What to give beside the capital. ``inputs`` is from `input_files`."""

    confidence: float = 0.75
    sensitivities: bool = True
    previous: Capital | None = None
    inputs: pd.DataFrame | None = None

    def verdict(self, own: Convergence) -> Convergence:
        """The analysis of change rests on the previous fit too."""
        if self.previous is None:
            return own
        return own.resting_on(self.previous.convergence, "the previous valuation's fit")

    def tables(self, capital: Capital) -> dict[str, pd.DataFrame]:
        """By the names in `TITLES`."""
        adjustment = capital.risk_adjustment(self.confidence)
        found = {"risk_adjustment": adjustment.to_frame(f"at {100 * self.confidence:g}%")}
        found["risk_adjustment"].attrs = adjustment.attrs
        if self.sensitivities:
            found["sensitivities"] = capital.sensitivities()
        if self.previous is not None:
            found["analysis_of_change"] = capital.change_since(self.previous)
        found["risk_margins"] = capital.risk_margins.to_frame()
        found["scr_by_year"] = capital.scr_by_year
        if self.inputs is not None and len(self.inputs):
            found["inputs"] = self.inputs
        return found
