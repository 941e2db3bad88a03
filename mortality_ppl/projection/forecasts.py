"""Future deaths, bands for the rates that will be observed, and the causes' shares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

import ecrp
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed, draw_deaths, draw_totals
from mortality_ppl.data.mortality import MortalityData, check_for_model, known_labels
from mortality_ppl.errors import DataError
from mortality_ppl.notes import keeps_notes
from mortality_ppl.projection.base import (
    Projection,
    Years,
    central,
    central_rates,
    checked_years,
    last_exposure,
    nearest_exposure,
    warn_of_ranges,
)
from mortality_ppl.projection.by_population import for_each_population
from mortality_ppl.projection.intervals import check_level, summarise
from mortality_ppl.projection.people import Cohorts, stream_of

type Exposure = xr.DataArray | MortalityData | Years

_SOURCES = ("chance and factors", "trend", "parameters")
_SIMULATIONS = 4000


@shows_progress("Forecasting")
@for_each_population
@keeps_notes
def predict_deaths(
    fit: Projection,
    exposure: Exposure = None,
    *,
    years: Years = None,
    growth: float = 0.0,
    seed: int | None = None,
) -> xr.DataArray:
    """Simulated counts of deaths.

    Each draw has its own rates and fresh gamma factors for each year, which all sexes and ages share.

    Parameters
    ----------
    fit
        A fit by any model. A group adds the dim ``population``.
    exposure
        Person-years as (year, sex, age), for any of the fitted sexes and ages; or data, whose exposure is
        taken. NaN gives NaN. Given calendar years alone, the population ages as `project_population` has it
        by default, and a year of the data keeps its exposure.
    years
        Calendar years, in place of ``exposure``; or beside it, those of its years that are wanted.
    growth
        The paper's d: h years after the data, each factor's variance is σ²(1 + d h)².
    seed
        The same seed gives the same result.

    Returns
    -------
    xarray.DataArray
        Counts as (chain, draw, year, sex, age, cause). The causes add up to the total.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> mp.predict_deaths(fit, years=[2012, 2013], seed=1).shape
    (1, 100, 2, 2, 8, 1)
    """
    is_given = _is_exposure(exposure)
    exposure = _exposure_in(fit, exposure, years)
    years, seed = exposure["year"].values, choose_seed(seed)
    warn_of_ranges(fit, years, "causes")
    _check_growth(fit, growth)
    if not is_given:
        exposure = exposure.copy(data=nearest_exposure(fit.data, years))
    rng = np.random.default_rng([seed, stream_of(fit)])
    counts = np.empty((fit.draws, *exposure.shape, fit.data.deaths.sizes["cause"]))
    is_projected = (years >= fit.next_year) & (not is_given)
    for i in np.flatnonzero(~is_projected):
        counts[:, i] = simulate_year(fit, exposure[i], growth, rng)[0]
    if is_projected.any():
        cohorts = Cohorts(fit, {}, "converging", chance=True, seed=seed, growth=growth)
        starts = exposure["age"].values - exposure["age"].values[0]
        for year in (x for x in cohorts.until(int(years.max())) if x.year in years):
            grouped = np.add.reduceat(year.deaths, starts, axis=-1)
            counts[:, years == year.year] = cohorts.by_cause(year.year, grouped, year.shares)[:, None]
    counts[:, np.isnan(exposure.values)] = np.nan
    coords = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    coords |= {dim: exposure[dim].values for dim in ("year", "sex", "age")}
    coords["cause"] = fit.data.deaths["cause"].values
    counts = counts.reshape([len(labels) for labels in coords.values()])
    return xr.DataArray(counts, coords, tuple(coords), "deaths", {"simulated": int(fit.data.simulated)})


@shows_progress("Forecasting")
@keeps_notes
def death_distribution(
    fit: Projection,
    exposure: Exposure,
    *,
    causes: str | Sequence[str] | None = None,
    growth: float = 0.0,
    draws: int | None = None,
) -> ecrp.Mixture:
    """The exact distribution of one year's deaths, summed over the cells of ``exposure`` and ``causes``.

    Deaths are Poisson given the factors, under a Binomial fit too.

    Parameters
    ----------
    fit
        The fit of one population, by any model.
    exposure
        One year's, as in `predict_deaths`; a year alone keeps the last observed exposure.
        Select a single group with ``exposure.sel(...)``; its death rate
        is this count over its exposure.
    causes
        Those to count. By default all.
    growth
        As in `predict_deaths`.
    draws
        Thin the fit to about so many.

    Returns
    -------
    ecrp.Mixture
        Of the number of deaths: one distribution for each draw, and their ``predictive`` mixture.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> deaths = mp.death_distribution(fit, 2012, draws=5).predictive
    >>> bool(deaths.quantile(0.995) > deaths.mean())
    True
    """
    exposure = future_exposure(fit, exposure)
    if len(exposure) != 1 or exposure.isnull().any():
        raise ValueError("exposure must be that of one year, with no missing value")
    warn_of_ranges(fit, exposure["year"].values, "rates" if causes is None else "causes")
    fit = fit if draws is None else fit.thin(draws)
    expected, variance = year_model(fit, exposure[0], growth)
    chosen = cause_mask(fit, causes)
    totals = expected.sum(axis=(1, 2))
    # The cells' own noise joins the factor, with the variance that it gives to their sum.
    variance = variance + fit.cell_noise**2 * (expected**2).sum(axis=(1, 2)) / np.maximum(totals**2, 1e-300)
    return _count_distribution(totals[:, chosen], variance[:, chosen])


def _count_distribution(expected: np.ndarray, variance: np.ndarray) -> ecrp.Mixture:
    """From expected deaths and factor variances as (draw, cause)."""
    total = np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
    weights = np.where(expected.any(axis=1, keepdims=True), expected / total, 1 / expected.shape[1])
    book = ecrp.PortfolioDraws(
        intensity=total, weights=weights[:, None], variances=variance, cell=[0], loss=1
    )
    return ecrp.aggregate_draws(book, unit=1.0, checks=False)  # a count, not a life


def year_model(fit: Projection, exposure: xr.DataArray, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """For one year's exposure: expected deaths (draw, sex, age, cause), and σ² (draw, cause)."""
    _check_growth(fit, growth)
    year, cells = int(exposure["year"]), {dim: exposure[dim].values for dim in ("sex", "age")}
    weights = fit.weights(year)
    rates = (weights * central_rates(fit, year)[..., None]).sel(cells).values
    expected = rates.reshape(fit.draws, *rates.shape[3:]) * np.nan_to_num(exposure.values)[..., None]
    variance = fit.variances().values.reshape(fit.draws, -1)
    return expected, variance * (1 + growth * max(year - fit.next_year + 1, 0)) ** 2


