"""Plots of the answers by cause, and of excess deaths."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, PercentFormatter

from mortality_ppl.data.mortality import ALL_CAUSES
from mortality_ppl.plots.style import COLOURS, axes, finish, plain, sex_in_words, styles
from mortality_ppl.projection.by_population import require_one_population
from mortality_ppl.projection.tables import interval_table, sum_of_causes

_MOST_CAUSES = 6
_MOST_TICKS = 12
_GREY = "#999999"

_CAUSES = 4


def plot_decomposition(
    parts: xr.DataArray,
    *,
    sex: str | None = None,
    causes: Sequence[str] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """`decompose` as a bar for each age group, stacked by cause. A dot is the group's sum, with its interval.

    Parameters
    ----------
    parts
        The result of `decompose`.
    sex
        Needed where the result has two.
    causes
        Those to show apart, by default the six largest. The rest are added up.
    level
        The probability that each interval holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Years added, by age group.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"])
    >>> ax = mp.plot_decomposition(mp.decompose(data, 1991, 2011), sex="male")
    """
    _check_result(parts, "decompose", "years")
    parts, whose = _of_sex(_with_rest(parts, causes), sex)
    by_age = interval_table(parts.sum("cause", skipna=False), level)
    means = parts.mean([dim for dim in ("chain", "draw") if dim in parts.dims])
    places = np.arange(parts.sizes["age"])
    gained = np.zeros(len(places))
    lost = np.zeros(len(places))
    ax = axes(ax)
    for cause, colour in zip(parts["cause"].values, _colours(parts), strict=True):
        years = means.sel(cause=cause).values
        ax.bar(places, years, bottom=np.where(years < 0, lost, gained), color=colour, label=plain(cause))
        gained += np.maximum(years, 0)
        lost += np.minimum(years, 0)
    ax.plot(places, by_age["mean"], "o", color="black", markersize=3.5, label="Sum")
    ax.vlines(places, by_age["lower"], by_age["upper"], color="black", linewidth=1)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    step = -(-len(places) // _MOST_TICKS)
    ax.set_xticks(places[::step], parts["age"].values[::step])
    _legend(ax, f"{100 * level:g}% intervals" if _has_draws(parts) else None)
    title = (
        f"Complete period life expectancy at {parts.attrs['at_age']}{whose}\n"
        f"{by_age['mean'].sum():+.2f} years {parts.attrs['compared']}"
    )
    return finish(ax, title, "Lowest age of the group", "Years added", **_marks(parts))


def plot_standardised_rates(
    rates: xr.DataArray,
    *,
    sex: str | None = None,
    observed: xr.DataArray | None = None,
    causes: Sequence[str] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """`standardised_rates` over the years on a log scale, with a line and a band for each cause.

    A fit's band leaves out a single year's chance and common factors, so observed dots scatter beyond it.

    Parameters
    ----------
    rates
        The result of `standardised_rates`.
    sex, causes
        As in `plot_decomposition`.
    observed
        The data's own standardised rates, to add as dots.
    level
        The probability that each interval holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Deaths per 100,000, by year.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"])
    >>> ax = mp.plot_standardised_rates(mp.standardised_rates(data), sex="male")
    """
    _check_result(rates, "standardised_rates", "standardised_rate")
    causes = largest_causes(rates) if causes is None else causes
    rates, whose = _of_sex(_with_rest(rates, causes), sex)
    if observed is not None:
        _check_result(observed, "standardised_rates", "standardised_rate")
        if "draw" in observed.dims or observed.attrs["standard"] != rates.attrs["standard"]:
            raise ValueError("observed must be the standardised rates of data, on the same standard")
        observed = _of_sex(_with_rest(observed, causes), rates["sex"].item())[0]
    table = interval_table(rates, level)
    ax = axes(ax)
    for cause, colour, style in zip(rates["cause"].values, _colours(rates), styles(), strict=False):
        rows = table.xs(cause, level="cause").sort_index()
        ax.plot(rows.index, rows["mean"], color=colour, linestyle=style["linestyle"], label=plain(cause))
        ax.fill_between(rows.index, rows["lower"], rows["upper"], color=colour, alpha=0.18, linewidth=0)
        if len(rows) == 1:  # one year or period makes no line
            ax.plot(rows.index, rows["mean"], "o", color=colour)
            ax.vlines(rows.index, rows["lower"], rows["upper"], color=colour)
        if observed is not None:
            ax.plot(observed["year"], observed.sel(cause=cause), "o", color=colour, markersize=2)
    ax.set_yscale("log", nonpositive="mask")
    # A cause that comes or goes, such as COVID-19, would stretch the scale without end.
    ax.set_ylim(bottom=max(ax.get_ylim()[0], table["mean"].max() / 1000))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.yaxis.set_minor_formatter("")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    _legend(ax, f"{100 * level:g}% bands" if table["lower"].notna().any() else None)
    title = f"Standardised death rates ({rates.attrs['standard']}){whose}"
    return finish(ax, title, "Year", f"Deaths per 100,000 aged {rates.attrs['ages']}", **_marks(rates))


def plot_burden(burden: xr.DataArray, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """`lifetime_risk` or `years_of_life_lost` as a bar for each cause and sex, with a fit's intervals.

    Parameters
    ----------
    burden
        The result of either function.
    level
        The probability that each interval holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The probability of dying of each cause, or the years of life that it takes.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"])
    >>> ax = mp.plot_burden(mp.lifetime_risk(data, 2011))
    """
    _check_result(burden, "lifetime_risk or years_of_life_lost", "lifetime_risk", "years_of_life_lost")
    table = interval_table(burden.sum("age") if "age" in burden.dims else burden, level)
    order = table["mean"].groupby("cause").sum().sort_values().index
    sexes = burden["sex"].values
    height = 0.8 / len(sexes)
    ax = axes(ax)
    for i, sex in enumerate(sexes):
        rows = table.loc[sex].loc[order]
        places = np.arange(len(order)) - height * (i - (len(sexes) - 1) / 2)
        ax.barh(places, rows["mean"], height, color=COLOURS[i], label=sex_in_words(sex).capitalize())
        ax.hlines(places, rows["lower"], rows["upper"], color="black", linewidth=1)
    ax.set_yticks(np.arange(len(order)), list(map(plain, order)))
    heading = f"{100 * level:g}% intervals" if _has_draws(burden) else None
    ax.legend(title=heading, fontsize="small", title_fontsize="small", frameon=False, loc="lower right")
    year = burden.attrs.get("period", burden.attrs["year"])
    if burden.name == "lifetime_risk":
        ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        title = f"Lifetime risk from age {burden.attrs['at_age']},\nat the rates of {year}"
        return finish(ax, title, "Probability of dying of the cause", "", **_marks(burden))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    title = f"Years of life lost at ages {burden.attrs['ages']} in {year},\n{burden.attrs['measure']}"
    return finish(ax, title, "Years (k thousand, M million)", "", **_marks(burden))


def largest_causes(values: xr.DataArray) -> list[str]:
    """Over both sexes, so that a cause has one colour in the panels of both."""
    sizes = abs(values).mean([dim for dim in values.dims if dim != "cause"]).to_series()
    return sizes.nlargest(_MOST_CAUSES).index.tolist()


def _with_rest(values: xr.DataArray, causes: Sequence[str] | None) -> xr.DataArray:
    """These causes, and then the sum of the others."""
    known = values["cause"].values.tolist()
    shown = largest_causes(values) if causes is None else np.atleast_1d(causes).tolist()
    if not set(shown) <= set(known) or not 0 < len(set(shown)) == len(shown) <= _MOST_CAUSES:
        raise ValueError(f"causes must be 1 to {_MOST_CAUSES} of {known}, not {causes!r}")
    rest = [cause for cause in known if cause not in shown]
    if not rest:
        return values.sel(cause=shown).assign_attrs(apart=len(shown))
    label = rest[0] if len(rest) == 1 else f"{len(rest)} more causes"
    parts = [values.sel(cause=shown), sum_of_causes(values.sel(cause=rest), label)]
    return xr.concat(parts, "cause").assign_attrs(apart=len(shown))


def _colours(values: xr.DataArray) -> list[str]:
    return [*COLOURS[: values.attrs["apart"]], _GREY][: values.sizes["cause"]]


def _of_sex(values: xr.DataArray, sex: str | None) -> tuple[xr.DataArray, str]:
    """One sex's values, and its words for a title."""
    if "sex" not in values.coords and sex is None:
        return values, ""
    sexes = np.atleast_1d(values["sex"]).tolist() if "sex" in values.coords else []
    if sex is None and len(sexes) == 1:
        sex = sexes[0]
    if sex not in sexes:
        raise ValueError(
            f"sex must be one of {sexes}, not {sex!r}" if sexes else "leave out sex: it has none"
        )
    return (values.sel(sex=sex) if "sex" in values.dims else values), f", {sex_in_words(str(sex))}"


