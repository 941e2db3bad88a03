"""Several populations' life expectancies, draw by draw, and their gaps to a reference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.data.mortality import MortalityData, age_groups
from mortality_ppl.data.survival import stationary_population
from mortality_ppl.errors import DataError
from mortality_ppl.projection.base import Projection, central_rates, warn_of_ranges
from mortality_ppl.projection.populations import GroupFit

_DRAWS = 1000
_FEWEST_DRAWS = 400
_DRAWS_OF_ALL = 20_000
_LEAST_RATE = 1e-9


@dataclass(frozen=True, eq=False)
class Expectancy:
    """One population's: ``draws`` (draw, year, sex) from the fitted rates, ``observed`` from crude ones."""

    draws: xr.DataArray
    observed: xr.DataArray

    def __sub__(self, other: Expectancy) -> Expectancy:
        return Expectancy(self.draws - other.draws, self.observed - other.observed)


@dataclass(frozen=True, eq=False)
class Span:
    """The years, sexes and age groups over which populations are compared."""

    years: np.ndarray
    sexes: list[str]
    ages: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, fits: GroupFit, horizon: int, age: int | None) -> Span:
        tables = [fit.data for fit in fits.values()]
        sexes = sorted(set.intersection(*(set(data.deaths["sex"].values.tolist()) for data in tables)))
        groups = sorted(set.intersection(*(set(zip(*age_groups(data), strict=True)) for data in tables)))
        if not sexes or not groups:
            raise DataError("The populations have no sex and age group in common.")
        ages, widths = map(np.array, zip(*groups, strict=True))
        if age is None:
            age = ages[0]
        if age not in ages:
            raise ValueError(f"age must be the lowest of one of the groups, {ages.tolist()}, not {age!r}")
        kept = ages >= age
        if (np.diff(ages[kept]) != widths[kept][:-1]).any():
            raise DataError("The age groups that the populations have in common leave a gap.")
        first = max(int(data.deaths["year"][0]) for data in tables)
        years = np.arange(first, fits.next_year + horizon)
        return cls(years, sexes, ages[kept], widths[kept])

    @property
    def measure(self) -> str:
        """Life expectancy proper needs an open last group."""
        if np.isinf(self.widths[-1]):
            return f"Complete period life expectancy at {self.ages[0]}"
        return f"Years lived from {self.ages[0]} to {self.ages[-1] + self.widths[-1]:g}"

    @one_blas_thread()
    def expectancy(self, fit: Projection) -> Expectancy:
        warn_of_ranges(fit, self.years)
        rates = central_rates(fit, self.years)
        rates = rates.reshape(fit.draws, *rates.shape[2:])
        crude = fit.data.deaths.sum("cause", skipna=False) / fit.data.exposure
        observed = crude.reindex(year=self.years).values
        coords = {"year": self.years, "sex": self.sexes}
        return Expectancy(
            xr.DataArray(self._years_lived(rates, fit.data), coords, ("draw", "year", "sex")),
            xr.DataArray(self._years_lived(observed, fit.data), coords, ("year", "sex")),
        )

    def _years_lived(self, rates: np.ndarray, data: MortalityData) -> np.ndarray:
        """From rates (…, sex, age). An open group with no death gives NaN."""
        sexes = data.deaths.indexes["sex"].get_indexer(self.sexes)
        ages = data.deaths.indexes["age"].get_indexer(self.ages)
        rates = rates[..., sexes[:, None], ages]
        rates = np.where((rates == 0) & np.isinf(self.widths), np.nan, np.maximum(rates, _LEAST_RATE))
        return stationary_population(rates, self.widths)[1].sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Complete period life expectancies, with a constant force of mortality in each age group.

    ``against`` names the population that is the ``reference``, and is None for the total. ``now`` is the last
    year of the data.
    """

    span: Span
    now: int
    each: dict[str, Expectancy]
    reference: Expectancy
    against: str | None

    @classmethod
    def of(
        cls, fits: GroupFit, horizon: int, *, against: str | None = None, age: int | None = None
    ) -> Comparison:
        """Where there is no total, the reference is by default the first population."""
        fits = fits.thin(int(np.clip(_DRAWS_OF_ALL // len(fits), _FEWEST_DRAWS, _DRAWS)))
        span = Span.of(fits, horizon, age)
        now = int(span.years[-1]) - horizon
        each = {name: span.expectancy(fit) for name, fit in fits.items()}
        if against is None:
            try:
                total = fits.total
            except DataError:  # the fit was saved without its data, or the age groups differ
                against = next(iter(fits))
            else:
                return cls(span, now, each, span.expectancy(total), None)
        check_names(fits, [against])
        return cls(span, now, each, each[str(against)], str(against))

    @property
    def last(self) -> int:
        return int(self.span.years[-1])

    @property
    def reference_name(self) -> str:
        return "the total" if self.against is None else self.against

    def gap(self, name: str) -> Expectancy:
        return self.each[name] - self.reference

    def values(self, year: int, sex: str) -> pd.DataFrame:
        """A row for each draw, and a column for each population."""
        return pd.DataFrame({name: x.draws.sel(year=year, sex=sex).values for name, x in self.each.items()})

    def ranks(self, year: int, sex: str) -> pd.DataFrame:
        """As `values`. The longest-lived has rank 1."""
        return self.values(year, sex).rank(axis="columns", ascending=False)

    def representatives(self, most: int, *, with_reference: bool = True) -> list[str]:
        """At most so many, evenly spread from the longest-lived of today to the shortest."""
        today = sum(self.values(self.now, sex).mean() for sex in self.span.sexes)
        order = pd.Series(today).sort_values(ascending=False).index
        names = [name for name in order if with_reference or name != self.against]
        places = np.linspace(0, len(names) - 1, min(most, len(names))).round().astype(int)
        return [names[place] for place in places]

    def spread(self, year: int) -> np.ndarray:
        """Each draw's years between the longest-lived and the shortest, on average over the sexes."""
        return np.mean([np.ptp(self.values(year, sex).to_numpy(), axis=1) for sex in self.span.sexes], axis=0)

    def correlation(self) -> float:
        """Between two populations' changes from now to the last year, on average over pairs and sexes."""
        pairs = np.triu_indices(len(self.each), 1)
        changes = [self.values(self.last, sex) - self.values(self.now, sex) for sex in self.span.sexes]
        return float(np.mean([change.corr().to_numpy()[pairs] for change in changes]))


def check_names(fits: GroupFit, names: Sequence[str]) -> None:
    if unknown := [name for name in names if str(name) not in fits]:
        raise ValueError(f"there is no population {unknown[0]!r}; choose from {list(fits)}")


def check_horizon(horizon: int) -> None:
    if not isinstance(horizon, int) or not 1 <= horizon <= 200:
        raise ValueError(f"horizon must be a whole number of years from 1 to 200, not {horizon!r}")
