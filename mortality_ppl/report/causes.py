"""The report's sections on the causes of death, and on excess deaths."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.mortality import ALL_CAUSES
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.evaluation.excess import (
    FEWEST_BASELINE_YEARS,
    Baseline,
    against_baseline,
    excess_deaths,
    total_in_words,
)
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.design import Design
from mortality_ppl.notes import apart, note
from mortality_ppl.plots.causes import (
    largest_causes,
    plot_burden,
    plot_decomposition,
    plot_excess,
    plot_standardised_rates,
)
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.causes import decompose, lifetime_risk, years_of_life_lost
from mortality_ppl.projection.closure import Closure
from mortality_ppl.projection.life_tables import life_expectancy
from mortality_ppl.projection.standardised import standardised_rates
from mortality_ppl.projection.tables import in_brackets, interval_table, with_all_causes
from mortality_ppl.report.document import Block, Table, panels

_DRAWS = 200
_LEVEL = 0.9
_MOST_YEARS = 30

_BASELINE_YEARS = 10
_COLUMNS = {"expected": "Expected", "excess": "Excess", "excess_lower": "5%", "excess_upper": "95%"}


def causes_of_death(fit: Projection, horizon: int, closure: Closure, has_life_table: bool) -> list[Block]:
    section = _CauseSection(fit.thin(_DRAWS), horizon, closure)
    parts: list[Callable[[], Iterator[Block]]] = [section.rates]
    if has_life_table:
        parts += [section.decompositions, section.burden, section.gains]
    blocks: list[Block] = list(fit.cautions(section.end, "causes"))
    if fit.draws > 1:
        blocks.append(f"Brackets and bands hold 90% intervals, from {section.fit.draws:,} draws.")
    # Notes such as "These figures have no neoplasms" are not true of the rest of the report.
    with apart() as warnings:
        for part in parts:
            try:
                blocks.extend(part())
            except ValueError as error:
                blocks.append(f"A part of this section is left out: {error}")
    for text, category in warnings.items():
        note(text, category)
    return blocks


@dataclass(frozen=True, eq=False)
class _CauseSection:
    fit: Projection
    horizon: int
    closure: Closure

    @property
    def start(self) -> int:
        return int(self.fit.data.deaths["year"][0])

    @property
    def now(self) -> int:
        return self.fit.next_year - 1

    @property
    def end(self) -> int:
        return self.now + self.horizon

    @property
    def sexes(self) -> list[str]:
        return self.fit.data.deaths["sex"].values.tolist()

    @cached_property
    def risk(self) -> xr.DataArray:
        return lifetime_risk(self.fit, self.now, closure=self.closure)

    @cached_property
    def shown(self) -> list[str]:
        """One choice for all the plots, so that a cause keeps its colour."""
        return largest_causes(self.fit.weights(self.now) * self.fit.rates(self.now))

    def rates(self) -> Iterator[Block]:
        # The past has every year, since a pandemic's would be lost between two others.
        future = np.linspace(self.now + 1, self.end, min(self.horizon, _MOST_YEARS)).round().astype(int)
        fitted = standardised_rates(self.fit, [*range(self.start, self.now + 1), *future])
        observed = standardised_rates(self.fit.data) if has_counts(self.fit.data) else None
        caption = (
            f"Death rates at ages {fitted.attrs['ages']} on the European Standard Population of 2013: fitted "
            f"to {self.now}, and then forecast."
        )
        if observed is not None:
            caption += " Dots are observed. The bands leave out a single year's chance and common factors."
        yield panels(
            caption,
            self.sexes,
            lambda sex, ax: plot_standardised_rates(
                fitted, sex=sex, observed=observed, causes=self.shown, ax=ax
            ),
            len(self.sexes),
            height=3.8,
        )

    def decompositions(self) -> Iterator[Block]:
        spans = {f"{self.start} to {self.now}": (self.start, self.now)} if self.start < self.now else {}
        spans[f"{self.now} to {self.end}"] = (self.now, self.end)
        parts = {name: decompose(self.fit, *years, closure=self.closure) for name, years in spans.items()}
        yield panels(
            f"The years that each age and cause adds, at the fitted rates to {self.now} and at the forecast "
            "ones after that. The last group takes all the ages above it. A change in how causes are coded "
            "counts here as a change in mortality.",
            [(part, sex) for part in parts.values() for sex in self.sexes],
            lambda cell, ax: plot_decomposition(cell[0], sex=cell[1], causes=self.shown, ax=ax),
        )
        columns = {name: _by_cause(with_all_causes(part.sum("age")), "+z.2f") for name, part in parts.items()}
        caption = f"Years added to the complete period life expectancy at {self.risk.attrs['at_age']}."
        yield Table(caption, _side_by_side(columns))

    def burden(self) -> Iterator[Block]:
        burdens = [self.risk]
        if has_counts(self.fit.data):
            burdens.append(years_of_life_lost(self.fit, self.now, closure=self.closure))
        yield panels(
            f"What each cause costs, in the period life table of the fitted rates of {self.now}.",
            burdens,
            lambda burden, ax: plot_burden(burden, ax=ax),
            len(burdens),
            height=2 + 0.2 * self.risk.sizes["cause"],
        )

    def gains(self) -> Iterator[Block]:
        age = self.risk.attrs["at_age"]
        options: dict[str, Any] = {"basis": "period", "complete": True, "closure": self.closure}
        causes = self.risk["cause"].to_index()
        whole = life_expectancy(self.fit, self.now, **options).sel(age=age)
        spared = [life_expectancy(self.fit, self.now, without=x, **options).sel(age=age) for x in causes]
        gains = xr.concat(spared, causes) - whole
        columns = {"lifetime risk in %": _by_cause(100 * self.risk, ".1f")}
        columns["years gained without it"] = _by_cause(gains, "z.2f")
        caption = (
            f"Each cause at the rates of {self.now}: the probability of dying of it from age {age}, and the "
            "gain in complete period life expectancy without it. The causes are taken as independent: those "
            "who are spared one have everyone's risk of the others. The gains do not add up."
        )
        yield Table(caption, _side_by_side(columns))


def _by_cause(values: xr.DataArray, form: str) -> pd.DataFrame:
    """A row for each cause and a column for each sex."""
    return in_brackets(interval_table(values, _LEVEL), form).unstack("sex").loc[values["cause"].values]


def _side_by_side(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.DataFrame(
        {f"{sex.capitalize()}s, {name}": table[sex] for name, table in tables.items() for sex in table}
    )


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
