"""How a `StochasticTrend` fit's time and memory grow with years, causes and ages; each in a new process."""

import json
import resource
import sys
import time
import warnings

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.release import ROOT, measure


def poland(causes, ages=(50, 84)):
    """The largest causes in 1985 to 2014, with the rest in the smallest of them."""
    data = paper.causes("POL", (1985, 2014), ages)
    order = data.deaths.sum(("year", "sex", "age")).to_series().sort_values(ascending=False).index
    return data.merge_causes({order[causes - 1]: list(order[causes - 1 :])})


TABLES = {
    "30 years": lambda: paper.recent("GBR", (1990, 2019)),
    "60 years": lambda: paper.recent("GBR", (1960, 2019)),
    "4 causes": lambda: poland(4),
    "8 causes": lambda: poland(8),
    "16 causes": lambda: poland(16),
    "16 causes, all ages": lambda: poland(16, None),
    "Single ages 0 to 100": lambda: paper.australia_all_causes().select(years=(1985, 2019), ages=(0, 100)),
}


def run(name):
    warnings.simplefilter("ignore")
    model = mp.AdditiveModel(TABLES[name]())
    start = time.perf_counter()
    model.sample(seed=1, sampler="laplace")
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"cells": model.data.deaths.size, "seconds": seconds, "gb": peak}


def main():
    print("| Table | Cells | Seconds | GB | Time a cell, against the first |\n" + "|---" * 5 + "|")
    first = None
    for name in TABLES:
        found = measure(ROOT, "growth", name)
        first = first or found["seconds"] / found["cells"]
        figures = f"{found['cells']:,} | {found['seconds']:.1f} | {found['gb']:.1f}"
        print(f"| {name} | {figures} | {found['seconds'] / found['cells'] / first:.1f} |", flush=True)


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1]))) if sys.argv[1:] else main()
