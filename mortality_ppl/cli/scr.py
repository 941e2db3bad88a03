"""mortality-ppl scr."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.output import (
    check_results,
    finish,
    heading,
    money_format,
    save_results,
    say,
    show_progress,
    show_table,
)


class Closure(StrEnum):
    KANNISTO = "kannisto"
    CONSTANT = "constant"


def scr(
    fit: o.SavedFit,
    policies: o.Book,
    *,
    discount: Annotated[str, Option(help=o.DISCOUNT_HELP)],
    year: o.Year = None,
    out: o.Results = None,
    by: Annotated[str | None, Option(help="Split the SCR by product, sex, age or group.")] = None,
    country: o.Country = None,
    volatility_adjustment: o.Adjustment = False,
    assets: Annotated[float, Option(help="The nominal of the one-year bond.")] = 0.0,
    coupon: Annotated[float | None, Option(help="The bond's; by default the one-year rate.")] = None,
    closure: Annotated[Closure, Option(help="Mortality above the fitted ages.")] = Closure.KANNISTO,
    extrapolate: o.Extrapolate = False,
    unit: o.Unit = None,
    draws: o.Draws = None,
    quiet: o.Quiet = False,
    columns: o.Columns = None,
    recode: o.Recode = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Compute the best estimate and the Solvency II capital for mortality and longevity risk."""
    from mortality_ppl.report.results import caveats

    check_results(out, fit, policies, Path(discount))
    book = mp.read_policies(policies, **o.reading(columns, recode, decimal, encoding, sheet))
    if by is not None:
        book._labels(by)  # before the work
    capital = mp.solvency_capital(
        mp.load(fit),
        book,
        year,
        discount=o.discount(discount, country, volatility_adjustment, decimal),
        assets=assets,
        coupon=coupon,
        closure=closure.value,
        extrapolate=extrapolate,
        unit=unit,
        draws=draws,
        progress=show_progress(quiet),
    )
    table = capital.summary()
    if by is not None:
        for label, part in capital.contributions(by)["scr"].items():
            table.loc[f"SCR from {by} {label}"] = part
    if not quiet:
        say(book)
        title = f"Capital for {capital.year}, in the currency of the policies"
        heading(title, capital.simulated, capital.convergence.converged)
        show_table(table, money_format(capital.distribution.std()))
        say("\n".join(capital.notes))
    facts: dict[str, Any] = {
        "year": capital.year,
        "scr": capital.scr,
        "view": capital.view,
        "draws": capital.draws,
    }
    facts |= {"unit": capital.distribution.unit, **caveats(capital.simulated, capital.convergence)}
    save_results(table, {**facts, "notes": list(capital.notes)}, out, quiet)
    finish(capital.convergence, quiet=quiet)
