"""Period and cohort effects by year."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.projection.base import Years, require_checkable
from mortality_ppl.forecast.intervals import check_level
from mortality_ppl.report.plots.style import axes, finish, marks, styles

_DRAWS = 400


def plot_effect(
    fit: Fit,
    effect: str = "period",
    years: Years = None,
    *,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The "period" or the "cohort" one of `Fit.effects`, by sex. ``years`` may run on into the forecast."""
    require_checkable(fit, "A plot of the effects")
    check_level(level)
    found = fit.thin(_DRAWS).effects(years if effect == "period" else fit.next_year - 1)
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
