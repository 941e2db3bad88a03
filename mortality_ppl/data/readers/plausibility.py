"""The last line of defence for every reader of deaths: numbers that no population gives."""

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.container.names import ALL_CAUSES, OTHER
from mortality_ppl.data.readers.records import Records
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note

# Above what a pandemic's year brought to a European country, or a new coding to a whole chapter's cell.
_YEAR_JUMP, _CELL_JUMP = 1.4, 3.0
_SIGMAS = 6
_LISTED = 4
_SURGE = 3  # years, after which a fall may be only the return to normal
BEYOND_CHANCE = 10
"""So many cells do not all equal a sum by chance."""


def check_years(deaths: Records) -> None:
    """A year that stands alone with few rows is a typing error, and would move the whole forecast."""
    years, rows = np.unique(deaths.rows["year"], return_counts=True)
    gaps = np.diff(years) - 1
    for end, gap in ((0, gaps[:1]), (-1, gaps[-1:])):
        if gap.any() and rows[end] <= rows.max() / 2:
            problem = (
                f"the year has few rows, beyond a gap of {gap[0]} years. Is it mistyped? Mend it or leave it "
                "out"
            )
            deaths.table.refuse(deaths.rows["year"] == years[end], problem, "year")
    if gaps.size and gaps.max() >= 10:
        i = gaps.argmax()
        note(f"{deaths.table.name}: there is a gap of {gaps[i]} years between {years[i]} and {years[i + 1]}.")


def unnamed_total(amounts: pd.DataFrame, tolerance: float = 5e-3) -> tuple[str | None, int]:
    """The column that is, row by row, the sum of two or more others; and the number of rows that show it."""
    amounts = amounts.dropna()
    whole = amounts.sum(axis=1)
    gaps = (2 * amounts).sub(whole, axis=0).abs().sum()
    if amounts.any().sum() < 3 or gaps.min() >= tolerance * whole.sum():
        return None, 0
    return str(gaps.idxmin()), int((whole > 0).sum())


def total_among(tables: list[pd.DataFrame], what: str, remedy: str) -> str | None:
    """The group that is the others' total, from the deaths and the exposure with a column for each group."""
    found = [unnamed_total(amounts) for amounts in tables]
    name, cells = found[-1]
    if name is None:
        return None
    text = f"{what} {name!r} equals the sum of the others"
    if cells < BEYOND_CHANCE or found[0][0] != name:
        raise DataError(Note(f"{text}, and may be their total.", remedy))
    note(Note(f"{text}, and is left out as their total.", caution=False))
    return name


def check_jumps(counts: xr.DataArray, exposure: xr.DataArray, names: str, last_wanted: float) -> None:
    """Note the years and cells whose rates are far from those beside them, and refuse a last year in part."""
    deaths = counts.sum("cause", skipna=False).values
    lived = np.where(np.isnan(deaths) | ~(exposure.values > 0), np.nan, exposure.values)
    both = ~np.isnan(lived[1:] + lived[:-1])
    # On the two years' mean exposure, so that neither a changed age structure nor a masked cell counts.
    weight = np.where(both, (lived[1:] + lived[:-1]) / 2, 0.0)
    before, after = (
        np.nansum(weight * x, axis=(1, 2)) for x in ((deaths / lived)[:-1], (deaths / lived)[1:])
    )
    years, jump = counts["year"].values, _log_ratio(after, before, _YEAR_JUMP)
    falls = np.cumsum(np.log((after + 0.5) / (before + 0.5))[::-1][:_SURGE])
    if jump[-1:].any() and falls.max() < -np.log(_YEAR_JUMP) and last_wanted != years[-1]:
        whole, every = (Option("years", (int(years[0]), int(last))) for last in years[-2:])
        problem = (
            f"{names}: the death rate falls by {-np.expm1(jump[-1]):.0%} in {years[-1]}, as in a part year."
        )
        raise DataError(Note(problem, "Leave it out with", whole, ", or keep it with", every, "."))
    if jump.any():
        found = [f"{years[i + 1]} ({np.expm1(jump[i]):+.0%})" for i in np.flatnonzero(jump)]
        more = f" and {len(found) - _LISTED} more" if len(found) > _LISTED else ""
        note(
            f"{names}: the death rate jumps in {', '.join(found[:_LISTED])}{more}. Check for a part year, or "
            "a change of unit."
        )
        return
    steps = _log_ratio(deaths[1:] * weight / lived[1:], deaths[:-1] * weight / lived[:-1], _CELL_JUMP, deaths)
    # A cell stands out if the rate goes back after it. The first and the last year have only one side.
    edge = np.zeros((1, *deaths.shape[1:]))
    into, out_of = np.concatenate([edge, steps]), np.concatenate([steps, edge])
    alone = into * out_of < 0
    if len(steps) > 1:
        alone[0], alone[-1] = (steps[0] != 0) & ~alone[1], (steps[-1] != 0) & ~alone[-2]
    if alone.any():
        first = zip(("year", "sex", "age"), np.argwhere(alone)[0], strict=True)
        note(
            f"{names}: the death rate in {int(alone.sum()):,} cell(s) is over {_CELL_JUMP:g} times, or under "
            "a third of, that of the years beside it (first: "
            f"{', '.join(str(counts[dim].values[i]) for dim, i in first)})."
        )


def _log_ratio(
    after: np.ndarray, before: np.ndarray, limit: float, counts: np.ndarray | None = None
) -> np.ndarray:
    """0 unless it is beyond both the ``limit`` and the chance in the ``counts``."""
    ratio = np.log((after + 0.5) / (before + 0.5))
    first, second = (before, after) if counts is None else (counts[:-1], counts[1:])
    chance = np.sqrt(1 / (first + 0.5) + 1 / (second + 0.5))
    return np.where(np.abs(ratio) > np.maximum(np.log(limit), _SIGMAS * chance), ratio, 0.0)


def check_rates(counts: xr.DataArray, exposure: xr.DataArray, names: str, has_units: bool) -> None:
    deaths = counts.sum("cause", min_count=1)
    lived = exposure.where(deaths.notnull())
    highest_rate = 1 if int(deaths["age"][0]) < 100 else 2
    if float(deaths.sum()) >= highest_rate * float(lived.sum()) > 0:
        raise DataError(
            f"{names}: there are at least as many deaths as person-years. Either the two are swapped (give "
            "the deaths first), or the exposure is in thousands, or the deaths are rates per 100,000."
        )
    some = counts.values[counts.values > 0]
    if len(some) > 1 and some.max() < 1.5 and (some % 1 > 0).mean() > 0.9 and float(lived.median()) > 500:
        raise DataError(
            f"{names}: the deaths are fractions of one, so they look like rates. Give counts of deaths."
        )
    # Every human population lies well within these limits.
    middle = (deaths["age"] >= 60) & (deaths["age"] < 75)
    if (years := float(lived[..., middle].sum())) > 1e5 and counts["cause"].isin([ALL_CAUSES, OTHER]).any():
        rate = float(deaths[..., middle].sum()) / years
        if not 0.002 < rate < 0.2 and not has_units:
            raise DataError(
                Note(
                    f"{names}: the death rate at ages 60 to 74 is {rate:.2g}, which no population has. Give",
                    "counts and not rates, with any unit, as in",
                    Option("units", {"deaths" if rate < 0.2 else "exposure": 1000}),
                    ". If they are right, pass",
                    Option("units", {"deaths": 1}),
                    ".",
                )
            )
