"""The draws of single parameters, chain by chain, and the sampler's energy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.stats
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.sampling.convergence import scalar_names
from mortality_ppl.report.parameter_words import in_words
from mortality_ppl.report.plots.style import COLOURS, axes, finish, marks, narrow, styles, unit_of

_BINS = 40
_RANK_BINS = 20


def plot_chains(
    fit: Projection, parameter: str | None = None, *, ax: Sequence[Axes] | None = None
) -> tuple[Axes, Axes]:
    """Each chain's trace and density, on a pair of axes.

    ``parameter`` is named as in ``fit.convergence.table``, such as "sigma[mental]" or "alpha[female, 55]".
    By default it is the one with the highest R-hat.
    """
    if fit.draws == 1:
        raise ValueError("a point estimate has no chains: use a sampled fit")
    if parameter is None and fit.convergence.table.empty:
        raise ValueError("these draws are independent, so no parameter has the highest R-hat: name one")
    if parameter is None:
        parameter = str(fit.convergence.table.index[0])
    draws = draws_of(fit, parameter)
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
    draws = draws_of(fit, parameter)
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


def draws_of(fit: Projection, parameter: str) -> np.ndarray:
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
