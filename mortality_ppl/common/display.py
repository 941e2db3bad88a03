"""How results show in a notebook."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_ALERT = "background:#a31515;color:#fff;padding:.5em .8em;font-weight:bold"


def as_html(text: str, table: pd.DataFrame | None = None, *, converged: bool = True) -> str:
    """The first line of ``text`` is the heading."""
    heading, _, rest = text.partition("\n")
    parts = [] if converged else [f'<p style="{_ALERT}">NOT converged: do not rely on these numbers.</p>']
    parts.append(f"<p><b>{escape(heading)}</b></p>")
    if rest:
        parts.append(f'<pre style="white-space:pre-wrap">{escape(rest)}</pre>')
    if table is not None and not table.empty:
        parts.append(table_html(table))
    return "\n".join(parts)


def caveats(simulated: bool, converged: bool) -> list[str]:
    found = ["simulated data"] if simulated else []
    return found if converged else [*found, "the fit has NOT converged"]


def marked(title: str, simulated: bool, converged: bool) -> str:
    """A heading, with what its reader must know of the numbers under it."""
    return " ".join([title, *(f"({text})" for text in caveats(simulated, converged))])


def table_html(table: pd.DataFrame) -> str:
    """Every row, with all text escaped, and never cut short."""
    import pandas as pd

    with pd.option_context("display.max_colwidth", None):
        return table.to_html(float_format=number_text, na_rep="", border=0, index_names=False)


def number_text(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
