"""Every example in the manual runs as it stands, and every link leads somewhere."""

import inspect
import re
from pathlib import Path

import pytest

import ecrp
import mortality_ppl as mp
from tests.manual import run_docstring, run_page

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name) for module in (mp, ecrp) for name in module.__all__
}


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
    run_docstring(PUBLIC[name].__doc__, name)


def test_the_example_study(tmp_path):
    study = mp.run_study(ROOT / "examples/study.toml", tmp_path, workers=1, progress=False)
    assert study.fits["converged"].tolist() == [True] * 16
    assert study.summary()["crps"].between(0, 0.05).all()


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
    run_page(page.read_text(encoding="utf-8"), page, request, tmp_path, monkeypatch)
