"""The report's sections on the years to come: forecasts, losses and capital."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import pandas as pd

from mortality_ppl.classic.lee_carter import LeeCarter
from mortality_ppl.data.container.mortality import age_groups
from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.container.withheld import has_counts
from mortality_ppl.errors import DataError
from mortality_ppl.forecast.bands import forecast_rates
from mortality_ppl.forecast.deaths import steer
from mortality_ppl.forecast.life_tables import life_expectancy
from mortality_ppl.insurance.capital import Capital
from mortality_ppl.insurance.losses import PortfolioLoss
from mortality_ppl.notes import apart, is_caution
from mortality_ppl.projection.base import Projection
from mortality_ppl.report.document import Block, Table, panels
from mortality_ppl.report.plots.forecasts import plot_forecast
from mortality_ppl.report.plots.losses import plot_capital, plot_loss, plot_parameter_risk
from mortality_ppl.report.plots.parameters import plot_cause_shares, plot_rates

_DRAWS = 1000
_OLD_AGE = 80


def forecasts(fit: Projection, horizon: int, seed: int) -> Iterator[Block]:
    fit, data = fit.thin(_DRAWS), fit.data
    years = np.arange(fit.next_year, fit.next_year + horizon)
    sexes, (ages, widths) = data.deaths["sex"].values.tolist(), age_groups(data)
    shown = np.unique(ages[(len(ages) * np.array([0.2, 0.55, 0.85])).astype(int)]).tolist()
    steer(fit, years)
    yield from fit.cautions(years[-1])
    if not has_counts(data):
        ends = [years[0], years[-1]]
        yield panels("Expected death rates.", [ends], lambda x, ax: plot_rates(fit, x, ax=ax), 1)
    else:
        bands = {"This fit": forecast_rates(fit, years, seed=seed)}
        try:
            with apart():  # its warnings would be taken for the fit's
                baseline = LeeCarter(data.merge_causes(), method="poisson").sample(_DRAWS, seed=seed)
                if baseline.convergence.converged:
                    bands["Lee–Carter"] = forecast_rates(baseline, years, seed=seed)
        except DataError as error:
            yield f"There is no baseline to compare with. {error}"
        yield panels(
            "Crude death rates, for a population that stays as it last was.",
            list(product(shown, sexes)),
            lambda cell, ax: plot_forecast(bands, age=cell[0], sex=cell[1], data=data, ax=ax),
            height=3,
        )
    if data.deaths.sizes["cause"] > 1:
        span = np.arange(int(data.deaths["year"][0]), years[-1] + 1)
        yield panels(
            " ".join(["The causes' expected shares of deaths.", *fit.cautions(years[-1], "causes")]),
            sexes,
            lambda sex, ax: plot_cause_shares(fit, span, sex=sex, age=shown[-1], ax=ax),
            1,
        )
    if ages[-1] + widths[-1] >= _OLD_AGE:
        yield from _life_expectancy(fit, sorted({int(ages[0]), *(age for age in (65, 80) if age > ages[0])}))


def _life_expectancy(fit: Projection, ages: list[int]) -> Iterator[Block]:
    try:
        values = life_expectancy(fit, fit.next_year).sel(age=ages)
    except ValueError as error:
        yield f"There is no life table: {error}"
        return
    draws = ("chain", "draw")
    columns = {"mean": values.mean(draws)}
    if fit.draws > 1:
        columns |= {f"{q:.0%}": values.quantile(q, draws) for q in (0.05, 0.95)}
    yield Table(
        f"Curtate cohort life expectancy in {fit.next_year}, in years, closed by Kannisto's law.",
        pd.DataFrame({name: column.to_series() for name, column in columns.items()}).round(2),
    )


def losses(book: Policies, result: PortfolioLoss) -> Iterator[Block]:
    yield (
        f"The book has {len(book):,} rows and {book.table['count'].sum():,} lives, which take the fitted "
        f"population's mortality. Amounts are in its currency, on a grid of {result.predictive.unit:,.10g}."
    )
    spread = f"Predictive includes parameter risk; 5%, 50% and 95% are taken over {result.draws:,} draws."
    yield Table(
        f"Benefits paid in {result.year}. "
        + (spread if result.draws > 1 else "One draw: no parameter risk."),
        result.summary().dropna(axis="columns"),
    )
    plots: list[Callable] = [plot_loss, plot_parameter_risk] if result.draws > 1 else [plot_loss]
    caption = "The distribution of the year's benefits, and its value at risk (VaR)."
    yield panels(caption, plots, lambda plot, ax: plot(result, ax=ax), 1)


def capital(result: Capital, rates: str) -> Iterator[Block]:
    yield from (text for text in result.notes if not is_caution(text))
    yield Table(f"Solvency capital requirement (SCR) at 99.5% for {result.year}, {rates}.", result.summary())
    yield panels("The year's loss of own funds.", [result], lambda x, ax: plot_capital(x, ax=ax), 1)
