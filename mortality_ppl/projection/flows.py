"""What a projection of the population starts from, and what enters it, at single ages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from mortality_ppl.data.mortality import age_groups, age_label
from mortality_ppl.data.survival import stationary_population
from mortality_ppl.data.withheld import latest_exposure
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, state
from mortality_ppl.projection.base import Projection, central_rates

_BOYS_PER_GIRL = 1.05
_HIGHEST_FERTILITY = 0.5
_GROWTHS = (-0.1, 0.5)  # by which each cohort in an open group may outnumber the one before
_BISECTIONS = 30


def single_ages(
    fit: Projection, counts: np.ndarray, starts: np.ndarray, widths: np.ndarray, m: np.ndarray
) -> np.ndarray:
    """People (draw, sex, age) over the ages of the rates ``m``, from ``counts`` (draw, sex, group).

    Closed groups are split by a monotone spline through their running total. An open group is a stable
    population that has the fit's death rate for it, so each draw's closure leaves its deaths as they were.
    """
    closed = np.isfinite(widths)
    edges = starts[0] + np.append(0, np.cumsum(widths[closed])).astype(int)
    parts = []
    if closed.any():
        running = np.insert(counts[..., closed].cumsum(axis=-1), 0, 0, axis=-1)
        parts.append(
            np.diff(PchipInterpolator(edges, running, axis=-1)(np.arange(edges[0], edges[-1] + 1))).clip(0)
        )
    if not closed[-1]:
        own = m[..., min(edges[-1] - starts[0], m.shape[-1] - 1) :]
        parts.append(counts[..., -1:] * _stable_shares(fit, own, int(starts[-1])))
    people = np.concatenate([np.broadcast_to(x, (*m.shape[:-1], x.shape[-1])) for x in parts], axis=-1)
    return np.add.reduceat(people, np.arange(m.shape[-1]), axis=-1)


def _stable_shares(fit: Projection, m: np.ndarray, lowest: int) -> np.ndarray:
    lived = stationary_population(m)[1]
    growth = np.zeros((*m.shape[:-1], 1))

    def shares() -> np.ndarray:
        people = lived * np.exp(-growth * np.arange(m.shape[-1]))
        return people / people.sum(axis=-1, keepdims=True)

    starts, widths = age_groups(fit.data)
    if starts[-1] == lowest and np.isinf(widths[-1]):
        wanted = central_rates(fit, fit.next_year - 1).reshape(*m.shape[:-1], -1)[..., -1:]
        growth += np.mean(_GROWTHS)
        for halving in range(2, _BISECTIONS):
            growth += (
                np.sign((shares() * m).sum(axis=-1, keepdims=True) - wanted) * np.ptp(_GROWTHS) / 2**halving
            )
    return shares()


def from_exposure(fit: Projection, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The people on 1 January after the data, and the last year's entrants to the youngest age (draw, sex).

    ``m`` is that year's. Its exposure is the population at mid-year, of whom half have a birthday to come.
    """
    exposure = np.nan_to_num(latest_exposure(fit.data, "Without a population of your own, a projection"))
    lived = single_ages(fit, exposure[None], *age_groups(fit.data), m)
    entrants = lived[..., 0] * m[..., 0] / -np.expm1(-m[..., 0])
    half = lived / (1 + np.exp(m))  # in a stationary population this leaves as many at each age as there were
    people = half.copy()
    people[..., 1:] += half[..., :-1]
    people[..., 0] += entrants * np.exp(-m[..., 0] / 4) / 2
    if np.isinf(age_groups(fit.data)[1][-1]):
        people[..., -1] += half[..., -1]
    return people, entrants


def from_population(fit: Projection, given: xr.DataArray, ages: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The user's people on 1 January after the data."""
    if "year" in given.coords:
        if fit.next_year not in given["year"].values:
            raise DataError(f"The population must be that of 1 January {fit.next_year}, when the data end.")
        given = given.sel(year=fit.next_year) if "year" in given.dims else given
    if not {"sex", "age"} <= set(given.dims):
        raise DataError("The population must be by sex and age.")
    is_open = np.isinf(age_groups(fit.data)[1][-1])
    given = _of_sexes(fit, given, "population").sel(age=slice(ages[0], None if is_open else ages[-1]))
    starts, widths = given["age"].values, given["age_width"].values.copy()
    if is_open and len(starts) and starts[-1] >= age_groups(fit.data)[0][-1]:
        widths[-1] = np.inf
    end = np.inf if is_open else ages[-1] + 1
    if not len(starts) or starts[0] != ages[0] or (np.append(starts[1:], end) != starts + widths).any():
        raise DataError(f"The population needs every age of the fit, {age_label(ages[0], end - ages[0])}.")
    return single_ages(fit, _by_draw(fit, given, ("sex", "age")), starts, widths, m)


@dataclass(frozen=True)
class Flow:
    """Values (draw, year, ...) in some ``years``, which are joined by straight lines and then stay level."""

    years: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, fit: Projection, given: xr.DataArray, dims: tuple[str, ...]) -> Flow:
        given = (
            given if "year" in given.dims else given.drop_vars("year", errors="ignore").expand_dims(year=[0])
        )
        return cls(given["year"].values.astype(float), _by_draw(fit, given, ("year", *dims)))

    def at(self, year: int) -> np.ndarray:
        place = np.interp(year, self.years, np.arange(len(self.years)))
        before, share = int(place), place % 1
        return (1 - share) * self.values[:, before] + share * self.values[:, before + (share > 0)]


