"""Rows of deaths and of exposure to one `MortalityData`."""

import math
import shlex

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.container.checks import DIMS
from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.data.container.names import ALL_CAUSES, OTHER
from mortality_ppl.data.readers.alignment import align
from mortality_ppl.data.readers.records import Records
from mortality_ppl.data.tables.sources import MAX_CELLS, check_size
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note


def assemble(deaths: Records, exposure: Records, *, absent: float = np.nan) -> MortalityData:
    """Lay both on the grid that the deaths span. A cell with no row of deaths gets ``absent``."""
    deaths, exposure, groups = align(deaths, exposure)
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
    person_years, exposure_cells = _spread(exposure, {dim: axes[dim] for dim in DIMS[:3]}, np.nan)
    deaths.table.refuse(
        (rows["value"].to_numpy() > 0) & ~(person_years.values[tuple(cells[:3])] > 0),
        f"deaths without exposure: {exposure.table.name} has a zero or nothing for this year, sex and age",
    )
    if unused := int((exposure_cells < 0).any(axis=0).sum()):
        note(f"{exposure.table.name}: left out {unused:,} row(s) for years, sexes or ages beyond the deaths.")
    counts = _without_total(counts, deaths.table.name)
    _note_unnamed_total(counts, deaths.table.name)
    _check_plausible(counts, person_years, f"{deaths.table.name} and {exposure.table.name}")
    missing = (counts.isnull() | person_years.isnull()) & (person_years != 0)
    if missing.any():
        first = ", ".join(
            str(counts[d].values[i]) for d, i in zip(DIMS, np.argwhere(missing.values)[0], strict=True)
        )
        note(
            f"{deaths.table.name}: {int(missing.sum()):,} of {missing.size:,} cells (first: {first}) have "
            "no value for deaths or exposure, and are masked. Where nobody died, give a row with 0."
        )
    if not (counts.notnull() & (person_years > 0)).any():
        raise DataError(f"{deaths.table.name} and {exposure.table.name} have no observed cell in common.")
    return MortalityData(counts.assign_coords(age_width=("age", groups.to_numpy())), person_years)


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
    left = (total - causes.sum("cause", skipna=False)).clip(0)
    if not (left > 0.01 * count + 1e-4 * total).any():
        note(f"{name}: left out the total of all causes, which would count deaths twice.")
        return causes
    note(
        f"{name}: the total of all causes has {float(left.sum()):,.0f} deaths more than the causes; they "
        f"are in {OTHER!r}."
    )
    causes = causes.reindex(
        cause=sorted({*causes["cause"].values.tolist(), OTHER}, key=str.casefold), fill_value=0.0
    )
    return causes + left.where(causes["cause"] == OTHER, 0.0)


def _note_unnamed_total(counts: xr.DataArray, name: str) -> None:
    total, count = counts.sum("cause"), counts.sizes["cause"]
    gaps = abs(2 * counts - total).sum(("year", "sex", "age"))
    if count > 2 and float(gaps.min()) < 1e-3 * float(total.sum()):
        cause = str(gaps.to_series().idxmin())
        note(
            Note(
                f"{name}: the cause {cause!r} equals the sum of the others. If it is their total, deaths now "
                "count twice: pass",
                python=f"recode={{'cause': {{{cause!r}: 'all'}}}}.",
                shell=f"--recode {shlex.quote(f'cause:{cause}=all')}.",
            )
        )


def _check_plausible(counts: xr.DataArray, exposure: xr.DataArray, names: str) -> None:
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
        if not 0.002 < rate < 0.2:
            note(
                f"{names}: the death rate at ages 60 to 74 is {rate:.2g}, which is implausible. Are the "
                "deaths rates, or is either in thousands?"
            )
