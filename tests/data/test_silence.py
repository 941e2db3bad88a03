"""Ordinary files, and this package's own exports, are read without a warning."""

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.projection.given import as_projection
from mortality_ppl.projection.tables import tidy_tables
from tests.tables import changed, simulated

pytestmark = pytest.mark.filterwarnings("error::mortality_ppl.DataWarning")


@pytest.mark.parametrize("folder", ["recent", "causes", "europe"])
def test_a_folder_of_countries_needs_no_note(data_dir, folder):
    found = mp.read_populations(data_dir / folder)
    assert len(found) == len([path for path in (data_dir / folder).iterdir() if path.is_dir()])
    assert not any(data.notes for data in found.values())


def test_only_the_northern_territory_is_odd(data_dir):
    with pytest.warns(mp.DataWarning, match=r"NT.deaths.*jumps in 1978") as caught:
        mp.read_populations(data_dir / "australian_states")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("files", "options"),
    [
        ("australia_causes/deaths.csv australia_causes/exposure.csv", {}),
        ("australia_hmd/AUS.Deaths_1x1.txt australia_hmd/AUS.Exposures_1x1.txt", {}),
        ("insured/cmi_pensioners/deaths.csv insured/cmi_pensioners/exposure.csv", {}),
        ("formats/grim", {}),
        ("formats/hmd/NSW.Deaths_5x1.txt formats/hmd/NSW.Exposures_5x1.txt", {}),
        ("formats/hcd/CZE_d_interm_idr.csv formats/hmd/CZE.Exposures_1x1.txt", {}),
        ("formats/who/morticd10_part6.zip formats/who/mort_pop.zip", {"country": "Australia"}),
    ],
)
def test_publishers_deaths(data_dir, files, options):
    assert len(mp.read_data(*(data_dir / name for name in files.split()), **options).notes) <= 3


def test_publishers_life_tables(data_dir):
    folder = data_dir / "formats/life_tables"
    options = {
        "t2581.xml": {"improvement": folder / "t2583.xml", "base_year": 2012},
        "t3224.xml": {"improvement": folder / "t3609.xml", "base_year": 2015},
        "t3123.xml": {"sheet": "healthy annuitant"},
    }
    for path in set(folder.iterdir()) - {folder / "t2583.xml", folder / "t3609.xml"}:
        assert len(mp.read_life_table(path, **options.get(path.name, {})).attrs["notes"]) <= 3


def test_exported_data_keep_their_zero_exposure(tmp_path):
    data = simulated(ages=(80, 85, 90))
    empty = (data.exposure["year"] == 2003) & (data.exposure["age"] == 90)
    data = changed(data, data.deaths.where(~empty, 0), data.exposure.where(~empty, 0))
    for name, table in tidy_tables(data).items():
        table.assign(simulated=True).to_csv(tmp_path / f"{name}.csv", index=False)
    for back in (
        mp.read_data(tmp_path / "deaths.csv", tmp_path / "exposure.csv"),
        mp.read_data(data.to_dataset()),
    ):
        assert back.notes == ()
        assert back.group_ages(20).equals(data.group_ages(20))


@pytest.mark.filterwarnings("ignore::mortality_ppl.ForecastWarning")
@pytest.mark.parametrize("change", [0.98, 1.02])
def test_an_exported_base_table_whose_rates_fall_or_rise(tmp_path, change):
    years, ages = np.arange(2025, 2100), np.arange(60, 121)
    q = np.minimum(0.01 * np.outer(change ** (years - 2025), 1.06 ** (ages - 60)), 0.9)
    fit = as_projection(xr.DataArray(q, {"year": years, "age": ages}))
    mp.base_table(fit, 2025).to_csv(tmp_path / "base.csv")
    back = mp.read_life_table(tmp_path / "base.csv")
    assert back.sel(year=2027, sex="male", age=70).item() == pytest.approx(q[2, 10])


@pytest.mark.filterwarnings("ignore::mortality_ppl.ForecastWarning")
@pytest.mark.parametrize("fitted", [False, True])
def test_exported_life_tables(tmp_path, monkeypatch, fitted):
    monkeypatch.chdir(tmp_path)
    subject = mp.simulate_population(seed=1, causes=[])
    if fitted:
        subject = mp.LeeCarter(subject).sample(20, seed=1)
        subject.save("source")
    else:
        tables = tidy_tables(subject)
        tables["deaths"].merge(tables["exposure"]).to_csv("source", index=False)
    table = mp.life_table(subject, 2011)
    table.to_csv("python.csv")
    done = CliRunner().invoke(app, "life-table source --year 2011 --out shell.csv")
    assert done.exit_code == 0, done.output
    for name in ("python.csv", "shell.csv"):
        back = mp.life_expectancy(name, 2011).sel(sex="male", age=60).item()
        assert back == pytest.approx(table.loc[("male", 60), "e"], rel=0.005)
