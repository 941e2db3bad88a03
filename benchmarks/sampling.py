"""Lowest bulk ESS per second on the paper's 362-parameter model, against `pm.sample` on its plain graph.

Each run is a new process with four chains of 1,000 draws, and the whole `sample` call is timed.
The runs share a new compile cache, so the first of each kind is cold and the later ones warm.
"""

import json
import resource
import sys
import tempfile
import time

import arviz as az
import pymc as pm

import mortality_ppl as mp
from benchmarks import paper, release
from benchmarks.page import conclude
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build


def run(kind, draws):
    model = mp.AdditiveModel(paper.australia(), trend=mp.ArctanTrend())
    start = time.perf_counter()
    if kind == "ours":
        idata = model.sample(draws, seed=1, progress=False).idata
    else:
        with build(Design(model)):
            idata = pm.sample(
                draws, tune=draws, chains=4, cores=2, nuts_sampler="pymc", random_seed=1, progressbar=False
            )
    seconds = time.perf_counter() - start
    own, child = (
        resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    if kind == "ours":
        child = 0  # its chains are threads
    posterior = idata.posterior.to_dataset()[list(model.parameter_priors)]
    return {
        "seconds": seconds,
        "ess": min(float(x.min()) for x in az.ess(posterior).values()),
        "r_hat": max(float(x.max()) for x in az.rhat(posterior).values()),
        "steps": float(idata.sample_stats["n_steps"].mean()),
        "gb": (own + 2 * child) / 2**20,  # an upper bound: the two workers share pages with their parent
    }


def main():
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}

        def measure(kind, draws=1000):
            return release.measure(release.ROOT, "sampling", kind, draws, **caches)

        rows = {"`sample`, cold": measure("ours"), "`sample`, warm": measure("ours")}
        print(f"`pm.sample` takes {measure('plain', 5)['seconds']:.0f} s to compile when cold.\n")
        rows["`pm.sample`, warm"] = baseline = measure("plain")
    print("| Sampler | Seconds | Lowest bulk ESS | Highest R-hat | Steps a draw | GB | Relative ESS/s |")
    print("|---|---|---|---|---|---|---|")
    for name, row in rows.items():
        row["ratio"] = row["ess"] / row["seconds"] / (baseline["ess"] / baseline["seconds"])
        print(
            "| {} | {seconds:.1f} | {ess:,.0f} | {r_hat:.3f} | {steps:.0f} | {gb:.1f} | {ratio:.1f} |".format(
                name, **row
            )
        )
    warm = rows["`sample`, warm"]
    extra = rows["`sample`, cold"]["seconds"] - warm["seconds"]
    conclude(
        {
            "150 times PyMC's ESS a second": warm["ratio"] >= 150,
            "under 1 GB": warm["gb"] < 1,
            f"at most 20 s more for the first fit, which takes {extra:.0f} s more": extra <= 20,
        }
    )


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], int(sys.argv[2])))) if sys.argv[1:] else main()
