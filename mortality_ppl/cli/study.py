"""mortality-ppl study."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Exit, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.output import NOT_CONVERGED, heading, notes_in_flags, say, show_progress, show_table


def study(
    file: Annotated[Path, Argument(help="A TOML file of populations, models and origins.")],
    *,
    out: Annotated[Path, Option(help="The folder for the results. Use it again to resume.")] = Path("study"),
    workers: Annotated[int | None, Option(min=1, help="Processes. Default: one for each core.")] = None,
    dask: Annotated[str | None, Option(help="The address of a Dask scheduler to run on.")] = None,
    quiet: o.Quiet = False,
) -> None:
    """Compare models by backtests on several populations.

    The exit code is 3 if any fit failed or has not converged.
    """
    if dask and workers:
        raise BadParameter("give --workers or --dask, not both")
    with ExitStack() as stack:
        executor = None
        if dask:
            try:
                from distributed import Client
            except ImportError as error:
                raise OSError("--dask needs Dask: pip install 'mortality-ppl[dask]'") from error
            executor = stack.enter_context(Client(dask)).get_executor()
        result = mp.run_study(file, out, workers=workers, executor=executor, progress=show_progress(quiet))
    if not quiet and not (table := result.compare()).empty:
        heading(result.title, bool(result.fits["simulated"].any()), True)
        show_table(table[["crps", "of_best", "coverage", "p"]], ".3f")
        say(f"Saved scores.csv, fits.csv and study.html in {out}.")
    for text in notes_in_flags(result):
        if "NOT converged" in text:
            say(text, style="bold red", stderr=True)
    if not result.fits["converged"].all():
        raise Exit(NOT_CONVERGED)
