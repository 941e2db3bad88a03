"""How the commands look on a terminal: their help, and the time elapsed while they work."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from typer.core import TyperCommand

OUTPUT = "Output"
_QUIET_SECONDS = 2.0


class Command(TyperCommand):
    """Plain help: a command's own options, then the shared groups, and those of its output last.

    Rich's tables would cut long flags off in a narrow terminal.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                panel = getattr(parameter, "rich_help_panel", None)
                sections.setdefault(panel if isinstance(panel, str) else usual, []).append(record)
        for name in sorted(filter(sections.get, sections), key=lambda name: name == OUTPUT):
            with formatter.section(name):
                formatter.write_dl(sections[name], col_max=26)


class _Timer:
    """Shows the time taken whenever nothing has been written for a while, and gives way to what is."""

    def __init__(self, terminal: Any) -> None:
        self.terminal, self.lock, self.done = terminal, threading.RLock(), threading.Event()
        self.started = self.written = time.monotonic()
        self.shown = ""

    def run(self) -> None:
        while not self.done.wait(0.5):
            with self.lock:
                if (now := time.monotonic()) - self.written > _QUIET_SECONDS:
                    self.shown = f"\rWorking, {now - self.started:.0f} s"
                    print(self.shown, end="", file=self.terminal, flush=True)

    def clear(self) -> None:
        if self.shown:
            print("\r" + " " * len(self.shown), end="\r", file=self.terminal, flush=True)
        self.shown, self.written = "", time.monotonic()


class _Watched:
    def __init__(self, stream: Any, timer: _Timer) -> None:
        self._stream, self._timer = stream, timer

    def write(self, text: str) -> int:
        with self._timer.lock:
            self._timer.clear()
            return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def showing_elapsed_time(quiet: bool) -> Iterator[None]:
    if quiet or not sys.stderr.isatty():
        yield
        return
    timer = _Timer(sys.stderr)
    (thread := threading.Thread(target=timer.run, daemon=True)).start()
    out: Any = _Watched(sys.stdout, timer)
    errors: Any = _Watched(sys.stderr, timer)
    try:
        with redirect_stdout(out), redirect_stderr(errors):
            yield
    finally:
        timer.done.set()
        thread.join()
        timer.clear()
