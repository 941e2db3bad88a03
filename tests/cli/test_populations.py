"""Several populations from the shell, against the functions that the commands stand for."""

import re

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from mortality_ppl.projection.tables import tidy_tables
from mortality_ppl.study.plan import read_plan
from tests.cli.test_commands import run

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.DataWarning")

NAMES = ("north", "south")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("populations")
    data = {
        name: mp.simulate_population(seed=seed, years=(2000, 2011), causes=[], population=size)
        for seed, (name, size) in enumerate(zip(NAMES, (4e6, 2e6), strict=True))
    }
    for role in ("deaths", "exposure"):
        tables = {name: tidy_tables(each)[role] for name, each in data.items()}
        pd.concat(tables, names=["region", None]).reset_index("region").to_csv(folder / role, index=False)
        for name, table in tables.items():
            (folder / "regions" / name).mkdir(parents=True, exist_ok=True)
            table.to_csv(folder / "regions" / name / f"{role}.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def _in_the_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.fixture(scope="module")
def fits(folder):
    done = run(
        f"fit {folder}/deaths {folder}/exposure --by region --ages 70+ --sex male --shocks 2003 "
        f"--sampler laplace --draws 150 --seed 1 --out {folder}/joint.nc"
    )
    found = mp.load(folder / "joint.nc")
    assert done.exit_code == (0 if found.convergence.converged else 3), done.output
    return found


def result_of(command, fits):
    done = run(f"{command} --out out.csv")
    assert done.exit_code == (0 if fits.convergence.converged else 3), done.output
    return pd.read_csv("out.csv")


def test_each_remedy_for_a_duplicate_row_works_as_typed():
    refused = run("check deaths exposure")
    assert refused.exit_code == 1
    where, total, by = re.findall(r"--\w+ [\w=]+", refused.output)
    deaths = pd.read_csv("deaths").groupby("region")["deaths"].sum()
    assert f"{deaths['north']:,.0f}" in run(f"check deaths exposure {where}").output
    assert f"{deaths.sum():,.0f}" in run(f"check deaths exposure {total}").output
    for files in (f"deaths exposure {by}", "regions", "regions/north regions/south"):
        output = run(f"check {files}").output
        assert all(re.search(f"{name} .* {count:,.0f} ", output) for name, count in deaths.items())


def test_fit_by_keeps_the_selection_and_the_trend(fits):
    assert list(fits) == list(NAMES)
    assert list(fits.model.trend.shocks) == [2003]
    rows = pd.read_csv("deaths").query("region == 'south' and sex == 'male' and age >= '70'")
    assert float(fits["south"].data.deaths.sum()) == rows["deaths"].sum()


@pytest.mark.parametrize("flag", ["--trend arctan", "--cohort", "--smooth alpha=1", "--where region"])
def test_what_a_joint_fit_cannot_do_is_bad_usage(flag):
    assert run(f"fit regions {flag} --out no.nc").exit_code == 2


@pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ConvergenceWarning")
def test_ordered_keeps_the_order_of_the_folders():
    run("fit regions/south regions/north --ordered --ages 80+ --sampler laplace --draws 5 --out o.nc")
    model = mp.load("o.nc").model
    assert model.ordered
    assert list(model.data) == ["south", "north"]
    assert run("fit regions/north/deaths.csv regions/north/exposure.csv --ordered --out no.nc").exit_code == 2
    assert run("backtest regions --ordered --model li-lee").exit_code == 2


def test_a_study_takes_ordered(folder):
    path = folder / "study.toml"
    path.write_text(
        '[populations.all]\ndeaths = "regions"\norigins = [2008]\n[models.coherent]\nordered = true'
    )
    assert read_plan(path).cases[0].model.ordered


def test_tables_have_every_population_or_the_one_named(fits):
    def expectancy(fit):
        return mp.life_expectancy(fit, 2015, basis="period").mean(("chain", "draw")).values.ravel()

    command = "life-expectancy joint.nc --year 2015 --basis period"
    table = result_of(command, fits)
    for name in NAMES:
        np.testing.assert_allclose(table["mean"][table["population"] == name], expectancy(fits[name]))
    np.testing.assert_allclose(
        result_of(f"{command} --population total", fits)["mean"], expectancy(fits.total)
    )
    command = "forecast joint.nc --years 2030-2030 --seed 1"
    table = result_of(command, fits).query("population == 'south'")
    np.testing.assert_allclose(table["upper"], result_of(f"{command} --population south", fits)["upper"])
    faster = result_of(f"{command} --long-term-rate 8%", fits).query("population == 'south'")
    assert faster["mean"].iloc[0] < 0.9 * table["mean"].iloc[0]


@pytest.mark.parametrize(
    "command",
    [
        "validate joint.nc",
        "excess joint.nc",
        "base-table joint.nc",
        "compare joint.nc joint.nc",
        "forecast joint.nc --population east",
        "experience deaths exposure --where region=north --reference joint.nc --out no.nc",
    ],
)
@pytest.mark.usefixtures("fits")
def test_an_error_lists_the_names(command):
    done = run(command)
    assert done.exit_code == 1
    assert "north, south, or total" in done.output
