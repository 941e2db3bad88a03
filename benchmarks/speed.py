"""Whole `sample` calls against the last release's, each in a new process with the cache warm."""

import json
import statistics
import sys
import time
import warnings

import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude, table
from benchmarks.release import RELEASE, ROOT, measure, released

MODELS = {
    "stochastic": lambda: mp.AdditiveModel(paper.recent("GBR", (1978, 2007)), trend=mp.StochasticTrend()),
    "single-ages": paper.australia_single_ages,
}
SAMPLERS = {"stochastic": ("nuts", "laplace"), "single-ages": ("nuts",)}
REPEATS = {"stochastic": 5, "single-ages": 1}
RATIO = f"Against {RELEASE} (target at most 1)"


def run(name, sampler):
    """The median over some seeds."""
    warnings.simplefilter("ignore")
    model = MODELS[name]()
    small = mp.AdditiveModel(model.data.select(ages=(80, 84)), trend=mp.ArctanTrend())
    small.sample(5, seed=1, progress=False)  # loads the kernel
    seconds = []
    verdicts = []
    for seed in range(REPEATS[name]):
        start = time.perf_counter()
        verdicts.append(model.sample(seed=1 + seed, sampler=sampler, progress=False).convergence.converged)
        seconds.append(time.perf_counter() - start)
    return {"seconds": statistics.median(seconds), "converged": all(verdicts)}


def main(names):
    rows = []
    with released() as old:
        for name in names:
            for sampler in SAMPLERS[name]:
                before = measure(old, "speed", name, sampler)["seconds"]
                now = measure(ROOT, "speed", name, sampler)
                rows.append(
                    {
                        "Model": name,
                        "Sampler": sampler,
                        "Seconds": now["seconds"],
                        RATIO: now["seconds"] / before,
                        "Converged": now["converged"],
                    }
                )
    table(pd.DataFrame(rows).drop(columns=RATIO))
    table(rows, file=sys.stderr)
    conclude(
        {"convergence": all(row["Converged"] for row in rows)},
        {f"no slower on {row['Model']} with {row['Sampler']}": row[RATIO] <= 1 for row in rows},
    )


if __name__ == "__main__":
    print(json.dumps(run(*sys.argv[1:]))) if len(sys.argv) == 3 else main(sys.argv[1:] or MODELS)
