"""Every Python block in the manual runs as it stands, and every link leads somewhere."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import ecrp
import mortality_ppl as mp
from mortality_ppl.report.tables import tidy_tables

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name) for module in (mp, ecrp) for name in module.__all__
}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_api_page_lists_the_public_names():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(listed) == set(PUBLIC)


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


@pytest.mark.filterwarnings("error::mortality_ppl.errors.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    links = re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", text)
    assert [link for link, _ in links if not (page.parent / link).exists()] == []
    assert [anchor for link, anchor in links if anchor and anchor not in anchors(page.parent / link)] == []
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    if page.name == "README.md":
        tables = tidy_tables(mp.simulate_population(seed=1, years=(2002, 2011), causes=[]))
        for name, table in {**tables, "policies": mp.simulate_policies(50, seed=1).table}.items():
            table.to_csv(f"{name}.csv", index=False)
    namespace = {"__name__": "__main__"}
    for block in blocks:
        # The padding makes a traceback give the page's own line numbers.
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], page, "exec"), namespace)
    plt.close("all")