def _check_growth(fit: Projection, growth: float) -> None:
    if not 0 <= growth < np.inf:
        raise ValueError(f"growth must be 0 or more, such as 0.22, not {growth!r}")
    if growth and not fit.variances().any():
        raise ValueError("growth widens the common factors, and this model has none")


def _is_exposure(given: Exposure) -> bool:
    return isinstance(given, MortalityData) or (isinstance(given, xr.DataArray) and given.name != "year")


def simulate_year(
    fit: Projection,
    exposure: xr.DataArray,
    growth: float,
    rng: np.random.Generator,
    draws: np.ndarray | slice = slice(None),
) -> tuple[np.ndarray, np.ndarray]:
    """Counts, and their means given the factors, as (draw, sex, age, cause)."""
    expected, variance = (x[draws] for x in year_model(fit, exposure, growth))
    lives = np.nan_to_num(exposure.values) if fit.likelihood == "binomial" else None
    return draw_deaths(rng, expected, variance, lives, fit.cell_noise)


def _exposure_in(fit: Projection, exposure: Exposure, years: Years) -> xr.DataArray:
    """`future_exposure`, from either argument or both."""
    if exposure is None and years is None:
        raise TypeError("give the years, as in years=range(2030, 2040), or an exposure")
    if exposure is None or years is None:
        return future_exposure(fit, years if exposure is None else exposure)
    if not isinstance(exposure, xr.DataArray | MortalityData):
        raise TypeError("the years are given twice: as the second argument, and as years")
    exposure, years = future_exposure(fit, exposure), checked_years(fit, years)
    if missing := [year for year in years if year not in exposure["year"].values]:
        raise DataError(f"The exposure lacks the year {missing[0]:g}.")
    return exposure.sel(year=years)


