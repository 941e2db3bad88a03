"""The command demo: from simulated data to a report."""

import warnings
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import mortality_ppl as mp
from mortality_ppl.cli.options import Backend, BackendName, Sampler, SamplerName, sampling
from mortality_ppl.cli.output import (
    finish,
    heading,
    in_flags,
    notes_in_flags,
    remarks,
    say,
    show_answers,
    show_progress,
)
from mortality_ppl.common.files import Kind, atomic_write, check_writable, first_bytes, is_forced

if TYPE_CHECKING:
    from mortality_ppl.data.policies import Policies
    from mortality_ppl.fitting.fit import Fit
    from mortality_ppl.report.compose import Report

_FILES = ("deaths.csv", "exposure.csv", "policies.csv", "fit.nc", "loss.json", "report.html")
_REPORTED_DRAWS = 2000
_YEARS = (2001, 2025)
_MARKER = "SIMULATED.txt"
_NOTICE = "These data are simulated: the population and the policies describe nobody."
# A column of that name, or the first policy's id.
_SIMULATED = Kind("a demo's table", lambda path: b"simulated" in b"".join(first_bytes(path).splitlines()[:2]))


def demo(
    *,
    out: Annotated[Path, Option(help="The folder to write to; made if absent.")] = Path("demo"),
    draws: Annotated[int, sampling("Draws in each of four chains.", min=1)] = 1000,
    seed: Annotated[int, Option(min=0, help="For the data, the book and the sampler.")] = 1,
    sampler: Sampler = SamplerName.LAPLACE,
    backend: Backend = BackendName.COMPILED,
) -> None:
    """Go from simulated data to a report with an SCR."""
    import loky

    _prepare(out)
    say(_NOTICE, style="bold")
    with loky.ProcessPoolExecutor(1) as other_process:
        # On a new machine the fit's code and the valuation's both need compiling, so they do it side by side.
        compiling = other_process.submit(_compile_the_valuation)
        fit, book = _fit(out, draws, seed, sampler.value, backend.value)
        compiling.result()
        saving = other_process.submit(fit.save, (out / "fit.nc").resolve(), force=True)
        report = _report(fit, book, other_process)
        saving.result()
    _write(out, report)


def _compile_the_valuation() -> None:
    """The machine code is kept on disk, where the demo's own process finds it."""
    warnings.simplefilter("ignore")
    fit = mp.LeeCarter(mp.simulate_population(seed=1, years=(2002, 2011), causes=[])).sample(4, seed=1)
    mp.solvency_capital(fit, mp.simulate_policies(1000, seed=1, pensions=0.5), discount=0.02)


def _fit(out: Path, draws: int, seed: int, sampler: Any, backend: Any) -> tuple["Fit", "Policies"]:
    from mortality_ppl.projection.tables import tidy_tables
    from mortality_ppl.report.results import write_csv

    data = mp.simulate_population(
        seed=seed,
        years=_YEARS,
        causes=["circulatory", "neoplasms"],
        population=2e7,
        wandering=True,
    )
    book = mp.simulate_policies(1000, seed=seed, pensions=0.5)
    tables = {name: table.assign(simulated=True) for name, table in tidy_tables(data).items()}
    for name, table in {**tables, "policies": book.table}.items():
        write_csv(table, out / f"{name}.csv", _SIMULATED)
    say(f"{data}\nFitting the stochastic trend, with the pandemic's excess apart.")
    fit = mp.AdditiveModel(data).sample(
        draws, seed=seed, sampler=sampler, backend=backend, progress=show_progress(False)
    )
    return fit, book


def _report(fit: "Fit", book: "Policies", other_process: Executor) -> "Report":
    from mortality_ppl.report.compose import Report, read_choices

    say(f"Backtesting it, and valuing {len(book):,} pensions and term policies at 2% interest.")
    choices = read_choices(book, mp.Assumptions(discount=0.02))
    return Report.of(fit.thin(_REPORTED_DRAWS), choices, other_process=other_process)


def _write(out: Path, report: "Report") -> None:
    from mortality_ppl.report.results import loss_facts, write_results

    fit = report.fit
    report.write(out / "report.html", worded=in_flags)
    assert report.losses is not None
    table = report.losses.summary()
    facts = loss_facts(report.losses) | remarks(True, fit.convergence, notes_in_flags(report.losses, table))
    write_results(table, facts, out / "loss.json")
    heading("The answers", True, fit.convergence.converged)
    show_answers(report.answers)
    say(f"Saved in {out}: {', '.join(_FILES)}.")
    finish(fit.convergence)
    say(f"Open {out / 'report.html'} in a browser.", style="bold")


def _prepare(folder: Path) -> None:
    """The demo's file names are likely ones for real data, which must never be replaced by simulated data."""
    from mortality_ppl.report.document import REPORT
    from mortality_ppl.report.results import RESULTS
    from mortality_ppl.storage.netcdf import SAVED_FIT

    taken = [name for name in _FILES if (folder / name).exists()]
    if taken and not (folder / _MARKER).exists() and not is_forced():
        raise FileExistsError(f"{folder} holds {', '.join(taken)}, not from a demo. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    kinds = {".csv": _SIMULATED, ".nc": SAVED_FIT, ".json": RESULTS, ".html": REPORT}
    for name in _FILES:
        check_writable(folder / name, kinds[Path(name).suffix])
    with atomic_write(folder / _MARKER) as temporary:
        temporary.write_text(f"{_NOTICE}\nAnother demo run replaces {', '.join(_FILES)}.\n", encoding="utf-8")
