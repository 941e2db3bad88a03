"""Runs the benchmarks, and writes what each prints into its place in docs/benchmarks.md.

Name some of them to run only those. All run, even after one has missed its target.
"""

import re
import subprocess
import sys

import pandas as pd

from benchmarks.release import ROOT

PAGE = ROOT / "docs/benchmarks.md"


def table(rows, digits=2, file=None):
    rows = pd.DataFrame(rows)
    for line in [rows.columns, ["---"] * rows.shape[1], *rows.itertuples(index=False)]:
        print(
            "| " + " | ".join(f"{x:.{digits}f}" if isinstance(x, float) else str(x) for x in line) + " |",
            file=file,
        )
    print(file=file, flush=True)


def conclude(targets, against_release=None):
    """Name each target that is missed, and exit. Both arguments map a target in words to whether it is met.

    The comparisons with the last release guard against a step back. They go to the terminal, not the page.
    """
    missed = [name for name, met in targets.items() if not met]
    behind = [name for name, met in (against_release or {}).items() if not met]
    if missed:
        print(f"\n**Missed:** {'; '.join(missed)}.")
    if behind:
        print(f"Missed against the last release: {'; '.join(behind)}.", file=sys.stderr)
    sys.exit(bool(missed or behind))


def as_markdown(output):
    """Each table gets its rule under the header, and blank lines around it."""
    blocks = []
    for block in re.findall(r"(?:^\|.*\n)+|(?:^[^|\n].*\n)+", output + "\n", re.M):
        header, *rest = block.splitlines()
        if block.startswith("|") and rest and not re.match(r"\| ?---", rest[0]):
            rest.insert(0, "|" + " --- |" * (header.count("|") - 1))
        blocks.append("\n".join([header, *rest]))
    return "\n\n".join(blocks)


def write(name, output):
    block = f"<!-- {name} -->\n{as_markdown(output)}\n<!-- end -->"
    PAGE.write_text(re.sub(rf"<!-- {name} -->.*?<!-- end -->", lambda _: block, PAGE.read_text(), flags=re.S))


def main(names):
    missed = []
    for name in names or re.findall(r"<!-- (?!end)(\w+) -->", PAGE.read_text()):
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        print(f"## {name}\n{done.stdout}{done.stderr}", flush=True)
        if "Traceback" not in done.stderr:
            write(name, done.stdout)
        missed += [name] if done.returncode else []
    sys.exit(f"Missed: {', '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
