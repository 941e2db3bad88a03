"""Options that several commands share, and their way from text to library arguments."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

import mortality_ppl as mp


class TrendName(StrEnum):
    ARCTAN = "arctan"
    STOCHASTIC = "stochastic"


class SamplerName(StrEnum):
    NUTS = "nuts"
    METROPOLIS = "metropolis"
    LAPLACE = "laplace"


class BackendName(StrEnum):
    COMPILED = "compiled"
    PYMC = "pymc"


class Law(StrEnum):
    CONVERGING = "converging"
    KANNISTO = "kannisto"
    CONSTANT = "constant"


class Events(StrEnum):
    AUTO = "auto"
    POISSON = "poisson"
    BERNOULLI = "bernoulli"


Basis = Annotated[Path, Argument(help="A saved fit, or a life table.")]
SavedFit = Annotated[Path, Argument(help="A saved fit.")]
Book = Annotated[Path, Argument(help="CSV or Excel: sex, age, benefit; id, product, term, count, premium.")]
Deaths = Annotated[Path, Argument(help="Deaths in any known format, or a folder of folders or of GRIM.")]
Exposure = Annotated[Path | None, Argument(help="Exposure, unless DEATHS holds it too.")]
More = Annotated[
    list[Path] | None,
    Argument(help="For WHO's parts: all of them, and the population last.", show_default=False),
]
By = Annotated[
    str | None,
    Option(
        metavar="COLUMN", help="A population for each label, or country.", rich_help_panel="Selecting data"
    ),
]
Population = Annotated[
    str | None, Option(metavar="NAME", help="In a fit of several populations: one of them, or total.")
]
Results = Annotated[Path | None, Option(help="A .xlsx, .csv or .json file for the results.")]
Force = Annotated[bool, Option("--force", help="Replace an input, another kind of file, or a converged fit.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
Seed = Annotated[int | None, Option(min=0, help="By default a fresh one, saved with the results.")]
Sampler = Annotated[SamplerName, Option(help="laplace approximates, and is several times as fast.")]
BACKEND_HELP = "pymc runs PyMC's own nuts or metropolis, and is slower."
Backend = Annotated[BackendName, Option(help=BACKEND_HELP)]
Year = Annotated[int | None, Option(help="By default the first year after the data.")]
Draws = Annotated[int | None, Option(min=1, help="Use about this many draws, not all.")]
Unit = Annotated[float | None, Option(help="The step of the loss grid, in money.")]
Level = Annotated[float, Option(help="The share of outcomes that a band should hold.")]
Growth = Annotated[float, Option(min=0, help="The paper's d, by which the factors' variances grow.")]
PANDEMIC_HELP = (
    "The next one: on, off, or its frequency and its relative and absolute size, such as 0.04,0.1,0.0005. "
    "Default: on if the trend is stochastic."
)
RiskFactors = Annotated[
    str | None, Option(help="Causes with commas between, or none. Default: all but 'other'.")
]
YEAR_HELP = "Default: the last of observed deaths, or a fit's first after its data."
DISCOUNT_HELP = "A flat rate such as 0.01, a curve's file, or EIOPA's workbook."


def files(deaths: Path, exposure: Path | None, more: list[Path] | None) -> list[Path]:
    return [path for path in (deaths, exposure, *(more or ())) if path]


def are_populations(files: list[Path], by: str | None) -> bool:
    """Whether these are several populations: by a column, or with a folder for each."""
    from mortality_ppl.data.readers.populations import population_folders

    return by is not None or bool(population_folders(files[0] if len(files) == 1 else files))


def pandemic(text: str | None) -> "mp.Pandemic | bool | None":
    if text in (None, "on", "off"):
        return None if text is None else text == "on"
    try:
        frequency, relative, absolute = map(float, str(text).split(","))
    except ValueError:
        raise BadParameter(f"{text!r} is not on, off or three numbers", param_hint="--pandemic") from None
    return mp.Pandemic(frequency=frequency, relative=relative, absolute=absolute)


def is_saved_fit(path: Path) -> bool:
    """Whatever is called .nc or cannot be read counts as one, so that `load` says what is wrong with it."""
    try:
        with path.open("rb") as file:
            return path.suffix == ".nc" or file.read(4) == b"\x89HDF"
    except OSError:
        return True


def rate_or_file(text: str) -> float | str:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return text


def numbers(text: str, option: str) -> list[float]:
    found = [rate_or_file(part) for part in text.split(",")]
    if any(isinstance(part, str) for part in found):
        raise BadParameter(f"{text!r} is not numbers with commas between", param_hint=option)
    return list(map(float, found))


def span(text: str | None, option: str) -> tuple[int, int | None] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"(\d+)(?:-(\d+)|(\+))?", text.strip())):
        raise BadParameter(f"{text!r} is not of the form FIRST-LAST, FIRST+ or one number", param_hint=option)
    first, last, open_ended = found.groups()
    return int(first), None if open_ended else int(last or first)


def years(text: str | None, option: str) -> list[int] | None:
    """Years and spans of them, with commas between."""
    if text is None:
        return None
    found: list[int] = []
    for part in text.split(","):
        first, last = span(part, option) or (0, None)
        if last is None or not first <= last <= first + 2000:
            raise BadParameter(f"{part!r} is not a year, or a first and a later last one", param_hint=option)
        found.extend(range(first, last + 1))
    return list(dict.fromkeys(found))


def cuts(texts: list[str] | None, option: str) -> dict[str, float]:
    """By cause, the part that goes. A cause alone goes wholly."""
    found = {}
    for cause, text in pairs([x if "=" in x else f"{x}=1" for x in texts or ()], option).items():
        part = rate_or_file(text)
        if isinstance(part, str) or not 0 <= part <= 1:
            raise BadParameter(f"{text!r} is not the part that goes, such as 25% or 0.25", param_hint=option)
        found[cause] = part
    return found


def integers(text: str | None, option: str) -> list[int]:
    try:
        return [] if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise BadParameter(f"{text!r} is not whole numbers with commas between", param_hint=option) from None


def causes(text: str | None) -> list[str] | None:
    if text is None:
        return None
    return [] if text == "none" else [cause.strip() for cause in text.split(",")]


def pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    found = {}
    for text in texts or ():
        name, equals, value = text.rpartition("=")
        if not (name and equals and value) or name in found:
            raise BadParameter(
                f"{text!r} is not of the form NAME=VALUE, or repeats a name", param_hint=option
            )
        found[name] = value
    return found
