"""What all commands share: text, tables, warnings, errors, exit codes, and the flags that they name."""

from __future__ import annotations

import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from mortality_ppl.cli.populations import is_observed, is_simulated, members
from mortality_ppl.common.display import number_text
from mortality_ppl.common.files import Kind, check_writable, record_input
from mortality_ppl.errors import ConvergenceWarning
from mortality_ppl.notes import Note, Option, notes_of, sentence

if TYPE_CHECKING:
    import pandas as pd

    from mortality_ppl.common.verdict import Convergence

_FAILED = 1
NOT_CONVERGED = 3

# The warnings and notes that the running command has dealt with.
_said: ContextVar[set[str]] = ContextVar("said")
# The verdict on the fit that closes the running command's tables.
_closing: ContextVar[Convergence | None] = ContextVar("closing", default=None)

# Any other option's flag is its own name, with hyphens.
_RENAMED = {
    "columns": "--column",
    "data": "--with-data",
    "merge_causes": "--all-causes",
    "smoothing": "--smooth",
    "StochasticTrend": "--trend stochastic",
    "trend=mp.ArctanTrend()": "--trend arctan",
}
_SPANS = ("years", "ages", "baseline")


def in_flags(text: object) -> str:
    """A note, a warning or an error as the command line says it."""
    if isinstance(text, Exception) and len(text.args) == 1:
        text = text.args[0]
    if not isinstance(text, Note):
        return str(text)
    return sentence(as_flag(part) if isinstance(part, Option) else part for part in text.parts)


def as_flag(option: Option) -> str:
    """What to type in a shell for this option and its value."""
    match option:
        case Option("dayfirst", False):
            return "--monthfirst"
        case Option("pandemic", False):
            return "--pandemic off"
        case Option("priors", "flat"):
            return "--flat-priors"
        case Option("method", "poisson"):
            return "--model lee-carter-poisson"
        case Option("closure", None):
            return "--close-with"  # --closure takes a law's name, and a note gives that as its value
    flag = _RENAMED.get(option.name, "--" + option.name.replace("_", "-"))
    if option.value is None or option.value is True:
        return flag
    return " ".join(f"{flag} {shlex.quote(value)}" for value in _values(option.name, option.value))


def _each(value: Any) -> list[str]:
    return list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]


def _values(name: str, value: Any) -> list[str]:
    """One text for each time that the flag is given."""
    if name == "recode":
        return [f"{column}:{old}={new}" for column, labels in value.items() for old, new in labels.items()]
    if name in ("ignore", "total"):
        return _each(value)
    if name == "where":
        return [f"{column}={label}" for column, labels in value.items() for label in _each(labels)]
    if name in _SPANS:
        first, last = value
        return [f"{first}-{last}"]
    if isinstance(value, dict):
        return [f"{ours}={theirs}" for ours, theirs in value.items()]
    if isinstance(value, list | tuple):
        return [",".join(map(str, value))]
    return [str(value)]


def closed_by(convergence: Convergence) -> None:
    """The command's results rest on a closing fit, and so on its verdict."""
    _closing.set(convergence)


def _with_closing(convergence: Convergence) -> Convergence:
    closing = _closing.get()
    return convergence if closing is None else convergence.resting_on(closing, "the closing fit")


def say(text: object, *, style: str | None = None, stderr: bool = False) -> None:
    """Print as it stands: brackets in a name such as sigma[mental] are not markup."""
    Console(stderr=stderr, markup=False, emoji=False, highlight=False).print(
        str(text), style=style, soft_wrap=True
    )


def show_table(frame: pd.DataFrame, number_format: str) -> None:
    table = Table(*map(str, frame.index.names), box=box.SIMPLE_HEAD)
    for column in frame:
        table.add_column(str(column), justify="right")
    for name, row in frame.iterrows():
        table.add_row(
            *map(str, name if isinstance(name, tuple) else [name]),
            *(_cell(value, number_format) for value in row),
        )
    # Wider than any table, so that a narrow terminal never cuts digits off.
    Console(markup=False, emoji=False, highlight=False, width=1000).print(table)


def show_answers(answers: pd.DataFrame) -> None:
    """A report's. Their labels are too long for a table in a terminal."""
    for label, (answer, span) in answers.iterrows():
        say(f"  {label}\n    {answer}" + (f"   ({span})" if span else ""))


def _cell(value: Any, number_format: str) -> str:
    if isinstance(value, str) or value is None:
        return value or ""
    return format(value, number_format) if number_format else number_text(value)


