import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app

TEXT = """
title = "A <b>trial</b>"
origins = [2005, 2010]
horizon = 5
ages = [65, 84]
sexes = ["male"]
all_causes = true
[populations.A]
simulate = 1
[populations.B]
simulate = 2
origins = [2010, 2030]
[models.stochastic]
cohort_sd = 0
length = 100
[models.classic]
kind = "lee-carter"
jump_off = "observed"
[models.cbd]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("study")).joinpath("study.toml").write_text(TEXT)
    return folder


@pytest.fixture(scope="module")
def study(folder):
    with pytest.warns(mp.DataWarning, match="B: The origin 2030 is left out"):
        return mp.run_study(folder / "study.toml", folder / "first", workers=1, progress=False)


def same_table(folder, name):
    return (folder / name / "scores.csv").read_bytes() == (folder / "first" / "scores.csv").read_bytes()


def test_the_scores_are_those_of_a_backtest(study, folder):
    data = (
        mp.simulate_population(seed=1, years=(1975, 2019)).select(ages=(65, 84), sexes="male").merge_causes()
    )
    alone = mp.backtest(mp.LeeCarter(data, jump_off="observed"), [2005, 2010], horizon=5, window=30, seed=1)
    assert study.summary("population")["crps"]["A", "classic"] == pytest.approx(
        alone.summary()["crps"].item()
    )
    assert study.summary("population", target="annuity")["crps"]["A", "classic"] == pytest.approx(
        alone.values["crps"].sel(target="annuity").mean()
    )
    page = (folder / "first" / "study.html").read_text()
    assert "A &lt;b&gt;trial&lt;/b&gt; (simulated data)" in page
    assert "The origin 2030 is left out" in page


def test_differences_are_tested_with_each_population_and_origin_as_one_block(study):
    table = study.compare()
    cells = study.common_scores().pivot_table(
        "crps", ["population", "origin", "horizon", "sex", "age"], "model"
    )
    blocks = cells.groupby(["population", "origin"]).ngroup()
    fits = [
        sm.OLS(cells[name] - cells[table.index[0]], np.ones(len(cells))).fit(
            cov_type="cluster", cov_kwds={"groups": blocks}, use_t=True
        )
        for name in table.index[1:]
    ]
    holm = sm.stats.multipletests([fit.pvalues.item() for fit in fits], method="holm")[1]
    assert table["p"].iloc[1:].tolist() == pytest.approx(holm)
    assert table["of_strongest_baseline"][["classic", "cbd"]].min() == 1


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_table(study, folder):
    arguments = ["study", str(folder / "study.toml"), "--out", str(folder / "killed"), "--workers", "1"]
    process = subprocess.Popen(
        [sys.executable, "-c", "from mortality_ppl.cli import main; main()", *arguments]
    )
    while not (kept := list(folder.glob("killed/kept/[!.]*.json"))) and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    process.wait()
    written = kept[0].stat().st_mtime_ns
    assert not (folder / "killed" / "scores.csv").exists()
    assert "Saved scores.csv" in CliRunner().invoke(app, [*arguments[:-1], "2"]).output
    assert (same_table(folder, "killed"), kept[0].stat().st_mtime_ns) == (True, written)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_table(study, folder):
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        mp.run_study(folder / "study.toml", folder / "dask", executor=client.get_executor(), progress=False)
    assert same_table(folder, "dask")


@pytest.mark.slow
def test_a_failed_fit_is_reported_and_left_out_of_every_mean(tmp_path):
    text = 'models = ["lee-carter", "cbd"]\nall_causes = true\n[populations.A]\nsimulate = 1\n'
    (tmp_path / "s.toml").write_text(text + "[populations.narrow]\nsimulate = 2\nages = [60, 69]")
    with pytest.warns(mp.ForecastWarning, match="cbd failed on narrow at 2009.*four ages"):
        study = mp.run_study(tmp_path / "s.toml", tmp_path, workers=1, progress=False)
    assert study.summary("population").index.unique("population").tolist() == ["A"]
    assert pd.read_csv(tmp_path / "fits.csv")["error"].notna().tolist() == [False, False, False, True]
    # Other data under the same name must not find the kept scores.
    (tmp_path / "s.toml").write_text(text.replace("= 1", "= 3"))
    assert not mp.run_study(tmp_path / "s.toml", tmp_path, workers=1).summary().equals(study.summary())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "unknown key 'horizn'. Is it horizon?"),
        ("horizon = 5", 'horizon = "5"', "horizon cannot be '5'.*integer"),
        ("simulate = 2", "simulate = 2\nwindow = 1", "population B: window cannot be 1"),
        ("[2010, 2030]", '[2010, "soon"]', "population B: origins cannot be"),
        ("horizon = 5", "scored_years = [2000]", "scored_years cannot be"),
        ("horizon = 5", 'sampler = "gibbs"', "sampler cannot be 'gibbs'.*'nuts'"),
        ("horizon = 5", "before = 1990", "comparability and before go together"),
        ("models.cbd", "models.cdb", "unknown kind of model 'cdb'"),
        ("cohort_sd", "cohorts_sd", "the model stochastic.*cohorts_sd"),
        ("simulate = 1", 'deaths = "none.csv"', "population A.*none.csv"),
        ("[models.cbd]", "[models.cbd", "cannot be read as a TOML file"),
    ],
)
def test_a_mistake_in_the_file_is_named_before_any_fit(old, new, message, tmp_path):
    (tmp_path / "s.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(mp.DataError, match=rf"s\.toml.*{message}"):
        mp.run_study(tmp_path / "s.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_study_that_names_no_model_takes_the_default(tmp_path):
    (tmp_path / "study.toml").write_text(TEXT.partition("[populations.B]")[0])
    study = mp.run_study(tmp_path / "study.toml", tmp_path / "out", progress=False, workers=1)
    assert study.summary().index.tolist() == ["stochastic"]
