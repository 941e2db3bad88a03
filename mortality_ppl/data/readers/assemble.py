"""Rows of deaths and of exposure to one `MortalityData`: common age groups, small counts and checks."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.mortality import ALL_CAUSES, BOTH_SEXES, DIMS, OTHER, MortalityData, age_label
from mortality_ppl.data.readers.records import Records, year_spans
from mortality_ppl.data.tables.ages import bare_widths, is_open
from mortality_ppl.data.tables.groups import listed
from mortality_ppl.data.tables.sources import MAX_CELLS, check_size
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, state

# --------------------
# One set of age groups for deaths and exposure.

_OPEN_FROM = 99


def align(deaths: Records, exposure: Records) -> tuple[Records, Records, pd.Series]:
    """Both in the finest groups that they share, and those groups' widths by lowest age, without gaps."""
    own, others = _widths(deaths, exposure), _widths(exposure, deaths)
    for records in (deaths, exposure):
        records.table.refuse_duplicates(records.rows[records.keys])
    both = pd.concat([own, others])
    starts, ends = both.index.to_numpy(), both.index.to_numpy() + both.to_numpy()
    edges = np.array([x for x in np.union1d(starts, ends) if not ((starts < x) & (x < ends)).any()])
    groups, merged = {}, False
    for start, end in pairwise(edges):
        parts = [widths[(widths.index >= start) & (widths.index < end)] for widths in (own, others)]
        if len(parts[0]) and len(parts[1]):
            for records, part, other in zip((deaths, exposure), parts, (exposure, deaths), strict=True):
                if [*part.index, end] != [start, *(part.index + part)]:
                    problem = (
                        f"the age group does not match those of {other.table.name}, which need all of "
                        f"{age_label(int(start), end - start)}; label an open group as in 85+"
                    )
                    records.table.refuse(records.rows["age"].isin(part.index), problem, "age")
            merged |= len(parts[0]) > 1 or len(parts[1]) > 1
        if len(parts[0]) or (len(parts[1]) and own.index[0] < start < own.index[-1]):
            groups[int(start)] = end - start
    if merged:
        text = f"{deaths.table.name} and {exposure.table.name} were summed to the age groups that they share."
        state(text)
        deaths, exposure = _summed(deaths, own, edges), _summed(exposure, others, edges)
    for age, following in pairwise(sorted(groups)):
        step = int(groups[age])
        groups |= {start: min(step, following - start) for start in range(age + step, following, step)}
    return deaths, exposure, pd.Series(groups, dtype=float).sort_index()


def _summed(records: Records, widths: pd.Series, edges: np.ndarray) -> Records:
    """A sum that lacks one of its parts is missing."""
    place = np.searchsorted(edges, widths.index, side="right") - 1
    lowest = pd.Series(edges[place].astype(int), widths.index)
    rows = records.rows.assign(age=records.rows["age"].map(lowest))
    values = rows.groupby(records.keys)["value"]
    whole = values.transform("count") == rows["age"].map(lowest.value_counts())
    rows["value"] = values.transform("sum").where(whole)
    return Records(records.table, rows).take(~rows.duplicated(records.keys))


def _widths(records: Records, other: Records) -> pd.Series:
    """One file's widths by lowest age."""
    age, width = records.rows["age"], records.rows["width"]
    if width.isna().any():
        width = width.fillna(age.map(_bare_widths(records, other)))
    widths = width.groupby(age).first()
    too_wide = widths.index[:-1][np.diff(widths.index) < widths.to_numpy()[:-1]]
    overlaps = (width != age.map(widths)) | age.isin(too_wide)
    records.table.refuse(overlaps, "this age group overlaps another", "age")
    return widths


def _bare_widths(records: Records, other: Records) -> pd.Series:
    """A bare age is a single year unless the bare ages step by more."""
    table, age, width = records.table, records.rows["age"], records.rows["width"]
    ages, top, is_deaths = np.unique(age), age.max(), "cause" in records.rows
    guess = pd.Series(bare_widths(ages) if age[np.isfinite(width)].nunique() < 2 else 1.0, ages)
    stated = other.rows.groupby("age")["width"].first().reindex(ages)
    ends_bare = width[age == top].isna().all()
    if (guess > 1).any():
        stated = stated.where(stated >= guess)  # the other file may have finer groups
        is_used = table.window.holds_age(top) and (is_deaths or other.rows["age"].max() >= top)
        used = (age == top).to_numpy() & is_used
        if ends_bare and np.isnan(stated[top]) and is_open(table, used, top, guess[top]):
            guess[top] = np.inf
        guess = stated.fillna(guess)
        if is_deaths and stated[age[width.isna()].unique()].isna().any():
            last = age_label(top, width[age == top].fillna(guess[top]).max())
            state(f"{table.name}: its ages are the lowest of groups, the last being {last}.")
    elif np.isinf(stated[top]):
        guess[top] = np.inf
    elif top >= _OPEN_FROM and ends_bare and (other.rows["age"][np.isinf(other.rows["width"])] < top).any():
        state(f"{table.name}: its last age, {top}, was taken to hold all older lives too.")
        guess[top] = np.inf
    return guess


