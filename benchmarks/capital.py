"""The best estimate and SCR of 100,000 simulated policies of every product, under 1,000 draws.

The baseline is one Bernoulli year for each policy and draw, with no valuation at all.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import mortality_ppl as mp


def book(n):
    rng = np.random.default_rng(1)
    product = rng.choice(["term", "whole_life", "endowment", "annuity"], n)
    annuity = product == "annuity"
    benefit = np.minimum(rng.lognormal(np.log(80_000), 0.8, n), 2e6) / np.where(annuity, 12, 1)
    columns = {"sex": rng.choice(["female", "male"], n), "age": rng.integers(50, 85, n), "product": product}
    columns |= {"benefit": benefit, "premium": 0.02 * benefit * ~annuity}
    return pd.DataFrame(columns).assign(term=np.where(annuity, np.nan, rng.integers(1, 31, n)))


def main():
    warnings.simplefilter("ignore", mp.ForecastWarning)
    fit = mp.AdditiveModel(mp.simulate_population(seed=1)).sample(seed=1, progress=False).thin(1000)
    policies, rng = book(100_000), np.random.default_rng(1)
    mp.solvency_capital(fit, policies[:100], discount=0.02, draws=4)  # loads the compiled code
    start = time.perf_counter()
    capital = mp.solvency_capital(fit, policies, discount=0.02)
    seconds, start = time.perf_counter() - start, time.perf_counter()
    for _ in range(1000):
        policies["benefit"].to_numpy() @ (rng.random(len(policies)) < 0.01)
    ratio = seconds / (time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{capital}\n{seconds:.1f} s, {ratio:.0f} times the baseline, in {peak:.2f} GB.")
    sys.exit(not (seconds < 60 and peak < 2))


if __name__ == "__main__":
    main()
