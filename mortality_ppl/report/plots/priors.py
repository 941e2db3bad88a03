"""A parameter's prior beside its posterior."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import scipy.stats
from matplotlib.axes import Axes

from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.sampling.convergence import scalar_names
from mortality_ppl.model.design import Design
from mortality_ppl.model.priors import Prior, aligned_arguments
from mortality_ppl.report.parameter_words import in_words
from mortality_ppl.report.plots.style import COLOURS, finish, marks, narrow, unit_of

_UNCOMPILED = "FAST_COMPILE"
_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_SIMULATED = 4000


@dataclass(frozen=True, eq=False)
class Update:
    """Of one parameter's values, the one whose posterior is widest relative to its prior.

    ``ratios`` has that relative width, by interquartile ranges, for every value; NaN under a flat prior.
    ``limits`` are the prior's 5%, 50% and 95% points.
    """

    name: str
    label: str
    prior: Prior
    arguments: dict[str, float]
    draws: np.ndarray
    ratios: np.ndarray
    limits: np.ndarray


def updates(fit: Fit, seed: int, names: Iterable[str] | None = None) -> Iterator[Update]:
    """Of these parameters, or else of all."""
    posterior = fit.posterior
    design = Design(fit.model)
    for name in fit.model.parameter_priors if names is None else names:
        prior = fit.model.parameter_priors[name]
        variable = posterior[design.sampled_name(name)]
        coords = {str(dim): variable[dim].values.tolist() for dim in variable.dims[2:]}
        given = aligned_arguments(prior, coords)
        if name in design.pools:
            given = _times_its_pool(given, design.priors[design.pools[name]])
        arguments = {key: np.broadcast_to(value, variable.shape[2:]).ravel() for key, value in given.items()}
        draws = variable.values.reshape(fit.draws, -1)
        width = np.ptp(np.quantile(draws, [0.25, 0.75], axis=0), axis=0)
        points = _quantiles(prior, arguments, len(width), seed)
        ratios = width / (points[3] - points[1])
        i = int(np.argmax(ratios if prior.proper else width))
        own = {key: float(value[i]) for key, value in arguments.items()}
        label = in_words(scalar_names(variable)[i], posterior)
        yield Update(name, label, prior, own, draws[:, i], ratios, points[::2, i])


def plot_update(fit: Fit, update: Update, ax: Axes) -> Axes:
    heights, edges = np.histogram(update.draws, 30, density=True)
    ax.stairs(heights, edges, fill=True, color=COLOURS[0], alpha=0.6, label="Posterior")
    if update.prior.proper:
        grid = np.linspace(edges[0] - np.ptp(edges) / 2, edges[-1] + np.ptp(edges) / 2, 300)
        density = _density(update.prior, update.arguments, grid)
        ax.plot(grid[density > 0], density[density > 0], color=COLOURS[1], linestyle="--", label="Prior")
    ax.locator_params("x", nbins=4)
    ax.legend(fontsize="x-small", frameon=False)
    return finish(ax, narrow(update.label), unit_of(update.name), "Density", **marks(fit))


def _times_its_pool(arguments: dict[str, np.ndarray], pool: Prior) -> dict[str, np.ndarray]:
    """Those of the product of two log-normal variables."""
    return {
        "mu": arguments.get("mu", 0.0) + pool.arguments.get("mu", 0.0),
        "sigma": np.hypot(arguments.get("sigma", 1.0), pool.arguments.get("sigma", 1.0)),
    }


def _quantiles(prior: Prior, arguments: dict[str, Any], size: int, seed: int) -> np.ndarray:
    """(level, value) at the `_LEVELS`."""
    if not prior.proper:
        return np.full((len(_LEVELS), size), np.nan)
    if known := _in_scipy(prior, arguments):
        return known.ppf(np.tile(_LEVELS, (size, 1)).T)
    family = getattr(pm, prior.distribution).dist(**arguments, shape=(_SIMULATED, size))
    return np.quantile(pm.draw(family, random_seed=seed, mode=_UNCOMPILED), _LEVELS, axis=0)


def _density(prior: Prior, arguments: dict[str, Any], grid: np.ndarray) -> np.ndarray:
    if known := _in_scipy(prior, arguments):
        return known.pdf(grid)
    family = getattr(pm, prior.distribution).dist(**arguments)
    with np.errstate(all="ignore"):
        return np.exp(pm.logp(family, grid).eval(mode=_UNCOMPILED))


def _in_scipy(prior: Prior, arguments: dict[str, Any]) -> Any:
    """The usual priors, whose quantiles are then exact and quick; None for the others."""
    if prior.distribution == "InverseGamma" and set(arguments) == {"alpha", "beta"}:
        return scipy.stats.invgamma(arguments["alpha"], scale=arguments["beta"])
    if not set(arguments) <= {"mu", "sigma"}:
        return None
    mu = arguments.get("mu", 0.0)
    sigma = arguments.get("sigma", 1.0)
    match prior.distribution:
        case "Normal":
            return scipy.stats.norm(mu, sigma)
        case "LogNormal":
            return scipy.stats.lognorm(sigma, scale=np.exp(mu))
        case "HalfNormal":
            return scipy.stats.halfnorm(scale=sigma)
    return None
