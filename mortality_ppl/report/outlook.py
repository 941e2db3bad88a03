"""The report's sections on the years to come: forecasts, life tables, losses, capital and a year end."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.classic.lee_carter import LeeCarter
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.mortality import age_groups
from mortality_ppl.data.policies import Policies
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.insurance.capital.solvency import Capital
from mortality_ppl.insurance.losses.portfolio import PortfolioLoss
from mortality_ppl.insurance.valuation.dating import at_date, year_from
from mortality_ppl.insurance.valuation.liabilities import Liabilities
from mortality_ppl.notes import apart, note
from mortality_ppl.plots.forecasts import plot_forecast, plot_improvement
from mortality_ppl.plots.losses import plot_capital, plot_loss, plot_parameter_risk
from mortality_ppl.plots.parameters import plot_cause_shares, plot_effect, plot_rates
from mortality_ppl.plots.people import plot_deaths, plot_pyramid
from mortality_ppl.projection.base import Projection, warn_of_ranges
from mortality_ppl.projection.closure import Closure, can_close
from mortality_ppl.projection.forecasts import forecast_rates, future_exposure
from mortality_ppl.projection.life_tables import life_table
from mortality_ppl.projection.people import decompose_deaths, project_population
from mortality_ppl.projection.tables import expectancy_table, in_brackets
from mortality_ppl.report.document import Block, Table, panels

TITLES = {
    "risk_adjustment": "IFRS 17's risk adjustment",
    "sensitivities": "Sensitivities of the best estimate",
    "analysis_of_change": "Analysis of change in the best estimate",
    "risk_margins": "The risk margin under each regime",
    "scr_by_year": "The standard formula's run-off",
    "inputs": "The input files and their checksums",
}

_DRAWS = 1000
_PEOPLE_DRAWS = 200
_OLD_AGE = 80


@dataclass(frozen=True, eq=False, kw_only=True)
class YearEnd:
    """What to give beside the capital. ``inputs`` is from `input_files`."""

    confidence: float = 0.75
    sensitivities: bool = True
    previous: Capital | Liabilities | None = None
    inputs: pd.DataFrame | None = None

    def verdict(self, own: Convergence) -> Convergence:
        """The analysis of change rests on the previous fit too."""
        if self.previous is None:
            return own
        return own.resting_on(self.previous.convergence, "the previous valuation's fit")

    def tables(self, capital: Capital) -> dict[str, pd.DataFrame]:
        """By the names in `TITLES`."""
        adjustment = capital.risk_adjustment(self.confidence)
        found = {"risk_adjustment": adjustment.to_frame(f"at {100 * self.confidence:g}%")}
        found["risk_adjustment"].attrs = adjustment.attrs
        if self.sensitivities:
            found["sensitivities"] = capital.sensitivities()
        if self.previous is not None:
            found["analysis_of_change"] = capital.change_since(self.previous)
        found["risk_margins"] = capital.risk_margins.to_frame()
        found["scr_by_year"] = capital.scr_by_year
        if self.inputs is not None and len(self.inputs):
            found["inputs"] = self.inputs
        return found


def expectancy(fit: Projection, year: int, closure: Closure) -> pd.DataFrame | None:
    """None if the fit's ages end too early for it."""
    ages, widths = age_groups(fit.data)
    if ages[-1] + widths[-1] < _OLD_AGE or not can_close(fit):
        return None
    try:
        table = expectancy_table(fit.thin(_DRAWS), year, 0.9, closure=closure, basis="cohort")
    except ValueError as error:
        note(f"There is no life table: {error}")
        return None
    return table[table.index.get_level_values("age").isin([ages[0], 65, 80])]


def forecasts(fit: Projection, horizon: int, seed: int) -> Iterator[Block]:
    fit, data = fit.thin(_DRAWS), fit.data
    years = np.arange(fit.next_year, fit.next_year + horizon)
    sexes, ages = data.deaths["sex"].values.tolist(), data.deaths["age"].values
    shown = np.unique(ages[(len(ages) * np.array([0.2, 0.55, 0.85])).astype(int)]).tolist()
    warn_of_ranges(fit, years)
    yield from fit.cautions(years[-1])
    if not has_counts(data):
        ends = [years[0], years[-1]]
        yield panels("Expected death rates.", [ends], lambda x, ax: plot_rates(fit, x, ax=ax), 1)
    else:
        exposure = future_exposure(fit, years).sel(age=shown)
        bands = {"This fit": forecast_rates(fit, exposure, seed=seed)}
        try:
            with apart():  # its warnings would be taken for the fit's
                baseline = LeeCarter(data.merge_causes(), method="poisson").sample(_DRAWS, seed=seed)
                if baseline.convergence.converged:
                    bands["Lee–Carter"] = forecast_rates(baseline, exposure, seed=seed)
        except DataError as error:
            yield f"There is no baseline to compare with. {error}"
        yield panels(
            f"Crude death rates to {years[-1]}, with 90% bands, for a population that stays as it last was.",
            list(product(shown, sexes)),
            lambda cell, ax: plot_forecast(bands, age=cell[0], sex=cell[1], data=data, ax=ax),
            height=3,
        )
    yield panels(
        "Past and future improvement by age. Doubt a forecast that lies far above the past at some ages.",
        sexes,
        lambda sex, ax: plot_improvement(fit, sex=sex, ax=ax),
        len(sexes),
        height=4,
    )
    span = np.arange(int(data.deaths["year"][0]), years[-1] + 1)
    if isinstance(fit, Fit):
        yield panels(
            "The trend's effects on the log death rate, with 90% bands. The data end at the dotted line.",
            list(map(str, fit.thin(1).effects(years[0]).data_vars)),
            lambda effect, ax: plot_effect(fit, effect, span, ax=ax),
        )
    if data.deaths.sizes["cause"] > 1:
        yield panels(
            " ".join(["The causes' expected shares of deaths.", *fit.cautions(years[-1], "causes")]),
            sexes,
            lambda sex, ax: plot_cause_shares(fit, span, sex=sex, age=shown[-1], ax=ax),
            1,
        )


