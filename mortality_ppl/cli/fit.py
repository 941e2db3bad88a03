"""mortality-ppl fit."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.check import show_populations
from mortality_ppl.cli.groups import Reading, Selection
from mortality_ppl.cli.long_term import LongTerm
from mortality_ppl.cli.model_groups import Sampling, Smoothed, Wandering
from mortality_ppl.cli.output import (
    check_output,
    finish,
    heading,
    notes_in_flags,
    say,
    say_without_notes,
    show_notes,
    show_table,
)

if TYPE_CHECKING:
    from mortality_ppl.fitting.fit import Fit

_TREND_HELP = (
    "stochastic is for forecasts and capital; arctan is the paper's fixed curve. "
    "Default: stochastic, or arctan with --cohort, --flat-priors or --smooth."
)


class Likelihood(StrEnum):
    POISSON = "poisson"
    BINOMIAL = "binomial"
    BINOMIAL_INITIAL = "binomial-initial"


def fit(
    deaths: o.Deaths,
    exposure: o.Exposure = None,
    more: o.More = None,
    *,
    out: Annotated[Path, Option(help="The NetCDF file to save the fit in.")],
    trend: Annotated[o.TrendName | None, Option(help=_TREND_HELP)] = None,
    wandering: Wandering,
    risk_factors: o.RiskFactors = None,
    likelihood: Annotated[Likelihood, Option(help="The Binomial ones have no factors.")] = Likelihood.POISSON,
    cohort: Annotated[bool, Option("--cohort", help="Add birth-year effects.")] = False,
    flat_priors: Annotated[bool, Option("--flat-priors", help="Use the paper's flat priors.")] = False,
    smoothed: Smoothed,
    sampling: Sampling,
    without_data: Annotated[bool, Option("--without-data", help="Save no deaths or exposure.")] = False,
    long_term: LongTerm,
    quiet: o.Quiet = False,
    by: o.By = None,
    selection: Selection,
    reading: Reading,
) -> None:
    """Fit the model to deaths and exposure, and save it.

    With --by, or a folder for each, several populations are fitted together and saved as one file.
    A fit that has not converged is saved too, though not over a converged one, and the exit code is 3.
    """
    from mortality_ppl.fitting.storage.saving import SAVED_FIT

    files = o.files(deaths, exposure, more)
    check_output(out, SAVED_FIT, *files, selection.comparability, long_term.file)
    model: mp.AdditiveModel | mp.CoherentModel
    if o.are_populations(files, by):
        for_one = {
            "--trend arctan": trend == o.TrendName.ARCTAN,
            "--risk-factors": bool(o.causes(risk_factors)),
            "--likelihood": likelihood != Likelihood.POISSON,
            "--cohort": cohort,
            "--flat-priors": flat_priors,
            "--smooth": smoothed != Smoothed(),
        }
        if given := [flag for flag, is_given in for_one.items() if is_given]:
            raise BadParameter(f"{given[0]} is for one population. Several share a stochastic trend")
        shared = cast("mp.StochasticTrend", wandering.trend(o.TrendName.STOCHASTIC))
        named = selection.read_populations(files, reading, by)
        if len(named) < 2:
            raise ValueError(
                f"There is one population, {', '.join(named)}, and a joint fit needs two or more."
            )
        if not quiet:
            show_populations(named)
        model = long_term.in_model(mp.CoherentModel(named, trend=shared))
    else:
        model = mp.AdditiveModel(
            selection.read(files, reading),
            trend=wandering.trend(trend),
            risk_factors=o.causes(risk_factors),
            likelihood=likelihood.value,
            cohort=cohort,
            priors="flat" if flat_priors else None,
        )
        model = smoothed.apply(long_term.in_model(model))
    if not quiet:
        say_without_notes(model)
    result = sampling.run(model, quiet)
    result.save(out, data=not without_data)
    if not quiet:
        if isinstance(result, mp.Fit):
            show_factors(result)
        show_notes(notes_in_flags(result), result.convergence)
        say(f"Saved {out} (seed {populations.members(result)[0].idata.attrs['seed']}).")
        if isinstance(model.trend, mp.ArctanTrend):
            say("This is the paper's fixed curve. For capital or long forecasts use --trend stochastic.")
    finish(result.convergence, quiet=quiet)


def show_factors(result: "Fit") -> None:
    from mortality_ppl.report.tables import sigma_table

    if result.model.factors:
        heading("Standard deviation σ of each factor", result.data.simulated, result.convergence.converged)
        show_table(sigma_table(result), ".4f")
