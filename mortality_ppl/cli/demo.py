"""mortality-ppl demo."""

from pathlib import Path
from typing import Annotated

from typer import Option

import mortality_ppl as mp
from mortality_ppl.cli.fit import show_factors
from mortality_ppl.cli.loss import show_losses
from mortality_ppl.cli.output import finish, say, show_progress
from mortality_ppl.files import atomic_write, check_writable

_FILES = ("deaths.csv", "exposure.csv", "policies.csv", "fit.nc", "loss.json", "loss.png")
_MARKER = "SIMULATED.txt"
_NOTICE = (
    "These data are simulated: the population from the estimates that Hirz, Schmock and Shevchenko (2017) "
    "published for Australia, and the policies at random."
)


def demo(
    *,
    out: Annotated[Path, Option(help="The folder to write to; made if absent.")] = Path("demo"),
    draws: Annotated[int, Option(min=1, help="Draws in each of four chains.")] = 1000,
    seed: Annotated[int, Option(min=0, help="For the data, the book and the sampler.")] = 1,
) -> None:
    """Fit a simulated population and run a sample book through the draws. Needs no network."""
    from matplotlib.figure import Figure

    from mortality_ppl.report.results import loss_facts, write_csv, write_results
    from mortality_ppl.report.tables import tidy_tables

    _prepare(out)
    say(_NOTICE, style="bold")
    data, book = mp.simulate_population(seed=seed), mp.simulate_policies(10_000, seed=seed)
    for name, frame in {**tidy_tables(data), "policies": book.table}.items():
        write_csv(frame, out / f"{name}.csv")
    say(f"{data}\nSampling 4 chains of {draws:,} draws.")
    progress = show_progress(quiet=False)
    fit = mp.AdditiveModel(data).sample(draws, seed=seed, progress=progress)
    fit.save(out / "fit.nc")
    show_factors(fit)

    say(f"A simulated book of {len(book):,} term policies.")
    losses = mp.portfolio_loss(fit, book, progress=progress)
    table = losses.summary()
    write_results(table, loss_facts(losses), out / "loss.json")
    figure = Figure(figsize=(8, 4.5), dpi=150, layout="constrained")
    mp.plot_loss(losses, ax=figure.subplots())
    with atomic_write(out / "loss.png") as temporary:
        figure.savefig(temporary)
    show_losses(losses, table)
    say(f"Saved in {out}: {', '.join(_FILES)}.")
    finish(fit.convergence)


def _prepare(folder: Path) -> None:
    """The demo's file names are likely ones for real data, which must never be replaced by simulated data."""
    if not (folder / _MARKER).exists() and (taken := [name for name in _FILES if (folder / name).exists()]):
        raise FileExistsError(f"{folder} holds {', '.join(taken)}, not from a demo. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        check_writable(folder / name)
    (folder / _MARKER).write_text(
        f"{_NOTICE}\nAnother demo run replaces {', '.join(_FILES)}.\n", encoding="utf-8"
    )
