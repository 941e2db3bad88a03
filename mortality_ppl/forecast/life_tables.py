"""Life expectancies and life tables, on a period or a cohort basis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.tables.reading import Source
from mortality_ppl.fitting.projection.base import checked_years
from mortality_ppl.fitting.projection.table import as_projection
from mortality_ppl.forecast.inputs import ClosureSource, as_closure
from mortality_ppl.forecast.intervals import check_level, summarise
from mortality_ppl.forecast.probabilities import Rule
from mortality_ppl.forecast.single_ages import conventions, table_ages, yearly_mortality
from mortality_ppl.notes import keeps_notes

if TYPE_CHECKING:
    from mortality_ppl.fitting.projection.base import Projection

Basis = Literal["cohort", "period"]

RADIX = 100_000


@keeps_notes
def life_expectancy(
    fit: Projection | xr.DataArray | Source,
    year: int,
    *,
    basis: Basis = "cohort",
    rule: Rule | None = None,
    closure: ClosureSource = "converging",
    max_age: int = 120,
) -> xr.DataArray:
    """The curtate life expectancy, in years, at the start of ``year``: (chain, draw, sex, age).

    e = Σₖ Πⱼ (1 − q(age + j, year + j)), over k ≥ 1 and j < k. ``age`` is an exact age, and holds every
    whole one from the lowest fitted to ``max_age``, also when the fit has age groups.

    Parameters
    ----------
    basis
        "cohort" follows each life through the years to come; "period" keeps the rates of ``year``.
    rule
        q from the central rate m: "constant-force" is 1 − exp(−m), "uniform-deaths" m / (1 + m/2), and
        "q=m" the paper's. By default the first for a Poisson fit, and a Binomial fit's own q.
    closure
        Above the last fitted age, or within an open group. With "converging", logit m runs straight to the
        value that all populations share at 105, and its error is in the draws. An all-cause fit or a life
        table that reaches higher ages supplies its own rates. "kannisto" continues the fit's own top ages,
        and "constant" keeps the last rate.
    max_age
        The age at which q is 1.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [90, 91, 92], "q": [0.2, 0.5, 1.0]})
    >>> round(mp.life_expectancy(table, 2030).sel(sex="female", age=90).item(), 2)
    1.2
    """
    fit = as_projection(fit)
    closure = as_closure(closure)
    ages = table_ages(fit, max_age)
    years = _years(fit, year, basis, len(ages))
    mortality = yearly_mortality(fit, years, rule=rule, closure=closure, max_age=max_age)
    _, q = next(mortality)
    if basis == "period":
        values = _expectancy(q)
    else:
        alive = 1 - q
        values = alive.copy()
        for elapsed, (_, q) in enumerate(mortality, 1):
            alive = alive[..., :-1] * (1 - q[..., elapsed:])
            values[..., :-elapsed] += alive
    coords = {
        "chain": fit.posterior["chain"].values,
        "draw": fit.posterior["draw"].values,
        "sex": fit.data.deaths["sex"].values,
        "age": ages,
    }
    attrs = {"year": years[0].item(), "basis": basis, **conventions(fit, rule, closure)}
    return xr.DataArray(values, coords, tuple(coords), name="life_expectancy", attrs=attrs)


@keeps_notes
def life_table(
    fit: Projection | xr.DataArray | Source,
    year: int,
    *,
    basis: Basis = "cohort",
    age: int | None = None,
    level: float = 0.9,
    rule: Rule | None = None,
    closure: ClosureSource = "converging",
    max_age: int = 120,
) -> pd.DataFrame:
    """The life table of 100,000 lives aged exactly ``age`` in ``year``, with a row for each sex and age.

    The columns are the calendar ``year`` of the row's rates, and the posterior means of the central rate
    ``m``, the death probability ``q``, the survivors ``l`` and the curtate life expectancy ``e``. Each
    has an equal-tailed credible interval, as in ``q_lower`` and ``q_upper``, whose probability is in
    ``level``. A point estimate has NaN there.

    ``age`` is by default the lowest fitted one. `life_expectancy` documents the other options.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [90, 91, 92], "q": [0.2, 0.5, 1.0]})
    >>> mp.life_table(table, 2030).loc["female", "l"].round().tolist()[:3]
    [100000.0, 80000.0, 40000.0]
    """
    check_level(level)
    fit = as_projection(fit)
    closure = as_closure(closure)
    ages = table_ages(fit, max_age)
    if age is not None and (not isinstance(age, int | np.integer) or age not in ages):
        raise ValueError(f"age must be a whole number from {ages[0]} to {ages[-1]}, not {age!r}")
    skipped = (min(int(fit.data.deaths["age"][0]), max_age - 1) if age is None else age) - ages[0]
    ages = ages[skipped:]
    years = _years(fit, year, basis, len(ages))
    mortality = yearly_mortality(fit, years, rule=rule, closure=closure, max_age=max_age)
    m, q = (values[..., skipped:].copy() for values in next(mortality))
    for elapsed, (rates, probabilities) in enumerate(mortality, 1):
        m[..., elapsed], q[..., elapsed] = (
            values[..., skipped + elapsed] for values in (rates, probabilities)
        )
    alive = np.full_like(q, RADIX)
    alive[..., 1:] *= np.cumprod(1 - q[..., :-1], axis=-1)

    index = pd.MultiIndex.from_product([fit.data.deaths["sex"].values, ages], names=["sex", "age"])
    columns = {"year": np.resize(years, len(index))}
    for name, draws in {"m": m, "q": q, "l": alive, "e": _expectancy(q)}.items():
        columns |= summarise(name, draws, level)
    table = pd.DataFrame(columns, index).assign(level=level)
    table.attrs = {"basis": basis, **conventions(fit, rule, closure)}
    return table


def _years(fit: Projection, year: int, basis: Basis, ages: int) -> np.ndarray:
    """The calendar years whose rates a table of ``ages`` rows needs."""
    if basis not in get_args(Basis):
        raise ValueError(f"basis must be one of {get_args(Basis)}, not {basis!r}")
    if not isinstance(year, int | float | np.number):
        raise ValueError(f"year must be one calendar year, such as 2030, not {year!r}")
    return checked_years(fit, year) + np.arange(ages if basis == "cohort" else 1)


def _expectancy(q: np.ndarray) -> np.ndarray:
    """e(x) = (1 − q(x)) (1 + e(x + 1)) along the last axis, which ends with q = 1."""
    values = np.zeros_like(q)
    for x in reversed(range(q.shape[-1] - 1)):
        values[..., x] = (1 - q[..., x]) * (1 + values[..., x + 1])
    return values
