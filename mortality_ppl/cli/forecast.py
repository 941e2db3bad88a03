"""mortality-ppl forecast."""

from typing import Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.long_term import LongTerm
from mortality_ppl.cli.output import (
    check_results,
    finish,
    heading,
    notes_in_flags,
    remarks,
    save_results,
    say,
    show_notes,
    show_table,
)
from mortality_ppl.cli.subjects import Cutting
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
    cutting: Cutting,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Forecast death rates with their bands.

    The population stays as it last was.
    """
    from mortality_ppl.common.seeds import choose_seed
    from mortality_ppl.report.tables import forecast_table

    span = o.span(years, "--years")
    check_results(out, fit, long_term.file)
    model = cutting.apply(long_term.load(fit, population))
    next_year = populations.next_year(model)
    first, last = span or (next_year, next_year + 9)
    if last is None or last < first:
        raise BadParameter("give a first and a later last year", param_hint="--years")
    model = model if draws is None else model.thin(draws)
    seed = choose_seed(seed)
    facts: dict[str, Any] = {}

    def table_of(one: Any) -> Any:
        # An xarray result keeps its notes as plain text, without their wording in flags.
        with collecting() as said:
            result = mp.forecast_rates(
                one,
                range(first, last + 1),
                level=level,
                causes=o.causes(causes),
                growth=growth,
                exact=exact,
                seed=seed,
            )
        facts.update({name: result.attrs[name] for name in ("level", "growth", "causes", "seed")})
        found = forecast_table(result)
        found.attrs["notes"] = list(said)
        return found

    table = populations.table_of_each(model, table_of)
    notes = notes_in_flags(model, table)
    simulated = populations.is_simulated(model)
    if not quiet:
        title = f"Deaths per 1,000 in {last}, with {100 * level:g}% bands"
        heading(title, simulated, model.convergence.converged)
        show_table(1000 * table.xs(last, level="year")[["mean", "lower", "median", "upper"]], ",.3f")
        say(f"{model.draws:,} draws; seed {seed}.")
        show_notes(notes, model.convergence)
    facts |= remarks(simulated, model.convergence, notes)
    save_results(table, facts, out, quiet)
    finish(model.convergence, quiet=quiet)
