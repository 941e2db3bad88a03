"""A projected population's pyramid, and its deaths by cause."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, StrMethodFormatter

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.plots.style import COLOURS, axes, finish, plain, styles
from mortality_ppl.projection.intervals import check_level

_MOST_CAUSES = 6


def plot_pyramid(people: xr.Dataset, year: int, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """The population by sex and age on 1 January, with its band, over the outline of the first year's.

    Parameters
    ----------
    people
        The result of `project_population`. A group's populations are added up; ``sel`` chooses one.
    year
        One of its years.
    level
        The probability that the band holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        People at each age: men to the left, and women to the right.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> ax = mp.plot_pyramid(mp.project_population(fit, [2012, 2040], seed=1), 2040)
    """
    if year not in people["year"].values:
        raise ValueError(f"choose one of the projection's years, not {year!r}")
    ax, counts, first = axes(ax), _of_all(people["people"]), int(people["year"].min())
    ages = np.append(counts["age"], counts["age"][-1] + 1)
    for sex in counts["sex"].values:
        side, colour = (-1, COLOURS[1]) if sex == "male" else (1, COLOURS[0])
        lower, median, upper = side * _band(counts.sel(year=year, sex=sex), level)
        steps: dict[str, Any] = {"edges": ages, "orientation": "horizontal"}
        ax.stairs(median, **steps, fill=True, color=colour, alpha=0.2)
        label = f"{sex.capitalize()}s, {100 * level:g}% band"
        ax.stairs(upper, **steps, baseline=lower, fill=True, color=colour, alpha=0.6, label=label)
        ax.stairs(median, **steps, color=colour, linewidth=0.8)
        if first != year:
            before = side * _band(counts.sel(year=first, sex=sex), level)[1]
            ax.stairs(
                before,
                **steps,
                color="black",
                linewidth=0.7,
                label=str(first) * (sex == counts["sex"][-1].item()),
            )
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{abs(x):,.0f}"))
    ax.xaxis.set_major_locator(MaxNLocator(5, symmetric=True))
    ax.legend(fontsize="small", frameon=False, loc="upper left")
    return finish(ax, f"The population on 1 January {year}", "People at each age", "Age", **_marks(people))


def plot_deaths(
    people: xr.Dataset,
    *,
    causes: str | Sequence[str] | None = None,
    data: MortalityData | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Deaths a year by cause, with their bands.

    Parameters
    ----------
    people
        The result of `project_population`, or a selection of its sexes or ages. A group is added up.
    causes
        Those to show, or "all" for their sum. By default the six with most deaths in the last year.
    data
        Adds their deaths, at the same sexes and ages, as dots.
    level
        The probability that each band holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Deaths, by year.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=["mental"])).sample(100, seed=1)
    >>> ax = mp.plot_deaths(mp.project_population(fit, range(2012, 2031), seed=1), data=fit.data)
    """
    ax, projected = axes(ax), people["deaths"]
    deaths = _of_all(projected.sum([dim for dim in ("sex", "age") if dim in projected.dims]))
    if causes is None:
        largest = deaths.isel(year=-1).mean(("chain", "draw")).to_series().nlargest(_MOST_CAUSES)
        causes = largest.index.tolist()
    causes = [causes] if isinstance(causes, str) else causes
    if unknown := [cause for cause in causes if cause not in (*deaths["cause"].values, "all")]:
        raise ValueError(f"there is no cause {unknown[0]!r}; choose from {deaths['cause'].values.tolist()}")

    def of(counts: xr.DataArray, cause: str) -> xr.DataArray:
        return counts.sum("cause", skipna=False) if cause == "all" else counts.sel(cause=cause)

    for cause, style in zip(causes, styles(), strict=False):
        lower, median, upper = _band(of(deaths, cause), level)
        ax.fill_between(deaths["year"], lower, upper, color=style["color"], alpha=0.18, linewidth=0)
        ax.plot(deaths["year"], median, label=plain("All causes" if cause == "all" else cause), **style)
        if data is not None:
            ages = slice(projected["age"].values.min(), projected["age"].values.max())
            own = data.deaths.sel(sex=np.atleast_1d(projected["sex"]), age=ages).sum(
                ("sex", "age"), min_count=1
            )
            ax.plot(own["year"], of(own, cause), "o", color=style["color"], markersize=2.5)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.legend(fontsize="small", frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    return finish(ax, f"Deaths a year, with {100 * level:g}% bands", "Year", "Deaths", **_marks(people))


def _of_all(counts: xr.DataArray) -> xr.DataArray:
    return counts.sum("population") if "population" in counts.dims else counts


def _band(counts: xr.DataArray, level: float) -> np.ndarray:
    check_level(level)
    return counts.quantile([(1 - level) / 2, 0.5, (1 + level) / 2], ("chain", "draw")).values


def _marks(people: xr.Dataset) -> dict[str, bool]:
    return {name: bool(people.attrs[name]) for name in ("simulated", "converged")}
