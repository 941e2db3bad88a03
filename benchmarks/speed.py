"""Whole `sample` calls against the last release's, each in a new process with the cache warm.

Name some of the fits to run only those.
"""

import json
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks import paper, whole
from benchmarks.page import conclude, table
from benchmarks.release import ROOT, measure, released


def stochastic(data):
    return mp.AdditiveModel(data, trend=mp.StochasticTrend())  # named for the release's sake


def a_tenth(data):
    deaths = np.random.default_rng(1).binomial(data.deaths.fillna(0).round().astype(int), 0.1)
    return mp.MortalityData(data.deaths.copy(data=deaths).where(data.observed), data.exposure / 10)


UK = "The UK's 420 cells"
JAPAN = "All of Japan at single ages"
# The model, the number of seeds, and how many times as fast as the release it should be.
FITS = {
    UK: (lambda: stochastic(paper.recent("GBR", (1978, 2007))), 5, 2),
    "The paper's model": (lambda: mp.AdditiveModel(paper.australia(), trend=mp.ArctanTrend()), 5, 2),
    "Germany by cause": (lambda: stochastic(paper.causes("DEU")), 2, 5),
    "Poland by cause": (lambda: stochastic(paper.causes("POL")), 1, 5),
    "A tenth of Poland": (lambda: stochastic(a_tenth(paper.causes("POL"))), 1, 5),
    JAPAN: (lambda: stochastic(whole.read("JPN")), 1, None),
}


def run(name):
    """The means over the seeds."""
    warnings.simplefilter("ignore")
    make, seeds, _ = FITS[name]
    model = make()
    small = mp.AdditiveModel(model.data.select(ages=(80, 84)), trend=mp.ArctanTrend())
    small.sample(5, seed=1, progress=False)  # loads the kernel
    rows = []
    for seed in range(1, 1 + seeds):
        wall, cpu = time.perf_counter(), time.process_time()
        verdict = model.sample(seed=seed, progress=False).convergence
        ess = verdict.table[["ess_bulk", "ess_tail"]].min(axis=1)
        times = {"Seconds": time.perf_counter() - wall, "CPU": time.process_time() - cpu}
        rows.append(
            times | {"Lowest ESS": ess.min(), "Median ESS": ess.median(), "Converged": verdict.converged}
        )
    return pd.DataFrame(rows).mean().to_dict() | {
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    }


def main(names):
    now = pd.DataFrame({name: measure(ROOT, "speed", "--run", name) for name in names}).T
    with released() as old:
        compared = [name for name in names if FITS[name][2]]
        before = pd.DataFrame({name: measure(old, "speed", "--run", name) for name in compared}).T
    gain = before["CPU"] / now["CPU"]
    shown = now.astype({"Lowest ESS": int, "Median ESS": int}).assign(Converged=now["Converged"] == 1)
    table(shown.reset_index(names="Fit"), 1)
    table(before.assign(**{"Times as fast today": gain}).reset_index(names="The release"), 1, file=sys.stderr)
    faster = {f"{FITS[x][2]} times the speed on {x}": gain[x] >= FITS[x][2] for x in compared}
    faster |= {
        f"as many effective draws on {x}": now["Lowest ESS"][x] >= before["Lowest ESS"][x] for x in compared
    }
    if {UK, JAPAN} <= set(names):
        faster["Japan in six times the UK's"] = now["CPU"][JAPAN] <= 6 * before["CPU"][UK]
    conclude({"convergence": shown["Converged"].all(), "2 GB": now["GB"].max() <= 2}, faster)


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[2]))) if sys.argv[1:2] == ["--run"] else main(sys.argv[1:] or list(FITS))
