"""TOML files: read, and checked against a dataclass, with errors that name the file and the key."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from mortality_ppl.common.files import as_text, first_bytes
from mortality_ppl.errors import DataError
from mortality_ppl.notes import apart

_MAX_BYTES = 1_000_000
_MAX_DEPTH = 16
# Looked for before parsing, whose time and memory grow with the square of a key's parts.
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MAX_DEPTH}}}"""
)
_TOO_DEEP = f"its keys or brackets are nested more than {_MAX_DEPTH} deep"


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return _parsed(first_bytes(Path(path), _MAX_BYTES + 1))
    except (OSError, ValueError, RecursionError) as error:
        reason = _TOO_DEEP if isinstance(error, RecursionError) else getattr(error, "strerror", None) or error
        raise DataError(f"{path} cannot be read as a TOML file: {reason}.") from error


def _parsed(raw: bytes) -> dict[str, Any]:
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"it is too large, at over {_MAX_BYTES:,} bytes")
    try:
        with apart():  # its note and its error advise an encoding, for which TOML has no option
            text = re.sub(r"\r\n?", "\n", as_text("", raw))
    except DataError as error:
        raise ValueError("it is not text. Save it as UTF-8") from error
    if _LONG_KEY.search(text) or _depth(table := tomllib.loads(text)) > _MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    return table


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)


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
