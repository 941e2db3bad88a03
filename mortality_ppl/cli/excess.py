"""mortality-ppl excess."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.output import (
    NOT_CONVERGED,
    check_results,
    heading,
    notes_in_flags,
    save_results,
    say,
    show_notes,
    show_table,
)


def excess(
    fit: Annotated[Path, Argument(help="A saved fit, with its data.")],
    *,
    out: o.Results = None,
    baseline: Annotated[
        str | None, Option(help="Such as 2010-2019: count the deaths above those years' forecast.")
    ] = None,
    years: Annotated[str | None, Option(help="The years to count, such as 2020-2023.")] = None,
    level: o.Level = 0.9,
    sampler: o.Sampler = o.SamplerName.LAPLACE,
    seed: Annotated[int, Option(min=0, help="For the baseline's draws.")] = 0,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Count excess deaths by year and cause, and in total.

    Without --baseline they are those above the fit's own trend.
    """
    import pandas as pd

    spans: dict[str, Any] = {"baseline": o.span(baseline, "--baseline"), "years": o.span(years, "--years")}
    check_results(out, fit)
    model = populations.only_one(mp.load(fit), population, fit)
    table = mp.excess_deaths(model, level=level, sampler=sampler.value, seed=seed, **spans)
    simulated = bool(table.attrs["simulated"])
    converged = bool(table.attrs["converged"])
    measure = table.attrs["measure"]
    notes = notes_in_flags(table)
    total = pd.concat({"total": pd.DataFrame(table.attrs["total"])}, names=["year", "cause"])
    rows = pd.concat([table, total])
    if not quiet:
        heading(f"Deaths {measure}, with {100 * level:g}% intervals", simulated, converged)
        shown = rows[["expected", "excess", "excess_lower", "excess_upper"]].dropna(axis="columns")
        show_table(shown.query("cause == 'all' or year == 'total'"), ",.0f")
        show_notes(notes)
    facts = {"measure": measure, "seed": seed, "simulated": simulated, "converged": converged, "notes": notes}
    save_results(rows, facts, out, quiet)
    if not converged:
        say("The fit behind these figures has NOT converged.", style="bold red", stderr=True)
        raise Exit(NOT_CONVERGED)
