"""The time to sample the paper's single-age model, with free ζ and η and cohort effects."""

import sys
import time

from benchmarks import paper


def main():
    model = paper.australia_single_ages()
    start = time.perf_counter()
    fit = model.sample(seed=1, progress=False)
    seconds, steps = time.perf_counter() - start, float(fit.idata["sample_stats"]["n_steps"].mean())
    print(f"{seconds:.0f} s, {steps:.0f} steps a draw. {fit.convergence}")
    sys.exit(not fit.convergence.converged)


if __name__ == "__main__":
    main()