def future_exposure(fit: Projection, exposure: Exposure) -> xr.DataArray:
    """Checked person-years as (year, sex, age)."""
    fitted = fit.data.exposure
    if isinstance(exposure, MortalityData):
        check_for_model(exposure)
        exposure = exposure.exposure
    if not isinstance(exposure, xr.DataArray) or exposure.name == "year":
        last = last_exposure(fit.data, "Without an exposure of your own, a forecast")
        exposure = last.expand_dims(year=checked_years(fit, exposure))
    dims = ("year", "sex", "age")
    if not set(exposure.dims) <= set(dims) <= set(exposure.coords):
        raise DataError(f"The exposure needs the labelled dims year, sex and age, and has {exposure.dims}.")
    exposure = exposure.expand_dims([dim for dim in dims if dim not in exposure.dims]).transpose(*dims)
    if np.isinf(checked_years(fit, exposure["year"].values)).any():
        raise ValueError("deaths can be forecast for finite years only")
    for dim in ("sex", "age"):
        if unknown := [x for x in exposure[dim].values.tolist() if x not in fitted[dim].values]:
            raise DataError(
                f"The exposure has {dim} {unknown[0]!r}; the fit has {fitted[dim].values.tolist()}."
            )
    widths = fitted["age_width"].sel(age=exposure["age"].values).values
    if "age_width" in exposure.coords and (exposure["age_width"].values != widths).any():
        raise DataError(f"The exposure's age groups are not the fit's: {', '.join(fit.data.age_labels)}.")
    if ((exposure < 0) | np.isinf(exposure)).any():
        raise DataError("The exposure has a negative or infinite value.")
    return exposure.astype(float).assign_coords(age_width=("age", widths))


def cause_mask(fit: Projection, causes: str | Sequence[str] | None) -> np.ndarray:
    labels = fit.data.deaths["cause"].values
    if causes is None:
        return np.ones(len(labels), bool)
    if not len(causes):
        raise ValueError("causes is empty: name one or more, or leave it out for all")
    return np.isin(labels, known_labels(fit.data, "cause", [causes] if isinstance(causes, str) else causes))


@shows_progress("Forecasting")
@for_each_population
@keeps_notes
def forecast_rates(
    fit: Projection,
    exposure: Exposure = None,
    *,
    years: Years = None,
    level: float = 0.9,
    causes: str | Sequence[str] | None = None,
    growth: float = 0.0,
    exact: bool = False,
    seed: int | None = None,
) -> xr.Dataset:
    """The crude death rates to come, with their band and where its width comes from.

    Parameters
    ----------
    fit
        A fit by any model. Several populations add a dim "population".
    exposure, years, growth
        As in `predict_deaths`, but years alone keep the last observed exposure, which only sets the chance.
    level
        The share of outcomes that the band holds.
    causes
        Those to count. By default all.
    exact
        Compute the band by `ecrp` for each cell and draw, in place of simulating it. That takes a second for
        every two thousand or so of those.
    seed
        The same seed gives the same result.

    Returns
    -------
    mean, lower, median, upper : (year, sex, age)
        Deaths per person-year from ``causes``. The band holds the share ``level`` of outcomes.
    margin_lower, margin_upper : (year, sex, age)
        The security margins that the band implies: its limits as q = 1 − exp(−m), relative to the mean's.
    share : (year, sex, age, source)
        The band's width with the mean parameters and no change of trend; what ``growth`` or a random
        trend adds; and what the draws' parameters add, each as a share of the whole width.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(200, seed=1)
    >>> band = mp.forecast_rates(fit, years=range(2012, 2022), seed=1).sel(year=2021, sex="male", age=65)
    >>> bool(band["lower"] < band["median"] < band["upper"])
    True
    """
    check_level(level)
    exposure, chosen = _exposure_in(fit, exposure, years), cause_mask(fit, causes)
    warn_of_ranges(fit, exposure["year"].values, "rates" if chosen.all() else "causes")
    levels, seed = np.array([(1 - level) / 2, 0.5, (1 + level) / 2]), choose_seed(seed)
    means, limits = np.empty(exposure.shape), np.empty((len(_SOURCES), 3, *exposure.shape))
    expected_path = central(fit)
    for i, cells in enumerate(exposure):
        expected, variance = (x[..., chosen] for x in year_model(fit, cells, growth))
        plain = fit.variances().values.mean(axis=(0, 1))[None, chosen]
        means[i], total = expected.sum(axis=-1).mean(axis=0), expected.sum(axis=-1, keepdims=True)
        average = expected.mean(axis=0, keepdims=True)
        usual = _expected_total(expected_path, cells, chosen)
        surprise = np.divide(total, usual, out=np.ones_like(total), where=total > 0)
        with_trend = average * surprise / surprise.mean(axis=0) if fit.stochastic else average
        stages = ((average, plain), (with_trend, variance.mean(axis=0)[None]), (expected, variance))
        for j, (deaths, of_factors) in enumerate(stages):
            rng = None if exact else np.random.default_rng([seed, i])
            # Each cell has a band of its own, so its own noise can join the factor.
            limits[j, :, i] = _quantiles(deaths, of_factors + fit.cell_noise**2, levels, rng)
    person_years = exposure.where(exposure > 0)
    mean, lower, median, upper = (person_years.copy(data=x) / person_years for x in (means, *limits[-1]))
    widths = np.minimum.accumulate((limits[:, 2] - limits[:, 0])[::-1])[::-1]
    share = np.diff(widths, axis=0, prepend=0) / np.where(widths[-1] > 0, widths[-1], np.nan)
    result = xr.Dataset({"mean": mean, "lower": lower, "median": median, "upper": upper})
    for name in ("lower", "upper"):
        result[f"margin_{name}"] = np.expm1(-result[name]) / np.expm1(-mean) - 1
    result["share"] = ((*exposure.dims, "source"), np.moveaxis(share, 0, -1))
    attrs = {
        "level": level,
        "growth": growth,
        "seed": seed,
        "total": int(chosen.all()),
        "causes": fit.data.deaths["cause"].values[chosen].tolist(),
    }
    attrs |= {"simulated": int(fit.data.simulated), "converged": int(fit.convergence.converged)}
    return result.assign_coords(source=list(_SOURCES)).assign_attrs(attrs)