# --------------------
# The last line of defence for every reader of deaths: numbers that no population gives.

# Above what a pandemic's year brought to a European country, or a new coding to a whole chapter's cell.
_YEAR_JUMP, _CELL_JUMP = 1.4, 3.0
_SIGMAS = 6
_SURGE = 3  # years, after which a fall may be only the return to normal
BEYOND_CHANCE = 10
"""So many cells do not all equal a sum by chance."""


def check_years(deaths: Records) -> None:
    """A year that stands alone with few rows is a typing error, and would move the whole forecast."""
    years, rows = np.unique(deaths.rows["year"], return_counts=True)
    gaps = np.diff(years) - 1
    for end, gap in ((0, gaps[:1]), (-1, gaps[-1:])):
        if gap.any() and rows[end] <= rows.max() / 2:
            problem = f"the year has few rows, beyond a gap of {gap[0]} years. Is it mistyped?"
            deaths.table.refuse(
                deaths.rows["year"] == years[end], f"{problem} Mend it or leave it out", "year"
            )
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
    state(f"{text}, and is left out as their total.")
    return name


def check_jumps(counts: xr.DataArray, exposure: xr.DataArray, names: str, last_wanted: float) -> None:
    """Note the years and cells whose rates are far from those beside them, and refuse a last year in part."""
    deaths = counts.sum("cause", skipna=False).values
    lived = np.where(np.isnan(deaths) | ~(exposure.values > 0), np.nan, exposure.values)
    both = ~np.isnan(lived[1:] + lived[:-1])
    # On the two years' mean exposure, so that neither a changed age structure nor a masked cell counts.
    weight = np.where(both, (lived[1:] + lived[:-1]) / 2, 0.0)
    rates = deaths / lived
    before, after = (np.nansum(weight * x, axis=(1, 2)) for x in (rates[:-1], rates[1:]))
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
        advice = "Check for a part year, or a change of unit."
        note(f"{names}: the death rate jumps in {listed(found, 4)}. {advice}")
        return
    steps = _log_ratio(weight * rates[1:], weight * rates[:-1], _CELL_JUMP, deaths)
    # A cell stands out if the rate goes back after it. The first and the last year have only one side.
    edge = np.zeros((1, *deaths.shape[1:]))
    into, out_of = np.concatenate([edge, steps]), np.concatenate([steps, edge])
    alone = into * out_of < 0
    if len(steps) > 1:
        alone[0], alone[-1] = (steps[0] != 0) & ~alone[1], (steps[-1] != 0) & ~alone[-2]
    if alone.any():
        problem = f"is over {_CELL_JUMP:g} times, or under a third of, that of the years beside it"
        note(
            f"{names}: the death rate in {alone.sum():,} cell(s) {problem} (first: {_first(alone, counts)})."
        )


def _first(chosen: np.ndarray, counts: xr.DataArray) -> str:
    """The labels of the first cell that is ``chosen``."""
    return ", ".join(str(counts[dim].values[i]) for dim, i in zip(DIMS, np.argwhere(chosen)[0], strict=False))


def _log_ratio(
    after: np.ndarray, before: np.ndarray, limit: float, counts: np.ndarray | None = None
) -> np.ndarray:
    """0 unless it is beyond both the ``limit`` and the chance in the ``counts``."""
    ratio = np.log((after + 0.5) / (before + 0.5))
    first, second = (before, after) if counts is None else (counts[:-1], counts[1:])
    chance = np.sqrt(1 / (first + 0.5) + 1 / (second + 0.5))
    return np.where(np.abs(ratio) > np.maximum(np.log(limit), _SIGMAS * chance), ratio, 0.0)


