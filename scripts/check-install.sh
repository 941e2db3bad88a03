#!/bin/sh
# Check that a wheel and a git+file:// install of the last commit each run the demo outside the checkout.
# Run from the project's root, after `make install`.
set -eu
unset PYTHONPATH

root=$(pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

install() {
    "$work/venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@"
}

run_demo() {
    "$work/venv/bin/mortality-ppl" demo --out "$1"
    test -s "$1/report.html"
    echo "The $1 install runs the demo."
}

# A clone, so that neither stale build products nor uncommitted files get into the wheel.
git clone --quiet "$root" "$work/source"
.venv/bin/python -m build --wheel --outdir "$work/dist" "$work/source" >"$work/build.log" 2>&1 ||
    { cat "$work/build.log"; exit 1; }
.venv/bin/python -m venv "$work/venv"
for file in ecrp/py.typed mortality_ppl/py.typed mortality_ppl/report/templates/report.html; do
    .venv/bin/python -m zipfile --list "$work"/dist/*.whl | grep "^$file" >/dev/null
done
cd "$work"

install dist/*.whl
run_demo wheel
install --force-reinstall --no-deps "git+file://$root"
run_demo git
