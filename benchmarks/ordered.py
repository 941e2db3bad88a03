"""Ordered groups: are their order, their gaps and a covariate's effect recovered, today and in 2050?

The deciles are simulated without the package's formulas.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import mortality_ppl as mp
from benchmarks.page import conclude, table

GROUPS, UNORDERED = 60, 8
YEARS = np.arange(2000, 2051)
LAST = 2019
AGES = np.arange(50, 90, 10)
STANDARD = {50: 13.5, 60: 11.5, 70: 9.0, 80: 4.0, 90: 1.0}
WEIGHTS = np.array([STANDARD[age] for age in AGES]) / sum(STANDARD[age] for age in AGES)


class Deciles(NamedTuple):
    """``truth`` holds the log rates (decile, year, age). ``effect`` is for a point of unemployment."""

    data: dict
    unemployment: pd.DataFrame
    truth: np.ndarray
    effect: float


def deciles(seed, count=10):
    """Men in ``count`` groups of one size, of which the last die about twice as fast as the first.

    That gradient is bent, fades with age, and widens or narrows at random. Each group also has a level and
    years of its own, and its own unemployment, which is higher in the later groups.
    """
    rng = np.random.default_rng(seed)

    def autoregression(kept, sd, *shape):
        """With ``sd`` as its innovations', and started long before."""
        return lfilter([1], [1, -kept], rng.normal(0, sd, (*shape, 100 + len(YEARS))))[..., 100:]

    def walk(sd):
        return rng.normal(0, sd, len(YEARS)).cumsum()

    rank = (np.arange(count) + 0.5) / count
    scale = np.expm1((bend := rng.uniform(0.1, 1.5)) * rank) / np.expm1(bend)
    gradient = rng.uniform(0.55, 1.0) + walk(0.01) + autoregression(0.9, 0.002).cumsum()
    fading = rng.uniform(0.05, 0.2) + walk(0.004)
    by_age = gradient[:, None] - fading[:, None] * (AGES - 60) / 10
    unemployment = 4 + 4 * rank[:, None] + autoregression(0.8, 0.5) + autoregression(0.7, 0.7, count)
    effect = rng.uniform(0.005, 0.02)
    own = rng.normal(0, 0.012, (count, 1)) + autoregression(0.9, 0.003, count)
    common = -0.018 * (YEARS - LAST) + walk(0.012) + rng.normal(0, 0.015, len(YEARS))
    truth = (
        np.log(0.012)
        + 0.095 * (AGES - 60)
        + (scale - scale.mean())[:, None, None] * by_age
        + (common + own + effect * (unemployment - 6))[..., None]
    )
    coords = {"year": YEARS[YEARS <= LAST], "sex": ["male"], "age": AGES}
    people = xr.DataArray(np.ones((len(coords["year"]), 1, 1)) * WEIGHTS * 1e5 * 10 ** rng.random(), coords)
    data = {}
    for i, rates in enumerate(np.exp(truth[:, YEARS <= LAST, None])):
        deaths = rng.poisson(people.values * rates * rng.lognormal(0, 0.01, rates.shape))
        by_cause = people.copy(data=deaths.astype(float)).expand_dims(cause=["all"], axis=-1)
        data[f"decile {i + 1}"] = mp.MortalityData(by_cause, people, simulated=True)
    return Deciles(data, pd.DataFrame(unemployment.T, YEARS, list(data)), truth, effect)


def holds(draws, truth):
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    return np.mean((lower <= truth) & (truth <= upper))


def scores(seed, ordered=True, count=10):
    """Of one simulated group. The future's unemployment is given to the model."""
    data, unemployment, truth, effect = deciles(seed, count)
    model = mp.CoherentModel(data, ordered=ordered, components=[mp.Covariate("unemployment", unemployment)])
    fits = model.sample(125, seed=seed, sampler="laplace", progress=False, cores=1)
    draws = fits["decile 1"].posterior["unemployment"].values.ravel()
    found = {"passed": fits.convergence.converged, "effect": holds(draws, effect)}
    found |= {"error": draws.mean() - effect, "sd": draws.std()}
    for year in (LAST, 2050):
        fitted = np.log([fit.rates(year).values.reshape(-1, len(AGES)) for fit in fits.values()]).swapaxes(
            0, 1
        )
        true = truth[:, year - YEARS[0]]
        gaps, true_gaps = fitted - fitted.mean(axis=1, keepdims=True), true - true.mean(axis=0)
        rates, true_rates = 1e5 * np.exp(fitted) @ WEIGHTS, 1e5 * np.exp(true) @ WEIGHTS
        rank = (np.arange(count) + 0.5) / count
        indices = mp.inequality_indices(fits, year, standard=STANDARD).stack(all=[...])
        found |= {
            f"gaps {year}": holds(gaps, true_gaps),
            f"slope {year}": holds(indices["slope"], np.polyfit(rank, true_rates, 1)[0]),
            f"relative {year}": holds(
                np.log(indices["relative"]), np.polyfit(rank, np.log(true_rates), 1)[0]
            ),
            f"gap error {year}": np.abs(gaps.mean(axis=0) - true_gaps).mean(),
            f"draws in order {year}": (np.diff(rates) > 0).all(axis=1).mean(),
            f"truth in order {year}": (np.diff(true_rates) > 0).all(),
            f"pairs {year}": np.mean((np.diff(np.median(rates, axis=0)) > 0) == (np.diff(true_rates) > 0)),
        }
    return found


def main():
    warnings.simplefilter("ignore")
    ordered = pd.DataFrame([scores(seed) for seed in range(GROUPS)], dtype=float)
    unordered = pd.DataFrame([scores(seed, ordered=False) for seed in range(UNORDERED)], dtype=float)
    names = {"effect": "The covariate's effect"}
    for key, name in {
        "gaps": "Gaps by decile and age",
        "slope": "The slope index",
        "relative": "The relative index",
    }.items():
        names |= {f"{key} {year}": f"{name}, {year}" for year in (LAST, 2050)}
    heading = f"{GROUPS} simulated groups of deciles"
    table(
        {heading: name, "90% intervals hold (target 85% to 95%)": f"{x.mean():.0%} (± {x.sem():.0%})"}
        for key, name in names.items()
        for x in [ordered[key]]
    )
    runs = {
        f"Ordered, all {GROUPS}": ordered,
        f"Ordered, the first {UNORDERED}": ordered[:UNORDERED],
        f"Unordered, the first {UNORDERED}": unordered,
    }
    table(
        (
            {
                "Fits": name,
                f"Neighbours ranked rightly, {LAST}": f"{run[f'pairs {LAST}'].mean():.0%}",
                "All ten in order in 2050: draws": f"{run['draws in order 2050'].mean():.0%}",
                "Truths": f"{run['truth in order 2050'].mean():.0%}",
                "Error of a gap, 2050": run["gap error 2050"].mean(),
                "Effect: bias": run["error"].mean(),
                "RMS error": (run["error"] ** 2).mean() ** 0.5,
                "Laplace passed": f"{run['passed'].sum():.0f}",
            }
            for name, run in runs.items()
        ),
        digits=4,
    )
    targets = {
        f"a coverage of 85% to 95% ({name})": 0.85 <= ordered[key].mean() <= 0.95
        for key, name in names.items()
    }
    targets["an effect without bias"] = abs(ordered["error"].mean()) < 3 * ordered["error"].sem()
    targets["95% of neighbours ranked rightly"] = ordered[f"pairs {LAST}"].mean() >= 0.95
    conclude(targets)


if __name__ == "__main__":
    main()
