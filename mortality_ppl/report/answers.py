"""The few figures that a reader came for, each with its range."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from mortality_ppl.common.display import number_text
from mortality_ppl.insurance.capital.result import Capital
from mortality_ppl.insurance.losses.result import PortfolioLoss
from mortality_ppl.insurance.valuation.dating import at_date, year_from
from mortality_ppl.report.hindsight import Hindsight

type Row = tuple[str, str, str]


def answers(
    expectancy: Iterable[Row],
    hindsight: Hindsight | None,
    losses: PortfolioLoss | None,
    capital: Capital | None,
) -> pd.DataFrame:
    rows = [
        *expectancy,
        *(hindsight.answers() if hindsight else ()),
        *(_losses(losses) if losses else ()),
        *(_capital(capital) if capital else ()),
    ]
    return pd.DataFrame(rows, columns=["", "Answer", "Range"]).set_index("")


def of_expectancy(table: pd.DataFrame | None, year: int) -> Iterator[Row]:
    if table is None:
        return
    age = max(65, table.index.get_level_values("age").min())
    for sex, row in table.xs(age, level="age").iterrows():
        span = "" if np.isnan(row["lower"]) else f"90%: {row['lower']:.1f} to {row['upper']:.1f}"
        yield f"Complete cohort life expectancy, {sex}s of {age} in {year}", f"{row['mean']:.1f} years", span


def _losses(losses: PortfolioLoss) -> Iterator[Row]:
    total = losses.predictive
    low, high, worst = map(number_text, total.quantile([0.05, 0.95, 0.995]))
    yield f"Benefits {year_from(losses.valuation_date)}", number_text(total.mean()), f"90%: {low} to {high}"
    yield (
        "The same in the worst year in 200",
        worst,
        f"On average {number_text(total.expected_shortfall(0.995))} beyond it",
    )


def _capital(capital: Capital) -> Iterator[Row]:
    low, high = map(number_text, capital.best_estimate + capital.distribution.quantile([0.05, 0.95]))
    yield (
        f"Best estimate {at_date(capital.valuation_date)}",
        number_text(capital.best_estimate),
        f"90% in a year: {low} to {high}",
    )
    error = (
        ""
        if np.isnan(capital.monte_carlo_error)
        else f"± {number_text(2 * capital.monte_carlo_error)} from the finite draws"
    )
    yield "Solvency capital requirement (SCR)", number_text(capital.scr), error
    margin = f"With a risk margin of {number_text(capital.risk_margin)}"
    yield "Technical provisions", number_text(capital.technical_provisions), margin
