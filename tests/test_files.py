import os
import subprocess
import sys

import pytest

from mortality_ppl.common.files import atomic_write, check_writable


def test_new_file_has_ordinary_permissions(tmp_path):
    (tmp_path / "plain").touch()
    with atomic_write(tmp_path / "fit.nc") as temporary:
        temporary.write_text("new")
        assert not (tmp_path / "fit.nc").exists()
    assert (tmp_path / "fit.nc").read_text() == "new"
    assert (tmp_path / "fit.nc").stat().st_mode == (tmp_path / "plain").stat().st_mode


def fail_half_way(path):
    path.write_text("half")
    raise OSError("full")


def test_failure_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), atomic_write(path) as temporary:
        fail_half_way(temporary)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_next_save_removes_what_a_killed_one_left_and_nothing_else(tmp_path):
    script = (
        "import os; from mortality_ppl.common.files import atomic_write\n"
        f"with atomic_write({str(tmp_path / 'killed.nc')!r}): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    (killed,) = tmp_path.iterdir()
    elsewhere, stale = (tmp_path / f".{name}.partial-00000000-999999-0123456789ab.nc" for name in "ab")
    own = tmp_path / ".notes.partial-draft.nc"
    for path in (elsewhere, stale, own):
        path.touch()
    for path in (stale, own):
        os.utime(path, (0, 0))
    with atomic_write(tmp_path / "slow.nc") as running, atomic_write(tmp_path / "quick.nc"):
        assert all(path.exists() for path in (running, elsewhere, own))
    assert not killed.exists()
    assert not stale.exists()


def test_check_writable(tmp_path):
    check_writable(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())
    with pytest.raises(OSError, match="no folder"):
        check_writable(tmp_path / "absent" / "fit.nc")
    with pytest.raises(OSError, match="is a folder"):
        check_writable(tmp_path)