def check_rates(counts: xr.DataArray, exposure: xr.DataArray, names: str, table: Table) -> None:
    ages, deaths = counts["age"].values, np.nansum(counts.values, axis=-1)
    lived = np.where(np.isnan(counts.values).all(axis=-1), np.nan, exposure.values)
    highest_rate = 1 if ages[0] < 100 else 2
    if deaths.sum() >= highest_rate * np.nansum(lived) > 0:
        raise DataError(
            f"{names}: there are at least as many deaths as person-years. Either the two are swapped (give "
            "the deaths first), or the exposure is in thousands, or the deaths are rates per 100,000."
        )
    some = counts.values[counts.values > 0]
    if len(some) > 1 and some.max() < 1.5 and (some % 1 > 0).mean() > 0.9 and np.nanmedian(lived) > 500:
        raise DataError(
            f"{names}: the deaths are fractions of one, so they look like rates. Give counts of deaths."
        )
    # Every human population lies well within these limits.
    middle, has_all_causes = (ages >= 60) & (ages < 75), {ALL_CAUSES, OTHER} & set(counts["cause"].values)
    if (years := np.nansum(lived[..., middle])) > 1e5 and has_all_causes:
        rate = deaths[..., middle].sum() / years
        if not 0.002 < rate < 0.2 and not table.declared.units:
            problem = f"{names}: the death rate at ages 60 to 74 is {rate:.2g}, which no population has."
            unit = Option("units", {"deaths" if rate < 0.2 else "exposure": 1000})
            as_it_is = Note(". If they are right, pass", Option("units", {"deaths": 1}), ".")
            raise DataError(Note(problem, "Give counts and not rates, with any unit, as in", unit, as_it_is))
    are_serial = 7 < len(ages) == ages[-1] - ages[0] + 1 and ages[-1] < 30 < table.window.ages[1]
    if are_serial and deaths[..., -1].sum() > 0.03 * np.nansum(lived[..., -1]) > 0:
        problem = f"{names}: too many die at age {ages[-1]}, so the ages may be codes. Translate each with"
        raise DataError(Note(problem, Option("recode", {"age": {int(ages[-1]): "your ages"}}), "."))


# --------------------
# Cells that have no count because it is small. Masked, they would bias a rare cause upwards.

_COMMON = 20  # deaths, beside which a year with none is no chance
_THRESHOLDS = (3, 11)  # below which publishers suppress a count
_NEAR_THRESHOLD = 5  # so many counts just above it show that there is one
_STEPS = 50


def with_small_counts(
    counts: xr.DataArray, has_row: np.ndarray, lived: np.ndarray, name: str
) -> xr.DataArray:
    """``counts`` and ``has_row`` are (year, sex, age, cause), and ``lived`` is (year, sex, age).

    The file's own counts show what it leaves out: zeros if it has ones and no zero, and whatever is below a
    threshold if they stop short at one.
    """
    values = counts.values
    known = ~np.isnan(values)
    covered = has_row.any(axis=(2, 3), keepdims=True) & has_row.any(axis=(0, 1, 3), keepdims=True)
    holes = ~known & covered & (lived > 0)[..., None]
    is_total = (counts["cause"].values == ALL_CAUSES) & (values.shape[-1] > 1)
    holes[..., is_total] = False
    if not holes.any() or not (values > 0).any():
        return counts
    least = values[values > 0].min()
    has_zeros = bool((values == 0).any())
    if least < _THRESHOLDS[0]:
        holes &= ~has_row & (not has_zeros) & ~_is_common(values, has_row)
        filled = np.where(holes, 0.0, values)
        text = f"it has no row of 0 deaths, so its {holes.sum():,} absent rows are read as 0"
    elif (
        round(least) <= _THRESHOLDS[1] and ((values >= least) & (values < least + 3)).sum() >= _NEAR_THRESHOLD
    ):
        highest = round(least) - 1  # deaths of unknown age may have raised it a little
        estimates = _censored_means(values, holes, lived, int(has_zeros), highest)
        filled = _within_total(np.where(holes, estimates, values), holes, is_total)
        holes &= ~np.isnan(filled)
        text = f"{holes.sum():,} counts below {highest + 1} are withheld, and are estimated from the others"
    else:
        return counts
    if holes.any():
        state(f"{name}: {text}.")
    return counts.copy(data=filled)


def lacks_only_zeros(rows: pd.DataFrame, groups: list) -> pd.Series:
    """For rows of deaths by group, whether the groups with no row for that cell evidently had no deaths."""
    value = rows["value"]
    if not 0 < value.min() < _THRESHOLDS[0]:
        return pd.Series(False, rows.index)
    series = [rows[key] for key in ("sex", "age", "cause")]
    cell = [rows["year"], *series]
    named = rows["group"].where(rows["group"].isin(groups))
    common = named.where(value.groupby([rows["group"], *series]).transform("median") >= _COMMON)
    return (
        (named.groupby([rows["year"], rows["sex"]]).transform("nunique") == len(groups))
        & (common.groupby(cell).transform("nunique") == common.groupby(series).transform("nunique"))
        & value.notna().groupby(cell).transform("all")
    )


