"""Years that lie far outside a table's trend. The test uses the crude rates alone, so any model can ask."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.outliers import REACH, unusual_years
from mortality_ppl.notes import Note, Option

PANDEMIC_YEARS = (2020, 2021, 2022)

_CELL_SIGMAS = 3
_PLATEAU = 0.7  # the death rate from about age 105 on


def cell_departures(data: MortalityData) -> np.ndarray:
    """(year, sex, age): how far each log rate lies from the median of the years around it, beyond chance."""
    rates = _crude_rates(data)
    around = pd.DataFrame(rates.reshape(len(rates), -1)).rolling(2 * REACH + 3, 1, center=True)
    return _beyond_chance(data, rates, around.median().to_numpy().reshape(rates.shape))


def above_the_plateau(data: MortalityData) -> np.ndarray:
    """(year, sex, age): how far each log rate lies above what even the oldest have, beyond chance."""
    return _beyond_chance(data, np.fmax(_crude_rates(data), _PLATEAU), _PLATEAU)


def _crude_rates(data: MortalityData) -> np.ndarray:
    return ((data.deaths.sum("cause", skipna=False) + 0.5) / data.exposure).to_numpy()


def _beyond_chance(data: MortalityData, rates: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    """0 where a cell is masked."""
    return np.sqrt(np.fmax(np.log(rates / usual) ** 2 - _CELL_SIGMAS**2 / (usual * data.exposure.values), 0))


def unusual_years_note(data: MortalityData, explained: Sequence[int], remedy: str) -> list[str]:
    """A note on the unusual years, unless all are ``explained`` by the model."""
    found = [f"{year} ({gap:+.0%})" for year, gap in unusual_years(data).items() if year not in explained]
    if not found:
        return []
    text = f"The deaths of {', '.join(found)} lie far outside the trend, and distort it."
    return [Note(text, remedy)]


def shock_notes(data: MortalityData, model: str) -> list[str]:
    """For a ``model`` that takes every year for an ordinary one."""
    remedy = Note(
        "Select other",
        Option("years"),
        ", or use",
        Option("StochasticTrend"),
        "with its",
        Option("excess_years"),
        ".",
    )
    observed = data.deaths["year"].values[data.observed.any(("sex", "age", "cause")).values]
    notes = unusual_years_note(data, PANDEMIC_YEARS, remedy)
    if years := [str(year) for year in PANDEMIC_YEARS if year in observed]:
        text = f"{model} takes the pandemic's deaths of {', '.join(years)} for trend, which distorts it."
        notes.append(Note(text, remedy))
    return notes
