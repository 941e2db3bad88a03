"""One line of progress, for work that takes over two seconds, on a terminal or in a notebook.

Tasks nest, and share the line. It is wiped when the outermost ends, so it stays in no output.
Only the main thread of the main process has tasks, but any thread may advance one.
"""

from __future__ import annotations

import contextvars
import itertools
import multiprocessing
import shutil
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import wraps
from typing import Any

_DELAY = 2.0  # seconds
_REFRESH = 0.25
_BAR = 20  # characters


@dataclass
class _Task:
    label: str
    total: int | None
    shown: bool
    done: int = 0

    def advance(self) -> None:
        self.done += 1


_tasks: list[_Task] = []


@contextmanager
def task(label: str, total: int | None = None, shown: bool = True) -> Iterator[Callable[[], None]]:
    """Show ``label`` while the block runs. It gives a function to call after each of ``total`` steps.

    A task that is not ``shown`` hides those within it too.
    """
    own = _Task(label, total, shown)
    in_main_process = multiprocessing.current_process().name == "MainProcess"
    with ExitStack() as stack:
        if in_main_process and threading.current_thread() is threading.main_thread():
            _tasks.append(own)
            stack.callback(_tasks.pop)
            if shown and len(_tasks) == 1 and (line := _line()):
                stack.enter_context(_refreshing(line))
        yield own.advance


def shows_progress[**P, R](label: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function a `task`, which a call with ``progress=False`` hides."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
            with task(label, shown=bool(kwargs.get("progress", True))):
                return function(*args, **kwargs)

        return wrapper

    return decorate


def map_with_progress[T, R](label: str, function: Callable[[T], R], items: Collection[T]) -> list[R]:
    results = []
    with task(label, len(items)) as advance:
        for item in items:
            results.append(function(item))
            advance()
    return results


def _text(seconds: float) -> str:
    """The outermost and the innermost label, the bar of the outermost count, and the time."""
    tasks = list(itertools.takewhile(lambda each: each.shown, _tasks.copy()))
    text = ": ".join(dict.fromkeys(each.label for each in tasks[:1] + tasks[-1:]))
    for each in tasks:
        if each.total and each.total > 1:
            share = min(each.done / each.total, 1)
            text += f" [{'#' * int(share * _BAR):-<{_BAR}}] {share:.0%}"
            break
    spinner = "|/-\\"[int(seconds / _REFRESH) % 4]
    return f"{spinner} {text}, {seconds:.0f} s"


class _Terminal:
    """The last line of standard error. It gives way to whatever is written, and returns after a pause."""

    def __init__(self) -> None:
        self._stream = sys.stderr
        self._lock = threading.RLock()
        self._width = 0
        self._written = time.monotonic()

    def show(self, text: str) -> None:
        with self._lock:
            if time.monotonic() - self._written >= _DELAY:
                # A line that wraps could not be wiped.
                text = text.ljust(self._width)[: shutil.get_terminal_size().columns - 1]
                print(f"\r{text}", end="", file=self._stream, flush=True)
                self._width = len(text)

    def write(self, stream: Any, text: str) -> int:
        with self._lock:
            if self._width:
                print("\r" + " " * self._width, end="\r", file=self._stream, flush=True)
            self._width, self._written = 0, time.monotonic()
            return stream.write(text)

    @contextmanager
    def open(self) -> Iterator[None]:
        out: Any = _Watched(sys.stdout, self)
        errors: Any = _Watched(sys.stderr, self)
        try:
            with redirect_stdout(out), redirect_stderr(errors):
                yield
        finally:
            errors.write("")


class _Watched:
    def __init__(self, stream: Any, terminal: _Terminal) -> None:
        self._stream, self._terminal = stream, terminal

    def write(self, text: str) -> int:
        return self._terminal.write(self._stream, text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _Notebook:
    """An output of the running cell, which is emptied at the end."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str) -> None:
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display({}, raw=True, display_id=True)
        self._handle.update({"text/plain": text}, raw=True)

    @contextmanager
    def open(self) -> Iterator[None]:
        try:
            yield
        finally:
            if self._handle is not None:
                self._handle.update({}, raw=True)


def _line() -> _Terminal | _Notebook | None:
    if "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _Notebook()
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)  # a program without a console has None
    return _Terminal() if is_terminal() else None


@contextmanager
def _refreshing(line: _Terminal | _Notebook) -> Iterator[None]:
    started, done = time.monotonic(), threading.Event()

    def refresh() -> None:
        done.wait(_DELAY)
        while not done.is_set():
            line.show(_text(time.monotonic() - started))
            done.wait(_REFRESH)

    # A kernel knows the running cell by the context.
    thread = threading.Thread(target=contextvars.copy_context().run, args=[refresh], daemon=True)
    with line.open():
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
