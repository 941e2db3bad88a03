"""mortality-ppl report."""

from pathlib import Path
from typing import Annotated

from typer import Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.output import check_output, finish, say


def report(
    fit: o.SavedFit,
    *,
    out: Annotated[Path, Option(help="The HTML file to write.")] = Path("report.html"),
    policies: Annotated[Path | None, Option(help="A book, whose losses are added.")] = None,
    discount: Annotated[str | None, Option(help=f"Adds the book's capital. {o.DISCOUNT_HELP}")] = None,
    country: o.Country = None,
    volatility_adjustment: o.Adjustment = False,
    year: o.Year = None,
    extrapolate: o.Extrapolate = False,
    draws: o.Draws = None,
    horizon: Annotated[int, Option(min=1, help="Years to forecast.")] = 20,
    title: Annotated[str, Option(help="The report's heading.")] = "Mortality model report",
    seed: Annotated[int, Option(min=0, help="For the report's own simulations.")] = 0,
    quiet: o.Quiet = False,
    columns: o.Columns = None,
    recode: o.Recode = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Write one self-contained HTML file with a verdict, diagnostics, forecasts and a book's risk."""
    check_output(out, fit, policies, None if discount is None else Path(discount))
    reading = o.reading(columns, recode, decimal, encoding, sheet)
    book = None if policies is None else mp.read_policies(policies, **reading)
    rates = None if discount is None else o.discount(discount, country, volatility_adjustment, decimal)
    loaded = mp.load(fit)
    mp.write_report(
        loaded,
        out,
        policies=book,
        discount=rates,
        year=year,
        extrapolate=extrapolate,
        draws=draws,
        horizon=horizon,
        title=title,
        seed=seed,
    )
    if not quiet:
        say(f"Saved {out}.")
    finish(loaded.convergence, quiet=quiet)
