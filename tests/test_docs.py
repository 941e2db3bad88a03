"""Every example in the manual runs as it stands, and every link leads somewhere."""

import contextlib
import doctest
import inspect
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from typer.testing import CliRunner

import ecrp
import mortality_ppl as mp
from mortality_ppl.cli import app
from tests import manual_files

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name) for module in (mp, ecrp) for name in module.__all__
}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# CI runs the targets of make itself.
SETTING_UP = ("make", "source")
RANDOM = ("fit", "experience", "backtest", "forecast")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_api_page_lists_the_public_names():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(listed) == set(PUBLIC)


@pytest.mark.parametrize("name", [name for name, x in PUBLIC.items() if inspect.isfunction(x)])
def test_a_function_documents_its_parameters_its_result_and_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    entries = re.findall(r"^[\w*]+(?:, [\w*]+)*(?= :|$)", text, re.MULTILINE)
    documented = {word.lstrip("*") for entry in entries for word in entry.split(", ")}
    assert set(inspect.signature(PUBLIC[name]).parameters) <= documented
    assert {"Returns", "Examples"} <= documented


@pytest.mark.parametrize("name", [name for name, x in PUBLIC.items() if ">>>" in (x.__doc__ or "")])
def test_a_docstrings_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"mp": mp, "ecrp": ecrp, "pd": pd}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_example_study(tmp_path):
    study = mp.run_study(ROOT / "examples/study.toml", tmp_path, workers=1, progress=False)
    assert study.fits["converged"].tolist() == [True] * 16
    assert study.summary()["crps"].between(0, 0.05).all()


@pytest.fixture(scope="module")
def inputs(data_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    with contextlib.chdir(folder):
        manual_files.write_all(data_dir)
    return folder


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program in SETTING_UP:
            continue
        assert program == "mortality-ppl"
        if arguments[0] in RANDOM and "--seed" not in arguments:
            arguments += ["--seed", "1"]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.output}"


def run_toml(text):
    if "models" not in text:
        Path("assumptions.toml").write_text(text, encoding="utf-8")
        assert mp.Assumptions.read("assumptions.toml").discount is not None
        return
    Path("study.toml").write_text(text, encoding="utf-8")
    assert mp.run_study("study.toml", "study", workers=1, progress=False).fits["converged"].all()


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_links(page):
    links = re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8"))
    targets = [(page.parent / link if link else page, anchor) for link, anchor in links]
    assert [target for target, _ in targets if not target.exists()] == []
    assert [anchor for target, anchor in targets if anchor and anchor not in anchors(target)] == []


@pytest.mark.filterwarnings("error::mortality_ppl.errors.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=name_of)
def test_a_pages_examples(page, request, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    if "```sh" in text:
        shutil.copytree(request.getfixturevalue("inputs"), tmp_path, symlinks=True, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    blocks = list(BLOCK.finditer(text))
    assert 2 * len(blocks) == text.count("```")
    namespace = {"__name__": "__main__"}
    for block in blocks:
        language, code = block.groups()
        if language == "python":
            # The padding makes a traceback give the page's own line numbers.
            padding = "\n" * text.count("\n", 0, block.start(2))
            exec(compile(padding + code, page, "exec"), namespace)
        elif language == "sh":
            # An earlier block may have saved a fit of many draws, which would make this one slow.
            shutil.copy(request.getfixturevalue("inputs") / "fit.nc", tmp_path)
            run_commands(code)
        elif language == "toml":
            run_toml(code)
        else:
            assert (language, bool(code)) == ("text", True), "run `make guides` to fill in the output"
    plt.close("all")
