"""The last release's manual runs on today's package, after the steps that CHANGELOG.md gives.

An example that today's manual still has is left to test_docs.py. At a release, move `RELEASE`, and empty
`UPGRADE`.
"""

import ast
import doctest
import io
import re
import subprocess
import tarfile
from functools import cache, reduce

import pytest

import ecrp
import mortality_ppl as mp
from benchmarks.release import RELEASE, ROOT
from tests.conftest import lacking
from tests.manual import BLOCK, run_docstring, run_page

# A pattern and its replacement, under the changelog's words for the step.
UPGRADE = {
    "Fits `mp.AdditiveModel(data)`": (
        r"(mp\.AdditiveModel\(\w+(?:\.merge_causes\(\))?(?:, risk_factors=\[\])?)\)",
        r"\1, trend=mp.ArctanTrend())",
    ),
    "Relies on the defaults of `life_expectancy`": (
        r"(mp\.life_(?:expectancy|table)\(\w+, (?:year=)?\d+)\)",
        r'\1, basis="cohort", complete=False)',
    ),
    "Reads a book with no `product`": (r'"term": 1, "count"', r'"term": 1, "product": "term", "count"'),
}


@cache
def released():
    """The release's text files by path, or none in a tree that lacks its commit."""
    command = ["git", "archive", RELEASE, "README.md", "docs", "examples", "ecrp", "mortality_ppl"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return {}
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        names = [name for name in tar.getnames() if name.endswith((".md", ".py", ".toml"))]
        return {name: tar.extractfile(name).read().decode() for name in names}


@pytest.fixture(autouse=True)
def _has_the_release():
    if not released():
        lacking(f"this tree lacks the commit {RELEASE} of the last release")


def upgraded(text):
    return reduce(lambda text, step: re.sub(*step, text), UPGRADE.values(), text)


def today(path):
    return (ROOT / path).read_text(encoding="utf-8") if (ROOT / path).exists() else ""


def blocks(text):
    return [block for block in BLOCK.findall(text) if block[0] != "text"]


def examples(text):
    return [(each.source, each.want) for each in doctest.DocTestParser().get_examples(text)]


def has_changed(text, current, parts):
    """Whether it has an example that today's text lacks, both as it was and after the upgrade."""
    kept = parts(current)
    return any(
        a not in kept and b not in kept for a, b in zip(parts(text), parts(upgraded(text)), strict=True)
    )


def public_names():
    return re.findall(r"^::: (.*)", released().get("docs/api.md", ""), re.MULTILINE)


def public(name):
    package, *path = name.split(".")
    return reduce(getattr, path, {"mortality_ppl": mp, "ecrp": ecrp}[package])


def docstrings():
    """Those with an example, of the release's public names."""
    names = {(name.split(".")[0], name.split(".")[-1]): name for name in public_names()}
    return {
        names[key]: text
        for path, source in released().items()
        if path.endswith(".py") and ">>>" in source
        for node in ast.parse(source).body
        if (key := (path.split("/")[0], getattr(node, "name", ""))) in names
        and ">>>" in (text := ast.get_docstring(node) or "")
    }


PAGES = [
    path
    for path, text in released().items()
    if path.endswith(".md") and has_changed(text, today(path), blocks)
]
DOCSTRINGS = docstrings()


@pytest.mark.parametrize("step", UPGRADE)
def test_a_step_is_in_the_changelog_and_is_needed(step):
    assert step in today("CHANGELOG.md")
    assert any(re.search(UPGRADE[step][0], text) for text in released().values())


def test_the_api_pages_names_are_there():
    assert len([public(name) for name in public_names()]) > 90


def test_the_example_study(tmp_path):
    text = released()["examples/study.toml"]
    if text != today("examples/study.toml"):
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        assert (
            mp.run_study(tmp_path / "study.toml", tmp_path / "out", workers=1, progress=False)
            .fits["converged"]
            .all()
        )


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_a_docstrings_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if has_changed(DOCSTRINGS[name], public(name).__doc__, examples):
        run_docstring(upgraded(DOCSTRINGS[name]), name)


@pytest.mark.filterwarnings("error::mortality_ppl.errors.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES)
def test_a_pages_examples(page, request, tmp_path, monkeypatch):
    run_page(upgraded(released()[page]), f"{RELEASE}:{page}", request, tmp_path, monkeypatch)
