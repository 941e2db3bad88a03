"""mortality-ppl scr."""

from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.book_groups import BookReading, CurveChoice, TableChoice, Valuing
from mortality_ppl.cli.long_term import LongTerm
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
from mortality_ppl.cli.subjects import Cutting
from mortality_ppl.cli.year_end import Margins, Previous, input_paths

_SHOWN = ("risk_adjustment", "sensitivities", "analysis_of_change")


def scr(
    fit: o.Basis,
    policies: o.Book,
    *,
    discount: Annotated[str | None, Option(help=o.DISCOUNT_HELP)] = None,
    out: o.Results = None,
    by: Annotated[str | None, Option(help="Split the SCR by product, sex, age or group.")] = None,
    curve: CurveChoice,
    assets: Annotated[float, Option(help="The nominal of the one-year bond.")] = 0.0,
    coupon: Annotated[float | None, Option(help="The bond's; by default the one-year rate.")] = None,
    valuing: Valuing,
    margins: Margins,
    sensitivities: Annotated[
        bool, Option("--sensitivities", help="Add them. A workbook always has them.")
    ] = False,
    previous: Previous,
    unit: o.Unit = None,
    draws: o.Draws = None,
    long_term: LongTerm,
    cutting: Cutting,
    population: o.Population = None,
    quiet: o.Quiet = False,
    reading: BookReading,
    life_table: TableChoice,
) -> None:
    """Give the technical provisions and the Solvency II capital."""
    from mortality_ppl.data.container.policies import group_labels
    from mortality_ppl.insurance.valuation.dating import at_date
    from mortality_ppl.report.provenance import input_files
    from mortality_ppl.report.year_end import TITLES, YearEnd

    paths = input_paths(valuing, long_term, margins, previous, fit=fit, policies=policies, discount=discount)
    if life_table.improvement:
        paths["improvement"] = Path(life_table.improvement)
    check_results(out, *paths.values())
    book = reading.read_policies(policies)
    arguments = valuing.arguments(
        population, None if discount is None else curve.read(discount, reading.decimal, book.currency)
    )
    if arguments["assumptions"].discount is None:
        raise BadParameter("give it, or --assumptions with a discount", param_hint="--discount")
    if by is not None:
        group_labels(book, by)  # before the work
    basis = cutting.apply(life_table.open(fit, long_term, population))
    earlier = previous.open_fit(life_table, population) or basis
    year_end = YearEnd(
        confidence=margins.confidence,
        sensitivities=sensitivities or (out is not None and out.suffix.lower() == ".xlsx"),
        previous=previous.capital(earlier, book, arguments | {"draws": draws}, curve, reading),
        inputs=input_files(paths),
    )
    capital = mp.solvency_capital(
        basis,
        book,
        assets=assets,
        coupon=coupon,
        **arguments,
        **margins.arguments(curve, reading, book.currency),
        unit=unit,
        draws=draws,
        progress=show_progress(quiet),
    )
    table = capital.summary()
    verdict = year_end.verdict(capital.convergence)
    more = year_end.tables(capital)
    notes = notes_in_flags(capital, table, *more.values())
    if by is not None:
        parts = capital.contributions(by)
        notes = notes_in_flags(capital, table, *more.values(), parts)
        for label, part in parts.iloc[:, 0].items():
            table.loc[f"{capital.name} from {by} {label}"] = part
    if not quiet:
        say_without_notes(book)
        title = f"Capital {at_date(capital.valuation_date)}, in the currency of the policies"
        heading(title, capital.simulated, verdict.converged)
        show_table(table, money_format(capital.distribution.std()))
        for name in _SHOWN:
            if name in more:
                heading(TITLES[name], capital.simulated, verdict.converged)
                show_table(more[name], money_format(capital.distribution.std()))
        show_notes(notes, verdict)
    facts: dict[str, Any] = {
        "year": capital.year,
        "valuation_date": capital.valuation_date and str(capital.valuation_date),
        "events": capital.events,
        "scr": capital.scr if capital.is_scr else None,
        "regime": capital.regime,
        "view": capital.view,
        "draws": capital.draws,
        "unit": capital.distribution.unit,
    }
    save_results(table, facts | remarks(capital.simulated, verdict, notes), out, quiet, more)
    finish(verdict, quiet=quiet)
