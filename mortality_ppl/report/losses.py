"""A portfolio's loss distribution as a plot and as a file."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortality_ppl.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mortality_ppl.insurance.losses import PortfolioLoss

# Okabe and Ito's colours; line styles differ too, so nothing rests on colour alone.
_BLUE, _VERMILION = "#0072B2", "#D55E00"
_BINS = 120


def plot_loss(losses: PortfolioLoss, *, ax: Axes | None = None, level: float = 0.995) -> Axes:
    """Draw the predictive distribution with its mean and value at risk, on ``ax`` or a new figure.

    The band holds the value at risk of the middle 90% of the draws.
    """
    from matplotlib.ticker import EngFormatter, PercentFormatter

    losses.convergence.warn()
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    mixed = losses.predictive
    risk = mixed.quantile(level)
    first, last = np.rint(mixed.quantile([1e-4, max(level, 1 - 1e-4)]) / mixed.unit).astype(int)
    # Each bin holds the same number of grid points; otherwise the outline would show false ripples.
    width = (last - first) // _BINS + 1
    starts = np.arange(first, last + width + 1, width)
    below = np.concatenate([[0.0], np.cumsum(mixed.pmf)])
    heights = np.diff(below[np.minimum(starts, len(mixed.pmf))])
    label = "Predictive distribution" if losses.draws > 1 else "One draw: no parameter risk"
    ax.stairs(heights, (starts - 0.5) * mixed.unit, fill=True, color=_BLUE, alpha=0.6, label=label)
    money = EngFormatter(sep="")
    ax.axvline(mixed.mean(), color="black", linestyle=":", label=f"Mean: {mixed.mean():,.0f}")
    ax.axvline(risk, color=_VERMILION, label=f"VaR {100 * level:g}%: {risk:,.0f}")
    if losses.draws > 1:
        low, high = np.quantile(losses.quantile(level), [0.05, 0.95])
        ax.axvspan(low, high, color=_VERMILION, alpha=0.2, linewidth=0, label="VaR by draw, 5% to 95%")
    title = f"Death benefits in {losses.year}" + (" (simulated data)" if losses.simulated else "")
    ax.set_title(title if losses.convergence.converged else f"{title}\nThe fit has NOT converged")
    ax.set_xlabel("Total loss (currency of the benefits; k thousand, M million, G billion)")
    ax.set_ylabel(f"Probability in a bin of {money(width * mixed.unit)}")
    ax.xaxis.set_major_formatter(money)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_ylim(0, 1.35 * heights.max())  # room for the legend
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper left", fontsize="small")
    return ax


def check_format(path: str | os.PathLike[str]) -> None:
    """Refuse a name that `write_results` could not choose a format for."""
    if Path(path).suffix.lower() not in (".json", ".csv"):
        raise ValueError(f"Cannot write {path}: the name must end in .json or .csv.")


def write_results(losses: PortfolioLoss, table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write ``table``, the summary of ``losses``, as JSON or CSV by suffix, with its caveats."""
    check_format(path)
    facts: dict[str, Any] = {
        "year": losses.year,
        "simulated": losses.simulated,
        "converged": losses.convergence.converged,
        "verdict": str(losses.convergence),
        "draws": losses.draws,
        "parameter_risk": losses.draws > 1,
        "unit": float(losses.predictive.unit),
        "truncated_mass": losses.predictive.truncated_mass,
        "rounding_variance": losses.predictive.rounding_variance,
    }
    if Path(path).suffix.lower() == ".csv":
        text = table.assign(**facts).to_csv(lineterminator="\n")
    else:
        measures = table.astype(object).where(table.notna(), None).to_dict("index")
        text = json.dumps({**facts, "measures": measures}, indent=2, allow_nan=False) + "\n"
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
