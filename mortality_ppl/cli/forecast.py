"""mortality-ppl forecast."""

from typing import Annotated

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.flags import in_flags
from mortality_ppl.cli.long_term import LongTerm
from mortality_ppl.cli.output import (
    check_results,
    finish,
    heading,
    remarks,
    save_results,
    say,
    show_notes,
    show_table,
)
from mortality_ppl.notes import collecting


def forecast(
    fit: o.SavedFit,
    *,
    out: o.Results = None,
    years: Annotated[str | None, Option(help="Such as 2020-2040. By default the next ten.")] = None,
    causes: Annotated[str | None, Option(help="Only these causes, with commas between.")] = None,
    level: o.Level = 0.9,
    growth: o.Growth = 0.0,
    exact: Annotated[bool, Option("--exact", help="Compute the bands by ecrp; slow.")] = False,
    draws: o.Draws = None,
    seed: o.Seed = None,
    long_term: LongTerm,
    quiet: o.Quiet = False,
) -> None:
    """Forecast death rates with their bands.

    The population stays as it last was.
    """
    from mortality_ppl.report.tables import forecast_table

    span = o.span(years, "--years")
    check_results(out, fit, long_term.file)
    model = long_term.load(fit)
    first, last = span or (model.next_year, model.next_year + 9)
    if last is None or last < first:
        raise BadParameter("give a first and a later last year", param_hint="--years")
    model = model if draws is None else model.thin(draws)
    # An xarray result keeps its notes as plain text, without their wording in flags.
    with collecting() as said:
        result = mp.forecast_rates(
            model,
            range(first, last + 1),
            level=level,
            causes=o.causes(causes),
            growth=growth,
            exact=exact,
            seed=seed,
        )
    table, notes = forecast_table(result), [in_flags(text) for text in said]
    if not quiet:
        heading(
            f"Deaths per 1,000 in {last}, with {100 * level:g}% bands",
            model.data.simulated,
            model.convergence.converged,
        )
        show_table(1000 * table.loc[last, ["mean", "lower", "median", "upper"]], ",.3f")
        say(f"{model.draws:,} draws; seed {result.attrs['seed']}.")
        show_notes(notes, model.convergence)
    facts = {name: result.attrs[name] for name in ("level", "growth", "causes", "seed")}
    facts |= remarks(model.data.simulated, model.convergence, notes)
    save_results(table, facts, out, quiet)
    finish(model.convergence, quiet=quiet)
