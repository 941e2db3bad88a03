"""The report's section on the components that a user added to the model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.sampling.convergence import scalar_names
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.design import Design
from mortality_ppl.model.surface import Surface
from mortality_ppl.report.document import Block, Table, panels
from mortality_ppl.report.parameter_words import in_words
from mortality_ppl.report.plots.style import COLOURS, finish, marks

_DRAWS = 400


def components(fit: Fit, horizon: int) -> Iterator[Block]:
    design = Design(fit.model)
    years = np.arange(design.years[0], fit.next_year + horizon)
    surface = Surface(design, fit.thin(_DRAWS).posterior)

    def plot(component: Component, ax: Axes) -> None:
        effect = surface.effect([component], years).mean(axis=(-2, -1)).reshape(-1, len(years))
        lower, middle, upper = np.quantile(effect, [0.05, 0.5, 0.95], axis=0)
        ax.plot(years, middle, color=COLOURS[0])
        ax.fill_between(years, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0)
        ax.axvline(fit.next_year - 0.5, color="grey", linestyle=":")
        title = getattr(component, "name", type(component).__name__)
        finish(ax, title, "Year", "Change of the log rate", **marks(fit))

    for component in fit.model.components:
        if table := _estimates(fit, component):
            shown = pd.DataFrame.from_dict(table, "index", columns=["Median", "5%", "95%"])
            yield Table(f"The parameters of {component.describe()}.", shown.map("{:.3g}".format))
        yield from component.warnings(fit.data, years)
    yield panels(
        "What each adds to the log death rate, on average over the sexes and ages, with its 90% band. The "
        "data end at the dotted line.",
        fit.model.components,
        plot,
    )


def _estimates(fit: Fit, component: Component) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name in component.parameters(fit.data):
        draws = fit.posterior[name]
        quantiles = np.quantile(draws.values.reshape(fit.draws, -1), [0.5, 0.05, 0.95], axis=0)
        labels = [in_words(label, fit.posterior) for label in scalar_names(draws)]
        found |= dict(zip(labels, quantiles.T, strict=True))
    return found
