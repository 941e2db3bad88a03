"""The diagnostic report, from a fit to a file."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any, cast

from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.container.withheld import has_counts
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.files import atomic_write, check_writable
from mortality_ppl.forecast.single_ages import Closure
from mortality_ppl.inference.fit import Fit
from mortality_ppl.insurance.aggregation import Deaths
from mortality_ppl.insurance.capital import solvency_capital
from mortality_ppl.insurance.contracts import Lapse
from mortality_ppl.insurance.dating import Date
from mortality_ppl.insurance.discount import Discount, as_rates, discount_factors
from mortality_ppl.insurance.losses import portfolio_loss
from mortality_ppl.insurance.pandemic import Pandemic
from mortality_ppl.notes import Note, collecting, in_flags
from mortality_ppl.projection.base import Projection
from mortality_ppl.report import diagnostics, outlook
from mortality_ppl.report.document import Block, render
from mortality_ppl.report.hindsight import Hindsight
from mortality_ppl.report.verdict import judge
from mortality_ppl.seeds import choose_seed
from mortality_ppl.validation.checks import validate
from mortality_ppl.validation.excess import has_excess
from mortality_ppl.validation.result import Check

type _Sections = dict[str, Iterable[Block]]

_NO_DATA = ["The fit was saved without its data, which this section needs."]
_wording: ContextVar[Callable[[object], str]] = ContextVar("wording", default=str)


@contextmanager
def flag_wording() -> Iterator[None]:
    """Reports that are written in this block give their remedies as flags of the command line."""
    token = _wording.set(in_flags)
    try:
        yield
    finally:
        _wording.reset(token)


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
    title: str = "Mortality model report",
    seed: int = 0,
) -> None:
    """Write one self-contained HTML file: a verdict, then the fit's diagnostics and forecasts.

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
    """
    if not isinstance(fit, Projection):
        raise TypeError(f"a report needs a fit, not a {type(fit).__name__}")
    if policies is None and (discount is not None or year is not None or valuation_date is not None):
        raise ValueError("discount and year are for valuing a book: give the policies too")
    if not isinstance(horizon, int) or not 1 <= horizon <= 200:
        raise ValueError(f"horizon must be a whole number of years from 1 to 200, not {horizon!r}")
    check_writable(path)
    seed = choose_seed(seed)
    with collecting(fit, policies, discount) as notes:
        fit.convergence.warn()
        # The book comes first, as the likeliest to be refused.
        options: dict[str, Any] = {
            "pandemic": pandemic,
            "extrapolate": extrapolate,
            "draws": draws,
            "closure": closure,
        }
        options |= {"valuation_date": valuation_date, "lapse": lapse, "events": events}
        book = {} if policies is None else _book(fit, as_policies(policies), discount, year, options)
        checks, checked = _checks(cast(Fit, fit), seed) if fit.checkable else ({}, {})
        parts = {
            "Data and model": diagnostics.specification(fit, seed),
            "Convergence": diagnostics.convergence(fit),
            **checked,
            **({"Backtest": Hindsight.of(fit, seed).blocks()} if backtest else {}),
            "Forecasts": outlook.forecasts(fit, horizon, seed),
            **book,
        }
        sections = {name: list(blocks) for name, blocks in parts.items()}
    page = render(
        title=title,
        verdict=judge(fit, checks, list(notes)),
        sections=sections,
        converged=fit.convergence.converged,
        simulated=fit.data.simulated,
        worded=_wording.get(),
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
    fit: Projection,
    book: Policies,
    discount: Discount | None,
    year: int | None,
    options: dict[str, Any],
) -> dict[str, Iterable[Block]]:
    capital: Iterable[Block] = [
        Note("Capital needs interest rates: give the report", python="a discount.", shell="--discount.")
    ]
    if discount is not None:
        discount = as_rates(discount)
        result = solvency_capital(fit, book, year, discount=discount, **options)
        first = 1 / discount_factors(discount, 1)[1] - 1
        rates = (
            f"at a flat {100 * first:.4g}%"
            if isinstance(discount, Real)
            else f"on a curve that starts at {100 * first:.4g}%"
        )
        capital = outlook.capital(result, rates)
    losses = portfolio_loss(fit, book, year, **options)
    return {"Losses": outlook.losses(book, losses), "Capital": capital}
