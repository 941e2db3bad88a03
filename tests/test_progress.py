"""The line of progress, on a stand-in for a terminal and in a real kernel."""

import io
import re
import sys
import threading
import time

import nbformat
import pytest
from nbclient import NotebookClient

from mortality_ppl.common import progress
from mortality_ppl.common.progress import map_with_progress, shows_progress, task


class Screen(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, pattern):
        for _ in range(6000):
            if re.search(pattern, self.getvalue()):
                return
            time.sleep(0.01)
        pytest.fail(f"{pattern} is not in {self.getvalue()!r}")

    def visible(self):
        lines = []
        for written in self.getvalue().split("\n"):
            line = ""
            for part in written.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return lines


@pytest.fixture
def attach(monkeypatch):
    """Called within the test, since pytest sets its own streams after the fixtures."""

    def attach(screen, delay=0):
        monkeypatch.setattr("sys.stderr", screen)
        monkeypatch.setattr("sys.stdout", screen)
        monkeypatch.setattr(progress, "_DELAY", delay)
        monkeypatch.setattr(progress, "_REFRESH", 0.01)
        return screen

    return attach


def test_nested_tasks_share_a_line_that_gives_way_and_goes(attach):
    screen = attach(Screen())
    with task("Report"), task("Backtest", 4) as advance:
        advance()
        screen.wait_for(r"Report: Backtest \[#{5}-{15}\] 25%, \d+ s")
        print("A warning")
        with task("Sampling", 10):
            screen.wait_for(r"Report: Sampling \[#{5}-{15}\] 25%")
    assert screen.visible() == ["A warning", ""]
    assert sys.stdout is screen


def test_an_error_wipes_the_line(attach):
    screen = attach(Screen())

    def fail(_):
        screen.wait_for("Fits")
        raise KeyError

    with pytest.raises(KeyError):
        map_with_progress("Fits", fail, [1, 2])
    assert screen.visible() == [""]
    with task("Next"):
        screen.wait_for(r"\r. Next, ")


def test_quick_work_shows_nothing(attach):
    screen = attach(Screen(), delay=600)
    assert map_with_progress("Squares", lambda x: x * x, [2, 3]) == [4, 9]
    assert screen.getvalue() == ""


@pytest.mark.parametrize(
    ("stream", "wanted", "watching"), [(Screen, True, 1), (Screen, False, 0), (io.StringIO, True, 0)]
)
def test_only_a_terminal_that_wants_it_is_watched(attach, stream, wanted, watching):
    @shows_progress("Fitting")
    def threads(progress):
        with task("Sampling", 10):
            return set(threading.enumerate())

    attach(stream())
    before = set(threading.enumerate())
    assert len(threads(progress=wanted) - before) == watching


CELL = """
import time
from mortality_ppl.common import progress
progress._DELAY = 0
seen, text = [], progress._text
progress._text = lambda seconds: seen.append(seconds) or text(seconds)
with progress.task("Fitting"):
    while not seen:
        time.sleep(0.01)
"""


@pytest.mark.slow
def test_a_notebook_shows_it_and_does_not_keep_it():
    shown = []

    class Client(NotebookClient):
        def process_message(self, msg, cell, cell_index):
            shown.append(msg["content"].get("data", {}).get("text/plain", ""))
            return super().process_message(msg, cell, cell_index)

    notebook = Client(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])).execute()
    assert "Fitting" in "".join(shown)
    assert [output["data"] for output in notebook.cells[0].outputs] == [{}]
