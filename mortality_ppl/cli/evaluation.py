"""The commands that judge fits and models: validate, compare, backtest and study."""

from collections.abc import Mapping
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Exit, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.data_options import Reading, Selection
from mortality_ppl.cli.model_options import LongTerm, TrendOptions
from mortality_ppl.cli.output import (
    NOT_CONVERGED,
    check_results,
    deliver,
    heading,
    in_flags,
    notes_in_flags,
    save_results,
    say,
    show_notes,
    show_progress,
    show_table,
)
from mortality_ppl.study.models import JOINT_KINDS, KINDS, ModelSpec

_ModelName = StrEnum("_ModelName", {kind: kind for kind in KINDS})  # type: ignore[misc]
# Which jump-off is the better one depends on the population's size, so both are compared.
_DEFAULT = ("stochastic", "arctan", "lee-carter", "lee-carter-observed")
_DEFAULT_TOGETHER = ("stochastic", *JOINT_KINDS)


def validate(
    fit: o.SavedFit,
    *,
    out: o.Results = None,
    seed: Annotated[int, Option(min=0, help="For the simulated tables that judge the tests.")] = 0,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Test the model's assumptions against its data."""
    import pandas as pd

    check_results(out, fit)
    model = _checkable(populations.only_one(mp.load(fit), population, fit), fit)
    checks = mp.validate(model, seed=seed).values()
    rows = {check.name: (check.p_value, check.verdict, check.sentence) for check in checks}
    table = pd.DataFrame.from_dict(rows, "index", columns=["p", "outcome", "meaning"]).rename_axis("test")
    for check in () if quiet else checks:
        say(f"{check.name}: {check.sentence}")
    deliver("The four tests, at the 5% level", table, model, out, quiet, shown=table[["p", "outcome"]])


def compare(
    fits: Annotated[list[Path], Argument(help="Two or more saved fits of the same data.")],
    *,
    out: o.Results = None,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Rank fits of the same data by how well they fill gaps."""
    check_results(out, *fits)
    loaded = {path: mp.load(path) for path in fits}
    # A population's own fit may be compared with its part of a joint one.
    joint = [path for path, fit in loaded.items() if isinstance(fit, Mapping)] or list(loaded)
    loaded |= {path: populations.only_one(loaded[path], population, path) for path in joint}
    models = {str(path): _checkable(fit, path) for path, fit in loaded.items()}
    table = mp.compare(models).rename_axis("fit").rename(columns={"notes": "limits"})
    shown = table.filter(["parameters", "aic", "dic", "elpd_loo", "elpd_difference", "difference_se"])
    for name, limits in () if quiet else table["limits"].items():
        say(f"{name}: {limits}")
    worst = min(models.values(), key=lambda model: model.convergence.converged)
    deliver("The best fit first", table, worst, out, quiet, shown=shown)


def _checkable(model: Any, path: Path) -> "mp.Fit":
    from mortality_ppl.projection.populations import Total

    if isinstance(model, Total):
        raise ValueError(f"The total in {path} has no likelihood to check. Name one of its populations.")
    if not model.checkable:
        raise ValueError(f"{path} is a classic model's fit, which has no likelihood to check. Use backtest.")
    return model


def _fitting(model: object, sampler: o.SamplerName, backend: o.BackendName) -> dict[str, Any]:
    """The options of `mp.backtest` that say how to refit this model. Only ours has a backend."""
    if backend == o.BackendName.COMPILED or getattr(model, "trend", None) is None:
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
        list[_ModelName] | None,
        Option(
            "--model",
            metavar="NAME",
            help=f"Repeatable: {', '.join(KINDS)}. Default: {', '.join(_DEFAULT)}; "
            f"for several populations, {', '.join(_DEFAULT_TOGETHER)}.",
        ),
    ] = None,
    origins: Annotated[
        str | None, Option(help="Such as 1997,2002. Default: one, HORIZON from the end.")
    ] = None,
    horizon: Annotated[int, Option(min=1, help="Years ahead.")] = 10,
    window: Annotated[int, Option(min=2, help="Years that each fit sees, at most.")] = 30,
    level: o.Level = 0.9,
    growth: o.Growth = 0.0,
    trend_options: TrendOptions,
    risk_factors: o.RiskFactors = None,
    sampler: o.Sampler = o.SamplerName.NUTS,
    backend: o.Backend = o.BackendName.COMPILED,
    seed: o.Seed = None,
    long_term: LongTerm,
    quiet: o.Quiet = False,
    by: o.By = None,
    ordered: o.Ordered = False,
    selection: Selection,
    reading: Reading,
) -> None:
    """Refit models in past years, and score their forecasts.

    --growth applies to arctan alone, and --long-term-rate to stochastic and coherent alone.
    """
    import pandas as pd

    from mortality_ppl.common.randomness import choose_seed
    from mortality_ppl.evaluation.backtest import is_simulated

    chosen = o.integers(origins, "--origins")
    if long_term.given and models and not {"stochastic", "coherent"} & set(models):
        raise BadParameter("--long-term-rate and its options need --model stochastic or coherent")
    files = o.files(deaths, exposure, more)
    check_results(out, *files, selection.comparability, long_term.file)
    spec = selection.spec(files, reading, by)
    several = spec.several
    names = list(dict.fromkeys(map(str, models or (_DEFAULT_TOGETHER if several else _DEFAULT))))
    if not several and (joint := [name for name in names if name in JOINT_KINDS]):
        raise BadParameter(f"--model {joint[0]} needs several populations: give --by, or a folder for each")
    if ordered and "coherent" not in names:
        raise BadParameter("--ordered needs several populations, and --model coherent")
    data: Any = spec.read_populations() if several else spec.read()
    last = max(int(each.deaths["year"][-1]) for each in (data.values() if several else [data]))
    chosen = chosen or [last - horizon]
    seed = choose_seed(seed)
    simulated = is_simulated(data)
    of_trend, factors = (
        trend_options.options() | long_term.options(),
        {"risk_factors": o.causes(risk_factors)},
    )
    options = {
        "stochastic": of_trend | factors,
        "arctan": factors,
        "coherent": of_trend | {"ordered": ordered},
    }
    known = {name: ModelSpec(name, options.get(name, {})).model_of(data) for name in names}
    results = {}
    for name in names:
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
        heading(f"Mean scores; the bands should cover {level:g}", simulated, converged)
        means = pd.concat({name: result.summary() for name, result in results.items()}, names=["model"])
        show_table(means.droplevel(1), ".3f")
        if several:
            crps = pd.DataFrame(
                {name: result.summary("population")["crps"] for name, result in results.items()}
            )
            say("CRPS by population:")
            show_table(crps, ".3f")
        say(f"The lowest CRPS is {means['crps'].idxmin()[0]}'s.")
        show_notes(notes)
    keys = ["population", "origin", "horizon"] if several else ["origin", "horizon"]
    table = pd.concat({name: result.summary(keys) for name, result in results.items()}, names=["model"])
    facts = {
        "level": level,
        "growth": growth,
        "seed": seed,
        "simulated": simulated,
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
