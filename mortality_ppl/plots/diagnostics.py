"""Plots that judge a fit: chains, energy, priors beside posteriors, and residuals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import scipy.stats
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import age_groups, known_labels
from mortality_ppl.evaluation.residuals import Fitted
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.inference.convergence import scalar_names
from mortality_ppl.model.design import Design
from mortality_ppl.model.priors import Prior, aligned_arguments
from mortality_ppl.plots.labels import in_words
from mortality_ppl.plots.style import COLOURS, DIVERGING, axes, finish, marks, narrow, styles, unit_of
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.by_population import require_one_population
from mortality_ppl.projection.forecasts import cause_mask

_BINS = 40
_RANK_BINS = 20

_UNCOMPILED = "FAST_COMPILE"
_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_SIMULATED = 4000

_LIMIT = 4
_DRAWS = 400


def plot_chains(
    fit: Projection, parameter: str | None = None, *, ax: Sequence[Axes] | None = None
) -> tuple[Axes, Axes]:
    """Each chain's trace and density, on a pair of axes.

    Parameters
    ----------
    fit
        A sampled fit.
    parameter
        Named as in ``fit.convergence.table``, such as "sigma[mental]" or "alpha[female, 55]". By default the
        one with the highest R-hat.
    ax
        Two Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    tuple of matplotlib.axes.Axes
        The traces by draw, and the densities.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> trace, density = mp.plot_chains(fit, "drift[male, other]")
    """
    require_one_population(fit)
    if fit.draws == 1:
        raise ValueError("a point estimate has no chains: use a sampled fit")
    if parameter is None and fit.convergence.table.empty:
        raise ValueError("these draws are independent, so no parameter has the highest R-hat: name one")
    if parameter is None:
        parameter = str(fit.convergence.table.index[0])
    draws = _draws_of(fit, parameter)
    trace, density = axes(ax, 1, 2, figsize=(9, 3))
    edges = np.histogram_bin_edges(draws, _BINS)
    for number, (chain, style) in enumerate(zip(draws, styles(), strict=False)):
        trace.plot(chain, color=style["color"], linewidth=0.4, alpha=0.7)
        density.stairs(np.histogram(chain, edges, density=True)[0], edges, label=f"Chain {number}", **style)
    density.legend(fontsize="x-small", frameon=False)
    density.locator_params("x", nbins=4)
    value = unit_of(parameter.partition("[")[0])
    return (
        finish(trace, narrow(in_words(parameter, fit.posterior)), "Draw", value, **marks(fit)),
        finish(density, "Posterior density", value, "Density", **marks(fit)),
    )


def plot_ranks(fit: Projection, parameter: str, ax: Axes) -> Axes:
    """Chains that have mixed share every range of ranks equally."""
    draws = _draws_of(fit, parameter)
    ranks = (scipy.stats.rankdata(draws).reshape(draws.shape) - 0.5) / draws.size
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    for chain, style in zip(ranks, styles(), strict=False):
        ax.stairs(np.histogram(chain, edges)[0] / len(chain), edges, baseline=None, **style)
    ax.axhline(1 / _RANK_BINS, color="grey", linewidth=1)
    ax.set_ylim(0, max(2 / _RANK_BINS, ax.get_ylim()[1]))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return finish(ax, "Ranks", "Rank among all draws", "Share of the chain", **marks(fit))


def plot_energy(fit: Projection, ax: Axes) -> Axes:
    """NUTS explores the tails well if one step changes the energy about as much as it varies overall."""
    energy = fit.idata["sample_stats"].to_dataset()["energy"].values
    centred, steps = energy - energy.mean(), np.diff(energy)
    edges = np.histogram_bin_edges(np.append(centred, steps), _BINS)
    ax.stairs(
        np.histogram(centred, edges, density=True)[0],
        edges,
        fill=True,
        color=COLOURS[0],
        alpha=0.5,
        label="Energy",
    )
    ax.stairs(
        np.histogram(steps, edges, density=True)[0], edges, color=COLOURS[1], label="Change between draws"
    )
    ax.legend(fontsize="small", frameon=False)
    fraction = ((steps**2).mean(axis=1) / energy.var(axis=1)).min()
    return finish(
        ax, f"Energy: lowest E-BFMI {fraction:.2f}", "Energy less its mean (nats)", "Density", **marks(fit)
    )


def _draws_of(fit: Projection, parameter: str) -> np.ndarray:
    """One scalar's draws as (chain, draw)."""
    fit.convergence.warn()
    name = parameter.partition("[")[0]
    if name not in fit.posterior.data_vars:
        raise ValueError(f"no parameter {name!r}; the fit has {list(fit.posterior.data_vars)}")
    variable = fit.posterior[name]
    names = scalar_names(variable)
    if parameter not in names:
        raise ValueError(f"no parameter {parameter!r}; name one value, as in {names[0]!r}")
    return variable.values.reshape(*variable.shape[:2], -1)[..., names.index(parameter)]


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


@shows_progress("Plotting")
def plot_residuals(fit: Fit, *, sex: str, cause: str | None = None, ax: Axes | None = None) -> Axes:
    """A map of Pearson residuals by year and age, of one cause or of their total. Masked cells are grey.

    Stripes show what the model misses: upright for a year, level for an age, diagonal for a cohort.

    Parameters
    ----------
    fit
        The fit of an `AdditiveModel`.
    sex
        One of the fitted sexes.
    cause
        By default the total of all.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Residuals in standard deviations, by year and age.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> ax = mp.plot_residuals(fit, sex="male")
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
