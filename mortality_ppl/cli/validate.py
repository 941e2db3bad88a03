"""mortality-ppl validate and compare."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.output import check_results, deliver, say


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
    joint = [path for path, fit in loaded.items() if isinstance(fit, dict)] or list(loaded)
    loaded |= {path: populations.only_one(loaded[path], population, path) for path in joint}
    models = {str(path): _checkable(fit, path) for path, fit in loaded.items()}
    table = mp.compare(models).rename_axis("fit").rename(columns={"notes": "limits"})
    shown = table.filter(["parameters", "aic", "dic", "elpd_loo", "elpd_difference", "difference_se"])
    for name, limits in () if quiet else table["limits"].items():
        say(f"{name}: {limits}")
    worst = min(models.values(), key=lambda model: model.convergence.converged)
    deliver("The best fit first", table, worst, out, quiet, shown=shown)


def _checkable(model: Any, path: Path) -> "mp.Fit":
    from mortality_ppl.fitting.projection.total import Total

    if isinstance(model, Total):
        raise ValueError(f"The total in {path} has no likelihood to check. Name one of its populations.")
    if not model.checkable:
        raise ValueError(f"{path} is a classic model's fit, which has no likelihood to check. Use backtest.")
    return model
