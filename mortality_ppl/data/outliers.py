"""What the crude rates show before any fit: unusual years and cells, jumps in shares, and loadings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.notes import Note, Option

# --------------------
# Years that break with their neighbours, by the crude rates alone: in all deaths, or in a cause's share.

REACH = 6  # years on each side

_SIGMAS = 4
_SMALLEST = 0.08  # of a log rate; a bad winter stays below it
_JUMP_SIGMAS = 5
_SMALLEST_JUMP = 0.1  # of a log share
_SPAN = 3  # years on each side of a jump


def unusual_years(data: MortalityData) -> dict[int, float]:
    """By year, the relative departure of its deaths from a robust line through the years around it."""
    deaths = data.deaths.sum("cause", skipna=False).values
    exposure = np.where(np.isnan(deaths), 0.0, np.nan_to_num(data.exposure.values))
    deaths = np.nan_to_num(deaths)
    expected = (exposure * deaths.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-300)).sum(axis=(1, 2))
    kept = expected > 0
    years = data.deaths["year"].values[kept]
    total = deaths.sum(axis=(1, 2))[kept] + 0.5
    if len(years) <= REACH:
        return {}
    logs = np.log(total / expected[kept])
    gaps = np.empty(len(years))
    for i, year in enumerate(years):
        near = np.argsort(np.abs(years - year), kind="stable")[1 : 2 * REACH + 1]
        first, second = (near[ends] for ends in np.triu_indices(len(near), 1))
        slope = np.median((logs[first] - logs[second]) / (years[first] - years[second]))
        gaps[i] = logs[i] - np.median(logs[near] - slope * (years[near] - year))
    usual = np.maximum(1.5 * np.median(np.abs(gaps)), 1.2 / np.sqrt(total))
    far = np.abs(gaps) > np.maximum(_SIGMAS * usual, _SMALLEST)
    return dict(zip(years[far].tolist(), np.expm1(gaps[far]).tolist(), strict=True))


def share_jumps(data: MortalityData, in_use: np.ndarray) -> list[int]:
    """The years in which a cause's log share moves far more than usual and does not come back."""
    whole = data.observed.all("cause").values[..., None]
    deaths = np.where(whole, data.deaths.values, 0).sum(axis=(1, 2))
    found = set()
    for k in range(data.deaths.sizes["cause"]):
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
            np.abs(moves) > np.maximum(_JUMP_SIGMAS * usual * np.sqrt(np.diff(years)), _SMALLEST_JUMP)
        ):
            before = shares[max(i + 1 - _SPAN, 0) : i + 1]
            after = shares[i + 1 : i + 1 + _SPAN]
            if (np.subtract.outer(after, before) / moves[i]).min() > 0.5 and min(len(before), len(after)) > 1:
                found.add(int(years[i + 1]))
    return sorted(found)


# --------------------
# Years that lie far outside a table's trend. The test uses the crude rates alone, so any model can ask.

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


# --------------------
# How far each cause has moved from one year to the next: with the total death rate, and by itself.

_PANDEMIC = (2020, 2023)  # the years whose change from the year before it governed
_RECENT = 30  # changes
_FEWEST = 5
_PRIOR_SD = 0.5
_OUTLYING = 3  # standard deviations, at which a change of coding is cut off
# Influenza follows the winters several times over, but not the trend.
_RANGE = (0.1, 1.5)
_USUAL_CHANGE = 0.02  # its standard deviation
_VOLATILITIES = (0.5, 5.0)


def estimate_loadings(data: MortalityData) -> np.ndarray:
    """By cause: by how many per cent it rose when the total rose by one. Their mean is near 1.

    Each is the slope of a regression on the total's yearly changes, under the prior Normal(1, 0.5).
    Saved fits rest on this rule: never change it.
    """
    before, after = _year_pairs(data)
    if len(before) < _FEWEST:
        return np.ones(before.shape[1])
    total = _changes(before.sum(axis=1), after.sum(axis=1))
    causes = _changes(before, after)
    prior = (causes.var(axis=0) + 1e-6) / _PRIOR_SD**2
    slopes = np.clip((total @ causes + prior) / (total @ total + prior), *_RANGE)
    return np.minimum(slopes / np.average(slopes, weights=before.sum(axis=0)), _RANGE[1]).round(2)


def estimate_volatilities(data: MortalityData) -> np.ndarray:
    """By cause: the size of its own yearly changes, beyond the total's and beyond chance. 1 is usual."""
    before, after = _year_pairs(data)
    if len(before) < _FEWEST:
        return np.ones(before.shape[1])
    total = _changes(before.sum(axis=1), after.sum(axis=1))
    own = _changes(before, after) - total[:, None] * estimate_loadings(data)
    chance = np.mean(4 / (before + after + 1), axis=0)
    # Where chance hides a cause's changes, they are taken to be the usual ones.
    variance = np.maximum(own.var(axis=0) - 1.5 * chance, 0) + np.minimum(chance, _USUAL_CHANGE**2)
    return np.clip(np.sqrt(variance) / _USUAL_CHANGE, *_VOLATILITIES).round(1)


def _year_pairs(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """(change, cause): the deaths before and after each of the recent ordinary changes."""
    whole = data.observed.all("cause").values
    exposure = np.where(whole, data.exposure.values, 1.0)
    rates = np.nan_to_num(data.deaths.values) / exposure[..., None]
    # Both years of a change are standardised to the same exposure, in the cells that both have whole.
    standard = (whole[1:] & whole[:-1]) * np.minimum(exposure[1:], exposure[:-1])
    before, after = (np.einsum("tsa,tsak->tk", standard, x) for x in (rates[:-1], rates[1:]))
    years = data.deaths["year"].values[1:]
    used = np.flatnonzero(before.any(axis=1) & ((years < _PANDEMIC[0]) | (years > _PANDEMIC[1])))[-_RECENT:]
    return before[used], after[used]


def _changes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Relative ones, less their median."""
    changes = 2 * (after - before) / (before + after + 1)
    changes -= np.median(changes, axis=0)
    limit = _OUTLYING * 1.5 * np.median(np.abs(changes), axis=0)
    return np.clip(changes, -limit, limit)
