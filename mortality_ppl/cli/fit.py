"""mortality-ppl fit."""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli.output import Quiet, check_output, finish, say, show_progress, show_table

if TYPE_CHECKING:
    from mortality_ppl.inference.fit import Fit


class Likelihood(StrEnum):
    POISSON = "poisson"
    BINOMIAL = "binomial"
    BINOMIAL_INITIAL = "binomial-initial"


class Sampler(StrEnum):
    NUTS = "nuts"
    METROPOLIS = "metropolis"


def fit(
    deaths: Annotated[Path, Argument(help="CSV: year, sex, age, deaths and, optionally, cause.")],
    exposure: Annotated[Path, Argument(help="CSV: year, sex, age, exposure.")],
    *,
    out: Annotated[Path, Option(help="The NetCDF file to save the fit in.")],
    years: Annotated[str | None, Option(help="Inclusive, such as 1987-2011 or 1987+.")] = None,
    ages: Annotated[str | None, Option(help="Inclusive, such as 50-84 or 50+.")] = None,
    sex: Annotated[str | None, Option(help="Keep only female or male.")] = None,
    group_ages: Annotated[str | None, Option(help="A width such as 5, or lowest ages: 50,65,80.")] = None,
    comparability: Annotated[Path | None, Option(help="CSV: cause, factor. Needs --before.")] = None,
    before: Annotated[int | None, Option(help="Apply the factors to the years before this.")] = None,
    risk_factors: Annotated[
        str | None, Option(help="Causes with commas between, or none. By default all but 'other'.")
    ] = None,
    likelihood: Annotated[Likelihood, Option(help="The Binomial ones have no factors.")] = Likelihood.POISSON,
    cohort: Annotated[bool, Option("--cohort", help="Add birth-year effects.")] = False,
    flat_priors: Annotated[bool, Option("--flat-priors", help="Use the paper's flat priors.")] = False,
    draws: Annotated[int, Option(min=1, help="Draws in each chain.")] = 1000,
    chains: Annotated[int, Option(min=1, help="Number of chains.")] = 4,
    sampler: Annotated[Sampler, Option(help="The step method.")] = Sampler.NUTS,
    seed: Annotated[int | None, Option(min=0, help="By default a fresh one, saved with the fit.")] = None,
    target_accept: Annotated[float | None, Option(help="Raise towards 1 against divergences.")] = None,
    thin: Annotated[int | None, Option(min=1, help="Keep one draw in this many.")] = None,
    quiet: Quiet = False,
) -> None:
    """Fit the model to deaths and exposure, and save the draws.

    A fit that has not converged is saved too, and the exit code is 3.
    """
    if (comparability is None) != (before is None):
        raise BadParameter("--comparability and --before go together")
    year_span, age_span, groups = _span(years, "--years"), _span(ages, "--ages"), _groups(group_ages)
    check_output(out, deaths, exposure, comparability)
    data = mp.read_csv(deaths, exposure).select(years=year_span, ages=age_span, sexes=sex)
    if comparability is not None and before is not None:
        data = data.rescale(mp.read_comparability(comparability), before=before)
    if groups is not None:
        data = data.group_ages(groups)
    model = mp.AdditiveModel(
        data,
        risk_factors=_causes(risk_factors),
        likelihood=likelihood.value,
        cohort=cohort,
        priors="flat" if flat_priors else None,
    )
    if not quiet:
        say(f"{model}\nSampling {chains} chains of {draws:,} draws.")
    result = model.sample(
        draws,
        chains=chains,
        sampler=sampler.value,
        seed=seed,
        target_accept=target_accept,
        thin=thin,
        progress=show_progress(quiet),
    )
    result.save(out)
    if not quiet:
        show_factors(result)
        say(f"Saved {out} (seed {result.idata.attrs['seed']}).")
    finish(result.convergence, quiet=quiet)


def show_factors(result: "Fit") -> None:
    from mortality_ppl.report.tables import sigma_table

    if result.model.factors:
        say(
            "\nStandard deviation σ of each factor" + (" (simulated data)" if result.data.simulated else ""),
            style="bold",
        )
        show_table(sigma_table(result), ".4f")


def _span(text: str | None, option: str) -> tuple[int, int | None] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"(\d+)(?:-(\d+)|(\+))?", text.strip())):
        raise BadParameter(f"{text!r} is not of the form FIRST-LAST, FIRST+ or one number", param_hint=option)
    first, last, open_ended = found.groups()
    return int(first), None if open_ended else int(last or first)


def _groups(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    try:
        return [int(age) for age in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise BadParameter(
            f"{text!r} is neither a width nor a list of ages", param_hint="--group-ages"
        ) from None


def _causes(text: str | None) -> list[str] | None:
    if text is None:
        return None
    return [] if text == "none" else [cause.strip() for cause in text.split(",")]
