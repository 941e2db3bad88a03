"""mortality-ppl backtest."""

from enum import StrEnum
from typing import Annotated, Any

from typer import BadParameter, Exit, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.flags import in_flags
from mortality_ppl.cli.groups import Reading, Selection, Wandering
from mortality_ppl.cli.long_term import LongTerm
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


class ModelName(StrEnum):
    STOCHASTIC = "stochastic"
    ARCTAN = "arctan"
    LEE_CARTER = "lee-carter"
    LEE_CARTER_POISSON = "lee-carter-poisson"
    LEE_CARTER_OBSERVED = "lee-carter-observed"
    LEE_CARTER_POISSON_OBSERVED = "lee-carter-poisson-observed"
    APC = "apc"
    APC_OBSERVED = "apc-observed"
    CBD = "cbd"
    CBD_OBSERVED = "cbd-observed"
    M7 = "m7"
    M7_OBSERVED = "m7-observed"
    PLAT = "plat"
    PLAT_OBSERVED = "plat-observed"
    RH = "rh"
    RH_OBSERVED = "rh-observed"


# Which jump-off is the better one depends on the population's size, so both are compared.
_DEFAULT = (ModelName.STOCHASTIC, ModelName.ARCTAN, ModelName.LEE_CARTER, ModelName.LEE_CARTER_OBSERVED)


def _fitting(model: object, sampler: o.SamplerName, backend: o.BackendName) -> dict[str, Any]:
    """The options of `mp.backtest` that say how to refit this model. Only ours has a backend."""
    if backend == o.BackendName.COMPILED or not isinstance(model, mp.AdditiveModel):
        return {"sampler": sampler.value}
    options = {"sampler": sampler.value, "backend": backend.value, "progress": False}
    return {"fitter": lambda past, seed: past.sample(seed=seed, **options)}


def backtest(
    deaths: o.Deaths,
    exposure: o.Exposure = None,
    more: o.More = None,
    *,
    out: o.Results = None,
    models: Annotated[
        list[ModelName] | None,
        Option(
            "--model",
            metavar="NAME",
            help=f"Repeatable: {', '.join(ModelName)}. Default: {', '.join(_DEFAULT)}.",
        ),
    ] = None,
    origins: Annotated[
        str | None, Option(help="Such as 1997,2002. Default: one, HORIZON from the end.")
    ] = None,
    horizon: Annotated[int, Option(min=1, help="Years ahead.")] = 10,
    window: Annotated[int, Option(min=2, help="Years that each fit sees, at most.")] = 30,
    level: o.Level = 0.9,
    growth: o.Growth = 0.0,
    wandering: Wandering,
    risk_factors: o.RiskFactors = None,
    sampler: o.Sampler = o.SamplerName.NUTS,
    backend: o.Backend = o.BackendName.COMPILED,
    seed: o.Seed = None,
    long_term: LongTerm,
    quiet: o.Quiet = False,
    selection: Selection,
    reading: Reading,
) -> None:
    """Refit models in past years, and score their forecasts.

    --growth applies to arctan alone, and --long-term-rate to stochastic alone.
    """
    import pandas as pd

    from mortality_ppl.common.seeds import choose_seed
    from mortality_ppl.study.models import BASELINES

    chosen = o.integers(origins, "--origins")
    if long_term.given and models and ModelName.STOCHASTIC not in models:
        raise BadParameter("--long-term-rate and its options need --model stochastic")
    files = o.files(deaths, exposure, more)
    check_results(out, *files, selection.comparability, long_term.file)
    data = selection.read(files, reading)
    chosen = chosen or [int(data.deaths["year"][-1]) - horizon]
    seed, factors = choose_seed(seed), o.causes(risk_factors)
    known = {name: make(data) for name, make in BASELINES.items()} | {
        "stochastic": mp.AdditiveModel(
            data, risk_factors=factors, trend=wandering.trend(o.TrendName.STOCHASTIC)
        ),
        "arctan": mp.AdditiveModel(data, risk_factors=factors),
    }
    known["stochastic"] = long_term.in_model(known["stochastic"])
    results = {}
    for name in dict.fromkeys(map(str, models or _DEFAULT)):
        if not quiet:
            say(f"Backtesting {name} from {', '.join(map(str, chosen))}.")
        grown = growth if name == "arctan" else 0.0
        results[name] = mp.backtest(
            known[name],
            chosen,
            horizon=horizon,
            window=window,
            level=level,
            growth=grown,
            **_fitting(known[name], sampler, backend),
            seed=seed,
        )
    fits = pd.concat({name: result.fits for name, result in results.items()})
    converged = bool(fits["converged"].all())
    notes = notes_in_flags(*results.values())
    if not quiet:
        heading(f"Mean scores; the bands should cover {level:g}", data.simulated, converged)
        means = pd.concat({name: result.summary() for name, result in results.items()}, names=["model"])
        show_table(means.droplevel(1), ".3f")
        say(f"The lowest CRPS is {means['crps'].idxmin()[0]}'s.")
        show_notes(notes)
    table = pd.concat(
        {name: result.summary(["origin", "horizon"]) for name, result in results.items()}, names=["model"]
    )
    facts = {
        "level": level,
        "growth": growth,
        "seed": seed,
        "simulated": data.simulated,
        "converged": converged,
        "notes": notes,
    }
    save_results(table.dropna(), facts, out, quiet)
    for name, result in results.items():
        for text in result.notes:
            if "NOT converged" in text:
                say(f"{name}: {in_flags(text)}", style="bold red", stderr=True)
    if not converged:
        raise Exit(NOT_CONVERGED)