def people(fit: Projection, horizon: int, closure: Closure, seed: int) -> Iterator[Block]:
    years = range(fit.next_year, fit.next_year + horizon)
    found = project_population(fit, years, closure=closure, draws=_PEOPLE_DRAWS, seed=seed)
    plots: list[Callable] = [
        partial(plot_pyramid, found, years[-1]),
        partial(plot_deaths, found, data=fit.data),
    ]
    caption = "The population as it ages, if nobody migrates and as many enter the youngest age as lately."
    yield panels(caption, plots, lambda plot, ax: plot(ax=ax), height=4.5)
    if horizon > 1:
        parts = decompose_deaths(found, years[0], years[-1]).filter(regex="^[a-z]+$").round().astype(int)
        caption = f"Deaths in {years[0]} and {years[-1]}, and the parts of their change."
        yield Table(caption, parts, folded=len(parts) > 1)


def life_tables(fit: Projection, year: int, closure: Closure, cohort: pd.DataFrame) -> Iterator[Block]:
    """``cohort`` is from `expectancy`."""
    options: dict[str, Any] = {"basis": "period", "complete": True, "closure": closure}
    period = expectancy_table(fit.thin(_DRAWS), year, 0.9, **options).loc[cohort.index]
    caption = (
        f"Complete life expectancy in {year}, with any 90% interval. A cohort lives through the years to "
        f"come, and a period keeps the rates of {year}. The curtate one, of whole years, is half a year less."
    )
    yield Table(
        caption, pd.DataFrame({"Cohort": in_brackets(cohort, ".2f"), "Period": in_brackets(period, ".2f")})
    )
    table = life_table(fit.thin(_DRAWS), year, grouped=True, **options)
    shown = table[["m", "a", "q", "l", "d", "L", "T", "e"]].round({"l": 0, "d": 0, "L": 0, "T": 0})
    yield Table(f"The period life table of {year}, with the complete life expectancy e.", shown, folded=True)


def losses(book: Policies, result: PortfolioLoss) -> Iterator[Block]:
    yield (
        f"The book has {len(book):,} rows and {book.table['count'].sum():,} lives, which take the fitted "
        f"mortality. Amounts are in its currency, on a grid of {result.predictive.unit:,.10g}."
    )
    spread = f"Predictive includes parameter risk; 5%, 50% and 95% are taken over {result.draws:,} draws."
    yield Table(
        f"Benefits paid {year_from(result.valuation_date)}. "
        + (spread if result.draws > 1 else "One draw: no parameter risk."),
        result.summary().dropna(axis="columns"),
    )
    plots: list[Callable] = [plot_loss, plot_parameter_risk] if result.draws > 1 else [plot_loss]
    caption = f"The distribution of the benefits {year_from(result.valuation_date)}, and its value at risk."
    yield panels(caption, plots, lambda plot, ax: plot(result, ax=ax), 1)


def capital(result: Capital, rates: str, tables: dict[str, pd.DataFrame]) -> Iterator[Block]:
    yield Table(
        f"Capital {at_date(result.valuation_date)}, discounted {rates}. The regulator's SCR is the standard "
        f"formula's; the {result.name} of the model is for comparison.",
        result.summary(),
    )
    yield panels(
        f"The loss of own funds {year_from(result.valuation_date)}.",
        [result],
        lambda x, ax: plot_capital(x, ax=ax),
        1,
    )
    for name, table in tables.items():
        when = "" if name == "inputs" else f", {at_date(result.valuation_date)}"
        shown = table.rename(columns=lambda column: str(column).replace("_", " "))
        yield Table(f"{TITLES[name]}{when}.", shown, folded=name == "scr_by_year")
