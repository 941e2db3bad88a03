"""A difference in life expectancy, by age and cause."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.demography.columns import Columns
from mortality_ppl.demography.subject import Period, Subject, data_of, labelled, labels_of
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.inputs import ClosureSource, as_closure
from mortality_ppl.notes import keeps_notes

_USAGE = (
    "decompose takes two years, as (data, 1990, 2019); two sexes, as (data, 'male', 'female', year=2019); or "
    "two populations, as (one, other, year=2019) or (by_name, 'NLD', 'FRA', year=2019)"
)


@keeps_notes
def decompose(
    subject: Subject | Mapping[str, Subject],
    first: Any,
    second: Any = None,
    *,
    year: int | None = None,
    age: int | None = None,
    closure: ClosureSource = "converging",
) -> xr.DataArray:
    """The years of complete period life expectancy that each age and cause adds: (sex, age, cause).

    They add up exactly to the second's life expectancy less the first's. A fit's have the chain and the draw
    in front, and a comparison of the sexes has no dim "sex". ``age`` in the result is a group's lowest, and
    the last group takes all the ages above it.

    An age's part is what replacing its rate changes, from the youngest age up, as the mean of both directions
    (Andreev, Shkolnikov and Begun, 2002). The causes share it as they share the change of its rate.

    Parameters
    ----------
    subject, first, second
        Observed data or a fit, with two years or two sexes. Or two populations: one as ``subject`` and the
        other as ``first``, or a mapping with two of its names.
    year
        In which sexes or populations are compared.
    age
        Whose life expectancy it is. By default the lowest age's.
    closure
        For a fit, as in `life_expectancy`.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"])
    >>> mp.decompose(data, 1991, 2011).sum("age").dims
    ('sex', 'cause')
    """
    closure = as_closure(closure)
    if isinstance(subject, Mapping) or isinstance(first, MortalityData | Projection):
        one, other = (subject[first], subject[second]) if isinstance(subject, Mapping) else (subject, first)
        if year is None or (second is not None and not isinstance(subject, Mapping)):
            raise ValueError(_USAGE)
        _check_alike(one, other)
        before, after = (Period.of(each, year, closure, age) for each in (one, other))
        names = (first, second) if isinstance(subject, Mapping) else ("the first population", "the second")
        return _labelled(before, after, f"from {names[0]} to {names[1]} in {year}")
    if isinstance(first, str):
        sexes = data_of(subject).deaths["sex"].values.tolist()
        if year is None or first not in sexes or second not in sexes:
            raise ValueError(f"{_USAGE}. These data have the sexes {sexes}")
        both = Period.of(subject, year, closure, age)
        before, after = (_of_sex(both, sexes.index(sex)) for sex in (first, second))
        return _labelled(before, after, f"from {first} to {second} in {year}").isel(sex=0, drop=True)
    if year is not None or second is None:
        raise ValueError(_USAGE)
    before, after = (Period.of(subject, each, closure, age) for each in (first, second))
    return _labelled(before, after, f"from {first} to {second}")


def _labelled(before: Period, after: Period, compared: str) -> xr.DataArray:
    by_age = (_replaced(before.columns, after.columns) - _replaced(after.columns, before.columns)) / 2
    change = after.columns.m - before.columns.m
    # Where the causes' changes cancel, a rate's effect is its derivative: the years that its deaths lose.
    unchanged = np.abs(change) < 1e-7 * before.columns.m + 1e-300
    derivative = -before.columns.lived * (before.columns.complete - before.columns.a * (before.columns.q < 1))
    effect = np.where(unchanged, derivative, by_age / np.where(unchanged, 1.0, change))
    by_cause = after.columns.m[..., None] * after.shares - before.columns.m[..., None] * before.shares
    values, ages = before.by_group(effect[..., None] * by_cause)
    labels = labels_of(before.subject, ("sex", "age", "cause"))
    labels |= {"sex": labels["sex"][: values.shape[-3]], "age": ages}
    wider = max(before, after, key=lambda period: period.columns.m.size).subject
    attrs = {"compared": compared, "basis": "period", "expectancy": "complete", "at_age": int(ages[0])}
    return labelled(wider, "years", values, labels, **attrs)


def _replaced(old: Columns, new: Columns) -> np.ndarray:
    """What each row adds to the first row's e, as the old rates give way to the new from the youngest up."""
    from_here = new.alive * (new.complete - old.complete)
    return -np.diff(from_here, append=0.0)


def _of_sex(period: Period, sex: int) -> Period:
    table = period.columns
    own = replace(table, m=table.m[..., [sex], :], a=table.a[..., [sex], :], q=table.q[..., [sex], :])
    return replace(period, columns=own, shares=period.shares[..., [sex], :, :])


def _check_alike(one: Subject, other: Subject) -> None:
    if isinstance(one, MortalityData) != isinstance(other, MortalityData):
        raise TypeError("compare data with data, or a fit with a fit")
    first, second = data_of(one), data_of(other)
    if first.age_labels != second.age_labels:
        raise DataError("The two populations need the same age groups.")
    for dim, name in (("sex", "sexes"), ("cause", "causes")):
        if first.deaths[dim].values.tolist() != second.deaths[dim].values.tolist():
            raise DataError(f"The two populations need the same {name}, in the same order.")
    if isinstance(one, Projection) and isinstance(other, Projection):
        sizes = [(fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) for fit in (one, other)]
        if sizes[0] != sizes[1] and min(one.draws, other.draws) > 1:
            raise ValueError(
                f"the fits need the same chains and draws, not {sizes[0]} and {sizes[1]}: thin them"
            )