def _check_result(values: object, function: str, *names: str) -> None:
    if not isinstance(values, xr.DataArray) or values.name not in names or "cause" not in values.dims:
        raise TypeError(f"expected the result of {function}, with its causes")
    require_one_population(values)


def _has_draws(values: xr.DataArray) -> bool:
    return values.sizes.get("chain", 1) * values.sizes.get("draw", 1) > 1


def _legend(ax: Axes, title: str | None) -> None:
    ax.legend(
        title=title,
        fontsize="small",
        title_fontsize="small",
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )


def _marks(values: xr.DataArray) -> dict[str, bool]:
    return {"simulated": bool(values.attrs["simulated"]), "converged": bool(values.attrs.get("converged", 1))}


def plot_excess(excess: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """`excess_deaths` with their intervals: of all causes, and of the four with the largest excess.

    Parameters
    ----------
    excess
        The result of `excess_deaths`.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Excess deaths, by year.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, years=(2012, 2021), causes=[]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data.merge_causes()).optimize()
    >>> ax = mp.plot_excess(mp.excess_deaths(fit))
    """
    require_one_population(excess)
    sizes = excess["excess"].abs().groupby("cause").sum().drop(ALL_CAUSES)
    shown = [ALL_CAUSES, *sizes.nlargest(_CAUSES).index]
    ax, width = axes(ax), 0.8 / len(shown)
    for i, (cause, colour) in enumerate(zip(shown, COLOURS, strict=False)):
        rows = excess.xs(cause, level="cause")
        places = rows.index.to_numpy() + width * (i - (len(shown) - 1) / 2)
        ax.bar(places, rows["excess"], width, color=colour, label=plain("all causes" if i == 0 else cause))
        ax.vlines(places, rows["excess_lower"], rows["excess_upper"], color="black", linewidth=1)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xticks(np.unique(excess.index.get_level_values("year")))
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    ax.legend(fontsize="small", frameon=False)
    measure = excess.attrs.get("measure", "above the fitted trend")
    title = f"Deaths {measure}, with {100 * excess['level'].iloc[0]:g}% intervals"
    marks = {name: bool(excess.attrs[name]) for name in ("simulated", "converged")}
    return finish(ax, title, "Year", "Excess deaths (k thousand)", **marks)
