"""The diagnostic report, from a fit to a file."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, cast

import pandas as pd

from mortality_ppl.common.files import atomic_write, check_writable
from mortality_ppl.common.seeds import choose_seed
from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.container.withheld import has_counts
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.single_ages import Closure
from mortality_ppl.insurance.capital.solvency import Capital, solvency_capital
from mortality_ppl.insurance.losses.aggregation import Deaths
from mortality_ppl.insurance.losses.pandemic import Pandemic
from mortality_ppl.insurance.losses.portfolio import PortfolioLoss, portfolio_loss
from mortality_ppl.insurance.valuation.contracts import Lapse
from mortality_ppl.insurance.valuation.dating import Date
from mortality_ppl.insurance.valuation.discount import Discount, as_rates, discount_factors
from mortality_ppl.notes import Note, Option, collecting
from mortality_ppl.report import diagnostics, outlook
from mortality_ppl.report.answers import answers
from mortality_ppl.report.document import Block, render
from mortality_ppl.report.hindsight import Hindsight
from mortality_ppl.report.verdict import Verdict, judge
from mortality_ppl.validation.checks import validate
from mortality_ppl.validation.excess import has_excess
from mortality_ppl.validation.result import Check

type _Sections = dict[str, Iterable[Block]]

_TITLE = "Mortality model report"
_NO_DATA = ["The fit was saved without its data, which this section needs."]


def write_report(
    fit: Projection,
    path: str | os.PathLike[str],
    *,
    policies: Policies | Source | None = None,
    discount: Discount | None = None,
    year: int | None = None,
    valuation_date: Date | None = None,
    lapse: Lapse = 0.0,
    events: Deaths = "auto",
    closure: Closure = "converging",
    pandemic: Pandemic | bool | None = None,
    extrapolate: bool = False,
    draws: int | None = None,
    horizon: int = 20,
    backtest: bool = True,
    title: str = _TITLE,
    seed: int = 0,
) -> None:
    """Write one self-contained HTML file: the answers and a verdict, then diagnostics and forecasts.

    Parameters
    ----------
    policies, discount
        A book adds its losses, and a discount its capital too. The options from ``year`` to ``draws``
        are passed on to `portfolio_loss` and `solvency_capital`.
    horizon
        Years to forecast.
    backtest
        Refit the model without its last ten and five years, and score it beside the strongest classic model.
    seed
        For the report's own simulations.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(200, seed=1)
    >>> mp.write_report(fit, "report.html", horizon=5, backtest=False)
    """
    check_writable(path)
    options: dict[str, Any] = {
        "year": year,
        "valuation_date": valuation_date,
        "lapse": lapse,
        "events": events,
    }
    options |= {"closure": closure, "pandemic": pandemic, "extrapolate": extrapolate, "draws": draws}
    Report.of(fit, policies, discount, options, horizon=horizon, backtest=backtest, seed=seed).write(
        path, title
    )


@dataclass(frozen=True, eq=False)
class Report:
    fit: Projection
    verdict: Verdict
    answers: pd.DataFrame
    sections: dict[str, list[Block]]
    losses: PortfolioLoss | None
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        fit: Projection,
        policies: Policies | Source | None,
        discount: Discount | None,
        options: dict[str, Any],
        *,
        horizon: int = 20,
        backtest: bool = True,
        seed: int = 0,
    ) -> Report:
        """``options`` are those of `portfolio_loss` and `solvency_capital`."""
        if not isinstance(fit, Projection):
            raise TypeError(f"a report needs a fit, not a {type(fit).__name__}")
        if policies is None and (
            discount is not None or options.get("year") or options.get("valuation_date")
        ):
            raise ValueError("discount and year are for valuing a book: give the policies too")
        if not isinstance(horizon, int) or not 1 <= horizon <= 200:
            raise ValueError(f"horizon must be a whole number of years from 1 to 200, not {horizon!r}")
        seed = choose_seed(seed)
        with collecting(fit, policies, discount) as notes:
            fit.convergence.warn()
            # The book comes first, as the likeliest to be refused.
            losses, capital, book = (
                (None, None, {}) if policies is None else _book(fit, as_policies(policies), discount, options)
            )
            checks, checked = _checks(cast(Fit, fit), seed) if fit.checkable else ({}, {})
            hindsight = Hindsight.of(fit, seed) if backtest else None
            expectancy = outlook.expectancy(fit, options.get("closure", "converging"))
            parts = {
                "Data and model": diagnostics.specification(fit, seed),
                "Convergence": diagnostics.convergence(fit),
                **checked,
                **({"Backtest": hindsight.blocks()} if hindsight else {}),
                "Forecasts": outlook.forecasts(fit, horizon, seed, expectancy),
                **book,
            }
            sections = {name: list(blocks) for name, blocks in parts.items()}
            found = answers(fit.next_year, expectancy, hindsight, losses, capital)
        return cls(fit, judge(fit, checks, list(notes)), found, sections, losses, tuple(notes))

    def write(
        self, path: str | os.PathLike[str], title: str = _TITLE, worded: Callable[[object], str] = str
    ) -> None:
        """``worded`` may give the remedies as flags of the command line."""
        page = render(
            title=title,
            verdict=self.verdict,
            answers=self.answers,
            sections=self.sections,
            converged=self.fit.convergence.converged,
            simulated=self.fit.data.simulated,
            worded=worded,
        )
        with atomic_write(path) as temporary:
            temporary.write_text(page, encoding="utf-8")


def _checks(fit: Fit, seed: int) -> tuple[dict[str, Check], _Sections]:
    sections: _Sections = {"Prior and posterior": diagnostics.estimates(fit, seed)}
    if not has_counts(fit.data):
        return {}, sections | {"Predictive checks": _NO_DATA, "Validation tests": _NO_DATA}
    checks = validate(fit, seed=seed)
    if has_excess(fit):
        sections["Excess deaths"] = diagnostics.excess(fit)
    sections["Predictive checks"] = diagnostics.predictive_checks(fit, seed)
    return checks, sections | {"Validation tests": diagnostics.validation(checks)}


def _book(
    fit: Projection, book: Policies, discount: Discount | None, options: dict[str, Any]
) -> tuple[PortfolioLoss, Capital | None, _Sections]:
    capital = None
    shown: Iterable[Block] = [
        Note("Capital needs interest rates: give the report the option", Option("discount"), ".")
    ]
    if discount is not None:
        discount = as_rates(discount)
        capital = solvency_capital(fit, book, discount=discount, **options)
        first = f"{100 * (1 / discount_factors(discount, 1)[1] - 1):.4g}%"
        shown = outlook.capital(
            capital,
            f"at a flat {first}" if isinstance(discount, Real) else f"on a curve that starts at {first}",
        )
    losses = portfolio_loss(fit, book, **options)
    return losses, capital, {"Losses": outlook.losses(book, losses), "Capital": shown}
