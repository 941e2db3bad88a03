"""The command report: one HTML page on a fit and a book."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.book_options import (
    BookReading,
    CurveChoice,
    Margins,
    Previous,
    TableChoice,
    ValuationOptions,
    input_paths,
)
from mortality_ppl.cli.model_options import LongTerm
from mortality_ppl.cli.output import (
    check_output,
    check_results,
    finish,
    heading,
    in_flags,
    notes_in_flags,
    remarks,
    save_results,
    say,
    show_answers,
    show_notes,
)

_MANY_CELLS = 5000  # from which the backtest takes longer than another process needs to start


def report(
    fit: o.SavedFit,
    *,
    out: Annotated[Path, Option(help="The HTML file to write.")] = Path("report.html"),
    policies: Annotated[Path | None, Option(help="A book, whose losses are added.")] = None,
    discount: Annotated[str | None, Option(help=f"Adds the book's capital. {o.DISCOUNT_HELP}")] = None,
    results: Annotated[
        Path | None, o.under(o.OUTPUT)("Also write the capital as scr does: .xlsx, .json or .csv.")
    ] = None,
    curve: CurveChoice,
    valuation: ValuationOptions,
    margins: Margins,
    previous: Previous,
    draws: o.Draws = None,
    horizon: Annotated[int, Option(min=1, help="Years to forecast.")] = 20,
    backtest: Annotated[bool, Option(help="Refit at two earlier years, and score that.")] = True,
    title: Annotated[str, Option(help="The report's heading.")] = "Mortality model report",
    seed: Annotated[int, Option(min=0, help="For the report's own simulations.")] = 0,
    long_term: LongTerm,
    population: o.Population = None,
    quiet: o.Quiet = False,
    reading: BookReading,
) -> None:
    """Write the HTML report on a fit, and perhaps a book."""
    import loky

    from mortality_ppl.projection.populations import representative
    from mortality_ppl.report.compose import Report, read_choices
    from mortality_ppl.report.document import REPORT
    from mortality_ppl.report.outlook import YearEnd
    from mortality_ppl.report.results import capital_facts, input_files

    paths = input_paths(
        valuation, long_term, margins, previous, fit=fit, policies=policies, discount=discount
    )
    check_output(out, REPORT, *paths.values())
    check_results(results, *paths.values())
    book = None if policies is None else reading.read_policies(policies)
    currency = None if book is None else book.currency
    rates = None if discount is None else curve.read(discount, reading.decimal, currency)
    loaded = long_term.load(fit, population)
    arguments: dict[str, Any] = valuation.arguments(population, rates) | {"draws": draws}
    for flag, given in (("--previous-date", previous.previous_date), ("--results", results)):
        if given and (book is None or arguments["assumptions"].discount is None):
            raise BadParameter(f"{flag} needs --policies and a discount")
    earlier = previous.open_fit(TableChoice(), population) or loaded
    year_end = YearEnd(
        confidence=margins.confidence,
        previous=previous.best_estimate(earlier, book, arguments, curve, reading),
        inputs=input_files(paths),
    )
    choices = read_choices(
        book, **arguments, **margins.arguments(curve, reading, currency), year_end=year_end
    )
    apart = backtest and loky.cpu_count() > 1 and representative(loaded).data.deaths.size >= _MANY_CELLS
    with loky.ProcessPoolExecutor(1) if apart else nullcontext() as other:
        made = Report.of(loaded, choices, horizon=horizon, backtest=backtest, seed=seed, other_process=other)
    made.write(out, title, in_flags)
    if not quiet:
        if len(made.answers):
            heading("The answers", populations.is_simulated(loaded), made.fit.convergence.converged)
            show_answers(made.answers)
        show_notes(map(in_flags, made.notes), made.fit.convergence)
        say(f"Saved {out}.")
    if results and (capital := made.capital):
        table = capital.summary()
        notes = notes_in_flags(capital, table, *made.tables.values())
        said = remarks(capital.simulated, year_end.verdict(capital.convergence), notes)
        save_results(table, capital_facts(capital) | said, results, quiet, made.tables)
    finish(made.fit.convergence, quiet=quiet)
