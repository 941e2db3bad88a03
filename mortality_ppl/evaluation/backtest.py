"""Forecasts from past origins, scored against what then happened."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln, logsumexp, xlog1py, xlogy

from mortality_ppl.common.progress import map_with_progress, shows_progress
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.common.repeats import warn_once, with_names
from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData, age_groups
from mortality_ppl.data.survival import stationary_population
from mortality_ppl.errors import ConvergenceWarning, DataError
from mortality_ppl.notes import Note, apart, keep, keeps_notes, note, notes_of, state
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.forecasts import future_exposure, simulate_year
from mortality_ppl.projection.intervals import check_level
from mortality_ppl.projection.populations import GroupFit, as_group

# --------------------
# Data cut at an origin: the years that a fit may see, and those that it forecasts.

type Populations = Mapping[str, MortalityData]

HELD_OUT = (10, 5)
_FEWEST_FITTED = 10
FEWEST_YEARS = _FEWEST_FITTED + min(HELD_OUT)
"""Of data that have any `recent_origins`."""


def split(
    data: MortalityData, origin: int, horizon: int, window: int | None
) -> tuple[MortalityData, MortalityData]:
    """The years that a fit at ``origin`` may see, and those that it forecasts."""
    start, end = _limits(data, origin, horizon, window)
    return data.select(years=(start, origin)), data.select(years=(origin + 1, end))


def _split_populations(
    populations: Populations, origin: int, horizon: int, window: int | None
) -> tuple[Populations, Populations]:
    """`split` for populations on one grid. One that has no data on either side is left out."""
    start, end = _limits(next(iter(populations.values())), origin, horizon, window)
    past = {}
    later = {}
    for name, data in populations.items():
        years = data.deaths["year"].values[data.observed.any(("sex", "age", "cause")).values]
        before = years[(years >= start) & (years <= origin)].tolist()
        after = years[(years > origin) & (years <= end)].tolist()
        if before and after:
            past[name] = data.select(years=(before[0], origin))
            later[name] = data.select(years=(origin + 1, after[-1]))
    if len(past) < 2:
        raise DataError(f"Fewer than two populations have data both up to {origin} and after it.")
    if absent := [name for name in populations if name not in past]:
        state(f"At origin {origin}: {', '.join(absent)} left out, for lack of data before or after it.")
    return past, later


def recent_origins(data: MortalityData) -> list[int]:
    """Ten and five years before the end of the data, if that leaves enough years to fit."""
    years = data.deaths["year"].values
    return [int(years[-1]) - back for back in HELD_OUT if len(years) - back >= _FEWEST_FITTED]


def _limits(data: MortalityData, origin: int, horizon: int, window: int | None) -> tuple[int, int]:
    """The first year that is fitted, and the last that is forecast."""
    first, last = data.deaths["year"].values[[0, -1]].tolist()
    for name, value in (("horizon", horizon), ("window", 1 if window is None else window)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise ValueError(f"{name} must be a whole number of years, at least 1, not {value!r}")
    if not isinstance(origin, int | np.integer) or not first < origin < last:
        raise DataError(f"An origin must be a year from {first + 1} to {last - 1}, not {origin!r}.")
    start = first if window is None else max(first, origin - window + 1)
    return start, min(origin + horizon, last)


# --------------------
# Scores of a simulated forecast against what happened. Draws are the first axis.


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score E|X − y| − E|X − X′|/2; lower is better."""
    count = len(draws)
    ranks = 2 * np.arange(count) - count + 1
    spread = np.tensordot(ranks, np.sort(draws, axis=0), 1) / max(count * (count - 1), 1)
    return np.abs(draws - observed).mean(axis=0) - spread


def log_score(means: np.ndarray, deaths: np.ndarray, lives: np.ndarray | None) -> np.ndarray:
    """−log P(deaths) under the mixture of Poissons with these means, or of Binomials among ``lives``."""
    if lives is None:
        each = xlogy(deaths, means) - means
    else:
        each = xlogy(deaths, means / lives) + xlog1py(lives - deaths, -means / lives)
        each += gammaln(lives + 1) - gammaln(lives - deaths + 1)
    return np.log(len(means)) + gammaln(deaths + 1) - logsumexp(each, axis=0)


