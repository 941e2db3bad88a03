"""Changes in the coding of causes that the user has not declared, as the crude shares show them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.withheld import causes_in_use
from mortality_ppl.notes import Note, Option

_SIGMAS = 5
_SMALLEST = 0.1  # of a log share
_SPAN = 3  # years on each side


def coding_notes(data: MortalityData, explained: Sequence[int], declared: Sequence[int]) -> list[str]:
    """``explained`` years may jump. ``declared`` changes are checked against the data's years."""
    years = data.deaths["year"].values
    causes = data.deaths["cause"].values
    in_use = causes_in_use(data)
    notes: list[str] = []
    for cause, used in zip(causes, in_use.T, strict=True):
        if not used.any():
            notes.append(f"The cause {cause} has no deaths in the data, and gets none in forecasts.")
        elif not used[-1]:
            notes.append(f"The cause {cause} has no deaths after {years[used][-1]}, so it gets none.")
        elif not used[0]:
            notes.append(Note(f"The cause {cause} is taken to start in {years[used][0]}.", caution=False))
    if outside := [year for year in declared if not years[0] < year <= years[-1]]:
        notes.append(Note(f"The coding changes of {outside} lie outside the data.", caution=False))
    steps = {year: found for year, found in _steps(data, in_use).items() if year not in explained}
    if steps:
        listed = "; ".join(f"{year} ({', '.join(found)})" for year, found in steps.items())
        notes.append(
            Note(
                f"Shares of causes jump, and stay there, in {listed}. If the coding changed, the jump is "
                "taken for volatility and widens the bands; declare it with the trend's",
                Option("coding_changes", sorted(map(int, {*declared, *steps}))),
                ".",
            )
        )
    return notes


def _steps(data: MortalityData, in_use: np.ndarray) -> dict[int, list[str]]:
    """By year, the causes whose log share moves far more than usual and does not come back."""
    whole = data.observed.all("cause").values[..., None]
    deaths = np.where(whole, data.deaths.values, 0).sum(axis=(1, 2))
    found = {}
    for k, cause in enumerate(data.deaths["cause"].values):
        kept = in_use[:, k] & (deaths[:, k] > 0)
        if kept.sum() < 2 * _SPAN + 2:
            continue
        years = data.deaths["year"].values[kept]
        own = deaths[kept, k]
        shares = np.log(own / deaths[kept].sum(axis=1))
        shares -= np.median(np.diff(shares) / np.diff(years)) * (years - years[0])
        moves = np.diff(shares)
        usual = np.maximum(1.5 * np.median(np.abs(moves)), np.sqrt(1 / own[1:] + 1 / own[:-1]))
        for i in np.flatnonzero(
            np.abs(moves) > np.maximum(_SIGMAS * usual * np.sqrt(np.diff(years)), _SMALLEST)
        ):
            before = shares[max(i + 1 - _SPAN, 0) : i + 1]
            after = shares[i + 1 : i + 1 + _SPAN]
            if (np.subtract.outer(after, before) / moves[i]).min() > 0.5 and min(len(before), len(after)) > 1:
                found[(int(years[i + 1]), str(cause))] = np.expm1(moves[i])
    by_year: dict[int, list[str]] = {}
    for (year, cause), change in sorted(found.items()):
        by_year.setdefault(year, []).append(f"{cause} {change:+.0%}")
    return by_year