def _is_common(values: np.ndarray, has_row: np.ndarray) -> np.ndarray:
    """Whether the nearest years with a count have many deaths, once the cause has come into use."""
    nearest = []
    for ordered in (values.copy(), values[::-1].copy()):
        for year in range(1, len(ordered)):
            ordered[year] = np.where(np.isnan(ordered[year]), ordered[year - 1], ordered[year])
        nearest.append(ordered)
    begun = np.logical_or.accumulate(has_row.any(axis=(1, 2), keepdims=True))
    return begun & (np.fmin(nearest[0], nearest[1][::-1]) >= _COMMON)


def _censored_means(
    values: np.ndarray, holes: np.ndarray, lived: np.ndarray, lowest: int, highest: int
) -> np.ndarray:
    """Each hole's Poisson mean given that it lies within the limits; NaN where that is not credible.

    A cause's rate is a level by sex and age times one by year, fitted by EM to the counts and the holes.
    """
    from scipy.stats import poisson

    counted = np.broadcast_to(~np.isnan(values).all(axis=0), values.shape)
    if not lowest:  # an age that is withheld in every year could be anything down to 0
        holes = holes & counted
    exposure = np.where(holes | ~np.isnan(values), np.nan_to_num(lived)[..., None], 0.0)
    filled = np.where(holes, (lowest + highest) / 2, np.nan_to_num(values))
    by_year = np.ones(())
    for _ in range(_STEPS):
        level = filled.sum(axis=0) / np.maximum((exposure * by_year).sum(axis=0), 1e-300)
        expected = np.maximum((exposure * level).sum(axis=(1, 2), keepdims=True), 1e-300)
        by_year = filled.sum(axis=(1, 2), keepdims=True) / expected
        mean = np.maximum((exposure * level * by_year)[holes], 1e-6)
        chance = poisson.cdf(highest, mean) - poisson.cdf(lowest - 1, mean)
        moment = mean * poisson.cdf(highest - 1, mean)
        # A hole among large counts has some other reason, and must not pull them down.
        credible = poisson.cdf(highest, mean) > 1e-3
        filled[holes] = np.where(credible, moment / np.maximum(chance, 1e-300), mean)
    estimates = np.full(values.shape, np.nan)
    below = poisson.cdf(highest, mean[counted[holes]])
    if below.size and below.mean() > 0.05:  # or else the holes fall at random
        estimates[holes] = np.where(credible, filled[holes], np.nan)
    return estimates


def _within_total(values: np.ndarray, holes: np.ndarray, is_total: np.ndarray) -> np.ndarray:
    """The holes share no more than a stated total leaves, and all of it if the causes are complete."""
    if not is_total.any():
        return values
    stated = np.where(holes, 0, values)
    left = stated[..., is_total] - stated[..., ~is_total].sum(axis=-1, keepdims=True)
    whole = left[~holes.any(axis=-1, keepdims=True) & ~np.isnan(left)]
    complete = (whole.size > 0 and (whole < 0.5).all()) & ~np.isnan(left)
    shares = np.where(holes, np.nan_to_num(values, nan=1.0), 0)
    scale = left.clip(0) / np.maximum(shares.sum(axis=-1, keepdims=True), 1e-12)
    return np.where(holes, np.where(complete, shares * scale, values * np.fmin(scale, 1)), values)


# --------------------
# Rows of deaths and of exposure to one `MortalityData`.

_SPARSE_AGE, _FEW = 90, 20


def assemble(
    deaths: Records, exposure: Records, *, absent: float = np.nan, mask_gaps: bool = False
) -> MortalityData:
    """Lay both on the grid that the deaths span. A cell with no row of deaths gets ``absent``.

    Small counts that the file evidently leaves out are restored.
    Deaths whose exposure is missing are refused, unless ``mask_gaps``.
    """
    exposure = _pooled_alike(exposure, deaths)
    pooled = int(deaths.rows["pooled"].iloc[0]) if "pooled" in deaths.rows else 1
    if pooled == 1:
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
    size = math.prod(map(len, axes.values()))
    check_size(deaths.table.name, size, MAX_CELLS, "cells by year, sex, age and cause")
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
    check_rates(counts, person_years, names, deaths.table)
    check_jumps(counts, person_years, names, last_wanted=deaths.table.window.years[1])
    periods = {"year": np.unique(rows["year"])} if pooled > 1 else {}
    _note_masked(counts.sel(periods), person_years.sel(periods), deaths.table.name)
    if np.isnan(counts.values[person_years.values > 0]).all():
        raise DataError(f"{deaths.table.name} and {exposure.table.name} have no observed cell in common.")
    counts = counts.assign_coords(age_width=("age", groups.to_numpy()))
    return MortalityData(counts, person_years, pooled=pooled)


