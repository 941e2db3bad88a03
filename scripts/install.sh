#!/bin/sh
# Make .venv, unless a working one is there, and install the project into it. Run from the project's root.
# The argument is what to install: ".[dev]" by default, or "." for only what running needs.
set -eu

if ! .venv/bin/python -c 'import sys, pip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
    python=$(sh scripts/find-python.sh)
    echo "Making .venv with $python"
    "$python" -m venv --clear .venv
fi
echo "Installing and compiling, which takes about two minutes the first time"
.venv/bin/python -m pip install --quiet --disable-pip-version-check --compile -c constraints.txt -e "${1:-.[dev]}"
# pip compiles no bytecode for an editable install.
.venv/bin/python -m compileall -q ecrp mortality_ppl
.venv/bin/python scripts/compile.py fits &
.venv/bin/python scripts/compile.py books
wait $!
