"""Options that commands share, and their way from text to the library's arguments.

Most come in groups. A group is a dataclass whose fields are options under one heading of the help. A command
takes it as one argument, and `with_groups` gives the command its flags.
"""

import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from mortality_ppl.cli.terminal import OUTPUT
from mortality_ppl.common.files import protecting_inputs
from mortality_ppl.common.progress import task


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


def under(heading: str) -> Callable[..., Any]:
    """Makes options that the help shows under this heading, after the command's own."""
    return lambda text, *flags, **settings: Option(*flags, help=text, rich_help_panel=heading, **settings)


selecting = under("Selecting data")
sampling = under("Sampling")
_of_fit = under("From a saved fit")
_output = under(OUTPUT)

Basis = Annotated[Path, Argument(help="A saved fit, or a life table.")]
SavedFit = Annotated[Path, Argument(help="A saved fit.")]
Book = Annotated[Path, Argument(help="CSV or Excel: sex, age, benefit; id, product, term, count, premium.")]
Deaths = Annotated[Path, Argument(help="Deaths in any known format, or a folder of folders or of GRIM.")]
Exposure = Annotated[Path | None, Argument(help="Exposure, unless DEATHS holds it too.")]
More = Annotated[
    list[Path] | None,
    Argument(help="For WHO's parts: all of them, and the population last.", show_default=False),
]
By = Annotated[str | None, selecting("A population for each label, or country.", metavar="COLUMN")]
Ordered = Annotated[
    bool, selecting("The populations lie on a scale, in the order in which they come.", "--ordered")
]
Population = Annotated[str | None, _of_fit("Of several populations: one of them, or total.", metavar="NAME")]
Draws = Annotated[int | None, _of_fit("Use about this many draws, not all.", min=1)]
Results = Annotated[Path | None, _output("A .xlsx, .csv or .json file for the results.")]
Quiet = Annotated[bool, _output("Print only warnings and errors.", "--quiet")]
_Force = Annotated[bool, _output("Replace an input, another kind of file, or a converged fit.", "--force")]
Seed = Annotated[int | None, sampling("By default a fresh one, saved with the results.", min=0)]
Sampler = Annotated[SamplerName, sampling("laplace approximates, and is several times as fast.")]
Backend = Annotated[BackendName, sampling("pymc runs PyMC's own nuts or metropolis, and is slower.")]
Year = Annotated[int | None, Option(help="By default the first year after the data.")]
Unit = Annotated[float | None, Option(help="The step of the loss grid, in money.")]
Level = Annotated[float, Option(help="The share of outcomes that a band should hold.")]
Growth = Annotated[float, Option(min=0, help="The paper's d, by which the factors' variances grow.")]
RiskFactors = Annotated[
    str | None, Option(help="Causes with commas between, or none. Default: all but 'other'.")
]
YEAR_HELP = "Default: the last of observed deaths, or a fit's first after its data."
DISCOUNT_HELP = "A flat rate such as 0.01, a curve's file, or EIOPA's workbook."


def files(deaths: Path, exposure: Path | None, more: list[Path] | None) -> list[Path]:
    return [path for path in (deaths, exposure, *(more or ())) if path]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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


def rises(texts: list[str] | None, option: str) -> dict[str, float]:
    """By cause, the part that is added."""
    found = {}
    for cause, text in pairs(texts, option).items():
        part = rate_or_file(text)
        # Above 1, a bare number may as well be a percentage or a multiple.
        if isinstance(part, str) or not 0 <= part <= (1000 if text.endswith("%") else 1):
            raise BadParameter(f"{text!r} is not the part that is added, such as 50%", param_hint=option)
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


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer an option for each field of a dataclass argument, and hand the command the dataclass.

    A command that has --out also gets --force, and without it replaces no file that it reads.
    """
    own = inspect.signature(command).parameters
    parameters = [flag for parameter in own.values() for flag in _flags(parameter)]
    if "out" in own:
        force = inspect.Parameter("force", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=_Force)
        parameters.append(force)

    @wraps(command)
    def with_flags(**values: Any) -> None:
        arguments = {name: _value(name, parameter.annotation, values) for name, parameter in own.items()}
        with task("Working", shown=not values.get("quiet")), protecting_inputs(values.get("force", False)):
            command(**arguments)

    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def _flags(parameter: inspect.Parameter) -> Iterator[inspect.Parameter]:
    """The parameter itself, or those of its group. A group may hold other groups."""
    if not is_dataclass(parameter.annotation):
        yield parameter
        return
    for field in fields(parameter.annotation):
        yield from _flags(parameter.replace(name=field.name, default=field.default, annotation=field.type))


def _value(name: str, kind: Any, values: dict[str, Any]) -> Any:
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return values[name]
    return kind(**{field.name: _value(field.name, field.type, values) for field in fields(kind)})
