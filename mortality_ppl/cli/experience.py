"""mortality-ppl experience."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.groups import Reading, Selection
from mortality_ppl.cli.long_term import LongTerm
from mortality_ppl.cli.model_groups import Sampling
from mortality_ppl.cli.output import (
    check_output,
    check_results,
    deliver,
    notes_in_flags,
    save_results,
    say,
    say_without_notes,
    show_table,
)


class Weighting(StrEnum):
    LIVES = "lives"
    AMOUNTS = "amounts"


def _lives(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="One row for each life")


def experience(
    deaths: Annotated[Path, Argument(help="The portfolio's deaths, or with --by its lives.")],
    exposure: o.Exposure = None,
    *,
    reference: Annotated[Path, Option(help="A population's saved fit, or a life table.")],
    out: Annotated[Path, Option(help="The NetCDF file to save the fit in.")],
    by: Annotated[Weighting | None, _lives("The file has a row for each life; weigh them so.")] = None,
    start: Annotated[str | None, _lives("The study's first day, such as 2015-01-01.")] = None,
    end: Annotated[str | None, _lives("Its last day.")] = None,
    dayfirst: Annotated[bool | None, _lives("The order in 01/02/2020.", "--dayfirst/--monthfirst")] = None,
    century: Annotated[
        list[str] | None, _lives("Where its two-digit years start.", metavar="COLUMN=YEAR")
    ] = None,
    date_origin: Annotated[str | None, _lives("The day from which numbers count.", metavar="DATE")] = None,
    lapses: Annotated[Path | None, _lives("Save a census's lapse rates: .xlsx, .csv or .json.")] = None,
    with_data: Annotated[
        bool, Option("--with-data", help="Save the deaths and exposure, which can show one life's dates.")
    ] = False,
    sampling: Sampling,
    long_term: LongTerm,
    population: o.Population = None,
    quiet: o.Quiet = False,
    selection: Selection,
    reading: Reading,
) -> None:
    """Fit a portfolio's own deaths on a reference."""
    from mortality_ppl.fitting.storage.saving import SAVED_FIT

    check_output(out, SAVED_FIT, deaths, exposure, reference, long_term.file)
    check_results(lapses, deaths, reference, long_term.file)
    if by is None and (start or end or lapses or century or date_origin or dayfirst is not None):
        raise BadParameter("--lapses, --start, --end, --century, --date-origin and --dayfirst need --by")
    dates: dict[str, Any] = {"dayfirst": dayfirst, "century": o.pairs(century, "--century")}
    dates["date_origin"] = date_origin
    if by is not None and (selection.where or selection.total):
        raise BadParameter("--where and --total need a table of deaths, not a row for each life")
    if by is None:
        data = selection.read(o.files(deaths, exposure, None), reading)
    elif exposure is None:
        lives = mp.read_lives(deaths, start=start, end=end, by=by.value, **dates, **reading.arguments())
        data = selection.apply(lives.select(**selection.spans()))
    else:
        raise BadParameter("with --by, give the one file of lives")
    if not quiet:
        say_without_notes(data)
    if lapses is not None:
        rates = mp.lapse_rates(deaths, start=start, end=end, **dates, **reading.arguments())
        if not quiet:
            say("Lapses by policy year")
            show_table(rates, ",.3f")
        save_results(rates, {"simulated": data.simulated, "notes": notes_in_flags(rates)}, lapses, quiet)
    basis = mp.load(reference) if o.is_saved_fit(reference) else reference
    model = mp.experience_model(data, populations.only_one(basis, population, reference))
    model = long_term.in_model(model)
    (result := sampling.run(model, quiet)).save(out, data=with_data or None)
    if not quiet:
        say(f"Saved {out} (seed {result.idata.attrs['seed']}).")
    deliver("The portfolio's mortality against the reference's", mp.departure(result), result, None, quiet)
