"""The top of the table: the converging closure, another table's rates, and ages without data."""

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from tests.insurance.makeham import book
from tests.tables import changed, simulated


def test_the_closure_meets_at_105_and_its_error_is_in_the_draws(known_fit):
    table = mp.life_table(known_fit(np.full((200, 1, 1), 0.08)), 2012, basis="period").loc["male"]
    assert table.loc[105, ["m_lower", "m", "m_upper"]].tolist() == pytest.approx([0.54, 0.62, 0.69], abs=0.01)
    assert table.loc[84, "m_lower"] == table.loc[84, "m_upper"]
    assert np.diff(table["m"]).min() > -1e-9


def test_another_table_supplies_the_top(known_fit):
    ages = np.arange(70, 121)
    top = pd.DataFrame({"age": ages, "m": 0.04 * np.exp(0.08 * np.maximum(ages - 84, 0))})
    table = mp.life_table(known_fit([[[0.08]]]), 2012, basis="period", closure=top).loc["female", "m"]
    expected = top.set_index("age")["m"] * 2 ** np.maximum(1 - (ages - 84) / 20, 0)
    assert table.loc[85:110].values == pytest.approx(expected.loc[85:110].values)
    with pytest.raises(mp.DataError, match="both sides of 85"):
        mp.life_table(known_fit([[[0.08]]]), 2012, closure=top[ages > 90])


def test_an_age_without_exposure_takes_its_rate_from_the_others(tmp_path):
    data = simulated(years=(2010, 2014), ages=np.arange(90, 101), sigma=(), lives=1e4)
    exposure, deaths = data.exposure.values.copy(), data.deaths.values.copy()
    exposure[:, 1, [4, -1]] = deaths[:, 1, [4, -1]] = 0
    mp.AdditiveModel(changed(data, deaths, exposure), trend=mp.ArctanTrend()).optimize().save(
        tmp_path / "fit.nc", data=False
    )
    m = mp.life_table(mp.load(tmp_path / "fit.nc"), 2014, basis="period").loc["male", "m"]
    assert m[94] == pytest.approx(np.sqrt(m[93] * m[95]))
    assert m[100] == pytest.approx(0.01 * np.exp(0.09 * 40 + 0.4), rel=0.1)


def test_australia_closed_at_85_is_close_to_its_fit_to_100(data_dir):
    files = (data_dir / f"australia_hmd/AUS.{name}_1x1.txt" for name in ("Deaths", "Exposures"))
    data, found = mp.read_data(*files).select(years=(1990, 2019), ages=(60, None)), []
    for top in (85, 100):
        model = mp.AdditiveModel(data.group_ages(list(range(60, top + 1, 5))), trend=mp.StochasticTrend())
        pensions = book({"sex": "f"}, {"sex": "m"}, age=65, product="annuity")
        found.append(
            mp.best_estimate(model.sample(250, seed=1, sampler="laplace"), pensions, discount=0.02).by_policy
        )
    assert found[0].values == pytest.approx(found[1].values, rel=0.015)
