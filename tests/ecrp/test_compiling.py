"""The disk cache is renewed by every change that reaches the machine code, and by no other."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import ecrp
from ecrp._compiling import fingerprint
from ecrp._engines import panjer

SOURCES = {
    "__init__": "",
    "constants": """
from typing import NamedTuple
import numpy as np

KNEE = 2.0
TIGHTNESS = 3.0
TABLE = np.array([5.0, 7.0])
UNUSED = 1

class Pair(NamedTuple):
    low: float; high: float

class Made(NamedTuple):
    left: float; right: float
""",
    "helper": """
import numba
from tiny.constants import KNEE, Made

@numba.njit
def bend(x, offset=0.0):
    "Bends."
    return x * KNEE + offset + Made(0.0, 0.5).left
""",
    "main": """
import ecrp
from tiny import constants
from tiny.constants import TABLE

def plain():
    return 1

@ecrp.compiled
def total(pair):
    "Adds up."
    def last():
        return TABLE[1]
    return bend(pair.low) + constants.TIGHTNESS + last() + 100.0

from tiny.helper import bend
""",
}
CALL = "main.total(constants.Pair(1.0, 10.0))"


class Package:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        for name in SOURCES:
            sys.modules.pop("tiny" if name == "__init__" else f"tiny.{name}", None)

    def run(self, function="total"):
        """After a fresh import: the result, and whether its code came from the disk."""
        self.forget()
        total = getattr(importlib.import_module("tiny.main"), function)
        result = total(sys.modules["tiny.constants"].Pair(1.0, 10.0))
        return result, bool(total.stats.cache_hits)

    def run_apart(self, **variables):
        """The same in another process."""
        code = f"from tiny import constants, main; print({CALL}, bool(main.total.stats.cache_hits))"
        paths = os.pathsep.join([str(self.folder.parent), str(Path(ecrp.__file__).parents[1])])
        environment = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": ""} | variables
        done = subprocess.run(
            [sys.executable, "-B", "-c", code], env=environment, capture_output=True, text=True
        )
        assert done.stderr == ""
        return done.stdout.strip()

    def cached(self):
        return sorted(path.name for path in self.folder.rglob("*.nb?"))


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache misses a quick edit
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    package = Package(tmp_path / "tiny")
    yield package
    package.forget()


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("main", "100.0", "200.0", 212.0),
        ("helper", "x * KNEE", "x / KNEE", 110.5),
        ("helper", "offset=0.0", "offset=4.0", 116.0),
        ("constants", "KNEE = 2.0", "KNEE = 4.0", 114.0),
        ("constants", "TIGHTNESS = 3.0", "TIGHTNESS = 4.0", 113.0),
        ("constants", "7.0", "8.0", 113.0),
        ("constants", "low: float; high: float", "high: float; low: float", 130.0),
        ("constants", "left: float; right: float", "right: float; left: float", 112.5),
    ],
)
def test_a_change_that_reaches_the_machine_code_renews_it(package, file, old, new, expected):
    assert package.run() == (112.0, False)
    package.edit(file, old, new)
    assert package.run() == (expected, False)
    assert package.run() == (expected, True)


def test_other_changes_compile_nothing_even_in_another_process(package):
    package.run()
    package.edit("main", "Adds up.", "Sums.")
    package.edit("main", "return 1\n", "# A new line.\n    return 2\n")
    package.edit("helper", "Bends.", "Scales.")
    package.edit("constants", "UNUSED = 1", "UNUSED = 2")
    assert package.run_apart() == "112.0 True"


def test_old_versions_and_functions_that_are_gone_leave_no_files(package):
    package.run()
    first = package.cached()
    package.edit("constants", "KNEE = 2.0", "KNEE = 4.0")
    package.run()
    assert len(package.cached()) == len(first) == 2
    assert not set(package.cached()) & set(first)
    package.edit("main", "def total", "def renamed")
    package.run("renamed")
    assert [name.partition("-")[0] for name in package.cached()] == ["main.renamed"] * 2


def test_it_runs_where_numba_finds_no_folder_to_write_to(package):
    # This locator serves notebook cells only, so that no file has a place for its cache.
    assert package.run_apart(NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator") == "112.0 False"
    assert package.cached() == []


def test_options_count():
    def halve(x):
        return x / 2

    assert fingerprint(ecrp.compiled(halve)) == fingerprint(ecrp.compiled(halve))
    assert fingerprint(ecrp.compiled(halve)) != fingerprint(ecrp.compiled(halve, fastmath=False))


def test_the_recursion_depends_on_the_code_that_writes_its_vector_instructions(monkeypatch):
    before = fingerprint(panjer._recurse)
    monkeypatch.setattr(panjer, "_LANES", 2)
    with_other_lanes = fingerprint(panjer._recurse)
    monkeypatch.setattr(panjer._Emitter, "row", lambda self, array, k: k)
    assert len({before, with_other_lanes, fingerprint(panjer._recurse)}) == 3


def test_nothing_uses_numbas_own_cache():
    root = Path(ecrp.__file__).parents[1]
    files = [*root.glob("ecrp/**/*.py"), *root.glob("mortality_ppl/**/*.py")]
    assert [path.name for path in files if "cache=True" in path.read_text(encoding="utf-8")] == []
