"""mortality-ppl scr."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.groups import CurveChoice, Reading
from mortality_ppl.cli.output import (
    check_results,
    finish,
    heading,
    money_format,
    notes_in_flags,
    remarks,
    save_results,
    say_without_notes,
    show_notes,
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
    curve: CurveChoice,
    assets: Annotated[float, Option(help="The nominal of the one-year bond.")] = 0.0,
    coupon: Annotated[float | None, Option(help="The bond's; by default the one-year rate.")] = None,
    closure: Annotated[Closure, Option(help="Mortality above the fitted ages.")] = Closure.KANNISTO,
    pandemic: o.Pandemic = None,
    extrapolate: o.Extrapolate = False,
    unit: o.Unit = None,
    draws: o.Draws = None,
    quiet: o.Quiet = False,
    reading: Reading,
) -> None:
    """Compute the best estimate and the Solvency II capital for mortality and longevity risk."""
    from mortality_ppl.data.container.policies import group_labels

    check_results(out, fit, policies, Path(discount))
    book = reading.read_policies(policies)
    if by is not None:
        group_labels(book, by)  # before the work
    capital = mp.solvency_capital(
        mp.load(fit),
        book,
        year,
        discount=curve.read(discount, reading.decimal),
        assets=assets,
        coupon=coupon,
        closure=closure.value,
        pandemic=o.pandemic(pandemic),
        extrapolate=extrapolate,
        unit=unit,
        draws=draws,
        progress=show_progress(quiet),
    )
    table = capital.summary()
    notes = notes_in_flags(capital, table)
    if by is not None:
        parts = capital.contributions(by)
        notes = notes_in_flags(capital, table, parts)
        for label, part in parts["scr"].items():
            table.loc[f"SCR from {by} {label}"] = part
    if not quiet:
        say_without_notes(book)
        title = f"Capital for {capital.year}, in the currency of the policies"
        heading(title, capital.simulated, capital.convergence.converged)
        show_table(table, money_format(capital.distribution.std()))
        show_notes(notes, capital.convergence)
    facts: dict[str, Any] = {
        "year": capital.year,
        "scr": capital.scr,
        "view": capital.view,
        "draws": capital.draws,
        "unit": capital.distribution.unit,
    }
    save_results(table, facts | remarks(capital.simulated, capital.convergence, notes), out, quiet)
    finish(capital.convergence, quiet=quiet)
