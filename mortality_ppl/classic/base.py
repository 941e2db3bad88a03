"""What the classic models share: one series for each sex and cause, its time series and its verdict."""

from __future__ import annotations

import os
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.outliers import shock_notes
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note
from mortality_ppl.projection.base import Projection

# --------------------
# Whether the rates of a classic fit could be real ones. A likelihood at its maximum does not say so.
#
# Each sex, cause and age is held against the range of its own observed rates. That range is wide where
# deaths are few or the past was rough, so noise raises no alarm.

_YEARS_AHEAD = np.array([1, 2, 5, 10, 20, 30])
# How many times a rate may lie outside the observed range. The factors compound after a decade.
_CENTRE_FACTOR = 5.0
_BAND_FACTOR = 200.0
_DECADE = 10
_STANDARD_ERRORS = 4  # a handful of deaths allows a rate far below the observed one
_LOWEST_RATE = 1e-20  # where there are no deaths to go by


class _Absurdity(NamedTuple):
    """The worst rate: what it is, its positions in the data, and its year."""

    what: str
    sex: int
    cause: int
    age: int
    year: int
    log_rate: float


def _absurdity(data: MortalityData, fitted: np.ndarray, forecast: np.ndarray) -> _Absurdity | None:
    """From log rates: ``fitted`` (sex, cause, year, age), and draws of the same in the `_YEARS_AHEAD`."""
    years = data.deaths["year"].values
    later = years[-1] + _YEARS_AHEAD
    decades = np.maximum(_YEARS_AHEAD / _DECADE, 1)[:, None]
    lowest, highest = _observed_range(data)
    lower, median, upper = np.quantile(forecast, [0.05, 0.5, 0.95], axis=0)
    span = _years_of_data(data)
    checks = [
        ("fitted rate", fitted[:, :, span], years[span], np.log(_CENTRE_FACTOR)),
        ("median forecast", median, later, np.log(_CENTRE_FACTOR) * decades),
        ("upper end of the 90% band", upper, later, np.log(_BAND_FACTOR) * decades),
        ("lower end of the 90% band", lower, later, np.log(_BAND_FACTOR) * decades),
    ]
    for what, log_rates, labels, allowed in checks:
        excess = np.maximum(lowest - log_rates, log_rates - highest) / allowed
        excess = np.where(np.isfinite(log_rates), excess, np.inf)
        if excess.max() > 1:
            sex, cause, year, age = map(int, np.unravel_index(excess.argmax(), excess.shape))
            return _Absurdity(what, sex, cause, age, int(labels[year]), log_rates[sex, cause, year, age])
    return None


def _years_of_data(data: MortalityData) -> slice:
    """From the first to the last. A group's years can reach far beyond those of one of its populations."""
    if not has_counts(data):
        return slice(None)
    seen = np.flatnonzero(data.observed.any(("sex", "age", "cause")))
    return slice(seen[0], seen[-1] + 1)


def _observed_range(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest log rate that the data show or allow: (sex, cause, 1, age)."""
    if not has_counts(data):
        return np.log([_LOWEST_RATE]), np.zeros(1)
    deaths = data.deaths.values
    exposure = data.exposure.values[..., None]
    counted = np.maximum(deaths, 0.5)
    crude = counted / exposure
    lowest = np.fmin.reduce(crude * np.exp(-_STANDARD_ERRORS / np.sqrt(counted)), axis=0)
    lowest = np.where(np.nansum(deaths, axis=0) > 0, lowest, _LOWEST_RATE)
    highest = np.nan_to_num(np.fmax.reduce(crude, axis=0), nan=1.0)
    return np.log(lowest).mT[:, :, None], np.log(highest).mT[:, :, None]


# --------------------
# The time series that carry the period and cohort indices into the future.
#
# Innovations are correlated between all indices, sexes and causes, as those of the past were.


class Walk(NamedTuple):
    """A multivariate random walk with drift over ``span`` years. Its steps are drift + ``root`` z."""

    drift: np.ndarray
    root: np.ndarray
    span: int

    @classmethod
    def of(cls, index: np.ndarray, seen: np.ndarray) -> Walk:
        """From indices (series, year). A step over years that were not ``seen`` has as many variances."""
        at = np.flatnonzero(seen)
        gaps, steps = np.diff(at), np.diff(index[:, at])
        drift = steps.sum(axis=1) / gaps.sum()
        surprises = (steps - drift[:, None] * gaps) / np.sqrt(gaps)
        return cls(drift, covariance_root(surprises, len(gaps) - 1), int(gaps.sum()))

    @property
    def step_sd(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def drift_errors(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """(draw, series)."""
        return rng.standard_normal((draws, len(self.drift))) @ self.root.T / np.sqrt(self.span)


def covariance_root(surprises: np.ndarray, freedom: int) -> np.ndarray:
    """The symmetric root of the covariance of (series, time), which may have more series than times."""
    axes, sizes, _ = np.linalg.svd(surprises / np.sqrt(max(freedom, 1)), full_matrices=False)
    return (axes * sizes) @ axes.T


def cohort_process(
    gamma: np.ndarray, integrated: bool, rng: np.random.Generator, draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws (draw, 3) of c, p₁ and p₂ in γ = c + p₁ γ₋₁ + p₂ γ₋₂ + ε, and the past ε, by least squares.

    ``integrated`` is an ARIMA(1, 1, 0) with drift, and otherwise it is an AR(2) with a mean.
    """
    values, lags = (np.diff(gamma), 1) if integrated else (gamma, 2)
    before = [values[lags - lag : -lag] for lag in range(1, lags + 1)]
    design, target = np.column_stack([np.ones(len(values) - lags), *before]), values[lags:]
    inverse = np.linalg.pinv(design)
    best = inverse @ target
    surprises = target - design @ best
    spread = np.sqrt(surprises @ surprises / max(len(target) - len(best), 1))
    drawn = best + spread * rng.standard_normal((draws, len(target))) @ inverse.T
    # An explosive draw is shrunk until its largest root is 0.98.
    first, second = drawn[:, 1], drawn[:, 2] if lags == 2 else np.zeros(draws)
    gap = np.emath.sqrt(first**2 + 4 * second)
    shrink = 0.98 / np.maximum(np.maximum(np.abs(first + gap), np.abs(first - gap)) / 2, 0.98)
    first, second = first * shrink, second * shrink**2
    slopes = (1 + first, -first) if integrated else (first, second)
    return np.column_stack([drawn[:, 0], *slopes]), surprises


# --------------------
# What the classic models share: one series for each sex and cause, estimated by itself.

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
        forecast = some._log_rates(years[-1] + _YEARS_AHEAD)[0]
        if (found := _absurdity(self.data, fitted, forecast)) is None:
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
    def stochastic(self) -> bool:
        return True

    def save(self, path: str | os.PathLike[str], *, data: bool | None = None, force: bool = False) -> None:
        """Write one NetCDF file that `load` reads. The options are those of `Fit.save`."""
        from mortality_ppl.storage.fits import save

        save(self, path, data, force)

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
