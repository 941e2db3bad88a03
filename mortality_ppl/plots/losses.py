"""Loss distributions, and the parameter risk of their quantiles."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, PercentFormatter

import ecrp
from mortality_ppl.insurance.capital.solvency import Capital
from mortality_ppl.insurance.losses.portfolio import PortfolioLoss
from mortality_ppl.plots.style import COLOURS, axes, finish

_BLUE, _VERMILION, _GREEN = COLOURS[:3]
_BINS = 120
_MONEY = "(currency of the benefits; k thousand, M million, G billion)"


def plot_loss(
    losses: PortfolioLoss,
    *,
    scenario: PortfolioLoss | None = None,
    level: float = 0.995,
    ax: Axes | None = None,
) -> Axes:
    """The predictive distribution with its mean and value at risk, and a ``scenario``'s beside it.

    The band holds the value at risk of the middle 90% of the draws.

    Parameters
    ----------
    losses
        The result of `portfolio_loss`.
    scenario
        The same under a `Scenario`.
    level
        Of the value at risk.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The probability of each bin of the year's benefits, in the book's currency.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> book = mp.simulate_policies(20, seed=1)
    >>> losses = mp.portfolio_loss(fit.thin(5), book)
    >>> ax = mp.plot_loss(losses)
    """
    losses.convergence.warn()
    ax, mixed = axes(ax), losses.predictive
    edges = _edges([mixed, *([scenario.predictive] if scenario else [])], level)
    label = "Predictive distribution" if losses.draws > 1 else "One draw: no parameter risk"
    ax.stairs(np.diff(mixed.cdf(edges)), edges, fill=True, color=_BLUE, alpha=0.6, label=label)
    ax.axvline(mixed.mean(), color="black", linestyle=":", label=f"Mean: {mixed.mean():,.0f}")
    ax.axvline(risk := mixed.quantile(level), color=_VERMILION, label=f"VaR {100 * level:g}%: {risk:,.0f}")
    if scenario:
        ax.stairs(
            np.diff(scenario.predictive.cdf(edges)), edges, color=_GREEN, linewidth=1.5, label="Scenario"
        )
        risk = scenario.predictive.quantile(level)
        ax.axvline(risk, color=_GREEN, linestyle="--", label=f"Scenario's VaR: {risk:,.0f}")
    elif losses.draws > 1:
        low, high = np.quantile(losses.quantile(level), [0.05, 0.95])
        ax.axvspan(low, high, color=_VERMILION, alpha=0.2, linewidth=0, label="VaR by draw, 5% to 95%")
    return _label(ax, losses, f"Benefits paid in {losses.year}", "Total", edges)


def plot_capital(capital: Capital, *, ax: Axes | None = None) -> Axes:
    """The distribution of the year's loss of own funds, with and without parameter risk.

    Parameters
    ----------
    capital
        The result of `solvency_capital`.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The probability of each bin of the loss, in the book's currency.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> book = mp.simulate_policies(20, seed=1)
    >>> ax = mp.plot_capital(mp.solvency_capital(fit.thin(5), book, discount=0.02))
    """
    capital.convergence.warn()
    ax, plain = axes(ax), capital.distribution_without_parameter_risk
    edges = _edges([capital.distribution, plain], capital.level)
    ax.stairs(
        np.diff(capital.distribution.cdf(edges)),
        edges,
        fill=True,
        color=_BLUE,
        alpha=0.6,
        label="With parameter risk",
    )
    ax.stairs(np.diff(plain.cdf(edges)), edges, color=_GREEN, linewidth=1.5, label="Without")
    ax.axvline(capital.value_at_risk, color=_VERMILION, label=f"{capital.name}: {capital.value_at_risk:,.0f}")
    without = capital.scr_without_parameter_risk
    ax.axvline(without, color=_GREEN, linestyle="--", label=f"{capital.name} without: {without:,.0f}")
    return _label(ax, capital, f"Loss of own funds in {capital.year}", "Loss", edges)


def plot_parameter_risk(losses: PortfolioLoss, *, level: float = 0.995, ax: Axes | None = None) -> Axes:
    """How the value at risk varies over the draws, beside that of their mixture.

    Parameters
    ----------
    losses
        The result of `portfolio_loss`, for a fit with several draws.
    level
        Of the value at risk.
    ax
        Matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The share of draws in each bin of the value at risk, in the book's currency.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> book = mp.simulate_policies(20, seed=1)
    >>> losses = mp.portfolio_loss(fit.thin(5), book)
    >>> ax = mp.plot_parameter_risk(losses)
    """
    losses.convergence.warn()
    if losses.draws == 1:
        raise ValueError("one draw has no parameter risk: use a sampled fit")
    ax, by_draw, unit = axes(ax), losses.quantile(level).values, losses.predictive.unit
    step = unit * (np.ptp(by_draw) / unit // 40 + 1)
    edges = np.arange(by_draw.min() - unit / 2, by_draw.max() + step, step)
    shares = np.histogram(by_draw, edges)[0] / losses.draws
    ax.stairs(shares, edges, fill=True, color=_BLUE, alpha=0.6, label=f"{losses.draws:,} draws")
    ax.axvline(
        risk := losses.predictive.quantile(level), color=_VERMILION, label=f"Of the mixture: {risk:,.0f}"
    )
    return _label(ax, losses, f"Parameter risk in {losses.year}", f"VaR {100 * level:g}%", edges)


def _edges(distributions: list[ecrp.Distribution], level: float) -> np.ndarray:
    """Each bin holds the same number of grid points; otherwise the outline would show false ripples."""
    ends = np.array([each.quantile([1e-4, max(level, 1 - 1e-4)]) for each in distributions])
    unit = max(each.unit for each in distributions)
    width = unit * (np.ptp(ends) / unit // _BINS + 1)
    return np.arange(ends.min() - unit / 2, ends.max() + width, width)


def _label(ax: Axes, result: PortfolioLoss | Capital, title: str, amount: str, edges: np.ndarray) -> Axes:
    money = EngFormatter(sep="")
    ax.xaxis.set_major_formatter(money)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_ylim(0, 1.45 * ax.dataLim.y1)  # room for the legend
    ax.legend(loc="upper left", fontsize="small")
    return finish(
        ax,
        title,
        f"{amount} {_MONEY}",
        f"Probability in a bin of {money(edges[1] - edges[0])}",
        simulated=result.simulated,
        converged=result.convergence.converged,
    )
