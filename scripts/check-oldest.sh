#!/bin/sh
# Runs the demo on the oldest version of each dependency that pyproject.toml allows.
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
"$work/venv/bin/pip" install --quiet --disable-pip-version-check --prefer-binary -c "$work/oldest.txt" .
cd "$work"
venv/bin/mortality-ppl demo
venv/bin/mortality-ppl scr demo/fit.nc demo/policies.csv --discount 0.02 --draws 400 --out scr.xlsx
