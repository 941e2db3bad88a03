"""Fan charts, improvement by age, and the calibration of a backtest."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData, known_labels
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.evaluation.backtest import Backtest, warn_of_fits
from mortality_ppl.model import long_term
from mortality_ppl.model.grid import data_years, typical_ages
from mortality_ppl.plots.style import COLOURS, axes, finish, group_title, marks, plain, styles
from mortality_ppl.projection.base import Projection, central, central_rates, warn_of_ranges
from mortality_ppl.projection.by_population import require_one_population
from mortality_ppl.projection.intervals import check_level

_MOST_LINES = 12

_DRAWS = 400
_PAST_YEARS = 30
_NEAR = np.arange(1, 11)
_FAR = np.arange(30, 51)
_FEWEST_DEATHS = 5  # a year, on average: a slope through fewer is noise


def plot_forecast(
    forecasts: xr.Dataset | Mapping[str, xr.Dataset],
    *,
    sex: str,
    age: int,
    data: MortalityData | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The fan chart of one sex and age group.

    Parameters
    ----------
    forecasts
        The result of `forecast_rates`; or several by name, such as Lee–Carter's beside your own.
    sex
        One of the fitted sexes.
    age
        The lowest age of a fitted group.
    data
        Adds their crude rates as dots.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Deaths per 1,000 person-years, by year.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> band = mp.forecast_rates(fit, range(2012, 2017), seed=1)
    >>> ax = mp.plot_forecast(band, sex="male", age=65, data=fit.data)
    """
    named = {"Forecast": forecasts} if isinstance(forecasts, xr.Dataset) else forecasts
    for forecast in named.values():
        require_one_population(forecast)
    ax, first = axes(ax), next(iter(named.values()))
    title = group_title(first, sex, age)
    for (name, forecast), style in zip(named.items(), styles(), strict=False):
        band = 1000 * forecast.sel(sex=sex, age=age)
        ax.fill_between(
            band["year"], band["lower"], band["upper"], color=style["color"], alpha=0.18, linewidth=0
        )
        ax.plot(
            band["year"],
            band["median"],
            label=plain(f"{name}, {100 * forecast.attrs['level']:g}% band"),
            **style,
        )
    causes = np.atleast_1d(first.attrs["causes"]).tolist()
    if data is not None:
        known_labels(data, "sex", sex)
        deaths = data.deaths if first.attrs["total"] else data.deaths.sel(cause=causes)
        crude = (deaths.sum("cause", skipna=False) / data.exposure).sel(sex=sex, age=age)
        ax.plot(crude["year"], 1000 * crude, "o", color="black", markersize=3, label="Observed")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.legend(fontsize="small", frameon=False)
    if not first.attrs["total"]:
        title += f": {', '.join(causes)}"
    simulated, converged = ([f.attrs[name] for f in named.values()] for name in ("simulated", "converged"))
    return finish(
        ax, title, "Year", "Deaths per 1,000 person-years", simulated=any(simulated), converged=all(converged)
    )


def plot_calibration(backtests: Backtest | Mapping[str, Backtest], *, ax: Axes | None = None) -> Axes:
    """The share of outcomes inside each central band. Below the diagonal, bands are too narrow.

    Parameters
    ----------
    backtests
        A `Backtest`, or several by name, which get one line each. One of a few populations also gets a line
        for each.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The share of outcomes inside a band, against its stated probability.

    Examples
    --------
    >>> result = mp.backtest(mp.LeeCarter(mp.simulate_population(seed=1, causes=[])), 2008, seed=1)
    >>> ax = mp.plot_calibration(result)
    """
    named = {"Backtest": backtests} if isinstance(backtests, Backtest) else backtests
    for result in named.values():
        warn_of_fits(result)
    ranks = {name: result.scores["pit"].sel(cause=ALL_CAUSES) for name, result in named.items()}
    if isinstance(backtests, Backtest) and 0 < backtests.scores.sizes.get("population", 0) <= _MOST_LINES:
        pooled = ranks["Backtest"]
        ranks = {"All populations": pooled}
        ranks |= {name: pooled.sel(population=name) for name in pooled["population"].values.tolist()}
    return draw_calibration(
        {name: own.values for name, own in ranks.items()},
        axes(ax),
        simulated=any(result.scores.attrs["simulated"] for result in named.values()),
        converged=all(result.fits["converged"].all() for result in named.values()),
    )


def draw_calibration(
    ranks: Mapping[str, np.ndarray], ax: Axes, *, simulated: bool = False, converged: bool = True
) -> Axes:
    """From each model's ranks of the outcomes in its forecasts."""
    levels = np.linspace(0, 0.99, 100)
    ax.plot([0, 1], [0, 1], color="grey", linewidth=1, label="Calibrated")
    for (name, own), style in zip(ranks.items(), styles(), strict=False):
        distance = np.abs(2 * own[np.isfinite(own)] - 1)
        ax.plot(levels, (distance[:, None] <= levels).mean(axis=0), label=plain(name), **style)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(fontsize="small", frameon=False)
    labels = ("Calibration out of sample", "Stated probability of the band", "Outcomes inside the band")
    return finish(ax, *labels, simulated=simulated, converged=converged)


