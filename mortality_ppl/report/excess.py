"""The report's section on excess deaths, by both measures."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.design import Design
from mortality_ppl.notes import apart
from mortality_ppl.report.document import Block, Table, panels
from mortality_ppl.report.plots.excess import plot_excess
from mortality_ppl.validation.excess import (
    FEWEST_BASELINE_YEARS,
    Baseline,
    against_baseline,
    excess_deaths,
    total_in_words,
)

_BASELINE_YEARS = 10
_COLUMNS = {"expected": "Expected", "excess": "Excess", "excess_lower": "5%", "excess_upper": "95%"}


def excess(fit: Fit, seed: int) -> Iterator[Block]:
    tables = [excess_deaths(fit)]
    yield total_in_words(tables[0])
    yield "The fitted trend is learnt from the excess years too, so a rise that lasts counts partly as trend."
    design = Design(fit.model)
    last = int(design.trend.excess_years()[0]) - 1
    first = max(last - _BASELINE_YEARS + 1, int(design.years[0]))
    if last - first + 1 < FEWEST_BASELINE_YEARS:
        yield "Too few years come before the excess for a baseline."
    else:
        try:
            tables.append(_against_the_forecast(fit, (first, last), seed))
            yield f"The forecast from {first}–{last} knows no later year. Observed deaths are set against it."
        except ValueError as error:
            yield f"There is no baseline to compare with. {error}"
    yield from map(total_in_words, tables[1:])
    yield panels("Excess deaths.", tables, lambda table, ax: plot_excess(table, ax=ax), len(tables))
    for table in tables:
        yield from _tables(table)


def _against_the_forecast(fit: Fit, span: tuple[int, int], seed: int) -> pd.DataFrame:
    """By NUTS if Laplace's approximation fails, so that the report shows no figure from a failed fit."""
    for sampler in ("laplace", "nuts"):
        with apart():  # its warnings would be taken for the fit's
            table = against_baseline(fit.data.merge_causes(), Baseline(span, fit, seed, sampler), None, 0.9)
        if table.attrs["converged"]:
            return table
    raise ValueError(f"The fit to {span[0]}–{span[1]} alone failed its check of convergence.")


def _tables(table: pd.DataFrame) -> Iterator[Table]:
    total = pd.concat({"Total": pd.DataFrame(table.attrs["total"])}, names=["year", "cause"])
    shown = pd.concat([table, total])[list(_COLUMNS)].rename(columns=_COLUMNS).round()
    caption = f"Deaths {table.attrs['measure']}"
    if not table.attrs["converged"]:
        caption += " (NOT converged)"
    yield Table(f"{caption}, of all causes.", shown.xs(ALL_CAUSES, level="cause"))
    if len(total) > 1:
        yield Table(f"{caption}, by cause.", shown, folded=True)
