"""The report's door: its files become objects here, once."""

from __future__ import annotations

import os
from typing import Any

from mortality_ppl.common.files import check_writable, protecting_inputs
from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.fitting.populations import JointFit
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.inputs import ClosureSource, as_closure
from mortality_ppl.insurance.capital.result import Capital
from mortality_ppl.insurance.losses.aggregation import Deaths
from mortality_ppl.insurance.valuation.assumptions import Lapse
from mortality_ppl.insurance.valuation.dating import Date
from mortality_ppl.insurance.valuation.inputs import (
    NO_LAPSE,
    AssumptionsSource,
    Discount,
    as_assumptions,
    as_curve,
)
from mortality_ppl.insurance.valuation.pandemic import Pandemic
from mortality_ppl.report.compose import TITLE, BookChoices, Report
from mortality_ppl.report.document import REPORT
from mortality_ppl.report.provenance import input_files
from mortality_ppl.report.year_end import YearEnd


def write_report(
    fit: Projection | JointFit,
    path: str | os.PathLike[str],
    *,
    policies: Policies | Source | None = None,
    assumptions: AssumptionsSource = None,
    discount: Discount | None = None,
    year: int | None = None,
    valuation_date: Date | None = None,
    lapse: Lapse = NO_LAPSE,
    events: Deaths = "auto",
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
