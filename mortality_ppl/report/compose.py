"""The HTML report on one population or several: which sections it has, in which order, and `write_report`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mortality_ppl.common.files import atomic_write, check_writable, protecting_inputs, without_folders
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.data.mortality import age_groups
from mortality_ppl.data.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.errors import DataError
from mortality_ppl.evaluation.excess import has_excess
from mortality_ppl.evaluation.gaps import Comparison, check_horizon
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.insurance.capital.solvency import Capital, solvency_capital
from mortality_ppl.insurance.losses.aggregation import EventsOption
from mortality_ppl.insurance.losses.portfolio import PortfolioLoss, portfolio_loss
from mortality_ppl.insurance.valuation.assumptions import (
    Assumptions,
    AssumptionsSource,
    ByPolicyYear,
    Pandemic,
    as_assumptions,
)
from mortality_ppl.insurance.valuation.dating import Date
from mortality_ppl.insurance.valuation.discount import Curve, Discount, as_curve
from mortality_ppl.insurance.valuation.liabilities import Liabilities
from mortality_ppl.notes import Note, Option, collecting
from mortality_ppl.plots.labels import text_in_words
from mortality_ppl.plots.style import marks
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.closure import Closure
from mortality_ppl.projection.given import ClosureSource, as_closure
from mortality_ppl.projection.populations import GroupFit, as_group, representative
from mortality_ppl.projection.single_ages import resting_on
from mortality_ppl.report import diagnostics, outlook, populations
from mortality_ppl.report.backtest import Backtests
from mortality_ppl.report.causes import causes_of_death, excess
from mortality_ppl.report.document import REPORT, Block, render
from mortality_ppl.report.outlook import YearEnd
from mortality_ppl.report.results import input_files
from mortality_ppl.report.summary import Row, Verdict, answers, judge, of_expectancy
from mortality_ppl.validation import Check, validate

type _Sections = dict[str, Iterable[Block]]

TITLE = "Mortality model report"
_NO_DATA = ["The fit was saved without its data, which this section needs."]


@dataclass(frozen=True, eq=False, kw_only=True)
class BookChoices:
    """The book, if there is one, and the options of `portfolio_loss` and `solvency_capital`."""

    policies: Policies | None = None
    assumptions: Assumptions = field(default_factory=Assumptions)
    year: int | None = None
    valuation_date: Date | None = None
    events: EventsOption = "auto"
    closure: Closure = "converging"
    extrapolate: bool = False
    draws: int | None = None
    regime: str | None = None
    risk_free: Curve | None = None
    year_end: YearEnd = field(default_factory=YearEnd)

    @property
    def curve(self) -> Curve | None:
        return self.assumptions.discount

    def __post_init__(self) -> None:
        if self.policies is None and (self.curve or self.year or self.valuation_date):
            raise ValueError("discount and year are for valuing a book: give the policies too")
        if self.curve is None and (self.regime or self.risk_free or self.year_end.previous):
            raise ValueError(
                "regime, risk_free and previous are for the capital: give policies and a discount"
            )

    @property
    def rates(self) -> str:
        """The interest rates in words."""
        if self.curve is None:
            return ""
        one_year_rate = 1 / self.curve.factors(1)[1] - 1
        first = f"{100 * one_year_rate:.4g}%"
        return f"at a flat {first}" if self.curve.flat else f"on a curve that starts at {first}"

    def judged(self, fit: Projection) -> Projection:
        """The fit, whose verdict has failed too if that of a closing or a previous fit has."""
        verdict = self.year_end.verdict(resting_on(fit, self.closure).convergence)
        return fit if verdict is fit.convergence else replace(fit, convergence=verdict)

    def shared_options(self) -> dict[str, Any]:
        """The keywords that both functions take."""
        others = ("policies", "regime", "risk_free", "year_end")
        return {name: value for name, value in vars(self).items() if name not in others}


@dataclass(frozen=True, eq=False)
class Report:
    fit: Projection
    """Of several populations, the one that stands for all. Its verdict is that of the whole report."""
    subject: str
    verdict: Verdict
    answers: pd.DataFrame
    sections: dict[str, list[Block]]
    losses: PortfolioLoss | None
    capital: Capital | None
    tables: dict[str, pd.DataFrame]
    """`YearEnd.tables`, if there is a capital."""
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        fit: Projection,
        choices: BookChoices,
        *,
        horizon: int = 20,
        backtest: bool = True,
        seed: int = 0,
        other_process: Executor | None = None,
    ) -> Report:
        """An ``other_process`` runs the backtest while this one values the book."""
        if not isinstance(fit, Projection):
            raise TypeError(f"a report needs a fit, not a {type(fit).__name__}")
        check_horizon(horizon)
        seed = choose_seed(seed)
        fits = as_group(fit)
        judged = choices.judged(representative(fits))
        with collecting(fit, choices.policies, choices.curve, choices.closure) as notes:
            fit.convergence.warn()
            pending = other_process.submit(Backtests.of, fit, seed) if backtest and other_process else None
            # The book comes first, as the likeliest to be refused.
            losses, capital, tables, book = _book(fit, choices)
            checks, checked = _checks(fits, horizon, seed)
            backtests = None
            if backtest:
                backtests = pending.result() if pending else Backtests.of(fit, seed)
            if len(fits) > 1:
                rows, future = _side_by_side(fits, horizon, seed)
            else:
                year = max(losses.year, fit.next_year) if losses and losses.valuation_date else fit.next_year
                rows, future = _outlook(fit, year, horizon, choices.closure, seed)
            parts = {
                "Data and model": diagnostics.specification(fits, seed),
                "Convergence": diagnostics.convergence(judged),
                **checked,
                **({"Backtest": backtests.blocks()} if backtests else {}),
                **future,
                **book,
            }
            sections = {name: list(blocks) for name, blocks in parts.items()}
            found = answers(rows, backtests, losses, capital, choices.rates)
        verdict = judge(judged, checks, list(notes), backtests.doubts() if backtests else ())
        return cls(
            judged, _subject(fits, choices), verdict, found, sections, losses, capital, tables, tuple(notes)
        )

    def write(
        self, path: str | os.PathLike[str], title: str = TITLE, worded: Callable[[object], str] = str
    ) -> None:
        """``worded`` may give the remedies as flags of the command line."""
        posterior = self.fit.posterior
        page = render(
            title=title,
            subject=self.subject,
            verdict=self.verdict,
            answers=self.answers,
            sections=self.sections,
            converged=self.fit.convergence.converged,
            simulated=self.fit.data.simulated,
            worded=lambda text: text_in_words(without_folders(worded(text)), posterior),
        )
        with atomic_write(path, REPORT) as temporary:
            temporary.write_text(page, encoding="utf-8")


def _subject(fits: GroupFit, choices: BookChoices) -> str:
    """What the report is about, for a reader who has only its first page."""
    data = representative(fits).data
    years = data.deaths["year"].values
    sexes = " and ".join(f"{sex}s" for sex in data.deaths["sex"].values)
    starts, widths = age_groups(data)
    last = "and over" if np.isinf(widths[-1]) else f"to {starts[-1] + widths[-1] - 1:.0f}"
    ages = f"{starts[0]} {last}"
    text = f"The model is fitted to the deaths of {sexes} aged {ages}, from {years[0]} to {years[-1]}"
    if len(fits) > 1:
        text += f", in {len(fits)} populations"
    if data.deaths.sizes["cause"] > 1:
        text += f", by {data.deaths.sizes['cause']} causes"
    if choices.policies is None:
        return f"{text}."
    policies = choices.policies.table["count"].sum()
    return f"{text}. It values a book of {policies:,.0f} policies, in the book's own currency."


def _checks(group: GroupFit, horizon: int, seed: int) -> tuple[dict[str, Check], _Sections]:
    """Several populations get the tests alone: the rest is in the report on each."""
    if not representative(group).checkable:
        return {}, {}
    fit = cast(Fit, representative(group))
    fits = cast(Mapping[str, Fit], group)
    alone = len(fits) == 1
    checks = {}
    sections: _Sections = {"Prior and posterior": diagnostics.estimates(fit, seed)} if alone else {}
    if not has_counts(fit.data):
        sections |= {"Predictive checks": _NO_DATA} if alone else {}
        sections["Validation tests"] = _NO_DATA
    elif alone:
        checks = validate(fit, seed=seed)
        if has_excess(fit):
            sections["Excess deaths"] = excess(fit, seed)
        sections["Predictive checks"] = diagnostics.predictive_checks(fit, seed)
        sections["Validation tests"] = diagnostics.validation(checks)
    else:
        checks = populations.joint_checks(fits, seed)
        sections["Validation tests"] = populations.validation(fits, checks)
    if alone and fit.model.components:
        sections["Added components"] = diagnostics.components(fit, horizon)
    return checks, sections


def _outlook(
    fit: Projection, year: int, horizon: int, closure: Closure, seed: int
) -> tuple[Iterable[Row], _Sections]:
    """One population's answers and sections on the years to come."""
    expectancy = outlook.expectancy(fit, year, closure)
    sections: _Sections = {"Forecasts": outlook.forecasts(fit, horizon, seed)}
    if expectancy is not None:
        sections["Life expectancy"] = outlook.life_tables(fit, year, closure, expectancy)
    if has_counts(fit.data) and not fit.data.personal and expectancy is not None:
        sections["People and deaths"] = outlook.people(fit, horizon, closure, seed)
    if fit.data.deaths.sizes["cause"] > 1:
        sections["Causes of death"] = causes_of_death(fit, horizon, closure, expectancy is not None)
    return of_expectancy(expectancy, year), sections


