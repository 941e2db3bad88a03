"""What a saved fit keeps, with and without its data."""

import resource
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mortality_ppl as mp

FITS = Path(__file__).parents[1] / "promises" / "fits"


@pytest.fixture
def fit():
    return mp.load(FITS / "format-1.nc")


def test_format_1_keeps_its_options_data_and_verdict(fit):
    assert fit.model.smoothing == mp.Smoothing(beta=100, order={"beta": 2})
    assert fit.model.priors["alpha"].arguments["mu"].tolist() == [-4, -3, -2]
    assert (fit.data.deaths.shape, fit.data.simulated) == ((15, 1, 3, 2), True)
    assert 1 < fit.convergence.r_hat < 1.01


def test_without_data_the_file_has_no_counts_and_still_values_a_book(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", data=False)
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert not {"deaths", "exposure"} & {name for node in tree.subtree for name in node.data_vars}
    private = mp.load(tmp_path / "fit.nc")
    assert private.rates(2020).equals(fit.rates(2020))
    np.testing.assert_allclose(*(mp.life_expectancy(each, 2015, basis="cohort") for each in (private, fit)))
    for use in (
        mp.validate,
        mp.residuals,
        lambda f: f.model.optimize(),
        lambda f: mp.forecast_rates(f, 2015),
    ):
        with pytest.raises(mp.DataError, match="saved without its data"):
            use(private)


def test_a_full_disk_leaves_the_old_file_whole(fit, tmp_path):
    (path := tmp_path / "fit.nc").write_text("old")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            fit.save(path, force=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
