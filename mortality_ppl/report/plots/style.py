"""What all plots share."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's colours. Line styles differ too, so that nothing rests on colour alone.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")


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


def finish(ax: Axes, title: str, x: str, y: str, *, simulated: bool, converged: bool = True) -> Axes:
    """Label the axes, and say in the title what the reader must know of the numbers."""
    title = plain(title) + " (simulated data)" * bool(simulated)
    ax.set_title(title if converged else f"{title}\nThe fit has NOT converged", fontsize="medium")
    ax.set_xlabel(plain(x))
    ax.set_ylabel(plain(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax
