"""The commands that value a book: loss and scr."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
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
    check_results,
    finish,
    heading,
    money_format,
    notes_in_flags,
    remarks,
    save_results,
    say,
    say_without_notes,
    show_notes,
    show_progress,
    show_table,
)
from mortality_ppl.cli.subjects import CutOptions

if TYPE_CHECKING:
    import pandas as pd

    from mortality_ppl.insurance.losses.portfolio import PortfolioLoss

_SHOWN = ("risk_adjustment", "sensitivities", "analysis_of_change")


def loss(
    fit: o.Basis,
    policies: o.Book,
    *,
    out: o.Results = None,
    scenario: Annotated[
        list[str] | None,
        Option(metavar="CAUSE=CHANGE", help="Such as neoplasms=-25% or all=1.1. Repeatable."),
    ] = None,
    excess: Annotated[float, Option(help="A pandemic: add this to every death probability.")] = 0.0,
    literal: Annotated[bool, Option("--literal", help="Apply the changes in full, not as factors.")] = False,
    valuation: ValuationOptions,
    unit: o.Unit = None,
    draws: o.Draws = None,
    long_term: LongTerm,
    cuts: CutOptions,
    population: o.Population = None,
    quiet: o.Quiet = False,
    reading: BookReading,
    life_table: TableChoice,
) -> None:
    """Give the distribution of one year's benefits.

    If the fit has not converged the results are marked so, and the exit code is 3.
    """
    from functools import partial

    from mortality_ppl.report.results import loss_facts

    changes = {cause: _multiple(text) for cause, text in o.pairs(scenario, "--scenario").items()}
    check_results(out, fit, long_term.file, policies, valuation.assumptions)
    book = reading.read_policies(policies)
    run = partial(
        mp.portfolio_loss,
        cuts.apply(life_table.open(fit, long_term, population)),
        book,
        **valuation.arguments(population),
        draws=draws,
        progress=show_progress(quiet),
    )
    changed = (
        run(unit=unit, scenario=mp.Scenario(changes, excess=excess, literal=literal))
        if changes or excess
        else None
    )
    losses = run(unit=unit)
    table, facts = losses.summary(), loss_facts(losses)
    notes = notes_in_flags(losses, table)
    if changed is not None:
        under_scenario = changed.summary()
        notes = notes_in_flags(losses, table, changed, under_scenario)
        table["scenario"] = under_scenario["predictive"]
        table["change"] = table["scenario"] - table["predictive"]
        facts["assumed"] = changed.describe_scenario()
    if not quiet:
        say_without_notes(book)
        _show_losses(losses, table)
        if changed is not None:
            say(f"Scenario: {facts['assumed']}.")
        show_notes(notes, losses.convergence)
    save_results(table, facts | remarks(losses.simulated, losses.convergence, notes), out, quiet)
    finish(losses.convergence, quiet=quiet)


def _show_losses(losses: "PortfolioLoss", table: "pd.DataFrame") -> None:
    from mortality_ppl.insurance.valuation.dating import year_from

    mixed = losses.predictive
    title = f"Benefits paid {year_from(losses.valuation_date)}, in the currency of the policies"
    heading(title, losses.simulated, losses.convergence.converged)
    show_table(table.dropna(axis="columns"), money_format(mixed.std()))
    if losses.draws > 1:
        say(f"Predictive includes parameter risk; 5%, 50% and 95% are taken over {losses.draws:,} draws.")
    else:
        say("One draw: these figures include no parameter risk.")
    say(
        f"Loss unit {mixed.unit:,.10g}; mass cut off {mixed.truncated_mass:.1g}; "
        f"variance added by rounding {mixed.rounding_variance:.3g}."
    )


def _multiple(text: str) -> float:
    try:
        if text.endswith("%") and text.startswith(("+", "-")):
            return 1 + float(text[:-1]) / 100
        if not text.startswith(("+", "-")):
            return float(text)
    except ValueError:
        pass
    raise BadParameter(
        f"{text!r} is neither a change such as -25% nor a multiple such as 0.75", param_hint="--scenario"
    )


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
    valuation: ValuationOptions,
    margins: Margins,
    sensitivities: Annotated[
        bool, Option("--sensitivities", help="Add them. A workbook always has them.")
    ] = False,
    previous: Previous,
    unit: o.Unit = None,
    draws: o.Draws = None,
    long_term: LongTerm,
    cuts: CutOptions,
    population: o.Population = None,
    quiet: o.Quiet = False,
    reading: BookReading,
    life_table: TableChoice,
) -> None:
    """Give the technical provisions and the Solvency II capital."""
    from mortality_ppl.data.policies import group_labels
    from mortality_ppl.insurance.valuation.dating import at_date
    from mortality_ppl.report.outlook import TITLES, YearEnd
    from mortality_ppl.report.results import capital_facts, input_files

    paths = input_paths(
        valuation, long_term, margins, previous, fit=fit, policies=policies, discount=discount
    )
    if life_table.improvement:
        paths["improvement"] = Path(life_table.improvement)
    check_results(out, *paths.values())
    book = reading.read_policies(policies)
    arguments = valuation.arguments(
        population, None if discount is None else curve.read(discount, reading.decimal, book.currency)
    )
    if arguments["assumptions"].discount is None:
        raise BadParameter("give it, or --assumptions with a discount", param_hint="--discount")
    if by is not None:
        group_labels(book, by)  # before the work
    basis = cuts.apply(life_table.open(fit, long_term, population))
    earlier = previous.open_fit(life_table, population) or basis
    year_end = YearEnd(
        confidence=margins.confidence,
        sensitivities=sensitivities or (out is not None and out.suffix.lower() == ".xlsx"),
        previous=previous.best_estimate(earlier, book, arguments | {"draws": draws}, curve, reading),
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
    save_results(table, capital_facts(capital) | remarks(capital.simulated, verdict, notes), out, quiet, more)
    finish(verdict, quiet=quiet)
