"""Runs the manual's guides, and writes in what they print and draw.

A Python block that is followed by a text block gets its output there. One that is followed by a picture
gets its figure. Name some pages to run only those.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1] / "docs"
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<text>.*?)^```\n|\n!\[[^\]]*\]\((?P<picture>[\w.-]+)\))?",
    re.DOTALL | re.MULTILINE,
)


def refresh(page):
    names = {"__name__": "__main__"}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if example["picture"]:
            plt.gcf().savefig(page.parent / example["picture"], dpi=100, metadata={"Software": None})
        plt.close("all")
        if example["text"] is None:
            return example[0]
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().strip("\n").splitlines())
        return f"```python\n{example['code']}```\n\n```text\n{lines}```\n"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(EXAMPLE.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    warnings.simplefilter("ignore")
    named = [Path(name).resolve() for name in sys.argv[1:]]
    for each in named or [DOCS / "tutorial.md", *sorted(DOCS.glob("guides/*.md"))]:
        refresh(each)
