"""The command that projects a population and its deaths."""

from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.book_options import ClosureOptions
from mortality_ppl.cli.model_options import LongTerm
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
from mortality_ppl.cli.subjects import CutOptions

_YEARS = 25


def _number_or_file(text: str) -> Any:
    return Option(metavar="NUMBER|FILE", help=text)


def project(
    fit: o.SavedFit,
    *,
    out: o.Results = None,
    years: Annotated[str | None, Option(help="Such as 2030-2050. By default the next 25.")] = None,
    births: Annotated[str | None, _number_or_file("Births a year. By default as in the last year.")] = None,
    fertility: Annotated[Path | None, Option(help="Births per woman by age, in their place.")] = None,
    migration: Annotated[str | None, _number_or_file("Net arrivals a year. By default none.")] = None,
    people: Annotated[Path | None, Option(help="The population on 1 January after the data.")] = None,
    level: o.Level = 0.9,
    draws: o.Draws = None,
    seed: Annotated[int | None, Option(min=0, help="By default a fresh one, saved with the results.")] = None,
    long_term: LongTerm,
    cuts: CutOptions,
    closing: ClosureOptions,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Project the population, and its deaths by cause.

    The results have people, exposure and deaths by year, sex and five-year age group, with their totals.
    """
    from mortality_ppl.notes import collecting
    from mortality_ppl.projection.tables import people_table

    span = o.span(years, "--years")
    given = {
        "births": _given(births),
        "fertility": fertility,
        "migration": _given(migration),
        "population": people,
    }
    check_results(out, fit, long_term.file, *(x for x in given.values() if isinstance(x, Path)))
    model = cuts.apply(long_term.load(fit, population))
    next_year = populations.next_year(model)
    first, last = span or (next_year, next_year + _YEARS - 1)
    if last is None or last < first:
        raise BadParameter("give a first and a later last year", param_hint="--years")
    with collecting() as said:
        options: Any = given | {"closure": closing.for_fit(population), "draws": draws, "seed": seed}
        result = mp.project_population(model, range(first, last + 1), **options)
    table = people_table(result, level)
    table.attrs["notes"] = list(said)
    notes, simulated = notes_in_flags(model, table), populations.is_simulated(model)
    if not quiet:
        heading(f"People and deaths, with {100 * level:g}% intervals", simulated, model.convergence.converged)
        totals = table.xs(("all", "all", "all"), level=("sex", "age", "cause")).filter(regex="people|deaths")
        show_table(
            totals[totals.index.get_level_values("year").isin([first, *range(0, last, 10), last])], ",.0f"
        )
        if last > first:
            heading(f"The change in deaths from {first} to {last}", simulated, model.convergence.converged)
            show_table(mp.decompose_deaths(result, first, last).filter(regex="^[a-z]+$"), ",.0f")
        say(f"{result.sizes['chain'] * result.sizes['draw']:,} draws; seed {result.attrs['seed']}.")
        show_notes(notes, model.convergence)
    facts = {"level": level, "seed": result.attrs["seed"]} | remarks(simulated, model.convergence, notes)
    save_results(table, facts, out, quiet)
    finish(model.convergence, quiet=quiet)


def _given(text: str | None) -> float | Path | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return Path(str(text))
