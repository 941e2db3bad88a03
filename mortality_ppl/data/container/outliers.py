"""Years that break with their neighbours, by the crude rates alone: in all deaths, or in a cause's share."""

import numpy as np

from mortality_ppl.data.container.mortality import MortalityData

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
