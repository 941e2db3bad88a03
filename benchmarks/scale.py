"""A simulated book of a million policies under ten factors and 1,000 draws, and a tenth of each."""

import resource
import time

import numpy as np
import pandas as pd

import ecrp
from benchmarks import paper
from benchmarks.page import conclude, table


def run(policies, draws, method, unit=None):
    rng, start = np.random.default_rng(1), time.perf_counter()
    rates = np.geomspace(5e-4, 0.03, 100) * rng.lognormal(0, 0.01, (draws, 100))
    book = ecrp.PortfolioDraws(
        intensity=rates,
        weights=rng.dirichlet(np.full(10, 300), (draws, 100)),
        variances=paper.SIGMA["mean"].to_numpy() ** 2 * rng.lognormal(0, 0.3, (draws, 10)),
        cell=rng.integers(0, 100, policies),
        loss=np.minimum(rng.lognormal(np.log(80_000), 0.8, policies), 2e6),
    )
    mixture = ecrp.aggregate_draws(book, unit, method)
    mixture.quantile(0.995)
    seconds, total = time.perf_counter() - start, mixture.predictive
    share = total.rounding_variance / total.std() ** 2
    row = [f"{policies:,}", f"{draws:,}", method, seconds, f"{total.unit:,.0f}", f"{share:.3%}"]
    return seconds, total.unit, row


def main():
    run(1000, 2, "panjer")  # loads the compiled code
    targets, rows, said = {}, [], []
    for method in ("panjer", "fourier"):
        full, unit, row = min(run(1_000_000, 1000, method) for _ in range(2))
        tenths = [
            min(run(*size, method, unit) for _ in range(2)) for size in ((100_000, 1000), (1_000_000, 100))
        ]
        ratios = [full / each[0] for each in tenths]
        rows += [row, *(each[2] for each in tenths)]
        said.append(
            f"With {method}, ten times the policies costs {ratios[0]:.1f} times, and the draws "
            f"{ratios[1]:.1f}."
        )
        targets[f"under a minute with {method}"] = full < 60
        targets[f"under 12 times the cost for ten times the work with {method}"] = max(ratios) < 12
    table(pd.DataFrame(rows, columns=["Policies", "Draws", "Engine", "Seconds", "Unit", "Variance added"]), 1)
    print(*said)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Peak memory {peak:.2f} GB.")
    conclude(targets | {"under 2 GB": peak < 2})


if __name__ == "__main__":
    main()
