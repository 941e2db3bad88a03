"""A saved fit is whole, or it is refused."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mortality_ppl as mp


@pytest.fixture(scope="module")
def fit():
    return mp.load(Path(__file__).parents[1] / "promises/fits/format-1.nc")


def test_damage_anywhere_is_refused_or_changes_nothing(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    whole, rng, refused = path.read_bytes(), np.random.default_rng(1), 0
    for start in [
        *rng.integers(len(whole), size=300),
        0,
        40,
        len(whole) - 90,
        len(whole) - 4096,
        len(whole) - 1,
    ]:
        damaged, size = bytearray(whole), min(rng.choice([1, 64, 4096]), len(whole) - start)
        damaged[start : start + size] = bytes(int(size)) if size > 1 else [whole[start] ^ 1]
        path.write_bytes(damaged)
        try:
            assert mp.load(path).posterior.equals(fit.posterior)
        except mp.DataError:
            refused += 1
    assert refused > 200  # the others zeroed what was zero


def test_a_copy_that_another_tool_wrote_is_checked_by_its_content(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as opened:
        tree = opened.load()
    tree.to_netcdf(tmp_path / "copy.nc")
    assert mp.load(tmp_path / "copy.nc").posterior.equals(fit.posterior)
    tree["posterior"]["alpha"].values[0, 0] += 1e-9
    tree.to_netcdf(tmp_path / "changed.nc")
    with pytest.raises(mp.DataError, match=r"changed\.nc.*checksum"):
        mp.load(tmp_path / "changed.nc")


def test_a_failed_save_names_the_file_and_keeps_the_draws(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(OSError, match=r"absent.fit\.nc.*saved as .* instead"):
        fit.save(tmp_path / "absent/fit.nc")
    assert mp.load(*tmp_path.iterdir()).posterior.equals(fit.posterior)


def test_sigterm_leaves_no_temporary_file(tmp_path):
    code = (
        "import os, sys, time\nfrom mortality_ppl.common.files import atomic_write\n"
        "with atomic_write(sys.argv[1]):\n    os.kill(os.getpid(), 15)\n    time.sleep(30)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "fit.nc"]).returncode == -signal.SIGTERM
    assert os.listdir(tmp_path) == []
