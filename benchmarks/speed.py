"""Whole `sample` calls against the last release's, each in a new process with the cache warm."""

import json
import sys
import time

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.release import RELEASE, ROOT, measure, released

MODELS = {
    "stochastic": lambda: mp.AdditiveModel(paper.recent("GBR", (1978, 2007)), trend=mp.StochasticTrend()),
    "single-ages": paper.australia_single_ages,
}
TARGETS = {"stochastic": {"nuts": 5, "laplace": 30}, "single-ages": {"nuts": 4}}


def run(name, sampler):
    model = MODELS[name]()
    start = time.perf_counter()
    verdict = model.sample(seed=1, sampler=sampler, progress=False).convergence
    return {"seconds": time.perf_counter() - start, "converged": verdict.converged}


def main(names):
    measure(ROOT, "speed", "stochastic", "nuts")  # warms the cache
    print(
        f"| Model | Sampler | Seconds | Seconds at {RELEASE} | Speed-up | Target | Converged |\n"
        + "|---" * 7
        + "|"
    )
    missed = False
    with released() as old:
        for name in names:
            before = measure(old, "speed", name, "nuts")["seconds"]
            for sampler, target in TARGETS[name].items():
                now = measure(ROOT, "speed", name, sampler)
                ratio = before / now["seconds"]
                figures = f"{now['seconds']:.1f} | {before:.0f} | {ratio:.1f} | {target}"
                print(f"| {name} | {sampler} | {figures} | {now['converged']} |", flush=True)
                missed |= ratio < target or not now["converged"]
    sys.exit(missed)


if __name__ == "__main__":
    print(json.dumps(run(*sys.argv[1:]))) if len(sys.argv) == 3 else main(sys.argv[1:] or MODELS)