def births_of(fit: Projection, given: xr.DataArray) -> Flow:
    """(draw, year, sex). Any ages are the mothers'."""
    given = given.sum("age") if "age" in given.dims else given
    if "sex" not in given.dims:
        given = given * xr.DataArray(sex_ratio(fit), {"sex": fit.data.deaths["sex"].values})
    return Flow.of(fit, _of_sexes(fit, given, "births"), ("sex",))


def sex_ratio(fit: Projection) -> np.ndarray:
    """Each of the fit's sexes' share of the births."""
    return np.where(fit.data.deaths["sex"].values == "male", _BOYS_PER_GIRL, 1) / (1 + _BOYS_PER_GIRL)


def fertility_of(fit: Projection, given: xr.DataArray, ages: np.ndarray) -> Flow:
    """(draw, year, age): births to a woman in a year."""
    if "age" not in given.dims or "sex" in given.dims or "female" not in fit.data.deaths["sex"]:
        raise DataError(
            "The fertility must be by the mother's age and not by sex, and the fit must have women."
        )
    if given.max() > _HIGHEST_FERTILITY:
        raise DataError(
            f"The fertility reaches {float(given.max()):g}. Give births per woman, not per thousand."
        )
    return Flow.of(fit, _spread(given, ages, shared=False), ("age",))


def migration_of(fit: Projection, given: xr.DataArray, ages: np.ndarray) -> Flow:
    """(draw, year, sex, age): net arrivals, by their age on arriving."""
    if "sex" not in given.dims:
        state("The migrants are taken to be half women and half men.")
        given = (given / 2).expand_dims(sex=["female", "male"])
    if "age" in given.dims:
        given = _spread(given, ages, shared=True)
    else:
        state("The migrants' ages follow Rogers and Castro's standard schedule, which peaks at 23.")
        every = np.arange(ages[-1] + 1 if ages[-1] > 100 else 101)
        # Their children's and workers' curves. Their constant would bring as many centenarians as pensioners.
        profile = 0.02 * np.exp(-0.1 * every) + 0.06 * np.exp(
            -0.1 * (every - 20) - np.exp(-0.4 * (every - 20))
        )
        given = given * xr.DataArray(profile / profile.sum(), {"age": every}).sel(age=ages)
    return Flow.of(fit, _of_sexes(fit, given, "migration"), ("sex", "age"))


def _spread(given: xr.DataArray, ages: np.ndarray, *, shared: bool) -> xr.DataArray:
    """Each group's value at each of its ages, or its even share of it. An open group counts as five years."""
    starts, widths = given["age"].values, np.nan_to_num(given["age_width"].values, posinf=5)
    if shared and starts[0] < ages[0]:
        state(f"The migrants below age {ages[0]} are left out, as the fit has no such ages.")
    member = (ages >= starts[:, None]) & (ages < (starts + widths)[:, None])
    weights = xr.DataArray(member / (widths[:, None] if shared else 1), dims=("age", "single"))
    return (
        xr.dot(given.drop_vars("age_width"), weights, dim="age").rename(single="age").assign_coords(age=ages)
    )


def _of_sexes(fit: Projection, given: xr.DataArray, name: str) -> xr.DataArray:
    sexes = fit.data.deaths["sex"].values
    if lacking := [sex for sex in sexes if sex not in given["sex"].values]:
        raise DataError(f"The {name} has nothing for the sex {lacking[0]!r}.")
    return given.sel(sex=sexes)


def _by_draw(fit: Projection, given: xr.DataArray, dims: tuple[str, ...]) -> np.ndarray:
    """(draw, *dims), with one draw or the fit's. Draws with the fit's own labels stay with them."""
    labels = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    if all(dim in given.dims and np.isin(own, given[dim]).all() for dim, own in labels.items()):
        given = given.sel(labels)
    values = given.transpose(..., *dims).values
    values = values.reshape(-1, *values.shape[-len(dims) :])
    return values if len(values) == 1 else values[np.arange(fit.draws) * len(values) // fit.draws]


def require_infants(ages: np.ndarray) -> None:
    if ages[0] > 0:
        problem = f"The fit starts at age {ages[0]}, so it can take no births. Give its entrants as"
        raise DataError(Note(problem, Option("migration"), "at that age, or fit all ages."))
