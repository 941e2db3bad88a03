"""Runs a benchmark's own code on a released commit, so that a speed-up is measured in one run."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

RELEASE = "c83880c"
ROOT = Path(__file__).resolve().parents[1]


@contextmanager
def released():
    """A folder with the packages as they were, and the benchmarks as they are."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "ecrp", "mortality_ppl"], cwd=ROOT, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
        Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")
        yield Path(folder)


def measure(folder, module, *arguments, **environment):
    """Run a benchmark module in a new process, with the packages in ``folder``. Its last line is JSON."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])
