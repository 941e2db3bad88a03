"""The report's sections that set several populations' life expectancies side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mortality_ppl.report.document import Block, Picture, Table, picture
from mortality_ppl.report.gaps import Comparison, Expectancy
from mortality_ppl.report.plots.gaps import draw_bands
from mortality_ppl.report.plots.style import finish

LONG_TABLE = 20
"""A table of more populations than this is folded."""

_PANELS = 9
_TOTAL = "All together"


def answers(comparison: Comparison) -> Iterator[tuple[str, str, str]]:
    for sex in comparison.span.sexes:
        for year in (comparison.now, comparison.last):
            draws = comparison.reference.draws.sel(year=year, sex=sex).values
            yield (
                f"{comparison.span.measure} of {comparison.reference_name}, {sex}s in {year}",
                f"{np.median(draws):.1f} years",
                _interval(draws, ".1f"),
            )
        ranks = comparison.ranks(comparison.last, sex)
        for word, rank in (("longest", 1), ("shortest", len(comparison.each))):
            chances = (ranks == rank).mean()
            name = str(chances.idxmax())
            text = f"Probability {_chance(chances[name])}. " if len(ranks) > 1 else ""
            if name != comparison.against:
                gap = comparison.gap(name).draws.sel(year=comparison.last, sex=sex).values
                text += f"Gap to {comparison.reference_name}: {estimate(gap, '+z.1f')}"
            yield f"Likeliest to live {word}, {sex}s in {comparison.last}", name, text


def rankings(comparison: Comparison) -> Iterator[Block]:
    yield (
        "Each figure is complete and on a period basis: it keeps one year's death rates, which are constant "
        "within each age group. Tables give the median and the 90% interval. Rank 1 is the longest-lived."
    )
    if comparison.against is None:
        yield "The total weights the populations by their exposure, and its forecast keeps their last mix."
    else:
        yield (
            "A total needs the populations' data, with the same sexes and ages. Without it, the gaps are to "
            f"{comparison.against}."
        )
    for sex in comparison.span.sexes:
        for year in (comparison.now, comparison.last):
            caption = f"{comparison.span.measure}, {sex}s in {year}."
            yield Table(caption, ranking(comparison, year, sex), folded=len(comparison.each) > LONG_TABLE)


def ranking(comparison: Comparison, year: int, sex: str) -> pd.DataFrame:
    """A row for each population, with the longest-lived first, and one for any total."""
    values = comparison.values(year, sex)
    ranks = comparison.ranks(year, sex)
    reference = comparison.reference.draws.sel(year=year, sex=sex).values
    rows = {}
    for name in values.median().sort_values(ascending=False).index:
        gap = values[name].to_numpy() - reference
        is_reference = name == comparison.against
        rows[name] = {
            "Years": estimate(values[name].to_numpy(), ".1f"),
            f"Gap to {comparison.reference_name}": "" if is_reference else estimate(gap, "+z.2f"),
            "P(gap > 0)": "" if is_reference else _chance((gap > 0).mean()),
            "Rank": estimate(ranks[name].to_numpy(), ".0f"),
            "P(first)": _chance((ranks[name] == 1).mean()),
            "P(last)": _chance((ranks[name] == len(comparison.each)).mean()),
        }
    table = pd.DataFrame.from_dict(rows, "index")
    if comparison.against is None:
        table = pd.concat([table, pd.DataFrame({"Years": estimate(reference, ".1f")}, [_TOTAL])])
    return table.fillna("")


def forecasts(comparison: Comparison, marks: dict[str, bool]) -> Iterator[Block]:
    shown = {name: comparison.each[name] for name in comparison.representatives(_PANELS)}
    yield from _selection(len(shown), len(comparison.each))
    yield _panels(comparison, shown, "Years", marks)


def gaps(comparison: Comparison, marks: dict[str, bool]) -> Iterator[Block]:
    shown = {name: comparison.gap(name) for name in comparison.representatives(_PANELS, with_reference=False)}
    yield from _selection(len(shown), len(comparison.each) - (comparison.against is not None))
    yield _panels(comparison, shown, f"Years above {comparison.reference_name}", marks)


def _selection(shown: int, count: int) -> Iterator[str]:
    if shown < count:
        yield f"These {shown} populations are evenly spread from the longest-lived to the shortest."


def _panels(
    comparison: Comparison, shown: Mapping[str, Expectancy], unit: str, marks: dict[str, bool]
) -> Picture:
    columns = 2 if len(shown) in (1, 2, 4) else 3

    def draw(axes: list[Axes]) -> None:
        for i, (name, expectancy) in enumerate(shown.items()):
            if i:
                axes[i].sharey(axes[0])
            lines = {f"{sex.capitalize()}s": (expectancy, sex) for sex in comparison.span.sexes}
            draw_bands(lines, comparison.now, 0.9, axes[i])
            axes[i].grid(axis="y", color="#e3e3e3")
            finish(axes[i], name, "", "" if i % columns else unit, **marks)
        axes[0].legend(fontsize="small", frameon=False)

    caption = (
        f"{comparison.span.measure}. The 90% bands leave out the chance in a year's deaths, so a small "
        "population's observed dots scatter beyond them. The data end at the dotted line."
    )
    return picture(caption, draw, len(shown), columns, 8.4 / columns)


def _limits(draws: np.ndarray, form: str) -> str:
    lower, upper = np.quantile(draws, [0.05, 0.95], method="nearest")
    return f"{lower:{form}} to {upper:{form}}"


def _interval(draws: np.ndarray, form: str) -> str:
    return f"90%: {_limits(draws, form)}" if len(draws) > 1 else ""


def estimate(draws: np.ndarray, form: str) -> str:
    """The median, with its 90% interval in brackets."""
    median = f"{np.median(draws):{form}}"
    return f"{median} ({_limits(draws, form)})" if len(draws) > 1 else median


def _chance(share: float) -> str:
    """Some hundreds of draws cannot show that anything is certain."""
    if share < 0.01:
        return "<1%"
    return ">99%" if share > 0.99 else f"{share:.0%}"
