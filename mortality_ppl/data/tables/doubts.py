"""One error for all of a file's doubts.

An error that names an option with a value is a doubt. The reader runs again with that answer, to find the
next, so the call that the error ends with has been seen to work.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any

from mortality_ppl.data.tables.reading import CountOptions
from mortality_ppl.data.tables.sources import opening_once
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, apart

_MOST_DOUBTS = 8


def settling[**P, R](describe: Callable[[Any], str]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """For a reader. ``describe`` says in a line what it has read."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        names = {*inspect.signature(function).parameters, *CountOptions.__annotations__}

        @wraps(function)
        def wrapper(*args: P.args, **options: P.kwargs) -> R:
            def attempt(answers: dict[str, Any]) -> str:
                with apart():
                    return describe(function(*args, **_merged(options, answers)))

            with opening_once() as is_outermost:
                try:
                    return function(*args, **options)
                except DataError as error:
                    if is_outermost:
                        error.args = (_all_doubts(error.args[0], attempt, names),)
                    raise

        return wrapper

    return decorate


def _all_doubts(first: str, attempt: Callable[[dict[str, Any]], str], names: set[str]) -> str:
    doubts, answers, understood = [first], dict[str, Any](), ""
    call: dict[str, Option] = {}
    while not understood and len(doubts) <= _MOST_DOUBTS:
        offered = (x for x in Note(doubts[-1]).parts if isinstance(x, Option) and x.name in names)
        answer = next((x for x in offered if x.value is not None and "your " not in str(x.value)), None)
        if answer is None or answers == (answers := _merged(answers, {answer.name: answer.value})):
            break
        call[answer.name] = replace(answer, value=answers[answer.name])
        try:
            understood = attempt(answers)
        except DataError as error:
            doubts += [error.args[0]] if error.args[0] not in doubts else []
    if len(doubts) == 1:
        return Note(first, f"\nWith the first answer it has {understood}.") if understood else first
    listed = [Note(f"\n{number}.", doubt) for number, doubt in enumerate(doubts, 1)]
    if not understood:
        return Note("Each of these follows on the first answer to those before it.", *listed)
    parts = [part for option in call.values() for part in (",", option)][1:]
    end = f"\nWith the first answer to each it has {understood}. If that is right, pass"
    return Note(f"There are {len(doubts)} doubts.", *listed, end, *parts, ".")


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return new
    return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}
