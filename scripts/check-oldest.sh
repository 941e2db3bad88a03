#!/bin/sh
# Runs the demo, and the tests of readers and life tables,
# on the oldest version of each dependency that pyproject.toml allows.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

.venv/bin/python - >"$work/oldest.txt" <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        print(requirement.partition(",")[0].replace(">=", "=="))
PYTHON
.venv/bin/python -m venv "$work/venv"
"$work/venv/bin/pip" install --quiet --disable-pip-version-check --prefer-binary -c "$work/oldest.txt" . pytest hypothesis
"$work/venv/bin/pytest" -q -m "not slow" tests/data/test_downloads.py tests/data/test_conventions.py tests/data/test_tidy.py \
    tests/projection/test_life_tables.py tests/projection/test_observed.py tests/projection/test_projected.py
cd "$work"
venv/bin/mortality-ppl demo
venv/bin/mortality-ppl scr demo/fit.nc demo/policies.csv --discount 0.02 --draws 400 --out scr.xlsx
