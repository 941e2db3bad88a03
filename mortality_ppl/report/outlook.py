"""The report's sections on the years to come: forecasts, losses and capital."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from mortality_ppl.errors import DataError
from mortality_ppl.forecast.bands import forecast_rates
from mortality_ppl.forecast.deaths import band_cautions
from mortality_ppl.forecast.lee_carter import LeeCarter
from mortality_ppl.forecast.life_tables import life_expectancy
from mortality_ppl.inference.fit import Fit
from mortality_ppl.insurance.capital import Capital
from mortality_ppl.insurance.losses import PortfolioLoss
from mortality_ppl.insurance.policies import Policies
from mortality_ppl.report.document import Block, Table, panels
from mortality_ppl.report.plots.forecasts import plot_forecast
from mortality_ppl.report.plots.losses import plot_capital, plot_loss, plot_parameter_risk
from mortality_ppl.report.plots.parameters import plot_cause_shares, plot_rates

_DRAWS = 1000
_OLD_AGE = 80


def forecasts(fit: Fit, horizon: int, seed: int) -> Iterator[Block]:
    fit, data = fit.thin(_DRAWS), fit.data
    years = np.arange(fit._next_year, fit._next_year + horizon)
    sexes, (ages, widths) = data.deaths["sex"].values.tolist(), data._ages()
    shown = np.unique(ages[(len(ages) * np.array([0.2, 0.55, 0.85])).astype(int)]).tolist()
    yield from band_cautions(fit, years[-1])
    if data._withheld:
        ends = [years[0], years[-1]]
        yield panels("Expected death rates.", [ends], lambda x, ax: plot_rates(fit, x, ax=ax), 1)
    else:
        bands = {"This fit": forecast_rates(fit, years, seed=seed)}
        try:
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
    if len(fit.model.causes) > 1:
        span = np.arange(int(data.deaths["year"][0]), years[-1] + 1)
        yield panels(
            "The causes' expected shares of deaths. Their bands allow for no change of trend.",
            sexes,
            lambda sex, ax: plot_cause_shares(fit, span, sex=sex, age=shown[-1], ax=ax),
            1,
        )
    if ages[-1] + widths[-1] >= _OLD_AGE:
        yield from _life_expectancy(fit, sorted({int(ages[0]), *(age for age in (65, 80) if age > ages[0])}))


def _life_expectancy(fit: Fit, ages: list[int]) -> Iterator[Block]:
    try:
        values = life_expectancy(fit, fit._next_year).sel(age=ages)
    except ValueError as error:
        yield f"There is no life table: {error}"
        return
    draws = ("chain", "draw")
    columns = {"mean": values.mean(draws)} | {
        f"{q:.0%}": values.quantile(q, draws) for q in (0.05, 0.95) * (fit._draws > 1)
    }
    yield Table(
        f"Curtate cohort life expectancy in {fit._next_year}, in years, closed by Kannisto's law.",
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
    plots = [plot_loss, *[plot_parameter_risk] * (result.draws > 1)]
    caption = "The distribution of the year's benefits, and its value at risk (VaR)."
    yield panels(caption, plots, lambda plot, ax: plot(result, ax=ax), 1)


def capital(result: Capital, rates: str) -> Iterator[Block]:
    yield from result.notes
    yield Table(f"Solvency capital requirement (SCR) at 99.5% for {result.year}, {rates}.", result.summary())
    yield panels("The year's loss of own funds.", [result], lambda x, ax: plot_capital(x, ax=ax), 1)
