"""The diagnostic report, from a fit to a file."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mortality_ppl.common.files import atomic_write, check_writable, protecting_inputs, without_folders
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
from mortality_ppl.fitting.populations import JointFit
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
from mortality_ppl.notes import Note, Option, collecting
from mortality_ppl.plots.labels import text_in_words
from mortality_ppl.plots.style import leading, marks
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.closure import Closure
from mortality_ppl.projection.given import ClosureSource, as_closure
from mortality_ppl.projection.single_ages import resting_on
from mortality_ppl.report import diagnostics, outlook, populations
from mortality_ppl.report.backtest import Hindsight
from mortality_ppl.report.causes import causes_of_death, excess
from mortality_ppl.report.diagnostics import components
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
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        fit: Projection | JointFit,
        choices: BookChoices,
        *,
        horizon: int = 20,
        backtest: bool = True,
        seed: int = 0,
        other_process: Executor | None = None,
    ) -> Report:
        """An ``other_process`` backtests one population while this one values the book."""
        if not isinstance(fit, Projection | JointFit):
            raise TypeError(f"a report needs a fit, not a {type(fit).__name__}")
        check_horizon(horizon)
        seed = choose_seed(seed)
        if isinstance(fit, JointFit):
            return cls._of_populations(fit, choices, horizon, backtest, seed)
        with collecting(fit, choices.policies, choices.curve, choices.closure) as notes:
            fit.convergence.warn()
            pending = other_process.submit(Hindsight.of, fit, seed) if backtest and other_process else None
            # The book comes first, as the likeliest to be refused.
            losses, capital, book = _book(fit, choices)
            checks, checked = _checks(cast(Fit, fit), seed) if fit.checkable else ({}, {})
            hindsight = None
            if backtest:
                hindsight = pending.result() if pending else Hindsight.of(fit, seed)
            year = max(losses.year, fit.next_year) if losses and losses.valuation_date else fit.next_year
            expectancy = outlook.expectancy(fit, year, choices.closure)
            judged = choices.judged(fit)
            added = getattr(fit.model, "components", ())
            parts = {
                "Data and model": diagnostics.specification(fit, seed),
                "Convergence": diagnostics.convergence(judged),
                **checked,
                **({"Added components": components(cast(Fit, fit), horizon)} if added else {}),
                **({"Backtest": hindsight.blocks()} if hindsight else {}),
                "Forecasts": outlook.forecasts(fit, horizon, seed),
                **_demography(fit, year, horizon, choices.closure, expectancy),
                **book,
            }
            sections = {name: list(blocks) for name, blocks in parts.items()}
            found = answers(of_expectancy(expectancy, year), hindsight, losses, capital, choices.rates)
        verdict = judge(judged, checks, list(notes), hindsight.doubts() if hindsight else ())
        return cls(judged, _subject(fit, choices), verdict, found, sections, losses, tuple(notes))

    @classmethod
    def _of_populations(
        cls, fits: JointFit, choices: BookChoices, horizon: int, backtest: bool, seed: int
    ) -> Report:
        member = choices.judged(leading(fits))
        with collecting(fits, choices.policies, choices.curve, choices.closure) as notes:
            fits.convergence.warn()
            losses, capital, book = _book(fits, choices)
            rows, compared = _compared(fits, horizon, seed)
            checks, checked = _joint_checks(fits, seed)
            hindsight = Hindsight.of_populations(fits, seed) if backtest else None
            parts = {
                **compared,
                **({"Backtest": hindsight.blocks()} if hindsight else {}),
                **book,
                "Data and model": populations.specification(fits, seed),
                "Convergence": diagnostics.convergence(member),
                **checked,
            }
            sections = {name: list(blocks) for name, blocks in parts.items()}
            found = answers(rows, hindsight, losses, capital, choices.rates)
        verdict = judge(member, checks, list(notes), hindsight.doubts() if hindsight else ())
        subject = _subject(member, choices, count=len(fits))
        return cls(member, subject, verdict, found, sections, losses, tuple(notes))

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


def _subject(fit: Projection, choices: BookChoices, count: int = 1) -> str:
    """What the report is about, for a reader who has only its first page."""
    data = fit.data
    years = data.deaths["year"].values
    sexes = " and ".join(f"{sex}s" for sex in data.deaths["sex"].values)
    starts, widths = age_groups(data)
    last = "and over" if np.isinf(widths[-1]) else f"to {starts[-1] + widths[-1] - 1:.0f}"
    ages = f"{starts[0]} {last}"
    text = f"The model is fitted to the deaths of {sexes} aged {ages}, from {years[0]} to {years[-1]}"
    if count > 1:
        text += f", in {count} populations"
    if data.deaths.sizes["cause"] > 1:
        text += f", by {data.deaths.sizes['cause']} causes"
    if choices.policies is None:
        return f"{text}."
    policies = choices.policies.table["count"].sum()
    return f"{text}. It values a book of {policies:,.0f} policies, in the book's own currency."


def _demography(
    fit: Projection, year: int, horizon: int, closure: Closure, expectancy: pd.DataFrame | None
) -> _Sections:
    sections: _Sections = {}
    if expectancy is not None:
        sections["Life expectancy"] = outlook.life_tables(fit, year, closure, expectancy)
    if fit.data.deaths.sizes["cause"] > 1:
        sections["Causes of death"] = causes_of_death(fit, horizon, closure, expectancy is not None)
    return sections


def _checks(fit: Fit, seed: int) -> tuple[dict[str, Check], _Sections]:
    sections: _Sections = {"Prior and posterior": diagnostics.estimates(fit, seed)}
    if not has_counts(fit.data):
        return {}, sections | {"Predictive checks": _NO_DATA, "Validation tests": _NO_DATA}
    checks = validate(fit, seed=seed)
    if has_excess(fit):
        sections["Excess deaths"] = excess(fit, seed)
    sections["Predictive checks"] = diagnostics.predictive_checks(fit, seed)
    return checks, sections | {"Validation tests": diagnostics.validation(checks)}


def _joint_checks(fits: JointFit, seed: int) -> tuple[dict[str, Check], _Sections]:
    if not leading(fits).checkable:
        return {}, {}
    if not has_counts(leading(fits).data):
        return {}, {"Validation tests": _NO_DATA}
    checks = populations.joint_checks(fits, seed)
    return checks, {"Validation tests": populations.validation(fits, checks)}


def _compared(fits: JointFit, horizon: int, seed: int) -> tuple[Iterable[Row], _Sections]:
    try:
        comparison = Comparison.of(fits, horizon)
    except DataError as error:
        return [], {"Life expectancy": [f"{error} Write a report on each."]}
    member = leading(fits)
    return populations.answers(comparison), {
        "Life expectancy": populations.rankings(comparison),
        "Forecasts": populations.forecasts(comparison, marks(member)),
        "Gaps": populations.gaps(comparison, marks(member)),
        "What is shared": populations.sharing(member, comparison, seed),
    }


def _book(
    fit: Projection | JointFit, choices: BookChoices
) -> tuple[PortfolioLoss | None, Capital | None, _Sections]:
    book = choices.policies
    if book is None:
        return None, None, {}
    capital = None
    shown: Iterable[Block] = [
        Note("Capital needs interest rates: give the report the option", Option("discount"), ".")
    ]
    if choices.curve is not None:
        capital = solvency_capital(
            fit, book, regime=choices.regime, risk_free=choices.risk_free, **choices.shared_options()
        )
        shown = outlook.capital(capital, choices.rates, choices.year_end.tables(capital))
    losses = portfolio_loss(fit, book, **choices.shared_options())
    return losses, capital, {"Losses": outlook.losses(book, losses), "Capital": shown}


# --------------------
# The report's door: its files become objects here, once.


def write_report(
    fit: Projection | JointFit,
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
    previous: Capital | None = None,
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
        That of several populations gives one report, with them side by side.
    policies, assumptions, discount
        A book adds its losses, and a discount its capital too. The options from ``year`` to ``draws``
        are passed on to `portfolio_loss` and `solvency_capital`.
    regime, risk_free, confidence
        Of the risk margin, as in `solvency_capital`; and the level of IFRS 17's risk adjustment.
    previous
        The capital of an earlier valuation, which adds the analysis of change.
    horizon
        Years to forecast.
    backtest
        Refit the model without its last ten and five years, and score it beside the strongest classic model.
    seed
        For the report's own simulations.
    force
        Replace even an input, or a file that is no report.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(200, seed=1)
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
