"""Rows of deaths and of exposure to one `MortalityData`."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.container.checks import DIMS
from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.data.container.names import ALL_CAUSES, OTHER
from mortality_ppl.data.readers.alignment import align
from mortality_ppl.data.readers.plausibility import (
    BEYOND_CHANCE,
    check_jumps,
    check_rates,
    check_years,
    unnamed_total,
)
from mortality_ppl.data.readers.records import Records, year_spans
from mortality_ppl.data.readers.small_counts import with_small_counts
from mortality_ppl.data.tables.sources import MAX_CELLS, check_size
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note

_SPARSE_AGE, _FEW = 90, 20


def assemble(
    deaths: Records, exposure: Records, *, absent: float = np.nan, mask_gaps: bool = False
) -> MortalityData:
    """Lay both on the grid that the deaths span. A cell with no row of deaths gets ``absent``.

    Small counts that the file evidently leaves out are restored.
    Deaths whose exposure is missing are refused, unless ``mask_gaps``.
    """
    check_years(deaths)
    deaths = _with_exposure(deaths, exposure)
    exposure = _in_years(exposure, deaths)
    deaths, exposure, groups = align(deaths, exposure)
    if not (inside := deaths.table.window.holds_age(groups.index.to_numpy())).any():
        raise DataError(f"{deaths.table.name}: no age group begins within the ages wanted.")
    groups, deaths = groups[inside], deaths.take(deaths.rows["age"].isin(groups.index[inside]))
    exposure = exposure.take(exposure.table.window.holds_age(exposure.rows["age"]))
    rows = deaths.rows
    axes = {
        "year": np.arange(rows["year"].min(), rows["year"].max() + 1),
        "sex": sorted(rows["sex"].unique()),
        "age": groups.index.to_numpy(),
        "cause": sorted(rows["cause"].unique(), key=str.casefold),
    }
    check_size(
        deaths.table.name, math.prod(map(len, axes.values())), MAX_CELLS, "cells by year, sex, age and cause"
    )
    counts, cells = _spread(deaths, axes, absent)
    if absent == 0:  # a total is hidden where one of its parts is suppressed, and is not 0 then
        hidden = (counts["cause"] == ALL_CAUSES) & (counts == 0) & (counts != 0).any("cause")
        counts = counts.where(~hidden)
    person_years, _ = _spread(exposure, {dim: axes[dim] for dim in DIMS[:3]}, np.nan)
    has_row = np.zeros(counts.shape, bool)
    has_row[tuple(cells)] = True
    counts = with_small_counts(counts, has_row, person_years.values, deaths.table.name)
    if mask_gaps:
        counts = counts.where(person_years.notnull())
    counts = _without_strays(deaths, counts, cells, person_years, exposure.table.name)
    counts = _without_total(_with_named_total(counts, deaths.table.name), deaths.table.name)
    names = " and ".join(dict.fromkeys([deaths.table.name, exposure.table.name]))
    check_rates(counts, person_years, names, has_units=bool(deaths.table.declared.units))
    check_jumps(counts, person_years, names, last_wanted=deaths.table.window.years[1])
    _note_masked(counts, person_years, deaths.table.name)
    if not (counts.notnull() & (person_years > 0)).any():
        raise DataError(f"{deaths.table.name} and {exposure.table.name} have no observed cell in common.")
    return MortalityData(counts.assign_coords(age_width=("age", groups.to_numpy())), person_years)


def _with_exposure(deaths: Records, exposure: Records) -> Records:
    """Without the years before or after those of the exposure."""
    years, lived = deaths.rows["year"], exposure.rows["year"]
    covered = years.between(lived.min(), lived.max())
    if not covered.any():
        raise DataError(
            f"{exposure.table.name}: no exposure for {years.min()} to {years.max()}, the years of the "
            f"deaths. It has {lived.min()} to {lived.max()}."
        )
    if lost := sorted(set(years[~covered & deaths.rows["value"].notna()])):
        note(Note(f"{deaths.table.name}: left out {year_spans(lost)}, for want of exposure.", caution=False))
    return deaths.take(covered)


def _in_years(exposure: Records, deaths: Records) -> Records:
    """The rows in the years and sexes of the deaths. The others' ages do not matter."""
    years = deaths.rows["year"]
    used = exposure.rows["year"].between(years.min(), years.max()) & exposure.rows["sex"].isin(
        deaths.rows["sex"]
    )
    return exposure.take(used) if used.any() else exposure


