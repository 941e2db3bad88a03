"""No write loses a file, and no file that is written gives a person away."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.withheld import rough_exposure
from mortality_ppl.projection.tables import tidy_tables

pytestmark = pytest.mark.filterwarnings("ignore")

BOOK = "id,sex,age,benefit,term,product,count\nZX-1,m,70,1000,2,term,500\n"
FAILED = Convergence(problems=("It is made up.",))
QUICK = {"horizon": 2, "backtest": False}
STUDY = 'models = ["lee-carter"]\nall_causes = true\n[populations.A]\n'


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def fit():
    return mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(20, seed=1)


@pytest.fixture(autouse=True)
def folder(fit, tmp_path, monkeypatch):
    for name in ("work", "rescued"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "rescued"))
    Path("book.csv").write_text(BOOK)
    fit.save("fit.nc")


def write_population(fit, folder, deaths="deaths.csv"):
    Path(folder).mkdir(parents=True, exist_ok=True)
    tables = tidy_tables(fit.data)
    tables["deaths"].to_csv(Path(folder, deaths), index=False)
    tables["exposure"].to_csv(Path(folder, "exposure.csv"), index=False)


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("fit regions/north/deaths.csv regions/north/exposure.csv --out book.csv", "not a saved fit"),
        ("fit regions --out regions/north/deaths.csv", "not a saved fit"),
        ("life-expectancy regions --out regions/north/deaths.csv", "not a file of results"),
        ("life-table table.csv --improvement scale.csv --out scale.csv", "not a file of results"),
        ("forecast fit.nc --out book.csv", "not a file of results"),
        ("forecast fit.nc --out book.xlsx", "not a file of results"),
        ("forecast fit.nc --out book.json", "not a file of results"),
        ("report fit.nc --out page.html", "not a report"),
        ("report fit.nc --out fit.nc", "also an input"),
    ],
)
def test_a_command_replaces_no_input_and_no_other_kind_of_file(fit, command, reason):
    for region in ("north", "south"):
        write_population(fit, f"regions/{region}")
    Path("table.csv").write_text("age,q\n70,0.05\n71,0.06\n")
    Path("scale.csv").write_text("age,improvement\n70,0.01\n71,0.01\n")
    Path("page.html").write_text("<!DOCTYPE html>\n<p>Mine")
    pd.read_csv("book.csv").assign(notes="mine").to_excel("book.xlsx")
    pd.read_csv("book.csv").assign(notes="mine").to_json("book.json", indent=2)
    before = contents()
    done = run(command)
    assert (done.exit_code, contents()) == (1, before)
    assert reason in done.stderr
    assert "--force" in done.stderr


def test_our_own_result_is_safe_while_it_is_an_input():
    assert run("base-table fit.nc --out basis.csv").exit_code == 0
    Path("link.csv").symlink_to("basis.csv")
    before = contents()
    done = run("life-table basis.csv --out link.csv")
    assert (done.exit_code, contents()) == (1, before)
    assert "also an input" in done.stderr
    assert run("base-table fit.nc --out basis.csv").exit_code == 0


@pytest.mark.parametrize("out", ["out.csv", "out.json", "out.xlsx"])
def test_a_command_runs_again_and_force_replaces_anything(out):
    Path(out).write_text("mine")
    for command in (
        "forecast fit.nc --force",
        "forecast fit.nc",
        "life-table fit.nc",
        "loss fit.nc book.csv",
    ):
        done = run(f"{command} --out {out}")
        assert done.exit_code == 0, done.output
    assert Path(out).read_bytes() != b"mine"


def test_python_replaces_no_input_and_no_other_kind_of_file(fit):
    before = contents()
    for write in (
        lambda: mp.write_report(fit, "book.csv", policies="book.csv"),
        lambda: mp.write_report(fit, "book.csv", policies=mp.read_policies("book.csv")),
        lambda: fit.save("book.csv"),
        lambda: mp.Assumptions(expense=50).write("book.csv"),
        lambda: mp.Assumptions(expense=50).write("fit.nc"),
    ):
        with pytest.raises(FileExistsError, match="force=True"):
            write()
    assert contents() == before
    mp.Assumptions(expense=50).write("book.csv", force=True)
    assert Path("book.csv").read_text() == "expense = 50.0\n"


def test_a_study_keeps_deaths_that_are_called_scores(fit):
    write_population(fit, ".", deaths="scores.csv")
    Path("study.toml").write_text(f'{STUDY}deaths = "scores.csv"\nexposure = "exposure.csv"')
    before = contents()
    with pytest.raises(FileExistsError, match=r"scores\.csv: it is also an input"):
        mp.run_study("study.toml", ".", workers=1, progress=False)
    with pytest.raises(FileExistsError, match="not a file of assumptions"):
        mp.Assumptions(expense=50).write("study.toml")
    assert contents() == before


@pytest.mark.parametrize("several", [False, True])
def test_a_failed_fit_does_not_replace_a_converged_one(fit, several, tmp_path):
    sound, failed = fit, replace(fit, convergence=FAILED)
    if several:
        sound = mp.LiLee({"a": fit.data, "b": mp.simulate_population(seed=2, causes=[])}).sample(20, seed=1)
        failed = type(sound)({name: replace(x, convergence=FAILED) for name, x in sound.items()}, sound.model)
    sound.save("fit.nc")
    before = contents()
    with pytest.raises(FileExistsError, match=r"holds a converged fit.*force=True.*saved as"):
        failed.save("fit.nc")
    assert contents() == before
    assert not mp.load(*(tmp_path / "rescued").iterdir()).convergence.converged
    failed.save("fit.nc", force=True)
    assert not mp.load("fit.nc").convergence.converged
    failed.save("fit.nc")
    sound.save("fit.nc")
    assert mp.load("fit.nc").convergence.converged


def test_a_full_disk_leaves_the_old_assumptions(monkeypatch):
    def fill_the_disk(path, text, **_):
        path.write_bytes(text.encode()[:11])
        raise OSError(28, "No space left on device")

    mp.Assumptions(expense=40).write("a.toml")
    mp.Assumptions(expense=70).write("a.toml")
    before = contents()
    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match=r"a\.toml: No space"):
        mp.Assumptions(expense=50).write("a.toml")
    assert contents() == before
    assert mp.Assumptions.read("a.toml").expense == 70


def test_thin_ages_share_their_exposure():
    coords = {"year": [2020], "sex": ["male"], "age": [88, 89, 90, 91, 92, 93]}
    exposure = xr.DataArray([[[120.37, 0.21, 40.8, 3.3, 2.5, 0.4]]], coords)
    data = mp.MortalityData(xr.zeros_like(exposure).expand_dims(cause=["all"]), exposure)
    assert rough_exposure(data)["rough_exposure"].values.tolist() == [[120, 1, 41, 2, 2, 2]]


@pytest.mark.slow
def test_a_portfolios_saved_fit_has_no_lifes_dates_and_gives_its_capital():
    rng = np.random.default_rng(1)
    entry, lived = rng.uniform(70, 80, 3000), rng.exponential(25, 3000)
    lives = pd.DataFrame({"entry_age": entry, "exit_age": entry + np.minimum(lived, 4), "dead": lived < 4})
    lives.loc[len(lives)] = [96.3137, 98.7291, True]
    lives.assign(sex="m").to_csv("lives.csv", index=False)
    pd.DataFrame({"age": range(60, 111), "q": 0.04}).to_csv("table.csv", index=False)
    command = "experience lives.csv --by lives --start 2016-01-01 --reference table.csv --sampler laplace"
    for flags in ("--out own.nc", "--out whole.nc --with-data"):
        assert run(f"{command} --seed 1 {flags}").exit_code in (0, 3)

    def shows_the_lone_life(path):
        """By its time before a birthday, after one, or in the year of its death."""
        with xr.open_datatree(path) as stored:
            groups = [node for node in stored.subtree if node.name not in ("posterior", "sample_stats")]
            arrays = [x.values for node in groups for x in node.data_vars.values() if x.dtype.kind == "f"]
        return any((np.abs(x - time) < 1e-5).any() for x in arrays for time in (0.6863, 0.3137, 0.4154))

    assert shows_the_lone_life("whole.nc")
    assert not shows_the_lone_life("own.nc")
    own, whole = mp.load("own.nc"), mp.load("whole.nc")
    assert own.data.deaths.isnull().all()
    with pytest.raises(mp.DataError, match="data=True"):
        mp.departure(own)
    book = pd.DataFrame({"sex": ["m"], "age": 75, "benefit": 1000, "product": "annuity", "count": 2000})
    own.save("again.nc")
    rough, again, exact = (
        mp.solvency_capital(each, book, discount=0.02) for each in (own, mp.load("again.nc"), whole)
    )
    assert (rough.view, rough.value_at_risk) == (exact.view, again.value_at_risk)
    assert rough.value_at_risk == pytest.approx(exact.value_at_risk, rel=0.03)
    mp.write_report(own.thin(40), "report.html", horizon=2)


@pytest.mark.parametrize("model", [mp.LeeCarter, mp.AdditiveModel])
def test_any_fit_of_lives_is_saved_without_them(model):
    rng = np.random.default_rng(1)
    entry, lived = rng.uniform(70, 80, 5000), rng.exponential(15, 5000)
    lives = pd.DataFrame({"entry_age": entry, "exit_age": entry + np.minimum(lived, 6), "dead": lived < 6})
    data = mp.read_lives(lives.assign(sex="m"), start="2010-01-01").select(ages=(70, 84)).group_ages([70, 78])
    fit = model(data).sample(40, seed=1, **({} if model is mp.LeeCarter else {"sampler": "laplace"}))
    fit.save("whole.nc", data=True)
    fit.save("own.nc")
    mp.load("whole.nc").save("again.nc")

    def shows_exposure(path):
        with xr.open_datatree(path) as stored:
            arrays = [x.values for node in stored.subtree for x in node.data_vars.values()]
        return any(np.isin(x, data.exposure.values).any() for x in arrays if x.dtype.kind == "f")

    assert [shows_exposure(name) for name in ("whole.nc", "own.nc", "again.nc")] == [True, False, False]
    book = pd.DataFrame({"sex": ["m"], "age": 75, "benefit": 1000, "product": "annuity", "term": 5})
    saved, held = (mp.best_estimate(x, book, 2016, discount=0.02).total for x in (mp.load("own.nc"), fit))
    assert float(saved.mean()) == pytest.approx(float(held.mean()), rel=1e-3)


def test_what_is_saved_has_no_id_no_folder_and_no_footnote(fit):
    folder = Path("Client Smith", "private").absolute()
    write_population(fit, folder)
    with (folder / "deaths.csv").open("a") as file:
        file.write("Note: Mrs Jones is very ill\n")
    small = "".join(f"ZX-{i},m,70,1000,2,term,50\n" for i in range(2, 30))
    odd = "ZX-77,m,70,90000,2,term,1\nZX-78,m,17.37,1000,2,term,1\n"
    (book := folder / "book.csv").write_text(f"{BOOK}{small}{odd}Note: Mrs Jones is very ill\n")
    own = mp.LeeCarter(mp.read_data(folder / "deaths.csv", folder / "exposure.csv")).sample(20, seed=1)
    own.save("own.nc")
    for _ in range(2):
        mp.write_report(own, "report.html", policies=book, extrapolate=True, **QUICK)
    done = CliRunner().invoke(app, ["loss", "own.nc", str(book), "--extrapolate", "--out", "loss.json"])
    assert done.exit_code == 0, done.output
    notes = " ".join(json.loads(Path("loss.json").read_text())["notes"])
    for text in (notes, Path("report.html").read_text(encoding="utf-8")):
        assert all(part in text for part in ("book.csv, row 31:", "book.csv, row 32:", "deaths.csv, row"))
        assert not any(secret in text for secret in ("ZX-", "Client Smith", "Mrs Jones", "age 17.37"))
    assert not any(secret in Path("own.nc").read_bytes() for secret in (b"Client Smith", b"Mrs Jones"))


def test_an_index_of_ids_is_no_row_number():
    rows = pd.DataFrame(
        {"id": ["ZX-1", "ZX-2"], "sex": "m", "age": 70, "benefit": 1000, "product": "annuity"}
    )
    book = mp.read_policies(rows.set_index("id"))
    assert (book.rows.tolist(), book.table["id"].tolist()) == ([0, 1], ["ZX-1", "ZX-2"])
