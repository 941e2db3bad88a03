"""mortality-ppl loss."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import mortality_ppl as mp
from mortality_ppl.cli.output import Quiet, check_output, finish, say, show_progress, show_table

if TYPE_CHECKING:
    import pandas as pd

    from mortality_ppl.insurance.losses import PortfolioLoss


def loss(
    fit: Annotated[Path, Argument(help="A saved fit.")],
    policies: Annotated[Path, Argument(help="CSV: sex, age, benefit and, optionally, id, product, count.")],
    *,
    year: Annotated[int | None, Option(help="By default the first year after the data.")] = None,
    out: Annotated[Path | None, Option(help="A .json or .csv file for the results.")] = None,
    unit: Annotated[float | None, Option(help="The step of the loss grid, in money.")] = None,
    draws: Annotated[int | None, Option(min=1, help="Use about this many draws, not all.")] = None,
    quiet: Quiet = False,
) -> None:
    """Compute the distribution of one year's death benefits, with its parameter risk.

    If the fit has not converged the results are marked so, and the exit code is 3.
    """
    from mortality_ppl.report.losses import check_format, write_results

    if out is not None:
        check_format(out)
        check_output(out, fit, policies)
    book = mp.read_policies(policies)
    losses = mp.portfolio_loss(
        mp.load(fit), book, year, unit=unit, draws=draws, progress=show_progress(quiet)
    )
    table = losses.summary()
    if out is not None:
        write_results(losses, table, out)
    if not quiet:
        say(book)
        show_losses(losses, table)
        if out is not None:
            say(f"Saved {out}.")
    finish(losses.convergence, quiet=quiet)


def show_losses(losses: "PortfolioLoss", table: "pd.DataFrame") -> None:
    mixed = losses.predictive
    marks = ["(simulated data)"] * losses.simulated + ["(the fit has NOT converged)"] * (
        not losses.convergence.converged
    )
    say(" ".join([f"Death benefits in {losses.year}, in the currency of the policies", *marks]), style="bold")
    show_table(table.dropna(axis="columns"), ",.0f" if mixed.std() >= 1000 else ",.6g")
    if losses.draws > 1:
        say(f"Predictive includes parameter risk; 5%, 50% and 95% are taken over {losses.draws:,} draws.")
    else:
        say("One draw: these figures include no parameter risk.")
    say(
        f"Loss unit {mixed.unit:,.10g}; mass cut off {mixed.truncated_mass:.1g}; "
        f"variance added by rounding {mixed.rounding_variance:.3g}."
    )
