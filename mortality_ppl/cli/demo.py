"""mortality-ppl demo."""

from pathlib import Path
from typing import Annotated

from typer import Option

import mortality_ppl as mp
from mortality_ppl.cli.fit import show_factors
from mortality_ppl.cli.loss import show_losses
from mortality_ppl.cli.output import finish, notes_in_flags, remarks, say, show_notes, show_progress
from mortality_ppl.files import check_writable

_FILES = ("deaths.csv", "exposure.csv", "policies.csv", "fit.nc", "loss.json", "report.html")
_BOOK_DRAWS = 1000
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
    """Fit a simulated population, value a sample book and write the report. Needs no network."""
    from mortality_ppl.report.compose import flag_wording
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
    losses = mp.portfolio_loss(fit, book, draws=_BOOK_DRAWS, progress=progress)
    table = losses.summary()
    notes = notes_in_flags(losses, table)
    facts = loss_facts(losses) | remarks(losses.simulated, losses.convergence, notes)
    write_results(table, facts, out / "loss.json")
    show_losses(losses, table)
    show_notes(notes, losses.convergence)
    say("Writing the report, with the book's capital at 1% interest.")
    with flag_wording():
        mp.write_report(fit, out / "report.html", policies=book, discount=0.01, draws=_BOOK_DRAWS)
    say(f"Saved in {out}: {', '.join(_FILES)}.")
    say(f"Open {out / 'report.html'} in a browser.", style="bold")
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
