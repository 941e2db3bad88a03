"""Rows of deaths and of exposure to one `MortalityData`."""

import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.ages import age_label
from mortality_ppl.data.checks import DIMS
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.table import Table
from mortality_ppl.errors import DataError, DataWarning


@dataclass(frozen=True, eq=False)
class Records:
    """One parsed row for each row of ``table``.

    ``rows`` has the columns year, sex, age, width (NaN where the label gave none), value (NaN where
    missing) and, for deaths, cause.
    """

    table: Table
    rows: pd.DataFrame


def assemble(deaths: Records, exposure: Records) -> MortalityData:
    """Lay both on the grid of years, sexes and ages that the deaths span, and mask what is missing."""
    notes: list[str] = []
    groups = _age_groups(deaths, exposure, notes)
    deaths.table.refuse_duplicates(deaths.rows[list(DIMS)])
    exposure.table.refuse_duplicates(exposure.rows[list(DIMS[:3])])
    rows = deaths.rows
    axes = {
        "year": np.arange(rows["year"].min(), rows["year"].max() + 1),
        "sex": sorted(rows["sex"].unique()),
        "age": groups.index.to_numpy(),
        "cause": sorted(rows["cause"].unique()),
    }
    counts, cells = _spread(deaths, axes)
    person_years, exposure_cells = _spread(exposure, {dim: axes[dim] for dim in DIMS[:3]})
    deaths.table.refuse(
        (rows["value"].to_numpy() > 0) & ~(person_years.values[tuple(cells[:3])] > 0),
        f"deaths without exposure: {exposure.table.name} has a zero or nothing for this year, sex and age",
    )
    if unused := int((exposure_cells < 0).any(axis=0).sum()):
        notes.append(
            f"{exposure.table.name}: left out {unused:,} row(s) for years, sexes or ages beyond the deaths."
        )
    missing = (counts.isnull() | person_years.isnull()) & (person_years != 0)
    if missing.any():
        first = ", ".join(str(axes[d][i]) for d, i in zip(DIMS, np.argwhere(missing.values)[0], strict=True))
        notes.append(
            f"{deaths.table.name}: {int(missing.sum()):,} of {missing.size:,} cells (first: {first}) have "
            "no value for deaths or exposure, and are masked. Where nobody died, give a row with 0."
        )
    if not (counts.notnull() & (person_years > 0)).any():
        raise DataError(f"{deaths.table.name} and {exposure.table.name} have no observed cell in common.")
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
    counts = counts.assign_coords(age_width=("age", groups.to_numpy()))
    return MortalityData(counts, person_years, notes=tuple(notes))


def _spread(records: Records, axes: dict) -> tuple[xr.DataArray, np.ndarray]:
    """The values on the grid, and each row's position along each axis (-1 if off the grid)."""
    cells = np.array([pd.Index(labels).get_indexer(records.rows[dim]) for dim, labels in axes.items()])
    inside = (cells >= 0).all(axis=0)
    values = np.full([len(labels) for labels in axes.values()], np.nan)
    values[tuple(cells[:, inside])] = records.rows["value"].to_numpy()[inside]
    return xr.DataArray(values, axes, tuple(axes)), cells


def _age_groups(deaths: Records, exposure: Records, notes: list[str]) -> pd.Series:
    """Widths by lowest age, without gaps, over the ages that the deaths span."""
    own, others = _widths(deaths, exposure, notes), _widths(exposure, deaths, notes)
    groups = dict(own.items())
    for age, width in others.items():
        for start, size in own[(own.index < age + width) & (own.index + own > age)].items():
            exposure.table.refuse(
                (exposure.rows["age"] == age) & ((start, size) != (age, width)),
                f"the age group {age_label(age, width)} does not match {age_label(start, size)} in "
                f"{deaths.table.name}; both need the same groups",
            )
        if own.index[0] < age < own.index[-1]:
            groups[age] = width
    starts = sorted(groups)
    for age, following in pairwise(starts):
        step = int(groups[age])
        for start in range(age + step, following, step):
            groups[start] = min(step, following - start)
    return pd.Series(groups, dtype=float).sort_index()


def _widths(records: Records, other: Records, notes: list[str]) -> pd.Series:
    """One file's widths by lowest age. A bare age is a single year unless the bare ages step by more."""
    rows = records.rows
    ages = np.unique(rows["age"])
    width = rows["width"]
    if width.isna().any():
        guess = pd.Series(1.0, index=ages)
        steps = np.diff(ages)
        if steps.size and not np.isfinite(width).any():
            # Capped at the usual step, so that an age missing from the file does not widen its neighbour.
            usual = np.bincount(steps).argmax()
            guess[:] = np.minimum(np.append(steps, usual), usual)
        stated = other.rows.groupby("age")["width"].first().reindex(ages)
        if (guess > 1).any():
            if stated[rows["age"][width.isna()].unique()].isna().any() and "cause" in rows:
                last = age_label(ages[-1], np.nan_to_num(width.max(), nan=0, posinf=np.inf) or guess.iloc[-1])
                notes.append(
                    f"{records.table.name}: the ages were read as the lowest ages of groups, the last being "
                    f"{last}. Labels such as 50-54 and 85+ leave no doubt."
                )
            guess = stated.fillna(guess)
        elif np.isinf(stated.iloc[-1]):
            guess.iloc[-1] = np.inf
        width = width.fillna(rows["age"].map(guess))
    widths = width.groupby(rows["age"]).first()
    overlaps = (width != rows["age"].map(widths)) | rows["age"].isin(
        ages[:-1][np.diff(ages) < widths.to_numpy()[:-1]]
    )
    records.table.refuse(overlaps, "this age group overlaps another", "age")
    return widths
