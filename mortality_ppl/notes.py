"""Notes: whatever a reader, a fit or a calculation assumes or warns of.

Code says it once, with `note`. A function under `keeps_notes` puts all that was said while it ran on its
result, after the notes of its arguments. So a reader's note reaches the last figure that rests on it.
"""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

from mortality_ppl.errors import DataWarning, warn

_PUNCTUATION = re.compile(r"[.,;:)]+(\s|$)|\n")


@dataclasses.dataclass(frozen=True)
class Option:
    """An option that a note names, perhaps with a value. It reads as in Python; `cli.flags` has its flag.

    The value is saved as JSON, so it is made of plain numbers, texts, lists and dicts.
    """

    name: str
    value: Any = None

    def __str__(self) -> str:
        return self.name if self.value is None else f"{self.name}={self.value!r}"


class Note(str):
    """Text that knows the options in it: ``Note("Try", Option("draws", 2000), ".")`` is "Try draws=2000."

    A part is a text, an option or another note. ``caution`` is False for a plain statement of what was done,
    which gives no warning.
    """

    parts: tuple[str | Option, ...]
    caution: bool

    def __new__(cls, *parts: str | Option, caution: bool = True) -> Note:
        self = super().__new__(cls, sentence(map(str, parts)))
        self.parts = tuple(piece for part in parts for piece in _parts_of(part))
        self.caution = caution
        return self


def sentence(parts: Iterable[str]) -> str:
    """The parts with a space between them, but none before punctuation."""
    text = ""
    for part in filter(None, parts):
        text += part if not text or _PUNCTUATION.match(part) else f" {part}"
    return text


def _parts_of(text: str | Option) -> tuple[str | Option, ...]:
    return text.parts if isinstance(text, Note) else (text,)


@dataclasses.dataclass
class _Collector:
    notes: dict[str, None]
    held: dict[str, type[Warning]] | None
    """Warnings that wait, where they are held back."""


_collectors: ContextVar[tuple[_Collector, ...]] = ContextVar("collectors", default=())


def note(text: str, category: type[Warning] = DataWarning) -> None:
    """Keep ``text`` on every result that is being made, and warn of it once if it is a caution."""
    collectors = _collectors.get()
    is_new = is_caution(text) and not any(text in collector.notes for collector in collectors)
    keep([text])
    holding = [collector.held for collector in collectors if collector.held is not None]
    if is_new and holding:
        holding[-1][text] = category
    elif is_new:
        warn(text, category)


def state(*parts: str | Option) -> None:
    """Keep a plain statement of the basis on every result that is being made. It gives no warning."""
    keep([Note(*parts, caution=False)])


def keep(notes: Iterable[str]) -> None:
    """Keep notes on every result that is being made, without a warning: they need none, or have had it."""
    notes = dict.fromkeys(notes)
    for collector in _collectors.get():
        collector.notes |= notes


@contextmanager
def apart() -> Iterator[dict[str, type[Warning]]]:
    """Gather the warnings of side work, which belong to no result unless the caller repeats them."""
    held: dict[str, type[Warning]] = {}
    token = _collectors.set((_Collector({}, held),))
    try:
        yield held
    finally:
        _collectors.reset(token)


@contextmanager
def collecting(*inputs: object) -> Iterator[dict[str, None]]:
    """The notes of ``inputs``, and of all that runs in the block, as the keys of a dict."""
    outer, own = _collectors.get(), _Collector({}, None)
    token = _collectors.set((*outer, own))
    try:
        yield own.notes
    finally:
        _collectors.reset(token)
    # Only now, since a warning that an input carries is still due wherever it applies anew.
    inherited = dict.fromkeys(text for given in inputs for text in notes_of(given))
    said = own.notes.copy()
    own.notes.clear()
    own.notes.update(inherited | said)
    keep(inherited)


def keeps_notes[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """For a function whose result is a dataclass with ``notes``, or has ``attrs``, or is a dict of those."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with collecting(*args, *kwargs.values()) as notes:
            result = function(*args, **kwargs)
        return _attach(result, notes)

    return wrapper


def reader[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """`keeps_notes` for a reader, whose warnings wait until it succeeds: an error says enough."""

    @keeps_notes
    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with apart() as held, collecting() as said:
            result = function(*args, **kwargs)
        for text, category in held.items():
            note(text, category)
        keep(said)
        return result

    return wrapper


def notes_of(thing: Any) -> tuple[str, ...]:
    """The notes on a result; on a model or a fit, with those of its data."""
    if isinstance(attrs := getattr(thing, "attrs", None), Mapping):
        found = attrs.get("notes", ())
        if isinstance(found, str) and found.startswith(('["', "[]")):  # from `MortalityData.to_dataset`
            return tuple(json.loads(found))
        found = tuple(found) if isinstance(found, list | tuple) else (str(found),)
        if not hasattr(thing, "to_netcdf"):
            return found
        return tuple(Note(text, caution=text in attrs.get("cautions", ())) for text in found)
    if isinstance(thing, Mapping):  # a `GroupFit` has gathered its members' notes
        return getattr(thing, "notes", ())
    if not dataclasses.is_dataclass(thing):
        return ()
    return tuple(dict.fromkeys([*notes_of(getattr(thing, "data", None)), *getattr(thing, "notes", ())]))


def saved_parts(text: str) -> list[Any]:
    """A note's parts, ready for JSON."""
    return [dataclasses.asdict(part) if isinstance(part, Option) else part for part in _parts_of(text)]


def restored(text: str, parts: list[Any], caution: bool = True) -> Note:
    """A note from its text and its `saved_parts`."""
    found = Note(text, caution=caution)
    found.parts = tuple(Option(**part) if isinstance(part, dict) else part for part in parts)
    return found


def is_caution(text: str) -> bool:
    return text.caution if isinstance(text, Note) else True


def _attach(result: Any, notes: Iterable[str]) -> Any:
    if isinstance(result, dict):
        for part in result.values():
            _attach(part, notes)
        return result
    if dataclasses.is_dataclass(result) and isinstance(result, Mapping):  # a `GroupFit` gathers them anew
        return dataclasses.replace(result, members=_attach(dict(result), notes))
    found = tuple(dict.fromkeys([*notes, *notes_of(result)]))
    if dataclasses.is_dataclass(result):
        # The result is new, so nobody sees it change; building it again would repeat all its checks.
        object.__setattr__(result, "notes", found)
        if gross := getattr(result, "gross", None):
            _attach(gross, found)
    elif found:
        result.attrs |= as_attrs(found) if hasattr(result, "to_netcdf") else {"notes": list(found)}
    return result


def as_attrs(notes: Sequence[str]) -> dict[str, list[str]]:
    """xarray's attributes go to NetCDF, which takes plain text only. So any cautions are listed again."""
    lists = {"notes": list(map(str, notes)), "cautions": [str(text) for text in notes if is_caution(text)]}
    return {name: texts for name, texts in lists.items() if texts}