def _score_cells(
    counts: np.ndarray,
    means: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
    level: float,
    binomial: bool,
) -> dict[str, np.ndarray]:
    """Every score of `Backtest`, NaN where ``deaths`` are. In a log rate no death counts as half of one."""
    forecast, actual = (np.log(np.maximum(x, 0.5) / exposure) for x in (counts, deaths))
    lower, median, upper = np.quantile(counts, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    scores = {
        "crps": crps(forecast, actual),
        "log_score": log_score(means, deaths, exposure if binomial else None),
        "coverage": (lower <= deaths) & (deaths <= upper),
        "bias": forecast.mean(axis=0) - actual,
        "pit": ((counts < deaths).mean(axis=0) + (counts <= deaths).mean(axis=0)) / 2,
    }
    rates = {"observed": deaths, "lower": lower, "median": median, "upper": upper}
    scores |= {name: x / exposure for name, x in rates.items()}
    return {name: np.where(np.isnan(deaths), np.nan, x) for name, x in scores.items()}


TARGETS = ("life_expectancy", "annuity")
_PENSION_AGE = 65


def start_age(data: MortalityData) -> int:
    """65 if a group starts there, and otherwise the lowest age."""
    ages = age_groups(data)[0]
    return _PENSION_AGE if _PENSION_AGE in ages else int(ages[0])


def _score_summaries(
    counts: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
    data: MortalityData,
    level: float,
    interest: float,
) -> dict[str, np.ndarray]:
    """Scores (sex, `TARGETS`), from simulated ``counts`` (draw, sex, age) and what happened (sex, age)."""
    ages, widths = age_groups(data)
    kept = ages >= start_age(data)

    def values(x: np.ndarray) -> np.ndarray:
        rates = (np.maximum(x, 0.5) / exposure)[..., kept]
        # Interest acts as one more force of mortality on 1 a year, paid continuously.
        lived = [stationary_population(rates + np.log1p(i), widths[kept])[1] for i in (0.0, interest)]
        return np.stack(lived, axis=-2).sum(axis=-1)

    forecast, actual = values(counts), values(deaths)
    lower, median, upper = np.quantile(forecast, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    scores = {
        "crps": crps(forecast, actual),
        "coverage": (lower <= actual) & (actual <= upper),
        "bias": forecast.mean(axis=0) - actual,
        "pit": (forecast < actual).mean(axis=0),
        "observed": actual,
        "lower": lower,
        "median": median,
        "upper": upper,
    }
    return {name: np.where(np.isnan(actual), np.nan, x) for name, x in scores.items()}


# --------------------
# Forecasts from past origins, scored against what then happened.


class Model(Protocol):
    """A frozen dataclass with a field ``data``. Its ``sample`` takes ``seed``, and gets any of ``sampler``,
    ``cores`` and ``progress`` that it names."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def data(self) -> MortalityData: ...

    def sample(self, *, seed: int | None) -> Projection: ...


class GroupModel(Protocol):
    """A `Model` of several populations. Its data are on one grid, and its data and fits are by name."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def data(self) -> Populations: ...

    def sample(self, *, seed: int | None) -> GroupFit: ...


type Fitter = Callable[[Any, int], Projection]

_MEASURES = ["crps", "log_score", "coverage", "bias"]
_INPUTS_KNOWN = Note(
    "The model's components keep their inputs for the years after each origin, such as a covariate's values. "
    "So these are the scores of forecasts that knew them.",
    caution=False,
)
_SIMULATIONS = 2000


class _Scoring(NamedTuple):
    level: float
    growth: float
    interest: float
    seed: int


class _Refit(NamedTuple):
    """What one origin gives. It may have to travel from another process."""

    scores: xr.Dataset
    values: xr.Dataset
    verdict: dict[str, object]
    warnings: dict[str, type[Warning]]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The scores of one model.

    Attributes
    ----------
    scores : (origin, horizon, sex, age, cause)
        ``crps`` of the log death rate and ``log_score``, −log P(deaths): lower is better. ``coverage`` is
        1 where the band held the outcome, ``bias`` the forecast less the observed log rate, and ``pit`` the
        outcome's rank, uniform if the forecasts are calibrated. ``observed``, ``lower``, ``median`` and
        ``upper`` are rates. The first cause is "all". A cell without data is NaN.
        With several populations, these and the ``values`` have a dim "population" after the origin.
    fits
        By origin: converged, r_hat, divergences and the verdict.
    notes
        What was assumed or warned of, in the data and at each origin.
    values : (origin, horizon, sex, target)
        The same scores, in years, of the period "life_expectancy" and "annuity" from each year's crude
        rates. They run from age 65, or else the lowest age, to the end of the last age group.

    Examples
    --------
    >>> result = mp.backtest(mp.LeeCarter(mp.simulate_population(seed=1, causes=[])), 2008, seed=1)
    >>> result.scores["crps"].dims
    ('origin', 'horizon', 'sex', 'age', 'cause')
    """

    scores: xr.Dataset
    fits: pd.DataFrame
    notes: tuple[str, ...] = ()
    values: xr.Dataset = field(default_factory=xr.Dataset)

    @keeps_notes
    def summary(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Mean scores: of the total of the causes, unless by cause.

        Parameters
        ----------
        by
            Any of the dims of ``scores``. By default there is one row.

        Returns
        -------
        pandas.DataFrame
            The mean ``crps``, ``log_score``, ``coverage`` and ``bias``, with a row for each label.

        Examples
        --------
        >>> result = mp.backtest(mp.LeeCarter(mp.simulate_population(seed=1, causes=[])), 2008, seed=1)
        >>> result.summary("sex").index.tolist()
        ['female', 'male']
        """
        warn_of_fits(self)
        keys = [by] if isinstance(by, str) else list(by)
        if unknown := [key for key in keys if key not in self.scores.dims]:
            raise ValueError(f"cannot summarise by {unknown}; choose from {list(self.scores.dims)}")
        scores = self.scores[_MEASURES].reset_coords(drop=True)
        scores = scores if "cause" in keys else scores.sel(cause=[ALL_CAUSES])
        means = scores.mean([dim for dim in scores.dims if dim not in keys])
        return (means if keys else means.expand_dims(cause=[ALL_CAUSES])).to_dataframe(keys or None)

    def __repr__(self) -> str:
        heading = f"Backtest of {100 * self.scores.attrs['level']:g}% bands"
        if self.scores.attrs["simulated"]:
            heading += ", simulated data"
        if not self.fits["converged"].all():
            heading += ", with fits that have NOT converged"
        keys = [key for key in ("origin", "population") if key in self.scores.dims]
        with apart():
            tables = [self.summary(key).to_string(float_format="{:.3f}".format) for key in keys]
        return "\n".join([heading, *tables, *self.notes])


def warn_of_fits(result: Backtest) -> None:
    for origin, verdict in result.fits.loc[~result.fits["converged"], "verdict"].items():
        note(f"At origin {origin}: {verdict}", ConvergenceWarning)


@shows_progress("Backtest")
@keeps_notes
def backtest(
    model: Model | GroupModel,
    origins: int | Sequence[int],
    *,
    horizon: int = 10,
    window: int | None = None,
    level: float = 0.9,
    growth: float = 0.0,
    interest: float = 0.02,
    fitter: Fitter | None = None,
    sampler: str = "nuts",
    seed: int | None = None,
    executor: Executor | None = None,
) -> Backtest:
    """Refit ``model`` to its data up to each origin, and forecast the years after with their true exposure.

    A model of several populations is refitted once at each origin, and scored for each population. One with
    no data up to an origin, or none after it, is left out of that origin.

    Parameters
    ----------
    model
        Any model with ``data`` and ``sample``, of one population or several.
    origins
        The last calendar year that each refit sees.
    horizon
        Years ahead, as far as the data go.
    window
        Fit only this many years, up to the origin; by default all.
    level
        The share of outcomes that each band should hold.
    growth
        As for `predict_deaths`.
    interest
        For the annuity in the result's ``values``.
    fitter
        From a model and a seed to its fit, such as ``lambda model, seed: model.optimize()``. By default
        ``model.sample(seed=seed)``.
    sampler
        For an `AdditiveModel` or a `CoherentModel` without a ``fitter``. "laplace" is several times as fast.
    seed
        The same seed gives the same result.
    executor
        Runs the refits side by side, with the same results. Use processes or Dask, not threads.

    Returns
    -------
    Backtest
        The scores of each origin, horizon, sex, age and cause, and each refit's verdict.

    Examples
    --------
    >>> model = mp.LeeCarter(mp.simulate_population(seed=1, causes=[]))
    >>> mp.backtest(model, 2008, seed=1).summary("horizon").index.tolist()
    [1, 2, 3]
    """
    keep(notes_of(getattr(model, "trend", None)))
    check_level(level)
    if not 0 <= interest < 1:
        raise ValueError(f"interest must be a rate such as 0.02, not {interest!r}")
    if fitter and sampler != "nuts":
        raise ValueError("give a fitter or a sampler, not both")
    years = np.unique(np.atleast_1d(origins)).tolist()
    if not years:
        raise ValueError("give at least one origin")
    populations = model.data if isinstance(model.data, Mapping) else {}
    keep(with_names({name: data.notes for name, data in populations.items()}).values())
    cut: Callable[..., tuple[Any, Any]] = _split_populations if populations else split
    parts = [cut(model.data, origin, horizon, window) for origin in years]
    scoring = _Scoring(level, growth, interest, choose_seed(seed))
    fitter = fitter or partial(sample_model, sampler=sampler, cores=None if executor is None else 1)
    tasks = [
        partial(_refit, replace(model, data=past), origin, later, fitter, scoring)
        for origin, (past, later) in zip(years, parts, strict=True)
    ]
    if executor is None:
        results = map_with_progress("Backtest", operator.call, tasks)
    else:
        futures = [executor.submit(task) for task in tasks]
        results = map_with_progress("Backtest", lambda future: future.result(), futures)
    index = pd.Index(years, name="origin")
    scores = xr.concat([refit.scores for refit in results], index, join="outer")
    values = xr.concat([refit.values for refit in results], index, join="outer")
    if populations:
        order = [name for name in populations if name in scores["population"]]
        scores = scores.sel(population=order)
        values = values.sel(population=order)
    simulated = int(is_simulated(model.data))
    scores.attrs = {"level": level, "growth": growth, "seed": scoring.seed, "simulated": simulated}
    warn_once(
        {str(origin): refit.warnings for origin, refit in zip(years, results, strict=True)}, "At origin"
    )
    if getattr(model, "components", ()):
        note(_INPUTS_KNOWN)
    result = Backtest(scores, pd.DataFrame([refit.verdict for refit in results], index), values=values)
    warn_of_fits(result)
    return result


def is_simulated(data: MortalityData | Populations) -> bool:
    return any(each.simulated for each in data.values()) if isinstance(data, Mapping) else data.simulated


def sample_model(
    model: Model | GroupModel, seed: int, sampler: str = "nuts", cores: int | None = None, **more: object
) -> Projection:
    """Quietly, and with those of the options that this model's ``sample`` takes."""
    taken = inspect.signature(model.sample).parameters
    options = {"sampler": sampler, "cores": cores, "progress": False, **more}
    return model.sample(seed=seed, **{name: value for name, value in options.items() if name in taken})


def simulate_later(
    fit: Projection, later: MortalityData, growth: float, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each year, counts and their means (draw, sex, age, cause). Few draws are simulated many times."""
    repeats = np.tile(np.arange(fit.draws), -(-_SIMULATIONS // fit.draws))
    for exposure in future_exposure(fit, later):
        yield simulate_year(fit, exposure, growth, rng, repeats)


def _refit(
    model: Model | GroupModel,
    origin: int,
    later: MortalityData | Populations,
    fitter: Fitter,
    scoring: _Scoring,
) -> _Refit:
    rng = np.random.default_rng([scoring.seed, origin + 1])
    with apart() as said, np.errstate(invalid="ignore"):
        fit = fitter(model, int(rng.integers(2**31)))
        if isinstance(later, Mapping):
            fits = as_group(fit)
            each = [_score(fits[name], data, scoring, rng) for name, data in later.items()]
            names = xr.Variable("population", list(later))
            scores, values = (xr.concat(part, names, join="outer") for part in zip(*each, strict=True))
        else:
            scores, values = _score(fit, later, scoring, rng)
    verdict = fit.convergence
    facts = {"converged": verdict.converged, "r_hat": verdict.r_hat, "divergences": verdict.divergences}
    return _Refit(scores, values, {**facts, "verdict": str(verdict)}, said)


def _score(
    fit: Projection, later: MortalityData, scoring: _Scoring, rng: np.random.Generator
) -> tuple[xr.Dataset, xr.Dataset]:
    """One population's scores and values."""
    causes = later.deaths["cause"].values.tolist()
    binomial = fit.likelihood == "binomial"
    level = scoring.level

    def with_total(x: np.ndarray) -> np.ndarray:
        return x if len(causes) == 1 else np.concatenate([x.sum(axis=-1, keepdims=True), x], axis=-1)

    rows = []
    values = []
    years = simulate_later(fit, later, scoring.growth, rng)
    for drawn, seen, lives in zip(years, later.deaths.values, later.exposure.values, strict=True):
        counts, means, deaths = map(with_total, (*drawn, seen))
        rows.append(_score_cells(counts, means, deaths, lives[..., None], level, binomial))
        values.append(_score_summaries(counts[..., 0], deaths[..., 0], lives, later, level, scoring.interest))
    coords = {"horizon": 1 + np.arange(len(rows)), "sex": later.deaths["sex"].values}
    cells = {"age": later.deaths["age"].values}
    cells["cause"] = np.array([ALL_CAUSES, *causes] if len(causes) > 1 else [ALL_CAUSES])
    return _labelled(rows, coords | cells), _labelled(values, coords | {"target": np.array(TARGETS)})


def _labelled(rows: list[dict[str, np.ndarray]], coords: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({name: (tuple(coords), [row[name] for row in rows]) for name in rows[0]}, coords)
