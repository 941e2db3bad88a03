"""A parameter's prior beside its posterior."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from matplotlib.axes import Axes

from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.sampling.convergence import scalar_names
from mortality_ppl.model.design import Design
from mortality_ppl.model.priors import Prior, aligned_arguments
from mortality_ppl.report.plots.style import COLOURS, finish, marks, with_unit

_UNCOMPILED = "FAST_COMPILE"


@dataclass(frozen=True, eq=False)
class Update:
    """Of one parameter's values, the one whose posterior is widest relative to its prior.

    ``ratios`` has that relative width, by interquartile ranges, for every value; NaN under a flat prior.
    """

    name: str
    label: str
    prior: Prior
    arguments: dict[str, float]
    draws: np.ndarray
    ratios: np.ndarray


def updates(fit: Fit, seed: int, names: Iterable[str] | None = None) -> Iterator[Update]:
    """Of these parameters, or else of all."""
    for name in fit.model.parameter_priors if names is None else names:
        prior = fit.model.parameter_priors[name]
        variable = fit.posterior[Design(fit.model).sampled_name(name)]
        coords = {str(dim): variable[dim].values.tolist() for dim in variable.dims[2:]}
        arguments = {
            key: np.broadcast_to(value, variable.shape[2:]).ravel()
            for key, value in aligned_arguments(prior, coords).items()
        }
        draws = variable.values.reshape(fit.draws, -1)
        width, ratios = _width(draws), np.full(draws.shape[1], np.nan)
        if prior.proper:
            family = _family(prior, arguments, shape=(2000, len(width)))
            ratios = width / _width(pm.draw(family, random_seed=seed, mode=_UNCOMPILED))
        i = int(np.argmax(ratios if prior.proper else width))
        own = {key: float(value[i]) for key, value in arguments.items()}
        yield Update(name, scalar_names(variable)[i], prior, own, draws[:, i], ratios)


def plot_update(fit: Fit, update: Update, ax: Axes) -> Axes:
    heights, edges = np.histogram(update.draws, 30, density=True)
    ax.stairs(heights, edges, fill=True, color=COLOURS[0], alpha=0.6, label="Posterior")
    if update.prior.proper:
        grid = np.linspace(edges[0] - np.ptp(edges) / 2, edges[-1] + np.ptp(edges) / 2, 300)
        with np.errstate(all="ignore"):
            density = np.exp(pm.logp(_family(update.prior, update.arguments), grid).eval(mode=_UNCOMPILED))
        ax.plot(grid[density > 0], density[density > 0], color=COLOURS[1], linestyle="--", label="Prior")
    ax.locator_params("x", nbins=4)
    ax.legend(fontsize="x-small", frameon=False)
    return finish(ax, update.label, with_unit(update.name), "Density", **marks(fit))


def _family(prior: Prior, arguments: dict[str, Any], **options: Any) -> Any:
    return getattr(pm, prior.distribution).dist(**arguments, **options)


def _width(draws: np.ndarray) -> np.ndarray:
    return np.ptp(np.quantile(draws, [0.25, 0.75], axis=0), axis=0)
