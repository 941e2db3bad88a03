"""A command and a study's file describe data and models alike."""

from pathlib import Path

from mortality_ppl.classic.predictor import FORMS
from mortality_ppl.cli.data_options import Reading, Selection
from mortality_ppl.projection.tables import tidy_tables
from mortality_ppl.study.models import KINDS
from mortality_ppl.study.plan import read_plan
from tests.tables import simulated


def test_flags_and_keys_choose_the_same_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in tidy_tables(simulated(years=(2000, 2014), ages=(50, 60, 70, 80, 90))).items():
        table.to_csv(f"{name}.csv", index=False)
    Path("s.toml").write_text(
        'models = ["lee-carter"]\n[populations.A]\ndeaths = "deaths.csv"\nexposure = "exposure.csv"\n'
        'years = [2002, 2014]\nages = [60]\nsexes = ["male"]\ngroup_ages = [60, 80]\nall_causes = true'
    )
    flags = Selection(years="2002-2014", ages="60+", sexes="male", group_ages="60,80", all_causes=True)
    data = flags.spec([Path("deaths.csv"), Path("exposure.csv")], Reading()).read()
    assert data.deaths.shape == (13, 1, 2, 1)
    assert read_plan(Path("s.toml")).cases[0].data.deaths.equals(data.deaths)


def test_every_classic_form_is_a_kind():
    assert set(FORMS) <= set(KINDS)
