"""The command line. Commands import the library when they run, so that --help is quick."""

import atexit
import gc
from typing import Annotated

import typer

from mortality_ppl.cli import causes, check, demo, evaluation, fitting, forecasts, insurance, people, report
from mortality_ppl.cli.options import with_groups
from mortality_ppl.cli.output import reporting
from mortality_ppl.cli.terminal import Command

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (
    demo.demo,
    check.check,
    fitting.fit,
    fitting.experience,
    evaluation.validate,
    evaluation.compare,
    forecasts.forecast,
    people.project,
    forecasts.life_table,
    forecasts.life_expectancy,
    forecasts.shares,
    causes.decompose,
    causes.standardised_rates,
    causes.lifetime_risk,
    causes.years_of_life_lost,
    causes.excess,
    forecasts.base_table,
    evaluation.backtest,
    evaluation.study,
    insurance.loss,
    insurance.scr,
    report.report,
):
    app.command(cls=Command)(with_groups(reporting()(command)))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"mortality-ppl {version('mortality-ppl')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian mortality by cause of death, with exact portfolio loss distributions.

    Exit codes: 0 done, 1 bad input or file, 2 bad usage, 3 done but the fit has NOT converged.
    """


def main() -> None:
    # The libraries' imports make many objects that last. Searching them for cycles, while they load and again
    # at the exit, would take a sixth of a short command's time.
    gc.set_threshold(30_000)
    atexit.register(gc.freeze)
    app(prog_name="mortality-ppl")
