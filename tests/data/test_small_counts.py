"""Small counts that a file leaves out do not bias a rare cause. All numbers are simulated."""

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.DataWarning")
CELL = ["year", "sex", "age"]


def rows(rare, seed=1):
    levels = [range(2000, 2020), ["female", "male"], range(60, 70), ["common", "rare"]]
    table = pd.MultiIndex.from_product(levels, names=[*CELL, "cause"]).to_frame(index=False)
    mean = np.where(table["cause"] == "rare", rare, 200) * np.exp(0.1 * (table["age"] - 65))
    return table.assign(deaths=np.random.default_rng(seed).poisson(mean))


def read(table, **options):
    return mp.read_data(table, rows(1)[CELL].drop_duplicates().assign(exposure=1e4), **options)


def test_absent_rows_are_zeros_in_a_file_that_has_none():
    table = rows(1)
    table.loc[(table["cause"] == "rare") & (table["year"] < 2003), "deaths"] = 0
    assert read(table[table["deaths"] > 0]).deaths.values.ravel().tolist() == table["deaths"].tolist()


def test_what_cannot_be_a_zero_stays_masked():
    table = rows(1)
    found = read(table[(table["deaths"] > 0) & (table["year"] != 2010)].drop(index=100)).deaths
    assert np.isnan(found.values.flat[100])
    assert found.sel(year=2010).isnull().all()
    assert found.isnull().sum() == 41
    assert np.isnan(read(table.drop(index=101)).deaths.values.flat[101])  # this file states its zeros


def test_groups_without_their_zeros_add_up():
    table = pd.concat(
        [rows(1, seed).assign(region=name) for seed, name in enumerate("ab")], ignore_index=True
    )
    lived = table[[*CELL, "region"]].drop_duplicates().assign(exposure=1e4)
    found = mp.read_data(table[table["deaths"] > 0].drop(index=100), lived, total="region").deaths
    expected = table["deaths"].values.reshape(2, -1).sum(axis=0).astype(float)
    expected[100] = np.nan
    np.testing.assert_array_equal(found.values.ravel(), expected)


@pytest.mark.parametrize(("mean", "threshold", "lowest"), [(8, 10, 0), (8, 10, 1), (3, 5, 1), (3, 5, 0)])
@pytest.mark.parametrize("mark", ["Suppressed", None])
def test_suppressed_counts_leave_a_cause_unbiased(mean, threshold, lowest, mark):
    table = rows(mean)
    hidden = table["deaths"].between(lowest, threshold - 1)
    given = table.assign(deaths=table["deaths"].astype(str).mask(hidden, mark)).dropna()
    found = read(given).deaths.sel(cause="rare")
    rare = table["cause"] == "rare"
    assert table["deaths"][rare & ~hidden].mean() > 1.3 * table["deaths"][rare].mean()
    assert found.mean().item() == pytest.approx(table["deaths"][rare].mean(), rel=0.06)


def test_a_stated_total_gives_a_suppressed_count_exactly():
    table = rows(8)
    total = table.groupby(CELL, as_index=False)["deaths"].sum().assign(cause="all")
    given = pd.concat([table, total], ignore_index=True)
    found = read(given.assign(deaths=given["deaths"].astype(str).mask(given["deaths"] < 10, "Suppressed")))
    assert found.deaths.values.ravel() == pytest.approx(table["deaths"].values)


def test_blanks_that_fall_at_random_stay_masked():
    table = rows(18).astype({"deaths": float})
    table.loc[1::40, "deaths"] = np.nan  # one age in every year
    table.loc[3::42, "deaths"] = np.nan
    assert read(table).deaths.isnull().sum() == table["deaths"].isna().sum()
