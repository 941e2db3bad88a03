#!/bin/sh
# Make .venv, unless a working one is there, and install the project into it. Run from the project's root.
set -eu

if ! .venv/bin/python -c 'import sys, pip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
    python=$(sh scripts/find-python.sh)
    echo "Making .venv with $python"
    "$python" -m venv --clear .venv
fi
.venv/bin/python -m pip install --disable-pip-version-check --compile -c constraints.txt -e ".[dev]"
# pip compiles no bytecode for an editable install.
.venv/bin/python -m compileall -q ecrp mortality_ppl
