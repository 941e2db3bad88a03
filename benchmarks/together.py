"""`CoherentModel` against each population alone and against Li–Lee; its gaps; and how it grows.

Name some of the parts to run only those.
"""

import json
import resource
import sys
import time
import warnings

import loky
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.districts import districts
from benchmarks.forecasts import means, run
from benchmarks.page import conclude, table
from benchmarks.release import RELEASE, ROOT, measure
from mortality_ppl.model.graph import build_prior
from mortality_ppl.model.surface import Surface

PROTOCOLS = {
    "together-standard": "Eleven countries, 1 to 10 years",
    "together-long": "Eleven countries, 11 to 30 years",
    "together-states": "Australia's states, 1 to 10 years",
}
# The CRPS of `CoherentModel` at commit c83880c, the last release, in the same studies.
RELEASED_CRPS = {"together-standard": 0.0361, "together-long": 0.1036, "together-states": 0.0684}
SEPARATE = 10  # districts whose separate fits are timed


def scores():
    rows = []
    targets = {}
    for name, title in PROTOCOLS.items():
        study = run(name)
        cells = study.common_scores()
        found = means(cells)
        ratio = found["crps"]["coherent"] / found["crps"]["stochastic"]
        of_li_lee = found["crps"]["coherent"] / found["crps"][list(study.baselines)].min()
        covers = found["coverage"]["coherent"]
        fits = study.fits[study.fits["model"] == "coherent"].groupby("origin")["converged"].all()
        rows.append(
            {
                "Group": title,
                "CRPS against each alone": ratio,
                "Against Li–Lee": of_li_lee,
                "Covers (target 85% to 96%)": f"{covers:.0%}",
                "Laplace passed": f"{fits.sum()} of {len(fits)}",
            }
        )
        released = found["crps"]["coherent"] / RELEASED_CRPS[name]
        print(f"{name}: {released:.3f} of {RELEASE}'s CRPS, with a target of 1.02.", file=sys.stderr)
        targets[f"a CRPS under Li–Lee's, and within 2% of the last release's ({title})"] = (
            released <= 1.02 and of_li_lee < 1
        )
        targets[f"a coverage of 85% to 96% ({title})"] = 0.85 <= covers <= 0.96
    table(rows, 3)
    return targets


def state(name, years=(1987, 2016)):
    folder = paper.DATA / "australian_states" / name
    return mp.read_data(folder / "deaths.csv", folder / "exposure.csv", years=years, ages=(50, 99))


def neighbours():
    """The gap between New South Wales and Victoria in men's life expectancy at 50, in 2070."""
    every = sorted(path.name for path in (paper.DATA / "australian_states").iterdir())
    rows = []
    for title, names in {"The two alone": ("NSW", "VIC"), "All eight states and territories": every}.items():
        fits = mp.CoherentModel({name: state(name) for name in names}).sample(500, seed=1, sampler="laplace")
        first, second = (mp.life_expectancy(fits[name], 2070, complete=False) for name in ("NSW", "VIC"))
        low, high = (first - second).sel(sex="male", age=50).quantile([0.05, 0.95]).values
        rows.append(
            {
                "NSW less Victoria in 2070, fitted with": title,
                "5%": low,
                "95%": high,
                "Width (target 4)": high - low,
            }
        )
    table(rows, 1)
    return {"a band under 4 years wide": all(row["Width (target 4)"] < 4 for row in rows)}


def timed(count, together):
    """Seconds and peak GB, in a process of its own."""
    data, _ = districts(count, seed=1)
    mp.AdditiveModel(data["district 1"]).optimize()  # loads the kernel
    models = [mp.AdditiveModel(each) for each in data.values()]
    start = time.perf_counter()
    fits = [
        model.sample(seed=1, sampler="laplace")
        for model in ([mp.CoherentModel(data)] if together else models)
    ]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return time.perf_counter() - start, peak, all(fit.convergence.converged for fit in fits)


def growth():
    each = measure(ROOT, "together", "timed", SEPARATE, 0)[0] / SEPARATE
    rows = []
    for count in (10, 30, 100):
        seconds, peak, converged = measure(ROOT, "together", "timed", count, 1)
        rows.append(
            {
                "Simulated districts": count,
                "Seconds": seconds,
                "Against their separate fits": seconds / (count * each),
                "Peak GB": peak,
                "Laplace passed": converged,
            }
        )
    table(rows)
    return {
        "100 districts in the time of their separate fits": rows[-1]["Against their separate fits"] <= 1,
        "100 districts in 4 GB": rows[-1]["Peak GB"] <= 4,
    }


def from_the_priors(data, seed, years):
    """Deaths from parameters that are drawn from the model's priors, and the true log rates in ``years``."""
    design = mp.CoherentModel(data)._design()  # noqa: SLF001
    graph = build_prior(design)
    values = pm.draw(graph.free_RVs, random_seed=seed, mode="FAST_COMPILE")
    drawn = xr.Dataset(
        {
            x.name: (graph.named_vars_to_dims.get(x.name, ()), v)
            for x, v in zip(graph.free_RVs, values, strict=True)
        }
    ).expand_dims(("chain", "draw"))
    rng = np.random.default_rng(seed)
    simulated = {}
    truth = []
    for i, (name, member) in enumerate(design.members.items()):
        surface = Surface(member, drawn.isel(population=i))
        deaths = rng.poisson(member.data.exposure.values * surface.rates(member.years)[0, 0])
        counts = member.data.deaths.copy(data=deaths[..., None])
        simulated[name] = mp.MortalityData(counts, member.data.exposure, simulated=True)
        truth.append(np.log(surface.rates(np.array(years))[0, 0]))
    return simulated, np.array(truth)


def held(seed, own_priors):
    """Whether each district's true gap to the next lies in its 90% interval: in the last year, and 20 on."""
    warnings.simplefilter("ignore")
    years = [2019, 2039]
    data, truth = districts(8, seed, years=(2000, 2019), ahead=20, ages=(60, 65, 70, 75), sexes=["male"])
    truth = truth[:, [19, -1]]
    if own_priors:
        data, truth = from_the_priors(data, seed, years)
    fits = mp.CoherentModel(data).sample(250, seed=seed, sampler="laplace", cores=1)
    gaps = np.diff([np.log(fit.rates(years).values) for fit in fits.values()], axis=0)
    low, high = np.quantile(gaps, [0.05, 0.95], axis=(1, 2))
    true = np.diff(truth, axis=0)
    return ((low < true) & (true < high)).mean(axis=(0, 2, 3))


def calibration():
    rows = []
    targets = {}
    with loky.ProcessPoolExecutor() as pool:
        for title, own_priors in {"The model's priors": True, "A simpler process": False}.items():
            found = pd.DataFrame(
                pool.map(held, range(30), [own_priors] * 30),
                columns=["True gaps in their 90% intervals: last year", "Twenty years on"],
            )
            shown = {name: f"{column.mean():.0%} (± {column.sem():.0%})" for name, column in found.items()}
            rows.append({"30 groups of districts, simulated from": title, **shown})
            near = ((found.mean() - 0.9).abs() < 0.05).all()
            targets[f"85% to 95% of the true gaps from {title.lower()}"] = near
    table(rows)
    return targets


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["timed"]:
        print(json.dumps(timed(*map(int, sys.argv[2:]))))
    else:
        parts = {part.__name__: part for part in (scores, neighbours, calibration, growth)}
        conclude({text: met for name in sys.argv[1:] or parts for text, met in parts[name]().items()})
