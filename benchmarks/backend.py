"""`backend="pymc"` against the compiled route: the lowest bulk ESS for a second of CPU, and their agreement.

Each run is a new process with four chains of 1,000 draws. A run of five draws first fills an empty PyTensor
cache, and is the cost of a cold start. The gap is the largest between two means, in Monte Carlo errors.
"""

import json
import sys
import tempfile
import warnings

import numpy as np
import pymc as pm

import mortality_ppl as mp
from benchmarks import paper, release, speed
from benchmarks.evaluator import cpu_seconds
from benchmarks.page import conclude, table
from mortality_ppl.inference.convergence import scalar_names

MODELS = {
    "UK": speed.FITS[speed.UK][0],
    "paper": lambda: mp.AdditiveModel(paper.australia(), trend=mp.ArctanTrend()),
}
LEAST_RATIO = 0.1
LARGEST_GAP = 4.5  # the largest of 400 standard normals passes it three times in a thousand


def timed(model, **options):
    start = cpu_seconds()
    fit = model.sample(seed=1, progress=False, **options)
    return fit, cpu_seconds() - start


def means_and_errors(fit):
    ess = fit.convergence.table["ess_bulk"]
    means = []
    errors = []
    for name in sorted(set(fit.posterior) - {"lambda"}):
        draws = fit.posterior[name]
        means.append(draws.mean(("chain", "draw")).values.ravel())
        errors.append(draws.std(("chain", "draw")).values.ravel() / np.sqrt(ess[scalar_names(draws)].values))
    return np.concatenate(means), np.concatenate(errors)


def cold(name):
    warnings.simplefilter("ignore", mp.ConvergenceWarning)
    return timed(MODELS[name](), draws=5, tune=5, target_accept=0.85, backend="pymc")[1]


def warm(name):
    model = MODELS[name]()
    model.sample(100, seed=1, sampler="laplace")  # loads the kernel, which both backends use
    ours, our_seconds = timed(model)
    theirs, their_seconds = timed(model, backend="pymc")
    our_ess = ours.convergence.table["ess_bulk"].min()
    their_ess = theirs.convergence.table["ess_bulk"].min()
    our_means, our_errors = means_and_errors(ours)
    their_means, their_errors = means_and_errors(theirs)
    return {
        "Compiled: seconds": our_seconds,
        "Compiled: ESS": round(our_ess),
        "PyMC: seconds": their_seconds,
        "PyMC: ESS": round(their_ess),
        "Converged": theirs.convergence.converged,
        "Gap": np.max(np.abs(our_means - their_means) / np.hypot(our_errors, their_errors)),
        "Relative ESS/s": (their_ess / their_seconds) / (our_ess / our_seconds),
    }


def plain():
    """`pm.sample` with nothing but a seed, on 60 cells."""
    model = mp.AdditiveModel(paper.recent("GBR", (1998, 2007), (70, 84)))
    verdict = model.from_draws(pm.sample(model=model.build(), random_seed=1, quiet=True)).convergence
    print(f"`pm.sample` with no options, on {model.data.deaths.size} cells. {verdict}\n", flush=True)
    return verdict.converged


def main():
    converged = plain()
    rows = []
    for name in MODELS:
        with tempfile.TemporaryDirectory() as cache:
            flags = f"base_compiledir={cache}"
            seconds = release.measure(release.ROOT, "backend", "cold", name, PYTENSOR_FLAGS=flags)
            row = release.measure(release.ROOT, "backend", "warm", name, PYTENSOR_FLAGS=flags)
        rows.append({"Model": name, **row, "Cold start: seconds": seconds})
        print(rows[-1], file=sys.stderr, flush=True)
    table(rows)
    conclude(
        {
            "convergence": converged and all(row["Converged"] for row in rows),
            f"no gap above {LARGEST_GAP}": all(row["Gap"] < LARGEST_GAP for row in rows),
            "a tenth of the compiled route's speed": all(
                row["Relative ESS/s"] >= LEAST_RATIO for row in rows
            ),
        }
    )


if __name__ == "__main__":
    print(json.dumps({"cold": cold, "warm": warm}[sys.argv[1]](sys.argv[2]))) if sys.argv[1:] else main()
