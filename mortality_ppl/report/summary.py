"""The report's first page: one verdict, and the few figures that a reader came for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mortality_ppl.common.display import number_text
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.insurance.capital.solvency import Capital
from mortality_ppl.insurance.losses.portfolio import PortfolioLoss
from mortality_ppl.insurance.valuation.dating import at_date, year_from
from mortality_ppl.notes import is_caution
from mortality_ppl.projection.base import Projection
from mortality_ppl.report.backtest import Backtests
from mortality_ppl.validation import Check

type Tone = Literal["good", "caution", "bad"]

_MEANINGS = {
    "cross_covariance": "Deaths vary from year to year otherwise than the model assumes. The range of a "
    "year's deaths, and so the capital, may be misstated.",
    "independence": "Causes move together at some ages, beyond what the model allows for. The range of the "
    "deaths at one age may be too narrow.",
    "serial_correlation": "Departures from the trend run on from year to year, where the model takes each "
    "year afresh. Ranges over several years may be too narrow.",
    "factor_distribution": "Good and bad years do not follow the model's gamma distribution. The worst year "
    "in 200 may be misstated.",
}

type Row = tuple[str, str, str]

_VIEWS = {"one-year": "one-year view", "paper": "run-off view", "point": "one set of rates"}
_REGIMES = {"eu": "the EU's rules to 2026", "eu-2027": "the EU's rules from 2027", "uk": "the UK's rules"}


@dataclass(frozen=True)
class Verdict:
    """The ``points`` are the reasons for the ``headline``. ``warnings`` and ``assumptions`` are notes."""

    tone: Tone
    headline: str
    points: list[str]
    warnings: Sequence[str] = ()
    assumptions: Sequence[str] = ()


def judge(
    fit: Projection, checks: Mapping[str, Check], notes: Sequence[str], doubts: Sequence[str] = ()
) -> Verdict:
    """``notes`` are those of the inputs and of the report's calculations. ``doubts`` are the backtest's."""
    others = [text for text in notes if text != fit.convergence.note]
    warnings = [text for text in others if is_caution(text)]
    assumptions = [text for text in others if not is_caution(text)]
    simulated = ["The deaths are simulated, and describe no real population."] if fit.data.simulated else []
    if fit.convergence.implausible:
        points = [*fit.convergence.problems, *fit.convergence.advice]
        headline = "Do not use these figures: the fit has NOT converged to a plausible result."
        return Verdict("bad", headline, points + simulated, warnings, assumptions)
    if not fit.convergence.converged:
        points = [
            "Its draws may not represent the model, so any figure or range in this report may be wrong.",
            "The section on convergence says why, and what to try.",
        ]
        headline = "Do not use these figures: the fit has NOT converged."
        return Verdict("bad", headline, points + simulated, warnings, assumptions)

    reasons = [*_of_the_checks(fit, checks), *doubts]
    if warnings:
        reasons.append("Read the warnings below. Each limits some of the figures.")
    tested = any(check.verdict != "untestable" for check in checks.values())
    if fit.draws == 1:
        first = "This is a point estimate. Its ranges leave out parameter risk, so they are too narrow."
    else:
        first = "The fit has converged, so the figures are what the model implies."
    points = [first]
    if tested and not any(check.verdict == "rejected" for check in checks.values()):
        points.append("The model passes every check that applies. Those look at the past only.")
    points += reasons + simulated
    if reasons or fit.draws == 1:
        return Verdict("caution", "Use these figures with care.", points, warnings, assumptions)
    return Verdict("good", "Nothing was found against these figures.", points, warnings, assumptions)


def _of_the_checks(fit: Projection, checks: Mapping[str, Check]) -> list[str]:
    if not has_counts(fit.data):
        return ["The fit was saved without its data, so the model could not be checked against them."]
    if all(check.verdict == "untestable" for check in checks.values()):
        return ["None of the checks applies to this fit, so judge it by the backtest."]
    return [
        f"The model fails the check of {check.name.lower()}. {_MEANINGS[name]}"
        for name, check in checks.items()
        if check.verdict == "rejected"
    ]


def answers(
    expectancy: Iterable[Row],
    backtests: Backtests | None,
    losses: PortfolioLoss | None,
    capital: Capital | None,
    rates: str,
) -> pd.DataFrame:
    """``rates`` describes the capital's interest rates."""
    rows = [
        *expectancy,
        *(backtests.answers() if backtests else ()),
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
