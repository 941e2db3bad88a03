"""What a reader assumed or left out: each note is a warning, and stays with the data."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import TYPE_CHECKING

from mortality_ppl.errors import DataWarning, warn

if TYPE_CHECKING:
    from mortality_ppl.data.mortality import MortalityData

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(message: str) -> None:
    if (notes := _notes.get()) is None:
        warn(message, DataWarning)
    elif message not in notes:
        notes.append(message)


def keeping_notes[**P](reader: Callable[P, MortalityData]) -> Callable[P, MortalityData]:
    """Hold a reader's notes back until it succeeds."""

    @wraps(reader)
    def read(*args: P.args, **kwargs: P.kwargs) -> MortalityData:
        if _notes.get() is not None:
            return reader(*args, **kwargs)
        notes: list[str] = []
        token = _notes.set(notes)
        try:
            data = reader(*args, **kwargs)
        finally:
            _notes.reset(token)
        for message in notes:
            note(message)
        return data._derive(data.deaths, data._raw_exposure, *notes)

    return read
