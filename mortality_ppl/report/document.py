"""The parts that a report is made of, and their HTML."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mortality_ppl.common.display import table_html
from mortality_ppl.common.files import Kind, first_bytes, without_folders
from mortality_ppl.plots.style import mark_once

LONG_TABLE = 20
"""A table of more populations than this is folded."""

_WIDTH = 10.5  # inches
# The template's content security policy, which the reports of every release have.
_SIGNATURE = b"content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\""
REPORT = Kind("a report", lambda path: _SIGNATURE in first_bytes(path, 1000))


@dataclass(frozen=True, eq=False)
class Table:
    caption: str
    frame: pd.DataFrame
    folded: bool = False

    @property
    def html(self) -> str:
        return table_html(self.frame)


@dataclass(frozen=True)
class Picture:
    caption: str
    png: str


type Block = str | Table | Picture


def facts(caption: str, rows: dict[str, Any]) -> Table:
    return Table(caption, pd.DataFrame({"": [without_folders(str(x)) for x in rows.values()]}, list(rows)))


def picture(
    caption: str, draw: Callable[[list[Axes]], object], count: int, columns: int, height: float
) -> Picture:
    """``draw`` gets ``count`` axes, in rows of ``height`` inches. pyplot's state stays untouched."""
    rows = -(-count // columns)
    figure = Figure(figsize=(_WIDTH, rows * height), dpi=130)
    figure.set_layout_engine("constrained", hspace=0.06, wspace=0.04)
    draw([figure.add_subplot(rows, columns, i + 1) for i in range(count)])
    mark_once(figure)
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})  # savefig would draw it twice
    return Picture(caption, base64.b64encode(buffer.getvalue()).decode())


def panels[T](
    caption: str, items: Sequence[T], draw: Callable[[T, Axes], object], columns: int = 2, height: float = 3.5
) -> Picture:
    """A panel for each item."""
    return picture(caption, lambda axes: list(map(draw, items, axes)), len(items), columns, height)


def render(**context: Any) -> str:
    loader = PackageLoader("mortality_ppl.report")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return environment.get_template("report.html").render({"answers": None, "subject": ""} | context)
