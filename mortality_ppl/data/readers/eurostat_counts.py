"""From Eurostat's counts by age code and year to whole age groups and person-years."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from mortality_ppl.data.container.ages import age_label
from mortality_ppl.data.readers.records import year_spans
from mortality_ppl.data.tables import labels
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note

NO_AGE = re.compile("tot|unk|(y_)?open", re.I)
_LAST_OF_WEST_GERMANY = 1990

type _Group = tuple[float, float]


def lowest_open_age(name: str, population: pd.DataFrame) -> float:
    """The lowest age at which the open class begins in any year, with a note if it moves."""
    starts: dict[int, float] = {}
    for (year, *_), row in population.iterrows():
        grid = _finest(_groups(list(row.dropna().index)))
        if grid and np.isinf(grid[-1][1]):
            starts[int(year)] = min(grid[-1][0], starts.get(int(year), np.inf))
    lowest = min(starts.values(), default=np.inf)
    if len(set(starts.values())) > 1:
        years = sorted(year for year, start in starts.items() if start == lowest)
        text = (
            f"{name}: its open age group begins at {lowest:.0f} in {year_spans(years)}, and higher in other "
            f"years. So all years end with {lowest:.0f}+."
        )
        later = (years[-1] + 1, max(starts) - 1)
        remedy = Note("For higher ages, pass", Option("years", later), ".") if later[0] <= later[1] else ""
        note(Note(text, remedy, caution=False))
    return lowest


def with_german_unity(name: str, by_age: pd.DataFrame, role: str) -> pd.DataFrame:
    """The West and the whole country make no one series, and the mean of both is nobody's exposure."""
    years = by_age.index.get_level_values("year").astype(int)
    is_west, has_values = years <= _LAST_OF_WEST_GERMANY, _has_ages(by_age)
    is_united = (has_values & ~is_west).any()
    if (has_values & is_west).any():
        text = f"{name}: DE is West Germany alone up to {_LAST_OF_WEST_GERMANY}"
        text += ", so those years are left out." if is_united else "."
        note(Note(text, "For the whole of Germany pass", Option("country", "DE_TOT"), ".", caution=False))
    if is_united:
        return by_age[~is_west]
    return by_age[years != _LAST_OF_WEST_GERMANY] if role == "exposure" else by_age


def tiled(name: str, wide: pd.DataFrame, top: float) -> pd.DataFrame:
    """One set of age groups from the overlapping ones: the finest, as most of the latest years have them.

    A year that lacks them is masked there, and coarsens no other.
    The open group begins at ``top`` or below.
    """
    extra = {
        code: label for code in wide if (label := {"TOT": "total", "UNK": "unknown"}.get(code[:3].upper()))
    }
    ages = wide.drop(columns=list(extra))
    patterns = pd.Series(map(bytes, ages.notna().to_numpy()), ages.index)
    known = {p: _groups([code for code, has in zip(ages, p, strict=True) if has]) for p in set(patterns)}
    years = patterns.index.get_level_values("year")
    filled = patterns.map(lambda p: bool(known[p])).to_numpy()
    if not filled.any():
        raise DataError(f"{name}: it has no values by age for this country and these years.")
    latest = patterns[filled & years.isin(sorted(set(years[filled]))[-10:])]
    grid = Counter(_finest(known[p]) for p in latest).most_common(1)[0][0]
    if grid[0][0] <= top < grid[-1][0] and np.isinf(grid[-1][1]):
        *closed, last = (group for group in grid if group[0] <= top)
        grid = (*closed, (last[0], np.inf))
    values = np.full((len(ages), len(grid)), np.nan)
    for pattern, groups in known.items():
        rows = (patterns == pattern).to_numpy()
        for i, (start, end) in enumerate(grid):
            parts = _finest(
                {group: code for group, code in groups.items() if start <= group[0] and group[1] <= end}
            )
            if (
                parts
                and [x for part in parts for x in part][1:-1:2] == [a for a, _ in parts[1:]]
                and (parts[0][0], parts[-1][1]) == (start, end)
            ):
                values[rows, i] = ages.to_numpy()[rows][
                    :, ages.columns.get_indexer([groups[g] for g in parts])
                ].sum(axis=1)
    found = pd.DataFrame(values, ages.index, [age_label(int(start), end - start) for start, end in grid])
    return found.join(wide[list(extra)].rename(columns=extra)).rename_axis(columns="age")


def _groups(codes: list[str]) -> dict[_Group, str]:
    """The open class begins after the last age that the row has."""
    parsed = {code: labels.age_group(code) for code in codes}
    found = {
        (age, age + np.nan_to_num(width, nan=1, posinf=np.inf)): code
        for code, (age, width) in parsed.items()
        if age >= 0
    }
    opened = [code for code in codes if "open" in code.lower()]
    return found | ({(max(end for _, end in found), np.inf): opened[0]} if found and opened else {})


def _finest(groups: dict[_Group, str]) -> tuple[_Group, ...]:
    """From the lowest age up, each time the narrowest group that has not been covered."""
    chosen: list[_Group] = []
    for start, end in sorted(groups):
        if start < end and (not chosen or start >= chosen[-1][1]):
            chosen.append((start, end))
    return tuple(chosen)


def person_years(name: str, population: pd.DataFrame) -> pd.DataFrame:
    later = population.rename(index=lambda year: str(int(year) - 1), level="year")
    note(
        Note(
            f"{name}: a year's exposure is the mean of its population on 1 January and the next year's.",
            caution=False,
        )
    )
    mean = ((population + later) / 2).droplevel("cause")
    mean = mean[_has_ages(mean)]
    if mean.empty:
        raise DataError(f"{name}: exposure needs the population on 1 January of two years in a row.")
    return mean


def _has_ages(counts: pd.DataFrame) -> np.ndarray:
    return counts.drop(columns=["total", "unknown"], errors="ignore").notna().any(axis=1).to_numpy()


def to_last_year(name: str, deaths: pd.DataFrame) -> pd.DataFrame:
    """Without the empty years at the end, which would move the start of the forecasts."""
    years = deaths.index.get_level_values("year")
    kept = years <= years[_has_ages(deaths)].max()
    if lost := sorted(set(years[~kept & deaths.notna().any(axis=1).to_numpy()])):
        note(Note(f"{name}: left out {', '.join(lost)}, for want of deaths by age.", caution=False))
    return deaths[kept]
