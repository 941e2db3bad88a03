"""The command line's words for the options that notes and errors name."""

import shlex
from typing import Any

from mortality_ppl.notes import Note, Option, sentence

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
