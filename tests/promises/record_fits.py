"""Write a small fit of every kind, and its answers, with the code of a release. All deaths are simulated.

    PYTHONPATH=RELEASE python tests/promises/record_fits.py tests/promises/fits/COMMIT

Fits that are there already are left alone: users hold files like these.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from answers import HotSummers, SteadyFall, answers

import mortality_ppl as mp

DRAWS = 4
CURVE = {"trend": mp.ArctanTrend()}


def table(years=(2000, 2014), ages=(60, 70, 80), sexes=("female", "male"), causes=(), lives=1e5):
    """Gompertz rates that fall by 2% a year, with a pandemic from 2020."""
    rng = np.random.default_rng(1)
    coords = {"year": np.arange(years[0], years[1] + 1), "sex": list(sexes), "age": list(ages)}
    year, sex, age = np.meshgrid(coords["year"], range(len(sexes)), ages, indexing="ij")
    rate = 0.01 * np.exp(0.09 * (age - 60) + 0.4 * sex - 0.02 * (year - years[1]))
    shares = {"cancer": 0.3, "heart": np.where(year < 2008, 0.3, 0.36), "other": 0.4}
    shares["covid19"] = np.where(year < 2020, 0, 0.1)
    names = [*causes, "other"]
    mean = np.stack([lives * rate * shares[name] for name in names], axis=-1)
    mean *= rng.gamma(2500, 1 / 2500, (len(year), 1, 1, len(names)))
    if not causes:
        mean *= np.where(np.isin(year, (2020, 2021)), 2.8, 2.5)[..., None]
    deaths = xr.DataArray(rng.poisson(mean).astype(float), {**coords, "cause": names})
    return mp.MortalityData(deaths, xr.DataArray(np.full(rate.shape, lives), coords), simulated=True)


def drawn(model, **options):
    return model.sample(50, chains=2, sampler="laplace", seed=1, cores=1, progress=False, **options)


def paper(data, **options):
    return drawn(mp.AdditiveModel(data, **CURVE | options))


def stochastic(data, trend=None, **options):
    return paper(data, trend=mp.StochasticTrend(**trend or {}), **options)


def ample(data):
    """With the draws that a reference needs, to pass its future on."""
    model = mp.AdditiveModel(data, trend=mp.StochasticTrend())
    return model.sample(61, chains=2, sampler="laplace", seed=1, cores=1, progress=False)


def with_term(data, **options):
    model = mp.AdditiveModel(data, **CURVE | options)
    cold = xr.DataArray(np.random.default_rng(1).normal(size=25), {"year": range(2000, 2025)})
    graph = model.build(term=lambda: pm.Normal("per_degree", 0, 0.05) * cold.values[:15, None, None])
    fit = drawn(model, graph=graph)
    return fit.with_term(fit.posterior["per_degree"] * cold.sel(year=slice(2015, None)))


def experience(reference, causes=()):
    return drawn(mp.experience_model(table((2010, 2014), causes=causes, lives=3e3), reference))


def joint():
    tables = {
        "nation": table(causes=["cancer"]),
        "insurer": table((2005, 2014), causes=["cancer"], lives=1e4),
    }
    return drawn(mp.JointModel({name: mp.AdditiveModel(t, **CURVE) for name, t in tables.items()}))


def regions(years=(2000, 2014), **options):
    later = (years[0] + 3, years[1] - 1)
    return {"north": table(years, **options), "south": table(later, lives=1e4, **options)}


def stack(data):
    models = {
        "Lee-Carter": mp.LeeCarter(data),
        "CBD": mp.AgePeriodCohort(data, form="cbd"),
        "wandering": mp.AdditiveModel(data, trend=mp.StochasticTrend()),
    }
    return mp.Stack(data, models=models).sample(8, seed=1, cores=1)


def kinds():
    """A function that makes each kind of fit, by name."""
    total = table()
    causes = table(causes=["cancer", "heart"])
    wide = table(ages=range(40, 90, 10))
    pandemic = table((2008, 2022))
    covid = table((2003, 2022), causes=["heart", "covid19"])
    single = table(ages=range(56, 66))
    life_table = pd.DataFrame({"age": range(60, 100), "m": 0.012 * np.exp(0.09 * np.arange(40))})
    options = {"persistence": 0.8, "length": 12, "cohort_sd": 0.03, "fading": 0.4, "reversion": 0.9}
    bent = mp.ArctanTrend(estimate=True)
    cold = mp.Covariate("cold", {year: year % 3 for year in range(2000, 2070)}, by_age=True, by_cause=True)
    found = {
        "paper": lambda: paper(causes),
        "paper-nuts": lambda: mp.AdditiveModel(total, **CURVE).sample(
            50, chains=2, seed=1, cores=1, progress=False
        ),
        "paper-bent": lambda: paper(causes, trend=bent),
        "paper-cohort": lambda: paper(single, cohort=True),
        "paper-binomial": lambda: paper(total, likelihood="binomial"),
        "paper-binomial-initial": lambda: paper(total, likelihood="binomial-initial"),
        "paper-explicit": lambda: paper(causes, explicit_factors=True),
        "paper-anchored-smooth": lambda: paper(causes, anchor_factors=True, smoothing=mp.Smoothing(beta=100)),
        "paper-mode": lambda: mp.AdditiveModel(causes, **CURVE).optimize(),
        "paper-moments": lambda: mp.match_moments(mp.AdditiveModel(causes)),
        "paper-without-data": lambda: paper(causes),
        "stochastic": lambda: stochastic(wide),
        "stochastic-mode": lambda: mp.AdditiveModel(total, trend=mp.StochasticTrend()).optimize(),
        "stochastic-pandemic": lambda: stochastic(pandemic),
        "stochastic-shocks": lambda: stochastic(pandemic, {"shocks": (2012, 2020)}),
        "stochastic-options": lambda: stochastic(pandemic, options | {"excess_years": (2010, 2020)}),
        "stochastic-no-cohorts": lambda: stochastic(total, {"cohort_sd": 0, "reversion": 1}),
        "stochastic-from-birth": lambda: stochastic(table(ages=range(0, 100, 10))),
        "stochastic-long-term": lambda: stochastic(total, {"long_term_rate": 0.015, "long_term_sd": 0.002}),
        "stochastic-year-to-come": lambda: stochastic(table((2008, 2020))),
        "stochastic-one-sex": lambda: stochastic(table(sexes=["male"])),
        "stochastic-single-ages": lambda: stochastic(single),
        "stochastic-binomial": lambda: stochastic(total, likelihood="binomial"),
        "stochastic-cohort": lambda: stochastic(single, cohort=True),
        "stochastic-shares": lambda: stochastic(causes),
        "stochastic-shares-covid-coding": lambda: stochastic(covid, {"coding_changes": [2008]}),
        "stochastic-fixed-shares": lambda: stochastic(causes, weight_trend=mp.ArctanTrend()),
        "stochastic-without-data": lambda: stochastic(covid),
        "own-trend": lambda: paper(total, trend=SteadyFall(since=2012)),
        "own-term": lambda: with_term(total),
        "own-term-stochastic": lambda: with_term(total, trend=mp.StochasticTrend()),
        "experience-table": lambda: experience(life_table),
        "experience-fixed": lambda: experience(paper(causes).thin(8), ["cancer", "heart"]),
        "experience-wandering": lambda: experience(stochastic(total).thin(8)),
        "experience-wandering-causes": lambda: experience(stochastic(causes).thin(8), ["cancer", "heart"]),
        "experience-long-term": lambda: experience(ample(total)).with_long_term_rate(0.01),
        "joint": lambda: joint()["insurer"],
        "joint-whole": joint,
        "coherent": lambda: drawn(mp.CoherentModel(regions(ages=range(40, 90, 10)))),
        "coherent-covid": lambda: drawn(mp.CoherentModel(regions((2008, 2022), causes=["heart", "covid19"]))),
        "coherent-long-term": lambda: drawn(mp.CoherentModel(regions())).with_long_term_rate(0.015),
        "coherent-member": lambda: drawn(mp.CoherentModel(regions()))["south"],
        "coherent-without-data": lambda: drawn(mp.CoherentModel(regions(causes=["heart"]))),
        "li-lee": lambda: mp.LiLee(regions()).sample(DRAWS, seed=1),
        "covariate": lambda: stochastic(causes, components=[cold]),
        "own-component": lambda: paper(total, components=[HotSummers()]),
        "lee-carter-fitted": lambda: mp.LeeCarter(causes).sample(DRAWS, seed=1),
        "lee-carter-observed": lambda: mp.LeeCarter(total, method="poisson", jump_off="observed").sample(
            DRAWS, seed=1
        ),
        "lee-carter-without-data": lambda: mp.LeeCarter(total).sample(DRAWS, seed=1),
        "stack": lambda: stack(table((1995, 2014), range(60, 80, 5))),
    }
    for form in ("apc", "cbd", "m7", "plat", "rh"):
        model = mp.AgePeriodCohort(single, form=form)
        found[f"classic-{form}"] = lambda model=model: model.sample(DRAWS, seed=1)
    return found


def record(folder):
    folder.mkdir(exist_ok=True)
    for name, make in kinds().items():
        path = folder / f"{name}.nc"
        if not path.with_suffix(".npz").exists():
            fit = make()
            fit = fit if name == "stack" else fit.thin(DRAWS)
            fit.save(path, data=not name.endswith("without-data"))
            np.savez_compressed(path.with_suffix(".npz"), **answers(mp.load(path)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]))
