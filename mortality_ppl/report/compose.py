"""The diagnostic report, from a fit to a file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from numbers import Real

from ecrp import ApproximationWarning
from mortality_ppl.data.reading import Source
from mortality_ppl.errors import ConvergenceWarning, DataWarning, ForecastWarning, warn
from mortality_ppl.files import atomic_write, check_writable
from mortality_ppl.inference.fit import Fit
from mortality_ppl.inference.settings import choose_seed
from mortality_ppl.insurance.capital import solvency_capital
from mortality_ppl.insurance.discount import Discount, as_rates, discount_factors
from mortality_ppl.insurance.losses import portfolio_loss
from mortality_ppl.insurance.policies import Policies, as_policies
from mortality_ppl.report import diagnostics, outlook
from mortality_ppl.report.document import Block, render
from mortality_ppl.report.verdict import judge
from mortality_ppl.validation.checks import validate

_CAUTIONS = (DataWarning, ForecastWarning, ApproximationWarning)
_NO_DATA = ["The fit was saved without its data, which this section needs."]


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    policies: Policies | Source | None = None,
    discount: Discount | None = None,
    year: int | None = None,
    extrapolate: bool = False,
    draws: int | None = None,
    horizon: int = 20,
    title: str = "Mortality model report",
    seed: int = 0,
) -> None:
    """Write one self-contained HTML file: a verdict, then the fit's diagnostics and forecasts.

    Parameters
    ----------
    policies, discount
        A book adds its losses, and a discount its capital too. ``year``, ``extrapolate`` and ``draws`` are
        passed on to `portfolio_loss` and `solvency_capital`.
    horizon
        Years to forecast.
    seed
        For the report's own simulations.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"a report needs the fit of an AdditiveModel, not a {type(fit).__name__}")
    if policies is None and (discount is not None or year is not None):
        raise ValueError("discount and year are for valuing a book: give the policies too")
    if not isinstance(horizon, int) or not 1 <= horizon <= 200:
        raise ValueError(f"horizon must be a whole number of years from 1 to 200, not {horizon!r}")
    check_writable(path)
    seed, withheld = choose_seed(seed), fit.data._withheld
    with warnings.catch_warnings(record=True, action="always") as caught:
        # The book comes first, as the likeliest to be refused.
        book = (
            {} if policies is None else _book(fit, as_policies(policies), discount, year, extrapolate, draws)
        )
        checks = {} if withheld else validate(fit, seed=seed)
        parts: dict[str, Iterable[Block]] = {
            "Data and model": diagnostics.specification(fit, seed),
            "Convergence": diagnostics.convergence(fit),
            "Prior and posterior": diagnostics.estimates(fit, seed),
            "Predictive checks": _NO_DATA if withheld else diagnostics.predictive_checks(fit, seed),
            "Validation tests": _NO_DATA if withheld else diagnostics.validation(checks),
            "Forecasts": outlook.forecasts(fit, horizon, seed),
            **book,
        }
        sections = {name: list(blocks) for name, blocks in parts.items()}
    given = {str(warning.message): warning.category for warning in caught}
    page = render(
        title=title,
        verdict=judge(fit, checks, [text for text, kind in given.items() if issubclass(kind, _CAUTIONS)]),
        sections=sections,
        converged=fit.convergence.converged,
        simulated=fit.data.simulated,
    )
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
    for text, kind in given.items():
        if kind is not ConvergenceWarning:  # the baseline's would be taken for the fit's
            warn(text, kind)
    fit.convergence.warn()


def _book(
    fit: Fit,
    book: Policies,
    discount: Discount | None,
    year: int | None,
    extrapolate: bool,
    draws: int | None,
) -> dict[str, Iterable[Block]]:
    capital: Iterable[Block] = ["Capital needs interest rates: give the report a discount."]
    if discount is not None:
        discount = as_rates(discount)
        result = solvency_capital(fit, book, year, discount=discount, extrapolate=extrapolate, draws=draws)
        first = 1 / discount_factors(discount, 1)[1] - 1
        rates = (
            f"at a flat {100 * first:.4g}%"
            if isinstance(discount, Real)
            else f"on a curve that starts at {100 * first:.4g}%"
        )
        capital = outlook.capital(result, rates)
    losses = portfolio_loss(fit, book, year, extrapolate=extrapolate, draws=draws)
    return {"Losses": outlook.losses(book, losses), "Capital": capital}