def _pooled_alike(exposure: Records, deaths: Records) -> Records:
    """The exposure of both sexes, or of each period, where the deaths are so. It needs all its parts."""
    rows, parts = exposure.rows, 1
    own, wanted = exposure.rows.iloc[0], deaths.rows.iloc[0]
    if own["sex"] == BOTH_SEXES != wanted["sex"] or own.get("pooled") not in (None, wanted.get("pooled")):
        problem = "its exposure is not divided by sex and year as the deaths are"
        raise DataError(f"{exposure.table.name}: {problem}.")
    if wanted["sex"] == BOTH_SEXES != own["sex"]:
        if rows["sex"].nunique() == 1:
            problem = f"{deaths.table.name}: it names no sex. If it is {own['sex']}, as the exposure is, pass"
            raise DataError(Note(problem, Option("recode", {"sex": {"": own["sex"]}}), "."))
        rows, parts = rows.assign(sex=BOTH_SEXES), 2
    if "pooled" in wanted and "pooled" not in own:
        years = np.arange(wanted["pooled"]) - (wanted["pooled"] - 1) // 2
        rows = pd.concat(
            rows[rows["year"].isin(x + years)].assign(year=x) for x in deaths.rows["year"].unique()
        )
        parts *= len(years)
    if parts == 1 or rows.empty:
        return exposure
    exposure.table.refuse_duplicates(exposure.rows[exposure.keys])
    cell = rows.reset_index(drop=True).groupby(exposure.keys)["value"]
    rows = rows.assign(value=cell.transform("sum").where(cell.transform("count") == parts).to_numpy())
    table = exposure.table.with_cells(exposure.table.cells.iloc[rows.index])
    return Records(table, rows).take(~rows.duplicated(exposure.keys))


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
        state(f"{deaths.table.name}: left out {year_spans(lost)}, for want of exposure.")
    return deaths.take(covered)


def _in_years(exposure: Records, deaths: Records) -> Records:
    """The rows in the years and sexes of the deaths. The others' ages do not matter."""
    years = deaths.rows["year"]
    used = exposure.rows["year"].between(years.min(), years.max())
    used &= exposure.rows["sex"].isin(deaths.rows["sex"].unique())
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
        state(
            f"{deaths.table.name}: masked {stray.sum():,} cell(s) at ages {_SPARSE_AGE} and over, with "
            f"{values[stray].sum():g} deaths and zero exposure (first: row "
            f"{deaths.table.cells.index[stray.argmax()]})."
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
    if left.isnull().all() and total.notnull().any():
        state(f"{name}: every cell lacks a cause, so what the total leaves for {OTHER!r} is not known.")
    elif (left > 0.01 * count + 1e-4 * total).any():
        state(
            f"{name}: the total of all causes has {float(left.sum()):,.0f} deaths more than the causes; they "
            f"are in {OTHER!r}."
        )
    else:
        return causes
    names = sorted({*causes["cause"].values.tolist(), OTHER}, key=str.casefold)
    causes = causes.reindex(cause=names, fill_value=0.0)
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
    state(f"{text}, and is read as their total.")
    return counts.assign_coords(cause=np.where(counts["cause"] == cause, ALL_CAUSES, counts["cause"]))


def _note_masked(counts: xr.DataArray, lived: xr.DataArray, name: str) -> None:
    """Whole years, the oldest ages and cells without lives are often missing. Other holes may hide zeros."""
    absent, exposure = np.isnan(counts.values), lived.values[..., None]
    missing = (absent | np.isnan(exposure)) & (exposure != 0)
    is_young = (counts["age"].values < _SPARSE_AGE)[:, None]
    holes = missing & (exposure > 0) & is_young & ~absent.all(axis=(2, 3), keepdims=True)
    if missing.any():
        first = _first(holes if holes.any() else missing, counts)
        text = f"{name}: {int(missing.sum()):,} of {missing.size:,} cells have no value, and are masked"
        advice = "If their deaths are few or none, that raises the rates: give 0, or wider groups."
        note(Note(f"{text} (first: {first}).", advice if holes.any() else "", caution=bool(holes.any())))
