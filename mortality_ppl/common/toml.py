"""TOML files: read, and checked against a dataclass, with errors that name the file and the key."""

import difflib
import json
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from mortality_ppl.errors import DataError


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{path} cannot be read as a TOML file: {reason}.") from error


def validated[T](kind: Callable[..., T], table: Mapping[str, Any], place: object) -> T:
    """The dataclass ``kind``, made from a table. Errors start with ``place``, which names the file."""
    from pydantic import ValidationError

    try:
        # As JSON, since strict validation of Python objects takes no list for a tuple, or text for a path.
        return _adapter(kind).validate_json(json.dumps(table, default=str))
    except ValidationError as error:
        problem = max(error.errors(), key=lambda each: (each["type"] == "value_error", len(each["loc"])))
        raise DataError(f"{place}: {_in_words(problem, kind, table)}") from error


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, known := list(known), 1)
    return f"unknown {what} {name!r}. " + (f"Is it {close[0]}?" if close else f"Use {', '.join(known)}.")


@cache
def _adapter(kind: Any) -> Any:
    from pydantic import ConfigDict, TypeAdapter

    # A dataclass takes these settings only from a type around it.
    return TypeAdapter(
        kind | None, config=ConfigDict(strict=True, extra="forbid", arbitrary_types_allowed=True)
    )


def _in_words(problem: Mapping[str, Any], kind: Any, table: Any) -> str:
    if problem["type"] == "value_error":
        return f"{problem['ctx']['error']}."
    keys = []
    for part in problem["loc"]:  # which also names the members of a union
        if isinstance(table, Mapping) and part in table:
            keys.append(part)
            table = table[part]
    if problem["type"] != "unexpected_keyword_argument":
        return f"{'.'.join(keys)} cannot be {table!r}. {problem['msg']}."
    if len(keys) > 1:
        return f"unknown key {'.'.join(keys)!r}."
    return unknown("key", keys[0], [field.name for field in fields(kind)])
