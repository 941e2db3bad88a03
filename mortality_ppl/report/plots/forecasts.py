"""Fan charts, and the calibration of a backtest."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.forecast.backtesting import Backtest, warn_of_fits
from mortality_ppl.report.plots.style import axes, finish, group_title, plain, styles

_MOST_LINES = 12


def plot_forecast(
    forecasts: xr.Dataset | Mapping[str, xr.Dataset],
    *,
    sex: str,
    age: int,
    data: MortalityData | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The fan chart of one sex and age group, from `forecast_rates`, with the crude rates of ``data``.

    Give several forecasts by name, such as Lee–Carter's beside your own, to compare them.
    """
    named = {"Forecast": forecasts} if isinstance(forecasts, xr.Dataset) else forecasts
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

    One backtest of a few populations also gets a line for each. Several backtests get one line each.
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
