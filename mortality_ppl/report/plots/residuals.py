"""The data against the fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from mortality_ppl.data.container.mortality import age_groups, known_labels
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.forecast.deaths import cause_mask
from mortality_ppl.report.plots.style import COLOURS, DIVERGING, axes, finish, marks
from mortality_ppl.validation.fitted import Fitted

_LIMIT = 4
_DRAWS = 400


def plot_residuals(fit: Fit, *, sex: str, cause: str | None = None, ax: Axes | None = None) -> Axes:
    """A map of Pearson residuals by year and age, of one cause or of their total. Masked cells are grey.

    Stripes show what the model misses: upright for a year, level for an age, diagonal for a cohort.
    """
    known_labels(fit.data, "sex", [sex])
    fitted, chosen = Fitted.of(fit.thin(_DRAWS)), cause_mask(fit, cause)
    deaths, mean = (
        x[..., chosen].sum(axis=-1, keepdims=True) for x in (fitted.deaths, fitted.conditional_mean())
    )
    values = fit.data.exposure.copy(data=replace(fitted, deaths=deaths).pearson(mean)[..., 0]).sel(sex=sex)
    years, (ages, widths) = values["year"].values, age_groups(fit.data)
    top = widths[-1] if np.isfinite(widths[-1]) else widths[:-1].max(initial=1)
    ax = axes(ax)
    mesh = ax.pcolormesh(
        np.append(years, years[-1] + 1) - 0.5,
        np.append(ages, ages[-1] + top),
        values.values.T,
        cmap=colormaps[DIVERGING].with_extremes(bad="grey"),
        vmin=-_LIMIT,
        vmax=_LIMIT,
    )
    ax.figure.colorbar(mesh, ax=ax, label="Residual (standard deviations)", extend="both")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    return finish(ax, f"{sex.capitalize()}s, {cause or 'all causes'}", "Year", "Age (years)", **marks(fit))


def plot_replicates(fit: Fit, observed: xr.DataArray, replicates: np.ndarray, title: str, ax: Axes) -> Axes:
    """Deaths by year, and the middle 90% of their ``replicates`` (draw, year)."""
    limits = np.quantile(replicates, [0.05, 0.95], axis=0)
    ax.fill_between(observed["year"], *limits, color=COLOURS[0], alpha=0.3, linewidth=0)
    ax.plot(observed["year"], observed, "o", color="black", markersize=2.5)
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    return finish(ax, title, "Year", "Deaths (k thousand)", **marks(fit))