def _expected_total(fit: Projection, exposure: xr.DataArray, chosen: np.ndarray) -> np.ndarray:
    """One year's deaths of the ``chosen`` causes, as (draw, sex, age, 1)."""
    if not chosen.all():
        return year_model(fit, exposure, 0.0)[0][..., chosen].sum(axis=-1, keepdims=True)
    # The causes' shares are most of the work, and they add up to 1.
    grid = fit.data.deaths.indexes
    sexes = grid["sex"].get_indexer(exposure["sex"].values)
    ages = grid["age"].get_indexer(exposure["age"].values)
    rates = central_rates(fit, int(exposure["year"])).reshape(fit.draws, len(grid["sex"]), -1)
    return (rates[:, sexes][..., ages] * np.nan_to_num(exposure.values))[..., None]


def _quantiles(
    expected: np.ndarray, variance: np.ndarray, levels: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Of the deaths as (level, sex, age), from (draw, sex, age, cause) and (draw, cause). No rng is exact."""
    variance = np.broadcast_to(variance, (len(expected), variance.shape[1]))
    if rng is None:
        cells = np.moveaxis(expected.reshape(len(expected), -1, expected.shape[-1]), 1, 0)
        found = [_count_distribution(cell, variance).predictive.quantile(levels) for cell in cells]
        return np.transpose(found).reshape(len(levels), *expected.shape[1:3])
    draws = np.tile(np.arange(len(expected)), -(-_SIMULATIONS // len(expected)))
    counts = draw_totals(rng, expected[draws], variance[draws])
    return np.quantile(counts, levels, axis=0, method="inverted_cdf")


@for_each_population
@keeps_notes
def cause_shares(fit: Projection, year: float, *, level: float = 0.9) -> pd.DataFrame:
    """Each cause's share of the expected deaths in ``year``, with every factor at its mean.

    Parameters
    ----------
    fit
        A fit by any model. Several populations add an index level "population".
    year
        A calendar year, or ``inf`` for a curve's long-term limit.
    level
        The probability that each interval holds.

    Returns
    -------
    pandas.DataFrame
        A row for each sex, age and cause, where ``age`` is a fitted group's lowest. ``share`` is the
        posterior mean, from 0 to 1. ``share_lower`` and ``share_upper`` bound an equal-tailed credible
        interval; a point estimate has NaN there.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=["mental"])).sample(100, seed=1)
    >>> list(mp.cause_shares(fit, 2030))
    ['share', 'share_lower', 'share_upper', 'level']
    """
    check_level(level)
    if not isinstance(year, int | float | np.number):
        raise ValueError(f"year must be one calendar year, such as 2030, or inf, not {year!r}")
    weights = fit.weights(np.array([year]))
    dims = ["sex", "age", "cause"]
    index = pd.MultiIndex.from_product([weights[dim].values for dim in dims], names=dims)
    table = pd.DataFrame(summarise("share", weights.values, level), index).assign(level=level)
    table.attrs = {"year": weights["year"].item(), "simulated": int(fit.data.simulated)}
    return table