def _without_strays(
    deaths: Records, counts: xr.DataArray, cells: np.ndarray, lived: xr.DataArray, name: str
) -> xr.DataArray:
    """A few deaths of the very old can fall where the population was counted as 0. Others are refused."""
    values = counts.values[tuple(cells)]
    exposure = lived.values[tuple(cells[:3])]
    stray = (values > 0) & ~(exposure > 0)
    few = (deaths.rows["age"].to_numpy() >= _SPARSE_AGE) & ((values < _FEW) | np.isnan(exposure))
    problem = f"deaths without exposure: {name} has a zero or nothing for this year, sex and age"
    deaths.table.refuse(stray & ~few, problem)
    if stray.any():
        note(
            Note(
                f"{deaths.table.name}: masked {stray.sum():,} cell(s) at ages {_SPARSE_AGE} and over, with "
                f"{values[stray].sum():g} deaths and zero exposure (first: row "
                f"{deaths.table.cells.index[stray.argmax()]}).",
                caution=False,
            )
        )
        counts.values[tuple(cells[:, stray])] = np.nan
    return counts


def _spread(records: Records, axes: dict, absent: float) -> tuple[xr.DataArray, np.ndarray]:
    """The values on the grid, and each row's position along each axis (-1 if off the grid)."""
    cells = np.array([pd.Index(labels).get_indexer(records.rows[dim]) for dim, labels in axes.items()])
    inside = (cells >= 0).all(axis=0)
    values = np.full([len(labels) for labels in axes.values()], absent)
    values[tuple(cells[:, inside])] = records.rows["value"].to_numpy()[inside]
    return xr.DataArray(values, axes, tuple(axes)), cells


def _without_total(counts: xr.DataArray, name: str) -> xr.DataArray:
    """A total beside its causes gives "other" whatever they leave over."""
    if counts.sizes["cause"] == 1 or ALL_CAUSES not in counts["cause"]:
        return counts
    total, causes = counts.sel(cause=ALL_CAUSES, drop=True), counts.drop_sel(cause=ALL_CAUSES)
    count = causes.sizes["cause"]
    # Each cause may have been rounded, to whole deaths at worst.
    if (excess := causes.sum("cause") - total > count // 2 + 0.01 * count + 1e-3 * total).any():
        first = ", ".join(map(str, excess.to_series().idxmax()))
        raise DataError(
            f"{name}: the causes add up to more than their total (first: {first}), so some deaths are "
            "counted twice. Keep causes that do not overlap."
        )
    # Where the causes that are there reach the total, those that are not had no deaths.
    causes = causes.where(causes.notnull() | ~(total - causes.sum("cause") < 0.5), 0.0)
    left = (total - causes.sum("cause", skipna=False)).clip(0)
    if not (left > 0.01 * count + 1e-4 * total).any():
        return causes
    note(
        Note(
            f"{name}: the total of all causes has {float(left.sum()):,.0f} deaths more than the causes; they "
            f"are in {OTHER!r}.",
            caution=False,
        )
    )
    causes = causes.reindex(
        cause=sorted({*causes["cause"].values.tolist(), OTHER}, key=str.casefold), fill_value=0.0
    )
    return causes + left.where(causes["cause"] == OTHER, 0.0)


def _with_named_total(counts: xr.DataArray, name: str) -> xr.DataArray:
    """A cause that equals the sum of the others is their total."""
    if ALL_CAUSES in counts["cause"]:
        return counts
    amounts = pd.DataFrame(counts.values.reshape(-1, counts.sizes["cause"]), columns=counts["cause"].values)
    cause, cells = unnamed_total(amounts.fillna(0), tolerance=1e-3)
    if cause is None:
        return counts
    text = f"{name}: the cause {cause!r} equals the sum of the others"
    if cells < BEYOND_CHANCE:
        remedy = Option("recode", {"cause": {cause: ALL_CAUSES}})
        raise DataError(
            Note(f"{text}. If it is their total, pass", remedy, ". If not, add rows for all causes.")
        )
    note(Note(f"{text}, and is read as their total.", caution=False))
    return counts.assign_coords(cause=np.where(counts["cause"] == cause, ALL_CAUSES, counts["cause"]))


def _note_masked(counts: xr.DataArray, lived: xr.DataArray, name: str) -> None:
    """Whole years, the oldest ages and cells without lives are often missing. Other holes may hide zeros."""
    missing = (counts.isnull() | lived.isnull()) & (lived != 0)
    holes = missing & (lived > 0) & (counts["age"] < _SPARSE_AGE) & counts.notnull().any(("age", "cause"))
    if missing.any():
        place = np.argwhere((holes if holes.any() else missing).values)[0]
        first = ", ".join(str(counts[dim].values[i]) for dim, i in zip(DIMS, place, strict=True))
        text = f"{name}: {int(missing.sum()):,} of {missing.size:,} cells have no value, and are masked"
        advice = "If their deaths are few or none, that raises the rates: give 0, or wider groups."
        note(Note(f"{text} (first: {first}).", advice if holes.any() else "", caution=bool(holes.any())))
