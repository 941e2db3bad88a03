"""Plots of estimates by age and over time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.priors import Smoothing, order_and_epsilon
from mortality_ppl.plots.labels import name_in_words
from mortality_ppl.plots.style import DIVERGING, axes, finish, group_title, marks, plain, styles, unit_of
from mortality_ppl.projection.base import Projection, Years, checked_years, require_checkable, warn_of_ranges
from mortality_ppl.projection.by_population import require_one_population
from mortality_ppl.projection.intervals import check_level

_ALONG = {"age": "Age (lowest of its group)", "cohort": "Year of birth", "year": "Year"}
_DRAWS = 1000

_EFFECT_DRAWS = 400


def plot_parameter(
    fit: Fit, name: str, *, cause: str | None = None, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """A parameter's posterior mean and credible band by age, for each sex.

    Parameters
    ----------
    fit
        The fit of an `AdditiveModel`.
    name
        A variable of the posterior. "gamma" runs over the years of birth, and "lambda" over the years.
    cause
        Needed for "u", "v" and "lambda".
    level
        The probability that each interval holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The parameter in its own units, by age, year of birth or year.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> ax = mp.plot_parameter(fit, "alpha")
    """
    require_one_population(fit)
    fit.convergence.warn()
    known = [key for key, value in fit.posterior.data_vars.items() if set(_ALONG) & set(value.dims)]
    if name not in known:
        raise ValueError(f"cannot plot {name!r} by age or year; choose from {known}")
    values = fit.posterior[name]
    if dim := next((dim for dim in ("contrast", "factor") if dim in values.dims), None):
        if cause not in (causes := values[dim].values.tolist()):
            raise ValueError(f"{name} needs a cause, one of {causes}")
        values = values.sel({dim: cause})
    elif cause is not None:
        raise ValueError(f"{name} is the same for every cause")
    ax, along = axes(ax), next(dim for dim in _ALONG if dim in values.dims)
    series = {x: values.sel(sex=x) for x in values["sex"].values} if "sex" in values.dims else {name: values}
    _bands(ax, series.items(), along, level)
    title = f"{name_in_words(name)}, {cause}" if cause else name_in_words(name)
    return finish(ax, title + _band_note(fit, level), _ALONG[along], unit_of(name), **marks(fit))


def plot_rates(fit: Projection, years: Years, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """Death rates by age on a log scale, for each sex and each of ``years``.

    Parameters
    ----------
    fit
        The fit of one population, by any model.
    years
        Calendar years, which may lie beyond the data.
    level
        The probability that each interval holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Deaths per person-year, or a Binomial fit's death probabilities, by age.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> ax = mp.plot_rates(fit, [2011, 2030])
    """
    require_one_population(fit)
    ax, rates = axes(ax), fit.thin(_DRAWS).rates(years)
    warn_of_ranges(fit, rates["year"].values)
    series = {
        f"{sex}, {year:g}": rates.sel(sex=sex, year=year)
        for year in rates["year"].values
        for sex in rates["sex"].values
    }
    _bands(ax, series.items(), "age", level)
    ax.set_yscale("log")
    unit = "Death probability" if fit.likelihood != "poisson" else "Deaths per person-year"
    return finish(ax, "Death rates" + _band_note(fit, level), _ALONG["age"], unit, **marks(fit))


@shows_progress("Plotting")
def plot_cause_shares(
    fit: Projection, years: Years = None, *, sex: str, age: int, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Each cause's share of one group's expected deaths over the years.

    Parameters
    ----------
    fit
        The fit of one population, by any model.
    years
        Calendar years, which may lie beyond the data. By default those of the data.
    sex
        One of the fitted sexes.
    age
        The lowest age of a fitted group.
    level
        The probability that each interval holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Each cause's share in per cent, by year.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=["mental"])).sample(100, seed=1)
    >>> ax = mp.plot_cause_shares(fit, sex="male", age=80)
    """
    title = group_title(fit.data.deaths, sex, age)
    thinned = fit.thin(_DRAWS)
    chosen = checked_years(fit, years)
    parts = np.array_split(chosen, 1 + len(chosen) // 8)
    weights = xr.concat([thinned.weights(part).sel(sex=sex, age=age).copy() for part in parts], "year")
    ax = axes(ax)
    _bands(
        ax,
        ((cause, weights.sel(cause=cause)) for cause in weights["cause"].values),
        "year",
        level,
        outside=True,
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return finish(ax, title + _band_note(fit, level), "Year", "Share of deaths", **marks(fit))


def plot_prior_correlation(smoothing: Smoothing, name: str, size: int, *, ax: Axes | None = None) -> Axes:
    """The correlations between ages under one parameter's smoothing prior alone.

    Parameters
    ----------
    smoothing
        The priors.
    name
        The parameter.
    size
        The number of age groups.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        A map of the correlations, by the positions of two age groups.

    Examples
    --------
    >>> ax = mp.plot_prior_correlation(mp.Smoothing(beta=1000, epsilon=0.01), "beta", 8)
    """
    correlation, ax = smoothing.correlation(name, size), axes(ax)
    image = ax.imshow(correlation, cmap=DIVERGING, vmin=-1, vmax=1, origin="lower")
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.7)
    order, epsilon = order_and_epsilon(smoothing, name)
    axis = "Age group (position)"
    return finish(ax, f"Prior of {name}: order {order}, ε = {epsilon:g}", axis, axis, simulated=False)


def _bands(
    ax: Axes, series: Iterable[tuple[Any, xr.DataArray]], along: str, level: float, *, outside: bool = False
) -> None:
    check_level(level)
    for (label, values), style in zip(series, styles(), strict=False):
        x = values[along].values
        draws = values.transpose(..., along).values.reshape(-1, len(x))
        ax.plot(x, draws.mean(axis=0), label=plain(label), marker="o" if len(x) == 1 else None, **style)
        limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        ax.fill_between(x, *limits, color=style["color"], alpha=0.2, linewidth=0)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    if len(ax.lines) > 1:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
        ax.legend(fontsize="small", frameon=False, **place)


def _band_note(fit: Projection, level: float) -> str:
    return f", {100 * level:g}% band" if fit.draws > 1 else ", point estimate"


@shows_progress("Plotting")
def plot_effect(
    fit: Fit,
    effect: str = "period",
    years: Years = None,
    *,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """One of `Fit.effects`, by sex.

    Parameters
    ----------
    fit
        The fit of an `AdditiveModel`.
    effect
        "period" or "cohort".
    years
        For the period effect. They may run on into the forecast, and are by default those of the data.
    level
        The probability that each interval holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The change of the log death rate, by year or by year of birth.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> ax = mp.plot_effect(fit, "period", range(2000, 2020))
    """
    require_checkable(fit, "A plot of the effects")
    check_level(level)
    found = fit.thin(_EFFECT_DRAWS).effects(years if effect == "period" else fit.next_year - 1)
    if effect not in found.data_vars:
        raise ValueError(f"this fit has the effects {list(found.data_vars)}, and not {effect!r}")
    ax = axes(ax)
    labels = found[found[effect].dims[2]].values
    bands = np.quantile(found[effect].values, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=(0, 1))
    for sex, (lower, middle, upper), style in zip(
        found["sex"].values, np.moveaxis(bands, -1, 0), styles(), strict=False
    ):
        ax.plot(labels, middle, label=f"{sex.capitalize()}s", **style)
        ax.fill_between(labels, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
    if effect == "period" and labels.max() >= fit.next_year:
        ax.axvline(fit.next_year - 0.5, color="grey", linestyle=":")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.legend(fontsize="small", frameon=False)
    x = "Year" if effect == "period" else "Year of birth"
    return finish(ax, f"{effect.capitalize()} effect", x, "Change of the log death rate", **marks(fit))
