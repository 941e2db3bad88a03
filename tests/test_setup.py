import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def python(path, version):
    """An interpreter that runs ``-c`` code while reporting another version."""
    return script(path, f'exec "{sys.executable}" -c "import sys, venv; sys.version_info = {version}; $2"')


def find(home, **env):
    env = {"PATH": str(home / "bin"), "HOME": str(home), **env}
    command = ["/bin/sh", ROOT / "scripts/find-python.sh"]
    return subprocess.run(command, env=env, capture_output=True, text=True)


def test_finds_python_on_path(tmp_path):
    expected = python(tmp_path / "bin/python3", (3, 12))
    assert find(tmp_path).stdout.strip() == str(expected)


def test_skips_old_python_and_failing_shim_for_pyenv(tmp_path):
    python(tmp_path / "bin/python3", (3, 11))
    script(tmp_path / "bin/python3.12", "exit 127")
    expected = python(tmp_path / ".pyenv/versions/3.12.1/bin/python3.12", (3, 12))
    assert find(tmp_path).stdout.strip() == str(expected)


def test_says_what_to_install(tmp_path):
    python(tmp_path / "bin/python3", (3, 11))
    result = find(tmp_path)
    assert (result.returncode, result.stdout) == (1, "")
    assert "pyenv install 3.13" in result.stderr


def test_named_python_is_not_replaced_by_another(tmp_path):
    python(tmp_path / "bin/python3", (3, 13))
    result = find(tmp_path, PYTHON=str(python(tmp_path / "old", (3, 11))))
    assert result.returncode == 1
    assert "3.12 or later" in result.stderr


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_installs_again_only_after_a_change(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    script(tmp_path / ".venv/bin/python", 'echo "$@" >> calls')

    def installs():
        subprocess.run(["make", "install"], cwd=tmp_path, env={"PATH": os.environ["PATH"]}, check=True)
        return (tmp_path / "calls").read_text().count("-c constraints.txt -e .[dev]")

    assert [installs(), installs()] == [1, 1]
    os.utime(tmp_path / ".venv/.installed", (0, 0))
    assert installs() == 2


def test_constraints_pin_only_releases():
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert pins
    assert [pin for pin in pins if not re.fullmatch(r"[\w.-]+==[\d.]+(post\d+)?", pin)] == []
