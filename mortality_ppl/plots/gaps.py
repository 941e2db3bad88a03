"""The gaps in life expectancy between populations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.evaluation.gaps import Comparison, Expectancy, check_horizon, check_names
from mortality_ppl.notes import collecting
from mortality_ppl.plots.style import axes, finish, marks, plain, styles
from mortality_ppl.projection.intervals import check_level
from mortality_ppl.projection.populations import GroupFit

_MOST_LINES = 5


@shows_progress("Plotting")
def plot_gaps(
    fits: GroupFit,
    *,
    sex: str,
    age: int | None = None,
    against: str | None = None,
    populations: str | Sequence[str] | None = None,
    horizon: int = 20,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Each population's life expectancy less the total's: observed as dots, and fitted with its band.

    It is the complete period life expectancy, with a constant force of mortality in each age group. If the
    last group is closed, it counts the years lived up to that group's end. The band leaves out the chance in
    a year's deaths, so a small population's dots scatter beyond it.

    Parameters
    ----------
    fits
        Of several populations, as from a `CoherentModel`.
    sex
        One of the fitted sexes.
    age
        The lowest of an age group. By default the lowest of all, so at birth if the data begin there.
    against
        A population to take in place of the total. It is by default the first if there is no total, as for a
        fit that was saved without its data.
    populations
        Those to show. By default at most five, evenly spread from the longest-lived to the shortest.
    horizon
        Years to forecast.
    level
        The probability that each interval holds.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Years above the total or the chosen population, by year.

    Examples
    --------
    >>> data = {name: mp.simulate_population(seed=seed, causes=[]) for seed, name in enumerate("AB")}
    >>> fits = mp.LiLee(data).sample(100, seed=1)
    >>> ax = mp.plot_gaps(fits, sex="male", horizon=5)
    """
    if not isinstance(fits, GroupFit):
        raise TypeError(f"gaps need the fit of several populations, not a {type(fits).__name__}")
    check_level(level)
    check_horizon(horizon)
    names = [] if populations is None else np.atleast_1d(populations).astype(str).tolist()
    check_names(fits, names)
    with collecting():  # so that each warning comes once, and not for every population
        comparison = Comparison.of(fits, horizon, against=against, age=age)
    if sex not in comparison.span.sexes:
        raise ValueError(f"sex must be one of {comparison.span.sexes}, not {sex!r}")
    names = names or comparison.representatives(_MOST_LINES, with_reference=False)
    ax = axes(ax)
    ax.axhline(0, color="grey", linewidth=1)
    draw_bands({name: (comparison.gap(name), sex) for name in names}, comparison.now, level, ax)
    heading = f"{100 * level:g}% bands"
    if len(names) < len(fits) - (comparison.against is not None):
        heading += f"; {len(names)} of {len(fits)} populations"
    ax.legend(title=heading, fontsize="small", title_fontsize="small", frameon=False)
    title = f"{comparison.span.measure}, {sex}s"
    return finish(ax, title, "Year", f"Years above {comparison.reference_name}", **marks(fits))


def draw_bands(lines: Mapping[str, tuple[Expectancy, str]], now: int, level: float, ax: Axes) -> None:
    """Each line is one sex of an expectancy, by its label. A dotted line marks the end of the data."""
    for (label, (expectancy, sex)), style in zip(lines.items(), styles(), strict=False):
        years = expectancy.draws["year"].values
        draws = expectancy.draws.sel(sex=sex).values
        lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        ax.fill_between(years, lower, upper, color=style["color"], alpha=0.18, linewidth=0)
        ax.plot(years, median, label=plain(label), **style)
        ax.plot(years, expectancy.observed.sel(sex=sex).values, "o", color=style["color"], markersize=2.5)
    ax.axvline(now + 0.5, color="grey", linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
