"""The commands that make a saved fit: fit, and experience."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.check import show_populations
from mortality_ppl.cli.data_options import Reading, Selection
from mortality_ppl.cli.model_options import LongTerm, Sampling, SmoothingOptions, TrendOptions
from mortality_ppl.cli.output import (
    check_output,
    check_results,
    deliver,
    finish,
    heading,
    notes_in_flags,
    save_results,
    say,
    say_without_notes,
    show_notes,
    show_table,
)
from mortality_ppl.study.models import ModelSpec

if TYPE_CHECKING:
    from mortality_ppl.fitting.fit import Fit

_TREND_HELP = (
    "stochastic is for forecasts and capital; arctan is the paper's fixed curve. "
    "Default: stochastic, or arctan with --cohort, --flat-priors or --smooth."
)

_lives = o.under("One row for each life")


class _Likelihood(StrEnum):
    POISSON = "poisson"
    BINOMIAL = "binomial"
    BINOMIAL_INITIAL = "binomial-initial"


class _Weighting(StrEnum):
    LIVES = "lives"
    AMOUNTS = "amounts"


def fit(
    deaths: o.Deaths,
    exposure: o.Exposure = None,
    more: o.More = None,
    *,
    out: Annotated[Path, Option(help="The NetCDF file to save the fit in.")],
    trend: Annotated[o.TrendName | None, Option(help=_TREND_HELP)] = None,
    trend_options: TrendOptions,
    risk_factors: o.RiskFactors = None,
    likelihood: Annotated[
        _Likelihood, Option(help="The Binomial ones have no factors.")
    ] = _Likelihood.POISSON,
    cohort: Annotated[bool, Option("--cohort", help="Add birth-year effects.")] = False,
    flat_priors: Annotated[bool, Option("--flat-priors", help="Use the paper's flat priors.")] = False,
    smoothing: SmoothingOptions,
    sampling: Sampling,
    without_data: Annotated[bool, Option("--without-data", help="Save no deaths or exposure.")] = False,
    long_term: LongTerm,
    quiet: o.Quiet = False,
    by: o.By = None,
    ordered: o.Ordered = False,
    selection: Selection,
    reading: Reading,
) -> None:
    """Fit the model to deaths and exposure, and save it.

    With --by, or a folder for each, several populations are fitted together and saved as one file.
    A fit that has not converged is saved too, though not over a converged one, and the exit code is 3.
    """
    from mortality_ppl.storage.netcdf import SAVED_FIT

    files = o.files(deaths, exposure, more)
    check_output(out, SAVED_FIT, *files, selection.comparability, long_term.file)
    options = trend_options.options() | long_term.options()
    spec = selection.spec(files, reading, by)
    if spec.several:
        for_one = {
            "--trend arctan": trend == o.TrendName.ARCTAN,
            "--risk-factors": bool(o.causes(risk_factors)),
            "--likelihood": likelihood != _Likelihood.POISSON,
            "--cohort": cohort,
            "--flat-priors": flat_priors,
            "--smooth": smoothing != SmoothingOptions(),
        }
        if given := [flag for flag, is_given in for_one.items() if is_given]:
            raise BadParameter(f"{given[0]} is for one population. Several share a stochastic trend")
        named = spec.read_populations()
        if len(named) < 2:
            raise ValueError(
                f"There is one population, {', '.join(named)}, and a joint fit needs two or more."
            )
        if not quiet:
            show_populations(named)
        model = ModelSpec("coherent", options | {"ordered": ordered}).model_of(named)
    elif ordered:
        raise BadParameter("--ordered needs several populations: give --by, or a folder for each")
    else:
        if trend == o.TrendName.ARCTAN and options:
            raise BadParameter(f"{o.flag(next(iter(options)))} and its like need the stochastic trend")
        options |= smoothing.options() | {
            "risk_factors": o.causes(risk_factors),
            "likelihood": likelihood.value,
            "cohort": cohort,
            "priors": "flat" if flat_priors else None,
        }
        model = ModelSpec(trend, options).model_of(spec.read())
        if smoothing.choose_smoothing:
            model = replace(model, smoothing=mp.choose_smoothing(model).best)
    if not quiet:
        say_without_notes(model)
    result = sampling.run(model, quiet)
    result.save(out, data=not without_data)
    if not quiet:
        if isinstance(result, mp.Fit):
            _show_factors(result)
        show_notes(notes_in_flags(result), result.convergence)
        say(f"Saved {out} (seed {populations.members(result)[0].idata.attrs['seed']}).")
        if isinstance(model.trend, mp.ArctanTrend):
            say("This is the paper's fixed curve. For capital or long forecasts use --trend stochastic.")
    finish(result.convergence, quiet=quiet)


def _show_factors(result: "Fit") -> None:
    from mortality_ppl.report.diagnostics import sigma_table

    if result.model.factors:
        heading("Standard deviation σ of each factor", result.data.simulated, result.convergence.converged)
        show_table(sigma_table(result), ".4f")


def experience(
    deaths: Annotated[Path, Argument(help="The portfolio's deaths, or with --by its lives.")],
    exposure: o.Exposure = None,
    *,
    reference: Annotated[Path, Option(help="A population's saved fit, or a life table.")],
    out: Annotated[Path, Option(help="The NetCDF file to save the fit in.")],
    by: Annotated[_Weighting | None, _lives("The file has a row for each life; weigh them so.")] = None,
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
    from mortality_ppl.storage.netcdf import SAVED_FIT

    check_output(out, SAVED_FIT, deaths, exposure, reference, long_term.file)
    check_results(lapses, deaths, reference, long_term.file)
    if by is None and (start or end or lapses or century or date_origin or dayfirst is not None):
        raise BadParameter("--lapses, --start, --end, --century, --date-origin and --dayfirst need --by")
    dates: dict[str, Any] = {"dayfirst": dayfirst, "century": o.pairs(century, "--century")}
    dates["date_origin"] = date_origin
    spec = selection.spec(o.files(deaths, exposure, None), reading)
    if by is None:
        data = spec.read()
    elif exposure is not None:
        raise BadParameter("with --by, give the one file of lives")
    else:
        for name in ("where", "total", "country", "population_on", "age_reached", "units"):
            if getattr(selection, name):
                raise BadParameter(f"{o.flag(name)} needs a table of deaths, not a row for each life")
        lives = mp.read_lives(deaths, start=start, end=end, by=by.value, **dates, **reading.arguments())
        data = spec.select(lives)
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
