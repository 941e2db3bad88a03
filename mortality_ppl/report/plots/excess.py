"""Excess deaths by year."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.report.plots.style import COLOURS, axes, finish, plain

_CAUSES = 4


def plot_excess(excess: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """`excess_deaths` with their intervals: of all causes, and of the four with the largest excess."""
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
