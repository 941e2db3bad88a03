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

_VIEWS = {"one-year": "one-year view", "paper": "run-off view", "point": "one set of rates"}
_REGIMES = {"eu": "the EU's rules to 2026", "eu-2027": "the EU's rules from 2027", "uk": "the UK's rules"}


def answers(
    expectancy: Iterable[Row],
    hindsight: Hindsight | None,
    losses: PortfolioLoss | None,
    capital: Capital | None,
    rates: str,
) -> pd.DataFrame:
    """``rates`` describes the capital's interest rates."""
    rows = [
        *expectancy,
        *(hindsight.answers() if hindsight else ()),
        *(_losses(losses) if losses else ()),
        *(_capital(capital, rates) if capital else ()),
    ]
    return pd.DataFrame(rows, columns=["", "Answer", "Range"]).set_index("")


def of_expectancy(table: pd.DataFrame | None, year: int) -> Iterator[Row]:
    if table is None:
        return
    age = max(65, table.index.get_level_values("age").min())
    for sex, row in table.xs(age, level="age").iterrows():
        span = "" if np.isnan(row["lower"]) else f"90% range: {row['lower']:.1f} to {row['upper']:.1f}"
        yield f"Complete cohort life expectancy, {sex}s of {age} in {year}", f"{row['mean']:.1f} years", span


def _losses(losses: PortfolioLoss) -> Iterator[Row]:
    total = losses.predictive
    low, high, worst = map(number_text, total.quantile([0.05, 0.95, 0.995]))
    when = year_from(losses.valuation_date) + _net(losses.gross)
    yield f"Expected benefits {when}", number_text(total.mean()), f"90% range: {low} to {high}"
    beyond = f"On average {number_text(total.expected_shortfall(0.995))} beyond that"
    yield f"Benefits {when}, in the worst case in 200", worst, beyond


def _capital(capital: Capital, rates: str) -> Iterator[Row]:
    when = at_date(capital.valuation_date) + _net(capital.gross)
    low, high = map(number_text, capital.best_estimate + capital.distribution.quantile([0.05, 0.95]))
    yield (
        f"Best estimate {when}, discounted {rates}",
        number_text(capital.best_estimate),
        f"90% range a year on: {low} to {high}",
    )
    margin = f"With a risk margin of {number_text(capital.risk_margin)}, under {_REGIMES[capital.regime]}"
    yield f"Technical provisions {when}", number_text(capital.technical_provisions), margin
    error = ""
    if not np.isnan(capital.monte_carlo_error):
        error = f"± {number_text(2 * capital.monte_carlo_error)} from the finite draws (two standard errors)"
    yield (
        f"Solvency capital requirement (SCR) {when}, by the regulator's standard formula",
        number_text(capital.standard_formula["combined"]),
        "Its life module, with lapses and expenses",
    )
    own = "The model's own SCR" if capital.is_scr else f"The model's {capital.name}, which is no SCR,"
    yield (
        f"{own} {when}, for comparison only: {_VIEWS[capital.view]} of mortality and longevity",
        number_text(capital.value_at_risk),
        error,
    )


def _net(gross: object) -> str:
    return "" if gross is None else ", net of reinsurance"
