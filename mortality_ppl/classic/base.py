"""What the classic models share: one series for each sex and cause, estimated by itself."""

from __future__ import annotations

import os
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from mortality_ppl.classic.plausibility import YEARS_AHEAD, absurdity
from mortality_ppl.data import MortalityData
from mortality_ppl.data.unusual import shock_notes
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.fitting.storage import saving
from mortality_ppl.notes import Note, Option, note

HORIZON = 200
SERIES = ("sex", "cause")
# Far ahead a random walk can leave all bounds. At this rate nobody survives the year.
_HIGHEST_LOG_RATE = np.log(20.0)
_LOWEST_LOG_RATE = -200
_FEWEST_YEARS = 4
_JUDGED_DRAWS = 400
UNSUITED = "This model does not suit these data: try another, select fewer ages, group them, or merge causes."


@dataclass(frozen=True, eq=False, repr=False)
class ClassicFit(Projection):
    """Estimates, which give the rates of the data's years, and simulated futures."""

    @classmethod
    def checked(cls, *fields: Any, **options: Any) -> Self:
        """A new or loaded fit, whose verdict fails if its rates are absurd."""
        fit = cls(*fields, **options)
        if not fit.convergence.converged or not (problem := fit._absurd_rate()):
            return fit
        return replace(fit, convergence=replace(fit.convergence, problems=(problem,), advice=(UNSUITED,)))

    def _absurd_rate(self: Self) -> str | None:
        years = self.data.deaths["year"].values
        one: Self = self.thin(1)
        some: Self = self.thin(_JUDGED_DRAWS)
        fitted = one._log_rates(years)[0, 0]
        forecast = some._log_rates(years[-1] + YEARS_AHEAD)[0]
        if (found := absurdity(self.data, fitted, forecast)) is None:
            return None
        rate = np.exp(np.clip(found.log_rate, _LOWEST_LOG_RATE, _HIGHEST_LOG_RATE))
        series = series_name(self.data, found.sex, found.cause)
        return (
            f"Its death rates are absurd: the {found.what} for {series} "
            f"at age {self.data.age_labels[found.age]} in {found.year} is {rate:.1g}, far from any rate "
            "observed at that age."
        )

    @property
    def estimates(self) -> xr.Dataset:
        """The estimated parameters of each sex and cause."""
        return self.idata["estimates"].to_dataset()

    @property
    def wanders(self) -> bool:
        return True

    def save(self, path: str | os.PathLike[str], *, data: bool | None = None, force: bool = False) -> None:
        """Write one NetCDF file that `load` reads. The options are those of `Fit.save`."""
        saving.save(self, path, data, force)

    @abstractmethod
    def _log_rates(self, years: np.ndarray) -> np.ndarray:
        """(chain, draw, sex, cause, year, age)."""

    def _rates(self, years: np.ndarray) -> np.ndarray:
        return self._by_cause(years).sum(axis=-1)

    def _weights(self, years: np.ndarray) -> np.ndarray:
        if self.data.deaths.sizes["cause"] == 1:
            return super()._weights(years)
        rates = self._by_cause(years)
        return rates / rates.sum(axis=-1, keepdims=True)

    def _by_cause(self, years: np.ndarray) -> np.ndarray:
        first, last = self.data.deaths["year"].values[[0, -1]]
        if ((years < first) | (years > last + HORIZON)).any():
            raise ValueError(f"this fit has rates for {first} to {last + HORIZON} only")
        log_rates = np.clip(self._log_rates(years), _LOWEST_LOG_RATE, _HIGHEST_LOG_RATE)
        return np.exp(log_rates).transpose(0, 1, 4, 2, 5, 3)

    def __repr__(self) -> str:
        facts = ", ".join(map(str, [*self.describe().values(), f"{self.draws:,} paths"]))
        own = [text for text in self.notes if text not in (*self.data.notes, self.convergence.note)]
        return "\n".join([f"{type(self).__name__} ({facts})", str(self.convergence), *own, str(self.data)])


def series_of(data: MortalityData, draws: int, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Checked deaths and exposure (sex, cause, year, age), NaN where masked, and the years all have seen."""
    if not isinstance(draws, int | np.integer) or draws < 1:
        raise ValueError(f"draws must be a whole number of at least 1, not {draws!r}")
    observed, years = data.observed, data.deaths["year"].values
    seen = observed.any("age").all(SERIES).values
    if seen.sum() < _FEWEST_YEARS:
        raise DataError(f"{name} needs at least four years.")
    if (empty := ~observed.any("year").all(SERIES)).any():
        raise DataError(f"{name} needs data for every age; {observed['age'].values[empty][0]} has none.")
    if not seen[-1]:
        raise DataError(
            Note(
                f"{name} forecasts from the last year, and {years[-1]} has no data for some sex or cause.",
                "Select",
                Option("years", (int(years[0]), int(years[seen][-1]))),
                ".",
            )
        )
    for text in shock_notes(data, name):
        note(text)
    deaths = data.deaths.values.transpose(1, 3, 0, 2)
    exposure = np.where(np.isnan(deaths), np.nan, data.exposure.values.transpose(1, 0, 2)[:, None])
    return deaths, exposure, seen


def check_jump_off(jump_off: str) -> None:
    if jump_off not in ("fitted", "observed"):
        raise ValueError(f"jump_off must be 'fitted' or 'observed', not {jump_off!r}")


def series_name(data: MortalityData, sex: int, cause: int) -> str:
    causes = data.deaths["cause"].values
    label = str(data.deaths["sex"].values[sex])
    return f"{label}, {causes[cause]}" if len(causes) > 1 else label


def verdict(data: MortalityData, problems: list[str], advice: str) -> Convergence:
    """With the problem of a series that has a year without deaths, whose log rate no data decide."""
    yearly = data.deaths.sum("age", min_count=1).transpose(*SERIES, "year").values
    if len(empty := np.argwhere(yearly == 0)):
        sex, cause, year = empty[0]
        problems = [
            *problems,
            f"There are no deaths for {series_name(data, sex, cause)} in {data.deaths['year'].values[year]}, "
            "so its period index and its forecast mean nothing: merge causes, or use StochasticTrend.",
        ]
    return Convergence(
        problems=tuple(problems),
        advice=(advice,) if problems else (),
        statement="Converged: the estimates are at their optimum, and the paths are independent draws.",
    )
