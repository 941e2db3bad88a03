"""Simulated districts, made without the package's formulas, whose true rates are known."""

import numpy as np
import xarray as xr

import mortality_ppl as mp


def districts(count, seed, years=(1990, 2019), ahead=0, ages=range(50, 85, 5), sexes=("female", "male")):
    """Their data by name, and their true log rates (district, year, sex, age), up to ``ahead`` years on.

    They share a random walk with drift, and yearly shocks. Each has a lasting gap, a gap that moves and
    closes again, a tilt over the ages, and from 2,000 to 200,000 people in an age group.
    """
    rng = np.random.default_rng(seed)
    year = np.arange(years[0], years[1] + ahead + 1)
    age = np.array(ages)
    male = np.array([sex == "male" for sex in sexes])[:, None]
    common = rng.normal(-0.018, 0.012, len(year)).cumsum() + rng.normal(0, 0.015, len(year))
    # A gap is smoothed twice, so that it moves slowly. It starts long before the data.
    moving = rng.normal(0, 0.0008, (count, 200 + len(year)))
    for _ in range(2):
        for t in range(1, moving.shape[1]):
            moving[:, t] += 0.96 * moving[:, t - 1]
    gaps = rng.normal(0, 0.1, (count, 1)) + moving[:, 200:] + rng.normal(0, 0.005, (count, len(year)))
    by_age = 1 + rng.normal(0, 0.2, (count, 1, 1, 1)) * (age - age.mean()) / 15
    truth = (
        np.log(0.012)
        + 0.095 * (age - 65)
        + 0.5 * male
        + common[:, None, None]
        + gaps[..., None, None] * by_age
    )
    coords = {"year": year[: len(year) - ahead], "sex": list(sexes), "age": age}
    found = {}
    for i, size in enumerate(2000 * 100 ** rng.random(count)):
        deaths = rng.poisson(size * np.exp(truth[i, : len(year) - ahead])).astype(float)
        found[f"district {i + 1}"] = mp.MortalityData(
            xr.DataArray(deaths[..., None], coords | {"cause": ["all"]}),
            xr.DataArray(np.full(deaths.shape, size), coords),
            simulated=True,
        )
    return found, truth
