import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.study.plan import read_plan

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.DataWarning")

TEXT = """
models = ["lee-carter", "li-lee-observed"]
origins = [2010]
horizon = 2
ages = [75, 84]
sexes = ["male"]
all_causes = true
[populations]
A = { simulate = 1, group = "north" }
B = { simulate = 2, group = "north" }
C = { simulate = 3, group = "south" }
D = { simulate = 4, group = "south", origins = [] }
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr("mortality_ppl.study.running.write_page", lambda *_: None)
    (tmp_path / "study.toml").write_text(TEXT)
    return tmp_path / "study.toml"


def test_a_group_is_fitted_once_and_scored_for_each_population(file, monkeypatch):
    fitted = []
    sample = mp.LiLee.sample

    def counted(model, *, seed):
        fitted.append("".join(model.data))
        return sample(model, 200, seed=seed)

    monkeypatch.setattr(mp.LiLee, "sample", counted)
    study = mp.run_study(file, file.parent, workers=1, progress=False)
    assert fitted == ["AB", "CD"]
    assert study.baselines == ("lee-carter", "li-lee-observed")
    observed = study.common_scores().pivot(index=["population", "year", "age"], columns="model")["observed"]
    assert observed.index.unique("population").tolist() == list("ABC")
    assert observed["lee-carter"].equals(observed["li-lee-observed"])

    file.write_text(TEXT.replace("simulate = 4", "simulate = 5"))
    again = mp.run_study(file, file.parent, workers=1, progress=False)
    assert fitted == ["AB", "CD", "CD"]
    assert again.scores.query("population != 'C'").equals(study.scores.query("population != 'C'"))

    north = next(case.model for case in read_plan(file).cases if case.name == "li-lee-observed")
    direct = mp.backtest(north, 2010, horizon=2, window=30, seed=1).summary("population")["crps"]
    found = study.summary("population")["crps"].xs("li-lee-observed", level="model")
    np.testing.assert_allclose(found[["A", "B"]], direct, 1e-6)


def test_the_coherent_model_takes_its_trends_options_and_stays_out_of_a_stack(file):
    models = 'models = { cbd = {}, apc = {}, stack = {}, joint = { kind = "coherent", fading = 0.4 } }'
    file.write_text(TEXT.replace(TEXT.splitlines()[1], models))
    found = {case.name: case.model for case in read_plan(file).cases}
    assert found["joint"].trend.fading == 0.4
    assert list(found["stack"].models) == ["cbd", "apc"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ('group = "west"', "group north: the model li-lee-observed needs two populations or more"),
        ('group = "north", window = 20', "need the same window"),
        ('group = "north", ages = [70, 84]', "B and A differ in their age groups"),
    ],
)
def test_a_bad_group_is_refused_before_any_fit(file, change, message):
    file.write_text(TEXT.replace('2, group = "north"', f"2, {change}"))
    with pytest.raises(mp.DataError, match=message):
        read_plan(file)


@pytest.fixture
def regions(tmp_path, monkeypatch):
    """Writes regions.csv, in which the north starts later."""
    monkeypatch.chdir(tmp_path)
    tables = []
    for seed, name in enumerate(["north", "south"]):
        data = mp.simulate_population(seed=seed, years=(2000 - 5 * seed, 2012), causes=[])
        table = data.select(ages=(75, 84), sexes="male").to_dataset().to_dataframe().reset_index()
        table["age"] = table["age"].map({75: "75-79", 80: "80-84"})
        tables.append(table[["year", "sex", "age", "deaths", "exposure"]].assign(region=name))
    pd.concat(tables).to_csv("regions.csv", index=False)
    return mp.read_populations("regions.csv", by="region")


def test_a_table_stands_for_the_labels_of_a_column(file, regions):
    file.write_text(
        'models = ["li-lee"]\nhorizon = 2\n[populations.all]\ndeaths = "regions.csv"\nby = "region"'
    )
    cases = read_plan(file).cases
    assert [case.population for case in cases] == ["north", "south"]
    assert cases[0].key == cases[1].key
    assert cases[1].data.deaths.equals(regions["south"].deaths)


def test_the_shell_compares_a_joint_model_with_separate_fits(regions):
    command = "backtest regions.csv --model li-lee --model lee-carter --horizon 2 --seed 1 --out out.csv"
    assert "needs several populations" in CliRunner().invoke(app, command.split()).output
    result = CliRunner().invoke(app, [*command.split(), "--by", "region"])
    assert result.exit_code == 0, result.output
    found = pd.read_csv("out.csv").groupby(["model", "population"])["crps"].mean()
    joint = mp.backtest(mp.LiLee(regions), 2010, horizon=2, seed=1).summary("population")["crps"]
    np.testing.assert_allclose(found["li-lee"], joint, 1e-6)
    alone = mp.backtest(mp.LeeCarter(regions["north"]), 2010, horizon=2, seed=1).summary()["crps"].item()
    assert found["lee-carter", "north"] == pytest.approx(alone, rel=0.06)  # other random numbers