def plot_improvement(fit: Projection, *, sex: str, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """The yearly fall of one sex's death rates by age: in the past, and in the forecast's near and long run.

    Each value is 1 − exp(slope), for the least-squares slope of the log rate over the years in the legend.
    The past is the data's last 30 years, without any ``excess_years`` or ``shocks`` and those after them.
    The band is the long run's. A long-term rate is drawn if one is set, and observed values if the fit has
    its data.

    Parameters
    ----------
    fit
        The fit of one population, by any model.
    sex
        One of the fitted sexes.
    level
        The probability that each interval holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The yearly fall of the death rate in per cent, by age.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> ax = mp.plot_improvement(fit, sex="male")
    """
    check_level(level)
    sexes = fit.data.deaths["sex"].values.tolist()
    if sex not in sexes:
        raise ValueError(f"choose from the sexes {sexes}, not {sex!r}")
    row = sexes.index(sex)
    ages = typical_ages(fit.data)
    thinned = fit.thin(_DRAWS)
    past = _years_before_pandemic(fit)
    near = fit.next_year - 1 + _NEAR
    far = fit.next_year - 1 + _FAR
    warn_of_ranges(fit, far)
    ax = axes(ax)

    def draws(source: Projection, years: np.ndarray) -> np.ndarray:
        rates = central_rates(source, years)[..., row, :].reshape(source.draws, len(years), -1)
        return np.where(fit.known_ages[row], _improvement(rates, years), np.nan)

    def line(name: str, years: np.ndarray, colour: str, style: str) -> None:
        middle = draws(central(thinned), years).mean(axis=0)
        label = f"{name}, {years[0]}–{years[-1]}"
        ax.plot(ages, middle, color=colour, linestyle=style, marker=".", markersize=3, label=label)

    if len(past) > 1:
        if has_counts(fit.data):
            observed = _observed(fit.data, sex, past)
            ax.plot(ages, observed, "o", color="black", markersize=3, label=f"Observed, {past[0]}–{past[-1]}")
        line("Fitted", past, "grey", "-")
    line("Forecast", near, COLOURS[1], "--")
    line("Forecast", far, COLOURS[0], "-.")
    if thinned.draws > 1:
        lower, upper = np.quantile(draws(thinned, far), [(1 - level) / 2, (1 + level) / 2], axis=0)
        label = f"Its {100 * level:g}% band"
        ax.fill_between(ages, lower, upper, color=COLOURS[0], alpha=0.12, linewidth=0, label=label)
    trend = getattr(fit.model, "trend", None)
    if trend is not None and long_term.is_set(trend):
        rate = -np.expm1(long_term.target(trend, fit.data, ages)[row])
        ax.plot(ages, rate, color=COLOURS[2], linestyle=":", linewidth=2.5, label="Long-term rate")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(fontsize="small", frameon=False)
    return finish(ax, f"Improvement of {sex}s", "Age", "Yearly fall of the death rate", **marks(fit))


def _years_before_pandemic(fit: Projection) -> np.ndarray:
    """A pandemic at the end of the data would hide the improvement before it."""
    years = data_years(fit.data)[-_PAST_YEARS:]
    trend = getattr(fit.model, "trend", None)
    unusual = [*getattr(trend, "excess_years", ()), *getattr(trend, "shocks", ())]
    recent = [year for year in unusual if year in years[len(years) // 2 :]]
    return years[years < min(recent, default=np.inf)]


def _improvement(rates: np.ndarray, years: np.ndarray) -> np.ndarray:
    """From rates as (..., year, age), to (..., age). Years with no rate above 0 are left out."""
    known = rates > 0
    logs = np.log(np.where(known, rates, 1.0))
    with np.errstate(invalid="ignore"):
        middle = (known * years[:, None]).sum(axis=-2, keepdims=True) / known.sum(axis=-2, keepdims=True)
        time = known * (years[:, None] - middle)
        return -np.expm1((time * logs).sum(axis=-2) / (time**2).sum(axis=-2))


def _observed(data: MortalityData, sex: str, years: np.ndarray) -> np.ndarray:
    deaths = data.deaths.sel(sex=sex, year=years).sum("cause", skipna=False)
    crude = deaths / data.exposure.sel(sex=sex, year=years)
    ample = deaths.fillna(0).mean("year").values >= _FEWEST_DEATHS
    return np.where(ample, _improvement(crude.values, years), np.nan)
