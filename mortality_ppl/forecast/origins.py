"""Data cut at an origin: the years that a fit may see, and those that it forecasts."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note

type Populations = Mapping[str, MortalityData]


def split(
    data: MortalityData, origin: int, horizon: int, window: int | None
) -> tuple[MortalityData, MortalityData]:
    """The years that a fit at ``origin`` may see, and those that it forecasts."""
    start, end = _limits(data, origin, horizon, window)
    return data.select(years=(start, origin)), data.select(years=(origin + 1, end))


def split_populations(
    populations: Populations, origin: int, horizon: int, window: int | None
) -> tuple[Populations, Populations]:
    """`split` for populations on one grid. One that has no data on either side is left out."""
    start, end = _limits(next(iter(populations.values())), origin, horizon, window)
    past = {}
    later = {}
    for name, data in populations.items():
        years = data.deaths["year"].values[data.observed.any(("sex", "age", "cause")).values]
        before = years[(years >= start) & (years <= origin)].tolist()
        after = years[(years > origin) & (years <= end)].tolist()
        if before and after:
            past[name] = data.select(years=(before[0], origin))
            later[name] = data.select(years=(origin + 1, after[-1]))
    if len(past) < 2:
        raise DataError(f"Fewer than two populations have data both up to {origin} and after it.")
    if absent := [name for name in populations if name not in past]:
        note(
            Note(
                f"At origin {origin}: {', '.join(absent)} left out, for lack of data before or after it.",
                caution=False,
            )
        )
    return past, later


def _limits(data: MortalityData, origin: int, horizon: int, window: int | None) -> tuple[int, int]:
    """The first year that is fitted, and the last that is forecast."""
    first, last = data.deaths["year"].values[[0, -1]].tolist()
    for name, value in (("horizon", horizon), ("window", 1 if window is None else window)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise ValueError(f"{name} must be a whole number of years, at least 1, not {value!r}")
    if not isinstance(origin, int | np.integer) or not first < origin < last:
        raise DataError(f"An origin must be a year from {first + 1} to {last - 1}, not {origin!r}.")
    start = first if window is None else max(first, origin - window + 1)
    return start, min(origin + horizon, last)
