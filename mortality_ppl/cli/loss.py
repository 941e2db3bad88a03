"""mortality-ppl loss."""

from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.book_groups import BookReading, TableChoice, Valuing
from mortality_ppl.cli.long_term import LongTerm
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
from mortality_ppl.cli.subjects import Cutting

if TYPE_CHECKING:
    import pandas as pd

    from mortality_ppl.insurance.losses.result import PortfolioLoss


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
    valuing: Valuing,
    unit: o.Unit = None,
    draws: o.Draws = None,
    long_term: LongTerm,
    cutting: Cutting,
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
    check_results(out, fit, long_term.file, policies, valuing.assumptions)
    book = reading.read_policies(policies)
    run = partial(
        mp.portfolio_loss,
        cutting.apply(life_table.open(fit, long_term, population)),
        book,
        **valuing.arguments(population),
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
        show_losses(losses, table)
        if changed is not None:
            say(f"Scenario: {facts['assumed']}.")
        show_notes(notes, losses.convergence)
    save_results(table, facts | remarks(losses.simulated, losses.convergence, notes), out, quiet)
    finish(losses.convergence, quiet=quiet)


def show_losses(losses: "PortfolioLoss", table: "pd.DataFrame") -> None:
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
