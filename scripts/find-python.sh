#!/bin/sh
# Print the path of a Python 3.12 or later that can make a virtual environment. PYTHON names one outright.
set -u

# Each candidate is run, because a pyenv shim is on PATH even when its version is not selected.
try() {
    if "$1" -c 'import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1; then
        command -v "$1"
        exit 0
    fi
}

if [ -n "${PYTHON:-}" ]; then
    try "$PYTHON"
    echo "PYTHON=$PYTHON is not a Python 3.12 or later with the venv and ensurepip modules." >&2
    exit 1
fi

versions=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}/versions
# First the versions that constraints.txt is made for, then any newer one.
for name in python3.13 python3.12 python3 python python3.14 python3.15; do
    try "$name"
    for candidate in "$versions"/*/bin/"$name"; do
        try "$candidate"
    done
done

echo "mortality-ppl needs Python 3.12 or later with its venv module, and found none on PATH or under pyenv.
Install one, then run make again:
  Debian, Ubuntu:  sudo apt install python3.12 python3.12-venv
  macOS:           brew install python@3.13
  pyenv:           pyenv install 3.13
Or name one that you have: make install PYTHON=/path/to/python" >&2
exit 1
