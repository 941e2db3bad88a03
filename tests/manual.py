"""Running the manual's examples, in today's pages and in the last release's."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from typer.testing import CliRunner

import ecrp
import mortality_ppl as mp
from mortality_ppl.cli import app

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# CI runs the targets of make itself.
SETTING_UP = ("make", "source")
RANDOM = ("fit", "experience", "backtest", "forecast")


def run_docstring(text, name):
    names = {"mp": mp, "ecrp": ecrp, "pd": pd}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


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


def run_page(text, page, request, tmp_path, monkeypatch):
    if "```sh" in text:
        shutil.copytree(request.getfixturevalue("manual_inputs"), tmp_path, symlinks=True, dirs_exist_ok=True)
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
            shutil.copy(request.getfixturevalue("manual_inputs") / "fit.nc", tmp_path)
            run_commands(code)
        elif language == "toml":
            run_toml(code)
        else:
            assert (language, bool(code)) == ("text", True), "run `make guides` to fill in the output"
    plt.close("all")
