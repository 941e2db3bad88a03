"""A fit's mortality at every single age up to the end of life: the core of life tables and valuation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import xarray as xr

from mortality_ppl.data.container.mortality import age_groups
from mortality_ppl.data.container.names import OLDEST_AGE
from mortality_ppl.data.container.withheld import age_shares
from mortality_ppl.errors import DataError
from mortality_ppl.forecast.closure import extrapolate, spread_open_group
from mortality_ppl.forecast.graduation import graduate
from mortality_ppl.forecast.probabilities import Rule, apply_rule, choose_rule
from mortality_ppl.notes import Note, note
from mortality_ppl.projection.base import central_rates, checked_years

if TYPE_CHECKING:
    from mortality_ppl.data import MortalityData
    from mortality_ppl.projection.base import Projection, Years

Closure = Literal["kannisto", "constant"]

_SOUND_FROM = 80
_REFUSED_BELOW = 60
# Far ahead, a few random paths always cross at the top ages. That is no fault of the data.
_STRAY_PATHS = 0.05
_BLOCK_CELLS = 200_000


def single_age_probabilities(
    fit: Projection,
    years: Years,
    *,
    rule: Rule | None = None,
    closure: Closure = "kannisto",
    max_age: int = 120,
) -> xr.DataArray:
    """q from the lowest fitted age to ``max_age``, where it is 1: (chain, draw, year, sex, age).

    Age groups are graduated, and every factor is at its mean. `life_expectancy` documents the options.
    The result is all that is held in memory; `yearly_mortality` gives it a year at a time.
    """
    years = checked_years(fit, years)
    ages, sizes = table_ages(fit, max_age), fit.posterior.sizes
    values = np.empty((sizes["chain"], sizes["draw"], len(years), fit.data.deaths.sizes["sex"], len(ages)))
    for i, (_, q) in enumerate(yearly_mortality(fit, years, rule=rule, closure=closure, max_age=max_age)):
        values[:, :, i] = q
    coords = {
        "chain": fit.posterior["chain"].values,
        "draw": fit.posterior["draw"].values,
        "year": years,
        "sex": fit.data.deaths["sex"].values,
        "age": ages,
    }
    attrs = conventions(fit, rule, closure)
    return xr.DataArray(values, coords, tuple(coords), name="death_probability", attrs=attrs)


def yearly_mortality(
    fit: Projection, years: np.ndarray, *, rule: Rule | None, closure: Closure, max_age: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """m and q for each year in turn, as (chain, draw, sex, age) over `table_ages`."""
    rule, ages = choose_rule(fit, rule), table_ages(fit, max_age)
    _check_closure(fit, closure, max_age)
    final = max_age if fit.final_age is None else min(fit.final_age, max_age)
    closure = closure if fit.final_age is None else "constant"
    cells = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] * fit.data.deaths.sizes["sex"]
    step = max(1, _BLOCK_CELLS // (cells * len(ages)))
    warned = False
    for first in range(0, len(years), step):
        block = years[first : first + step]
        grouped = central_rates(fit, block)
        if not np.isfinite(grouped).all():
            raise ValueError(f"the fit's rates are not finite in the years {block[0]:g} to {block[-1]:g}")
        rates, levelled = _single_rates(np.maximum(grouped, 1e-100), fit.data, closure, len(ages))
        if levelled > (_STRAY_PATHS if fit.wanders else 0) and not warned:
            warned = True
            note(
                "In some draws or years mortality falls with age at the top of the fit, which Kannisto's law "
                "cannot follow; there the table is closed with a level rate. If those ages have few deaths, "
                "group them, leave them out or smooth the fit."
            )
        probabilities = apply_rule(rates, rule)
        probabilities[..., final - ages[0] :] = 1.0
        for i in range(len(block)):
            yield rates[:, :, i], probabilities[:, :, i]


def table_ages(fit: Projection, max_age: int) -> np.ndarray:
    """Every whole age from the lowest fitted one to ``max_age``."""
    lowest = int(fit.data.deaths["age"][0])
    if not isinstance(max_age, int | np.integer) or not lowest < max_age <= OLDEST_AGE:
        raise ValueError(f"max_age must be a whole number from {lowest + 1} to {OLDEST_AGE}, not {max_age!r}")
    return np.arange(lowest, max_age + 1)


def conventions(fit: Projection, rule: Rule | None, closure: Closure) -> dict[str, str | int]:
    """The attributes by which a result says how it was made."""
    return {"rule": choose_rule(fit, rule), "closure": closure, "simulated": int(fit.data.simulated)}


def _closed_groups(data: MortalityData) -> tuple[int, np.ndarray]:
    """The lowest age, and the widths of all groups but an open one."""
    ages, widths = age_groups(data)
    return int(ages[0]), widths[np.isfinite(widths)].astype(int)


def _single_rates(
    grouped: np.ndarray, data: MortalityData, closure: Closure, count: int
) -> tuple[np.ndarray, float]:
    """m at ``count`` single ages, and the share of tables in which Kannisto's law had to be levelled."""
    lowest, widths = _closed_groups(data)
    is_open = len(widths) < grouped.shape[-1]
    rates = graduate(grouped[..., : len(widths)], widths, lowest)
    missing = count - rates.shape[-1]
    if missing <= 0:
        return rates[..., :count], 0.0
    # The rate at max_age decides nothing, since q is 1 there.
    if closure == "constant" or missing == 1:
        top, levelled = np.repeat((grouped if is_open else rates)[..., -1:], missing, axis=-1), 0.0
    elif is_open:
        top, levelled = spread_open_group(rates[..., -1], grouped[..., -1], missing)
    else:
        # The variance of a log rate is one over its deaths.
        top, levelled = extrapolate(rates, np.repeat(age_shares(data) / widths, widths, axis=-1), missing)
    return np.concatenate([rates, top], axis=-1), levelled


def _check_closure(fit: Projection, closure: Closure, max_age: int) -> None:
    if closure not in get_args(Closure):
        raise ValueError(f"closure must be one of {get_args(Closure)}, not {closure!r}")
    lowest, widths = _closed_groups(fit.data)
    end, groups = lowest + int(widths.sum()), fit.data.age_labels
    if max_age <= end or fit.final_age is not None:
        return
    if closure == "kannisto" and (end < _REFUSED_BELOW or len(widths) < 2):
        raise DataError(
            Note(
                f"Kannisto's law describes old age, and needs two closed age groups or more that reach age "
                f"{_REFUSED_BELOW - 1}; this fit has {groups[0]} to {groups[-1]}. Fit older ages, or keep "
                "the last rate for life with",
                python="closure='constant'.",
                shell="--closure constant.",
            )
        )
    if end < _SOUND_FROM:
        note(
            f"The fit's last age group is {groups[-1]}, so mortality from age {end} to {max_age} rests on "
            f"the {closure} closure, whose error is in no interval. Fit ages up to {_SOUND_FROM - 1} or more."
        )
