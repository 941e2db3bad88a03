"""What each cause costs: the chance of dying of it, and the years of life that it takes."""

from __future__ import annotations

import numpy as np
import xarray as xr

from mortality_ppl.data.container.mortality import MortalityData, group_of, nearest_exposure
from mortality_ppl.data.container.withheld import require_counts
from mortality_ppl.demography.subject import Period, Subject, ages_of, data_of, labelled, labels_of
from mortality_ppl.fitting.projection.base import central_rates
from mortality_ppl.forecast.inputs import ClosureSource, as_closure
from mortality_ppl.notes import keeps_notes


@keeps_notes
def lifetime_risk(
    subject: Subject, year: int, *, age: int | None = None, closure: ClosureSource = "converging"
) -> xr.DataArray:
    """The probability of dying of each cause in the end, under the rates of ``year``: (sex, cause).

    It is Σ d(x) w(x) / l(age) in the period life table, where w is the cause's share of the deaths at x. The
    causes add up to 1. ``age`` is by default the lowest. A fit's values have the chain and the draw in front.

    Examples
    --------
    >>> risk = mp.lifetime_risk(mp.simulate_population(seed=1, causes=["mental"]), 2011)
    >>> risk.sum("cause").round(9).values.tolist()
    [1.0, 1.0]
    """
    period = Period.of(subject, year, as_closure(closure), age)
    values = (period.columns.dying[..., None] * period.shares).sum(axis=-2)
    attrs = {"year": int(year), "basis": "period", "at_age": int(period.columns.ages[0])}
    return labelled(subject, "lifetime_risk", values, labels_of(subject, ("sex", "cause")), **attrs)


@keeps_notes
def years_of_life_lost(
    subject: Subject, year: int, *, before: int | None = None, closure: ClosureSource = "converging"
) -> xr.DataArray:
    """The years of life that the deaths of ``year`` take: (sex, age, cause).

    Each death counts for the complete period life expectancy at its age, in that year's own life table. With
    ``before``, such as 75, it counts for the years that it falls short of that age.

    A fit's deaths are those expected in the population of the nearest year with data. Its values have the
    chain and the draw in front.

    Examples
    --------
    >>> lost = mp.years_of_life_lost(mp.simulate_population(seed=1, causes=["mental"]), 2011, before=75)
    >>> lost.sel(age=80).sum().item()
    0.0
    """
    data = data_of(subject)
    require_counts(data, "Counting the years of life lost")
    if before is not None and not (isinstance(before, int | np.integer) and 0 < before <= 120):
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
        deaths = np.nan_to_num(data.deaths.sel(year=year).values)
    else:
        by_age = nearest_exposure(data, np.array([year])) * central_rates(subject, year)
        deaths = (by_age[..., None] * subject.weights(year).values)[:, :, 0]
    measure = "to the complete period life expectancy" if before is None else f"before age {before}"
    labels = labels_of(subject, ("sex", "age", "cause"))
    attrs = {"year": int(year), "measure": measure, "ages": ages_of(data)}
    return labelled(subject, "years_of_life_lost", deaths * each[..., None], labels, **attrs)


def _short_of(limit: int, ages: np.ndarray, widths: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The mean years by which a death in each row falls short of ``limit``."""
    left = np.maximum(limit - ages, 0)
    # In a row that the limit cuts, deaths are spread evenly over twice their mean.
    spread = np.where(left < 2 * a, left**2 / (4 * a), left - a)
    return np.where(left >= widths, left - a, spread)
