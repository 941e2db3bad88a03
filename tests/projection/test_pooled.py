"""Data of both sexes together, or of pooled years: life tables and rates take them, and models do not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.study.data import DataSpec
from tests.cli.test_commands import run


def made(years=(2016, 2019), pooled=3, sex="total"):
    """The last period has 60 and 120 deaths at 80-84 and 85+, and each earlier one as many again."""
    coords = {"year": list(years), "sex": [sex], "age": [80, 85], "age_width": ("age", [5, np.inf])}
    exposure = xr.DataArray(np.tile([1000.0, 750.0], (len(years), 1, 1)), coords, ("year", "sex", "age"))
    deaths = exposure.copy(data=np.arange(len(years), 0, -1)[:, None, None] * np.array([60.0, 120.0]))
    shares = xr.DataArray([0.25, 0.75], {"cause": ["mental", "other"]})
    return mp.MortalityData(deaths * shares, exposure, pooled=pooled)


def e85(data, year, **options):
    return mp.life_expectancy(data, year, **options).sel(age=85).squeeze()


def test_periods_survive_every_method():
    data = made()
    assert "2015-2017 to 2018-2020" in repr(data)
    assert "0 of 8 cells" in repr(data)
    assert mp.MortalityData.from_dataset(data.to_dataset()).equals(data)
    assert not data.equals(made(pooled=1))
    assert data.select(sexes="total").group_ages([80]).merge_causes().pooled == 3
    assert "2018-2021\n" in repr(made([2019], pooled=4))


def test_bad_periods_and_a_total_beside_a_sex_are_refused():
    for pooled in (0, 1.5, "3"):
        with pytest.raises(mp.DataError, match="positive whole number"):
            made(pooled=pooled)
    both = xr.concat([made(sex=sex).to_dataset() for sex in ("male", "total")], "sex")
    with pytest.raises(mp.DataError, match="'total' alone"):
        mp.MortalityData.from_dataset(both)


def test_select_keeps_whole_periods_and_rescale_splits_none():
    rolling = made([2018, 2019, 2020])
    kept = rolling.select(years=(2018, 2020))
    assert kept.deaths["year"].values.tolist() == [2019]
    assert not kept.notes
    assert "gives 2018-2020" in made().select(years=(2016, 2020)).notes[0]
    with pytest.raises(mp.DataError, match="selects nothing: the data has 2015-2017 to 2018-2020"):
        made().select(years=2019)
    halved = made().rescale({"mental": 0.5}, before=2018).deaths.sel(cause="mental", age=80)
    assert halved.sel(year=[2016, 2019]).values.ravel().tolist() == [15, 15]
    with pytest.raises(mp.DataError, match="2018-2020 has years under both"):
        made().rescale({"mental": 0.5}, before=2020)


def test_any_year_finds_its_period_and_intervals_rest_on_all_its_deaths():
    found = e85(made(), range(2015, 2021), level=0.95)
    assert found.values == pytest.approx([3.125] * 3 + [6.25] * 3)
    assert found["upper"].values[-1] == pytest.approx(6.25 * (1 + 1.959964 / np.sqrt(120)))
    assert "2019 for 2018-2020" in str(found.attrs["notes"])
    assert e85(made(), 2020, without=["mental"]) == pytest.approx(6.25 / 0.75)
    assert e85(made([2017, 2018, 2019]), [2016, 2018, 2020]).values == pytest.approx(6.25 / np.r_[3, 2, 1])
    with pytest.raises(mp.DataError, match="2014-2016, 2018-2020, and none holds 2017"):
        mp.life_table(made([2015, 2019]), 2017)
    with pytest.raises(mp.DataError, match="2017 for 2016-2018 or 2019 for 2018-2020"):
        mp.life_table(made([2017, 2019]), 2018)


def test_a_table_of_persons_lies_between_the_sexes_rules_for_infants():
    coords = {"year": [2020], "age": [0, 1, 85], "age_width": ("age", [1, 84, np.inf])}
    deaths = xr.DataArray([[10.0, 10, 160]], coords, ("year", "age"))
    own = deaths.expand_dims(sex=["total"])
    data = mp.MortalityData(own.expand_dims(cause=["all"]), xr.full_like(own, 1000))
    a = mp.life_table(data, 2020).loc[("total", 0), "a"]
    assert 0.14903 - 2.05527 * 0.01 < a < 0.14929 - 1.99545 * 0.01


def test_answers_by_cause_and_their_plots():
    data = made()
    rates = mp.standardised_rates(data, standard={80: 1, 85: 1})
    assert rates["year"].values.tolist() == [2016, 2019]
    assert rates.sum("cause").values.ravel() == pytest.approx([22_000, 11_000])
    assert mp.standardised_rates(data, 2020, standard={80: 1, 85: 1}).sum() == pytest.approx(11_000)
    assert "both sexes" in mp.plot_standardised_rates(rates).get_title()
    parts = mp.decompose(data, 2015, 2020, age=85)
    assert parts.sum() == pytest.approx(3.125)
    assert "from 2015-2017 to 2018-2020" in mp.plot_decomposition(parts).get_title()
    lost = mp.years_of_life_lost(data, 2018)
    assert lost.sel(age=85).sum() == pytest.approx(120 / 3 * 6.25)
    assert "2018-2020" in mp.plot_burden(lost).get_title()
    assert mp.lifetime_risk(data, 2020).values.ravel() == pytest.approx([0.25, 0.75])


TABLE = pd.DataFrame({"age": [80, 81], "q": [0.05, 0.06]})
MODELS = {
    "additive": mp.AdditiveModel,
    "lee-carter": mp.LeeCarter,
    "apc": mp.AgePeriodCohort,
    "coherent": lambda data: mp.CoherentModel({"a": data, "b": data}),
    "li-lee": lambda data: mp.LiLee({"a": made([2010], 1, "male"), "b": data}),
    "stack": lambda data: mp.Stack(data, models={}),
    "experience": lambda data: mp.experience_model(data, TABLE),
    "excess": lambda data: mp.excess_deaths(data, baseline=(2010, 2016)),
    "other data": lambda data: replace(mp.LeeCarter(made(pooled=1, sex="male")), data=data),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_every_model_refuses_them(model):
    with pytest.raises(mp.DataError, match=r"single calendar years, .* 2018-2020\. They can give life"):
        model(made(sex="male"))
    with pytest.raises(mp.DataError, match=r'each sex apart.*\{"female": file\}'):
        model(made(pooled=1))


def test_three_years_of_exposure_do_not_pass_for_one(known_fit):
    fit = known_fit(np.array([0.04])[:, None, None])
    with pytest.raises(mp.DataError, match="single calendar years"):
        mp.predict_deaths(fit, replace(fit.data, pooled=3), seed=1)


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("check", "2018-2020"),
        ("life-table", "life table of 2018-2020"),
        ("life-expectancy --year 2018-2020", "6.25"),
        ("life-expectancy --year 2015", "in 2015-2017"),
        ("standardised-rates --standard 80=1,85=1 --year 2018-2020", "11,000.0"),
        ("decompose --from 2015-2017 --to 2020", "from 2015-2017 to 2018-2020"),
        ("lifetime-risk", "of 2018-2020"),
        ("years-of-life-lost", "in 2018-2020"),
        ("fit --out fit.nc", "A model needs single calendar years and each sex apart"),
        ("backtest", "A model needs"),
    ],
)
def test_commands(command, shown, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(DataSpec, "read", lambda spec: made())
    for name in ("deaths.csv", "exposure.csv"):
        (tmp_path / name).write_text("year\n")
    done = run(f"{command} deaths.csv exposure.csv")
    assert shown in " ".join(done.output.split())
    assert (done.exit_code != 0) == shown.startswith("A model")


def test_a_study_refuses_them_before_it_looks_for_origins(tmp_path, monkeypatch):
    monkeypatch.setattr(DataSpec, "read", lambda spec: made())
    (tmp_path / "study.toml").write_text('models = ["lee-carter"]\n[populations.a]\nsimulate = 1\n')
    with pytest.raises(mp.DataError, match="population a: A model needs"):
        mp.run_study(tmp_path / "study.toml", tmp_path / "out")