def heading(title: str, simulated: bool, converged: bool) -> None:
    if simulated:
        title += " (simulated data)"
    if not converged:
        title += " (the fit has NOT converged)"
    say(f"\n{title}", style="bold")


def say_without_notes(thing: object) -> None:
    """Print an input, whose notes come with those of the result."""
    notes = notes_of(thing)
    say("\n".join(line for line in str(thing).splitlines() if not line.endswith(notes)))


def notes_in_flags(*results: object) -> list[str]:
    """The notes of all these, each once, as the command line says them."""
    return list(dict.fromkeys(in_flags(text) for result in results for text in notes_of(result)))


def show_notes(notes: Iterable[str], convergence: Convergence | None = None) -> None:
    """Print the notes that were not given as warnings, but for the verdict, which comes last."""
    said = _said.get()
    if convergence is not None:
        said.add(in_flags(convergence.note))
    for text in notes:
        if text not in said:
            said.add(text)
            say(text)


def remarks(simulated: bool, convergence: Convergence, notes: list[str]) -> dict[str, Any]:
    """What a result file says of its own limits."""
    from mortality_ppl.report.results import caveats

    convergence = _with_closing(convergence)
    return caveats(simulated, convergence) | {"verdict": in_flags(convergence.note), "notes": notes}


def money_format(scale: float) -> str:
    return ",.0f" if scale >= 1000 else ",.6g"


def show_progress(quiet: bool) -> bool:
    return not quiet and sys.stdout.isatty()


def check_output(out: Path, kind: Kind, *inputs: Path | None) -> None:
    """Fail before the work if ``out`` cannot be written, or would replace an input or another ``kind``."""
    for path in filter(None, inputs):
        record_input(path)
    check_writable(out, kind)


def check_results(out: Path | None, *inputs: Path | None) -> None:
    from mortality_ppl.report.results import RESULTS, check_format

    if out is not None:
        check_format(out)
        check_output(out, RESULTS, *inputs)


def save_results(
    table: pd.DataFrame,
    facts: dict[str, Any],
    out: Path | None,
    quiet: bool,
    more: dict[str, pd.DataFrame] | None = None,
) -> None:
    from mortality_ppl.report.results import write_results

    if out is not None:
        write_results(table, facts, out, more)
        if not quiet:
            say(f"Saved {out}.")


def deliver(
    title: str,
    table: pd.DataFrame,
    subject: Any,
    out: Path | None,
    quiet: bool,
    *,
    shown: pd.DataFrame | None = None,
    facts: dict[str, Any] | None = None,
    form: str = "",
) -> None:
    """Print the table of a fit or of data, or the part to be ``shown``; save it; and end with any verdict."""
    simulated = is_simulated(subject)
    shown = (table if shown is None else shown).dropna(axis="columns", how="all")
    convergence = None
    if is_observed(subject):
        notes = notes_in_flags(*members(subject), table)
        limits = {"simulated": simulated, "notes": notes}
        shown = shown.rename(columns={"mean": "observed"})
    else:
        convergence = _with_closing(subject.convergence)
        notes = notes_in_flags(subject, table)
        limits = remarks(simulated, convergence, notes)
    if not quiet:
        heading(title, simulated, convergence is None or convergence.converged)
        show_table(shown, form)
        show_notes(notes, convergence)
    save_results(table, (facts or {}) | limits, out, quiet)
    if convergence is not None:
        finish(convergence, quiet=quiet)


def finish(convergence: Convergence, *, quiet: bool = False) -> None:
    """End a command that used a fit: its verdict is the last thing printed, and sets the exit code."""
    convergence = _with_closing(convergence)
    if not convergence.converged:
        say(in_flags(convergence.note), style="bold red", stderr=True)
        raise typer.Exit(NOT_CONVERGED)
    if not quiet:
        say(in_flags(convergence.note))


@contextmanager
def reporting() -> Iterator[None]:
    """Print each warning once, and an error that the user can put right as one line."""
    said: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = in_flags(message)
        # The command gives the verdict itself, after the numbers that it qualifies.
        if not issubclass(category, ConvergenceWarning) and text not in said:
            say(f"Warning: {text}", style="yellow", stderr=True)
        said.add(text)

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every encoding has σ
    with warnings.catch_warnings():
        warnings.showwarning = show
        token = _said.set(said)
        try:
            yield
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            say(f"Error: {' '.join(in_flags(error).splitlines())}", style="red", stderr=True)
            raise typer.Exit(_FAILED) from error
        finally:
            _said.reset(token)
            _closing.set(None)
