"""The fit of a portfolio, each of whose draws is paired with one draw of its reference.

The sampler sees the reference as its mean plus a few directions with weights w. The departure θ is close to
normal and linear in w. So θ + B (w′ − w), with B from a regression over the draws, is a draw of θ given that
the weights are w′, those of the partner. The portfolio's data therefore never change the reference.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, singledispatch
from typing import Self

import numpy as np
import xarray as xr

from mortality_ppl.common.verdict import Convergence, verdict_in
from mortality_ppl.data.mortality import MortalityData, age_groups
from mortality_ppl.data.survival import MAX_AGE, survival
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model import long_term
from mortality_ppl.model.formulas import laplace_quantile
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.model.specification import Specification
from mortality_ppl.model.trend import Trend
from mortality_ppl.notes import apart
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.closure import table_ages
from mortality_ppl.projection.given import as_projection
from mortality_ppl.projection.partners import PAIRS, LongTermShift, Partners
from mortality_ppl.projection.single_ages import yearly_mortality

_DEPARTURE = ("alpha", "level", "shape", "drift")
_DRAWS_FOR_A_SLOPE = 4
_YEARS_AT_ONCE = 10
_LAST_YEAR = 3001  # no forecast reaches it


class ExperienceFit(Fit):
    """The fit of an `experience_model`. It rests on its reference's verdict as well as on its own."""

    def __post_init__(self) -> None:
        if self._population is not None:
            inherited = self._population.convergence
        else:
            inherited = verdict_in(getattr(self.model.trend.life_table, "attrs", {}))
        object.__setattr__(self, "convergence", self.convergence.resting_on(inherited, "the reference"))
        if self._population is not None and self.draws > 1 and PAIRS not in self.idata:
            object.__setattr__(self, "idata", _paired(self.idata, self.model.trend, self.data))
        super().__post_init__()

    @cached_property
    def partners(self) -> Partners | None:
        """The reference's draws that go with its own."""
        if self._population is None:
            table = self.model.trend.life_table
            return None if table is None else Partners(as_projection(table.rename("death_probability")))
        partners = self._partners(self.random_years)
        if not self._has_long_term:
            return partners
        central = Partners.of(self._population, None, self._lead).fit
        return replace(partners, long_term=LongTermShift(central, self._horizon, self._long_term_moves))

    def signals(self, rng: np.random.Generator) -> np.ndarray:
        if not self.stochastic or self.partners is None:
            return super().signals(rng)
        national = self.partners.matched(self.partners.fit.signals(rng)).reshape(self.draws, -1)
        return with_own_deaths(self, national, rng)

    def with_other_futures(self, number: int) -> Self | None:
        other = super().with_other_futures(number)
        if other is None or self._population is None:
            return other
        reference = self._population.with_other_futures(number)
        if reference is None:
            return None
        trend = replace(self.model.trend, population=reference)
        with apart():  # the model's warnings were given when it was made
            return replace(other, model=replace(self.model, trend=trend))

    @property
    def _population(self) -> Projection | None:
        return self.model.trend.population

    @property
    def _lead(self) -> int:
        """By how many years its data go beyond its population's."""
        return max(self.next_year - self.model.trend.population.next_year, 0)

    @property
    def _horizon(self) -> np.ndarray:
        """The data's last year, and those for which the expected change is kept."""
        return self.next_year - 1 + np.arange(long_term.HORIZON + 1)

    def _partners(self, random_years: float) -> Partners:
        """They are random in the portfolio's years, even where those lie after the reference's data."""
        population = self.model.trend.population
        if PAIRS not in self.idata:
            return Partners.of(population, None, self._lead)
        places = self.idata[PAIRS].to_dataset()["place"].values
        return Partners.of(population, places, self._lead + random_years)

    def _offset(self, years: np.ndarray) -> np.ndarray | float:
        """What the mean and the directions miss of each partner's F⁻¹(m): (chain, draw, year, sex, age)."""
        if self._population is None or self.partners is None:
            return 0.0
        rows = self.model.trend.reference.rows(years)
        missed = self.partners.matched(population_predictor(self.partners.fit, self.data, years)) - rows[0]
        if PAIRS in self.idata and len(rows) > 1:
            missed -= np.tensordot(self.idata[PAIRS].to_dataset()["weights"].values, rows[1:], 1)
        return missed

    def _mean_changes(self) -> np.ndarray:
        if self._population is None:
            return super()._mean_changes()
        partners = self._partners(0)
        means = [
            partners.matched(population_predictor(partners.fit, self.data, years)).mean(axis=(0, 1))
            for years in np.array_split(self._horizon, len(self._horizon) // _YEARS_AT_ONCE)
        ]
        return np.diff(np.concatenate(means), axis=0)

    def _long_term_moves(self, changes: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """`LongTermShift.moves`. The last of the expected ``changes`` stands for all later years."""
        ahead = np.arange(_LAST_YEAR - data_years(self.data)[-1])
        expected = changes[np.clip(ahead - 1, 0, len(changes) - 1)]
        moves = long_term.target(self.model.trend, self.data, ages + 0.5) - expected
        return np.cumsum(long_term.weights(self.model.trend, ahead)[:, None, None] * moves, axis=0)


@singledispatch
def fit_class(trend: Trend) -> type[Fit]:
    return ExperienceFit if isinstance(trend, ReferenceTrend) else Fit


def fit_of(
    model: Specification, idata: xr.DataTree, convergence: Convergence, notes: tuple[str, ...] = ()
) -> Fit:
    """The kind of fit that goes with the model's trend."""
    return fit_class(model.trend)(model, idata, convergence, notes=notes)


def with_own_deaths(fit: Fit, national: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The population's signals (draw, signal), and the portfolio's own deaths next year as one more."""
    # A posterior's mean is nearly linear in the number of deaths, so the revision keeps their skewness.
    deaths = fit.simulated_deaths(fit.next_year, rng).sum(axis=1)
    return np.column_stack([national, deaths / np.sqrt(1 + deaths.mean())])


def _paired(tree: xr.DataTree, trend: ReferenceTrend, data: MortalityData) -> xr.DataTree:
    """Of n draws on a reference with r, draw i goes with draw ⌊i r / n⌋, counting chain after chain."""
    posterior = tree["posterior"].to_dataset()
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    count = shape[0] * shape[1]
    places = (np.arange(count) * trend.population.draws // count).reshape(shape)
    weights = _nearest_weights(trend, data, Partners.of(trend.population, places))
    tree = tree.copy()
    tree[PAIRS] = xr.Dataset(
        {"place": (("chain", "draw"), places)}, {dim: posterior[dim] for dim in ("chain", "draw")}
    )
    if "reference" in posterior:
        tree[PAIRS]["weights"] = posterior["reference"].copy(data=weights)
        tree["posterior"] = _moved(posterior, weights, own_factors="fitted_jointly" not in tree.attrs)
    return tree


def _nearest_weights(trend: ReferenceTrend, data: MortalityData, partners: Partners) -> np.ndarray:
    """By least squares, those that come nearest to each partner: (chain, draw, direction)."""
    years = data_years(data)
    rows = trend.reference.rows(years).reshape(len(trend.table), -1)
    paths = population_predictor(partners.fit, data, years).reshape(partners.fit.draws, -1)
    sd = np.linalg.norm(rows[1:], axis=0) + 1e-12
    # The table is rounded, so a direction that is next to nothing is only that rounding.
    return partners.matched((paths - rows[0]) / sd @ np.linalg.pinv(rows[1:] / sd, rcond=1e-3))


def _moved(posterior: xr.Dataset, weights: np.ndarray, own_factors: bool) -> xr.Dataset:
    """With too few draws for a regression the departure stays, which only widens the ranges."""
    drawn = posterior["reference"].values.reshape(-1, weights.shape[-1])
    moved = posterior.assign(reference=posterior["reference"].copy(data=weights))
    if len(drawn) < _DRAWS_FOR_A_SLOPE * (1 + drawn.shape[1]):
        return moved
    steps = weights.reshape(drawn.shape) - drawn
    to_slopes = np.linalg.pinv(drawn - drawn.mean(axis=0))

    def shift(values: np.ndarray) -> np.ndarray:
        return (steps @ (to_slopes @ values.reshape(len(drawn), -1))).reshape(values.shape)

    for name in _DEPARTURE:
        moved[name] = posterior[name] + shift(posterior[name].values)
    if own_factors and "lambda" in posterior:
        moved["lambda"] = posterior["lambda"] * np.exp(shift(np.log(posterior["lambda"].values)))
    return moved


# --------------------
# The reference in the portfolio's age groups.


def population_predictor(some: Projection, data: MortalityData, years: np.ndarray) -> np.ndarray:
    """F⁻¹ of the central rates of ``some`` draws of a population's fit, in the groups of ``data``.

    The dims are (draw, year, sex, age).
    """
    sexes = places_of_sexes(some.data.deaths, data)
    same_groups = set(data.age_labels) <= set(some.data.age_labels)
    if same_groups and some.likelihood == "poisson" and some.known_ages.all():
        groups = some.data.deaths.indexes["age"].get_indexer(data.deaths["age"].values)
        rates = some.rates(years).values[..., groups]
    else:
        # Ages above the portfolio's are left unclosed, unless its last group is open.
        ages, widths = age_groups(data)
        known = table_ages(some, MAX_AGE)
        top = int(np.clip(ages[-1] + widths[-1], known[1], MAX_AGE))
        tables = yearly_mortality(some, years, rule=None, closure="converging", max_age=top)
        rates = np.stack([_by_group(q, known[0], data) for _, q in tables], axis=2)
    return _predictor(rates.reshape(some.draws, *rates.shape[2:])[:, :, sexes])


def table_predictor(q: xr.DataArray, data: MortalityData) -> np.ndarray:
    """The same for a life table's ``q``, as (year, sex, age)."""
    return _predictor(_by_group(q.values, int(q["age"][0]), data))


def _predictor(rates: np.ndarray) -> np.ndarray:
    if not (rates > 0).all():
        raise DataError("The reference has a death rate of 0, from which no portfolio could depart.")
    return laplace_quantile(np.minimum(rates, 0.99))


def _by_group(q: np.ndarray, lowest: int, data: MortalityData) -> np.ndarray:
    """Central rates from q at single ages from ``lowest`` on, averaged over the table's own survivors."""
    groups = []
    for age, width, label in zip(*age_groups(data), data.age_labels, strict=True):
        start = int(age - lowest)
        is_open = np.isinf(width)
        part = q[..., start : None if is_open else start + int(width)]
        needed = 1 if is_open else int(width)
        covered = start >= 0 and part.shape[-1] >= needed
        if not covered or np.isnan(part[..., :needed]).any() or (part[..., 0] >= 1).any():
            raise DataError(
                f"The reference has no rate for the ages {label}. Select the ages that it covers."
            )
        values = np.minimum(np.nan_to_num(part, nan=1.0), 1 - 1e-9)
        dying = values * survival(values[..., :-1])
        lived = dying / -np.log1p(-np.maximum(values, 1e-12))
        groups.append(dying.sum(axis=-1) / lived.sum(axis=-1))
    return np.stack(groups, axis=-1)


def places_of_sexes(reference: xr.DataArray, data: MortalityData) -> np.ndarray:
    """Where the sexes of ``data`` are among the reference's."""
    sexes = data.deaths["sex"].values
    places = reference.indexes["sex"].get_indexer(sexes)
    if (places < 0).any():
        raise DataError(f"The reference has no rates for {sexes[places < 0][0]} lives.")
    return places