def _side_by_side(fits: GroupFit, horizon: int, seed: int) -> tuple[Iterable[Row], _Sections]:
    """`_outlook` for several populations."""
    try:
        comparison = Comparison.of(fits, horizon)
    except DataError as error:
        return [], {"Life expectancy": [f"{error} Write a report on each."]}
    return populations.answers(comparison), {
        "Forecasts": populations.forecasts(comparison, marks(fits)),
        "Life expectancy": populations.rankings(comparison),
        "Gaps": populations.gaps(comparison, marks(fits)),
        "What is shared": populations.sharing(representative(fits), comparison, seed),
    }


def _book(
    fit: Projection, choices: BookChoices
) -> tuple[PortfolioLoss | None, Capital | None, dict[str, pd.DataFrame], _Sections]:
    book = choices.policies
    if book is None:
        return None, None, {}, {}
    capital = None
    tables = {}
    shown: Iterable[Block] = [
        Note("Capital needs interest rates: give the report the option", Option("discount"), ".")
    ]
    if choices.curve is not None:
        capital = solvency_capital(
            fit, book, regime=choices.regime, risk_free=choices.risk_free, **choices.shared_options()
        )
        tables = choices.year_end.tables(capital)
        shown = outlook.capital(capital, choices.rates, tables)
    losses = portfolio_loss(fit, book, **choices.shared_options())
    return losses, capital, tables, {"Losses": outlook.losses(book, losses), "Capital": shown}


