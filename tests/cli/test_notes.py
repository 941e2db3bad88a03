"""Notes reach the printout, the result file and the report, with their remedies in flags."""

import html
import json
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.projection.tables import tidy_tables
from tests.tables import simulated

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

IGNORED = "book.csv: ignored 1 unknown column"
POISSON = "Each life dies at most once"


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


def saved_notes():
    return json.loads(Path("out.json").read_text())["notes"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, known_fit):
    """A book of very old lives, with a column that nothing reads."""
    monkeypatch.chdir(tmp_path)
    known_fit([[[0.4]]], sigma=0.0, likelihood="binomial").save("fit.nc")
    Path("book.csv").write_text("product,sex,age,benefit,term,count,colour\nterm,male,99,1000,1,500,no\n")


@pytest.mark.parametrize("command", ["scr fit.nc book.csv --discount 0", "loss fit.nc book.csv --excess 0.1"])
def test_notes_of_the_reader_and_of_ecrp_reach_the_json_and_are_printed_once(command):
    result = run(f"{command} --ignore-unknown --out out.json")
    assert result.exit_code == 0, result.output
    notes = saved_notes()
    assert any(IGNORED in text for text in notes)
    assert any(POISSON in text for text in notes)
    assert [result.output.count(text) for text in notes] == [1] * len(notes)

    assert run(f"{command} --ignore-unknown --out out.csv --quiet").stdout == ""
    assert set(pd.read_csv("out.csv")["notes"]) == {" ".join(notes)}


def test_notes_of_the_reader_and_of_ecrp_reach_the_report():
    Path("book.csv").write_bytes(
        "product,sex,age,benefit,term,count,colour\nterm,male,99,1000,1,500,é\n".encode("cp1252")
    )
    result = run("report fit.nc --policies book.csv --discount 0 --horizon 2 --ignore-unknown")
    assert result.exit_code == 0, result.output
    page = html.unescape(Path("report.html").read_text(encoding="utf-8"))
    assert IGNORED in page
    assert POISSON in page
    assert "--encoding cp1250" in page
    assert "encoding='cp1250'" not in page


def test_a_warning_gives_its_remedy_in_flags_and_in_python():
    Path("book.csv").write_bytes(
        "product,sex,age,benefit,group\nwhole_life,male,70,1000,Zürich\n".encode("cp1252")
    )
    result = run("loss fit.nc book.csv --out out.json")
    assert result.output.count("--encoding cp1250") == 1
    assert "encoding=" not in result.output
    assert any("--encoding cp1250" in text for text in saved_notes())
    assert mp.read_policies("book.csv").notes[0].endswith("as in encoding='cp1250'.")


def test_an_error_gives_its_remedy_in_flags_and_in_python():
    Path("book.csv").write_text("product,sex,age,benefit\nwhole_life,1,70,1000\nwhole_life,2,70,1000\n")
    message = run("loss fit.nc book.csv").stderr
    assert "row 2" in message
    assert "--recode sex:1=male" in message
    assert "recode={" not in message
    with pytest.raises(mp.DataError, match=r"row 2.*recode=\{") as caught:
        mp.read_policies("book.csv")
    assert "--recode" not in str(caught.value)


def test_a_backtest_keeps_the_notes_of_its_files():
    for name, table in tidy_tables(simulated(sigma=())).items():
        table.assign(region="north").to_csv(f"{name}.csv", index=False)
    cause = pd.read_csv("deaths.csv")["cause"][0]
    Path("factors.csv").write_text(f"cause,factor,source\n{cause},1.01,guess\n")
    result = run(
        "backtest deaths.csv exposure.csv --model lee-carter --horizon 3 --comparability factors.csv "
        "--before 2003 --out out.json"
    )
    for name in ("deaths", "exposure", "factors"):
        assert any(text.startswith(f"{name}.csv: ignored the columns") for text in saved_notes())
        assert result.output.count(f"{name}.csv: ignored the columns") == 1
