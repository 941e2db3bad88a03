"""The time and memory that ten times the rows cost each reader, on made-up CSV files."""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks.answers import plain
from benchmarks.page import conclude
from benchmarks.release import ROOT, measure, released


def deaths(rows):
    axes = {"year": range(1971, 2021), "sex": ["female", "male"], "age": range(100)}
    axes["cause"] = [f"cause {k}" for k in range(rows // 10_000)]
    table = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    return table.assign(deaths=np.random.default_rng(1).gamma(2, 20, rows).round(2), exposure=500_000)


def cost(reader, table):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "table.csv", index=False)
        times = []
        for _ in range(2):
            start = time.perf_counter()
            reader(path)
            times.append(time.perf_counter() - start)
        tracemalloc.start()
        reader(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return np.array([min(times), peak / 1e6])


if __name__ == "__main__" and sys.argv[1:]:
    print(cost(mp.read_data, deaths(500_000))[0])
elif __name__ == "__main__":
    print("| Table | Seconds | MB | Time, against a tenth of the rows | Memory |")
    ratios = []
    for name, reader, make in (("Deaths", mp.read_data, deaths), ("Policies", mp.read_policies, plain)):
        small, large = (cost(reader, make(rows)) for rows in (50_000, 500_000))
        ratios += (large / small).tolist()
        print(f"| {name} | {large[0]:.1f} | {large[1]:,.0f} | {ratios[-2]:.1f} | {ratios[-1]:.1f} |")
    with released() as folder:
        gain = measure(folder, "readers", "deaths") / measure(ROOT, "readers", "deaths")
    print(f"Deaths are read {gain:.1f} times as fast as by the last release.", file=sys.stderr)
    conclude(
        {"at most 13 times the cost for ten times the rows": max(ratios) <= 13},
        {"three times the speed for deaths": gain >= 3},
    )
