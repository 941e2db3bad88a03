"""Fits by cause at ages 50 and over: whether NUTS converges in one run, and Germany's times.

Name some of the parts to run only those.
"""

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude, table
from benchmarks.release import RELEASE, ROOT, measure, released

YEARS = {"AUS": (1978, 2007), "DEU": None, "JPN": None, "POL": None}
TARGETS = {"Laplace": 1, "NUTS": 1 / 5, "The report": 1}


def model(code):
    return mp.AdditiveModel(
        paper.causes(code, YEARS[code]), trend=mp.StochasticTrend()
    )  # for the release too


def one_run():
    rows = []
    for code in YEARS:
        fits = (model(code).sample(seed=seed, progress=False) for seed in (1, 2, 3))
        runs = [(fit.convergence, " ".join(fit.notes)) for fit in fits]
        rows.append(
            {
                "NUTS, three seeds": code,
                "Converged": sum(verdict.converged for verdict, _ in runs),
                "In one run": sum(
                    verdict.converged and "first run" not in notes and "as long" not in notes
                    for verdict, notes in runs
                ),
                "Highest R-hat": max(verdict.r_hat for verdict, _ in runs),
                "Lowest bulk ESS": round(min(verdict.table["ess_bulk"].min() for verdict, _ in runs)),
            }
        )
        print(rows[-1], file=sys.stderr, flush=True)
    table(rows, 3)
    return {"convergence in one run": all(row["In one run"] == 3 for row in rows)}, {}


def timed():
    """Seconds by task, and the peak GB of the fits."""
    germany = model("DEU")
    small = mp.AdditiveModel(germany.data.select(ages=(80, 84)), trend=mp.ArctanTrend())
    small.sample(5, seed=1, progress=False)  # loads the kernel
    times = [time.perf_counter()]
    for sampler in ("laplace", "nuts"):
        fit = germany.sample(seed=1, sampler=sampler, progress=False)
        times.append(time.perf_counter())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with tempfile.TemporaryDirectory() as folder:
        mp.write_report(fit, Path(folder, "report.html"))
    times.append(time.perf_counter())
    return {task: times[i + 1] - times[i] for i, task in enumerate(TARGETS)} | {"GB": peak}


def germany():
    with released() as old:
        before = measure(old, "by_cause", "timed")
    now = measure(ROOT, "by_cause", "timed")
    return compared(now, before)


def compared(now, before):
    ratios = {task: now[task] / before[task] for task in TARGETS}
    table({"Germany": task, "Seconds": round(now[task])} for task in TARGETS)
    print(f"The fits take {now['GB']:.1f} GB at most (target 2).\n")
    table(
        ({"Germany": x, f"Seconds at {RELEASE}": before[x], "Ratio": ratios[x]} for x in TARGETS),
        file=sys.stderr,
    )
    faster = {
        f"{task} in {target:.2f} of the time": ratios[task] <= target for task, target in TARGETS.items()
    }
    return {"2 GB": now["GB"] <= 2}, faster


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["timed"]:
        print(json.dumps(timed()))
    else:
        parts = {part.__name__: part for part in (one_run, germany)}
        targets = {}
        against_release = {}
        for name in sys.argv[1:] or parts:
            own, faster = parts[name]()
            targets |= own
            against_release |= faster
        conclude(targets, against_release)
