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


def test_check_writable(tmp_path):
    check_writable(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())
    with pytest.raises(OSError, match="no folder"):
        check_writable(tmp_path / "absent" / "fit.nc")
    with pytest.raises(OSError, match="is a folder"):
        check_writable(tmp_path)
