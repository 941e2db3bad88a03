import numpy as np
import pytest
import xarray as xr

from mortality_ppl import MortalityData
from mortality_ppl.errors import DataError


@pytest.fixture
def data():
    coords = {"year": [2000, 2001], "sex": ["male", "female"], "age": range(50, 60), "cause": ["a", "b"]}
    deaths = xr.DataArray(np.ones((2, 2, 10, 2)), coords, tuple(coords))
    exposure = 100 * deaths.isel(cause=0, drop=True)
    deaths[0, 1, 0, 0] = np.nan
    deaths[:, :, 9] = exposure[:, :, 9] = 0
    return MortalityData(deaths, exposure, simulated=True, notes=("a note",))


def test_missing_cell_masks_its_sums_and_zero_exposure_does_not(data):
    assert not data.observed.sel(age=59).any()
    grouped = data.group_ages(5)
    assert grouped.age_labels == ["50-54", "55-59"]
    np.testing.assert_array_equal(grouped.deaths[0, 0], [[np.nan, 5], [4, 4]])
    np.testing.assert_array_equal(grouped.exposure[0, 0], [500, 400])
    np.testing.assert_array_equal(grouped.merge_causes().deaths[0, 0], [[np.nan], [8]])


def test_rescale_only_before(data):
    scaled = data.rescale({"b": 0.5}, before=2001).select(ages=51, sexes="male")
    assert scaled.deaths.values.ravel().tolist() == [1, 0.5, 1, 1]


def test_cut_through_a_group_is_stated(data):
    cut = data.group_ages(5).select(ages=(52, None))
    assert cut.age_labels == ["55-59"]
    assert "55-59" in cut.notes[-1]


@pytest.mark.parametrize(
    ("call", "problem"),
    [
        (lambda d: d.group_ages(5).group_ages([50, 52]), "inside the group 50-54"),
        (lambda d: d.group_ages([55]), "must start at 50"),
        (lambda d: d.select(years=(1900, 1950)), "selects nothing"),
        (lambda d: d.rescale({"c": 1}, before=2001), "no cause 'c'"),
        (lambda d: d.merge_causes({"x": ["a"], "y": ["a"]}), "twice"),
        (lambda d: d.merge_causes({"b": ["a"]}), "already"),
        (lambda d: MortalityData(-d.deaths, d.exposure), "negative deaths"),
        (lambda d: MortalityData(d.deaths, 0 * d.exposure), "without exposure"),
    ],
)
def test_refusals(data, call, problem):
    with pytest.raises(DataError, match=problem):
        call(data)


def test_netcdf_round_trip(data, tmp_path):
    data.to_dataset().to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    loaded = MortalityData.from_dataset(xr.load_dataset(tmp_path / "data.nc", engine="h5netcdf"))
    assert loaded.equals(data)
    assert loaded.group_ages(5).equals(data.group_ages(5))
    assert not loaded.equals(data.rescale({"a": 2}, before=2001))
    assert loaded.notes == ("a note",)
    assert "simulated" in repr(loaded)
