"""Small simulated tables with known parameters, made without the package's formulas."""

import numpy as np
import xarray as xr

import mortality_ppl as mp

CAUSES = ("cancer", "heart", "other")


def simulated(
    seed=0, *, years=(2000, 2014), ages=(60, 65, 70), sexes=("female", "male"), lives=1e5, sigma=(0.05, 0.15)
):
    """Gompertz rates that fall by 2% a year, with a cause for each ``sigma`` and the rest in "other"."""
    rng = np.random.default_rng(seed)
    year, age = np.arange(years[0], years[1] + 1), np.array(ages)
    causes = [*CAUSES[: len(sigma)], "other"]
    male = np.array([sex == "male" for sex in sexes])
    rate = 0.01 * np.exp(0.09 * (age - 60) + 0.4 * male[:, None] - 0.02 * (year - year[-1])[:, None, None])
    weights = np.array([0.3, 0.4][: len(sigma)])
    factors = [rng.gamma(s**-2, s**2, len(year)) if s else np.ones(len(year)) for s in (*sigma, 0)]
    mean = (
        lives * rate[..., None] * np.append(weights, 1 - weights.sum()) * np.transpose(factors)[:, None, None]
    )
    coords = {"year": year, "sex": list(sexes), "age": age}
    deaths = xr.DataArray(rng.poisson(mean).astype(float), {**coords, "cause": causes})
    return mp.MortalityData(deaths, xr.DataArray(np.full(rate.shape, float(lives)), coords), simulated=True)


def changed(data, deaths=None, exposure=None):
    """The same table with other values."""
    return mp.MortalityData(
        data.deaths.copy(data=data.deaths.values if deaths is None else deaths),
        data.exposure.copy(data=data.exposure.values if exposure is None else exposure),
        simulated=data.simulated,
    )


def frozen(fit, *years):
    """The last exposure in other years, for a population that does not age."""
    return fit.data.exposure.dropna("year").isel(year=-1, drop=True).expand_dims(year=list(years))