@shows_progress("Report")
def write_report(
    fit: Projection,
    path: str | os.PathLike[str],
    *,
    policies: Policies | Source | None = None,
    assumptions: AssumptionsSource = None,
    discount: Discount | None = None,
    year: int | None = None,
    valuation_date: Date | None = None,
    lapse: ByPolicyYear | None = None,
    events: EventsOption = "auto",
    closure: ClosureSource = "converging",
    pandemic: Pandemic | bool | None = None,
    extrapolate: bool = False,
    draws: int | None = None,
    regime: str | None = None,
    risk_free: Discount | None = None,
    confidence: float = 0.75,
    previous: Capital | Liabilities | None = None,
    horizon: int = 20,
    backtest: bool = True,
    title: str = TITLE,
    seed: int = 0,
    force: bool = False,
) -> None:
    """Write one self-contained HTML file: the answers and a verdict, then diagnostics and forecasts.

    Parameters
    ----------
    fit
        Any fit. That of several populations gives one report, with them side by side.
    path
        The HTML file to write.
    policies, assumptions, discount
        A book adds its losses, and a discount its capital too.
    year, valuation_date, lapse, events, closure, pandemic, extrapolate, draws
        As in `portfolio_loss` and `solvency_capital`. The ``closure`` serves the life tables too.
    regime, risk_free, confidence
        Of the risk margin, as in `solvency_capital`; and the level of IFRS 17's risk adjustment.
    previous
        The capital or the best estimate of an earlier valuation, which adds the analysis of change.
    horizon
        Years to forecast.
    backtest
        Refit the model without its last ten and five years, and score it beside the strongest classic model.
    title
        The report's heading.
    seed
        For the report's own simulations.
    force
        Replace even an input, or a file that is no report.

    Returns
    -------
    None
        The report is at ``path``.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> mp.write_report(fit, "report.html", horizon=5, backtest=False)
    """
    with protecting_inputs(force):
        files = {"policies": policies, "assumptions": assumptions, "discount": discount, "closure": closure}
        inputs = input_files(files | {"risk free": risk_free})
        book = None if policies is None else as_policies(policies)
        choices = read_choices(
            book,
            as_assumptions(assumptions, discount, lapse, pandemic, book.currency if book else None),
            closure=closure,
            year=year,
            valuation_date=valuation_date,
            events=events,
            extrapolate=extrapolate,
            draws=draws,
            regime=regime,
            risk_free=risk_free,
            year_end=YearEnd(confidence=confidence, previous=previous, inputs=inputs),
        )
        check_writable(path, REPORT)
        report = Report.of(fit, choices, horizon=horizon, backtest=backtest, seed=seed)
        report.write(path, title)


def read_choices(
    policies: Policies | Source | None,
    assumptions: AssumptionsSource,
    closure: ClosureSource = "converging",
    risk_free: Discount | None = None,
    **others: Any,
) -> BookChoices:
    """The ``others`` are the fields of `BookChoices` that name no file."""
    book = None if policies is None else as_policies(policies)
    currency = book.currency if book else None
    return BookChoices(
        policies=book,
        assumptions=as_assumptions(assumptions, currency=currency),
        closure=as_closure(closure),
        risk_free=None if risk_free is None else as_curve(risk_free, currency),
        **others,
    )
