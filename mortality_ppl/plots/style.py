"""What all plots share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortality_ppl.data.mortality import BOTH_SEXES, age_label
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.populations import is_simulated

# Okabe and Ito's colours. Line styles differ too, so that nothing rests on colour alone.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DIVERGING = "RdBu_r"
_LINES = ("-", "--", "-.", ":")
_UNITS = {
    "alpha": "about log 2m",
    "beta": "change of log m a year",
    "drift": "change of log m a year",
    "gamma": "change of log m",
    "level_sd": "of log m a year",
    "slope_sd": "of the slope a year",
    "zeta": "calendar year",
    "phi": "calendar year",
    "eta": "per year",
    "psi": "per year",
    "u": "log ratio",
    "v": "log ratio a year",
    "sigma": "relative to the mean",
    "lambda": "relative to the trend",
}


def axes(ax: Any, rows: int = 1, columns: int = 1, **options: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(rows, columns, layout="constrained", **options)[1]


def styles() -> Iterator[dict[str, Any]]:
    return ({"color": colour, "linestyle": line} for colour, line in zip(cycle(COLOURS), cycle(_LINES)))


def plain(label: object) -> str:
    """A user's label as text: Matplotlib reads $…$ as a formula, and hides a leading _ from legends."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def unit_of(parameter: str) -> str:
    return f"Value ({_UNITS[parameter]})" if parameter in _UNITS else "Value"


def narrow(title: str) -> str:
    """For a panel that is a third of the page wide."""
    return textwrap.fill(title, 36)


def group_title(grid: xr.DataArray | xr.Dataset, sex: str, age: int) -> str:
    """Such as "Females aged 50-54", for a group that ``grid`` has."""
    if sex not in grid["sex"] or age not in grid["age"]:
        raise ValueError(
            f"choose from the sexes {grid['sex'].values} and the lowest ages {grid['age'].values}"
        )
    return f"{sex.capitalize()}s aged {age_label(age, float(grid['age_width'].sel(age=age)))}"


def sex_in_words(sex: str) -> str:
    return "both sexes" if sex == BOTH_SEXES else f"{sex}s"


def marks(fit: Projection) -> dict[str, bool]:
    return {"simulated": is_simulated(fit), "converged": fit.convergence.converged}


def finish(ax: Axes, title: str, x: str, y: str, *, simulated: bool, converged: bool = True) -> Axes:
    """Label the axes, and say in the title what the reader must know of the numbers."""
    notes = ["simulated data"] if simulated else []
    if not converged:
        notes.append("NOT converged")
    title = f"{plain(title)}\n({'; '.join(notes)})" if notes else plain(title)
    heading = ax.set_title(title, fontsize="medium", y=1.0)  # finding its place is slow
    if not converged:
        heading.set_color("#a31515")
    ax.set_xlabel(plain(x))
    ax.set_ylabel(plain(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def mark_once(figure: Figure) -> None:
    """Move the mark of simulated data from the panels' titles to the corner of their figure."""
    for ax in figure.axes:
        if "\n(simulated data" in (title := ax.get_title()):
            ax.title.set_text(title.replace("\n(simulated data)", "").replace("simulated data; ", ""))
            figure.suptitle("Simulated data", x=0.995, ha="right", fontsize="small", color="#4a4a4a")
