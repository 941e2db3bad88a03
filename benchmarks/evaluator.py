"""The general route's evaluator against PyTensor's own modes: CPU time to compile, and for a gradient.

Each mode starts with an empty cache. It compiles the small model first, which the larger one then gains from.
"""

import json
import os
import sys
import tempfile
import time

import pytensor

import mortality_ppl as mp
from benchmarks import paper, release
from benchmarks.page import table
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build

MODES = ("evaluator", "py", "numba", "cvm")
CALLS = 200


def cpu_seconds():
    """With the time of child processes, since the C compiler is one."""
    return sum(os.times()[:4])


def gradient_function(graph, mode):
    if mode == "evaluator":
        target = Target(graph, {})
        return lambda: target(target.start)
    logp = graph.logp()
    outputs = [logp, *pytensor.grad(logp, graph.value_vars)]
    rewrites = pytensor.compile.Mode(mode, "fast_run")
    chosen = {"py": rewrites.excluding("fusion"), "numba": "NUMBA", "cvm": rewrites}[mode]
    function = pytensor.function(graph.value_vars, outputs, mode=chosen, trust_input=True)
    point = graph.initial_point()
    return lambda: function(*point.values())


def run(mode):
    small = mp.simulate_population(seed=1, years=(2002, 2011), causes=[]).select(ages=(75, None))
    models = {
        "small": mp.AdditiveModel(small),
        "paper's": mp.AdditiveModel(paper.australia(), trend=mp.ArctanTrend()),
    }
    row = {"Mode": mode}
    for name, model in models.items():
        graph = build(Design(model))
        start = cpu_seconds()
        gradient = gradient_function(graph, mode)
        gradient()
        row[f"Seconds to compile, {name}"] = cpu_seconds() - start
        start = time.process_time()
        for _ in range(CALLS):
            gradient()
        row[f"Milliseconds a gradient, {name}"] = 1000 * (time.process_time() - start) / CALLS
    return row


def main():
    rows = []
    for mode in MODES:
        with tempfile.TemporaryDirectory() as cache:
            flags = f"base_compiledir={cache}"
            rows.append(release.measure(release.ROOT, "evaluator", mode, PYTENSOR_FLAGS=flags))
    table(rows)


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1]))) if sys.argv[1:] else main()
