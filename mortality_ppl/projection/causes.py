"""What each cause costs in lives and years, and its part in a difference of life expectancy."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import SEXES, MortalityData, age_groups, age_label
from mortality_ppl.data.survival import MAX_AGE
from mortality_ppl.data.withheld import require_counts
from mortality_ppl.errors import DataError
from mortality_ppl.notes import keeps_notes
from mortality_ppl.projection.base import Projection, central_rates, nearest_exposure, warn_of_ranges
from mortality_ppl.projection.by_population import for_each_population
from mortality_ppl.projection.closure import Closure
from mortality_ppl.projection.given import ClosureSource, as_closure
from mortality_ppl.projection.life_tables import Projected
from mortality_ppl.projection.observed import Columns, observed_table, period_label, period_of
from mortality_ppl.projection.single_ages import group_of

type Subject = MortalityData | Projection

_USAGE = (
    "decompose takes two years, as (data, 1990, 2019); two sexes, as (data, 'male', 'female', year=2019); or "
    "two populations, as (one, other, year=2019) or (by_name, 'NLD', 'FRA', year=2019)"
)


@dataclass(frozen=True, eq=False)
class Period:
    """The ``columns`` of the ``subject``, with the causes' ``shares`` (..., sex, row, cause) in each row."""

    subject: Subject
    columns: Columns
    shares: np.ndarray

    @classmethod
    def of(cls, subject: Subject, year: int, closure: Closure, age: int | None = None) -> Period:
        data = data_of(subject)
        if not isinstance(year, int | np.integer):
            raise ValueError(f"a year is one calendar year, such as 2019, not {year!r}")
        if isinstance(subject, MortalityData):
            if not (isinstance(closure, str) and closure == "converging"):
                raise ValueError("closure is for fits: observed data are closed by their open group")
            observed = observed_table(subject, year, np.zeros(data.deaths.sizes["cause"]), single_ages=False)
            columns = observed.columns
            shares = observed.shares
        else:
            columns = Projected(subject, None, closure, MAX_AGE).table(year, "period", None)
            shares = subject.weights(year).values[:, :, 0][..., group_of(data, columns.ages), :]
            warn_of_ranges(subject, np.array([year]), "causes")
        later = columns.from_age(age)
        return cls(subject, later, shares[..., -len(later.ages) :, :])

    def by_group(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sums of ``values`` (..., row, cause) over the data's age groups, and their lowest ages.

        The last group takes all the ages above it.
        """
        _, first = np.unique(group_of(data_of(self.subject), self.columns.ages), return_index=True)
        return np.add.reduceat(values, first, axis=-2), self.columns.ages[first]


def data_of(subject: Subject) -> MortalityData:
    if isinstance(subject, MortalityData):
        return subject
    if isinstance(subject, Projection):
        return subject.data
    raise TypeError(f"expected MortalityData or the fit of one population, not {type(subject).__name__}")


def ages_of(data: MortalityData) -> str:
    """All that the data cover, such as "50+" or "0-84"."""
    ages, widths = age_groups(data)
    return age_label(ages[0], ages[-1] + widths[-1] - ages[0])


def labelled(
    subject: Subject, name: str, values: np.ndarray, own: dict[str, Any], **attrs: Any
) -> xr.DataArray:
    """``own`` has the labels of the last axes. A fit's values have the chain and the draw before those."""
    draws = {}
    if isinstance(subject, Projection):
        draws = {dim: subject.posterior[dim].values for dim in ("chain", "draw")}
    coords = draws | own
    attrs = attrs | {"simulated": int(data_of(subject).simulated)}
    if isinstance(subject, Projection):
        attrs["converged"] = int(subject.convergence.converged)
    return xr.DataArray(values, coords, tuple(coords), name=name, attrs=attrs)


def labels_of(subject: Subject, dims: Iterable[str]) -> dict[str, np.ndarray]:
    return {dim: data_of(subject).deaths[dim].values for dim in dims}


@shows_progress("Lifetime risk")
@for_each_population
@keeps_notes
def lifetime_risk(
    subject: Subject, year: int, *, age: int | None = None, closure: ClosureSource = "converging"
) -> xr.DataArray:
    """The probability of dying of each cause in the end, under the rates of ``year``.

    It is Σ d(x) w(x) / l(age) in the period life table, where w is the cause's share of the deaths at x.

    Parameters
    ----------
    subject
        Observed data or a fit. Several populations add a dim "population".
    year
        The calendar year of the rates.
    age
        From which the risk runs. By default the lowest.
    closure
        For a fit, as in `life_expectancy`.

    Returns
    -------
    xarray.DataArray
        Probabilities as (sex, cause), which add up to 1 over the causes. A fit's values have the chain and
        the draw in front.

    Examples
    --------
    >>> risk = mp.lifetime_risk(mp.simulate_population(seed=1, causes=["mental"]), 2011)
    >>> risk.sum("cause").round(9).values.tolist()
    [1.0, 1.0]
    """
    period = Period.of(subject, year, as_closure(closure), age)
    values = (period.columns.dying[..., None] * period.shares).sum(axis=-2)
    attrs = {"year": int(year), "basis": "period", "at_age": int(period.columns.ages[0])}
    attrs |= _period(subject, year)
    return labelled(subject, "lifetime_risk", values, labels_of(subject, ("sex", "cause")), **attrs)


@shows_progress("Years of life lost")
@for_each_population
@keeps_notes
def years_of_life_lost(
    subject: Subject, year: int, *, before: int | None = None, closure: ClosureSource = "converging"
) -> xr.DataArray:
    """The years of life that the deaths of ``year`` take.

    Each death counts for the complete period life expectancy at its age, in that year's own life table.

    Parameters
    ----------
    subject
        Observed data or a fit. Several populations add a dim "population". A fit's deaths are those
        expected in the population of the nearest year with data.
    year
        The calendar year of the deaths. Pooled data give the yearly mean of the period that holds it.
    before
        An age, such as 75. Each death then counts for the years that it falls short of it.
    closure
        For a fit, as in `life_expectancy`.

    Returns
    -------
    xarray.DataArray
        Years, summed over the deaths: (sex, age, cause). A fit's values have the chain and the draw in front.

    Examples
    --------
    >>> lost = mp.years_of_life_lost(mp.simulate_population(seed=1, causes=["mental"]), 2011, before=75)
    >>> lost.sel(age=80).sum().item()
    0.0
    """
    data = data_of(subject)
    require_counts(data, "Counting the years of life lost")
    if before is not None and not (isinstance(before, int | np.integer) and 0 < before <= MAX_AGE):
        raise ValueError(f"before must be an age such as 75, not {before!r}")
    table = Period.of(subject, year, as_closure(closure)).columns
    if before is None:
        # Between the expectancies at the two ends of the row; in the last row it is the same at any age.
        following = np.concatenate([table.complete[..., 1:], table.complete[..., -1:]], axis=-1)
        each = table.complete + (following - table.complete) * table.a / table.widths
    else:
        each = _short_of(before, table.ages, table.widths, table.a)
    # Within a group, deaths fall as in the life table. Ages above a closed last group have none in the data.
    inside = table.ages < data.deaths["age"].values[-1] + data.deaths["age_width"].values[-1]
    first = np.unique(group_of(data, table.ages), return_index=True)[1]
    dying = (table.dying + 1e-300) * inside
    each = np.add.reduceat(dying * each, first, axis=-1) / np.add.reduceat(dying, first, axis=-1)
    if isinstance(subject, MortalityData):
        deaths = np.nan_to_num(data.deaths.sel(year=period_of(data, year)).values) / data.pooled
    else:
        by_age = nearest_exposure(data, np.array([year])) * central_rates(subject, year)
        deaths = (by_age[..., None] * subject.weights(year).values)[:, :, 0]
    measure = "to the complete period life expectancy" if before is None else f"before age {before}"
    if data.pooled > 1:
        measure += ", on average a year"
    labels = labels_of(subject, ("sex", "age", "cause"))
    attrs = {"year": int(year), "measure": measure, "ages": ages_of(data)} | _period(data, year)
    return labelled(subject, "years_of_life_lost", deaths * each[..., None], labels, **attrs)


def _period(subject: Subject, year: int) -> dict[str, str]:
    """The attribute by which a result of pooled data names its years."""
    data = data_of(subject)
    return {"period": period_label(data, year)} if data.pooled > 1 else {}


def _short_of(limit: int, ages: np.ndarray, widths: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The mean years by which a death in each row falls short of ``limit``."""
    left = np.maximum(limit - ages, 0)
    # In a row that the limit cuts, deaths are spread evenly over twice their mean.
    spread = np.where(left < 2 * a, left**2 / (4 * a), left - a)
    return np.where(left >= widths, left - a, spread)


@shows_progress("Decomposing")
def decompose(
    subject: Subject | Mapping[str, Subject],
    first: Any,
    second: Any = None,
    *,
    year: int | None = None,
    age: int | None = None,
    closure: ClosureSource = "converging",
) -> xr.DataArray:
    """The years of complete period life expectancy that each age and cause adds.

    An age's part is what replacing its rate changes, from the youngest age up, as the mean of both directions
    (Andreev, Shkolnikov and Begun, 2002). The causes share it as they share the change of its rate.

    Parameters
    ----------
    subject, first, second
        Observed data or a fit, with two years or two sexes. Or two populations: one as ``subject`` and the
        other as ``first``, or a mapping with two of its names. With years or sexes, several populations add
        a dim "population".
    year
        In which sexes or populations are compared.
    age
        Whose life expectancy it is. By default the lowest age's.
    closure
        For a fit, as in `life_expectancy`.

    Returns
    -------
    xarray.DataArray
        Years as (sex, age, cause), which add up exactly to the second's life expectancy less the first's. A
        fit's values have the chain and the draw in front. A comparison of the sexes has no dim "sex". ``age``
        is a group's lowest, and the last group takes all the ages above it.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"])
    >>> mp.decompose(data, 1991, 2011).sum("age").dims
    ('sex', 'cause')
    """
    by_name = isinstance(subject, Mapping) and not isinstance(first, Mapping)
    by_name = by_name and (first not in SEXES or first in subject)  # type: ignore[operator]
    compare = _decompose if by_name and year is not None else for_each_population(_decompose)
    return compare(subject, first, second, year, age, closure)


@keeps_notes
def _decompose(
    subject: Subject | Mapping[str, Subject],
    first: Any,
    second: Any,
    year: int | None,
    age: int | None,
    closure: ClosureSource,
) -> xr.DataArray:
    closure = as_closure(closure)
    if isinstance(subject, Mapping) or isinstance(first, MortalityData | Projection):
        one, other = (subject[first], subject[second]) if isinstance(subject, Mapping) else (subject, first)
        if year is None or (second is not None and not isinstance(subject, Mapping)):
            raise ValueError(_USAGE)
        _check_alike(one, other)
        before, after = (Period.of(each, year, closure, age) for each in (one, other))
        names = (first, second) if isinstance(subject, Mapping) else ("the first population", "the second")
        when = " and ".join(dict.fromkeys(period_label(data_of(each), year) for each in (one, other)))
        return _labelled(before, after, f"from {names[0]} to {names[1]} in {when}")
    if isinstance(first, str):
        sexes = data_of(subject).deaths["sex"].values.tolist()
        if year is None or first not in sexes or second not in sexes:
            raise ValueError(f"{_USAGE}. These data have the sexes {sexes}")
        both = Period.of(subject, year, closure, age)
        before, after = (_of_sex(both, sexes.index(sex)) for sex in (first, second))
        when = period_label(data_of(subject), year)
        return _labelled(before, after, f"from {first} to {second} in {when}").isel(sex=0, drop=True)
    if year is not None or second is None:
        raise ValueError(_USAGE)
    before, after = (Period.of(subject, each, closure, age) for each in (first, second))
    start, end = (period_label(data_of(subject), each) for each in (first, second))
    return _labelled(before, after, f"from {start} to {end}")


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
