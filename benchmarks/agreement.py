"""Metropolis and the explicit-factor form against NUTS, on the paper's 362-parameter model."""

import time

import arviz as az
import numpy as np

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude


def gaps(first, second):
    """Differences of posterior means, factors included, in Monte Carlo standard errors."""
    a, b = first.posterior, second.posterior
    z = (a.mean(("chain", "draw")) - b.mean(("chain", "draw"))) / np.hypot(az.mcse(a), az.mcse(b))
    return np.concatenate([value.values.ravel() for value in z.values()])


def main():
    data = paper.australia()
    nuts, missed = mp.AdditiveModel(data, trend=mp.ArctanTrend()).sample(seed=1, progress=False), False
    print(
        "| Method | Seconds | Highest R-hat | Lowest bulk ESS | RMS gap | Largest gap |\n" + "|---" * 6 + "|"
    )
    for name, explicit, sampler in (("Explicit factors", True, "nuts"), ("Metropolis", False, "metropolis")):
        start = time.perf_counter()
        fit = mp.AdditiveModel(data, trend=mp.ArctanTrend(), explicit_factors=explicit).sample(
            seed=2, sampler=sampler, progress=False
        )
        seconds, verdict, z = time.perf_counter() - start, fit.convergence, gaps(nuts, fit)
        figures = f"{verdict.r_hat:.3f} | {verdict.ess_bulk:,.0f} | {np.sqrt(np.mean(z**2)):.2f}"
        print(f"| {name} | {seconds:.0f} | {figures} | {abs(z).max():.1f} |", flush=True)
        missed |= not verdict.converged or abs(z).max() > 4.5
    conclude({"convergence, and no gap above 4.5": not missed})


if __name__ == "__main__":
    main()
